"""A search over all shifts and many turns, for a head that is far from where the anatomy has it.

Both images are reduced to their local contrast, whose sign may differ between them. For each turn,
one Fourier transform gives the correlation at every shift.
"""

from dataclasses import dataclass
from itertools import product

import numpy as np
import scipy  # its `optimize` is slow to import, and loads on first use
from scipy import fft, ndimage
from scipy.spatial.transform import Rotation

from laminar_app.compute import parallel_map
from laminar_app.geometry import Cortex, Grid, transform_points
from laminar_app.geometry.coverage import coverage
from laminar_app.motion.poses import distance, rigid
from laminar_app.motion.resample import has_data
from laminar_app.registration.warp import Warp

WIDEST_TURN = 30.0  # degrees
_TURN_STEP = 7.5  # degrees; no turn is more than 6.5 from one that is tried
_SEARCH_SPACING, _FINE_SPACING = 3.0, 1.5  # mm
_SURROUND = 5.0  # mm; the Gaussian over which contrast is local
_REFINED = 8  # candidates
_POINTS = 4000
_ALIKE = 4.0  # mm between two candidates that count as one


@dataclass(frozen=True, eq=False)
class Contrast:
    """An image's local contrast, of about unit variance where it shows the brain, and else 0."""

    values: np.ndarray
    grid: Grid

    @classmethod
    def of(cls, values: np.ndarray, shown: np.ndarray, grid: Grid) -> "Contrast":
        def local_mean(image: np.ndarray) -> np.ndarray:
            sigma = _SURROUND / grid.voxel_sizes
            total, weight = (
                ndimage.gaussian_filter(v, sigma) for v in (image * shown, 1.0 * shown)
            )
            return total / np.maximum(weight, 1e-6)

        values = values.astype(np.float64)
        mean = local_mean(values)
        relative = (values - mean) / np.maximum(np.abs(mean), 1e-30) * shown
        spread = np.sqrt(local_mean(relative**2))
        floor = np.median(spread[shown]) if shown.any() else 1.0
        return cls(np.tanh(relative / (spread + floor + 1e-30)).astype(np.float32), grid)

    def coarser(self) -> "Contrast":
        sigma = 0.4 * _SEARCH_SPACING / self.grid.voxel_sizes
        return Contrast(ndimage.gaussian_filter(self.values, sigma), self.grid)

    def at(self, points: np.ndarray) -> np.ndarray:
        return ndimage.map_coordinates(self.values, self.grid.to_voxel(points).T, order=1)

    def samples(self) -> tuple[np.ndarray, np.ndarray]:
        """(N, 3) world points that have a contrast, and its (N,) values."""
        indices = np.argwhere(self.values)
        return self.grid.to_world(indices), self.values[tuple(indices.T)]


def anatomy_contrast(cortex: Cortex, t1: tuple[np.ndarray, Grid] | None) -> Contrast:
    """Of the T1 image within the brain, or else of one that is drawn from the surfaces."""
    grid = _box(cortex.pial, _FINE_SPACING, margin=6)
    white, pial = (
        coverage(mesh, grid).clip(0, 1) for mesh in (cortex.white_mesh, cortex.pial_mesh)
    )
    brain = ndimage.gaussian_filter(np.float32(pial), 2 / _FINE_SPACING) > 0.3
    values = 0.2 + 0.4 * pial + 0.4 * white
    if t1 is not None:
        image = _averaged(*t1, grid)[0]
        # A placeholder, or another person's, does not show these surfaces.
        if image[brain].std() > 0 and abs(np.corrcoef(image[brain], values[brain])[0, 1]) > 0.3:
            values = image
    return Contrast.of(values, brain, grid)


def image_contrast(image: np.ndarray, grid: Grid) -> Contrast:
    """Of a 3D functional image, within the head. Zero and NaN are no data."""
    corners = grid.to_world(np.array(list(product(*((0, size - 1) for size in grid.shape)))))
    small = _box(corners, _FINE_SPACING, margin=3)
    values, seen = _averaged(image, grid, small)
    if seen.any():
        head = seen & (values > 0.12 * np.percentile(values[seen], 98))
        # The head's outline is far stronger than its folds, and other in each kind of image.
        seen &= ndimage.minimum_filter(head | ~seen, 3)
    return Contrast.of(values, seen, small)


def search(anatomy: Contrast, image: Contrast, start: np.ndarray) -> list[np.ndarray]:
    """Likely (4, 4) moves of the anatomy's points onto the image, turned little from `start`."""
    fixed, (points, values) = anatomy.coarser(), image.samples()
    if len(points) < 100 or not anatomy.values.any():
        return []
    lattice = _box(anatomy.samples()[0], _SEARCH_SPACING, margin=9)
    shape = tuple(fft.next_fast_len(size, real=True) for size in lattice.shape)
    nodes = lattice.to_world(np.indices(shape).reshape(3, -1).T)
    spectrum = fft.rfftn(fixed.at(nodes).reshape(shape))
    centre = points.mean(axis=0)
    some = slice(None, None, 1 + len(points) // 100_000)
    arms, values = (points[some] - centre).astype("f4"), values[some]
    back = Rotation.from_matrix(start[:3, :3] * np.sign(np.linalg.det(start))).inv()

    def best_shift(turn: np.ndarray) -> tuple[float, np.ndarray]:
        matrix = np.eye(4)
        matrix[:3, :3] = (back * Rotation.from_rotvec(turn, degrees=True)).as_matrix()
        cells = np.rint((matrix[:3, :3] / _SEARCH_SPACING).astype("f4") @ arms.T).astype(np.intp)
        drawn = np.bincount(np.ravel_multi_index(cells, shape, "wrap"), values, len(nodes))
        turned = fft.rfftn(np.float32(drawn).reshape(shape))
        scores = np.abs(fft.irfftn(spectrum * turned.conj(), shape)).ravel()
        matrix[:3, 3] = nodes[scores.argmax()] - matrix[:3, :3] @ centre
        return float(scores.max()), matrix

    steps = np.arange(-WIDEST_TURN, WIDEST_TURN + 1, _TURN_STEP)
    turns = [np.array(t) for t in product(steps, repeat=3) if np.linalg.norm(t) <= WIDEST_TURN + 1]
    found = sorted(parallel_map(best_shift, turns), key=lambda pair: -pair[0])
    return [np.linalg.inv(matrix) for _, matrix in found[:_REFINED]]


def refine(anatomy: Contrast, image: Contrast, starts: list[np.ndarray]) -> list[np.ndarray]:
    """The distinct (4, 4) moves that the `starts` lead to, the best first."""
    points, values = image.samples()
    if len(points) < 100:
        return []
    chosen = np.random.default_rng(0).permutation(len(points))[:_POINTS]
    points, values = points[chosen], values[chosen]
    centre = points.mean(axis=0)
    radius = np.linalg.norm(points - centre, axis=1).mean()
    scales, levels = np.repeat([1, radius], 3), (anatomy.coarser(), anatomy)

    def climb(start: np.ndarray) -> tuple[float, np.ndarray]:
        def to_anatomy(millimetres: np.ndarray) -> np.ndarray:
            return np.linalg.solve(start, rigid(millimetres / scales, centre))

        def cost(millimetres: np.ndarray, level: Contrast) -> float:
            return -abs(float(level.at(transform_points(to_anatomy(millimetres), points)) @ values))

        best = np.zeros(6)
        for level, reach in zip(levels, (3.0, 1.0), strict=True):
            simplex = best + np.vstack([np.zeros(6), reach * np.eye(6)])
            options = {"initial_simplex": simplex, "xatol": 0.2, "fatol": np.inf, "maxfev": 200}
            result = scipy.optimize.minimize(cost, best, (level,), "Nelder-Mead", options=options)
            best = result.x
        return result.fun, to_anatomy(best)

    distinct: list[np.ndarray] = []
    for _, matrix in sorted(parallel_map(climb, starts), key=lambda pair: pair[0]):
        if all(distance(matrix, other, points) > _ALIKE for other in distinct):
            distinct.append(matrix)
    return [np.linalg.inv(matrix) for matrix in distinct]


def likeness(anatomy: Contrast, image: Contrast, start: np.ndarray, warp: Warp) -> float:
    """The size of the two's correlation, once (4, 4) `start` and then `warp` move the anatomy.

    Whatever the image shows beyond the brain does not count.
    """
    points, values = anatomy.samples()
    points = transform_points(start, points)
    near = np.flatnonzero(image.grid.contains(points, margin=10))
    near = near[:: 1 + len(near) // 100_000]
    seen, values = image.at(warp.move(points[near])), values[near]
    shared = seen != 0
    if shared.sum() < 100:
        return 0.0
    return abs(float(np.nan_to_num(np.corrcoef(seen[shared], values[shared])[0, 1])))


def _box(points: np.ndarray, spacing: float, margin: float) -> Grid:
    """An upright grid around the (N, 3) points."""
    affine = np.diag([spacing, spacing, spacing, 1.0])
    affine[:3, 3] = points.min(axis=0) - margin
    x, y, z = (int(size) for size in (np.ptp(points, axis=0) + 2 * margin) / spacing + 2)
    return Grid((x, y, z), affine)


def _averaged(image: np.ndarray, grid: Grid, target: Grid) -> tuple[np.ndarray, np.ndarray]:
    """The image on a coarser grid, and where it has data there."""
    shown = has_data(image)
    sigma, matrix = 0.4 * _FINE_SPACING / grid.voxel_sizes, grid.world_to_voxel @ target.affine
    total, weight = (
        ndimage.affine_transform(
            ndimage.gaussian_filter(np.float32(values), sigma, truncate=2.5),
            matrix,
            output_shape=target.shape,
            order=1,
        )
        for values in (np.where(shown, image, 0), shown)
    )
    return total / np.maximum(weight, 0.5), weight > 0.5
