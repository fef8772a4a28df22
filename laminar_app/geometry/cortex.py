"""The cortex as a pair of surfaces with matching vertices."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from laminar_app.geometry.grid import transform_points
from laminar_app.geometry.mesh import Mesh

# FreeSurfer pins the pial surface to the white one on the medial wall.
MEDIAL_WALL_THICKNESS = 0.1


@dataclass(frozen=True, eq=False)
class Cortex:
    """One hemisphere or both, in one mesh. Vertex i's *column* runs from `white[i]` to `pial[i]`.

    `white` and `pial` are (N, 3) float64 RAS mm, `faces` is (F, 3) int32 and faces the pial side,
    and the (N,) `is_cortex` is false on the medial wall.
    """

    white: np.ndarray
    pial: np.ndarray
    faces: np.ndarray
    is_cortex: np.ndarray

    @classmethod
    def from_surfaces(
        cls,
        white: np.ndarray,
        pial: np.ndarray,
        faces: np.ndarray,
        is_cortex: np.ndarray | None = None,
    ) -> "Cortex":
        """Accept arrays of any type and either winding. Columns without length are medial wall."""
        white = np.ascontiguousarray(white, dtype=np.float64)
        pial = np.ascontiguousarray(pial, dtype=np.float64)
        faces = np.ascontiguousarray(faces, dtype=np.int32)
        mesh = Mesh(white, faces)
        if np.einsum("ij,ij,i->", mesh.vertex_normals, pial - white, mesh.vertex_areas) < 0:
            faces = np.ascontiguousarray(faces[:, ::-1])
        thick = np.linalg.norm(pial - white, axis=1) > MEDIAL_WALL_THICKNESS
        return cls(white, pial, faces, thick if is_cortex is None else thick & is_cortex)

    @classmethod
    def join(cls, parts: Sequence["Cortex"]) -> "Cortex":
        """One mesh with the vertices of all parts, in order."""
        starts = np.cumsum([0] + [len(part) for part in parts[:-1]], dtype=np.int32)
        return cls(
            np.concatenate([part.white for part in parts]),
            np.concatenate([part.pial for part in parts]),
            np.concatenate([part.faces + at for part, at in zip(parts, starts, strict=True)]),
            np.concatenate([part.is_cortex for part in parts]),
        )

    def __len__(self) -> int:
        return len(self.white)

    @cached_property
    def white_mesh(self) -> Mesh:
        return Mesh(self.white, self.faces)

    @cached_property
    def pial_mesh(self) -> Mesh:
        return Mesh(self.pial, self.faces)

    @cached_property
    def middle(self) -> np.ndarray:
        """(N, 3) midpoints of the columns."""
        return (self.white + self.pial) / 2

    @cached_property
    def thickness(self) -> np.ndarray:
        """(N,) column lengths in mm."""
        columns = self.pial - self.white
        return np.sqrt(np.einsum("ij,ij->i", columns, columns))

    def moved(self, move: Callable[[np.ndarray], np.ndarray]) -> "Cortex":
        """Both surfaces carried by one orientation-preserving map of (N, 3) points."""
        return replace(self, white=move(self.white), pial=move(self.pial))

    def transformed(self, affine: np.ndarray) -> "Cortex":
        """Both surfaces moved by a (4, 4) matrix, which may mirror."""
        moved = self.moved(lambda points: transform_points(affine, points))
        if np.linalg.det(affine[:3, :3]) < 0:
            return replace(moved, faces=np.ascontiguousarray(self.faces[:, ::-1]))
        return moved

    def patch(self, keep: np.ndarray) -> "Cortex":
        """The vertices where the (N,) `keep` is true, in order, and the faces between them."""
        renumber = (np.cumsum(keep) - 1).astype(np.int32)
        a, b, c = keep.take(self.faces).T
        faces = renumber.take(self.faces.compress(a & b & c, 0))
        white, pial = self.white.compress(keep, 0), self.pial.compress(keep, 0)
        return Cortex(white, pial, faces, self.is_cortex[keep])
