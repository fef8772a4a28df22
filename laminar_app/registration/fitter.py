"""Each method of registration, fitted to all the cortex and to either half of it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from laminar_app.compute import parallel_map, side_by_side
from laminar_app.registration.boundary import Boundary, scores
from laminar_app.registration.gain import flattened
from laminar_app.registration.linear import PER_MM, Motions
from laminar_app.registration.options import RegistrationOptions
from laminar_app.registration.probes import Probes
from laminar_app.registration.rbr import fit_rbr
from laminar_app.registration.refined import Priors, Refiner
from laminar_app.registration.scene import Scene
from laminar_app.registration.shapes import Shapes
from laminar_app.registration.validation import HeldOut
from laminar_app.registration.warp import Warp

_LINEAR_PROBES = 30000
_TRIAL_PROBES = 30000
_DOUBTFUL_MOVE = 0.7  # mm
_HALVES = (False, True)


@dataclass(frozen=True, eq=False)
class Fit:
    """`warp` is in the scene's frame. `finest_scale` is as in `Registration`."""

    method: str
    warp: Warp
    held_out: HeldOut
    finest_scale: float | None = None

    @classmethod
    def given(cls, boundary: Boundary, probes: Probes, warp: Warp | None = None) -> "Fit":
        """The surfaces as they are, or under a `warp` that nothing here was fitted to."""
        warp = warp or Warp(np.eye(4))
        return cls("none", warp, HeldOut.of(boundary, probes, [warp, warp]))


@dataclass(frozen=True, eq=False)
class Fitter:
    """All methods set out from the linear `start`."""

    scene: Scene
    motions: Motions
    boundary: Boundary
    start: Warp

    @cached_property
    def refiner(self) -> Refiner:
        return self._refiner_at(self.start)

    def _refiner_at(self, warp: Warp) -> Refiner:
        image = flattened(self.scene.image, self.scene.probes, warp)
        return Refiner(image, self.motions, self.scene.cell_size)

    def linear(self) -> Fit:
        some = self.scene.shapes.thinned(_LINEAR_PROBES)
        warp = self.refiner.linear(some, self.start, rounds=5)
        held_out = self._held_out(some, lambda half: self.refiner.linear(half, warp, rounds=1))
        return Fit("linear", warp, held_out)

    def best_axis(self, axes: np.ndarray) -> int:
        """The row of the (3, 3) world `axes` along which a quick fit gains the most contrast."""
        directions = [self.scene.direction_in_frame(axis) for axis in axes]
        trials = [(n, start) for n, way in enumerate(directions) for start in self._starts(way)]
        return trials[self._best_trial([(start, directions[n]) for n, start in trials])][0]

    def rbr(self, direction: np.ndarray, options: RegistrationOptions) -> Fit:
        every, boundary = self.scene.probes, self.boundary.white_only

        def fit(probes: Probes) -> Warp:
            least = max(options.rbr_min_vertices * len(probes) / len(every), 1)
            return fit_rbr(boundary, probes, self.motions, self.start, direction, options, least)

        warp, *halves = parallel_map(fit, [every, *(every[every.half == h] for h in _HALVES)])
        return Fit("rbr", warp, HeldOut.of(self.boundary, every, halves))

    def refined(self, direction: np.ndarray) -> Fit:
        starts, shapes = self._starts(direction), self.scene.shapes
        start = starts[self._best_trial([(start, direction) for start in starts])]

        def converge() -> tuple[Refiner, Shapes, Warp, Priors]:
            coarse = self.refiner.coarse(shapes, start, direction)
            refiner = self._refiner_at(coarse)
            seen = refiner.in_view(shapes, coarse)
            return refiner, seen, *refiner.converge(seen, coarse)

        def roughly(side: bool) -> tuple[Shapes, Warp] | None:
            half = shapes[np.flatnonzero(shapes.probes.half == side)]
            return (half, self.refiner.coarse(half, start, direction)) if len(half.kind) else None

        converged, roughs = side_by_side(converge, lambda: parallel_map(roughly, _HALVES))
        refiner, seen, close, priors = converged

        def finish(rough: tuple[Shapes, Warp] | None) -> Warp:
            if rough is None:
                return self.start
            return refiner.fine(refiner.in_view(*rough), rough[1], priors, thorough=False)

        warp, held_out = side_by_side(
            lambda: refiner.fine(seen, close, priors, thorough=True),
            lambda: HeldOut.of(self.boundary, self.scene.probes, parallel_map(finish, roughs)),
        )
        return Fit("refined", warp, held_out, priors[-1].length)

    def _starts(self, direction: np.ndarray) -> list[Warp]:
        """Strong distortion can lead the linear fit astray, so a large sideways move is tested."""
        points = self.scene.probes.thinned(2000).points
        moves = self.start.move(points) - points
        if np.linalg.norm(np.cross(moves, direction), axis=1).mean() < _DOUBTFUL_MOVE:
            return [self.start]
        return [self.start, Warp(np.eye(4))]

    def _best_trial(self, trials: list[tuple[Warp, np.ndarray]]) -> int:
        """Which (start, direction) gives the most contrast after a quick fit.

        The white surface counts twice: veins and the brain's edge give contrast at the pial one.
        """
        if len(trials) == 1:
            return 0
        shapes, boundary = self.scene.shapes.thinned(_TRIAL_PROBES), self.boundary
        probes = self.scene.probes.thinned(_TRIAL_PROBES)

        def tried(trial: tuple[Warp, np.ndarray]) -> tuple[np.ndarray, np.ndarray, float]:
            warp = self.refiner.coarse(shapes, *trial, searches=1)
            both, white = (b.contrast(probes, warp) for b in (boundary, boundary.white_only))
            moves = np.linalg.norm(warp.move(probes.points) - probes.points, axis=1)
            return both, white, float(moves.mean())

        both, white, moves = map(np.array, zip(*parallel_map(tried, trials), strict=True))
        table = scores(both) + scores(white)
        totals = table[:, np.isfinite(table).all(axis=0)].sum(axis=1)
        return int(np.argmax(totals * (1 - PER_MM * moves)))

    def _held_out(self, shapes: Shapes, fit: Callable[[Shapes], Warp]) -> HeldOut:
        def fit_half(half: bool) -> Warp:
            members = np.flatnonzero(shapes.probes.half == half)
            return fit(shapes[members]) if len(members) else self.start

        return HeldOut.of(self.boundary, self.scene.probes, parallel_map(fit_half, _HALVES))
