"""The smooth surfaces behind a segmentation's staircase of voxel faces.

Labels only say that a surface passes between two voxel centres. The faces are linked into the sheet
that they form, and that sheet is smoothed while every voxel centre stays on its own side. Smoothing
along the sheet, and not through the volume, keeps a sulcus that is one voxel wide open.
"""

import numpy as np

from laminar_app.compute import lean_kernel, parallel_map
from laminar_app.layering.levelset.lattice import (
    NOTHING,
    STEPS,
    Crossings,
    Lattice,
    OpenFaces,
    normalise,
)
from laminar_app.layering.levelset.segmentation import CSF, WHITE, Segmentation

# The treads of a staircase on a fold of radius R are up to √(8 R h) long, for voxels of height h.
# Folds scale with the thickness T, so the sheet is smoothed by this many times √(T h).
_SMOOTHING = 1.15
_STEPS = (4, 120)
# Shares that differ by more than this between neighbours are labels in all but name.
_HARD_STEP = 0.98
# The four faces of a voxel that adjoin each of the six.
_ADJOINING = np.array([[side for side in range(6) if side // 2 != face // 2] for face in range(6)])


def find_crossings(segmentation: Segmentation, lattice: Lattice, outer: OpenFaces) -> Crossings:
    """Cut the lattice at those of its `outer` faces that lead to a border."""
    labels = segmentation.tissue.ravel(order="F")[outer.beyond]
    white, pial = np.flatnonzero(labels == WHITE), np.flatnonzero(labels == CSF)
    order = np.concatenate([white, pial])
    count = len(order)
    crossings = Crossings(
        outer.nodes[order].astype(np.int32),
        outer.faces[order].astype(np.int8),
        np.arange(count) >= len(white),
        np.full(count, 0.5, np.float32),
        np.zeros((count, 3), np.float32),
        np.zeros(count, bool),
    )
    lattice.cut(crossings)
    is_free = np.ones(count, bool)
    if segmentation.shares is not None:
        is_free = _place_by_shares(segmentation.shares, lattice, crossings)
    if len(white) and len(pial):
        # Shares leave no treads.
        sigma = _smoothing_width(lattice, crossings) * (1 + is_free.mean()) / 2
        parallel_map(
            lambda own: _smooth_sheet(
                lattice, crossings.where(own), own.start, is_free[own], sigma
            ),
            (slice(len(white), count), slice(0, len(white))),  # the larger first, as a rule
        )
    return crossings


def _place_by_shares(
    shares: tuple[np.ndarray, np.ndarray], lattice: Lattice, crossings: Crossings
) -> np.ndarray:
    """Put the crossings where the shares pass one half. Returns which of them that leaves open."""
    near, far = lattice.cells[crossings.nodes], lattice.across(crossings.nodes, crossings.faces)
    white, csf = shares
    here, there = (
        np.where(crossings.is_pial, csf[tuple(cells.T)], white[tuple(cells.T)])
        for cells in (near, far)
    )
    rise = np.maximum(there - here, 1e-6)
    crossings.reach[:] = np.clip((0.5 - here) / rise, 0, 1)
    return rise > _HARD_STEP


def _smoothing_width(lattice: Lattice, crossings: Crossings) -> float:
    """A standard deviation in mm."""
    sizes = lattice.grid.voxel_sizes
    faces_across = np.bincount(crossings.faces // 2, minlength=3)
    # A staircase has about one and a half times the area of its surface, and there are two.
    area = faces_across @ (sizes.prod() / sizes) / 3
    thickness = len(lattice) * sizes.prod() / area
    return float(_SMOOTHING * np.sqrt(thickness * sizes[faces_across > 0].max()))


def _smooth_sheet(
    lattice: Lattice, crossings: Crossings, first: int, is_free: np.ndarray, sigma: float
) -> None:
    """Give one surface's crossings, numbered from `first`, their normals and, if free, reach."""
    sizes = lattice.grid.voxel_sizes
    sheet, rates = _link_faces(lattice, crossings, first)
    step = 0.8 / max(float(np.einsum("ne->n", rates).max()), 1e-9)
    rates *= step
    steps = int(np.clip(sigma**2 / (2 * step), *_STEPS))

    # The area vectors of a staircase add up to those of its surface.
    outwards = STEPS.take(crossings.faces, 0).astype(np.float32)
    normals, spare = outwards.copy(), np.empty_like(outwards)
    for _ in range(steps):
        _smooth_vectors(sheet, rates, normals, spare)
        normals, spare = spare, normals
    # Round a lone voxel they cancel, and each face has to speak for itself.
    lost = np.einsum("ni,ni->n", normals, normals) < 0.01
    normals[lost] = outwards[lost]
    normalise(normals.T)
    crossings.normals[:] = normals

    spans = np.einsum("ni,ni->n", outwards * sizes.astype(np.float32), crossings.normals)
    room = np.where(is_free, spans.clip(0) / 2, np.float32(0))
    points = lattice.points(crossings)
    wanted, lift, spare = np.zeros((3, len(sheet)), np.float32)
    _lift_onto_arcs(sheet, rates, points, crossings.normals, room, steps, wanted, lift, spare)
    np.add(crossings.reach, lift / spans.clip(1e-12), out=crossings.reach)


def _link_faces(
    lattice: Lattice, crossings: Crossings, first: int
) -> tuple[np.ndarray, np.ndarray]:
    """The Laplacian of the sheet of faces. It also marks the crossings at which the sheet ends.

    Returns the (C, 4) crossings whose faces share an edge with each one's, and the float32 weights
    of those links in 1/mm². An absent link has no weight.
    """
    widths = np.repeat(lattice.grid.voxel_sizes, 2).astype(np.float32)
    sheet = np.zeros((len(crossings), 4), np.uint32)
    rates = np.zeros((len(crossings), 4), np.float32)
    _link(
        lattice.neighbours, crossings.nodes, crossings.faces, first, widths,
        sheet, rates, crossings.is_last,
    )  # fmt: skip
    return sheet, rates


@lean_kernel
def _link(
    neighbours: np.ndarray,
    nodes: np.ndarray,
    faces: np.ndarray,
    first: int,
    widths: np.ndarray,
    sheet: np.ndarray,
    rates: np.ndarray,
    is_last: np.ndarray,
) -> None:
    for own in range(len(nodes)):
        face, was_open = faces[own], False
        for edge in range(4):
            side = _ADJOINING[face, edge]
            # The sheet turns round this voxel, runs on over the next, or climbs the one above that.
            entry = neighbours[nodes[own], side]
            if entry >= 0:
                entry = neighbours[entry, face]
            if entry >= 0:
                entry = neighbours[entry, side ^ 1]
            other = -2 - entry - first
            if 0 <= other < len(nodes):
                width = widths[side] if faces[other] == face else widths[face]
                sheet[own, edge] = other
                rates[own, edge] = np.float32(2) / (widths[side] * (widths[side] + width))
            # A single slice is open on both sides, and has no slope to continue.
            if edge % 2 and was_open != (entry == NOTHING):
                is_last[own] = True
            was_open = entry == NOTHING


@lean_kernel
def _smooth_vectors(
    sheet: np.ndarray, rates: np.ndarray, vectors: np.ndarray, result: np.ndarray
) -> None:
    """One step of diffusion of (C, 3) `vectors`."""
    for own in range(len(sheet)):
        x, y, z = vectors[own, 0], vectors[own, 1], vectors[own, 2]
        dx = dy = dz = np.float32(0)
        for edge in range(4):
            other, rate = sheet[own, edge], rates[own, edge]
            dx += rate * (vectors[other, 0] - x)
            dy += rate * (vectors[other, 1] - y)
            dz += rate * (vectors[other, 2] - z)
        result[own, 0], result[own, 1], result[own, 2] = x + dx, y + dy, z + dz


@lean_kernel
def _lift_onto_arcs(
    sheet: np.ndarray,
    rates: np.ndarray,
    points: np.ndarray,
    normals: np.ndarray,
    room: np.ndarray,
    double_steps: int,
    wanted: np.ndarray,
    lift: np.ndarray,
    spare: np.ndarray,
) -> None:
    """How far to `lift` each point along its normal, within `room`, onto arcs with its neighbours.

    A chord of a circle is at right angles to the sum of the normals at its ends. Asking for that,
    and not for flatness, keeps folds from shrinking. `wanted`, `lift` and `spare` come as zeros.
    """
    count = len(sheet)
    for own in range(count):
        for edge in range(4):
            other = sheet[own, edge]
            for axis in range(3):
                chord = points[other, axis] - points[own, axis]
                wanted[own] += (
                    rates[own, edge] * chord * (normals[own, axis] + normals[other, axis]) / 2
                )
    for _ in range(2 * double_steps):
        for own in range(count):
            value = lift[own] + wanted[own]
            for edge in range(4):
                value += rates[own, edge] * (lift[sheet[own, edge]] - lift[own])
            spare[own] = min(max(value, -room[own]), room[own])
        lift, spare = spare, lift
