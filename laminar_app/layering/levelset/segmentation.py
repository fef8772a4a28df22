"""A division of a grid into white matter, grey matter and CSF."""

from dataclasses import dataclass

import numpy as np

from laminar_app.compute import inline_kernel, lean_kernel, unsigned
from laminar_app.geometry import Grid

# The codes of a LayNii rim.
UNKNOWN, CSF, WHITE, GREY = 0, 1, 2, 3


@dataclass(frozen=True, eq=False)
class Segmentation:
    """`tissue` is a 3D uint8 array of UNKNOWN, CSF, WHITE and GREY: what is at each voxel centre.

    White matter and CSF may be filled in, or only line the grey matter. `shares`, if known, holds
    3D arrays of the share of each voxel that is white matter and that is CSF, from 0 to 1. They
    place the boundaries between the voxel centres. `is_right` is a 3D bool array, if the labels
    tell the hemispheres apart.
    """

    grid: Grid
    tissue: np.ndarray
    shares: tuple[np.ndarray, np.ndarray] | None = None
    is_right: np.ndarray | None = None

    @classmethod
    def from_shares(cls, grid: Grid, white: np.ndarray, csf: np.ndarray) -> "Segmentation":
        """From 3D arrays of shares. What is neither white matter nor CSF is grey."""
        tissue = np.full(grid.shape, GREY, np.uint8, order="F")
        tissue[csf >= 0.5] = CSF
        tissue[white >= 0.5] = WHITE
        return cls(grid, tissue, (white, csf))


def touching_faces(tissue: np.ndarray, first: int, second: int) -> int:
    """How many voxel faces have the label `first` on one side and `second` on the other."""
    count = 0
    is_first, is_second = tissue == first, tissue == second
    for axis in range(3):
        one, two = np.moveaxis(is_first, axis, 0), np.moveaxis(is_second, axis, 0)
        count += int(np.count_nonzero(one[1:] & two[:-1]) + np.count_nonzero(one[:-1] & two[1:]))
    return count


def fill_behind_borders(tissue: np.ndarray, open_voxels: np.ndarray) -> np.ndarray:
    """A copy of `tissue` in which white matter and CSF reach on into the unlabelled voxels.

    `open_voxels` are the flat indices of unlabelled voxels that touch grey matter. The cortex may
    well go on there, so whatever is as near to them as to a border stays unknown.
    """
    filled = tissue.copy(order="F")
    if not filled.all():
        keys = np.full(filled.size, _FAR, np.uint16)
        keys[open_voxels] = UNKNOWN
        _spread_labels(filled.T, keys.reshape(filled.T.shape))
    return filled


_FAR = 60_000


@lean_kernel
def _spread_labels(labels: np.ndarray, keys: np.ndarray) -> None:
    """A key is four times the city-block distance to a label, plus that label. The least wins.

    One sweep forwards and one backwards find it.
    """
    planes, rows, width = keys.shape
    for plane in range(planes):
        for row in range(rows):
            own, key = labels[plane, row], keys[plane, row]
            for at in range(width):
                key[at] = own[at] if (own[at] == CSF) | (own[at] == WHITE) else key[at]
            _take_keys(key, keys[max(plane - 1, 0), row], keys[plane, max(row - 1, 0)])
    for plane in range(planes - 1, -1, -1):
        for row in range(rows - 1, -1, -1):
            own, key = labels[plane, row], keys[plane, row]
            beside = keys[plane, min(row + 1, rows - 1)]
            _take_keys(key, keys[min(plane + 1, planes - 1), row], beside)
            for at in range(width):
                own[at] = key[at] & 3 if own[at] == UNKNOWN else own[at]


@inline_kernel
def _take_keys(row: np.ndarray, one: np.ndarray, other: np.ndarray) -> None:
    """Lower a row's keys by those of two rows beside it, and then along itself."""
    for at in range(len(row)):
        row[at] = min(row[at], np.uint16(min(one[at], other[at]) + 4))
    ahead = back = _FAR
    for at in range(len(row)):
        row[at] = ahead = min(ahead + 4, row[at])
        opposite = unsigned(len(row) - 1 - at)
        row[opposite] = back = min(back + 4, row[opposite])
