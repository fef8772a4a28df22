"""A part of a grid around some of its voxels, for work that needs their neighbours."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from laminar_app.geometry import Grid
from laminar_app.layering.layers import Layers


@dataclass(frozen=True, eq=False)
class Box:
    """`grid` is the part of `whole` that starts at the (3,) index `corner`."""

    whole: Grid
    corner: np.ndarray
    grid: Grid

    @classmethod
    def around(cls, whole: Grid, voxels: np.ndarray, margin: np.ndarray | int = 0) -> "Box":
        """It holds the flat `voxels`, and `margin` more on each side as far as the grid goes."""
        low, high = np.array([(along.min(), along.max()) for along in whole.indices(voxels).T]).T
        corner = np.maximum(low - margin, 0)
        shape = np.minimum(high + margin + 1, whole.shape) - corner
        affine = whole.affine.copy()
        affine[:3, 3] = whole.to_world(corner)
        return cls(whole, corner, Grid((int(shape[0]), int(shape[1]), int(shape[2])), affine))

    @cached_property
    def slices(self) -> tuple[slice, ...]:
        return tuple(map(slice, self.corner, self.corner + self.grid.shape))

    def local(self, voxels: np.ndarray) -> np.ndarray:
        """Flat indices of the whole grid, as flat indices of the box."""
        indices = self.whole.indices(voxels) - self.corner
        return np.ravel_multi_index(tuple(indices.T), self.grid.shape, order="F")

    def rows_of(self, layers: Layers) -> np.ndarray:
        """The rows of `layers` whose voxels lie in the box."""
        plane = self.whole.shape[0] * self.whole.shape[1]
        along = self.slices[2]
        first, last = np.searchsorted(layers.voxels, [along.start * plane, along.stop * plane])
        indices = self.whole.indices(layers.voxels[first:last]) - self.corner
        return first + np.flatnonzero(((indices >= 0) & (indices < self.grid.shape)).all(axis=1))
