"""Closing the gaps in a rim's borders.

A rim that is drawn or grown slice by slice has borders only beside its grey matter, and none above
or below. Where the cortex lies nearly in the slices, most of its surface is then missing.
"""

import numpy as np

from laminar_app.layering.levelset.lattice import STEPS, Lattice, OpenFaces
from laminar_app.layering.levelset.segmentation import CSF, UNKNOWN, WHITE

# A gap is in one surface if the other has no more than this share of the border around it.
_STRAY = 0.1


def close_gaps(tissue: np.ndarray, lattice: Lattice, outer: OpenFaces) -> tuple[np.ndarray, int]:
    """The 3D `tissue` with its gaps labelled, and how many voxels that took.

    A gap is a connected set of unlabelled voxels beside grey matter, with one kind of border around
    it and in its own plane. Where the cortex is merely cut off, it has both kinds around it or,
    beyond the last slice, none in its plane.
    """
    is_open = tissue.ravel(order="F")[outer.beyond] == UNKNOWN
    if not is_open.any():
        return tissue, 0
    nodes, faces, voxels = (part[is_open] for part in outer)
    grey, beyond = lattice.cells[nodes], lattice.across(nodes, faces)
    is_sideways = np.arange(6) // 2 != faces[:, None] // 2
    count, gap = _connected(beyond)

    def contacts(cells: np.ndarray) -> np.ndarray:
        """(2, gaps) faces that each gap's `cells` share sideways with white matter and with CSF."""
        labels = _labels_at(tissue, cells[:, None] + STEPS) * is_sideways
        return np.array([np.bincount(gap, (labels == t).sum(axis=1), count) for t in (WHITE, CSF)])

    in_plane = contacts(beyond)
    around = in_plane + contacts(grey)
    is_closed = (in_plane > 0) & (around[::-1] <= _STRAY * around.sum(axis=0))
    closed = tissue.copy(order="F")
    closed[tuple(beyond.T)] = np.select(list(is_closed), [WHITE, CSF], UNKNOWN)[gap]
    return closed, len(np.unique(voxels[is_closed.any(axis=0)[gap]]))


def _labels_at(tissue: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """The 3D `tissue` at (..., 3) voxel indices, and UNKNOWN beyond it."""
    given = np.moveaxis(cells, -1, 0)
    inside = [along.clip(0, size - 1) for along, size in zip(given, tissue.shape, strict=True)]
    return np.where(np.equal(inside, given, order="C").all(axis=0), tissue[tuple(inside)], UNKNOWN)


def _connected(cells: np.ndarray) -> tuple[int, np.ndarray]:
    """How many sets (M, 3) voxel indices form by sharing faces, and the (M,) set of each.

    Importing SciPy's `connected_components` takes longer than all the work on the gaps.
    """
    strides = np.cumprod([1, *(cells.max(axis=0)[:2].astype(np.int64) + 2)])
    voxels, rows = np.unique(cells @ strides, return_inverse=True)
    wanted = voxels + strides[:, None]
    ahead = np.searchsorted(voxels, wanted).clip(max=len(voxels) - 1)
    is_there = voxels[ahead] == wanted
    ends = np.array([np.nonzero(is_there)[1], ahead[is_there]])
    roots = np.arange(len(voxels))
    while (ends := ends[:, ends[0] != ends[1]]).size:
        np.minimum.at(roots, ends.max(axis=0), ends.min(axis=0))
        while (roots[roots] != roots).any():
            roots = roots[roots]
        ends = roots[ends]
    sets, numbers = np.unique(roots, return_inverse=True)
    return len(sets), numbers[rows]
