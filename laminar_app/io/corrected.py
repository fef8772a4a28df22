"""A raw series that reads as if the head had been still."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields, replace

import numpy as np

from laminar_app.compute import in_batches
from laminar_app.geometry import Grid
from laminar_app.io.images import Image
from laminar_app.motion.resample import undo_motion


@dataclass(frozen=True, eq=False)
class HeadMotion:
    """A run's motion: (T, 4, 4) `poses` and (T,) `confounds`, for the volumes of its own file.

    `nulled_poses` are those of a separate nulled file, and `about` is for the sidecars.
    """

    poses: np.ndarray
    confounds: dict[str, np.ndarray]
    about: dict[str, object]
    nulled_poses: np.ndarray | None = None


@dataclass(frozen=True, eq=False)
class Corrected(Image):
    """The volumes of `raw` on another `grid`. `poses` is asked when they are read."""

    raw: Image
    poses: Callable[[], np.ndarray]

    @classmethod
    def of(cls, raw: Image, grid: Grid, poses: Callable[[], np.ndarray]) -> "Corrected":
        shared = {field.name: getattr(raw, field.name) for field in fields(Image)}
        return replace(cls(**shared, raw=raw, poses=poses), grid=grid)

    def blocks(self) -> Iterator[np.ndarray]:
        def correct(item: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
            return undo_motion(item[0], self.raw.grid, item[1], self.grid).ravel("F")[None]

        return in_batches(correct, zip(volumes_of(self.raw), self.poses(), strict=True))


def volumes_of(image: Image) -> Iterator[np.ndarray]:
    """Each volume as a 3D array."""
    for block in image.blocks():
        for row in block:
            yield row.reshape(image.grid.shape, order="F")
