"""The points of the cortex at which the image is read."""

from dataclasses import dataclass, replace

import numpy as np

from laminar_app.geometry import Cortex
from laminar_app.geometry.cubes import number_rows

_COARSEST_AREA = 2.0  # mm² per vertex; FreeSurfer's own meshes have about 0.7


@dataclass(frozen=True, eq=False)
class Probes:
    """Points of a surface before registration, with (N, 3) unit normals and (N,) thickness in mm.

    Space is cut into cubic cells, numbered in `cell`. Eight cells make a `patch`, and patches
    alternate between the two halves like a chessboard. Neighbouring vertices share voxels and
    anatomy, so only whole patches can be held out of a fit.
    """

    points: np.ndarray
    normals: np.ndarray
    thickness: np.ndarray
    cell: np.ndarray
    patch: np.ndarray
    half: np.ndarray
    cell_size: float

    @classmethod
    def at(
        cls, points: np.ndarray, normals: np.ndarray, thickness: np.ndarray, cell_size: float
    ) -> "Probes":
        cubes = np.floor(points / cell_size).astype(np.int64)
        patches = cubes >> 1
        half = (patches[:, 0] + patches[:, 1] + patches[:, 2]) % 2 == 1
        cell, patch = number_rows(cubes), number_rows(patches)
        return cls(points, normals, thickness, cell, patch, half, cell_size)

    def __len__(self) -> int:
        return len(self.points)

    def __getitem__(self, which: np.ndarray) -> "Probes":
        if which.dtype == bool:
            which = np.flatnonzero(which)
        arrays = {k: v.take(which, axis=0) for k, v in vars(self).items() if k != "cell_size"}
        return replace(self, **arrays)

    def thinned(self, most: int) -> "Probes":
        """At most `most` probes, spread over all."""
        return self if len(self) <= most else self[spread(len(self), most)]


def spread(count: int, most: int) -> np.ndarray:
    """Up to `most` rising indices below `count`, without a period that a mesh could share."""
    if count <= most:
        return np.arange(count)
    jitter = np.arange(most) * (np.sqrt(5) - 1) / 2
    jitter -= np.floor(jitter)
    bounds = np.arange(most + 1) * count // most
    return bounds[:-1] + (jitter * np.diff(bounds)).astype(np.int64)


def densified(cortex: Cortex, resolution: float) -> Cortex:
    """Split a coarse mesh's triangles until it reads most voxels. Old vertices come first."""
    while len(cortex.faces):
        if np.mean(cortex.white_mesh.vertex_areas) <= max(_COARSEST_AREA, resolution**2):
            break
        cortex = _subdivided(cortex)
    return cortex


def _subdivided(cortex: Cortex) -> Cortex:
    count = len(cortex)
    starts, ends = cortex.faces.astype(np.int64), cortex.faces[:, [1, 2, 0]]
    keys = np.minimum(starts, ends) * count + np.maximum(starts, ends)
    edges, middles = np.unique(keys.ravel(), return_inverse=True)
    one, other = np.divmod(edges, count)
    (a, b, c), (ab, bc, ca) = cortex.faces.T, count + middles.reshape(-1, 3).T
    corners = [(a, ab, ca), (b, bc, ab), (c, ca, bc), (ab, bc, ca)]
    return Cortex(
        np.concatenate([cortex.white, (cortex.white[one] + cortex.white[other]) / 2]),
        np.concatenate([cortex.pial, (cortex.pial[one] + cortex.pial[other]) / 2]),
        np.concatenate([np.column_stack(corner) for corner in corners]).astype(np.int32),
        np.concatenate([cortex.is_cortex, cortex.is_cortex[one] & cortex.is_cortex[other]]),
    )
