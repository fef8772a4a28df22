"""Following the head through a run."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np

from laminar_app.compute import BATCH, parallel_map
from laminar_app.geometry import Grid
from laminar_app.motion.fit import Aligner, Fit
from laminar_app.motion.poses import parameters_of, rigid


@dataclass(frozen=True, eq=False)
class Track:
    """The (T, 4, 4) `poses` of a series, and the (T,) `errors` and `misfits` of their `Fit`.

    A volume whose fit did not settle has the pose of the one before it.
    """

    poses: np.ndarray
    errors: np.ndarray
    misfits: np.ndarray

    @classmethod
    def of(cls, fits: Iterable[Fit]) -> "Track":
        rows = [(fit.pose, fit.error, fit.misfit) for fit in fits]
        poses, errors, misfits = map(np.array, zip(*rows, strict=True))
        if len(good := np.flatnonzero(np.isfinite(errors))):
            before = np.searchsorted(good, np.arange(len(poses)), "right") - 1
            poses = poses[good[before.clip(0)]]
        return cls(poses, errors, misfits)

    @property
    def settled(self) -> np.ndarray:
        return np.isfinite(self.errors)

    def part(self, volumes: slice | np.ndarray) -> "Track":
        return Track(self.poses[volumes], self.errors[volumes], self.misfits[volumes])


def track(
    volumes: Iterable[np.ndarray], grid: Grid, aligners: Sequence[Aligner], start: np.ndarray
) -> Iterator[Fit]:
    """The fit of each 3D volume. Several `aligners` take turns, one for each contrast."""

    def fit(item: tuple[int, np.ndarray]) -> Fit:
        return aligners[item[0] % len(aligners)].fit(item[1], grid, start, near=True)

    numbered = enumerate(volumes)
    while fits := parallel_map(fit, islice(numbered, BATCH)):
        start = next((fit.pose for fit in reversed(fits) if fit.settled), start)
        yield from fits


def with_contrasts_joined(both: Track, kept: int, centre: np.ndarray) -> Track:
    """Two alternating contrasts in one reference: that of the volumes `kept::2`.

    Each contrast was fitted to an image of its own. Those cannot be compared exactly, but they
    show one head, which is as a rule between where it was just before and just after.
    """
    first = np.linalg.inv(both.poses[0])
    numbers = parameters_of(first @ both.poses, centre)
    ahead = numbers[1:-1] - (numbers[:-2] + numbers[2:]) / 2
    ahead[1 - kept :: 2] *= -1
    ahead = ahead[both.settled[1:-1] & both.settled[:-2] & both.settled[2:]]
    if not len(ahead):
        return both
    # The middle half, so that a jerk does not count.
    quarter = len(ahead) // 4
    offset = np.sort(ahead, axis=0)[quarter : len(ahead) - quarter].mean(axis=0)
    poses = both.poses.copy()
    poses[1 - kept :: 2] = poses[1 - kept :: 2] @ np.linalg.inv(rigid(offset, centre))
    return replace(both, poses=poses)
