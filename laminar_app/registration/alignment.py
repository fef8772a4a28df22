"""Aligning two EPIs of one brain with each other, by all that they show: veins and texture too."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from laminar_app.geometry import Grid
from laminar_app.geometry.separable import blurred, filtered
from laminar_app.registration.bases import Prior
from laminar_app.registration.image import Image
from laminar_app.registration.linear import Motions
from laminar_app.registration.probes import Probes, spread
from laminar_app.registration.requests import Requests
from laminar_app.registration.solver import System
from laminar_app.registration.warp import Field, Warp, lattice_around

_POINTS = 40000
_LEAST_POINTS = 100
_CELL, _NODE_SPACING, _MARGIN = 4.0, 6.0, 30.0  # mm
_SURROUND = 9  # voxels over which brightness is averaged, beyond the blur
_DARK = 0.3  # of the cortex's brightness; keeps the detail quiet where there is little signal
_ROUNDS = 8
_STILL = 0.02  # of the blur: a step that moves less is the last


@dataclass(frozen=True, eq=False)
class Alignment:
    """`warp` takes the reference's world to the other image's.

    `correlation` is that of their detail then, over the share of the reference's points that the
    other image has too, which is `overlap`. `remainder` is the mean mm that the fields add.
    """

    warp: Warp
    correlation: float
    overlap: float
    remainder: float


@dataclass(frozen=True, eq=False)
class Reference:
    """An image to align others with, at (N, 3) world `points`, under ever smaller `blurs` in mm."""

    image: Image
    points: np.ndarray
    blurs: tuple[float, ...]

    @cached_property
    def _levels(self) -> list[tuple[Probes, np.ndarray, np.ndarray]]:
        """For each blur: probes that face up the slope of the detail, its values and its slopes."""
        levels, every = [], self.points[spread(len(self.points), _POINTS)]
        for blur in self.blurs:
            detail, step = _detail(self.image, blur), self.image.resolution / 2
            steps = np.array([-step, 0, step])
            lines = np.array([detail.lines(every, axis, steps) for axis in np.eye(3)], np.float64)
            slopes = (lines[..., 2] - lines[..., 0]).T / (2 * step)
            steepness = np.linalg.norm(slopes, axis=1)
            if (used := steepness > 0).sum() < _LEAST_POINTS:
                return []
            uphill = slopes[used] / steepness[used, None]
            probes = Probes.at(every[used], uphill, np.zeros(len(uphill)), _CELL)
            levels.append((probes, lines[0, used, 1], steepness[used]))
        return levels

    def align(
        self, image: Image, guess: np.ndarray, directions: np.ndarray, prior: Prior
    ) -> Alignment | None:
        """From the rigid (4, 4) `guess`, with a field along each of (K, 3) unit `directions`.

        The directions are in the world of `image`. None if the images have too little in common.
        """
        if not self._levels:
            return None
        moved = Warp(guess).move(self._levels[0][0].points)
        lattices = (lattice_around(moved, way, _NODE_SPACING, _MARGIN) for way in directions)
        warp = Warp(guess, tuple(map(Field.zero, lattices)))
        uphill = self._levels[0][0].normals @ guess[:3, :3].T
        motions = Motions.of(replace(self._levels[0][0], points=moved, normals=uphill), 6)
        for blur, (probes, wanted, slopes) in zip(self.blurs, self._levels, strict=True):
            detail = _detail(image, blur)
            for _ in range(_ROUNDS):
                found = detail.lines(warp.move(probes.points), np.zeros(3), np.zeros(1))[:, 0]
                if (seen := np.isfinite(found)).sum() < _LEAST_POINTS:
                    return None
                misses = np.where(seen, wanted - found, 0)
                variance = (1.5 * np.median(np.abs(misses[seen])) + 1e-4) ** 2
                weights = seen * slopes**2 / (variance + misses**2 / 8)
                requests = Requests.pooled(probes, misses / slopes, weights)
                requests = requests.scaled(1 / requests.dispersion())
                system = System(requests, warp, motions, anchored=False)
                step = system.solve([prior] * len(directions), 20)
                warp = system.taken(step)
                if np.linalg.norm(step.moves, axis=1).mean() < _STILL * blur:
                    break
        one, other = wanted[seen], found[seen].astype(np.float64)
        correlation = np.sum(one * other) / np.sqrt(np.sum(one**2) * np.sum(other**2) + 1e-20)
        added = warp.move(probes.points[seen]) - Warp(warp.linear).move(probes.points[seen])
        remainder = np.linalg.norm(added, axis=1).mean()
        return Alignment(warp, float(correlation), float(seen.mean()), float(remainder))


def resampled(image: Image, grid: Grid, warp: Warp) -> np.ndarray:
    """Float32 `image` on `grid`, whose world `warp` takes to the image's. NaN without data."""
    values = np.empty(grid.shape, np.float32, order="F")
    for start in range(0, grid.shape[2], 16):
        slab = values[:, :, start : start + 16]
        points = grid.to_world(np.indices(slab.shape).reshape(3, -1).T + np.array([0, 0, start]))
        slab[:] = image.lines(warp.move(points), np.zeros(3), np.zeros(1)).reshape(slab.shape)
    return values


def _detail(image: Image, blur: float) -> Image:
    """The image under a Gaussian of SD `blur` mm, relative to its surroundings."""
    missing, widths = np.isnan(image.values), blur / image.grid.voxel_sizes
    sizes = _SURROUND + 2 * np.rint(2 * widths).astype(int)
    boxes = [_box(length, size) for length, size in zip(missing.shape, sizes, strict=True)]
    pair = [
        blurred(part.T.astype(np.float32), widths[::-1])
        for part in (np.where(missing, 0, image.values), ~missing)
    ]
    around = [filtered(part, boxes[::-1]) for part in pair]
    sharp, level = (total / np.maximum(weight, 1e-3) for total, weight in (pair, around))
    detail = ((sharp - level) / (np.abs(level) + _DARK)).T
    detail[missing] = np.nan
    return Image(detail, image.grid)


def _box(length: int, size: int) -> np.ndarray:
    """(length, length): the mean over an odd `size` of neighbours."""
    return (np.abs(np.arange(length)[:, None] - np.arange(length)) <= size // 2) / size
