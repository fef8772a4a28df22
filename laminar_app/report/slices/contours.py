"""Where a surface crosses a slice."""

from dataclasses import dataclass

import numpy as np

from laminar_app.compute import kernel

_FAR = 30_000


@dataclass(frozen=True, eq=False)
class Contour:
    """`points` are (P, 3), and `vertices` (P,) the mesh vertex nearest to each along its edge.

    A closed contour ends with its first point.
    """

    points: np.ndarray
    vertices: np.ndarray

    def thinned(self, spacing: float, scale: np.ndarray) -> "Contour":
        """About one point per `spacing` of length, where (3,) `scale` gives each axis its unit."""
        steps = np.linalg.norm(np.diff(self.points, axis=0) * scale, axis=1)
        marks = np.floor(np.concatenate([[0], np.cumsum(steps)]) / spacing)
        keep = np.diff(marks, prepend=-1) > 0
        keep[-1] = True
        return Contour(self.points[keep], self.vertices[keep])


class Slicer:
    """Cuts a consistently wound mesh of (N, 3) `points` and (F, 3) `faces` across `axis`."""

    def __init__(self, points: np.ndarray, faces: np.ndarray, axis: int) -> None:
        self._points, self._faces = points, faces
        self._heights = np.ascontiguousarray(points[:, axis])
        # Whole numbers are small, and pick out nearly the right faces far sooner.
        levels = np.floor(self._heights.clip(-_FAR, _FAR)).astype(np.int16)
        a, b, c = (levels.take(corners) for corners in faces.T)
        self._low, self._high = np.minimum(np.minimum(a, b), c), np.maximum(np.maximum(a, b), c)

    def at(self, height: float) -> list[Contour]:
        """The contours where the coordinate along the axis equals `height`."""
        level = int(np.floor(np.clip(height, -_FAR, _FAR)))
        faces = self._faces.take(np.flatnonzero((self._low <= level) & (self._high >= level)), 0)
        above = self._heights[faces] >= height
        crosses = (above[:, 0] != above[:, 1]) | (above[:, 0] != above[:, 2])
        faces, above = faces[crosses].astype(np.int64), above[crosses]
        if not len(faces):
            return []
        # Each face is entered by the edge that rises through the plane, and left by the one that
        # falls. That same edge rises in the next face.
        following = np.roll(faces, -1, axis=1)
        rows, next_above = np.arange(len(faces)), np.roll(above, -1, axis=1)
        rising, falling = (~above & next_above).argmax(axis=1), (above & ~next_above).argmax(axis=1)
        lower = np.concatenate([faces[rows, rising], following[rows, falling]])
        upper = np.concatenate([following[rows, rising], faces[rows, falling]])
        _, first, edges = np.unique(
            lower * len(self._points) + upper, return_index=True, return_inverse=True
        )
        lower, upper = lower[first], upper[first]
        share = (height - self._heights[lower]) / (self._heights[upper] - self._heights[lower])
        points = self._points[lower] + share[:, None] * (self._points[upper] - self._points[lower])
        nearest = np.where(share < 0.5, lower, upper)
        order, stops = _chains(edges[: len(faces)], edges[len(faces) :], len(first))
        return [Contour(points[own], nearest[own]) for own in np.split(order, stops[:-1])]


@kernel
def _chains(starts: np.ndarray, ends: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The paths that links between `count` points form: their points in turn, and where each stops.

    The open ones come first.
    """
    onward, is_reached = np.full(count, -1), np.zeros(count, np.bool_)
    for link in range(len(starts)):
        onward[starts[link]], is_reached[ends[link]] = ends[link], True
    order, stops, length, paths = np.empty(2 * count, np.int64), np.empty(count, np.int64), 0, 0
    for closed in (False, True):
        for at in starts:
            if onward[at] >= 0 and is_reached[at] == closed:
                while at >= 0:
                    order[length], length = at, length + 1
                    onward[at], at = -1, onward[at]
                stops[paths], paths = length, paths + 1
    return order[:length], stops[:paths]
