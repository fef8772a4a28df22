"""What each voxel sees of each tissue, with the surfaces in place, offset, or off at random."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from laminar_app.compute import lean_kernel, unsigned
from laminar_app.extraction.acquisition import Acquisition
from laminar_app.extraction.boundaries import Boundaries
from laminar_app.extraction.imaging import imaged
from laminar_app.geometry import Grid

OFFSET = 0.25  # mm
# Of the white and the pial surface, outwards in mm.
OFFSETS = tuple((white, pial) for white in (-OFFSET, OFFSET) for pial in (-OFFSET, OFFSET))
OFFSET_NAMES = tuple(f"white_{w}_pial_{p}" for w in ("in", "out") for p in ("in", "out"))
_ENOUGH_VOXELS = 20_000


@dataclass(frozen=True, eq=False)
class Waves:
    """How the share beneath a boundary changes in n voxels, as that moves out by d mm.

    Each of M `frequencies` ω adds `sines` sin(ωd) + `versines` (1 - cos(ωd)), which are (n, M),
    times its (M, L + 1) `shapes` at that boundary. Unlike a parabola, that levels off as edges do.
    """

    frequencies: np.ndarray
    sines: np.ndarray
    versines: np.ndarray
    shapes: np.ndarray


@dataclass(frozen=True, eq=False)
class ImagedTissues:
    """`beneath` is (n, L + 1, 3) float32: the image of all that lies beneath each boundary.

    It is given in the (n,) ascending flat `voxels`, for the boundary moved in by `OFFSET`, in
    place, and moved out. Without offsets its last axis has the middle one alone. Ringing makes
    shares negative or more than one, but those of a voxel still sum to one.
    """

    voxels: np.ndarray
    bounds: np.ndarray
    beneath: np.ndarray
    following: np.ndarray | None = None  # see `Boundaries.following`

    @classmethod
    def of(
        cls,
        boundaries: Boundaries,
        bounds: np.ndarray,
        acquisition: Acquisition,
        series: Grid,
        voxels: np.ndarray,
        offsets: bool = True,
        in_place: np.ndarray | None = None,
    ) -> "ImagedTissues":
        """With `offsets`, (n, L + 1) images `in_place` that are known are not drawn again."""
        shifts = (-OFFSET, 0, OFFSET) if offsets else (0,)
        if not len(voxels):
            return cls(voxels, bounds, np.empty((0, len(bounds), len(shifts)), np.float32))
        drawn = shifts if in_place is None else (-OFFSET, OFFSET)
        values = imaged(lambda grid: boundaries.enclosed(grid, drawn), acquisition, series, voxels)
        values = values.reshape(len(voxels), len(bounds), len(drawn))
        if in_place is not None:
            values = np.insert(values, 1, in_place, axis=2)
        return cls(voxels, bounds, values)

    def at(self, voxels: np.ndarray) -> "ImagedTissues":
        """For some of its voxels."""
        places = np.searchsorted(self.voxels, voxels)
        assert np.array_equal(self.voxels[places], voxels)
        following = None if self.following is None else self.following.take(places, 0)
        return ImagedTissues(voxels, self.bounds, self.beneath.take(places, 0), following)

    @property
    def shares(self) -> np.ndarray:
        """(n, L + 2) of white matter, each layer and CSF."""
        in_place = self.beneath[..., self.beneath.shape[2] // 2]
        shares = _as_tissues(in_place.astype(float))
        shares[:, -1] += 1
        return shares

    def change(self, white: float, pial: float) -> np.ndarray:
        """(n, L + 2) change of the shares as these surfaces move out by up to `OFFSET` mm.

        The boundaries between follow, on the parabola through their three images.
        """
        following = self.bounds if self.following is None else self.following
        steps = ((white + following * (pial - white)) / OFFSET).astype(np.float32)
        return _as_tissues(steps * OFFSET * self.slopes + steps**2 / 2 * self.bend)

    def expected_change(
        self, shifts: ArrayLike, variances: ArrayLike, patch: np.ndarray | None = None
    ) -> np.ndarray:
        """(n, L + 2) of the shares, if the boundaries lie further out by Gaussian `shifts` in mm.

        Both broadcast to (P, L + 1), for the voxels' (n,) `patch` numbers or else for one patch. A
        shift turns each wave's phase and a variance fades it: so a large error mixes the layers
        fully, and no further.
        """
        waves, (count, edges, _) = self.waves, self.beneath.shape
        shifts, variances = (np.array(v, "f4", ndmin=2)[..., None] for v in (shifts, variances))
        phases = waves.frequencies * shifts
        fading = np.exp(-(waves.frequencies**2) / 2 * variances)
        gains = fading * np.sin(phases), 1 - fading * np.cos(phases)
        by_sine, by_versine = (gain * waves.shapes.T for gain in gains)
        patch = np.zeros(count, int) if patch is None else patch
        change = np.empty((count, edges), "f4")
        _add_waves(waves.sines, waves.versines, by_sine, by_versine, patch, change)
        return _as_tissues(change)

    @cached_property
    def waves(self) -> Waves:
        """The modes of the images' second derivative across the cortex, in terms of the images."""
        rise, bend, step = self.slopes * OFFSET, self.bend, len(self.voxels) // _ENOUGH_VOXELS + 1
        some = np.insert(self.beneath[::step, :, 1].astype(float), 0, 1, axis=1)
        rates, modes = np.linalg.eig(np.linalg.lstsq(some, bend[::step], rcond=1e-3)[0][1:])
        modes = modes.real + modes.imag  # a conjugate pair shares a frequency, and spans a plane
        angles = np.arccos(1 + rates.real.clip(-3, -1e-2) / 2)  # over one `OFFSET`
        return Waves(
            (angles / OFFSET).astype("f4"),
            rise @ (modes / np.sin(angles)).astype("f4"),
            bend @ (modes / (2 - 2 * np.cos(angles))).astype("f4"),
            np.linalg.pinv(modes).astype("f4"),
        )

    @property
    def slopes(self) -> np.ndarray:
        """(n, L + 1) growth of the share beneath each boundary, per mm that it moves out."""
        return (self.beneath[..., 2] - self.beneath[..., 0]) / (2 * OFFSET)

    @property
    def bend(self) -> np.ndarray:
        """(n, L + 1) second difference of those shares, over steps of `OFFSET`."""
        return self.beneath[..., 0] + self.beneath[..., 2] - 2 * self.beneath[..., 1]


@lean_kernel
def _add_waves(
    sines: np.ndarray,
    versines: np.ndarray,
    by_sine: np.ndarray,
    by_versine: np.ndarray,
    patch: np.ndarray,
    change: np.ndarray,
) -> None:
    """Each voxel's (n, M) amounts, by its patch's (P, L + 1, M) gains."""
    for n in range(len(patch)):
        p = unsigned(patch[n])
        for b in range(change.shape[1]):
            total = np.float32(0)
            for m in range(sines.shape[1]):
                total += sines[n, m] * by_sine[p, b, m] + versines[n, m] * by_versine[p, b, m]
            change[n, b] = total


def _as_tissues(change_beneath: np.ndarray) -> np.ndarray:
    """(n, L + 2) from (n, L + 1). On rows so short, a product is far quicker than `np.diff`."""
    count = change_beneath.shape[1]
    steps = np.eye(count, count + 1) - np.eye(count, count + 1, 1)
    return change_beneath @ steps.astype(change_beneath.dtype)
