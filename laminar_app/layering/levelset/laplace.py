"""The Laplace field between the two surfaces, and the normals and curvature that it gives."""

import numpy as np

from laminar_app.compute import kernel, lean_kernel, parallel_map, spans, unsigned
from laminar_app.layering.levelset.lattice import (
    NOTHING,
    PIECE,
    Crossings,
    Lattice,
    diffuse,
    normalise,
)

# A surface through a voxel centre would give that voxel an infinite weight.
_LEAST_REACH = 0.02
_TOLERANCE = 1e-2  # on the mean error, of a field that only gives directions
_SWEEPS = 8  # pieces, if the voxels allow


def solve_laplace(
    lattice: Lattice, crossings: Crossings, guess: np.ndarray, thickness: float
) -> np.ndarray:
    """The (N,) float32 harmonic field that is 0 on the white surface and 1 on the pial.

    The surfaces lie between voxel centres, where the crossings put them. At an open end the field
    keeps the slope of the `guess`. The typical `thickness`, in mm, sets the over-relaxation.
    """
    weights = np.repeat(lattice.grid.voxel_sizes**-2.0, 2)
    across = max(thickness * np.sqrt(weights.sum() / 2), 3.0)
    relaxation = 2 / (1 + np.pi / across)
    pulls = weights[crossings.faces] / np.maximum(crossings.reach, _LEAST_REACH)
    field = guess.copy()
    # No edge skips a piece, so every other piece can be swept at the same time.
    nodes = np.arange(len(field), dtype=np.int32)
    longest = max((lattice.neighbours[:, face] - nodes).max() for face in (3, 5))
    del nodes
    pieces = spans(len(field), max(int(longest), -(-len(field) // _SWEEPS), PIECE // 2))

    def sweep(piece: slice) -> float:
        return _relax(
            field, guess, lattice.neighbours, weights, pulls, crossings.is_pial, relaxation,
            piece.start, piece.stop,
        )  # fmt: skip

    for _ in range(int(10 * across)):
        change = sum(sum(parallel_map(sweep, pieces[first::2])) for first in (0, 1))
        if change * across < _TOLERANCE * len(field):
            break
    return field


@kernel
def _relax(
    field: np.ndarray,
    guess: np.ndarray,
    neighbours: np.ndarray,
    weights: np.ndarray,
    pulls: np.ndarray,
    is_pial: np.ndarray,
    relaxation: float,
    start: int,
    stop: int,
) -> float:
    """A sweep of successive over-relaxation. Returns the sum of the absolute changes."""
    changed = 0.0
    share = relaxation / (2 * (weights[0] + weights[2] + weights[4]))
    wx, wy = np.float32(share * weights[0]), np.float32(share * weights[2])
    wz, kept = np.float32(share * weights[4]), np.float32(1 - relaxation)
    for node in range(unsigned(start), unsigned(stop)):
        x0, x1, y0 = neighbours[node, 0], neighbours[node, 1], neighbours[node, 2]
        y1, z0, z1 = neighbours[node, 3], neighbours[node, 4], neighbours[node, 5]
        if x0 | x1 | y0 | y1 | z0 | z1 >= 0:  # most nodes; x0 was updated last, so it comes last
            here = field[node]
            value = kept * here + wy * (field[unsigned(y0)] + field[unsigned(y1)])
            value += wz * (field[unsigned(z0)] + field[unsigned(z1)]) + wx * field[unsigned(x1)]
            field[node] = value = value + wx * field[unsigned(x0)]
            changed += abs(value - here)
            continue
        total, weight = 0.0, 0.0
        for face in range(6):
            other = neighbours[node, face]
            if other >= 0:
                total += weights[face] * field[other]
                weight += weights[face]
            elif other != NOTHING:
                total += pulls[-2 - other] * is_pial[-2 - other]
                weight += pulls[-2 - other]
            elif neighbours[node, face ^ 1] >= 0:
                total += weights[face] * (guess[node] - guess[neighbours[node, face ^ 1]])
        if weight > 0:
            change = (total - weight * field[node]) * (relaxation / weight)
            field[node] += change
            changed += abs(change)
    return changed


def smooth(lattice: Lattice, values: np.ndarray, sigma: float) -> np.ndarray:
    """(N,) float32 `values`, which are used up, under a Gaussian of `sigma` mm in the cortex."""
    return diffuse(values, lattice.neighbours, *_rates_and_steps(lattice, sigma))


def smooth_at(lattice: Lattice, values: np.ndarray, nodes: np.ndarray, sigma: float) -> None:
    """Smooth the (N,) float32 `values` of some `nodes` in place, while all others are held.

    Along an axis on which a node lacks a neighbour it is not smoothed, so slopes are kept.
    """
    around = lattice.neighbours[nodes].reshape(-1, 3, 2)
    around[(around < 0).any(axis=2)] = NOTHING
    is_involved = np.zeros(len(values), bool)
    is_involved[nodes] = is_involved[around[around >= 0]] = True
    place = np.cumsum(is_involved, dtype=np.int32) - 1
    links = np.full((place[-1] + 1, 6), NOTHING, np.int32)
    links[place[nodes]] = np.where(around >= 0, place[around.clip(0)], NOTHING).reshape(-1, 6)
    values[is_involved] = diffuse(values[is_involved], links, *_rates_and_steps(lattice, sigma))


def _rates_and_steps(lattice: Lattice, sigma: float) -> tuple[np.ndarray, int]:
    spread = np.repeat((sigma / lattice.grid.voxel_sizes) ** 2 / 2, 2)
    steps = int(np.ceil(spread.sum() / 0.85))
    return (spread[None] / steps).astype(np.float32), steps


def field_normals(
    lattice: Lattice, crossings: Crossings, field: np.ndarray, sigma: float
) -> np.ndarray:
    """(3, N) float32 unit vectors up the field's gradient, smoothed by `sigma` mm."""
    sizes = lattice.grid.voxel_sizes
    normals = np.zeros((3, len(field)), np.float32)
    _gradient(field, lattice.neighbours, sizes, crossings.reach, crossings.is_pial, normals)
    normalise(normals)

    def smooth_component(axis: int) -> None:
        normals[axis] = smooth(lattice, normals[axis], sigma)

    parallel_map(smooth_component, range(3))
    normalise(normals)
    return normals


@kernel
def _gradient(
    field: np.ndarray,
    neighbours: np.ndarray,
    sizes: np.ndarray,
    reach: np.ndarray,
    is_pial: np.ndarray,
    result: np.ndarray,
) -> None:
    for node in range(len(field)):
        for axis in range(3):
            rise, run = 0.0, 0.0
            for side in range(2):
                other = neighbours[node, 2 * axis + side]
                if other >= 0:
                    rise += (2 * side - 1) * (field[other] - field[node])
                    run += 1.0
                elif other != NOTHING:
                    rise += (2 * side - 1) * (np.float32(is_pial[-2 - other]) - field[node])
                    run += max(reach[-2 - other], _LEAST_REACH)
            if run > 0:
                result[axis, node] = rise / (run * sizes[axis])


def column_flare(
    lattice: Lattice, normals: np.ndarray, position: np.ndarray, thickness: np.ndarray
) -> np.ndarray:
    """(N,) float32 widening of the column through each node, from -1 to 1.

    The volume fraction below `position` p, a share of the `thickness`, is p - flare p (1 - p). For
    a fold with one curvature, the flare is (Ap - Aw) / (Ap + Aw) in the areas at the column's ends.
    """
    sizes = lattice.grid.voxel_sizes
    flare = np.zeros(len(lattice), np.float32)
    parallel_map(
        lambda piece: _flare(
            normals, lattice.neighbours, sizes, position, thickness, piece.start, piece.stop,
            np.empty((3, 3)), flare,
        ),
        spans(len(lattice), PIECE),
    )  # fmt: skip
    return flare


@lean_kernel
def _flare(
    normals: np.ndarray,
    neighbours: np.ndarray,
    sizes: np.ndarray,
    position: np.ndarray,
    thickness: np.ndarray,
    start: int,
    stop: int,
    shape: np.ndarray,
    result: np.ndarray,
) -> None:
    for node in range(start, stop):
        for axis in range(3):
            back, ahead = neighbours[node, 2 * axis], neighbours[node, 2 * axis + 1]
            run = sizes[axis] * (2 if back >= 0 and ahead >= 0 else 1)
            back, ahead = (back if back >= 0 else node), (ahead if ahead >= 0 else node)
            for part in range(3):
                shape[part, axis] = (normals[part, ahead] - normals[part, back]) / run
        trace, trace_of_square = 0.0, 0.0
        for row in range(3):
            trace += shape[row, row]
            for column in range(3):
                trace_of_square += shape[row, column] * shape[column, row]
        # The principal curvatures, per thickness. No column may close before it reaches a surface.
        split = np.sqrt(max(2 * trace_of_square - trace * trace, 0.0))
        below, above = position[node], 1 - position[node]
        first = min(max((trace + split) / 2 * thickness[node], -1 / above), 1 / below)
        second = min(max((trace - split) / 2 * thickness[node], -1 / above), 1 / below)
        # The means, below and above, of the cross-section (1 + k1 s)(1 + k2 s).
        lower = 1 - (first + second) * below / 2 + first * second * below * below / 3
        upper = 1 + (first + second) * above / 2 + first * second * above * above / 3
        result[node] = min(max((upper - lower) / (below * lower + above * upper), -1.0), 1.0)
