"""A region's mean image as a function of how far its surfaces are off, patch by patch."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from laminar_app.compute import kernel, summing_kernel
from laminar_app.extraction.tissues import ImagedTissues, Waves
from laminar_app.geometry import Grid
from laminar_app.geometry.cubes import number_cubes

# A patch's own terms: its outward shifts of white and pial in mm, its gain, the tilt of that per
# mm, and how much brighter its CSF is.
SHIFTS, GAIN, TILT, CSF, OWN_TERMS = slice(0, 2), 2, slice(3, 6), 6, 7
_PATCH, _PATCH_VOXELS = 3.0, 3.5  # its side is at least so many mm, and so many voxels
_NEIGHBOURS = 4


@dataclass(frozen=True, eq=False)
class Ridges:
    """For n voxels in P patches, of which each has (P,) `counts` that are `trusted`.

    `seen` is the image over its patch's mean, and `within` is (n, 3) mm from the patch's centre.
    `following` is (P, L + 1), and the (P, 3) `centres` are in sides of a patch.
    """

    patch: np.ndarray
    counts: np.ndarray
    trusted: np.ndarray
    seen: np.ndarray
    within: np.ndarray
    shares: np.ndarray
    waves: Waves
    following: np.ndarray
    centres: np.ndarray

    @classmethod
    def of(
        cls,
        tissues: ImagedTissues,
        grid: Grid,
        mean: np.ndarray,
        places: np.ndarray,
        trusted: np.ndarray,
    ) -> "Ridges":
        side = max(_PATCH, _PATCH_VOXELS * np.cbrt(grid.voxel_volume))
        patch = number_cubes(places - places.min(axis=0), side)
        counts = np.bincount(patch, trusted)

        def patch_mean(values: np.ndarray) -> np.ndarray:
            return (np.bincount(patch, np.where(trusted, values, 0)) / counts.clip(1))[patch]

        points = grid.to_world(grid.indices(tissues.voxels))
        within = np.column_stack([axis - patch_mean(axis) for axis in points.T]).astype("f4")
        seen = np.divide(mean, patch_mean(mean), out=np.zeros(len(mean)), where=trusted)
        following, sizes = np.tile(tissues.bounds, (len(counts), 1)), np.bincount(patch)

        def by_patch(table: np.ndarray) -> np.ndarray:
            return np.column_stack([np.bincount(patch, column) / sizes for column in table.T])

        if tissues.following is not None:
            following = by_patch(tissues.following)
        voxels = seen, within, tissues.shares, tissues.waves
        return cls(patch, counts, trusted, *voxels, following, by_patch(places) / side)

    def plain_signals(self, profiles: np.ndarray) -> np.ndarray:
        """(L + 2,) of the tissues, as a sum of (L + 2, m) `profiles`, were nothing shifted."""
        shares = self.shares.compress(self.trusted, 0)
        products, sums = shares.T @ shares, self.seen[self.trusted] @ shares
        return profiles @ np.linalg.lstsq(profiles.T @ products @ profiles, sums @ profiles)[0]

    def linearised(self, own: np.ndarray, signals: np.ndarray) -> np.ndarray:
        """(n, 7 + k + 1): the slopes by the (P, 7) `own` terms and k `signals`, and the rest."""
        waves = self.waves
        phases = self._at_boundaries(own[:, SHIFTS])[..., None] * waves.frequencies
        turns = np.stack([np.sin(phases), np.cos(phases)], axis=2) * waves.shapes.T[:, None]
        table = np.empty((len(self.patch), OWN_TERMS + len(signals) + 1), np.float32)
        voxels = self.patch, self.seen, self.within, self.shares, waves.sines, waves.versines
        patches = turns, self.following, own
        _linearise(*voxels, waves.frequencies, waves.shapes, *patches, signals, table)
        return table

    def sums(self, table: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """(P, m, m) weighted products of the (n, m) table's columns, in each patch."""
        return _sums(table, weights, *self._members)

    def spread_within(self, shifts: np.ndarray) -> np.ndarray:
        """(P, 2, 2) covariance within each patch, as the (P, 2) shifts slope to its neighbours."""
        distances, others = KDTree(self.centres).query(self.centres, range(2, 2 + _NEIGHBOURS))
        rises = (shifts[others] - shifts[:, None]) / distances.clip(0.5)[..., None]
        return rises.transpose(0, 2, 1) @ rises / _NEIGHBOURS / 6  # a twelfth for each of two axes

    def by_boundary(self, shifts: np.ndarray, doubts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(P, L + 1) shifts and variances, from the (P, 2) and (P, 2, 2) of white and pial."""
        white, pial = (self._at_boundaries(doubts[:, row]) for row in range(2))
        return self._at_boundaries(shifts), white + self.following * (pial - white)

    @cached_property
    def _members(self) -> tuple[np.ndarray, np.ndarray]:
        """The voxels in the order of their patches, and where each patch ends."""
        return np.argsort(self.patch, kind="stable"), np.cumsum(np.bincount(self.patch))

    def _at_boundaries(self, pairs: np.ndarray) -> np.ndarray:
        """(P, L + 1), between each patch's (P, 2) values at white and pial."""
        white, pial = np.hsplit(pairs.astype("f4"), 2)
        return white + self.following * (pial - white)


@kernel
def _linearise(
    patch: np.ndarray,
    seen: np.ndarray,
    within: np.ndarray,
    shares: np.ndarray,
    sines: np.ndarray,
    versines: np.ndarray,
    frequencies: np.ndarray,
    shapes: np.ndarray,
    turns: np.ndarray,
    following: np.ndarray,
    own: np.ndarray,
    signals: np.ndarray,
    table: np.ndarray,
) -> None:
    last = len(signals) - 1
    for n in range(len(patch)):
        p = patch[n]
        gain = own[p, GAIN]
        for axis in range(3):
            gain += own[p, GAIN + 1 + axis] * within[n, axis]
        expected = white = pial = below = 0.0
        for b in range(last):
            moved = ridge = 0.0
            for m in range(len(frequencies)):
                sine, cosine = turns[p, b, 0, m], turns[p, b, 1, m]
                moved += sines[n, m] * sine + versines[n, m] * (shapes[m, b] - cosine)
                ridge += frequencies[m] * (sines[n, m] * cosine + versines[n, m] * sine)
            share, below = shares[n, b] + moved - below, moved
            expected += share * signals[b]
            table[n, OWN_TERMS + b] = gain * share
            ridge *= signals[b] - signals[b + 1]
            white += ridge * (1 - following[p, b])
            pial += ridge * following[p, b]
        csf = shares[n, last] - below
        expected += csf * (signals[last] + own[p, CSF])
        table[n, 0], table[n, 1], table[n, GAIN] = gain * white, gain * pial, expected
        for axis in range(3):
            table[n, GAIN + 1 + axis] = expected * within[n, axis]
        table[n, CSF] = table[n, OWN_TERMS + last] = gain * csf
        table[n, OWN_TERMS + last + 1] = seen[n] - gain * expected


@summing_kernel
def _sums(
    table: np.ndarray, weights: np.ndarray, order: np.ndarray, ends: np.ndarray
) -> np.ndarray:
    size, start = table.shape[1], 0
    sums = np.empty((len(ends), size, size))
    for p in range(len(ends)):
        columns = np.empty((size, ends[p] - start))
        for n in range(columns.shape[1]):
            voxel = order[start + n]
            root = np.sqrt(weights[voxel])
            for i in range(size):
                columns[i, n] = root * table[voxel, i]
        for i in range(size):
            for j in range(i + 1):
                total = 0.0
                for n in range(columns.shape[1]):
                    total += columns[i, n] * columns[j, n]
                sums[p, i, j] = sums[p, j, i] = total
        start = ends[p]
    return sums
