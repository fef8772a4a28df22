"""Smooth fields along and across the phase-encoding direction, fitted with the linear map."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from laminar_app.registration.bases import Prior
from laminar_app.registration.image import Image
from laminar_app.registration.linear import Motions
from laminar_app.registration.profiles import Profiles
from laminar_app.registration.requests import Requests
from laminar_app.registration.search import search_shifts
from laminar_app.registration.shapes import Shapes
from laminar_app.registration.smoothness import NO_FIELD, choose_priors
from laminar_app.registration.solver import System
from laminar_app.registration.warp import Field, Warp, axes_along, lattice_around

_NODE_SPACING = 4.0  # mm
_FADE = 24.0  # mm beyond the probes at which the field has reached zero
_HOLD = 4.0  # mm beyond the data up to which the field is left as fitted
_WIDEST_GAP = 56.0  # mm; across a narrower one, such as the medial wall, the field is interpolated
# The farthest shift and the window in mm, and the field's length against the first. A peak that is
# beyond the reach of one search is climbed by the next.
_SEARCHES = ((12.0, 8.0, 1.0), (7.5, 5.5, 0.8), (9.0, 4.5, 0.65), (9.0, 4.5, 0.65), (6, 4.0, 0.65))
_SETTLED = 4e-4  # a search that finds a smaller share of the cortex out of place is the last
_COARSE_PROBES_PER_CELL = 5
_LEAST_COARSE_PROBES = 10000
_MOST_LESSONS, _LESSON_WORK = 30, 1_600_000  # the second counts probes times lessons
_SIDEWAYS_STAGES = 2
_STILL = 0.015  # voxels: a lesson that moves the surfaces less is the last

Priors = tuple[Prior, ...]


@dataclass(frozen=True, eq=False)
class Refiner:
    """Fits warps to one image by its learnt profiles. `cell_size` is that of the probes' cells.

    A warp has one field, along the phase-encoding direction, or two sideways ones before it.
    """

    image: Image
    motions: Motions
    cell_size: float

    def linear(self, shapes: Shapes, warp: Warp, rounds: int) -> Warp:
        """Rid a linear fit of the bias that contrast alone leaves."""
        for _ in range(rounds):
            at = warp.carry(shapes.probes.points, shapes.probes.normals)
            wishes = Profiles.learn(self.image, shapes, at).offsets(self.image, shapes, at)
            amounts = self.motions.step(at.points, at.normals, *wishes)
            warp = replace(warp, linear=self.motions.matrix(amounts) @ warp.linear)
            if np.linalg.norm(amounts) < 5e-3:
                break
        return warp

    def coarse(
        self, shapes: Shapes, start: Warp, direction: np.ndarray, searches: int = len(_SEARCHES)
    ) -> Warp:
        """Bring the surfaces to within a fraction of a millimetre along `direction`."""
        shapes = _some_per_cell(shapes, _COARSE_PROBES_PER_CELL)
        image, probes = self.image, shapes.probes
        spacing = max(_NODE_SPACING, self.cell_size)
        field = Field.zero(lattice_around(start.move(probes.points), direction, spacing, _FADE))
        warp = Warp(start.linear, (field,))
        at = warp.carry(probes.points, probes.normals)
        profiles = Profiles.learn(image, shapes, at)
        first = self.first_prior
        for farthest, window, finer in _SEARCHES[:searches]:
            priors = (replace(first, length=finer * first.length),)
            reach, expected = profiles.contrast(shapes)
            offsets, weights = search_shifts(
                image, at, reach, expected, direction, farthest, window
            )
            requests = Requests.pooled(probes, offsets, weights)
            if len(requests):
                warp = self._step(warp, requests.scaled(2 / requests.typical_weight), priors, 20)
            warp, profiles, _ = self._match(shapes, warp, priors, (15, 15))
            if weights[np.abs(offsets) > reach].sum() <= _SETTLED * weights.sum():
                break
            at = warp.carry(probes.points, probes.normals)
        return warp

    def in_view(self, shapes: Shapes, warp: Warp) -> Shapes:
        """The probes that a warp which is already close puts in the image."""
        inside = self.image.grid.contains(warp.move(shapes.probes.points))
        return shapes[np.flatnonzero(inside)] if inside.any() and not inside.all() else shapes

    def requests(self, shapes: Shapes, warp: Warp) -> Requests:
        at = warp.carry(shapes.probes.points, shapes.probes.normals)
        wishes = Profiles.learn(self.image, shapes, at).offsets(self.image, shapes, at)
        return Requests.pooled(shapes.probes, *wishes)

    def converge(self, shapes: Shapes, warp: Warp) -> tuple[Warp, Priors]:
        """From a coarse warp, one that is ready for a last `fine`, and the priors of its fields."""
        priors: Priors = (self.first_prior,)
        some = _some_per_cell(shapes, 2 * _COARSE_PROBES_PER_CELL)
        warp, priors = self.choose_priors(some, self.fine(some, warp, priors, False), priors)
        # A sideways error blurs the profiles and hides its own size, so it is taken up in stages.
        for _ in range(_SIDEWAYS_STAGES):
            if len(priors) == 1:
                break
            size = priors[0].size
            warp, priors = self.choose_priors(some, self.fine(some, warp, priors, False), priors)
            if priors[0].size < 2 * size:
                break
        return warp, priors

    def choose_priors(self, shapes: Shapes, warp: Warp, present: Priors) -> tuple[Warp, Priors]:
        """The warp with or without sideways fields, and a prior for each of its fields."""
        requests = self.requests(shapes, warp)
        if not len(requests):
            return warp, present
        if len(present) == 1:
            warp, present = _with_sideways(warp, requests.centres), (NO_FIELD, NO_FIELD, *present)
        priors = choose_priors(System(requests, warp, self.motions), present)
        kept = slice(0 if priors[0].size else 2, None)
        return replace(warp, fields=warp.fields[kept]), priors[kept]

    def fine(self, shapes: Shapes, warp: Warp, priors: Priors, thorough: bool) -> Warp:
        """Match profiles until they stop sharpening. A fit that only checks is not `thorough`."""
        shapes = shapes if thorough else _some_per_cell(shapes, 2 * _COARSE_PROBES_PER_CELL)
        markers = shapes.probes.thinned(2000).points
        if len(warp.fields) < len(priors):
            warp = _with_sideways(warp, markers)
        still = self.image.resolution * (_STILL if thorough else 3 * _STILL)
        for lesson in range(int(np.clip(_LESSON_WORK / len(shapes.kind), 2, _MOST_LESSONS))):
            before = warp.move(markers)
            iterations = (100 if thorough and lesson == 0 else 20, 20)
            warp, _, requests = self._match(shapes, warp, priors, iterations)
            if np.linalg.norm(warp.move(markers) - before, axis=1).mean() < still:
                break
        if not thorough:
            return warp
        firm = requests.weights > 0.05 * requests.typical_weight if len(requests) else slice(0)
        centres = Warp(warp.linear).move(requests.centres[firm])
        return replace(warp, fields=tuple(_faded(field, centres) for field in warp.fields))

    @property
    def first_prior(self) -> Prior:
        return Prior(2.0, 7 * self.cell_size, 10)

    def _match(
        self, shapes: Shapes, warp: Warp, priors: Priors, iterations: tuple[int, ...]
    ) -> tuple[Warp, Profiles, Requests]:
        """Learn the profiles, and take a step for each count of the solver's `iterations`."""
        probes = shapes.probes
        for number, count in enumerate(iterations):
            at = warp.carry(probes.points, probes.normals)
            if number == 0:
                profiles = Profiles.learn(self.image, shapes, at)
            requests = Requests.pooled(probes, *profiles.offsets(self.image, shapes, at))
            if len(requests):
                warp = self._step(warp, requests.scaled(1 / requests.dispersion()), priors, count)
        return warp, profiles, requests

    def _step(self, warp: Warp, requests: Requests, priors: Priors, iterations: int) -> Warp:
        system = System(requests, warp, self.motions)
        return system.taken(system.solve(priors, iterations))


def _with_sideways(warp: Warp, points: np.ndarray) -> Warp:
    """With two fields of zero before its own, across it. `points` are (N, 3), before the warp."""
    (along,), points = warp.fields, Warp(warp.linear).move(points)
    spacing, axes = 2 * along.lattice.voxel_sizes[0], axes_along(along.lattice.axis_direction(0))
    across = (Field.zero(lattice_around(points, axis, spacing, 2 * _FADE)) for axis in axes.T[1:])
    return replace(warp, fields=(*across, along))


def _some_per_cell(shapes: Shapes, count: int) -> Shapes:
    cells = int(np.count_nonzero(np.bincount(shapes.probes.cell)))
    return shapes.thinned(max(count * cells, _LEAST_COARSE_PROBES))


def _faded(field: Field, centres: np.ndarray) -> Field:
    """A smooth field overshoots where it leaves the data behind. Take it to zero there instead."""
    if not len(centres):
        return replace(field, shifts=np.zeros(field.lattice.shape))
    spacing, radius = field.lattice.voxel_sizes[0], _WIDEST_GAP / 2
    nodes = np.rint(field.lattice.to_voxel(centres)).astype(int)
    empty = np.ones(field.lattice.shape, bool)
    empty[tuple(np.clip(nodes, 0, np.array(empty.shape) - 1).T)] = False
    pad = int(radius / spacing) + 1
    near = ndimage.distance_transform_edt(np.pad(empty, pad, constant_values=True)) * spacing
    depth = ndimage.distance_transform_edt(near <= radius)[(slice(pad, -pad),) * 3] * spacing
    hold = max(_HOLD, spacing)
    beyond = np.clip((radius - depth - hold) / (max(0.7 * _FADE - hold, hold)), 0, 1)
    return replace(field, shifts=field.shifts * np.cos(beyond * np.pi / 2) ** 2).unfolded()
