"""One Gauss-Newton step for the linear map and the smooth fields together."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import compress
from typing import NamedTuple

import numpy as np

from laminar_app.compute import kernel, lean_kernel
from laminar_app.geometry import transform_points
from laminar_app.registration.bases import Basis, Prior
from laminar_app.registration.linear import Motions
from laminar_app.registration.requests import Requests
from laminar_app.registration.splines import Splines
from laminar_app.registration.warp import Warp

_TOLERANCE = 5e-4  # mm


class Step(NamedTuple):
    """Each field's new coefficients, the motions' (P,) amounts, and the cells' (C, 3) moves."""

    shifts: list[np.ndarray]
    amounts: np.ndarray
    moves: np.ndarray


class System:
    """The least-squares problem of some `requests`, linearised about `warp`.

    All of the warp's K fields are fitted. The last is the one along the phase-encoding direction.
    If `anchored`, a mean shift along that is left to the field, and not to the linear part.
    """

    def __init__(
        self, requests: Requests, warp: Warp, motions: Motions, anchored: bool = True
    ) -> None:
        self.requests, self.warp, self.motions = requests, warp, motions
        points = transform_points(warp.linear, requests.centres)
        middle = np.append(requests.weights @ points / requests.weights.sum(), 1)
        unturn = np.linalg.inv(warp.linear[:3, :3])
        # (C, 3, P) and (C, 3, K): the move before the warp that a unit of each unknown is worth.
        speeds = (unturn @ motions.generators[:, :3]).transpose(2, 1, 0).reshape(4, -1)
        self._by_motion = (points @ speeds[:3] + speeds[3]).reshape(len(points), 3, len(motions))
        self._by_field = np.empty((len(points), 3, len(warp.fields)))
        self._splines, backwards = [], np.tile(unturn, (len(points), 1, 1))
        self._drift, self._boxes = np.zeros(len(motions)), []
        for number, field in enumerate(warp.fields):
            direction, (shifts, slopes) = field.lattice.axis_direction(0), field.at(points)
            self._splines.append(Splines.at(field.lattice, points))
            nodes = np.ascontiguousarray(field.lattice.to_voxel(points).T)
            box = np.floor(nodes.min(axis=1)), np.ceil(nodes.max(axis=1))
            self._boxes.append(np.clip(box, 0, np.array(field.lattice.shape) - 1))
            _undo_field(slopes, direction, backwards, self._by_field, number)
            points = points + np.outer(shifts, direction)
            self._drift = anchored * motions.generators[:, :3] @ middle @ direction
        self._shifts = self._at_cells([field.shifts for field in warp.fields])

    def solve(
        self, priors: Sequence[Prior], iterations: int = 15, requests: Requests | None = None
    ) -> Step:
        """By conjugate gradients, from the present fields. A prior of size zero allows no field.

        `requests` may stand in for the system's own, if they are of the same cells. The fields
        soon settle where there are data, and take many more `iterations` in the gaps.
        Some more than the default can amplify rounding, enough to change which prior is chosen.
        """
        requests = self.requests if requests is None else requests
        basis, free = Basis(self.warp, priors, requests, self._boxes), [p.size > 0 for p in priors]
        amplitudes = basis.nearest([f.shifts for f in compress(self.warp.fields, free)])
        # The present fields first lose what their priors do not allow.
        left = requests.after(self._moves(basis.all_fields(amplitudes))).pull
        cells = np.flatnonzero(requests.weights > 0)
        splines = [of_field[cells] for of_field in compress(self._splines, free)]
        by_field = np.ascontiguousarray(self._by_field[:, :, free])
        direct, mixed, forces, stiffness, pull = _normal_equations(
            cells, requests.precision, left, by_field, self._by_motion
        )
        # A drift is the field's to make, or the cortex outside the image would drift along.
        restraint = 1e-4 * np.eye(len(self.motions)) + 1e3 * np.outer(self._drift, self._drift)
        total = float(requests.weights.sum())
        inverse = np.linalg.inv(stiffness + total * restraint)
        amounts = inverse @ pull
        mixed = mixed.reshape(len(amounts), forces.size)

        def on_basis(forces: np.ndarray, amounts: np.ndarray) -> np.ndarray:
            """Of (K, C) forces, once the motions have given way by these amounts."""
            rest = forces - (amounts @ mixed).reshape(forces.shape)
            return basis.analyse([s.spread(row) for s, row in zip(splines, rest, strict=True)])

        residual = on_basis(forces, amounts) - basis.stiffness * amplitudes
        way = basis.scaling * residual
        size = _dot(residual, way)
        for _ in range(iterations):
            if size <= _TOLERANCE**2 * total:
                break
            along = np.array(list(map(Splines.values, splines, basis.synthesise(way))))
            given = inverse @ (mixed @ along.ravel())
            response = on_basis(np.einsum("klc,lc->kc", direct, along), given)
            response += basis.stiffness * way
            step = size / _dot(way, response)
            amplitudes += step * way
            residual -= step * response
            amounts -= step * given
            scaled = basis.scaling * residual
            size, previous = _dot(residual, scaled), size
            way = scaled + size / previous * way
        shifts = basis.all_fields(amplitudes)
        moved = self._by_motion.reshape(3 * len(requests), len(amounts)) @ amounts
        return Step(shifts, amounts, self._moves(shifts) + moved.reshape(-1, 3))

    def sizes(self, step: Step) -> np.ndarray:
        """(K,) RMS of each field after `step`, in mm, where there are data."""
        squares = self._at_cells(step.shifts) ** 2
        return np.sqrt(np.average(squares, axis=0, weights=self.requests.weights))

    def taken(self, step: Step) -> Warp:
        """The warp after `step`."""
        fields = tuple(
            replace(field, shifts=shifts.astype(np.float64)).unfolded()
            for field, shifts in zip(self.warp.fields, step.shifts, strict=True)
        )
        return Warp(self.motions.matrix(step.amounts) @ self.warp.linear, fields)

    def _at_cells(self, shifts: Sequence[np.ndarray]) -> np.ndarray:
        """(C, K) values of the fields with these coefficients."""
        values = np.zeros((len(self.requests), len(shifts)))
        for number, coefficients in enumerate(shifts):
            if coefficients.any():
                values[:, number] = self._splines[number].values(coefficients)
        return values

    def _moves(self, shifts: Sequence[np.ndarray]) -> np.ndarray:
        """(C, 3): how the cells move if the fields get these coefficients."""
        return np.einsum("cik,ck->ci", self._by_field, self._at_cells(shifts) - self._shifts)


def _dot(one: np.ndarray, other: np.ndarray) -> float:
    # Not BLAS, whose sums depend on its number of threads.
    return float(np.einsum("i,i->", one.ravel(), other.ravel()))


@lean_kernel
def _undo_field(
    slopes: np.ndarray,
    direction: np.ndarray,
    backwards: np.ndarray,
    by_field: np.ndarray,
    number: int,
) -> None:
    """The (C, 3, 3) `backwards` take a move to before the warp. Let them start one field later."""
    x, y, z = direction[0], direction[1], direction[2]
    for cell in range(len(slopes)):
        jacobian = 1 + slopes[cell, 0] * x + slopes[cell, 1] * y + slopes[cell, 2] * z
        for i in range(3):
            move = backwards[cell, i, 0] * x + backwards[cell, i, 1] * y + backwards[cell, i, 2] * z
            by_field[cell, i, number] = move / jacobian
            for j in range(3):
                backwards[cell, i, j] -= move / jacobian * slopes[cell, j]


@kernel
def _normal_equations(
    cells: np.ndarray,
    precision: np.ndarray,
    pull: np.ndarray,
    by_field: np.ndarray,
    by_motion: np.ndarray,
) -> tuple[np.ndarray, ...]:
    """For K fields at C `cells`, and P motions.

    At each cell: fields by fields (K, K, C), motions by fields (P, K, C), and the fields' forces
    (K, C). Summed over the cells: motions by motions (P, P), and their forces (P,).
    """
    count, kinds, width = len(cells), by_field.shape[2], by_motion.shape[2]
    direct, mixed = np.empty((kinds, kinds, count)), np.empty((width, kinds, count))
    forces, stiffness, drawn = np.empty((kinds, count)), np.zeros((width, width)), np.zeros(width)
    for row, cell in enumerate(cells):
        for k in range(kinds):
            x, y, z = _times(precision, by_field, cell, k)
            forces[k, row] = _along(by_field, cell, k, pull[cell, 0], pull[cell, 1], pull[cell, 2])
            for other in range(kinds):
                direct[other, k, row] = _along(by_field, cell, other, x, y, z)
            for p in range(width):
                mixed[p, k, row] = _along(by_motion, cell, p, x, y, z)
        for p in range(width):
            x, y, z = _times(precision, by_motion, cell, p)
            drawn[p] += _along(by_motion, cell, p, pull[cell, 0], pull[cell, 1], pull[cell, 2])
            for other in range(width):
                stiffness[p, other] += _along(by_motion, cell, other, x, y, z)
    return direct, mixed, forces, stiffness, drawn


@lean_kernel
def _along(vectors: np.ndarray, cell: int, column: int, x: float, y: float, z: float) -> float:
    return (
        vectors[cell, 0, column] * x + vectors[cell, 1, column] * y + vectors[cell, 2, column] * z
    )


@lean_kernel
def _times(
    symmetric: np.ndarray, vectors: np.ndarray, cell: int, column: int
) -> tuple[float, float, float]:
    x, y, z = vectors[cell, 0, column], vectors[cell, 1, column], vectors[cell, 2, column]
    return (
        _along(symmetric, cell, 0, x, y, z),
        _along(symmetric, cell, 1, x, y, z),
        _along(symmetric, cell, 2, x, y, z),
    )
