"""A measured distortion as the start of the fit: from a fieldmap, or from a reversed EPI."""

from dataclasses import replace

import numpy as np
from scipy import ndimage, sparse
from scipy.sparse import csgraph

from laminar_app.geometry import Cortex, Grid
from laminar_app.registration.alignment import Reference
from laminar_app.registration.bases import Prior
from laminar_app.registration.image import Image
from laminar_app.registration.options import RegistrationOptions
from laminar_app.registration.pipeline import register
from laminar_app.registration.result import Registration
from laminar_app.registration.warp import Field, Warp, lattice_around

_SPACING, _MARGIN = 3.0, 15.0  # mm, of the field's lattice
_SMOOTHING = 2.0  # mm, a Gaussian's standard deviation
_HEAD = 0.2  # of the magnitude's 98th percentile
_BLURS = (5.0, 2.5, 1.2)  # mm
_BETWEEN_DIRECTIONS = Prior(4.0, 18.0, 10.0)
_LEAST_CORRELATION = 0.4


def unwrapped(phase: np.ndarray, magnitude: np.ndarray) -> np.ndarray:
    """3D radians without jumps, and NaN outside the head.

    The steps between neighbours are summed along the spanning tree on which they are smallest.
    """
    parts, _ = ndimage.label(_in_head(magnitude) & np.isfinite(phase))
    result = np.full(phase.shape, np.nan)
    if not parts.any():
        return result
    head = parts == 1 + np.argmax(np.bincount(parts.ravel())[1:])
    numbers, values = np.where(head, np.cumsum(head).reshape(head.shape) - 1, -1), phase[head]
    lines = [np.moveaxis(numbers, axis, 0) for axis in range(3)]
    pairs = np.hstack([[line[:-1].ravel(), line[1:].ravel()] for line in lines])
    one, other = pairs[:, pairs.min(axis=0) >= 0]
    steps = np.abs(_wrapped(values[one] - values[other])) + 1e-6
    graph = sparse.csr_matrix((steps, (one, other)), shape=(len(values),) * 2)
    _, parents = csgraph.breadth_first_order(csgraph.minimum_spanning_tree(graph), 0, False)
    parents[0] = 0
    sums = _wrapped(values - values[parents])
    while parents.any():  # each pass doubles the length of the paths that are summed
        sums, parents = sums + sums[parents], parents[parents]
    result[head] = sums + values[0]
    return result


def within_head(hertz: np.ndarray, magnitude: np.ndarray) -> np.ndarray:
    """A 3D fieldmap with NaN where its magnitude image has no signal."""
    return np.where(_in_head(magnitude), hertz, np.nan)


def field_from_map(
    hertz: np.ndarray, grid: Grid, per_hertz: np.ndarray, points: np.ndarray
) -> Field | None:
    """The distortion around (N, 3) world `points`. One hertz shifts by the (3,) mm `per_hertz`.

    `hertz` is 3D on `grid`, and NaN where unknown. There, the nearest known value holds.
    """
    if not (known := np.isfinite(hertz)).any():
        return None
    nearest = ndimage.distance_transform_edt(~known, grid.voxel_sizes, False, True)
    hertz = ndimage.median_filter(hertz[tuple(nearest)], 3)
    hertz = ndimage.gaussian_filter(hertz, _SMOOTHING / grid.voxel_sizes, mode="nearest")
    length = float(np.linalg.norm(per_hertz))
    lattice = lattice_around(points, per_hertz / length, _SPACING, _MARGIN)
    to_voxel = grid.world_to_voxel @ lattice.affine
    shifts = ndimage.affine_transform(
        length * hertz, to_voxel, output_shape=lattice.shape, order=1, mode="nearest"
    )
    return _centred(Field(lattice, shifts.astype(np.float64), smooth=True), points)


def field_from_reversed(
    forward: tuple[np.ndarray, Grid],
    backward: tuple[np.ndarray, Grid],
    direction: np.ndarray,
    points: np.ndarray,
) -> Field | None:
    """The distortion of the 3D image `forward`: each tissue belongs halfway to `backward`.

    Both are in one world, and were encoded in opposite senses along the unit `direction`.
    """
    one, other = (Image.scaled_at(*image, points) for image in (forward, backward))
    found = Reference(one, points, _BLURS).align(
        other, np.eye(4), direction[None], _BETWEEN_DIRECTIONS
    )
    if found is None or found.correlation < _LEAST_CORRELATION:
        return None
    lattice = lattice_around(points, direction, _SPACING, _MARGIN)
    nodes = lattice.to_world(np.indices(lattice.shape).reshape(3, -1).T)
    shifts = np.zeros(len(nodes))
    for _ in range(4):
        seen_at = nodes + np.outer(shifts, direction)
        shifts = (seen_at - found.warp.move(seen_at)) @ direction / 2
    return _centred(Field(lattice, shifts.reshape(lattice.shape), smooth=True), points)


def register_from(
    field: Field,
    cortex: Cortex,
    image: np.ndarray,
    grid: Grid,
    options: RegistrationOptions,
    pe_direction: np.ndarray,
) -> tuple[Registration, int]:
    """`register`, setting out from a measured `field` if that raises the held-out contrast.

    Also the sign with which it was used: 1, or -1 if it only helped when reversed, or 0.
    """
    starts = {
        sign: Warp(np.eye(4), (replace(field, shifts=sign * field.shifts).unfolded(),))
        for sign in (0, 1, -1)
    }
    linear = replace(options, method="linear")
    trials = {s: register(cortex.moved(w.move), image, grid, linear) for s, w in starts.items()}
    contrasts = {s: -np.inf if t.failed else t.quality().contrast_after for s, t in trials.items()}
    sign = max(contrasts, key=contrasts.__getitem__)
    if not sign:
        return register(cortex, image, grid, options, pe_direction), 0
    fit = register(cortex.moved(starts[sign].move), image, grid, options, pe_direction)
    if fit.failed:
        return register(cortex, image, grid, options, pe_direction), 0
    distances = np.linalg.norm(fit.cortex.white - cortex.white, axis=1).astype(np.float32)
    fit = replace(
        fit,
        warp=starts[sign].then(fit.warp),
        method=fit.method if fit.method == options.method else "fieldmap",
        pe_direction=pe_direction,
        contrast_before=trials[0].contrast_before,
        contrast_linear=trials[0].contrast_linear,
        moved=np.where(np.isfinite(fit.moved), distances, fit.moved),
    )
    return fit, sign


def _centred(field: Field, points: np.ndarray) -> Field:
    """Without its mean shift, which a rigid registration has already taken up."""
    return replace(field, shifts=field.shifts - np.median(field.at(points)[0]))


def _in_head(magnitude: np.ndarray) -> np.ndarray:
    magnitude = np.nan_to_num(magnitude)
    return magnitude > _HEAD * np.percentile(magnitude, 98)


def _wrapped(radians: np.ndarray) -> np.ndarray:
    return (radians + np.pi) % (2 * np.pi) - np.pi
