"""Maps of space that cannot fold: a linear part, then fields that each shift along one direction.

A shift d along the unit vector e has the Jacobian determinant 1 + ∂d/∂e. Every lattice has its
first axis along e, and for both kinds of interpolation ∂d/∂e is a weighted mean of the slopes
between nodes that are neighbours on that axis. Bounding the slopes bounds the Jacobian everywhere.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from laminar_app.compute import lean_kernel, parallel_map, spans
from laminar_app.geometry import Grid, transform_points
from laminar_app.geometry.separable import blurred, filtered
from laminar_app.registration.image import PIECE
from laminar_app.registration.interpolation import spline, tetrahedra

MIN_JACOBIAN = 0.2
_MAP_SPACING = 2.0  # mm between the points at which a displacement map is inverted


def lattice_around(
    points: np.ndarray, direction: np.ndarray, spacing: float, margin: float
) -> Grid:
    """A cubic lattice, first axis along `direction`, that passes the points by `margin` mm."""
    axes = axes_along(direction)
    local = axes.T @ points.T
    low = np.floor((local.min(axis=1) - margin) / spacing)
    high = np.ceil((local.max(axis=1) + margin) / spacing)
    affine = np.eye(4)
    affine[:3, :3], affine[:3, 3] = axes * spacing, axes @ low * spacing
    nx, ny, nz = (int(count) for count in high - low + 1)
    return Grid((nx, ny, nz), affine)


def windowed_sums(lattice: Grid, points: np.ndarray, table: np.ndarray, width: float) -> np.ndarray:
    """(*lattice.shape, K) sums of the points' (N, K) rows, in Gaussian windows of `width` nodes."""
    nodes = np.ravel_multi_index(
        tuple(np.rint(lattice.to_voxel(points)).astype(int).T), lattice.shape
    )
    members = sparse.csc_array(
        (np.ones(len(nodes), np.float32), nodes, np.arange(len(nodes) + 1)),
        shape=(lattice.size, len(nodes)),
    )
    sums = (members @ table).reshape(*lattice.shape, table.shape[1])
    return blurred(sums, [width] * 3)


def axes_along(direction: np.ndarray) -> np.ndarray:
    """(3, 3) orthonormal columns: `direction`, and two that lie near coordinate axes."""
    second = np.eye(3)[(np.argmax(np.abs(direction)) + 1) % 3]
    second -= direction * (second @ direction)
    second /= np.linalg.norm(second)
    return np.column_stack([direction, second, np.cross(direction, second)])


@dataclass(frozen=True, eq=False)
class Field:
    """Shifts in mm along the first axis of `lattice`, constant beyond its faces.

    A `smooth` field is the quadratic B-spline with `shifts` as coefficients. Any other is linear
    within each of six tetrahedra per cell.
    """

    lattice: Grid
    shifts: np.ndarray
    smooth: bool

    @classmethod
    def zero(cls, lattice: Grid) -> "Field":
        return cls(lattice, np.zeros(lattice.shape), smooth=True)

    def unfolded(self) -> "Field":
        """The same field, eased wherever its Jacobian could fall below `MIN_JACOBIAN`."""
        steepest = (1 - MIN_JACOBIAN) * self.lattice.voxel_sizes[0]
        if np.diff(self.shifts, axis=0).min(initial=0) >= -steepest:
            return self
        ramp = steepest * np.arange(len(self.shifts))[:, None, None]
        rising = self.shifts + ramp
        above = np.maximum.accumulate(rising, axis=0)
        below = np.minimum.accumulate(rising[::-1], axis=0)[::-1]
        return replace(self, shifts=(above + below) / 2 - ramp)

    def at(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(N,) shifts and their (N, 3) world gradients at (N, 3) world points."""
        shifts = np.ascontiguousarray(self.shifts, dtype=np.float64)
        values, slopes = np.empty(len(points)), np.empty((len(points), 3))
        points, to_nodes = np.require(points, np.float64, ["C", "W"]), self.lattice.world_to_voxel
        (spline if self.smooth else tetrahedra)(shifts, to_nodes, points, values, slopes)
        return values, slopes


class Carried(NamedTuple):
    """Surface points after a warp, each array (N, 3).

    `rays` are the images of the unit normals. Moving a point by v moves it `normals · v` mm
    across the undistorted surface.
    """

    points: np.ndarray
    rays: np.ndarray
    normals: np.ndarray


@dataclass(frozen=True, eq=False)
class Warp:
    """Moves world points by the (4, 4) `linear`, and then by each of `fields` in turn."""

    linear: np.ndarray
    fields: tuple[Field, ...] = ()

    def move(self, points: np.ndarray) -> np.ndarray:
        def move_piece(piece: slice) -> np.ndarray:
            moved = transform_points(self.linear, points[piece])
            for field in self.fields:
                _advance(field.at(moved)[0], field.lattice.axis_direction(0), moved)
            return moved

        return np.concatenate(parallel_map(move_piece, spans(max(len(points), 1), PIECE)))

    def carry(self, points: np.ndarray, normals: np.ndarray) -> Carried:
        """Move (N, 3) surface points together with their unit normals."""
        moved = Carried(np.empty(points.shape), np.empty(points.shape), np.empty(points.shape))
        points, normals = (np.require(rows, np.float64, ["C", "W"]) for rows in (points, normals))
        linear = np.array(self.linear, np.float64, order="C")
        inverse = np.linalg.inv(linear[:3, :3])

        def carry_piece(piece: slice) -> None:
            at, rays, across = (array[piece] for array in moved)
            _turn(linear, inverse, points[piece], normals[piece], at, rays, across)
            for field in self.fields:
                _shift(*field.at(at), field.lattice.axis_direction(0), at, rays, across)

        parallel_map(carry_piece, spans(len(points), PIECE))
        return moved

    def jacobian(self, points: np.ndarray) -> np.ndarray:
        """(N,) factors by which the fields change the volume at (N, 3) points."""
        moved, factors = transform_points(self.linear, points), np.ones(len(points))
        for field in self.fields:
            direction, (shifts, slopes) = field.lattice.axis_direction(0), field.at(moved)
            moved, factors = moved + np.outer(shifts, direction), factors * (1 + slopes @ direction)
        return factors

    def then(self, other: "Warp") -> "Warp":
        """This warp followed by `other`. It is exact if the linear part of `other` is rigid."""
        fields = self.in_frame(other.linear).fields + other.fields
        return Warp(other.linear @ self.linear, fields)

    def in_frame(self, affine: np.ndarray) -> "Warp":
        """The same warp for points that have been moved by the rigid (4, 4) `affine`."""
        fields = tuple(
            replace(field, lattice=Grid(field.lattice.shape, affine @ field.lattice.affine))
            for field in self.fields
        )
        return Warp(affine @ self.linear @ np.linalg.inv(affine), fields)

    def displacement(self, grid: Grid, direction: np.ndarray) -> np.ndarray:
        """How far along `direction` the tissue now in each voxel was moved: float32 mm."""
        strides = np.maximum(np.round(_MAP_SPACING / grid.voxel_sizes), 1)
        axes = [np.arange(0, n - 1 + by, by) for n, by in zip(grid.shape, strides, strict=True)]
        ends = grid.to_world(np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)).reshape(-1, 3)
        pieces = parallel_map(lambda piece: self.undo(ends[piece]), spans(len(ends), PIECE))
        shifts = (ends - np.concatenate(pieces)) @ direction
        hats = [
            np.maximum(1 - np.abs(np.arange(size)[:, None] - axis) / by, 0)
            for size, axis, by in zip(grid.shape, axes, strides, strict=True)
        ]
        coarse = shifts.reshape([len(axis) for axis in axes]).astype(np.float32)
        return filtered(coarse.T, hats[::-1]).T

    def undo(self, ends: np.ndarray) -> np.ndarray:
        """The points that the warp takes to `ends`, by Newton's method with a bounded step."""
        for field in reversed(self.fields):
            direction = field.lattice.axis_direction(0)
            shifts, unsettled = np.zeros(len(ends)), np.arange(len(ends))
            for attempt in range(1, 100):
                values, slopes = field.at(ends[unsettled] - np.outer(shifts[unsettled], direction))
                miss = values - shifts[unsettled]
                limit = field.lattice.voxel_sizes[0] / attempt
                shifts[unsettled] += np.clip(miss / (1 + slopes @ direction), -limit, limit)
                unsettled = unsettled[np.abs(miss) > 5e-3]
                if not len(unsettled):
                    break
            ends = ends - np.outer(shifts, direction)
        return transform_points(np.linalg.inv(self.linear), ends)


@lean_kernel
def _turn(
    linear: np.ndarray,
    inverse: np.ndarray,
    points: np.ndarray,
    normals: np.ndarray,
    at: np.ndarray,
    rays: np.ndarray,
    across: np.ndarray,
) -> None:
    for n in range(len(points)):
        x, y, z = points[n, 0], points[n, 1], points[n, 2]
        u, v, w = normals[n, 0], normals[n, 1], normals[n, 2]
        for to in range(3):
            a, b, c = linear[to, 0], linear[to, 1], linear[to, 2]
            at[n, to], rays[n, to] = a * x + b * y + c * z + linear[to, 3], a * u + b * v + c * w
            across[n, to] = inverse[0, to] * u + inverse[1, to] * v + inverse[2, to] * w


@lean_kernel
def _advance(values: np.ndarray, direction: np.ndarray, points: np.ndarray) -> None:
    for point in range(len(points)):
        for axis in range(3):
            points[point, axis] += values[point] * direction[axis]


@lean_kernel
def _shift(
    values: np.ndarray,
    slopes: np.ndarray,
    direction: np.ndarray,
    points: np.ndarray,
    rays: np.ndarray,
    normals: np.ndarray,
) -> None:
    for point in range(len(points)):
        shear, jacobian, facing = 0.0, 1.0, 0.0
        for axis in range(3):
            shear += slopes[point, axis] * rays[point, axis]
            jacobian += slopes[point, axis] * direction[axis]
            facing += normals[point, axis] * direction[axis]
        for axis in range(3):
            points[point, axis] += values[point] * direction[axis]
            rays[point, axis] += shear * direction[axis]
            normals[point, axis] -= slopes[point, axis] * facing / jacobian
