"""The grey voxels of a grid as a graph, and the places where its edges leave the cortex.

Nothing is stored or solved outside the cortex. Positions and vectors are in mm along the grid's own
axes, with voxel (0, 0, 0) at the origin.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import NamedTuple

import numpy as np

from laminar_app.compute import kernel, lean_kernel, parallel_map, spans, unsigned
from laminar_app.geometry import Grid

# A voxel's six faces. Face f lies across axis f // 2, and f ^ 1 is the opposite one.
STEPS = np.array([[-1, 0, 0], [1, 0, 0], [0, -1, 0], [0, 1, 0], [0, 0, -1], [0, 0, 1]], np.int16)
NOTHING, BORDER = -1, -2
PIECE = 2**17


@dataclass(frozen=True, eq=False)
class Crossings:
    """Where the way from a grey voxel's centre to a neighbour's meets a surface.

    nodes:   (C,) int32 grey voxel.
    faces:   (C,) int8 face through which the way leads.
    is_pial: (C,) bool; else it is the white surface.
    reach:   (C,) float32 share of the way at which the surface lies.
    normals: (C, 3) float32 unit normals that point out of the grey matter.
    is_last: (C,) bool, true where the surface leaves the segmented volume.
    """

    nodes: np.ndarray
    faces: np.ndarray
    is_pial: np.ndarray
    reach: np.ndarray
    normals: np.ndarray
    is_last: np.ndarray

    def __len__(self) -> int:
        return len(self.nodes)

    @classmethod
    def join(cls, parts: Sequence["Crossings"]) -> "Crossings":
        return cls(*(np.concatenate([getattr(p, f.name) for p in parts]) for f in fields(cls)))

    def where(self, keep: np.ndarray | slice) -> "Crossings":
        return Crossings(*(getattr(self, field.name)[keep] for field in fields(self)))


class OpenFaces(NamedTuple):
    """(M,) nodes and faces, and the flat indices of the voxels `beyond` them."""

    nodes: np.ndarray
    faces: np.ndarray
    beyond: np.ndarray


@dataclass(frozen=True, eq=False)
class NodeIndex:
    """Finds a voxel's node. `box` covers the grey matter with a voxel to spare, from `origin`.

    Other voxels hold NOTHING, or BORDER once they are known to lie just across a surface.
    """

    origin: np.ndarray
    box: np.ndarray

    def __call__(self, cells: np.ndarray) -> np.ndarray:
        """The nodes at (M, 3) voxel indices; negative where there is none."""
        inside = np.clip(cells - self.origin, 0, np.array(self.box.shape) - 1)
        return self.box[tuple(inside.T)]

    def mark(self, cells: np.ndarray, value: int) -> None:
        self.box[tuple((cells - self.origin).T)] = value


@dataclass(frozen=True, eq=False)
class Lattice:
    """The N grey voxels, or *nodes*, in the order of their flat indices.

    cells:      (N, 3) int16 voxel indices.
    neighbours: (N, 6) int32. Across each face: a node, NOTHING, or -2 - c for crossing c.
    """

    grid: Grid
    cells: np.ndarray
    neighbours: np.ndarray
    index: NodeIndex

    @classmethod
    def of(cls, grid: Grid, is_grey: np.ndarray) -> "Lattice":
        """From a 3D bool array with at least one true voxel."""
        used = [np.flatnonzero(is_grey.any(axis=other)) for other in ((1, 2), (0, 2), (0, 1))]
        origin = np.array([along[0] - 1 for along in used])
        tight = is_grey[tuple(slice(along[0], along[-1] + 1) for along in used)]
        padded = np.pad(tight.T, 1).T
        flat = np.flatnonzero(padded.T)
        box = np.full(padded.size, NOTHING, np.int32)
        box[flat] = np.arange(len(flat), dtype=np.int32)
        strides = STEPS @ np.cumprod([1, *padded.shape[:2]])
        cells = np.empty((len(flat), 3), np.int16)
        neighbours = np.empty((len(flat), 6), np.int32)

        def connect(piece: slice) -> None:
            for axis, along in enumerate(np.unravel_index(flat[piece], padded.shape, order="F")):
                cells[piece, axis] = along + origin[axis]
            for face, stride in enumerate(strides):
                neighbours[piece, face] = box.take(flat[piece] + stride)

        parallel_map(connect, spans(len(flat), PIECE))
        return cls(grid, cells, neighbours, NodeIndex(origin, box.reshape(padded.shape, order="F")))

    def __len__(self) -> int:
        return len(self.cells)

    def open_faces(self) -> OpenFaces:
        """The faces across which there is NOTHING, but for those at the grid's own edge."""
        nodes, faces = np.divmod(np.flatnonzero(self.neighbours == NOTHING), 6)
        beyond = self.across(nodes, faces)
        inside = beyond.view(np.uint16) < self.grid.shape  # as unsigned, -1 is too large as well
        keep = inside[:, 0] & inside[:, 1] & inside[:, 2]
        return OpenFaces(nodes[keep], faces[keep], self.grid.flat(beyond.compress(keep, 0)))

    def across(self, nodes: np.ndarray, faces: np.ndarray) -> np.ndarray:
        """(M, 3) indices of the voxels across these nodes' faces."""
        return self.cells.take(nodes, 0) + STEPS.take(faces, 0)  # `take` is faster on short rows

    def cut(self, crossings: Crossings) -> None:
        """End the edges at these crossings, which from now on are known by their position."""
        origin, box = self.index.origin, self.index.box.T
        _cut(crossings.nodes, crossings.faces, self.cells, origin, self.neighbours, box)

    def points(self, crossings: Crossings) -> np.ndarray:
        """(C, 3) float32 positions."""
        ways = STEPS.take(crossings.faces, 0) * crossings.reach[:, None]
        indices = self.cells.take(crossings.nodes, 0) + ways
        return indices * self.grid.voxel_sizes.astype(np.float32)


@lean_kernel
def _cut(
    nodes: np.ndarray,
    faces: np.ndarray,
    cells: np.ndarray,
    origin: np.ndarray,
    neighbours: np.ndarray,
    box: np.ndarray,
) -> None:
    for crossing in range(len(nodes)):
        node, face = nodes[crossing], faces[crossing]
        neighbours[node, face] = -2 - crossing
        beyond = (
            cells[node, 2] + STEPS[face, 2] - origin[2],
            cells[node, 1] + STEPS[face, 1] - origin[1],
            cells[node, 0] + STEPS[face, 0] - origin[0],
        )
        if box[beyond] < 0:
            box[beyond] = BORDER


def diffuse(
    values: np.ndarray, neighbours: np.ndarray, rates: np.ndarray, steps: int
) -> np.ndarray:
    """Smooth (N,) float32 `values`, which are used up, over a graph of (N, 6) int32 `neighbours`.

    In each step a value moves towards its neighbours by the float32 `rates`, which are (N, 6), or
    (1, 6) if all share them. Negative neighbours are absent.
    """
    spare = np.empty_like(values)

    def step(piece: slice) -> None:
        _diffusion_step(values, neighbours, rates, piece.start, piece.stop, spare)

    for _ in range(steps):
        parallel_map(step, spans(len(values), PIECE))
        values, spare = spare, values
    return values


@kernel
def _diffusion_step(
    values: np.ndarray,
    neighbours: np.ndarray,
    rates: np.ndarray,
    start: int,
    stop: int,
    result: np.ndarray,
) -> None:
    for node in range(max(start, 0), stop):  # so that no index is tested for its sign
        row, here = unsigned(min(node, len(rates) - 1)), values[node]
        change = np.float32(0)
        for side in range(0, 6, 2):
            back, ahead = neighbours[node, side], neighbours[node, side + 1]
            one = values[unsigned(back if back >= 0 else node)] - here
            other = values[unsigned(ahead if ahead >= 0 else node)] - here
            change += rates[row, side] * one + rates[row, side + 1] * other
        result[node] = here + change


def normalise(vectors: np.ndarray) -> None:
    """Give (3, N) vectors unit length, in place. Zero vectors stay as they are."""
    length = np.sqrt(np.einsum("in,in->n", vectors, vectors))
    vectors /= np.maximum(length, np.float32(1e-18), out=length)
