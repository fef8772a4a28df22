"""A region's mean image as a function of how far its surfaces are off, patch by patch.

As a boundary moves, a voxel's share beneath it is taken to follow a sine wave through its three
known values. Unlike a parabola, that levels off as an edge does.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from laminar_app.compute import kernel, summing_kernel
from laminar_app.extraction.tissues import OFFSET, ImagedTissues
from laminar_app.geometry import Grid
from laminar_app.geometry.cubes import number_cubes

# A patch's own terms: its outward shifts of white and pial in mm, its gain, the tilt of that per
# mm, and how much brighter its CSF is.
SHIFTS, GAIN, TILT, CSF, OWN_TERMS = slice(0, 2), 2, slice(3, 6), 6, 7
_PATCH, _PATCH_VOXELS = 3.0, 3.5  # its side is at least so many mm, and so many voxels
_REACH = 2.2  # radians


@dataclass(frozen=True, eq=False)
class Ridges:
    """For n voxels in P patches, of which each has (P,) `counts` that are `trusted`.

    A shift of d mm adds `sine` sin(ωd) + `versine` (1 - cos(ωd)) to the share beneath a boundary.
    Those two and `following` are (n, L + 1), and ω is the `frequency`. `seen` is the image over
    its patch's mean, and `within` is (n, 3) mm from the patch's centre.
    """

    patch: np.ndarray
    counts: np.ndarray
    trusted: np.ndarray
    seen: np.ndarray
    within: np.ndarray
    shares: np.ndarray
    following: np.ndarray
    sine: np.ndarray
    versine: np.ndarray
    frequency: float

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
        rise, bend = tissues.slopes * OFFSET, tissues.bend
        angle = float(2 * np.arctan2(np.linalg.norm(bend), 2 * np.linalg.norm(rise)).clip(0.01))
        following = tissues.bounds if tissues.following is None else tissues.following
        return cls(
            *(patch, counts, trusted, seen, within, tissues.shares),
            np.ascontiguousarray(np.broadcast_to(following, rise.shape), "f4"),
            rise / np.float32(np.sin(angle)),
            bend / np.float32(2 - 2 * np.cos(angle)),
            angle / OFFSET,
        )

    @property
    def reach(self) -> float:
        """The largest shift that it can follow, in mm."""
        return _REACH / self.frequency

    def plain_signals(self, profiles: np.ndarray) -> np.ndarray:
        """(L + 2,) of the tissues, as a sum of (L + 2, m) `profiles`, were nothing shifted."""
        columns = self.shares @ profiles * self.trusted[:, None]
        return profiles @ np.linalg.lstsq(columns.T @ columns, columns.T @ self.seen)[0]

    def linearised(self, own: np.ndarray, signals: np.ndarray) -> np.ndarray:
        """(n, 7 + k + 1): the slopes by the (P, 7) `own` terms and k `signals`, and the rest."""
        angles = self._at_boundaries(self.frequency * own[:, SHIFTS])
        table = np.empty((len(angles), OWN_TERMS + len(signals) + 1), np.float32)
        waves = self.sine, self.versine, np.sin(angles), np.cos(angles), self.frequency
        voxels = self.patch, self.seen, self.within, self.shares, self.following
        _linearise(*voxels, *waves, own, signals, table)
        return table

    def sums(self, table: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """(P, m, m) weighted products of the (n, m) table's columns, in each patch."""
        return _sums(table, weights, *self._members)

    def by_boundary(self, shifts: np.ndarray, doubts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(n, L + 1) shifts and variances, from the patches' (P, 2) and (P, 2, 2) ones."""
        white, pial = (self._at_boundaries(doubts[:, row]) for row in range(2))
        return self._at_boundaries(shifts), white + self.following * (pial - white)

    @cached_property
    def _members(self) -> tuple[np.ndarray, np.ndarray]:
        """The voxels in the order of their patches, and where each patch ends."""
        return np.argsort(self.patch, kind="stable"), np.cumsum(np.bincount(self.patch))

    def _at_boundaries(self, pairs: np.ndarray) -> np.ndarray:
        """(n, L + 1) float32, between each patch's (P, 2) values at white and pial."""
        white, pial = (values.astype("f4")[self.patch, None] for values in pairs.T)
        return white + self.following * (pial - white)


@kernel
def _linearise(
    patch: np.ndarray,
    seen: np.ndarray,
    within: np.ndarray,
    shares: np.ndarray,
    following: np.ndarray,
    sine: np.ndarray,
    versine: np.ndarray,
    sines: np.ndarray,
    cosines: np.ndarray,
    frequency: float,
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
            moved = sine[n, b] * sines[n, b] + versine[n, b] * (1 - cosines[n, b])
            share, below = shares[n, b] + moved - below, moved
            expected += share * signals[b]
            table[n, OWN_TERMS + b] = gain * share
            ridge = frequency * (sine[n, b] * cosines[n, b] + versine[n, b] * sines[n, b])
            ridge *= signals[b] - signals[b + 1]
            white += ridge * (1 - following[n, b])
            pial += ridge * following[n, b]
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
