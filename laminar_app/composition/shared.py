"""What the voxels of one series share: the efficiency of its inversion, and two tissues' T1s.

In one voxel, the share of CSF trades against CSF's own T1 and against the efficiency, so these are
estimated from many voxels together.
"""

from dataclasses import dataclass, replace
from itertools import combinations_with_replacement

import numpy as np
import scipy  # its `optimize` is slow to import, and loads on first use

from laminar_app.composition.exponentials import PENALTY, Recoveries, Terms, fit_terms
from laminar_app.composition.histogram import T1_BINS, density, histogram, white_matter_peak
from laminar_app.composition.recovery import SingleFit

_USUAL_CSF_T1 = 4.0  # seconds; nearly the same at every field strength
_CSF_T1S = np.arange(2.5, 5.3, 0.125)
_USUAL_EFFICIENCY = 0.95
_SAMPLE = 800


@dataclass(frozen=True, eq=False)
class Shared:
    """For V voxels: each one's expected `efficiency`, and the `spread` allowed about it.

    `rarity` is the χ² that a T1 costs for being uncommon, at each row of the `recoveries`.
    """

    recoveries: Recoveries
    efficiency: np.ndarray
    spread: float
    white_t1: float
    csf_t1: float
    rarity: np.ndarray

    def fit(self, curves: np.ndarray, rows: np.ndarray, most: int, with_csf: bool = False) -> Terms:
        return fit_terms(
            curves[rows],
            self.recoveries,
            self.efficiency[rows],
            self.spread,
            (self.white_t1, self.csf_t1),
            self.rarity,
            most,
            with_csf,
        )


def some_of(rows: np.ndarray, most: int) -> np.ndarray:
    """A seeded sample of the rows where a boolean array is true."""
    return np.sort(np.random.default_rng(0).permutation(np.flatnonzero(rows))[:most])


def estimate_shared(
    curves: np.ndarray,
    single: SingleFit,
    times: np.ndarray,
    recoveries: Recoveries,
    places: np.ndarray,
) -> Shared:
    """From the (V, R) `curves` at (V, 3) world `places`."""
    every = np.ones(len(curves), bool)
    white_t1 = white_matter_peak(histogram(single.t1, every))
    white = (np.abs(single.t1 / white_t1 - 1) < 0.08) & np.isfinite(single.efficiency)
    efficiency, spread = _efficiency_in_white_matter(single, times, places, white, white_t1)
    no_rarity = np.zeros(len(recoveries.table))
    shared = Shared(recoveries, efficiency, spread, white_t1, _USUAL_CSF_T1, no_rarity)
    shared = _with_efficiency_for_all(shared, curves, some_of(every, _SAMPLE))
    shared = _with_csf(shared, curves, some_of(single.t1 > 1.8, _SAMPLE))
    for _ in range(2):
        shared = _with_rarity(shared, curves, some_of(every, 10 * _SAMPLE))
    return shared


def _capped(costs: np.ndarray) -> np.ndarray:
    """A voxel that nothing fits must not outvote the rest."""
    fitted = costs[np.isfinite(costs)]
    return np.minimum(costs, 50 + 3 * (np.median(fitted) if len(fitted) else 0))


def _with_efficiency_for_all(shared: Shared, curves: np.ndarray, rows: np.ndarray) -> Shared:
    """A short component in white matter looks like a poorer inversion, which other tissues deny.

    So the efficiency is raised, but only as far as they cannot be fitted without.
    """
    rises = np.arange(0, max(1 - np.median(shared.efficiency[rows]), 0) + 0.005, 0.01)[:30]
    trials = [replace(shared, efficiency=shared.efficiency + rise) for rise in rises]
    costs = np.array([_capped(trial.fit(curves, rows, 3).cost).mean() for trial in trials])
    return trials[int(np.argmax(costs <= costs.min() + 1))]


def _with_csf(shared: Shared, curves: np.ndarray, rows: np.ndarray) -> Shared:
    """The T1 that explains most cheaply the voxels of long T1, as CSF with or without tissue."""
    if not len(rows):
        return shared
    alone = shared.fit(curves, rows, 1)

    def cost(t1: float) -> float:
        pure = alone.cost - PENALTY + np.nan_to_num(np.log(alone.t1[:, 0] / t1) / 0.03) ** 2
        mixed = replace(shared, csf_t1=t1).fit(curves, rows, 3, with_csf=True).cost
        doubt = (np.log(t1 / _USUAL_CSF_T1) / 0.05) ** 2
        return float(_capped(np.minimum(pure, mixed)).sum() + doubt)

    coarse = min(_CSF_T1S, key=cost)
    bounds = (coarse - 0.125, coarse + 0.125)
    fine = scipy.optimize.minimize_scalar(cost, bounds=bounds, options={"xatol": 1e-3}).x
    return replace(shared, csf_t1=float(min(coarse, fine, key=cost)))


def _with_rarity(shared: Shared, curves: np.ndarray, rows: np.ndarray) -> Shared:
    """Between equally good fits, prefer the T1s that voxels of one component have."""
    terms = shared.fit(curves, rows, 3)
    pure = terms.t1[np.count_nonzero(terms.amplitude, axis=1) == 1, 0]
    if len(pure) < 30:
        return shared
    common = density(histogram(pure, np.ones(len(pure))), 0.05)
    per_log_unit = common / len(pure) / np.log(T1_BINS[1] / T1_BINS[0])
    # Between white and grey matter every T1 is common: there it stands for a blend of the two.
    tissue = (shared.white_t1 <= T1_BINS) & (shared.csf_t1 / 2 > T1_BINS)
    per_log_unit[tissue] = np.maximum.accumulate(per_log_unit[tissue][::-1])[::-1]
    rarity = -2 * np.log(np.clip(per_log_unit, 0.02, 1))
    return replace(shared, rarity=np.interp(shared.recoveries.t1s, T1_BINS, rarity))


def _efficiency_in_white_matter(
    single: SingleFit, times: np.ndarray, places: np.ndarray, white: np.ndarray, t1: float
) -> tuple[np.ndarray, float]:
    """A (V,) quadratic field, and the spread that neither the field nor the noise explains.

    White matter is the one tissue that fills whole voxels throughout the brain.
    """
    values = single.efficiency[white]
    level = float(np.median(values)) if len(values) > 3 else np.inf
    if level > 1.02:  # no pure tissue: CSF in a voxel looks like more than a full inversion
        return np.full(len(places), _USUAL_EFFICIENCY), 0.005
    if len(values) < 200:
        return np.full(len(places), level), 0.003
    low, high = places[white].min(axis=0), places[white].max(axis=0)
    near = np.clip(places, low - 10, high + 10) - (low + high) / 2
    powers = np.column_stack([np.ones(len(near)), near / 60])
    pairs = combinations_with_replacement(range(4), 2)
    design = np.column_stack([powers[:, i] * powers[:, j] for i, j in pairs])
    residual = values - level
    ridge = np.diag([0.0] + [1.0] * 9)
    for _ in range(8):
        scatter = max(1.4826 * float(np.median(np.abs(residual))), 1e-6)
        weighted = design[white].T / (1 + (residual / (2 * scatter)) ** 4)
        normal = weighted @ design[white] + ridge
        coefficients = np.linalg.solve(normal, weighted @ (values - level))
        residual = values - level - design[white] @ coefficients

    decay = np.exp(-times / t1)
    slopes = np.column_stack([decay, 1 - (1 + level) * decay, times * decay])
    relative = np.median(single.squares[white] / single.amplitude[white] ** 2) / (len(times) - 3)
    from_noise = relative * np.linalg.inv(slopes.T @ slopes)[0, 0]
    spread = np.sqrt(max(scatter**2 - 1.3 * from_noise, 0.1 * from_noise, 5e-4**2))
    return level + design @ coefficients, float(spread)
