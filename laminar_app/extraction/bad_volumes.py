"""Finding the volumes of a series that are not data.

Each volume is reduced to a count sketch: its voxels, with random signs, summed into a few hundred
bins. That keeps lengths and angles between volumes to a few percent, so that each can be compared
with the median of the others although the series is read only once.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from laminar_app.compute import summing_kernel
from laminar_app.geometry.masks import grow

NOISE, BRIGHT, LOST, SPOILT = "noise", "not steady", "lost", "spoilt"
REASONS = {
    NOISE: "noise scans at the end",
    BRIGHT: "not yet in a steady state",
    LOST: "without signal",
    SPOILT: "grossly spoilt",
}

# Shares of the typical image.
_LEAST_SIGNAL = 0.5
_LEAST_BRIGHTENING = 0.005
_LEAST_JUMP = 0.08
_LEAST_SUDDEN_CHANGE = 0.1
_LEAST_LASTING_CHANGE = 0.3
_LEAST_PLANE_LOSS = 0.4
_WINDOW = 7  # volumes; a running median follows any response that lasts four
_FEWEST_FOR_SPREAD = 12
_MOST_UNSTEADY = 10
_BINS = 509
_EDGE = 2  # voxels, which head motion alone can empty


@dataclass(frozen=True, eq=False)
class Sketches:
    """(T, bins) `bins`, and per axis the (T, planes) sums of the planes across it."""

    bins: np.ndarray
    planes: tuple[np.ndarray, ...]

    @property
    def brightness(self) -> np.ndarray:
        """(T,) the sum over each volume."""
        return self.planes[0].sum(axis=1, dtype=float)


class Sketcher:
    """Sketches the (volumes, voxels) blocks of a series as they pass on to another use."""

    def __init__(self, shape: tuple[int, int, int]) -> None:
        self._shape = shape[::-1]
        self._signs: np.ndarray | None = None
        self._rows: list[np.ndarray] = []
        self._starts = np.random.default_rng(0).integers(0, _BINS, self._shape[:2])

    def watching(self, blocks: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
        for block in blocks:
            for volume in np.ascontiguousarray(block).reshape(-1, *self._shape):
                if self._signs is None:
                    self._signs = _interior_signs(volume)
                bins, planes = np.zeros(_BINS + self._shape[2]), np.zeros(sum(self._shape))
                if self._signs is not None:
                    _sketch(volume, self._signs, self._starts, bins, planes)
                self._rows.append(np.concatenate([planes, bins]).astype(np.float32))
            yield block

    def result(self) -> Sketches:
        *planes, bins = np.split(np.array(self._rows), np.cumsum(self._shape), axis=1)
        return Sketches(bins, tuple(planes))


def find_bad_volumes(sketches: Sketches) -> dict[str, np.ndarray]:
    """The numbers of the volumes that are not data, by the keys of `REASONS`.

    A series whose volumes do not resemble each other, such as a stack of maps, has none.
    """
    bins, count = sketches.bins.astype(float), len(sketches.bins)
    typical = np.median(bins, axis=0)
    if count < 3 or not (size := float(np.linalg.norm(typical))):
        return {}
    bins, typical = bins / size, typical / size
    distances, gains = np.linalg.norm(bins - typical, axis=1), bins @ typical
    if np.median(distances) > _LEAST_SIGNAL:
        return {}
    reasons = np.where(gains < _LEAST_SIGNAL, LOST, "").astype(object)
    closing = np.logical_and.accumulate((reasons == LOST)[::-1])[::-1]
    reasons[closing & sketches.bins.any(axis=1)] = NOISE
    rest = np.flatnonzero(reasons == "")
    reasons[rest[: _count_unsteady(gains[rest])]] = BRIGHT
    if len(rest := np.flatnonzero(reasons == "")) >= _FEWEST_FOR_SPREAD:
        lasting = distances[rest] > max(_LEAST_LASTING_CHANGE, 3 * np.median(distances[rest]))
        spoilt = lasting | _sudden(bins[rest], _LEAST_SUDDEN_CHANGE, 2)
        spoilt |= _sudden(gains[rest, None], _LEAST_JUMP, 5)
        for sums in sketches.planes:
            spoilt |= _has_lost_planes(sums[rest])
        reasons[rest[spoilt]] = SPOILT
    return {reason: np.flatnonzero(reasons == reason) for reason in REASONS if reason in reasons}


def alternation(brightness: np.ndarray) -> float:
    """By what share the even volumes are brighter than the odd, or 0 unless nearly all are."""
    if len(brightness) < 8 or np.median(brightness) <= 0:
        return 0.0
    above = brightness[1:-1] - (brightness[:-2] + brightness[2:]) / 2
    middle = float(np.median(brightness[1:-1] - above / 2))
    above[::2] *= -1
    step = float(np.median(above))
    is_steady = np.mean(np.abs(above - step) < abs(step) / 2) >= 0.7
    return step / (middle + abs(step) / 2) if is_steady else 0.0


def stretches(numbers: np.ndarray) -> Iterator[str]:
    """Rising numbers in words.

    >>> list(stretches(np.array([1, 2, 3, 7])))
    ['1 to 3', '7']
    """
    for part in np.split(numbers, np.flatnonzero(np.diff(numbers) > 1) + 1):
        yield f"{part[0]} to {part[-1]}" if len(part) > 1 else str(part[0])


def bridged(signals: np.ndarray, kept: np.ndarray) -> np.ndarray:
    """(..., T, k) signals, in which straight lines replace the volumes that are not (T,) `kept`.

    For what mixes neighbouring volumes, so that a bad one does not spread.
    """
    if kept.all():
        return signals
    bad, before, after, share = _bridges(kept)
    signals = signals.copy()
    signals[..., bad, :] = (1 - share) * signals[..., before, :] + share * signals[..., after, :]
    return signals


def weights_on_kept(weights: np.ndarray, kept: np.ndarray) -> np.ndarray:
    """(T, c) weights that give of a series what these give of it once it is `bridged`."""
    bad, before, after, share = _bridges(kept)
    moved = np.where(kept[:, None], weights, 0.0)
    np.add.at(moved, before, (1 - share) * weights[bad])
    np.add.at(moved, after, share * weights[bad])
    return moved


def _bridges(kept: np.ndarray) -> tuple[np.ndarray, ...]:
    """The other volumes, the kept one before and after each, and the (n, 1) share of the latter."""
    good, bad = np.flatnonzero(kept), np.flatnonzero(~kept)
    places = np.interp(bad, good, np.arange(len(good)))
    return bad, good[places.astype(int)], good[np.ceil(places).astype(int)], (places % 1)[:, None]


def _count_unsteady(gains: np.ndarray) -> int:
    """How many first volumes are brighter, or fade faster, than anything later can explain."""
    if len(gains) < _FEWEST_FOR_SPREAD:
        return int(np.logical_and.accumulate(gains > 1 + _LEAST_SUDDEN_CHANGE).sum())
    most = min(_MOST_UNSTEADY, len(gains) // 3)
    # A spike is no yardstick, and nor is drift.
    later = ndimage.median_filter(gains, 3, mode="mirror")[most:]
    slope = np.polyfit(np.arange(len(later)), later, 1)[0]
    level = gains - slope * (np.arange(len(gains)) - most)
    falls = -np.diff(level)
    noise = 1.4826 * np.median(np.abs(falls[most:] - np.median(falls[most:])))
    margin = max(_LEAST_BRIGHTENING, 4 * noise)
    is_high = level[:most] > np.max(later - slope * np.arange(len(later))) + margin
    is_fading = falls[:most] > max(margin, 2 * np.max(-np.diff(later)))
    if not (is_fading[0] or (is_high[0] and falls[0] > margin / 2)):
        return 0
    # Saturation dies away, so each further step is smaller than the one before.
    goes_on = (falls[1:most] > margin / 2) & (falls[1:most] < falls[: most - 1])
    return 1 + int(np.logical_and.accumulate(is_high[1:] | goes_on).sum())


def _sudden(values: np.ndarray, least: float, times: float) -> np.ndarray:
    """(T,) whether a row of (T, n) `values` is far from the rows around it, and unusually so."""
    around = ndimage.median_filter(values, (_WINDOW, 1), mode="mirror")
    distances = np.linalg.norm(values - around, axis=1)
    sudden = distances > max(least, times * np.quantile(distances, 0.8))
    for row in np.flatnonzero(sudden):
        # A level that the series holds elsewhere is a response, which the run's end may cut short.
        sudden[row] = np.linalg.norm(values[row] - around, axis=1).min() > least / 2
    return sudden


def _has_lost_planes(sums: np.ndarray) -> np.ndarray:
    """(T,) whether a plane of the (T, planes) `sums` has gone dark between two that have not."""
    typical = np.median(sums, axis=0)
    full = typical > 0.3 * typical.max()
    shares = sums[:, full] / typical[full]
    noise = 1.4826 * np.median(np.abs(shares - 1), axis=0)
    is_dark = 1 - shares > np.maximum(_LEAST_PLANE_LOSS, 8 * noise)
    is_whole = shares > 0.85
    below = np.logical_or.accumulate(is_whole, axis=1)
    above = np.logical_or.accumulate(is_whole[:, ::-1], axis=1)[:, ::-1]
    return np.any(is_dark & below & above, axis=1)


def _interior_signs(volume: np.ndarray) -> np.ndarray | None:
    """A random sign for each voxel with data, but 0 near their edge. None if there is none."""
    has_data = np.isfinite(volume) & (volume != 0)
    if not has_data.any():
        return None
    sizes = np.abs(volume)
    for edge in range(_EDGE, -1, -1):
        empty = np.pad(~has_data, 1, constant_values=True)
        grow(empty, [edge if size > 4 * edge else 0 for size in volume.shape])
        interior = ~empty[1:-1, 1:-1, 1:-1]
        if sizes.sum(where=interior, dtype=float) >= 0.2 * sizes.sum(where=has_data, dtype=float):
            break
    signs = 2 * np.random.default_rng(1).integers(0, 2, volume.shape, np.int8) - 1
    return signs * interior


@summing_kernel
def _sketch(
    volume: np.ndarray, signs: np.ndarray, starts: np.ndarray, bins: np.ndarray, planes: np.ndarray
) -> None:
    slices, rows, columns = volume.shape
    column_sums = planes[slices + rows :]
    for k in range(slices):
        for j in range(rows):
            total, some_bins = np.float64(0), bins[starts[k, j] :]
            for i in range(columns):
                value, sign = np.float64(volume[k, j, i]), signs[k, j, i]
                value = value if abs(value) < 1e30 and sign != 0 else np.float64(0)
                some_bins[i] += sign * value
                column_sums[i] += value
                total += value
            planes[k] += total
            planes[slices + j] += total
