"""What a run's pictures show, and the way it is turned to face the reader."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from nibabel.orientations import apply_orientation, inv_ornt_aff, io_orientation

from laminar_app.geometry import Cortex, Grid

# A longer axis is shown with every second voxel, or third.
_MOST_VOXELS = 512
_MARGIN = 4  # voxels that are kept around the data


@dataclass(frozen=True, eq=False)
class Outline:
    """A region's (V, 3) voxel indices."""

    source: str
    hemi: str
    name: str
    voxels: np.ndarray


@dataclass(frozen=True, eq=False)
class Scene:
    """`image` (0 without data), the `layers`' numbers and `displacement` (mm) are 3D, on `grid`.

    `cortex` holds the surfaces in the grid's world, by the names "after" and, if they were moved,
    "before". `confidence` is per vertex.
    """

    grid: Grid
    image: np.ndarray
    layers: np.ndarray | None = None
    layer_count: int = 0
    regions: Sequence[Outline] = ()
    cortex: Mapping[str, Cortex] = field(default_factory=dict)
    confidence: np.ndarray | None = None
    displacement: np.ndarray | None = None

    def upright(self) -> "Scene":
        """Cropped to the data, and with the voxel axes swapped and flipped to lie nearest RAS."""
        turn = io_orientation(self.grid.affine)
        has_data = apply_orientation(self.image != 0, turn)
        window, to_turned = [], np.eye(4)
        for axis, size in enumerate(has_data.shape):
            used = np.flatnonzero(has_data.any(axis=tuple({0, 1, 2} - {axis})))
            start, stop = max(used[0] - _MARGIN, 0), min(used[-1] + 1 + _MARGIN, size)
            window.append(slice(start, stop, step := -((start - stop) // _MOST_VOXELS)))
            to_turned[axis, [axis, 3]] = step, start
        to_old = inv_ornt_aff(turn, self.grid.shape) @ to_turned
        grid = Grid(has_data[tuple(window)].shape, self.grid.affine @ to_old)

        def volume(values: np.ndarray | None) -> np.ndarray | None:
            return None if values is None else apply_orientation(values, turn)[tuple(window)]

        def outline(region: Outline) -> Outline:
            # Each new axis is an old one, flipped and shifted, with every so-manyth voxel.
            indices, kept = (
                np.empty((3, len(region.voxels)), np.int16),
                np.ones(len(region.voxels), bool),
            )
            for axis, old in enumerate(np.abs(to_old[:3, :3]).argmax(axis=0)):
                step, offsets = int(to_old[old, axis]), region.voxels[:, old] - int(to_old[old, 3])
                indices[axis] = index = offsets // step
                kept &= (index * step == offsets) & (index >= 0) & (index < grid.shape[axis])
            return replace(region, voxels=indices.compress(kept, axis=1).T)

        return replace(
            self,
            grid=grid,
            image=apply_orientation(self.image, turn)[tuple(window)],
            layers=volume(self.layers),
            displacement=volume(self.displacement),
            regions=[outline(region) for region in self.regions],
        )
