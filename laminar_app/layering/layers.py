"""What every layering route gives: tissue fractions in the voxels in and beside the cortex."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from laminar_app.compute import lean_kernel
from laminar_app.geometry import Grid

# Below this share of grey matter, a voxel only holds rounding error.
LEAST_GREY = 1e-6


@dataclass(frozen=True, eq=False)
class Layers:
    """Layers on a grid, stored for the `band` of voxels alone.

    bounds:     (L + 1,) depths of the layer boundaries, from 0 (white) to 1 (pial).
    voxels:     (V,) ascending flat indices of the band.
    fractions:  (V, L + 2) float32 shares of white matter, each layer from the deepest, and CSF.
                Rows sum to one.
    depth:      (V,) float32 depth at the voxel centre; NaN where that is outside the cortex.
    white_side: 3D bool. A voxel outside the band is pure white matter if true, else pure CSF.
    mended:     how many voxels got an impossible fraction, which was clipped and renormalised.
    owner:      (V,) the vertex whose column each voxel belongs to, where there are surfaces.
    """

    grid: Grid
    bounds: np.ndarray
    voxels: np.ndarray
    fractions: np.ndarray
    depth: np.ndarray
    white_side: np.ndarray
    mended: int = 0
    owner: np.ndarray | None = None

    @property
    def count(self) -> int:
        return len(self.bounds) - 1

    @property
    def names(self) -> list[str]:
        return tissue_names(self.count)

    @property
    def grey(self) -> np.ndarray:
        """(V,) share of grey matter."""
        return np.einsum("vl->v", self.fractions[:, 1:-1])

    def beneath(self, rows: np.ndarray | slice = slice(None)) -> np.ndarray:
        """(n, L + 1) share beneath each boundary. On rows so short, a product beats `cumsum`."""
        return self.fractions[rows] @ np.tri(self.count + 1, self.count + 2, dtype=np.float32).T

    def fraction_volumes(self) -> Iterator[np.ndarray]:
        """One dense 3D float32 array per tissue, in the order of `names`."""
        for tissue in range(self.count + 2):
            if tissue in (0, self.count + 1):
                pure = self.white_side if tissue == 0 else ~self.white_side
                dense = pure.ravel(order="F").astype(np.float32)
                dense[self.voxels] = self.fractions[:, tissue]
                yield dense.reshape(self.grid.shape, order="F")
            else:
                yield self.grid.volume(self.voxels, self.fractions[:, tissue])

    def label_volume(self) -> np.ndarray:
        """3D uint8: the largest layer (1 is deepest) where at least half is grey, else 0."""
        labels = np.empty(len(self.voxels), np.uint8)
        _largest_layers(self.fractions, labels)
        return self.grid.volume(self.voxels, labels)

    def depth_volume(self) -> np.ndarray:
        return self.grid.volume(self.voxels, self.depth, np.nan)


@lean_kernel
def _largest_layers(fractions: np.ndarray, labels: np.ndarray) -> None:
    for row in range(len(fractions)):
        grey, most, largest = np.float32(0), np.float32(0), 0
        for layer in range(1, fractions.shape[1] - 1):
            share = fractions[row, layer]
            grey += share
            largest, most = layer if share > most else largest, max(share, most)
        labels[row] = largest if grey >= 0.5 else 0


def tissue_names(layer_count: int) -> list[str]:
    return ["wm", *(f"layer{number}" for number in range(1, layer_count + 1)), "csf"]


def band(grey: np.ndarray) -> np.ndarray:
    """Flat indices of the voxels that enter a design, from a 3D array of grey-matter shares.

    They hold some grey matter, or share a face with a voxel that is mostly grey. The second kind
    keeps white matter and CSF estimable where a boundary runs along the voxel faces.
    """
    mostly, chosen = grey >= 0.5, grey > LEAST_GREY
    for axis in range(3):
        source, beside = np.moveaxis(mostly, axis, 0), np.moveaxis(chosen, axis, 0)
        beside[1:] |= source[:-1]
        beside[:-1] |= source[1:]
    return np.flatnonzero(chosen.ravel(order="F"))
