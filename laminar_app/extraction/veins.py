"""Finding the voxels of veins: darker, or noisier, than their depth and surroundings explain."""

from collections.abc import Collection

import numpy as np

from laminar_app.extraction.box import Box
from laminar_app.extraction.design import Design
from laminar_app.extraction.summary import Summary
from laminar_app.geometry.masks import grow
from laminar_app.geometry.separable import blurred

# In robust standard deviations. A vein starts at a clear outlier and takes in doubtful neighbours.
CLEAR, DOUBTFUL = 3.5, 1.5
# However clean the image, a clear outlier is at least this much darker or noisier.
LEAST_CHANGE = {"dark": 0.1, "noisy": 0.3}
SURROUNDINGS = 3.0  # mm, as a Gaussian's standard deviation


def find_veins(design: Design, summary: Summary, signs: Collection[str]) -> np.ndarray:
    """(n,) which of the design's voxels show any of the `signs`, "dark" and "noisy"."""
    box = Box.around(design.grid, design.voxels)
    local = box.local(design.voxels)
    mean, deviation = (
        design.values_in(image).astype(float) for image in (summary.mean, summary.deviation)
    )
    mean = np.maximum(mean, 1e-3 * np.abs(mean).mean())
    clear, doubtful = np.zeros((2, len(mean)), bool)
    kinds = _of_like_depth(design)
    for sign in signs:
        values = mean if sign == "dark" else np.maximum(deviation / mean, 1e-9)
        excess = _unexplained(design, values, box, local, kinds) * (-1 if sign == "dark" else 1)
        spread = np.maximum(_spread(kinds, excess), np.log1p(LEAST_CHANGE[sign]) / CLEAR)
        clear |= excess > CLEAR * spread
        doubtful |= excess > DOUBTFUL * spread
    beside = box.grid.volume(local, clear)
    grow(beside, (1, 1, 1))
    return doubtful & beside.ravel(order="F")[local]


def _unexplained(
    design: Design, values: np.ndarray, box: Box, local: np.ndarray, kinds: list[np.ndarray]
) -> np.ndarray:
    """(n,) the logarithm of `values` over what their tissues and surroundings would give."""
    tissues, sigmas = design.columns, SURROUNDINGS / design.grid.voxel_sizes

    def smoothed(own: np.ndarray) -> np.ndarray:
        volume = box.grid.volume(local, own.astype(np.float32)).T
        return blurred(volume, sigmas[::-1]).take(local)

    gain, trust = np.ones(len(values)), np.ones(len(values))
    for _ in range(2):  # the second time, without the outliers of the first
        weighted = tissues * trust[:, None]
        signals = np.linalg.lstsq(weighted.T @ tissues, weighted.T @ (values / gain))[0]
        ratio = np.log(values / np.maximum(tissues @ signals, 0.05 * _median(values)))
        gain = np.exp(smoothed(trust * ratio) / smoothed(trust))
        excess = ratio - np.log(gain)
        excess -= _median(excess)
        trust = np.where(np.abs(excess) <= 2.5 * _spread(kinds, excess), 1, 1e-3)
    return excess


def _of_like_depth(design: Design) -> list[np.ndarray]:
    """The rows at each tenth of depth that has enough of them."""
    depth = design.fractions @ np.linspace(0, 1, design.fractions.shape[1])
    tenths = np.rint(10 * depth).astype(int)
    return [np.flatnonzero(tenths == tenth) for tenth in np.flatnonzero(np.bincount(tenths) >= 30)]


def _spread(kinds: list[np.ndarray], excess: np.ndarray) -> np.ndarray:
    """(n,) robust standard deviation among the voxels of like depth.

    It is larger at a boundary, where a small misplacement changes a voxel much.
    """
    sizes = np.abs(excess)
    spread = np.full(len(excess), _median(sizes))
    for rows in kinds:
        spread[rows] = _median(sizes[rows])
    return 1.4826 * spread


def _median(values: np.ndarray) -> float:
    """`np.median` selects several places at once, which takes it three times as long."""
    middle = len(values) // 2
    parted = np.partition(values, middle)
    return float(parted[middle] + parted[: len(values) - middle].max()) / 2
