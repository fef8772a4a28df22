"""One Gauss-Newton step for the linear map and the smooth fields together.

Each field has a Gaussian prior that is diagonal in a sine basis, so it is zero at its lattice's
faces and wherever no probe is near.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import compress
from typing import NamedTuple

import numpy as np

from laminar_app.compute import kernel, lean_kernel
from laminar_app.geometry import Grid, transform_points
from laminar_app.registration.linear import Motions
from laminar_app.registration.requests import Requests
from laminar_app.registration.splines import Splines
from laminar_app.registration.warp import Warp

_NEGLIGIBLE = 0.02  # waves that would pass with less than this gain are left out
_TOLERANCE = 5e-4  # mm


@dataclass(frozen=True)
class Prior:
    """A field of `size` mm RMS, like white noise smoothed by a Gaussian of SD `length` mm.

    Its spectrum is Matérn's, and falls as the `order`th power: a low one allows local peaks.
    """

    size: float
    length: float
    order: float = 40.0

    def power(self, squared_wavenumbers: np.ndarray) -> np.ndarray:
        """Relative to that of the broadest waves. Wavenumbers are in radians per mm."""
        return (1 + 2 * self.length**2 * squared_wavenumbers / self.order) ** (-self.order / 2)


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
        middle = np.append(np.average(points, axis=0, weights=requests.weights), 1)
        unturn = np.linalg.inv(warp.linear[:3, :3])
        # (C, 3, P) and (C, 3, K): the move before the warp that a unit of each unknown is worth.
        speeds = (unturn @ motions.generators[:, :3]).transpose(2, 1, 0)
        self._by_motion = np.ascontiguousarray(np.tensordot(points, speeds[:3], axes=1) + speeds[3])
        self._by_field = np.empty((len(points), 3, len(warp.fields)))
        self._splines, backwards = [], np.broadcast_to(unturn, (len(points), 3, 3))
        self._drift = np.zeros(len(motions))
        for number, field in enumerate(warp.fields):
            direction, (shifts, slopes) = field.lattice.axis_direction(0), field.at(points)
            self._splines.append(Splines.at(field.lattice, points))
            column = backwards @ direction / (1 + slopes @ direction)[:, None]
            self._by_field[:, :, number] = column
            backwards = backwards - column[:, :, None] * slopes[:, None, :]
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
        waves, free = _Basis(self.warp, priors, requests), [p.size > 0 for p in priors]
        amplitudes = waves.analyse([f.shifts for f in compress(self.warp.fields, free)])
        # The present fields first lose what their priors do not allow.
        left = requests.after(self._moves(waves.all_fields(amplitudes))).pull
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

        def on_waves(forces: np.ndarray, amounts: np.ndarray) -> np.ndarray:
            """Of (K, C) forces, once the motions have given way by these amounts."""
            rest = forces - (amounts @ mixed).reshape(forces.shape)
            return waves.analyse([s.spread(row) for s, row in zip(splines, rest, strict=True)])

        residual = on_waves(forces, amounts) - waves.stiffness * amplitudes
        way = waves.scaling * residual
        size = _dot(residual, way)
        for _ in range(iterations):
            if size <= _TOLERANCE**2 * total:
                break
            along = np.array(list(map(Splines.values, splines, waves.synthesise(way))))
            given = inverse @ (mixed @ along.ravel())
            response = on_waves(np.einsum("klc,lc->kc", direct, along), given)
            response += waves.stiffness * way
            step = size / _dot(way, response)
            amplitudes += step * way
            residual -= step * response
            amounts -= step * given
            scaled = waves.scaling * residual
            size, previous = _dot(residual, scaled), size
            way = scaled + size / previous * way
        shifts = waves.all_fields(amplitudes)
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


class _Basis:
    """The sine waves of the fields whose priors have a size. Their amplitudes are one vector."""

    def __init__(self, warp: Warp, priors: Sequence[Prior], requests: Requests) -> None:
        self._fields = list(zip(warp.fields, priors, strict=True))
        self._waves = [
            _Waves(f.lattice, prior, requests) for f, prior in self._fields if prior.size
        ]
        self._ends = np.cumsum([0] + [waves.stiffness.size for waves in self._waves])
        self.stiffness = _joined([waves.stiffness for waves in self._waves])
        self.scaling = _joined([waves.scaling for waves in self._waves])

    def synthesise(self, amplitudes: np.ndarray) -> list[np.ndarray]:
        parts = zip(self._waves, self._ends, self._ends[1:], strict=False)
        return [waves.synthesise(amplitudes[start:end]) for waves, start, end in parts]

    def all_fields(self, amplitudes: np.ndarray) -> list[np.ndarray]:
        """As `synthesise`, with zeros for the other fields."""
        free = iter(self.synthesise(amplitudes))
        return [
            next(free) if prior.size else np.zeros(f.lattice.shape) for f, prior in self._fields
        ]

    def analyse(self, values: Sequence[np.ndarray]) -> np.ndarray:
        return _joined(list(map(_Waves.analyse, self._waves, values)))


class _Waves:
    """Orthonormal sine waves on a lattice, zero on its two outermost layers of nodes."""

    def __init__(self, lattice: Grid, prior: Prior, requests: Requests) -> None:
        spacing, lengths = lattice.voxel_sizes[0], np.array(lattice.shape) - 3
        x, y, z = ((np.pi * np.arange(1, n) / (n * spacing)) ** 2 for n in lengths)
        variances = prior.power(x[:, None, None] + y[:, None] + z)
        variances *= prior.size**2 / variances.mean()
        # The precision that the data give a node, where there are any.
        density = 0.5 * requests.typical_weight * lattice.voxel_volume / requests.cell_size**3
        passing = variances * density >= _NEGLIGIBLE
        counts = [line.sum() for line in (passing[:, 0, 0], passing[0, :, 0], passing[0, 0])]
        self._bases = []
        for length, count in zip(lengths, counts, strict=True):
            nodes = np.clip(np.arange(length + 3) - 1, 0, length)
            phases = np.outer(nodes, np.arange(1, count + 1)) * np.pi / length
            self._bases.append((np.sqrt(2 / length) * np.sin(phases)).astype(np.float32))
        self.stiffness = 1 / (variances[tuple(map(slice, counts))] + 1e-6 / density)
        self.scaling = 1 / (self.stiffness + 0.3 * density)

    def synthesise(self, amplitudes: np.ndarray) -> np.ndarray:
        x, y, z = self._bases
        planes = y @ (amplitudes.reshape(self.stiffness.shape) @ z.T)
        return (x @ planes.reshape(len(planes), len(y) * len(z))).reshape(len(x), len(y), len(z))

    def analyse(self, values: np.ndarray) -> np.ndarray:
        x, y, z = self._bases
        planes = x.T @ values.reshape(len(x), -1).astype(np.float32, copy=False)
        return y.T @ planes.reshape(len(planes), len(y), len(z)) @ z


def _joined(parts: Sequence[np.ndarray]) -> np.ndarray:
    return np.concatenate([np.zeros(0), *(part.ravel() for part in parts)], dtype=np.float32)


def _dot(one: np.ndarray, other: np.ndarray) -> float:
    # Not BLAS, whose sums depend on its number of threads.
    return float(np.einsum("i,i->", one.ravel(), other.ravel()))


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
