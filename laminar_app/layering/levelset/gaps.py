"""Closing the gaps in a rim's borders.

A rim that is drawn or grown slice by slice has borders only beside its grey matter, and none above
or below. Where the cortex lies nearly in the slices, most of its surface is then missing.
"""

import numpy as np

from laminar_app.layering.levelset.lattice import NOTHING, STEPS, Lattice
from laminar_app.layering.levelset.segmentation import CSF, UNKNOWN, WHITE

# A gap is in one surface if the other has no more than this share of the border around it.
_STRAY = 0.1


def close_gaps(tissue: np.ndarray, lattice: Lattice) -> tuple[np.ndarray, int]:
    """The 3D `tissue` with its gaps labelled, and how many voxels that took.

    A gap is a connected set of unlabelled voxels beside grey matter, with one kind of border around
    it and in its own plane. Where the cortex is merely cut off, it has both kinds around it or,
    beyond the last slice, none in its plane.
    """
    nodes, faces = np.nonzero(lattice.neighbours == NOTHING)
    grey = lattice.cells[nodes]
    beyond = grey + STEPS[faces]
    is_open = _labels_at(tissue, beyond, outside=WHITE) == UNKNOWN
    if not is_open.any():
        return tissue, 0
    from scipy import ndimage  # slow to import, and most segmentations have no gap

    grey, beyond = grey[is_open], beyond[is_open]
    is_sideways = np.arange(6) // 2 != faces[is_open, None] // 2
    within = beyond - beyond.min(axis=0)
    dense = np.zeros(within.max(axis=0) + 1, bool)
    dense[tuple(within.T)] = True
    numbers, count = ndimage.label(dense)
    gap = numbers[tuple(within.T)] - 1

    def contacts(cells: np.ndarray) -> np.ndarray:
        """(2, gaps) faces that each gap's `cells` share sideways with white matter and with CSF."""
        labels = _labels_at(tissue, cells[:, None] + STEPS, outside=UNKNOWN) * is_sideways
        return np.array([np.bincount(gap, (labels == t).sum(axis=1), count) for t in (WHITE, CSF)])

    in_plane = contacts(beyond)
    around = in_plane + contacts(grey)
    is_closed = (in_plane > 0) & (around[::-1] <= _STRAY * around.sum(axis=0))
    closed = tissue.copy(order="F")
    closed[tuple(beyond.T)] = np.select(list(is_closed), [WHITE, CSF], UNKNOWN)[gap]
    changed = np.ravel_multi_index(tuple(beyond[is_closed.any(axis=0)[gap]].T), tissue.shape)
    return closed, len(np.unique(changed))


def _labels_at(tissue: np.ndarray, cells: np.ndarray, outside: int) -> np.ndarray:
    inside = np.clip(cells, 0, np.array(tissue.shape) - 1)
    return np.where(
        (inside == cells).all(axis=-1), tissue[tuple(np.moveaxis(inside, -1, 0))], outside
    )
