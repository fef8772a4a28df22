"""The image that a run's volumes are fitted to, and the place of one such image in another."""

from collections.abc import Callable, Iterable, Iterator
from functools import reduce
from itertools import compress, islice

import numpy as np
import scipy  # its `signal` is slow to import, and loads on first use
from scipy import ndimage

from laminar_app.compute import in_batches
from laminar_app.geometry import Grid
from laminar_app.motion.fit import Aligner
from laminar_app.motion.model import NotAlignableError, head_level
from laminar_app.motion.poses import distance
from laminar_app.motion.resample import has_data, resample, shrink, undo_motion
from laminar_app.motion.track import track

Volumes = Callable[[], Iterable[np.ndarray]]

TEMPLATE_VOLUMES = 16
_STEADY = 0.05  # of the usual brightness
_LEAST_LIKENESS, _SURE_LIKENESS = 0.5, 0.85
_MOST_DISPLACED = 0.2  # mm; beyond it, the template is not in that volume's pose
_SEARCH_SPACING = 2.0  # mm


def make_template(volumes: Volumes, grid: Grid, count: int = TEMPLATE_VOLUMES) -> np.ndarray:
    """The aligned mean of the first `count` 3D volumes, in the pose of the first steady one.

    Volumes that are much brighter or darker than the others, or unlike them, are left out.
    """

    def first() -> Iterator[np.ndarray]:
        return islice(volumes(), count)

    samples = _samples(first())
    steady = _are_steady(samples)
    distances = np.linalg.norm(samples - np.median(samples[steady], axis=0), axis=1)
    typical = next(islice(first(), int(np.argmin(np.where(steady, distances, np.inf))), None))
    fits = list(track(first(), grid, [Aligner(typical, grid, skip_finest=True)], np.eye(4)))
    misfits = np.array([fit.misfit if fit.settled else np.inf for fit in fits])
    used = steady & np.isfinite(misfits)
    if not used.any():
        raise NotAlignableError("its first volumes cannot be aligned with each other.")
    used &= misfits <= max(2 * np.percentile(misfits[used], 70), 0.05)
    to_first = np.linalg.inv(fits[int(used.argmax())].pose)

    def moved(item: tuple[int, np.ndarray]) -> np.ndarray:
        fit = fits[item[0]]
        return undo_motion(item[1], grid, fit.pose @ to_first, grid) / np.float32(fit.gain)

    total, seen = (np.zeros(grid.shape, np.float32, order="F") for _ in range(2))
    for volume in in_batches(moved, (item for item in enumerate(first()) if used[item[0]])):
        total += volume
        seen += volume != 0
    return total / np.maximum(seen, 1)


def first_pose(aligner: Aligner, volumes: Volumes, grid: Grid) -> np.ndarray:
    """That of the first steady volume in its own template, which is nearly the identity.

    A template is made without the tissues, so activation can displace it a little.
    """
    steady = _are_steady(_samples(islice(volumes(), TEMPLATE_VOLUMES)))
    fit = aligner.fit(next(compress(volumes(), steady)), grid, np.eye(4), near=True)
    is_small = distance(fit.pose, np.eye(4), aligner.points) < _MOST_DISPLACED
    return fit.pose if fit.settled and is_small else np.eye(4)


def plain_mean(volumes: Volumes) -> np.ndarray:
    """As `make_template`, for volumes that are aligned already."""
    steady = _are_steady(_samples(islice(volumes(), TEMPLATE_VOLUMES)))
    total = reduce(np.add, compress(islice(volumes(), len(steady)), steady))
    return np.nan_to_num(total / int(steady.sum()), nan=0, posinf=0, neginf=0)


def alternates(volumes: Volumes) -> bool:
    """Whether every second volume is darker than its neighbours, as in VASO."""
    brightness = np.abs(_samples(islice(volumes(), 8))).mean(axis=1)
    steps = np.diff(brightness[2:]) / (brightness.mean() or 1)
    turns = steps[1:] * steps[:-1] < 0
    return len(steps) > 2 and bool(turns.all() and (np.abs(steps) > _STEADY).all())


def place_template(
    reference: np.ndarray, reference_grid: Grid, image: np.ndarray, grid: Grid
) -> np.ndarray | None:
    """The pose of another 3D image of the same head, or None if none makes the two alike."""
    aligner, found = Aligner(reference, reference_grid), {}
    for start in _starts(reference, reference_grid, image, grid):
        if (fit := aligner.fit(image, grid, start)).settled:
            likeness = _likeness(reference, undo_motion(image, grid, fit.pose, reference_grid))
            if likeness > _SURE_LIKENESS:
                return fit.pose
            found[likeness] = fit.pose
    return found[max(found)] if found and max(found) > _LEAST_LIKENESS else None


def _starts(
    reference: np.ndarray, reference_grid: Grid, image: np.ndarray, grid: Grid
) -> Iterator[np.ndarray]:
    """By the headers; as if the slab had followed the head; and the best of all shifts."""
    yield np.eye(4)
    is_alike = np.allclose(grid.voxel_sizes, reference_grid.voxel_sizes, rtol=1e-4)
    if is_alike and grid.shape == reference_grid.shape and not grid.matches(reference_grid):
        yield grid.affine @ reference_grid.world_to_voxel
    fixed, small = shrink(reference, reference_grid, _SEARCH_SPACING)
    moving = undo_motion(*shrink(image, grid, _SEARCH_SPACING), np.eye(4), small)
    products = scipy.signal.correlate(_detail(moving), _detail(fixed), method="fft")
    voxels = np.array(np.unravel_index(products.argmax(), products.shape)) - small.shape + 1
    start = np.eye(4)
    start[:3, 3] = small.affine[:3, :3] @ voxels
    yield start


def _likeness(one: np.ndarray, other: np.ndarray) -> float:
    """The correlation of two images' detail, where both have data."""
    shared = has_data(one) & has_data(other)
    if shared.sum() < 0.1 * min(has_data(one).sum(), other.size):
        return 0.0
    first, second = (_detail(np.where(shared, image, 0)).ravel() for image in (one, other))
    return float(first @ second / (np.linalg.norm(first) * np.linalg.norm(second) + 1e-30))


def _detail(image: np.ndarray) -> np.ndarray:
    """Without noise and without the coil's gain; zero where there is no data."""
    near = resample(image, np.eye(4), image.shape, (1, 1, 1))
    far = ndimage.uniform_filter(near, 9)
    return np.where(has_data(image), (near - far) / np.maximum(far, head_level(image)), 0)


def _samples(volumes: Iterable[np.ndarray]) -> np.ndarray:
    """(T, n) of the same voxels in each volume."""
    rows = [volume.ravel("F")[:: volume.size // 40_000 * 2 + 1].copy() for volume in volumes]
    return np.nan_to_num(rows, nan=0, posinf=0, neginf=0)


def _are_steady(samples: np.ndarray) -> np.ndarray:
    brightness = np.abs(samples).mean(axis=1)
    usual = np.percentile(brightness, 50, method="higher")
    return np.abs(brightness - usual) <= _STEADY * usual
