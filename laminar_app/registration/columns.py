"""Cortex without a mesh, such as a segmentation's, in the form that registration takes."""

import numpy as np

from laminar_app.geometry import Cortex, Grid
from laminar_app.geometry.cubes import number_cubes

_SPACING = 1.5  # mm between columns
_CORNERS = np.exp(2j * np.pi * np.arange(3) / 3)


def cortex_of_columns(
    grid: Grid, cells: np.ndarray, normals: np.ndarray, position: np.ndarray, thickness: np.ndarray
) -> Cortex:
    """Separate triangles on both surfaces, from the columns through (N, 3) grey voxels of `grid`.

    `normals` are (N, 3) unit vectors towards the pial surface, along the grid's axes. `position` is
    each voxel's (N,) share of the way there, and `thickness` is (N,) mm.
    """
    used = np.flatnonzero(np.isfinite(thickness + normals.sum(axis=1)) & (position <= 0.5))
    position, thickness = position[used], thickness[used]
    normals = normals[used] @ (grid.affine[:3, :3] / grid.voxel_sizes).T
    white = grid.to_world(cells[used]) - (position * thickness)[:, None] * normals
    # Of the columns that start in one cube, the one through the deepest point is the best known.
    order = np.argsort(position, kind="stable")
    firsts = order[np.unique(number_cubes(white[order], _SPACING), return_index=True)[1]]
    white, normals, thickness = white[firsts], normals[firsts], thickness[firsts]
    across = np.cross(normals, np.eye(3)[np.argmin(np.abs(normals), axis=1)])
    across /= np.linalg.norm(across, axis=1, keepdims=True) + 1e-12
    axes = np.stack([across, np.cross(normals, across)], axis=1)
    corners = white[:, None] + _SPACING / 3 * np.column_stack([_CORNERS.real, _CORNERS.imag]) @ axes
    pial = corners + (thickness[:, None] * normals)[:, None]
    faces = np.arange(3 * len(white)).reshape(-1, 3)
    return Cortex.from_surfaces(corners.reshape(-1, 3), pial.reshape(-1, 3), faces)
