"""A field between its nodes.

Each kernel fills the (N,) `values` and (N, 3) world `slopes` at (N, 3) world `points`, which the
(4, 4) `to_nodes` takes to indices of the 3D `shifts`. The field is constant beyond their faces.
"""

import numpy as np

from laminar_app.compute import inline_kernel, kernel, summing_kernel, unsigned

Three = tuple[float, float, float]


@summing_kernel
def spline(
    shifts: np.ndarray,
    to_nodes: np.ndarray,
    points: np.ndarray,
    values: np.ndarray,
    slopes: np.ndarray,
) -> None:
    """The quadratic B-spline with these coefficients."""
    (nx, ny, nz), flat = shifts.shape, shifts.ravel()
    for point in range(len(points)):
        i, across_x, rise_x = _weights(_index(to_nodes, points, point, 0), nx)
        j, across_y, rise_y = _weights(_index(to_nodes, points, point, 1), ny)
        k, across_z, rise_z = _weights(_index(to_nodes, points, point, 2), nz)
        value = along_x = along_y = along_z = 0.0
        for a in range(3):
            plane = plane_y = plane_z = 0.0
            for b in range(3):
                at = np.uint64(((i + a) * ny + j + b) * nz + k)
                row = flat[at], flat[at + unsigned(1)], flat[at + unsigned(2)]
                line = _dot(row, across_z)
                plane += across_y[b] * line
                plane_y += rise_y[b] * line
                plane_z += across_y[b] * _dot(row, rise_z)
            value += across_x[a] * plane
            along_x += rise_x[a] * plane
            along_y += across_x[a] * plane_y
            along_z += across_x[a] * plane_z
        values[point] = value
        _in_world(to_nodes, (along_x, along_y, along_z), slopes, point)


@kernel
def tetrahedra(
    shifts: np.ndarray,
    to_nodes: np.ndarray,
    points: np.ndarray,
    values: np.ndarray,
    slopes: np.ndarray,
) -> None:
    """Linear in each of a cell's six tetrahedra: the walks along its edges to the far corner."""
    node, fraction, rises = np.empty(3, np.int64), np.empty(3), np.empty(3)
    for point in range(len(points)):
        for axis in range(3):
            index = _index(to_nodes, points, point, axis)
            x = min(max(index, 0.0), shifts.shape[axis] - 1.0)
            node[axis] = min(int(x), shifts.shape[axis] - 2)
            fraction[axis], rises[axis] = x - node[axis], x == index
        value = previous = shifts[node[0], node[1], node[2]]
        for _ in range(3):
            axis = 0 if fraction[0] >= fraction[1] else 1
            axis = axis if fraction[axis] >= fraction[2] else 2
            node[axis] += 1
            rise = shifts[node[0], node[1], node[2]] - previous
            value += rise * fraction[axis]
            previous += rise
            rises[axis] *= rise
            fraction[axis] = -1.0
        values[point] = value
        _in_world(to_nodes, (rises[0], rises[1], rises[2]), slopes, point)


@inline_kernel
def _index(to_nodes: np.ndarray, points: np.ndarray, point: int, axis: int) -> float:
    row = to_nodes[axis, 0], to_nodes[axis, 1], to_nodes[axis, 2]
    return _dot(row, (points[point, 0], points[point, 1], points[point, 2])) + to_nodes[axis, 3]


@inline_kernel
def _in_world(to_nodes: np.ndarray, rises: Three, slopes: np.ndarray, point: int) -> None:
    for axis in range(3):
        column = to_nodes[0, axis], to_nodes[1, axis], to_nodes[2, axis]
        slopes[point, axis] = _dot(rises, column)


@inline_kernel
def _weights(index: float, size: int) -> tuple[int, Three, Three]:
    """The first of three nodes, and their weights in the value and in the slope."""
    x = min(max(index, 0.5), size - 1.5)
    node, inside = min(np.floor(x + 0.5), size - 2.0), 1.0 * (x == index)
    t = x - node
    value = (0.5 - t) * (0.5 - t) / 2, 0.75 - t * t, (0.5 + t) * (0.5 + t) / 2
    return int(node) - 1, value, ((t - 0.5) * inside, -2 * t * inside, (t + 0.5) * inside)


@inline_kernel
def _dot(a: Three, b: Three) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]
