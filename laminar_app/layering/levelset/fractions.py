"""Layer fractions on any grid, from a depth field.

Voxels are divided into cells, at least two along each axis. Within a cell the layer boundaries
are parallel planes, and the volumes between them are exact.
"""

from collections.abc import Callable
from typing import Literal, Protocol

import numpy as np

from laminar_app.compute import inline_kernel, lean_kernel, parallel_map, spans, unsigned
from laminar_app.errors import DataError
from laminar_app.geometry import Grid, transform_points
from laminar_app.geometry.masks import grow
from laminar_app.layering.layers import LEAST_GREY, Layers, band
from laminar_app.layering.levelset.cut import (
    bounding_radius,
    orientation_free_shares,
    share_below,
)
from laminar_app.layering.levelset.field import DepthField
from laminar_app.layering.levelset.lattice import BORDER, PIECE
from laminar_app.layering.levelset.segmentation import GREY, UNKNOWN, WHITE, fill_behind_borders

PartialVolume = Literal["oriented", "isotropic"]

_SLAB_VOXELS = 2**21
_SMALL = 1 / 8  # half a voxel's diagonal, as a share of the thickness
_MOST_CELLS = 64  # along one axis of a voxel
_FACTS = 10  # numbers that are kept of a cell until it is cut


class Warp(Protocol):
    """A smooth map of (N, 3) world points, and its inverse."""

    def move(self, points: np.ndarray, /) -> np.ndarray: ...

    def undo(self, points: np.ndarray, /) -> np.ndarray: ...


def layers_on_grid(
    field: DepthField,
    grid: Grid,
    bounds: np.ndarray,
    partial_volume: PartialVolume = "oriented",
    warp: Warp | None = None,
) -> Layers:
    """Layers between the (L + 1,) depths `bounds`, on a grid in the same world as the field.

    Where a segmentation ends inside a voxel, the part that it covers stands for the whole. Voxels
    that it covers less than half as well as the best are left out of the band. A `warp` moves
    the field's points to where the grid sees them; each voxel keeps its shape under it.
    """
    white_side, voxels = parallel_map(
        lambda find: find(field, grid, warp), (_white_side, voxels_near_cortex)
    )
    fractions, depth, known = cut_voxels(field, grid, voxels, bounds, partial_volume, warp=warp)
    grey = np.einsum("vl->v", fractions[:, 1:-1])  # several times as fast as `sum` on short rows
    if not np.any(grey > LEAST_GREY):
        raise DataError(
            "The segmentation's grey matter lies outside the image. Check that both are in the "
            "same space, by laying one over the other in a viewer."
        )
    covered = known >= known[grey > LEAST_GREY].max() / 2
    keep = covered & _in_band(grid, voxels, grey * covered)
    voxels, fractions, depth = (_compact(rows, keep) for rows in (voxels, fractions, depth))
    return Layers(grid, bounds, voxels, fractions, depth, white_side)


def voxels_near_cortex(field: DepthField, grid: Grid, warp: Warp | None = None) -> np.ndarray:
    """Ascending flat indices of every voxel that may belong to the band."""
    to_grid = grid.world_to_voxel @ field.grid.affine
    extent = np.abs(to_grid[:3, :3]).sum(axis=1)
    margin = np.where(extent < 1.001, 1, np.ceil(extent) + 1).astype(int) + (warp is not None)
    near = np.zeros(grid.shape, bool, order="F")

    def mark(piece: slice) -> None:
        moved = carried(field.cells[piece], field.grid, grid, warp.move if warp else None)
        at = np.rint(moved).astype(np.intp)
        at = at[np.all((at >= -margin) & (at < grid.shape + margin), axis=1)]
        near[tuple(np.clip(at, 0, np.array(grid.shape) - 1).T)] = True

    if warp is None and grid.matches(field.grid):
        near[tuple(field.cells.T)] = True
    else:
        parallel_map(mark, spans(len(field.cells), PIECE))
    grow(near, margin)
    return np.flatnonzero(near.T)


def cut_voxels(
    field: DepthField,
    grid: Grid,
    voxels: np.ndarray,
    bounds: np.ndarray,
    partial_volume: PartialVolume,
    cells_per_field_voxel: float = 2,
    warp: Warp | None = None,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For (V,) flat indices: (V, L + 2) fractions, central depths, and the known shares."""
    to_field = field.grid.world_to_voxel @ grid.affine
    sizes = field.grid.voxel_sizes
    length = np.linalg.norm(to_field[:3, :3], axis=0)
    counts = np.ceil(cells_per_field_voxel * length - 0.01).clip(2, _MOST_CELLS).astype(int)
    centres = (np.indices(counts).reshape(3, -1).T + 0.5) / counts - 0.5
    offsets = np.ascontiguousarray(centres @ to_field[:3, :3].T)
    edges = np.ascontiguousarray(sizes[:, None] * to_field[:3, :3] / counts)
    table = orientation_free_shares(edges) if partial_volume == "isotropic" else np.empty(0)
    radius = bounding_radius(edges)
    own_grid = grid.matches(field.grid) and len(offsets) == 8 and warp is None

    fractions = np.zeros((len(voxels), len(bounds) + 1), np.float32)
    depth, known = np.empty(len(voxels), np.float32), np.empty(len(voxels), np.float32)
    lookup, columns = _for_kernels(field)
    tissue = field.tissue.ravel(order="F")
    bounds = np.array(bounds, dtype=np.float64)

    def cut(piece: slice) -> None:
        points = carried(grid.indices(voxels[piece]), grid, field.grid, warp.undo if warp else None)
        _cut_voxels(
            points, offsets, edges, table, radius, own_grid, bounds,
            tissue, np.array(field.grid.shape), sizes, lookup, columns,
            np.empty((len(offsets), _FACTS)), fractions[piece], depth[piece], known[piece],
        )  # fmt: skip

    parallel_map(cut, spans(len(voxels), max(PIECE * 4 // len(offsets), 1)))
    return fractions, depth, known


def columns_at(field: DepthField, points: np.ndarray) -> np.ndarray:
    """(6, P) float32 position, thickness, flare and normal at (P, 3) voxel coordinates.

    The position is below 0 or above 1 just outside the cortex. Further out, the thickness is zero.
    """
    found = np.empty((len(points), 6), np.float32)
    arguments = (field.grid.voxel_sizes, *_for_kernels(field))
    parallel_map(
        lambda piece: _columns_at(
            np.array(points[piece], np.float64, order="C"), *arguments, found[piece]
        ),
        spans(len(points), PIECE),
    )
    return found.T


def _for_kernels(field: DepthField) -> tuple[tuple, tuple]:
    lookup = (field.index.box.ravel(order="F"), np.array(field.index.box.shape), field.index.origin)
    return lookup, (field.position, field.thickness, field.flare, field.normals)


def carried(
    indices: np.ndarray, source: Grid, target: Grid, move: Callable[[np.ndarray], np.ndarray] | None
) -> np.ndarray:
    """(N, 3) voxel indices of `source` as continuous ones of `target`."""
    if move is None:
        return transform_points(target.world_to_voxel @ source.affine, indices)
    return target.to_voxel(move(source.to_world(indices)))


@inline_kernel
def _column_at(
    x: float, y: float, z: float, sizes: np.ndarray, lookup: tuple, columns: tuple
) -> tuple[float, float, float, float, float, float, bool]:
    """The column at voxel coordinates (x, y, z), from the grey ones of the eight voxels around.

    Returns position, thickness (zero if there is no column), flare, the normal, and whether no
    surface comes near. Each voxel carries its position on along its own normal, and only those on
    the same bank as the nearest have a say.
    """
    box, shape, origin = lookup
    position, thickness, flare, normals = columns
    x, y, z = x - origin[0], y - origin[1], z - origin[2]
    if not (0 <= x < shape[0] - 1 and 0 <= y < shape[1] - 1 and 0 <= z < shape[2] - 1):
        return 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, False
    x0, y0, z0 = int(x), int(y), int(z)
    x, y, z = x - x0, y - y0, z - z0
    base = x0 + shape[0] * (y0 + shape[1] * z0)

    nearest, heaviest, is_buried = -1, 1e-3, True
    for corner in range(8):
        i, j, k = corner & 1, corner >> 1 & 1, corner >> 2
        node = box[unsigned(base + i + shape[0] * (j + shape[1] * k))]
        weight = (x if i else 1 - x) * (y if j else 1 - y) * (z if k else 1 - z)
        if node >= 0 and weight > heaviest:
            nearest, heaviest = node, weight
        elif node == BORDER and weight > 1e-3:
            is_buried = False
    if nearest < 0:
        return 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, False

    bx, by, bz = normals[0, nearest], normals[1, nearest], normals[2, nearest]
    if heaviest == 1:  # at a voxel's centre
        return position[nearest], thickness[nearest], flare[nearest], bx, by, bz, is_buried
    total = level = ascent = thick = widening = nx = ny = nz = 0.0
    for corner in range(8):
        i, j, k = corner & 1, corner >> 1 & 1, corner >> 2
        found = box[unsigned(base + i + shape[0] * (j + shape[1] * k))]
        if found >= 0:
            node = unsigned(found)
            ax, ay, az = normals[0, node], normals[1, node], normals[2, node]
            if ax * bx + ay * by + az * bz > 0 or found == nearest:
                weight = (x if i else 1 - x) * (y if j else 1 - y) * (z if k else 1 - z)
                climb = ax * (x - i) * sizes[0] + ay * (y - j) * sizes[1] + az * (z - k) * sizes[2]
                total += weight
                level += weight * position[node]
                ascent += weight * climb
                thick += weight * thickness[node]
                widening += weight * flare[node]
                nx, ny, nz = nx + weight * ax, ny + weight * ay, nz + weight * az
    # Among eight voxels, interpolation and extrapolation err equally in opposite directions.
    level = level / total + (0.5 if total > 0.999 else 1.0) * ascent / thick
    scale = 1 / max(np.sqrt(nx * nx + ny * ny + nz * nz), 1e-12)
    return level, thick / total, widening / total, nx * scale, ny * scale, nz * scale, is_buried


@lean_kernel
def _columns_at(
    points: np.ndarray, sizes: np.ndarray, lookup: tuple, columns: tuple, found: np.ndarray
) -> None:
    for row in range(len(points)):
        level, thickness, flare, nx, ny, nz, is_buried = _column_at(
            points[row, 0], points[row, 1], points[row, 2], sizes, lookup, columns
        )
        found[row, 0] = min(max(level, 0.0), 1.0) if is_buried else level
        found[row, 1], found[row, 2] = thickness, flare
        found[row, 3], found[row, 4], found[row, 5] = nx, ny, nz


@lean_kernel
def _cut_voxels(
    points: np.ndarray,
    offsets: np.ndarray,
    edges: np.ndarray,
    table: np.ndarray,
    radius: float,
    own_grid: bool,
    bounds: np.ndarray,
    tissue: np.ndarray,
    shape: np.ndarray,
    sizes: np.ndarray,
    lookup: tuple,
    columns: tuple,
    facts: np.ndarray,
    fractions: np.ndarray,
    depth: np.ndarray,
    known: np.ndarray,
) -> None:
    last = len(bounds) - 1
    for voxel in range(len(points)):
        depth[voxel] = np.nan
        cells, to_cut, scale = 0, 0, 1
        for cell in range(-1, len(offsets)):  # the voxel's own centre comes first
            x, y, z = points[voxel, 0], points[voxel, 1], points[voxel, 2]
            if cell >= 0:
                x, y, z = x + offsets[cell, 0], y + offsets[cell, 1], z + offsets[cell, 2]
            i, j, k = int(x + 1.5) - 1, int(y + 1.5) - 1, int(z + 1.5) - 1
            if not (0 <= i < shape[0] and 0 <= j < shape[1] and 0 <= k < shape[2]):
                continue
            label = tissue[i + shape[0] * (j + shape[1] * k)]
            if label == UNKNOWN:
                continue
            level, thickness, flare, nx, ny, nz, is_buried = _column_at(
                x, y, z, sizes, lookup, columns
            )
            if cell < 0:
                if thickness > 0 and (is_buried or 0 <= level <= 1):
                    level = min(max(level, 0.0), 1.0)
                    depth[voxel] = level - flare * level * (1 - level)
                # A small voxel of the field itself, clear of both surfaces, has nothing to divide.
                if not own_grid or min(level, 1 - level, _SMALL) * thickness <= 2 * radius:
                    continue
                scale = 2
            cells += 1
            if thickness == 0:
                fractions[voxel, 0 if label == WHITE else last + 1] += 1
                continue
            first = abs(nx * edges[0, 0] + ny * edges[1, 0] + nz * edges[2, 0])
            second = abs(nx * edges[0, 1] + ny * edges[1, 1] + nz * edges[2, 1])
            third = abs(nx * edges[0, 2] + ny * edges[1, 2] + nz * edges[2, 2])
            reach = scale * (radius if len(table) else (first + second + third) / 2) / thickness
            low, high = min(max(level - reach, 0.0), 1.0), level + reach
            low -= flare * low * (1 - low)
            high -= flare * high * (1 - high) if 0 < high < 1 else 0.0
            buried, code = 1.0 * is_buried, 1.0 * label
            own = level, thickness, flare, first, second, third, low, high, buried, code
            for fact in range(_FACTS):
                facts[to_cut, fact] = own[fact]
            to_cut += 1
            if scale > 1:
                break

        # A loop of its own, so that the processor can look up several columns at a time above.
        for cell in range(to_cut):
            level, thickness, flare, first, second, third, low, high, buried, code = facts[cell]
            pure = 0 if code == WHITE else last + 1
            taken = 0.0
            for bound in range(last + 2):
                share = 1.0
                if bound <= last:
                    wanted = bounds[bound]
                    if wanted < low or (buried and bound == 0):
                        continue
                    if wanted < high and not (buried and bound == last):
                        root = np.sqrt((1 - flare) ** 2 + 4 * flare * wanted)
                        height = 2 * wanted / max(1 - flare + root, 1e-12) - level
                        height *= thickness / scale
                        if len(table) == 0:
                            share = share_below(height, first, second, third)
                        elif height < radius:
                            at = max(height / radius + 1, 0.0) / 2 * (len(table) - 1)
                            row = min(int(at), len(table) - 2)
                            share = table[row] + (at - row) * (table[row + 1] - table[row])
                # Where white matter touches CSF, each keeps its own voxel.
                is_outside = code != GREY and (bound == 0 or bound > last)
                fractions[voxel, pure if is_outside else bound] += max(share - taken, 0.0)
                taken = share
                if taken >= 1:
                    break
        known[voxel] = cells * scale**3 / len(offsets)
        if cells > 1:
            for column in range(last + 2):
                fractions[voxel, column] /= cells


def _in_band(grid: Grid, voxels: np.ndarray, grey: np.ndarray) -> np.ndarray:
    """Which of the (V,) voxels `band` chooses. It is shown a few slices at a time."""
    plane = grid.shape[0] * grid.shape[1]

    def choose(slab: slice) -> np.ndarray:
        start, stop = max(slab.start - 1, 0), min(slab.stop + 1, grid.shape[2])
        ends = np.searchsorted(voxels, plane * np.array([start, slab.start, slab.stop, stop]))
        dense = np.zeros(plane * (stop - start), np.float32)
        dense[voxels[ends[0] : ends[3]] - plane * start] = grey[ends[0] : ends[3]]
        chosen = np.zeros(len(dense), bool)
        chosen[band(dense.reshape((*grid.shape[:2], -1), order="F"))] = True
        return chosen[voxels[ends[1] : ends[2]] - plane * start]

    return np.concatenate(parallel_map(choose, spans(grid.shape[2], max(_SLAB_VOXELS // plane, 8))))


def _compact(rows: np.ndarray, keep: np.ndarray) -> np.ndarray:
    """`rows[keep]`, made in place."""
    count = 0
    for piece in spans(len(rows), PIECE):
        kept = rows[piece].compress(keep[piece], 0)
        rows[count : count + len(kept)] = kept
        count += len(kept)
    return rows[:count]


def _white_side(field: DepthField, grid: Grid, warp: Warp | None) -> np.ndarray:
    is_white = fill_behind_borders(field.tissue, np.empty(0, int)) == WHITE
    if warp is None and grid.matches(field.grid):
        return is_white
    from scipy import ndimage  # slow to import, and a segmentation's own grid needs none of it

    if warp:

        def look_up(piece: slice) -> np.ndarray:
            indices = grid.indices(np.arange(piece.start, piece.stop))
            points = carried(indices, grid, field.grid, warp.undo)
            return ndimage.map_coordinates(is_white, points.T, order=0, mode="grid-constant")

        flat = np.concatenate(parallel_map(look_up, spans(grid.size, PIECE)))
        return flat.reshape(grid.shape, order="F")
    to_field = field.grid.world_to_voxel @ grid.affine
    return ndimage.affine_transform(
        is_white, to_field, output_shape=grid.shape, order=0, mode="grid-constant"
    )
