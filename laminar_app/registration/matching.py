"""The kernels that compare each probe's profile with the learnt one, for K samples along it."""

from typing import Any

import numpy as np

from laminar_app.compute import kernel, lean_kernel

SAMPLES = 7
TAILS = 25.0  # degrees of freedom of Student's t
DARK = 0.05  # keeps the normalised profile quiet where there is hardly any signal
# The columns that `compare` fills: the whitened residual, the whitened slope, Student's weight, and
# the residual's spread.
SLOPE, FIT, SPREAD, COLUMNS = SAMPLES, *range(2 * SAMPLES, 2 * SAMPLES + 3)


@kernel
def compare(
    lines: np.ndarray,
    features: np.ndarray,
    kinds: np.ndarray,
    expected: np.ndarray,
    whitening: np.ndarray,
    widening: np.ndarray,
    found: np.ndarray,
) -> None:
    """Fill the (N, `COLUMNS`) zeros `found`, but for the probes that have no data or no lesson."""
    due, residual = np.empty(2 * SAMPLES, np.float32), np.empty(SAMPLES, np.float32)
    zero: Any = np.float32(0)
    for probe in range(len(lines)):
        kind, level = kinds[probe], DARK
        for k in range(SAMPLES):
            level += abs(lines[probe, k]) / SAMPLES
        if np.isnan(level) or whitening[kind, 0, 0] == 0:
            continue
        for k in range(2 * SAMPLES):
            due[k] = 0
        for feature in range(features.shape[1]):
            value = features[probe, feature]
            for k in range(2 * SAMPLES):
                due[k] += value * expected[kind, feature, k]
        gain, misfit, spread = np.float32(1 / level), zero, zero
        for k in range(SAMPLES):
            residual[k] = lines[probe, k] * gain - due[k]
            whitened = widened = zero
            for other in range(k + 1):
                whitened += whitening[kind, k, other] * residual[other]
                widened += widening[kind, k, other] * residual[other]
            misfit += whitened * whitened
            spread += widened * residual[k]
            found[probe, k], found[probe, SLOPE + k] = whitened, due[SAMPLES + k]
        found[probe, FIT] = (TAILS + SAMPLES) / (TAILS + misfit)
        found[probe, SPREAD] = spread


@lean_kernel
def add_by_patch(found: np.ndarray, kinds: np.ndarray, patch: np.ndarray, sums: np.ndarray) -> None:
    """To the (G, P, K + 1) `sums`: the weighted residuals of each kind, and then the weights."""
    for probe in range(len(found)):
        kind, home, weight = kinds[probe], patch[probe], found[probe, FIT]
        for k in range(SAMPLES):
            sums[kind, home, k] += weight * found[probe, k]
        sums[kind, home, SAMPLES] += weight


@lean_kernel
def locate(
    found: np.ndarray,
    kinds: np.ndarray,
    leaning: np.ndarray,
    spreads: np.ndarray,
    offsets: np.ndarray,
    precisions: np.ndarray,
) -> None:
    """Each probe's offset in mm, and its precision, by the (G, K, K) weights of its samples.

    The (G, 2) `spreads` are the usual `SPREAD` of each kind, and its rise per mm.
    """
    zero: Any = np.float32(0)
    for probe in range(len(found)):
        kind, along, precision = kinds[probe], zero, zero
        for k in range(SAMPLES):
            match = zero
            for other in range(SAMPLES):
                match += leaning[kind, k, other] * found[probe, SLOPE + other]
            along += match * found[probe, k]
            precision += match * found[probe, SLOPE + k]
        if precision > 0:
            precision += spreads[kind, 1]
            offsets[probe] = (spreads[kind, 0] - found[probe, SPREAD] - along) / precision
            precisions[probe] = precision * found[probe, FIT]
