"""What a field may look like: its prior, and the functions in which that is diagonal.

Sine waves are zero at a lattice's faces, so their field is zero wherever no probe is near. A
polynomial has far fewer unknowns, and is what a gradient coil's non-linearity gives.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from laminar_app.geometry import Grid
from laminar_app.registration.requests import Requests
from laminar_app.registration.warp import Warp

_NEGLIGIBLE = 0.02  # waves that would pass with less than this gain are left out
_DEGREE = 3


@dataclass(frozen=True)
class Prior:
    """A field of `size` mm RMS, like white noise smoothed by a Gaussian of SD `length` mm.

    Its spectrum is Matérn's, and falls as the `order`th power: a low one allows local peaks.
    A field of infinite length is a cubic polynomial.
    """

    size: float
    length: float
    order: float = 40.0

    def power(self, squared_wavenumbers: np.ndarray) -> np.ndarray:
        """Relative to that of the broadest waves. Wavenumbers are in radians per mm."""
        return (1 + 2 * self.length**2 * squared_wavenumbers / self.order) ** (-self.order / 2)


class Basis:
    """The functions of the fields whose priors have a size. Their amplitudes are one vector.

    Each field's `boxes` are the (2, 3) first and last nodes that have data.
    """

    def __init__(
        self, warp: Warp, priors: Sequence[Prior], requests: Requests, boxes: Sequence[np.ndarray]
    ) -> None:
        self._fields = list(zip(warp.fields, priors, strict=True))
        self._parts: list[_Products] = []
        for (field, prior), box in zip(self._fields, boxes, strict=True):
            if prior.size:
                lattice = field.lattice
                # The precision that the data give a node, where there are any.
                density = 0.5 * requests.typical_weight * lattice.voxel_volume
                density /= requests.cell_size**3
                self._parts.append(
                    _waves(lattice, prior, density)
                    if np.isfinite(prior.length)
                    else _cubic(lattice, prior, density, box)
                )
        self._ends = np.cumsum([0] + [part.variances.size for part in self._parts])
        stiffness = [1 / (part.variances + 1e-6 / part.density) for part in self._parts]
        self.stiffness = _joined(stiffness)
        pairs = zip(stiffness, self._parts, strict=True)
        self.scaling = _joined([1 / (own + 0.3 * part.density) for own, part in pairs])

    def synthesise(self, amplitudes: np.ndarray) -> list[np.ndarray]:
        parts = zip(self._parts, self._ends, self._ends[1:], strict=False)
        return [part.synthesise(amplitudes[start:end]) for part, start, end in parts]

    def all_fields(self, amplitudes: np.ndarray) -> list[np.ndarray]:
        """As `synthesise`, with zeros for the other fields."""
        free = iter(self.synthesise(amplitudes))
        return [
            next(free) if prior.size else np.zeros(f.lattice.shape) for f, prior in self._fields
        ]

    def analyse(self, forces: Sequence[np.ndarray]) -> np.ndarray:
        """The transpose of `synthesise`."""
        return _joined([_along(p.factors, f) for p, f in zip(self._parts, forces, strict=True)])

    def nearest(self, fields: Sequence[np.ndarray]) -> np.ndarray:
        """The inverse of `synthesise`, by least squares."""
        return _joined([_along(p.duals, f) for p, f in zip(self._parts, fields, strict=True)])


@dataclass(frozen=True, eq=False)
class _Products:
    """Of one column from each axis's (nodes, m) `factors`. The `duals` are their left inverses."""

    factors: list[np.ndarray]
    duals: list[np.ndarray]
    variances: np.ndarray
    density: float

    def synthesise(self, amplitudes: np.ndarray) -> np.ndarray:
        x, y, z = self.factors
        planes = y @ (amplitudes.reshape(self.variances.shape) @ z.T)
        return (x @ planes.reshape(len(planes), len(y) * len(z))).reshape(len(x), len(y), len(z))


def _waves(lattice: Grid, prior: Prior, density: float) -> _Products:
    """Orthonormal sine waves, zero on the lattice's two outermost layers of nodes."""
    spacing, lengths = lattice.voxel_sizes[0], np.array(lattice.shape) - 3
    x, y, z = ((np.pi * np.arange(1, n) / (n * spacing)) ** 2 for n in lengths)
    variances = prior.power(x[:, None, None] + y[:, None] + z)
    variances *= prior.size**2 / variances.mean()
    passing = variances * density >= _NEGLIGIBLE
    counts = [line.sum() for line in (passing[:, 0, 0], passing[0, :, 0], passing[0, 0])]
    factors = []
    for length, count in zip(lengths, counts, strict=True):
        nodes = np.clip(np.arange(length + 3) - 1, 0, length)
        phases = np.outer(nodes, np.arange(1, count + 1)) * np.pi / length
        factors.append((np.sqrt(2 / length) * np.sin(phases)).astype(np.float32))
    return _Products(factors, factors, variances[tuple(map(slice, counts))], density)


def _cubic(lattice: Grid, prior: Prior, density: float, box: np.ndarray) -> _Products:
    """Polynomials that are orthonormal within the `box`, and constant from a node beyond it."""
    factors, duals = [], []
    for count, first, last in zip(lattice.shape, *box, strict=True):
        nodes = np.arange(count)
        inside = nodes == nodes.clip(first, last)
        places = nodes.clip(first - 1, last + 1) - (first + last) / 2
        powers = np.vander(places, min(_DEGREE + 1, inside.sum()), increasing=True)
        factors.append((powers @ np.linalg.inv(np.linalg.qr(powers[inside], "r"))).astype("f4"))
        duals.append(factors[-1] * inside[:, None])
    allowed = np.indices([factor.shape[1] for factor in factors]).sum(axis=0) <= _DEGREE
    variances = allowed * prior.size**2 * np.prod(box[1] - box[0] + 1) / allowed.sum()
    return _Products(factors, duals, variances, density)


def _along(factors: Sequence[np.ndarray], values: np.ndarray) -> np.ndarray:
    x, y, z = factors
    planes = x.T @ values.reshape(len(x), -1).astype(np.float32, copy=False)
    return y.T @ planes.reshape(len(planes), len(y), len(z)) @ z


def _joined(parts: Sequence[np.ndarray]) -> np.ndarray:
    return np.concatenate([np.zeros(0), *(part.ravel() for part in parts)], dtype=np.float32)
