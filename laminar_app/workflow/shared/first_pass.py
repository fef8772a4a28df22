"""Which volumes and voxels of a run are data, and their mean."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import reduce

import numpy as np

from laminar_app.errors import DataError, UsageError, some_of
from laminar_app.extraction.bad_volumes import (
    BRIGHT,
    REASONS,
    Sketcher,
    alternation,
    find_bad_volumes,
    stretches,
)
from laminar_app.extraction.slab import slab_edge, slab_edge_in_data
from laminar_app.extraction.summary import Summary, summarise
from laminar_app.io.runs import NATIVE, Run
from laminar_app.io.transforms import read_itk_series
from laminar_app.io.vaso import EveryOther

Blocks = Callable[[], Iterable[np.ndarray]]
Warn = Callable[[str], None]

# Shares of the brightness. Nulling the blood takes more than the second, and labelling it less.
LEAST_ALTERNATION, MOST_ALTERNATION = 0.005, 0.05
# The first fMRIPrep that takes what is outside the slab as zero when it interpolates.
_FADES_FROM = (25, 2)
# A raw header whose field of view is a smaller share of the series' is that of a placeholder.
_LEAST_FIELD = 0.02


def first_pass(run: Run, blocks: Blocks, warn: Warn) -> Summary:
    """`blocks` streams the run's series. It is read again only if a volume turns out bad."""
    grid, count = run.image.grid, run.image.volumes
    sources = [blocks, *([run.nulled.blocks] if run.nulled else [])]
    marked = marked_volumes(run)
    assumed = ~np.isin(np.arange(count), marked)
    if not assumed.any():
        raise DataError(f"{run.confounds} marks every volume as not yet in a steady state.")
    sketchers = [Sketcher(grid.shape) for _ in sources]
    summaries = [
        summarise(sketcher.watching(source()), grid, assumed)
        for sketcher, source in zip(sketchers, sources, strict=True)
    ]
    sketches = [sketcher.result() for sketcher in sketchers]
    if run.vaso is None:
        _check_alternation(alternation(sketches[0].brightness), warn)
    left_out = _by_first_reason([*map(find_bad_volumes, sketches), {BRIGHT: np.array(marked, int)}])
    summary = replace(summaries[0], left_out=left_out)
    if not (kept := summary.kept(count)).any():
        raise DataError(f"{run.bold} has no volume that is data: {describe_left_out(left_out)}.")
    if (kept != assumed).any():
        warn(
            f"{count - kept.sum()} of {count} volumes are not data, and are kept out of all means "
            f"and fits: {describe_left_out(left_out)}. They keep their rows in the time courses."
        )
        summaries = [summarise(source(), grid, kept) for source in sources]
    usable = reduce(np.logical_and, (summary.usable for summary in summaries))
    if not usable.any():
        raise DataError(
            f"{run.bold} has no voxel with data: each is zero throughout, or at times NaN."
        )
    edge = usable & _slab_edge(run, summaries[0], kept, warn)
    if edge.sum() == usable.sum():
        raise DataError(
            f"In {run.bold}, head motion takes every voxel to the edge of the slab, where it is "
            "interpolated from what was never acquired. The slab is too thin for that motion."
        )
    return replace(
        summaries[0],
        usable=usable & ~edge,
        nulled_mean=summaries[1].mean if run.nulled else None,
        left_out=left_out,
        at_slab_edge=int(edge.sum()),
    )


def marked_volumes(run: Run) -> list[int]:
    """Those that the confounds table marks as not yet in a steady state."""
    try:
        confounds = run.read_confounds(())
    except DataError:  # reported where the table is needed; bright volumes are found without it
        return []
    return np.flatnonzero(~confounds.keep).tolist() if confounds else []


def describe_left_out(left_out: dict[str, np.ndarray]) -> str:
    """With the volumes counted from one."""
    return "; ".join(
        f"{some_of(stretches(numbers + 1))} ({REASONS[reason]})"
        for reason, numbers in left_out.items()
    )


def _by_first_reason(findings: list[dict[str, np.ndarray]]) -> dict[str, np.ndarray]:
    reasons: dict[int, str] = {}
    for found in reversed(findings):
        reasons |= {int(number): reason for reason, some in found.items() for number in some}
    return {
        reason: np.array(sorted(number for number, why in reasons.items() if why == reason))
        for reason in REASONS
        if reason in reasons.values()
    }


def _check_alternation(step: float, warn: Warn) -> None:
    order = "not-nulled-first" if step > 0 else "nulled-first"
    advice = f"give `--vaso {order}`, and the seconds that a pair takes with --vaso-period"
    advice += "; --task chooses the runs"
    if abs(step) > MOST_ALTERNATION:
        raise UsageError(
            f"Every second volume is much darker, as in VASO, so this is no BOLD series. For VASO, "
            f"{advice}."
        )
    if abs(step) > LEAST_ALTERNATION:
        warn(
            f"Every second volume is {abs(step):.1%} darker, yet the run is analysed as BOLD. If "
            f"it is VASO, {advice}."
        )


def _slab_edge(run: Run, summary: Summary, kept: np.ndarray, warn: Warn) -> np.ndarray:
    """3D bool, by the motion transforms or else by the data."""
    grid, is_native = summary.grid, run.space == NATIVE
    slab = run.acquired_grid if run.motion or not is_native else grid
    if slab and slab.size * slab.voxel_volume < _LEAST_FIELD * grid.size * grid.voxel_volume:
        slab = grid if is_native else None
    if slab is None or not (is_native or run.coregistration):
        return np.zeros(grid.shape, bool, order="F")  # only its zeros tell where the slab ends
    to_native = (np.eye(4) if is_native else run.t1w_to_native()) @ grid.affine
    to_slab = np.linalg.inv(slab.affine)
    if run.preprocessing == "own":  # it mirrors the slab at its faces
        poses = [run.poses(stored)[kept] for stored in (run.stored, run.stored_nulled) if stored]
        return slab_edge(grid, to_slab @ np.concatenate(poses) @ to_native, slab.shape, False)
    fades = run.version is None or run.version >= _FADES_FROM
    if (motions := _motions(run, kept, warn)) is not None:
        return slab_edge(grid, to_slab @ motions @ to_native, slab.shape, fades)
    place = to_slab @ to_native
    return slab_edge_in_data(grid, place, slab.shape, summary.mean, summary.deviation, fades)


def _motions(run: Run, kept: np.ndarray, warn: Warn) -> np.ndarray | None:
    """(n, 4, 4) of the kept volumes. A noise scan's estimate is arbitrary."""
    if run.motion is None:
        return None
    paths = filter(None, [run.motion, run.vaso.nulled_motion if run.vaso else None])
    whole = run.image.whole if isinstance(run.image, EveryOther) else run.image
    counted = np.flatnonzero(np.repeat(kept, 1 if whole is run.image else 2))
    try:
        return np.concatenate([read_itk_series(path, whole.volumes)[counted] for path in paths])
    except DataError as error:
        warn(f"{error} The edges of the slab are judged from the data instead.")
        return None
