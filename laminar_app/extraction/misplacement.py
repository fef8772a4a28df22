"""How far a region's boundaries lie from the edges that its mean image shows.

A boundary that is a little off leaves a ridge in the residual: the slope of the edge, times the
distance. Each small patch gets a shift of the white and of the pial surface. They are random
effects, whose mean and covariance are learnt with them, so a patch that shows little follows the
others.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from laminar_app.extraction.ridges import CSF, GAIN, OWN_TERMS, SHIFTS, TILT, Ridges
from laminar_app.extraction.tissues import ImagedTissues
from laminar_app.geometry import Grid

_FEWEST_VOXELS, _FEWEST_PATCHES = 20, 20
_LEAST_CONTRAST = 0.015  # between white matter and the deepest layer
_MOST_NOISE = 0.45  # mm, as the standard error of one patch
_FIRST_ROUNDS, _MOST_ROUNDS = 5, 10
_SETTLED, _UNSETTLED = 0.005, 0.05  # mm RMS of a step
# Prior standard deviations: of the shared shifts in mm, and of the shifts' covariance in mm².
_SHARED_PRIOR, _COVARIANCE_PRIOR = 0.1, 0.04
# The same for a patch's tilt per mm, and for its CSF, as shares of the signal.
_TILT_PRIOR, _CSF_PRIOR, _EVEN_CSF = 0.02, 0.15, 0.01
_LEAST_SHIFT, _MOST_SHIFT = 0.03, 0.6  # mm RMS
_REACH = 1.0  # mm, of one patch
_TIED = np.array([[1, 0.5], [0.5, 1]])  # the correlation of the two shifts, where it does not show
_LEAST_NOISE, _OUTLYING = 0.002, 2.5
# CSF that varies between patches varies within them too, where it passes for a shift.
_UNEVEN_CSF, _FAINT_EDGE = 3, 0.03
# A profile within the layers looks like a shared shift: of this many mm, over the edge's contrast.
_PROFILE = 0.003
_ENOUGH_VOXELS = 20_000  # for a median


@dataclass(frozen=True, eq=False)
class Misplacement:
    """The `error` in mm RMS along the normal, and each boundary's `shifts` and their `variances`.

    Those are outwards in mm, and broadcast to (P, L + 1) for the voxels' (n,) `patch` numbers.
    """

    error: float
    shifts: np.ndarray | float
    variances: np.ndarray | float
    patch: np.ndarray | None = None

    @classmethod
    def at_random(cls, error: float) -> "Misplacement":
        return cls(error, 0.0, error**2)


def misplacement(
    tissues: ImagedTissues,
    grid: Grid,
    mean: np.ndarray,
    places: np.ndarray,
    trusted: np.ndarray,
    expected: float,
) -> Misplacement | None:
    """None if the image does not show it. The `expected` error, in mm RMS, is the prior.

    The (n,) `mean` and the (n, 3) `places` of their columns are those of the voxels of `tissues`.
    Only the (n,) `trusted` ones are read.
    """
    ridges = Ridges.of(tissues, grid, mean, places, trusted & (mean > 0))
    if np.sum(ridges.counts >= _FEWEST_VOXELS) < _FEWEST_PATCHES:
        return None
    fit = _Fit(ridges, _smooth_profiles(tissues.bounds), max(expected, _LEAST_SHIFT) ** 2 * _TIED)
    if not fit.steps[0] > _LEAST_CONTRAST * fit.signals[1] > 0:
        return None
    for done in range(1, _MOST_ROUNDS + 1):
        fit.improve()
        # A fit that has not calmed by then swings between CSF and shifts, and gains nothing more.
        if fit.moved < _SETTLED or (done >= _FIRST_ROUNDS and fit.moved > _UNSETTLED):
            break
    if not fit.patch_noise < _MOST_NOISE:
        return None
    shared = fit.believed_shifts()
    error = float(np.sqrt(np.mean(fit.covariance.diagonal() + shared**2)))
    shifts = fit.own[:, SHIFTS] - fit.shared + shared
    doubts = fit.doubts + ridges.spread_within(shifts)
    return Misplacement(error, *ridges.by_boundary(shifts, doubts), ridges.patch)


def _smooth_profiles(bounds: np.ndarray) -> np.ndarray:
    """(L + 2, m): a constant, white matter, CSF, and up to two powers of the layers' depth.

    Were every layer free, the layers could mimic any shift that the patches share.
    """
    depths = (bounds[:-1] + bounds[1:] - bounds[0] - bounds[1]) / 2
    powers = [np.pad(depths**power, 1) for power in range(1, min(len(depths), 3))]
    return np.column_stack([np.ones(len(bounds) + 1), *np.eye(len(bounds) + 1)[[0, -1]], *powers])


class _Fit:
    """The patches' (P, 7) `own` terms, the tissues' `signals`, and how the shifts are spread.

    The shifts have a (2,) `shared` mean and a (2, 2) `covariance`. The (P, 2, 2) `doubts` are what
    is left of that in each patch. `patch_noise` is how exactly the image places a patch of the
    white surface, and `moved` is the RMS of the shifts' last step, both in mm.
    """

    def __init__(self, ridges: Ridges, profiles: np.ndarray, prior: np.ndarray) -> None:
        self.ridges, self.prior, self.csf_prior = ridges, prior, _CSF_PRIOR
        self.signals = ridges.plain_signals(profiles)
        # The ways in which signals and shared shifts may change. The gains hold the scale.
        self.free = block_diag(profiles[:, 1:], np.eye(2))
        self.own = np.zeros((len(ridges.counts), OWN_TERMS))
        self.own[:, GAIN] = 1
        self.shared, self.covariance = np.zeros(2), 2 * prior
        self.doubts, self.patch_noise = np.zeros((len(self.own), 2, 2)), np.inf
        self.moved = np.inf

    @property
    def steps(self) -> np.ndarray:
        """(2,) the contrast of the white and the pial edge."""
        return np.abs(np.diff(self.signals)[[0, -1]])

    @property
    def csf_spread(self) -> float:
        return 1.48 * float(np.median(np.abs(self.own[self.ridges.counts >= _FEWEST_VOXELS, CSF])))

    def improve(self) -> None:
        uneven = _UNEVEN_CSF * self.csf_spread
        table = self.ridges.linearised(self.own, self.signals)
        precision = np.linalg.inv(self.covariance)
        self._step(self.ridges.sums(table, self._weights(table[:, -1], uneven)), precision)
        self._learn_covariance(precision)
        # CSF that is free to be as dark as grey matter would hide a pial surface that lies beyond.
        self.csf_prior = float(np.clip(1.5 * self.csf_spread, _EVEN_CSF, _CSF_PRIOR))
        # A pial surface that does not show is taken to be as far off as the white one.
        clear = self.steps[1] ** 2 / (self.steps[1] ** 2 + uneven**2 + _FAINT_EDGE**2)
        self.covariance += (1 - clear) * (self.covariance[0, 0] * _TIED - self.covariance)

    def believed_shifts(self) -> np.ndarray:
        """(2,) the shared shifts, as far as they stand out from what a profile would feign."""
        feigned = _PROFILE * self.signals[1] * np.array([1, 1 + self.csf_spread / _FAINT_EDGE])
        likely = self.covariance.diagonal() / 4 * self.steps**2
        return self.shared * likely / (likely + feigned**2)

    def _weights(self, residuals: np.ndarray, uneven: float) -> np.ndarray:
        csf, trusted = self.ridges.shares[:, -1], self.ridges.trusted
        noise = np.empty_like(residuals)
        for side in (csf > 0.1, csf <= 0.1):  # veins and the facing bank disturb the pial side
            some = np.abs(residuals[side & trusted][:: len(csf) // _ENOUGH_VOXELS + 1])
            noise[side] = _LEAST_NOISE + (1.48 * np.median(some) if len(some) else 0)
        noise = np.maximum(noise, np.maximum(uneven * np.abs(csf), np.abs(residuals) / _OUTLYING))
        return trusted / noise**2

    def _step(self, sums: np.ndarray, precision: np.ndarray) -> None:
        """One of Gauss and Newton, in which the patches' own terms are eliminated first."""
        count, k, own = len(sums), len(self.signals), slice(OWN_TERMS)
        pull = np.zeros((OWN_TERMS, OWN_TERMS))
        pull[SHIFTS, SHIFTS], pull[TILT, TILT] = precision, np.eye(3) / _TILT_PRIOR**2
        pull[GAIN, GAIN], pull[CSF, CSF] = 1e-6, self.csf_prior**-2
        away = self.own.copy()
        away[:, SHIFTS] -= self.shared
        pulled = away @ pull
        # Columns: the signals, the shared shifts, and the right-hand side.
        across, common = np.zeros((count, OWN_TERMS, k + 3)), np.zeros((k + 2, k + 3))
        across[..., :k], across[:, SHIFTS, k:-1] = sums[:, own, OWN_TERMS:-1], -precision
        across[..., -1] = sums[:, own, -1] - pulled
        common[:k, [*range(k), -1]] = sums[:, OWN_TERMS:-1, OWN_TERMS:].sum(axis=0)
        common[k:, k:-1] = count * precision + np.eye(2) / _SHARED_PRIOR**2
        common[k:, -1] = pulled[:, SHIFTS].sum(axis=0) - self.shared / _SHARED_PRIOR**2
        inverse = np.linalg.inv(sums[:, own, own] + pull)
        solved = inverse @ across
        common -= np.tensordot(across[..., :-1], solved, ((0, 1), (0, 1)))
        common = self.free.T @ common
        change = self.free @ np.linalg.lstsq(common[:, :-1] @ self.free, common[:, -1], 1e-12)[0]
        step = solved[..., -1] - solved[..., :-1] @ change
        self.own += step
        self.moved = float(np.sqrt(np.mean(step[:, SHIFTS] ** 2)))
        self.own[:, SHIFTS] = self.own[:, SHIFTS].clip(-_REACH, _REACH)
        self.signals, self.shared = self.signals + change[:k], self.shared + change[k:]
        self.doubts = inverse[:, SHIFTS, SHIFTS]
        doubt = np.median(self.doubts[self.ridges.counts >= _FEWEST_VOXELS, 0, 0])
        self.patch_noise = max(1 / doubt - 1 / self.covariance[0, 0], 1e-9) ** -0.5

    def _learn_covariance(self, precision: np.ndarray) -> None:
        """One step of Fisher's scoring."""
        scores = (self.own[:, SHIFTS] - self.shared) @ precision
        chance = precision - precision @ self.doubts @ precision
        information = np.einsum("nij,nkl->ikjl", chance, chance).reshape(4, 4) / 2
        slope = (scores.T @ scores - chance.sum(axis=0)) / 2
        slope += (self.prior - self.covariance) / _COVARIANCE_PRIOR**2
        step = np.linalg.solve(information + np.eye(4) / _COVARIANCE_PRIOR**2, slope.ravel())
        variances, axes = np.linalg.eigh(self.covariance + step.reshape(2, 2))
        self.covariance = axes * variances.clip(_LEAST_SHIFT**2, _MOST_SHIFT**2) @ axes.T
