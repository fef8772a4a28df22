"""The local shape of the cortex, which decides what the image looks like across a surface."""

from dataclasses import dataclass

import numpy as np

from laminar_app.compute import parallel_map, side_by_side
from laminar_app.geometry import Cortex, Grid, Mesh
from laminar_app.geometry.separable import blurred
from laminar_app.registration.image import Image
from laminar_app.registration.probes import Probes, spread
from laminar_app.registration.warp import lattice_around

_THINNEST = 0.35  # of the median thickness
_RINGS = 6
_PER_KIND = 3000  # probes that a kind should have at the least
_CROWDING_STEPS = np.array([-1.5, 0, 1.5])  # mm along the normal


@dataclass(frozen=True, eq=False)
class Shapes:
    """Probes on both surfaces, with (N, F) standardised `features` and an (N,) `kind`.

    Feature 0 is constant. Probes of a kind lie on the same surface and in similar folds.
    """

    probes: Probes
    features: np.ndarray
    kind: np.ndarray

    @classmethod
    def of(cls, cortex: Cortex, used: np.ndarray, cell_size: float) -> "Shapes":
        """For the vertices `used` of `cortex`."""
        used = _clear_of_medial_wall(cortex, used)
        meshes = (cortex.white_mesh, cortex.pial_mesh)
        grid = lattice_around(cortex.pial, np.eye(3)[0], 1.0, 8)
        crowding = parallel_map(lambda mesh: _area_density(mesh, grid), meshes)
        thickness = cortex.thickness[used]
        levels = int(np.clip(np.sqrt(len(used) / _PER_KIND), 1, 3))

        def describe(side: int) -> tuple[np.ndarray, np.ndarray]:
            mesh = meshes[side]
            points, normals = mesh.vertices[used], mesh.vertex_normals[used]
            own, other = (
                np.nan_to_num(crowding[which].lines(points, normals, _CROWDING_STEPS))
                for which in (side, 1 - side)
            )
            upright = np.einsum("ij,ij->i", normals, cortex.pial[used] - cortex.white[used])
            columns = [*(bend[used] for bend in _bending(mesh)), thickness, upright]
            columns += [np.exp(-thickness / 1.5), *own.T, *other.T]
            # What matters most: a thin blade of white matter, or a facing bank beyond the pial.
            beyond = own[:, -1] if side else own[:, 0]
            kind = (side * levels + _rank(beyond, levels)) * levels + _rank(thickness, levels)
            return _standardised(columns), kind

        features, kinds = zip(*parallel_map(describe, (0, 1)), strict=True)
        probes = Probes.at(
            np.concatenate([mesh.vertices[used] for mesh in meshes]),
            np.concatenate([mesh.vertex_normals[used] for mesh in meshes]),
            np.tile(thickness, 2),
            cell_size,
        )
        # In spatial order, neighbours find the image and the field in the processor's cache.
        order = np.argsort(probes.patch, kind="stable")
        return cls(probes, np.concatenate(features), np.concatenate(kinds))[order]

    def __getitem__(self, which: np.ndarray) -> "Shapes":
        taken = side_by_side(lambda: self.probes[which], lambda: self.features.take(which, axis=0))
        return Shapes(*taken, self.kind[which])

    def thinned(self, most: int) -> "Shapes":
        """At most `most` probes, spread over all."""
        return self if len(self.kind) <= most else self[spread(len(self.kind), most)]


def _clear_of_medial_wall(cortex: Cortex, used: np.ndarray) -> np.ndarray:
    """Without a cortex label, much of the medial wall passes for very thin cortex."""
    thick = cortex.is_cortex & (cortex.thickness > _THINNEST * np.median(cortex.thickness[used]))
    clear = used[cortex.white_mesh.smooth(thick, _RINGS)[used] > 0.9]
    return clear if 2 * len(clear) > len(used) else used


def _bending(mesh: Mesh) -> list[np.ndarray]:
    """How far each vertex stands out from its neighbours, at three scales."""
    around = np.column_stack([mesh.smooth(np.ascontiguousarray(x)) for x in mesh.vertices.T])
    fine = np.einsum("ij,ij->i", mesh.vertices - around, mesh.vertex_normals)
    medium = mesh.smooth(fine, 2)
    return [fine, medium, mesh.smooth(medium, 5)]


def _area_density(mesh: Mesh, grid: Grid) -> Image:
    """Square millimetres of surface per voxel, blurred."""
    indices = np.rint(grid.to_voxel(mesh.vertices)).astype(np.int64)
    voxels = np.ravel_multi_index(tuple(indices.T), grid.shape, mode="clip", order="F")
    areas = np.bincount(voxels, mesh.vertex_areas, grid.size).astype(np.float32)
    return Image(blurred(areas.reshape(grid.shape[::-1]), [0.7] * 3, reach=1.5).T, grid)


def _rank(values: np.ndarray, levels: int) -> np.ndarray:
    """Which of `levels` equally full bins each value is in. Near-equal values share a bin."""
    bounds = np.quantile(values[spread(len(values), 5000)], np.arange(1, levels) / levels)
    return np.searchsorted(bounds + 1e-3, values)


def _standardised(columns: list[np.ndarray]) -> np.ndarray:
    features = np.ones((1 + len(columns), len(columns[0])), np.float32)
    for row, column in zip(features[1:], columns, strict=True):
        row[:] = column
        row -= row.mean()
        row /= row.std() + 1e-3
    return np.ascontiguousarray(np.clip(features, -4, 4).T)
