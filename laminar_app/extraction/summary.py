"""Each voxel's mean and spread over a series, and whether it holds data at all."""

from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from laminar_app.compute import kernel
from laminar_app.geometry import Grid


@dataclass(frozen=True, eq=False)
class Summary:
    """3D float32 `mean` and `deviation` over time, and 3D bool `usable`.

    A voxel that is ever NaN or infinite has a NaN mean. For VASO they are of the not-nulled
    volumes, and `nulled_mean` is of the others. `left_out` has the numbers of the volumes that
    are not data, by the reason, and `at_slab_edge` counts the voxels that are unusable for that.
    """

    grid: Grid
    mean: np.ndarray
    deviation: np.ndarray
    usable: np.ndarray
    nulled_mean: np.ndarray | None = None
    left_out: dict[str, np.ndarray] = field(default_factory=dict)
    at_slab_edge: int = 0

    def kept(self, volumes: int) -> np.ndarray:
        """(volumes,) bool: the volumes that are data. No other may enter a mean or a fit."""
        kept = np.ones(volumes, bool)
        for numbers in self.left_out.values():
            kept[numbers] = False
        return kept

    @property
    def usable_mean(self) -> np.ndarray:
        """The mean that shows the anatomy best, with zero wherever a voxel is not usable."""
        mean = self.mean if self.nulled_mean is None else self.nulled_mean
        return np.where(self.usable, mean, np.float32(0))


def summarise(blocks: Iterable[np.ndarray], grid: Grid, kept: np.ndarray | None = None) -> Summary:
    """One pass over (volumes, voxels) blocks, of which only the (T,) `kept` volumes count.

    A voxel is usable if it is always finite and not always zero. In an image whose signal is
    otherwise never zero, a voxel that is zero at times has moved out of the slab, and is not.
    """
    sums, squares = np.zeros(grid.size), np.zeros(grid.size)
    zeros, volumes, start = np.zeros(grid.size, np.int32), 0, 0
    for block in blocks:
        counted = block
        if kept is not None and not (wanted := kept[start : start + len(block)]).all():
            counted = block[wanted]
        _accumulate(counted, sums, squares, zeros)
        volumes, start = volumes + len(counted), start + len(block)
    mean, deviation = np.empty((2, grid.size), np.float32)
    _finish(sums, squares, volumes, mean, deviation)
    finite, signal = np.isfinite(squares), np.abs(mean)
    usable, always = finite & (zeros < volumes), finite & (zeros == 0)
    # Weighted by signal, since noise around the head may hit zero in most of an integer image.
    if signal.sum(where=always, dtype=float) > 0.5 * signal.sum(where=usable, dtype=float):
        usable = always
    images = [values.reshape(grid.shape, order="F") for values in (mean, deviation, usable)]
    return Summary(grid, images[0], images[1], images[2])


@kernel
def _accumulate(
    block: np.ndarray, sums: np.ndarray, squares: np.ndarray, zeros: np.ndarray
) -> None:
    # A stretch of the sums stays in the processor's cache while the volumes pass.
    for start in range(0, block.shape[1], 1024):
        stop = start + 1024
        total, squared, empty = sums[start:stop], squares[start:stop], zeros[start:stop]
        for volume in range(block.shape[0]):
            values = block[volume, start:stop]
            for voxel in range(len(values)):
                value = np.float64(values[voxel])
                total[voxel] += value
                squared[voxel] += value * value
                empty[voxel] += value == 0


@kernel
def _finish(
    sums: np.ndarray, squares: np.ndarray, volumes: int, mean: np.ndarray, deviation: np.ndarray
) -> None:
    for voxel in range(len(sums)):
        if np.isfinite(squares[voxel]) and volumes:
            mean[voxel] = average = sums[voxel] / volumes
            deviation[voxel] = np.sqrt(max(squares[voxel] / volumes - average**2, 0))
        else:
            mean[voxel] = deviation[voxel] = np.nan
