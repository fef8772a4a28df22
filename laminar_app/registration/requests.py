"""What the image asks of a warp, pooled over small cells so that the system to solve is small."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from laminar_app.compute import kernel
from laminar_app.registration.probes import Probes


@dataclass(frozen=True, eq=False)
class Requests:
    """Moving cell c by v, before the warp, gains 2 `pull[c]` · v − v · `precision[c]` v.

    `centres` (C, 3) are mm before the warp, `precision` is (C, 3, 3) in 1/mm², and `pull` is
    (C, 3) in 1/mm. `patch` and `half` are those of the cell's probes.
    """

    centres: np.ndarray
    precision: np.ndarray
    pull: np.ndarray
    patch: np.ndarray
    half: np.ndarray
    cell_size: float

    @classmethod
    def pooled(cls, probes: Probes, offsets: np.ndarray, weights: np.ndarray) -> "Requests":
        """From the (N,) mm that each probe should move along its normal, and (N,) `weights`."""
        count = int(probes.cell.max(initial=0)) + 1
        sums, member = np.zeros((count, 5, 3)), np.zeros(count, np.int64)
        _pool(probes.cell, probes.points, probes.normals, offsets, weights, sums, member)
        totals = sums[:, 0, 0] + sums[:, 1, 1] + sums[:, 2, 2]
        used = np.flatnonzero(totals > 1e-9)
        sums, member = sums.take(used, 0), member[used]
        centres = sums[:, 4] / totals[used, None]
        patch, half = probes.patch[member], probes.half[member]
        return cls(centres, sums[:, :3].copy(), sums[:, 3].copy(), patch, half, probes.cell_size)

    def __len__(self) -> int:
        return len(self.centres)

    def __getitem__(self, which: np.ndarray) -> "Requests":
        arrays = (self.centres, self.precision, self.pull, self.patch, self.half)
        centres, precision, pull, patch, half = (array[which] for array in arrays)
        return Requests(centres, precision, pull, patch, half, self.cell_size)

    @cached_property
    def weights(self) -> np.ndarray:
        """(C,) precision along an average direction."""
        return np.einsum("cii->c", self.precision) / 3

    @property
    def typical_weight(self) -> float:
        """The weight of the cell that the average probe is in."""
        return float(np.sum(self.weights**2) / np.sum(self.weights))

    def scaled(self, factors: float | np.ndarray) -> "Requests":
        """With all cells' weights, or each one's, multiplied."""
        column = np.reshape(factors, (-1, 1))
        return replace(self, precision=column[:, None] * self.precision, pull=column * self.pull)

    def after(self, moves: np.ndarray) -> "Requests":
        """What is left to ask once the cells have made the (C, 3) `moves`."""
        return replace(self, pull=self.pull - np.einsum("cij,cj->ci", self.precision, moves))

    def gains(self, moves: np.ndarray) -> np.ndarray:
        """(C,) fall in the weighted squared offsets that (C, 3) `moves` bring."""
        return np.einsum("ci,ci->c", self.pull + self.after(moves).pull, moves)

    def dispersion(self) -> float:
        """How much more the patches scatter than their precision says, as a ratio of variances.

        Neighbouring probes share voxels and anatomy, so they are worth fewer independent ones.
        """
        pulls = sum(np.bincount(self.patch, column) ** 2 for column in self.pull.T)
        totals = 3 * np.bincount(self.patch, self.weights)
        return max(float(np.sum(pulls) / np.sum(totals)), 1e-3)


@kernel
def _pool(
    cell: np.ndarray,
    points: np.ndarray,
    normals: np.ndarray,
    offsets: np.ndarray,
    weights: np.ndarray,
    sums: np.ndarray,
    member: np.ndarray,
) -> None:
    """Per cell: three rows of precision, the pull and the weighted position, and one probe."""
    for probe in range(len(cell)):
        weight, home = weights[probe], cell[probe]
        if not weight > 0:
            continue
        member[home] = probe
        for i in range(3):
            weighted = weight * normals[probe, i]
            for j in range(3):
                sums[home, i, j] += weighted * normals[probe, j]
            sums[home, 3, i] += weighted * offsets[probe]
            sums[home, 4, i] += weight * points[probe, i]
