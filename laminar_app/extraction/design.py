"""The spatial design of a region: which voxels, and what each is made of."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from laminar_app.geometry import Grid

# A tissue that fills less than this many voxels in all is absent from the design.
LEAST_SUPPORT = 1e-3
LEAST_VOXELS_PER_COLUMN = 3
# Fractions are float32, so a design conditioned worse than this is singular as far as we know.
SINGULAR_CONDITION = 1e5


@dataclass(frozen=True, eq=False)
class Design:
    """(n,) flat `voxels` of `grid`, and their (n, L + 2) float64 `fractions`: wm, layers, CSF.

    The (n, q) `nuisance` columns are fitted along, and not reported. A scanner's ringing makes
    some fractions negative, so such a design is told which of the (L + 2,) tissues are `held`.
    """

    grid: Grid
    voxels: np.ndarray
    fractions: np.ndarray
    nuisance: np.ndarray | None = None
    held: np.ndarray | None = None

    def of_rows(self, rows: np.ndarray) -> "Design":
        nuisance = None if self.nuisance is None else self.nuisance[rows]
        return Design(self.grid, self.voxels[rows], self.fractions[rows], nuisance, self.held)

    def values_in(self, volume: np.ndarray) -> np.ndarray:
        """(n,) from a 3D array on the grid."""
        return volume.ravel(order="F").take(self.voxels)

    def times(self, gain: np.ndarray) -> "Design":
        """With an (n,) gain in each voxel."""
        nuisance = None if self.nuisance is None else gain[:, None] * self.nuisance
        return replace(self, fractions=gain[:, None] * self.fractions, nuisance=nuisance)

    def plus(self, change: np.ndarray) -> "Design":
        """With an (n, L + 2) change of the fractions, and the same tissues."""
        return replace(self, fractions=self.fractions + change, held=self.present)

    def resolution(self, truth: "Design") -> tuple[float, float]:
        """The worst leakage and noise amplification of a layer, by least squares on the tissues.

        Leakage is the largest error of the point-spread matrix, for voxels that hold `truth`.
        """
        tissues = self.columns[:, : self.present.sum()]
        inverse = np.zeros((len(self.present),) * 2)
        inverse[np.ix_(self.present, self.present)] = np.linalg.pinv(tissues.T @ tissues)
        errors = inverse @ (self.fractions.T @ truth.fractions) - np.eye(len(inverse))
        variances = np.abs(inverse.diagonal() * self.totals)
        return float(np.abs(errors[1:-1]).max()), float(np.sqrt(variances[1:-1].max()))

    @cached_property
    def totals(self) -> np.ndarray:
        """(L + 2,) how many voxels each tissue fills."""
        return np.einsum("nk->k", self.fractions)

    @cached_property
    def grey_volume(self) -> float:
        """In mm³."""
        return float(self.totals[1:-1].sum()) * self.grid.voxel_volume

    @cached_property
    def present(self) -> np.ndarray:
        """(L + 2,) which tissues the voxels hold. A masked image may have no CSF, say."""
        return self.totals > LEAST_SUPPORT if self.held is None else self.held

    @cached_property
    def columns(self) -> np.ndarray:
        """(n, m): the present tissues, and then an orthonormal basis of the nuisance."""
        tissues = self.fractions if self.present.all() else self.fractions[:, self.present]
        if self.nuisance is None:
            return tissues
        basis, strengths, _ = np.linalg.svd(self.nuisance, full_matrices=False)
        return np.hstack([tissues, basis[:, strengths > LEAST_SUPPORT]])

    @cached_property
    def condition(self) -> float:
        """Condition number of the `columns`, each scaled to unit length."""
        if not self.present[1:-1].all():
            return np.inf
        gram = self.columns.T @ self.columns
        scale = np.sqrt(gram.diagonal())
        least, *_, most = np.linalg.eigvalsh(gram / np.outer(scale, scale))[[0, -1]]
        return float(np.sqrt(most / least)) if least > 0 else np.inf

    def defect(self, must_invert: bool = True) -> str | None:
        """Why no layer signals can be taken from this design, if that is so."""
        count, needed = len(self.voxels), LEAST_VOXELS_PER_COLUMN * self.fractions.shape[1]
        if count < needed:
            return f"too small: {count} voxels, and {needed} are needed for this many layers"
        if not self.present[1:-1].all():
            return "rank-deficient: a layer lies in none of its voxels"
        if must_invert and self.condition > SINGULAR_CONDITION:
            return "rank-deficient: its voxels cannot tell the layers apart; use fewer layers"
        return None
