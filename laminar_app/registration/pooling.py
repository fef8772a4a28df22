"""One registration for several runs: their means are aligned with each other and averaged.

Each run keeps a rigid position and a small smooth distortion of its own, since the head moves
between runs and its field changes as it does.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from laminar_app.compute import in_batches
from laminar_app.geometry import Cortex, Grid, transform_points
from laminar_app.registration.alignment import Reference, resampled
from laminar_app.registration.bases import Prior
from laminar_app.registration.boundary import Boundary, scores
from laminar_app.registration.image import Image
from laminar_app.registration.probes import Probes
from laminar_app.registration.result import Registration
from laminar_app.registration.warp import Warp

_AT_ONCE = 3
_BLURS = (2.5, 0.8)  # voxels
_REMAINDER = Prior(0.3, 14.0)
_MOST_REMAINDER = 0.5  # mm on average
_LEAST_OVERLAP = 0.9
_SCALING_PROBES = 5000
_LEAST_CORRELATION = 0.5
_MOST_TURN = 5.0  # degrees between two runs' phase-encoding directions in the head
_LEAST_CONTRAST = 0.9  # of the pooled image's, that a run must show under the shared fit


@dataclass(frozen=True, eq=False)
class RunImage:
    """A run's 3D mean. The (4, 4) `start` takes the anatomy's points to the world of `grid`.

    `contrast_sign` is 1 if the acquisition makes grey matter brighter than white, and else -1.
    """

    values: np.ndarray
    grid: Grid
    start: np.ndarray
    pe_direction: np.ndarray | None
    contrast_sign: int = 1


@dataclass(frozen=True, eq=False)
class Pool:
    """The `average` of some runs on the first one's grid.

    `to_runs` holds the map from that world to each run's, or None for a run that was left out.
    """

    average: RunImage
    to_runs: tuple[Warp | None, ...]


def pool_runs(
    anatomy: Cortex, first: RunImage, others: Iterable[RunImage], rigid: bool = False
) -> Pool:
    """Average with `first` those of `others` that show the same thing. Few are held at a time."""
    cortex = anatomy.transformed(first.start)
    used = cortex.is_cortex & first.grid.contains(cortex.white)
    points = np.concatenate([cortex.white[used], cortex.pial[used]])
    image = Image.scaled_at(first.values, first.grid, points)
    reference = Reference(image, points, tuple(blur * image.resolution for blur in _BLURS))
    total, count = np.nan_to_num(image.values), np.isfinite(image.values).astype(np.float32)

    def aligned(run: RunImage) -> tuple[Warp, np.ndarray] | None:
        if run.contrast_sign != first.contrast_sign or not used.any():
            return None
        guess = _nearest_rigid(run.start @ np.linalg.inv(first.start), points)
        if not _same_direction(first.pe_direction, run.pe_direction, guess):
            return None
        image = Image.scaled_at(run.values, run.grid, transform_points(guess, points))
        directions = np.eye(3) if run.pe_direction is None else run.pe_direction[None]
        prior = replace(_REMAINDER, size=0.0) if rigid else _REMAINDER
        found = reference.align(image, guess, directions, prior)
        if not (
            found
            and found.correlation >= _LEAST_CORRELATION
            and found.overlap >= _LEAST_OVERLAP
            and found.remainder <= _MOST_REMAINDER
        ):
            return None
        warp = Warp(found.warp.linear) if rigid else found.warp
        return warp, resampled(image, first.grid, warp)

    to_runs: list[Warp | None] = [Warp(np.eye(4))]
    for one in in_batches(aligned, others, _AT_ONCE):
        to_runs.append(one[0] if one else None)
        if one:
            total += np.nan_to_num(one[1])
            count += np.isfinite(one[1])
    return Pool(replace(first, values=total / np.maximum(count, 1)), tuple(to_runs))


def adopt(
    shared: Registration, average: RunImage, to_run: Warp, anatomy: Cortex, run: RunImage
) -> Registration | None:
    """The registration of `average` as it applies to one of its runs, if it fits that run too."""
    warp = Warp(average.start @ np.linalg.inv(run.start)).then(shared.warp).then(to_run)
    given = anatomy.transformed(run.start)
    moved = given.moved(warp.move)
    alone = _contrast(moved, run, shared.contrast_sign)
    pooled = _contrast(shared.cortex, average, shared.contrast_sign)
    both = np.isfinite(alone + pooled)
    alone_score, pooled_score = scores(np.array([alone[both], pooled[both]])).sum(axis=1)
    if alone_score <= _LEAST_CONTRAST * pooled_score:
        return None
    if both.sum() < _LEAST_OVERLAP * np.isfinite(alone).sum():
        return None  # it shows cortex that the shared fit did not see
    direction = run.pe_direction
    if direction is None and shared.pe_direction is not None:
        direction = to_run.linear[:3, :3] @ shared.pe_direction
    distances = np.linalg.norm(moved.white - given.white, axis=1).astype(np.float32)
    return replace(
        shared,
        cortex=moved,
        warp=warp,
        pe_direction=direction,
        contrast_before=_contrast(given, run, shared.contrast_sign),
        moved=np.where(np.isfinite(shared.moved), distances, shared.moved),
    )


def _contrast(cortex: Cortex, run: RunImage, sign: int) -> np.ndarray:
    """(N,) percent across the white surface; NaN on the medial wall and without data."""
    used = np.flatnonzero(cortex.is_cortex & run.grid.contains(cortex.white))
    contrast = np.full(len(cortex), np.nan, np.float32)
    if len(used):
        normals, thickness = cortex.white_mesh.vertex_normals[used], cortex.thickness[used]
        probes = Probes.at(cortex.white[used], normals, thickness, 3.0)
        image = Image.scaled_at(run.values, run.grid, probes.thinned(_SCALING_PROBES).points)
        contrast[used] = Boundary(image, sign).contrast(probes, Warp(np.eye(4)))
    return contrast


def _same_direction(one: np.ndarray | None, other: np.ndarray | None, move: np.ndarray) -> bool:
    if one is None or other is None:
        return one is other
    return bool(other @ move[:3, :3] @ one > np.cos(np.radians(_MOST_TURN)))


def _nearest_rigid(matrix: np.ndarray, points: np.ndarray) -> np.ndarray:
    left, _, right = np.linalg.svd(matrix[:3, :3])
    rigid, centre = np.eye(4), points.mean(axis=0)
    rigid[:3, :3] = left @ right
    rigid[:3, 3] = transform_points(matrix, centre) - rigid[:3, :3] @ centre
    return rigid
