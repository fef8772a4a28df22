"""What a registration found, and how far it can be trusted."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from laminar_app.geometry import Cortex, Grid
from laminar_app.registration.warp import Warp

# The expected error at which a region is flagged, as a share of a layer or of a voxel, whichever is
# the thinner. It is seldom out by a factor of two, so a voxel of error is nearly always flagged.
TOLERATED_SHARE = 0.4


@dataclass(frozen=True)
class RegionQuality:
    """Means over a region's vertices inside the image; NaN if it has none."""

    contrast_before: float
    contrast_linear: float
    contrast_after: float
    disagreement: float
    moved: float
    error: float
    confidence: float
    flagged: bool


@dataclass(frozen=True, eq=False)
class Registration:
    """The cortex moved by `warp`. `method` is the one whose result was kept.

    `pe_direction` is a unit world vector, or None if none was given or needed. `contrast_sign` is
    1 where grey matter is brighter than white. `finest_scale` is the length in mm over which
    a refined field is smooth, and `resolution` the size of the image's voxels.

    The float32 (N,) arrays are NaN at vertices without data. Contrasts are in percent, positive
    when they have the expected sign: at the start, after the linear fit, and after the kept one.
    The last two come from fits to the half of the cortex that the vertex is not in.
    `disagreement` is the distance in mm between those two fits, `moved` that from the start to the
    result, and `error` the one expected between the result and the right place.
    """

    cortex: Cortex
    warp: Warp
    method: str
    failed: bool
    notes: tuple[str, ...]
    pe_direction: np.ndarray | None
    pe_estimated: bool
    contrast_sign: int
    finest_scale: float | None
    resolution: float
    contrast_before: np.ndarray
    contrast_linear: np.ndarray
    contrast_after: np.ndarray
    disagreement: np.ndarray
    moved: np.ndarray
    error: np.ndarray
    pooled: tuple[str, ...] = ()  # names of the runs whose average was fitted, if any
    fieldmap: str | None = None  # the name of the one that the fit set out from

    @property
    def linear(self) -> np.ndarray:
        """(4, 4): the linear part, from the surfaces as given to the image's world."""
        return self.warp.linear

    @cached_property
    def confidence(self) -> np.ndarray:
        """(N,) from 0 to 1: a half where the expected error is half a voxel."""
        confidence = 1 / (1 + (self.error * np.float32(2 / self.resolution)) ** 4)
        return 0 * confidence if self.failed else confidence

    def displacement(self, grid: Grid) -> np.ndarray:
        """Float32 mm along `pe_direction`, that the tissue in each voxel was moved in all."""
        direction = np.zeros(3) if self.pe_direction is None else self.pe_direction
        return self.warp.displacement(grid, direction)

    def quality(
        self, vertices: np.ndarray | slice = slice(None), layer_thickness: float = np.nan
    ) -> RegionQuality:
        """Summarise the vertices that a mask, indices or a slice pick out."""
        error = _mean(self.error[vertices])
        tolerated = TOLERATED_SHARE * float(np.fmin(self.resolution, layer_thickness))
        return RegionQuality(
            contrast_before=_mean(self.contrast_before[vertices]),
            contrast_linear=_mean(self.contrast_linear[vertices]),
            contrast_after=_mean(self.contrast_after[vertices]),
            disagreement=_mean(self.disagreement[vertices]),
            moved=_mean(self.moved[vertices]),
            error=error,
            confidence=_mean(self.confidence[vertices]),
            flagged=self.failed or error > tolerated,
        )


def _mean(values: np.ndarray) -> float:
    values = values[np.isfinite(values)]
    return float(values.mean(dtype=np.float64)) if len(values) else float("nan")
