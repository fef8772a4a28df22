"""The cortex as a sheet with a middle and a depth, whether a rim or surfaces describe it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from laminar_app.geometry import Cortex, Grid, Mesh
from laminar_app.geometry.columns import place_in_prisms
from laminar_app.geometry.coverage import coverage, shell
from laminar_app.geometry.sampling import nearest_voxels
from laminar_app.layering.depth import DepthModel
from laminar_app.layering.levelset import DepthField
from laminar_app.layering.levelset.fractions import Warp, carried, columns_at, voxels_near_cortex
from laminar_app.layering.levelset.segmentation import GREY, UNKNOWN, WHITE

# The middle surface of a rim gets about this many edges to a thickness, if the voxels allow.
_EDGES_PER_THICKNESS = 4
# The way from a voxel to the middle surface is taken in steps of at most this much of a thickness.
_STRIDE = 0.2


@dataclass(frozen=True, eq=False)
class GreyVoxels:
    """The V voxels of `grid` whose centres lie in the cortex. Values are float32.

    voxels:    (V,) ascending flat indices.
    depth:     (V,) from 0 (white) to 1 (pial).
    thickness: (V,) mm.
    normals:   (V, 3) world unit vectors towards the pial surface.
    feet:      (V, 3) world points where their columns pass the middle surface, if asked for.
    """

    grid: Grid
    voxels: np.ndarray
    depth: np.ndarray
    thickness: np.ndarray
    normals: np.ndarray
    feet: np.ndarray | None = None

    @property
    def centres(self) -> np.ndarray:
        return self.grid.to_world(self.grid.indices(self.voxels))


@dataclass(frozen=True, eq=False)
class SurfaceSheet:
    """`depth` is "equivolume" or "equidistant"."""

    cortex: Cortex
    depth: str

    @cached_property
    def thickness(self) -> float:
        return float(np.median(self.cortex.thickness[self.cortex.is_cortex]))

    @cached_property
    def _model(self) -> DepthModel:
        return DepthModel.of(self.cortex, self.depth)

    @cached_property
    def _normals(self) -> np.ndarray:
        return Mesh(self.cortex.middle, self.cortex.faces).vertex_normals

    def as_imaged(self, points: np.ndarray) -> np.ndarray:
        """Where images see (N, 3) points of the sheet."""
        return points

    def grey(self, grid: Grid, with_feet: bool = False) -> GreyVoxels:
        cortex = self.cortex
        shares = coverage(shell(cortex.white, cortex.pial, cortex.faces), grid)
        voxels = np.flatnonzero(shares.ravel(order="F") > 1e-6)
        del shares
        found = place_in_prisms(cortex, grid, voxels)
        inside = np.isfinite(found.height) & cortex.is_cortex[found.owner]
        corners, weights = found.corners[inside], found.weights[inside]

        def blend(at_corners: np.ndarray) -> np.ndarray:
            return np.einsum("vc...,vc->v...", at_corners, weights).astype(np.float32)

        normals = blend(self._normals[corners])
        return GreyVoxels(
            grid,
            voxels[inside],
            self._model.depth_at(corners, weights, found.height[inside]).astype(np.float32),
            blend(cortex.thickness[corners]),
            normals / np.linalg.norm(normals, axis=1, keepdims=True).clip(1e-12),
            blend(cortex.middle[corners]) if with_feet else None,
        )

    def middle(self, points: np.ndarray, margin: float) -> Mesh:
        """The surface halfway through the cortex, to `margin` mm around (N, 3) world points."""
        middle = self.cortex.middle
        is_near = (middle >= points.min(axis=0) - margin) & (middle <= points.max(axis=0) + margin)
        part = self.cortex.patch(is_near.all(axis=1) & self.cortex.is_cortex)
        return Mesh(part.middle, part.faces)


@dataclass(frozen=True, eq=False)
class RimSheet:
    """A `warp` moves the field to where images see it. Normals, feet and the middle stay put."""

    field: DepthField
    warp: Warp | None = None

    @property
    def thickness(self) -> float:
        return self.field.usual_thickness

    @cached_property
    def _axes(self) -> np.ndarray:
        """(3, 3) rows: the world directions of the field's voxel axes."""
        return np.array([self.field.grid.axis_direction(axis) for axis in range(3)], np.float32)

    def as_imaged(self, points: np.ndarray) -> np.ndarray:
        return self.warp.move(points) if self.warp else points

    def grey(self, grid: Grid, with_feet: bool = False) -> GreyVoxels:
        field, warp = self.field, self.warp
        if warp is None and grid.matches(field.grid):
            voxels, points = grid.flat(field.cells), field.cells
            position, thickness, flare = field.position, field.thickness, field.flare
            normals, inside = field.normals.T, np.isfinite(thickness)
        else:
            is_small = grid.size < len(field.cells)
            voxels = np.arange(grid.size) if is_small else voxels_near_cortex(field, grid, warp)
            points = carried(grid.indices(voxels), grid, field.grid, warp.undo if warp else None)
            columns = columns_at(field, points)
            (position, thickness, flare), normals = columns[:3], columns[3:].T
            holding = nearest_voxels(Grid(field.grid.shape, np.eye(4)), points)
            is_known = (holding >= 0) & (field.tissue.ravel(order="F")[holding] != UNKNOWN)
            inside = is_known & (thickness > 0) & (position >= 0) & (position <= 1)
        return GreyVoxels(
            grid,
            voxels[inside],
            (position - flare * position * (1 - position))[inside],
            thickness[inside],
            normals[inside] @ self._axes,
            self._feet(points[inside]) if with_feet else None,
        )

    def _feet(self, points: np.ndarray) -> np.ndarray:
        """Follow the normals from (P, 3) voxel coordinates, and straight on beyond a slab."""
        sizes = self.field.grid.voxel_sizes
        points = points.astype(np.float64)
        position, thickness, _, *parts = columns_at(self.field, points)
        normals = np.column_stack(parts)
        for _ in range(int(0.5 / _STRIDE) + 2):
            climb = np.clip(0.5 - position, -_STRIDE, _STRIDE)
            length = (climb * np.minimum(thickness, 2 * self.thickness))[:, None] / sizes
            ahead = columns_at(self.field, points + length * normals)
            is_known = (ahead[1] > 0) & (np.einsum("pi,ip->p", normals, ahead[3:]) > 0)
            turned = np.where(is_known[:, None], ahead[3:].T, normals)
            points += length * (normals + turned) / 2
            position = np.where(is_known, ahead[0], position + climb)
            thickness, normals = np.where(is_known, ahead[1], thickness), turned
        return self.field.grid.to_world(points).astype(np.float32)

    def middle(self, points: np.ndarray, margin: float) -> Mesh:
        """The surface halfway through the cortex, to `margin` mm around (N, 3) world points."""
        import igl

        field = self.field
        part, start = field.grid.around(points, margin)
        wanted = self.thickness / _EDGES_PER_THICKNESS / field.grid.voxel_sizes
        is_grey = field.tissue[tuple(map(slice, start, start + part.shape))] == GREY
        if not is_grey.any():
            return Mesh(np.empty((0, 3)), np.empty((0, 3), np.int32))
        # The outermost samples lie on the faces of the slab, so that one slice gives a ribbon.
        lines = []
        for axis, others in enumerate([(1, 2), (0, 2), (0, 1)]):
            first, last = start[axis] + np.flatnonzero(is_grey.any(axis=others))[[0, -1]]
            count = int(np.ceil((last - first + 1) / wanted[axis])) + 1
            lines.append(np.linspace(first - 0.49, last + 0.49, count))
        samples = np.stack(np.meshgrid(*lines[::-1], indexing="ij")[::-1], axis=-1).reshape(-1, 3)
        position, thickness = columns_at(field, samples)[:2]
        labels = field.tissue[tuple(np.rint(samples).astype(int).T)]
        height = np.where(thickness > 0, position, labels != WHITE).astype(np.float64) - 0.5
        # A sample on the surface would make slivers of the triangles around it.
        height = np.copysign(np.maximum(np.abs(height), 0.02), height)

        steps = np.indices([len(line) for line in lines[::-1]])[::-1].reshape(3, -1).T
        corners, faces, _ = igl.marching_cubes(height, steps.astype(float), *map(len, lines), 0.0)
        # Each vertex lies between two samples, and both must be in the segmentation.
        counts = tuple(map(len, lines))
        is_known = (labels != UNKNOWN).reshape(counts, order="F")
        ends = np.floor(corners + 1e-9).astype(int), np.ceil(corners - 1e-9).astype(int)
        is_sound = is_known[tuple(ends[0].T)] & is_known[tuple(ends[1].T)]
        faces = faces[is_sound[faces].all(axis=1)].reshape(-1, 3)
        spacing = [line[1] - line[0] for line in lines]
        vertices = field.grid.to_world(samples[0] + corners.reshape(-1, 3) * spacing)
        if np.linalg.det(field.grid.affine) < 0:
            faces = faces[:, ::-1]
        return Mesh(vertices, np.ascontiguousarray(faces, np.int32))


Sheet = SurfaceSheet | RimSheet
