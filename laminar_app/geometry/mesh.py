"""A triangle mesh."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy  # its `sparse` is slow to import, and loads on first use

from laminar_app.compute import kernel


@dataclass(frozen=True, eq=False)
class Mesh:
    """(N, 3) float64 vertices in mm, and (F, 3) int32 faces wound to face outwards."""

    vertices: np.ndarray
    faces: np.ndarray

    @cached_property
    def _normals_and_areas(self) -> tuple[np.ndarray, np.ndarray]:
        return _vertex_normals_and_areas(self.vertices, self.faces)

    @property
    def vertex_normals(self) -> np.ndarray:
        """(N, 3) unit normals, weighted by face area; zero where the faces have no area."""
        return self._normals_and_areas[0]

    @property
    def vertex_areas(self) -> np.ndarray:
        """(N,) mm²: a third of each adjoining face."""
        return self._normals_and_areas[1]

    @property
    def volume(self) -> float:
        """Enclosed mm³ of a closed mesh; negative if its faces point inwards."""
        return _volume(self.vertices - self.vertices[0], self.faces)

    @cached_property
    def _directed_edges(self) -> "scipy.sparse.csr_array":
        starts, ends = self.faces.ravel(), self.faces[:, [1, 2, 0]].ravel()
        shape = (len(self.vertices),) * 2
        return scipy.sparse.csr_array(
            (np.ones(len(starts), np.float32), (starts, ends)), shape=shape
        )

    @cached_property
    def adjacency(self) -> "scipy.sparse.csr_array":
        """(N, N) symmetric, one where two vertices share an edge."""
        return (self._directed_edges + self._directed_edges.T).sign().tocsr()

    @cached_property
    def border(self) -> np.ndarray:
        """(E, 2) edges that only one face uses, in that face's direction. Empty if closed."""
        if not _turns(self.faces, len(self.vertices)).any():
            return np.empty((0, 2), np.int32)
        unpaired = (self._directed_edges - self._directed_edges.T).tocoo()
        forward = unpaired.data > 0
        return np.column_stack([unpaired.row[forward], unpaired.col[forward]]).astype(np.int32)

    def smooth(self, values: np.ndarray, iterations: int = 1) -> np.ndarray:
        """Average (N,) `values` over each vertex's adjoining faces, `iterations` times."""
        values = np.asarray(values, dtype=np.float64)
        for _ in range(iterations):
            values = _average_over_faces(values, self.faces)
        return values


@kernel
def _vertex_normals_and_areas(
    vertices: np.ndarray, faces: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    normals = np.zeros((len(vertices), 3))
    areas = np.zeros(len(vertices))
    for face in range(len(faces)):
        a, b, c = faces[face, 0], faces[face, 1], faces[face, 2]
        ux, vx = vertices[b, 0] - vertices[a, 0], vertices[c, 0] - vertices[a, 0]
        uy, vy = vertices[b, 1] - vertices[a, 1], vertices[c, 1] - vertices[a, 1]
        uz, vz = vertices[b, 2] - vertices[a, 2], vertices[c, 2] - vertices[a, 2]
        nx, ny, nz = uy * vz - uz * vy, uz * vx - ux * vz, ux * vy - uy * vx
        third = np.sqrt(nx * nx + ny * ny + nz * nz) / 6
        for corner in (a, b, c):
            normals[corner, 0] += nx
            normals[corner, 1] += ny
            normals[corner, 2] += nz
            areas[corner] += third
    for vertex in range(len(vertices)):
        length = np.sqrt(
            normals[vertex, 0] ** 2 + normals[vertex, 1] ** 2 + normals[vertex, 2] ** 2
        )
        if length > 0:
            for axis in range(3):
                normals[vertex, axis] /= length
    return normals, areas


@kernel
def _volume(vertices: np.ndarray, faces: np.ndarray) -> float:
    total = 0.0
    for face in range(len(faces)):
        a, b, c = faces[face, 0], faces[face, 1], faces[face, 2]
        for x, y, z in ((0, 1, 2), (1, 2, 0), (2, 0, 1)):
            across = vertices[b, y] * vertices[c, z] - vertices[b, z] * vertices[c, y]
            total += vertices[a, x] * across
    return total / 6


@kernel
def _turns(faces: np.ndarray, count: int) -> np.ndarray:
    """Zero at a vertex that no border touches: each neighbour follows and precedes it once."""
    turns = np.zeros(count, np.int64)
    for face in range(len(faces)):
        a, b, c = faces[face, 0], faces[face, 1], faces[face, 2]
        turns[a] += b - c
        turns[b] += c - a
        turns[c] += a - b
    return turns


@kernel
def _average_over_faces(values: np.ndarray, faces: np.ndarray) -> np.ndarray:
    total = np.zeros(len(values))
    count = np.zeros(len(values))
    for face in range(len(faces)):
        a, b, c = faces[face, 0], faces[face, 1], faces[face, 2]
        face_sum = values[a] + values[b] + values[c]
        for corner in (a, b, c):
            total[corner] += face_sum
            count[corner] += 3
    for vertex in range(len(values)):
        total[vertex] = total[vertex] / count[vertex] if count[vertex] else values[vertex]
    return total
