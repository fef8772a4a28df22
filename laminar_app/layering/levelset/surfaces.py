"""The level-set route for a cortex that is given as surfaces."""

from dataclasses import replace

import numpy as np

from laminar_app.compute import kernel, parallel_map
from laminar_app.geometry import Cortex, Grid
from laminar_app.geometry.coverage import shell
from laminar_app.layering.layers import LEAST_GREY, Layers
from laminar_app.layering.levelset.field import Depth, DepthField, solve_field
from laminar_app.layering.levelset.fractions import PartialVolume, cut_voxels
from laminar_app.layering.levelset.lattice import NOTHING, STEPS, Crossings, Lattice
from laminar_app.layering.levelset.segmentation import CSF, GREY, WHITE, fill_behind_borders
from laminar_app.layering.mesh_route import layers_from_mesh

_VOXELS_ACROSS_CORTEX = 6
# Keeps the grid's lines off the vertices and edges of a mesh that has round coordinates.
_NUDGE = np.array([1.37e-4, 2.71e-4, 3.14e-4])


def layers_from_surfaces(
    cortex: Cortex,
    grid: Grid,
    bounds: np.ndarray,
    depth: Depth = "equivolume",
    partial_volume: PartialVolume = "oriented",
) -> Layers:
    """Layers between the (L + 1,) depths `bounds`. The vertices' pairing plays no part in depth.

    The surfaces themselves say how much of a voxel is white matter and CSF, even in a sulcus too
    narrow for any grid. The level sets divide the grey matter that is left.
    """
    outline = layers_from_mesh(cortex, grid, np.array([0.0, 1.0]), "equidistant")
    widths = np.diff(bounds).astype(np.float32)
    white, grey, csf = np.split(outline.fractions, 3, axis=1)
    field = field_from_surfaces(cortex, grid, depth) if len(outline.voxels) else None
    if field is None:
        fractions = np.hstack([white, grey * widths, csf])
        return replace(outline, bounds=bounds, fractions=fractions)

    fractions, centres, known = cut_voxels(field, grid, outline.voxels, bounds, partial_volume, 1.5)
    found = fractions[:, 1:-1]
    # Where the cortex is thinner than the field's voxels, or is a patch, only proportions hold.
    too_thin = (found.sum(axis=1) == 0) & (np.minimum(white, csf)[:, 0] > LEAST_GREY)
    rough = np.flatnonzero(too_thin | (known < 1) | (len(cortex.white_mesh.border) > 0))
    proportions = found[rough] + LEAST_GREY * widths
    nested = np.clip(np.cumsum(fractions[:, :-2], axis=1)[:, 1:] - white, 0, grey)
    fractions = np.hstack([white, np.diff(nested, axis=1, prepend=0 * grey, append=grey), csf])
    fractions[rough, 1:-1] = grey[rough] * proportions / proportions.sum(axis=1, keepdims=True)
    return replace(outline, bounds=bounds, fractions=fractions, depth=centres)


def field_from_surfaces(cortex: Cortex, grid: Grid, depth: Depth) -> DepthField | None:
    """The depth field in and around `grid`, on finer voxels. None if they hold no cortex."""
    fine = _fine_grid(cortex, grid)
    closed = shell(cortex.white, cortex.pial, cortex.faces)
    corners = fine.to_voxel(closed.vertices) + _NUDGE
    hits = parallel_map(lambda axis: _hits(corners, closed.faces, fine.shape, axis), range(3))

    cells, _, triangles = hits[0]
    normals = _unit_normals(corners, closed.faces)
    turns = np.zeros((fine.shape[0] + 1, *fine.shape[1:]), np.int8, order="F")
    np.add.at(
        turns, (cells[:, 0] + 1, *cells[:, 1:].T), -np.sign(normals[triangles, 0]).astype(np.int8)
    )
    is_grey = np.cumsum(turns, axis=0, dtype=np.int8)[:-1] > 0
    if not is_grey.any():
        return None

    lattice = Lattice.of(fine, is_grey)
    exits = Crossings.join(
        [_exits(lattice, axis, *hits[axis], normals, len(cortex.faces)) for axis in range(3)]
    )
    if exits.is_pial.all() or not exits.is_pial.any():
        return None
    tissue = np.asfortranarray(is_grey * np.uint8(GREY))
    beyond = lattice.across(exits.nodes, exits.faces).T
    outside = ~is_grey[tuple(beyond)]
    tissue[tuple(beyond[:, outside])] = np.where(exits.is_pial[outside], CSF, WHITE)
    # An edge that only one end sees cut, where banks overlap, must not lead back either.
    lattice.neighbours[lattice.index(beyond.T[~outside]), exits.faces[~outside] ^ 1] = NOTHING
    lattice.cut(exits)

    ends = lattice.open_faces().beyond
    ends = ends[tissue.ravel(order="F")[ends] == 0]
    return solve_field(lattice, exits, fill_behind_borders(tissue, ends), depth)


def _fine_grid(cortex: Cortex, grid: Grid) -> Grid:
    """Cubic voxels around the cortex in `grid`, with room for the columns that leave it."""
    thickness = float(np.median(cortex.thickness[cortex.is_cortex]))
    size = min(thickness / _VOXELS_ACROSS_CORTEX, float(grid.voxel_sizes.min()))
    left, _, right = np.linalg.svd(grid.affine[:3, :3])
    axes = left @ right
    axes[:, 0] *= np.sign(np.linalg.det(axes))
    box = grid.to_world(np.indices((2, 2, 2)).reshape(3, -1).T * grid.shape - 0.5) @ axes
    ends = np.concatenate([cortex.white, cortex.pial]) @ axes
    margin = 3 * size + grid.voxel_sizes.max()
    low = np.maximum(box.min(axis=0) - 2.5 * thickness, ends.min(axis=0) - margin)
    high = np.minimum(box.max(axis=0) + 2.5 * thickness, ends.max(axis=0) + margin)
    affine = np.eye(4)
    affine[:3, :3], affine[:3, 3] = axes * size, axes @ low
    x, y, z = np.maximum(np.ceil((high - low) / size), 2).astype(int).tolist()
    return Grid((x, y, z), affine)


def _hits(
    corners: np.ndarray, faces: np.ndarray, shape: tuple[int, int, int], axis: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Where the grid's lines along `axis` pierce the triangles, up to the last voxel centre.

    Returns the (H, 3) voxel before each hit (-1 before the first), the share of the way to the
    next, and the triangle.
    """
    order = np.roll(np.arange(3), -axis)
    arguments = (np.ascontiguousarray(corners[:, order]), faces, np.array(shape)[order])
    count = _pierce(*arguments, np.empty((0, 3)), np.empty(0, np.int64))
    points, triangles = np.empty((count, 3)), np.empty(count, np.int64)
    _pierce(*arguments, points, triangles)
    cells = np.maximum(np.floor(points), -1).astype(np.int16)
    reach = (points[:, 0] - cells[:, 0]).astype(np.float32)
    return cells[:, np.argsort(order)], reach, triangles


@kernel
def _pierce(
    corners: np.ndarray,
    faces: np.ndarray,
    shape: np.ndarray,
    points: np.ndarray,
    triangles: np.ndarray,
) -> int:
    """Count the hits of lines along the first axis, and store them if there is room."""
    count = 0
    for face in range(len(faces)):
        a, b, c = faces[face, 0], faces[face, 1], faces[face, 2]
        ay, by, cy = corners[a, 1], corners[b, 1], corners[c, 1]
        az, bz, cz = corners[a, 2], corners[b, 2], corners[c, 2]
        last_j, last_k = min(max(ay, by, cy), shape[1] - 1), min(max(az, bz, cz), shape[2] - 1)
        for k in range(int(np.ceil(max(min(az, bz, cz), 0))), int(np.floor(last_k)) + 1):
            for j in range(int(np.ceil(max(min(ay, by, cy), 0))), int(np.floor(last_j)) + 1):
                u = (by - j) * (cz - k) - (bz - k) * (cy - j)
                v = (cy - j) * (az - k) - (cz - k) * (ay - j)
                w = (ay - j) * (bz - k) - (az - k) * (by - j)
                if (u > 0 and v > 0 and w > 0) or (u < 0 and v < 0 and w < 0):
                    x = (u * corners[a, 0] + v * corners[b, 0] + w * corners[c, 0]) / (u + v + w)
                    if x < shape[0] - 1:
                        if count < len(triangles):
                            points[count, 0], points[count, 1], points[count, 2] = x, j, k
                            triangles[count] = face
                        count += 1
    return count


def _unit_normals(corners: np.ndarray, faces: np.ndarray) -> np.ndarray:
    a, b, c = corners[faces.T]
    normals = np.cross(b - a, c - a)
    normals /= np.linalg.norm(normals, axis=1, keepdims=True).clip(1e-300)
    return normals.astype(np.float32)


def _exits(
    lattice: Lattice,
    axis: int,
    cells: np.ndarray,
    reach: np.ndarray,
    triangles: np.ndarray,
    normals: np.ndarray,
    face_count: int,
) -> Crossings:
    """The first hit by which each node's edges along `axis` leave the cortex.

    The first `face_count` triangles are the white surface, the next the pial, the rest walls.
    """
    forward = normals[triangles, axis] > 0
    nodes = lattice.index(cells + ~forward[:, None] * STEPS[2 * axis + 1])
    reach = np.where(forward, reach, 1 - reach)
    usable = np.flatnonzero((nodes >= 0) & (cells[:, axis] >= 0) & (triangles < 2 * face_count))
    edges = 2 * nodes[usable].astype(np.int64) + forward[usable]
    order = np.argsort(edges + 0.5 * reach[usable].astype(np.float64))
    first = usable[order[np.diff(edges[order], prepend=-1) > 0]]
    return Crossings(
        nodes[first],
        (2 * axis + forward[first]).astype(np.int8),
        triangles[first] >= face_count,
        reach[first],
        normals[triangles[first]],
        np.zeros(len(first), bool),
    )
