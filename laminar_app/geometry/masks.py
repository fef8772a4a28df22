"""Growing a mask by a box, several times as fast as SciPy and without its import."""

from collections.abc import Iterable

import numpy as np


def grow(mask: np.ndarray, reach: Iterable[int]) -> None:
    """Widen a 3D bool `mask` in place, by so many voxels to either side along each axis."""
    for axis, voxels in enumerate(reach):
        along = np.moveaxis(mask, axis, 0)
        for _ in range(min(voxels, len(along))):
            before = along.copy(order="K")
            along[1:] |= before[:-1]
            along[:-1] |= before[1:]
