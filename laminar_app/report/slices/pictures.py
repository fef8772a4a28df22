"""A scene as the data of the page's slice viewer."""

import json
from functools import cached_property
from itertools import islice
from typing import Any

import numpy as np
from scipy import ndimage

from laminar_app.compute import in_batches
from laminar_app.report.packing import pack, pack_smooth
from laminar_app.report.slices.choice import slices_by_merit
from laminar_app.report.slices.contours import Contour, Slicer
from laminar_app.report.slices.scene import Scene

BUDGET_BYTES = 1_600_000
MOST_SLICES = 90
_MAP_LEVELS = 63  # odd, so that zero displacement has a level of its own
_STEPS_PER_VOXEL = 16  # the precision of a contour's points
_NEAR_CORTEX = 1.5  # mm from either surface: where the maps are drawn
_BEYOND_IMAGE = 10.0  # mm that contours go on for, to show what a slab misses

# By the axis that is cut: the name, the axes that run rightwards and upwards, and their ends.
_VIEWS = (("Sagittal", 1, 2, "PAIS"), ("Coronal", 0, 2, "LRIS"), ("Axial", 0, 1, "LRPA"))
_CUT_ENDS = ("LR", "PA", "IS")


def pictures(scene: Scene) -> dict[str, Any]:
    """Slices along the three voxel axes, as many as fit the budget. No voxel is interpolated."""
    painter = _Painter(scene.upright())
    scene = painter.scene
    areas = [
        np.array([np.bincount(r.voxels[:, axis], minlength=size) for r in scene.regions], int)
        .reshape(-1, size)
        for axis, size in enumerate(scene.grid.shape)
    ]  # fmt: skip
    chosen: list[dict[int, dict[str, Any]]] = [{}, {}, {}]
    spent = 0
    places = list(islice(slices_by_merit(areas, painter.filled()), MOST_SLICES))
    painted = in_batches(lambda place: painter.slice(*place), places)
    for (axis, at), picture in zip(places, painted, strict=True):
        spent += len(json.dumps(picture))
        if spent > BUDGET_BYTES and chosen[axis]:
            break
        chosen[axis][at] = picture

    views = []
    for axis, (name, across, up, sides) in enumerate(_VIEWS):
        views.append(
            {
                "name": name,
                "size": [scene.grid.shape[across], scene.grid.shape[up]],
                "voxel": np.round(scene.grid.voxel_sizes[[across, up]], 4).tolist(),
                "sides": sides,
                "ends": _CUT_ENDS[axis],
                "gap": round(float(scene.grid.voxel_sizes[axis]), 4),
                "slices": [picture for _, picture in sorted(chosen[axis].items())],
                "areas": areas[axis][:, sorted(chosen[axis])].tolist(),
            }
        )
    return {
        "views": views[::-1],
        "regions": [[region.source, region.hemi, region.name] for region in scene.regions],
        "layers": scene.layer_count,
        "surfaces": list(scene.cortex),
        "mapLevels": _MAP_LEVELS,
        "stepsPerVoxel": _STEPS_PER_VOXEL,
        "displacementLimit": painter.displacement_limit,
    }


class _Painter:
    """Packs the slices of an upright scene. Their rows run upwards, and level 0 means nothing."""

    def __init__(self, scene: Scene) -> None:
        self.scene, grid = scene, scene.grid
        values = scene.image[scene.image != 0]
        low, high = np.percentile(values[:: 1 + len(values) // 200_000], [0.1, 99.9])
        self._low = min(low, 0)
        self._span = high - self._low or 1.0
        self._slicers: dict[tuple[str, str], list[Slicer]] = {}
        for when, cortex in scene.cortex.items():
            a, b, c = grid.contains(cortex.white, _BEYOND_IMAGE).take(cortex.faces).T
            faces = np.compress(a | b | c, cortex.faces, axis=0)
            for name, points in (("white", cortex.white), ("pial", cortex.pial)):
                places = grid.to_voxel(points)
                self._slicers[when, name] = [Slicer(places, faces, axis) for axis in range(3)]

    @cached_property
    def _cortical_voxels(self) -> np.ndarray:
        """(V, 3) indices of some voxels with data, all over the cortex."""
        scene = self.scene
        if "after" in scene.cortex:
            middles = scene.cortex["after"].middle
            voxels = np.rint(scene.grid.to_voxel(middles[scene.grid.contains(middles, -1e-6)]))
        else:
            voxels = np.argwhere(scene.image if scene.layers is None else scene.layers)
        voxels = voxels.astype(int)
        return voxels[scene.image[tuple(voxels.T)] != 0]

    @cached_property
    def displacement_limit(self) -> float | None:
        """The end of the colour scale, in whole half millimetres."""
        if self.scene.displacement is None or not len(self._cortical_voxels):
            return None
        sizes = np.abs(self.scene.displacement[tuple(self._cortical_voxels.T)])
        return max(float(np.ceil(2 * np.percentile(sizes, 99))) / 2, 0.5)

    def filled(self) -> list[np.ndarray]:
        """For each axis, the slices within the span of the cortex, or failing that, of the data."""
        voxels = self._cortical_voxels
        if not len(voxels):
            voxels = np.argwhere(self.scene.image)
        spans = np.percentile(voxels, [0.2, 99.8], axis=0, method="nearest").T
        places = map(np.arange, self.scene.grid.shape)
        return [(at >= low) & (at <= high) for at, (low, high) in zip(places, spans, strict=True)]

    def slice(self, axis: int, at: int) -> dict[str, Any]:
        scene, plane = self.scene, list(_VIEWS[axis][1:3])

        def cut(volume: np.ndarray) -> np.ndarray:
            return volume[(slice(None),) * axis + (at,)].T

        image = cut(scene.image)
        # Square roots keep the contrast of dim parts, which the viewer stretches.
        brightness = np.sqrt(np.clip((image - self._low) / self._span, 0, 1))
        picture = {"at": at, "image": pack_smooth(_levels(brightness, image != 0, 255))}
        if scene.layers is not None:
            picture["layers"] = pack(cut(scene.layers).astype(np.uint8).tobytes())

        sizes = scene.grid.voxel_sizes
        spacing = min(sizes.min(), 0.8)
        contours = {
            key: [contour.thinned(spacing, sizes) for contour in slicers[axis].at(at)]
            for key, slicers in self._slicers.items()
        }
        if scene.confidence is not None:
            fitted = [*contours["after", "white"], *contours["after", "pial"]]
            vertex, distance = _nearest_vertices(fitted, plane, image.shape, sizes[plane])
            grey = False if scene.layers is None else (cut(scene.layers) > 0) & (vertex >= 0)
            near = ((distance <= _NEAR_CORTEX) | grey) & (image != 0)
            trust = scene.confidence[vertex]
            picture["confidence"] = pack(_levels(trust, near & np.isfinite(trust)).tobytes())
            if scene.displacement is not None and self.displacement_limit:
                shares = cut(scene.displacement) / self.displacement_limit / 2 + 0.5
                picture["displacement"] = pack(_levels(shares, near).tobytes())

        shapes: dict[str, Any] = {"regions": {}}
        for (when, name), own in contours.items():
            shapes.setdefault(when, {})[name] = [_moves(c.points[:, plane]) for c in own]
        for number, region in enumerate(scene.regions):
            inside = region.voxels[np.flatnonzero(region.voxels[:, axis] == at)][:, plane]
            if len(inside):
                shapes["regions"][number] = _runs(np.sort(inside @ [1, image.shape[1]]))
        return picture | {"shapes": pack(json.dumps(shapes, separators=(",", ":")).encode())}


def _levels(shares: np.ndarray, where: np.ndarray, count: int = _MAP_LEVELS) -> np.ndarray:
    """Shares of 0 to 1 as uint8 from 1 to `count`, and 0 elsewhere."""
    return np.where(where, np.rint(1 + np.clip(shares, 0, 1) * (count - 1)), 0).astype(np.uint8)


def _moves(points: np.ndarray) -> list[int]:
    """(P, 2) voxel coordinates as whole steps, x and y in turn, each from the point before."""
    steps = np.rint(points * _STEPS_PER_VOXEL).astype(int)
    return np.diff(steps, axis=0, prepend=0).ravel().tolist()


def _runs(pixels: np.ndarray) -> list[int]:
    """Ascending flat indices as the lengths of the stretches without and with them, in turn."""
    breaks = np.flatnonzero(np.diff(pixels) > 1)
    edges = np.column_stack([pixels[np.r_[0, breaks + 1]], pixels[np.r_[breaks, -1]] + 1])
    return np.diff(edges.ravel(), prepend=0).tolist()


def _nearest_vertices(
    contours: list[Contour], plane: list[int], shape: tuple[int, ...], voxel: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For each pixel, the vertex of the nearest contour point, or -1, and its distance in mm."""
    marks = np.full(shape, -1)
    for contour in contours:
        # A coarse mesh has several pixels between its points.
        along = np.arange(4 * len(contour.points) - 3) / 4
        known = np.arange(len(contour.points))
        x, y = (np.rint(np.interp(along, known, contour.points[:, a])).astype(int) for a in plane)
        inside = (x >= 0) & (x < shape[1]) & (y >= 0) & (y < shape[0])
        marks[y[inside], x[inside]] = contour.vertices[np.rint(along[inside]).astype(int)]
    if marks.max() < 0:
        return marks, np.full(shape, np.inf)
    distance, nearest = ndimage.distance_transform_edt(marks < 0, voxel[::-1], return_indices=True)
    return marks[tuple(nearest)], distance
