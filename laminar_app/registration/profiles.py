"""Locating a surface by matching the intensity profile that this very image has across it.

Contrast peaks beside the surface where the cortex is thin or sharply curved, and has the same sign
at the pial as at the white surface in many images. So the typical profile is learnt instead, as a
function of the local shape, together with the covariance of what is left. Generalised least squares
then gives each probe's offset and its precision. The pial surface is used in the same way, and
counts for as much as it turns out to be worth.

The residual's spread locates a surface too: CSF and veins vary more than cortex does, even where
they are as bright on average.
"""

from dataclasses import dataclass

import numpy as np

from laminar_app.compute import parallel_map, spans
from laminar_app.registration.image import PIECE, Image
from laminar_app.registration.matching import (
    COLUMNS,
    DARK,
    FIT,
    SAMPLES,
    TAILS,
    add_by_patch,
    compare,
    locate,
)
from laminar_app.registration.probes import spread
from laminar_app.registration.shapes import Shapes
from laminar_app.registration.warp import Carried

_SPACING = 0.6  # mm between samples, unless the voxels are large
_LESSON = 16000  # most probes from which the profiles are learnt
_LEAST_LESSON = 60  # per kind
_RIDGE, _PROFILE_RIDGE, _SLOPE_RIDGE = 0.02, 5.0, 100.0
# A probe's own slope and its residual's spread are learnt less surely, and count by these shares.
_OWN_SLOPE, _BY_SPREAD = 0.5, 0.3
_DOUBT = 3  # power of a patch's likeness to cortex in its weight


@dataclass(frozen=True, eq=False)
class Profiles:
    """For each of G kinds of probe, with K samples and F shape features.

    `whitening` (G, K, K) makes the residual's covariance the identity, and `slope` (G, K) is the
    mean whitened change per mm of moving outwards. `expected` (G, F, 2 K) predicts a probe's
    profile, and then its own slope. The quadratic form of a residual by `widening` (G, K, K) has
    a mean and a rise per mm, which are the (G, 2) `spreads`.
    """

    steps: np.ndarray
    expected: np.ndarray
    whitening: np.ndarray
    slope: np.ndarray
    widening: np.ndarray
    spreads: np.ndarray

    @classmethod
    def learn(cls, image: Image, shapes: Shapes, at: Carried) -> "Profiles":
        spacing = max(_SPACING, 0.4 * image.resolution)
        steps = (np.arange(SAMPLES) - SAMPLES // 2) * spacing
        some = spread(len(at.points), _LESSON)
        halves = (np.arange(2 * SAMPLES + 1) - SAMPLES) * spacing / 2
        fine = image.lines(at.points.take(some, 0), at.rays.take(some, 0), halves)
        seen = np.isfinite(fine @ np.ones(len(halves), np.float32))
        fine, some = fine.compress(seen, 0), some[seen]
        inner, lines, outer = map(_normalised, (fine[:, :-2:2], fine[:, 1::2], fine[:, 2::2]))
        change = (outer - inner) / np.float32(spacing)
        kinds, width = shapes.kind[some], shapes.features.shape[1]
        count = int(shapes.kind.max()) + 1
        sizes = (width, 2 * SAMPLES), (SAMPLES,) * 2, (SAMPLES,), (SAMPLES,) * 2, (2,)
        arrays = [np.zeros((count, *size), np.float32) for size in sizes]
        for kind in range(count):
            members = np.flatnonzero(kinds == kind)
            if len(members) >= _LEAST_LESSON:
                features = shapes.features.take(some[members], 0)
                learnt = _learn_kind(features, lines.take(members, 0), change.take(members, 0))
                for array, part in zip(arrays, learnt, strict=True):
                    array[kind] = part
        return cls(steps, *arrays)

    def contrast(self, shapes: Shapes) -> tuple[float, np.ndarray]:
        """A distance in mm, and the (N,) percent contrast expected that far to either side."""
        rises = 100 * (self.expected[:, :, SAMPLES - 2] - self.expected[:, :, 1])
        expected = np.einsum("nf,nf->n", shapes.features, rises.take(shapes.kind, 0))
        return float(self.steps[-2]), expected

    def offsets(self, image: Image, shapes: Shapes, at: Carried) -> tuple[np.ndarray, np.ndarray]:
        """(N,) mm that each probe should move outwards, and (N,) precisions in 1/mm²."""
        count, kinds, patch = len(at.points), shapes.kind, shapes.probes.patch
        found, (offsets, precisions) = np.zeros((count, COLUMNS), np.float32), np.zeros((2, count))

        def read(piece: slice) -> None:
            lines = image.lines(at.points[piece], at.rays[piece], self.steps)
            learnt = self.expected, self.whitening, self.widening
            compare(lines, shapes.features[piece], kinds[piece], *learnt, found[piece])

        parallel_map(read, spans(count, PIECE))
        sums = np.zeros((len(self.slope), patch.max(initial=0) + 1, SAMPLES + 1), np.float32)
        add_by_patch(found, kinds, patch, sums)
        locate(found, kinds, self._leaning(sums), self.spreads, offsets, precisions)
        # A patch that looks unlike cortex throughout, such as the hippocampus, errs as one.
        seen = np.bincount(patch, found[:, FIT] > 0, sums.shape[1])
        likeness = np.minimum(sums[..., -1].sum(axis=0) / np.maximum(seen, 1), 1)
        return offsets, precisions * (likeness**_DOUBT)[patch]

    def _leaning(self, sums: np.ndarray) -> np.ndarray:
        """(G, K, K) weights of the whitened samples, from the `sums` of `add_by_patch`.

        Noise averages out over a patch, but a local change of profile does not. So the match
        leans away from the directions in which whole patches differ.
        """
        residuals, totals = sums[..., :-1], sums[..., -1].sum(axis=1)[:, None, None]
        levels, axes = np.linalg.eigh(residuals.mT @ residuals / np.maximum(totals, 1))
        leaning = axes / np.maximum(levels, 1)[:, None] @ axes.mT
        match = np.einsum("gij,gj->gi", leaning, self.slope)
        scales = np.sum(match * self.slope, axis=1) / (np.sum(match**2, axis=1) + 1e-12)
        return np.ascontiguousarray(leaning * scales[:, None, None], np.float32)


def _normalised(lines: np.ndarray) -> np.ndarray:
    return lines / (np.abs(lines) @ np.full((SAMPLES, 1), 1 / SAMPLES, np.float32) + DARK)


def _learn_kind(
    features: np.ndarray, lines: np.ndarray, change: np.ndarray
) -> tuple[np.ndarray, ...]:
    """One kind's part of each array of `Profiles`, from its (n, K) lines and their change per mm.

    The errors are Student's, so that veins and dropout do not shape the profile.
    """
    features, lines = features.astype(np.float64), lines.astype(np.float64)
    weights, ridge = np.ones(len(lines)), np.diag([0.0] + [1.0] * (features.shape[1] - 1))
    for _ in range(3):
        weighted = features.T * weights
        gram, used = weighted @ features, weights
        expected = np.linalg.solve(gram + _PROFILE_RIDGE * ridge, weighted @ lines)
        residuals = lines - features @ expected
        covariance = (residuals.T * weights) @ residuals / weights.sum()
        steadied = covariance + (_RIDGE * np.trace(covariance) / SAMPLES + 1e-6) * np.eye(SAMPLES)
        whitening = np.linalg.inv(np.linalg.cholesky(steadied))
        whitened = residuals @ whitening.T
        weights = (TAILS + SAMPLES) / (TAILS + np.einsum("ij,ij->i", whitened, whitened))
    change, used = change @ whitening.T, used / used.sum()
    slope = used @ change
    slopes = _OWN_SLOPE * np.linalg.solve(gram + _SLOPE_RIDGE * ridge, weighted @ change)
    slopes[0] += (1 - _OWN_SLOPE) * slope
    # How the whitened covariance changes per mm, and half its quadratic form as a lower triangle.
    growth = (whitened.T * used) @ change
    growth += growth.T
    form = _BY_SPREAD / 2 * whitening.T @ growth @ whitening
    spread = np.sum(form * covariance), _BY_SPREAD / 2 * np.sum(growth**2)
    widening = np.tril(form) + np.tril(form, -1)
    return np.hstack([expected, slopes]), whitening, slope, widening, np.array(spread)
