"""Depth along the columns of a mesh.

*Height* is the share of a column's length, from white to pial. Equivolume *depth* is the share of
its volume. The volume swept by a face as it rises is exactly a cubic in height, whether the fold
is a cylinder, a sphere or a saddle, and however the columns lean.
"""

from dataclasses import dataclass

import numpy as np

from laminar_app.compute import inline_kernel, kernel
from laminar_app.geometry import Cortex


@dataclass(frozen=True, eq=False)
class DepthModel:
    """`rates` (N, 3): Bernstein coefficients of each column's cross-section. They sum to one."""

    cortex: Cortex
    rates: np.ndarray

    @classmethod
    def of(cls, cortex: Cortex, depth: str) -> "DepthModel":
        """`depth` is "equivolume" or "equidistant"."""
        if depth == "equidistant":
            return cls(cortex, np.full((len(cortex), 3), 1 / 3))
        rates = _sweep_rates(cortex.white, cortex.pial, cortex.faces)
        # One smoothing pass tames the sliver triangles of real meshes.
        rates = np.column_stack([cortex.white_mesh.smooth(rate.copy()) for rate in rates.T])
        # Crossed columns sweep backwards; a column without volume becomes equidistant.
        rates = np.maximum(rates, 0) + 1e-12
        return cls(cortex, rates / rates.sum(axis=1, keepdims=True))

    def depth_at(self, corners: np.ndarray, weights: np.ndarray, height: np.ndarray) -> np.ndarray:
        """(V,) depths at a (V,) `height`, between the columns of (V, 3) weighted `corners`."""
        return _depths(self.rates, corners, weights, height).clip(0, 1)

    def surface(self, depth: float) -> np.ndarray:
        """(N, 3) vertices of the surface at that depth."""
        white, pial = self.cortex.white, self.cortex.pial
        if depth in (0, 1):
            return pial if depth else white
        return white + _heights(self.rates, float(depth))[:, None] * (pial - white)


@kernel
def _sweep_rates(white: np.ndarray, pial: np.ndarray, faces: np.ndarray) -> np.ndarray:
    rates = np.zeros((len(white), 3))
    for face in range(len(faces)):
        a, b, c = faces[face, 0], faces[face, 1], faces[face, 2]
        start = middle = end = 0.0
        for x in range(3):
            y, z = (x + 1) % 3, (x + 2) % 3
            rise = pial[a, x] + pial[b, x] + pial[c, x] - white[a, x] - white[b, x] - white[c, x]
            wuy, wuz = white[b, y] - white[a, y], white[b, z] - white[a, z]
            wvy, wvz = white[c, y] - white[a, y], white[c, z] - white[a, z]
            puy, puz = pial[b, y] - pial[a, y], pial[b, z] - pial[a, z]
            pvy, pvz = pial[c, y] - pial[a, y], pial[c, z] - pial[a, z]
            start += rise * (wuy * wvz - wuz * wvy)
            middle += rise * (wuy * pvz - wuz * pvy + puy * wvz - puz * wvy) / 2
            end += rise * (puy * pvz - puz * pvy)
        for corner in (a, b, c):
            rates[corner, 0] += start
            rates[corner, 1] += middle
            rates[corner, 2] += end
    return rates


@kernel
def _depths(
    rates: np.ndarray, corners: np.ndarray, weights: np.ndarray, height: np.ndarray
) -> np.ndarray:
    depths = np.zeros(len(height))
    for point, t in enumerate(height):
        for corner in range(3):
            depth, _ = _excess(rates, corners[point, corner], t, 0.0)
            depths[point] += weights[point, corner] * depth
    return depths


@kernel
def _heights(rates: np.ndarray, depth: float) -> np.ndarray:
    heights = np.full(len(rates), depth)
    for _ in range(4):  # for all at once, by vector instructions, which leaves few to search for
        for vertex in range(len(rates)):
            excess, slope = _excess(rates, vertex, heights[vertex], depth)
            heights[vertex] = min(max(heights[vertex] - excess / slope, 1e-3), 1 - 1e-3)
    for vertex in range(len(rates)):
        low, high, t = 0.0, 1.0, heights[vertex]
        for _ in range(50):
            excess, slope = _excess(rates, vertex, t, depth)
            if abs(excess) < 1e-12:
                break
            low, high = (low, t) if excess > 0 else (t, high)
            t -= excess / slope
            if not low < t < high:
                t = (low + high) / 2
        heights[vertex] = t
    return heights


@inline_kernel
def _excess(rates: np.ndarray, vertex: int, t: float, depth: float) -> tuple[float, float]:
    """By how much a column's depth at height `t` exceeds `depth`, and the slope of that."""
    b0, b1, b2, s = rates[vertex, 0], rates[vertex, 1], rates[vertex, 2], 1 - t
    excess = 3 * t * s * (b0 * s + (b0 + b1) * t) + t * t * t - depth
    return excess, 3 * (b0 * s * s + 2 * b1 * s * t + b2 * t * t)
