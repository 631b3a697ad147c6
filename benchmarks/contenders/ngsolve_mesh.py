"""The cells that this package is given, as NGSolve meshes with a boundary named ``boundary``."""

import itertools

import netgen.meshing
import ngsolve
import numpy as np
from numpy.typing import NDArray


def unit_mesh(dim: int, n: int) -> ngsolve.Mesh:
    """The Kuhn triangulation of n^dim squares or cubes."""
    points, numbers, sides = _lattice(dim, n)
    return _mesh(dim, points, _simplices(numbers), np.vstack([_simplices(s) for s in sides]))


def hexahedra(n: int) -> ngsolve.Mesh:
    """The unit cube of n^3 cubes."""
    points, numbers, sides = _lattice(3, n)
    cells = np.hstack([_squares(numbers[:, :, :-1]), _squares(numbers[:, :, 1:])])
    return _mesh(3, points, cells, np.vstack([_squares(side) for side in sides]))


def loaded(path: str) -> ngsolve.Mesh:
    """The tetrahedra in a file from pipe.py."""
    points, cells, boundary = map(np.load(path).get, ("points", "cells", "boundary"))
    is_positive = np.linalg.det(points[cells[:, 1:]] - points[cells[:, :1]]) > 0
    cells[is_positive, :2] = cells[is_positive, 1::-1]
    return _mesh(3, points, cells, boundary)


def _lattice(dim: int, n: int) -> tuple[NDArray, NDArray[np.int32], list[NDArray[np.int32]]]:
    """The points, their numbers by place, and those on each side."""
    numbers = np.arange((n + 1) ** dim, dtype=np.int32).reshape((n + 1,) * dim)
    points = np.zeros((numbers.size, 3))
    points[:, :dim] = np.indices(numbers.shape).reshape(dim, -1).T / n
    return points, numbers, [numbers.take(end, axis) for axis in range(dim) for end in (0, n)]


def _mesh(dim: int, points: NDArray, cells: NDArray, boundary: NDArray) -> ngsolve.Mesh:
    mesh = netgen.meshing.Mesh(dim=dim)
    mesh.AddPoints(points)
    for name, part_dim, data in (("domain", dim, cells), ("boundary", dim - 1, boundary)):
        mesh.AddElements(dim=part_dim, index=mesh.AddRegion(name, dim=part_dim), data=data, base=0)
    return ngsolve.Mesh(mesh)


def _squares(numbers: NDArray[np.int32]) -> NDArray[np.int32]:
    """The corners of each square in the first two axes, in a circle."""
    corners = (numbers[:-1, :-1], numbers[1:, :-1], numbers[1:, 1:], numbers[:-1, 1:])
    return np.stack(corners, -1).reshape(-1, 4)


def _simplices(numbers: NDArray[np.int32]) -> NDArray[np.int32]:
    """One simplex for each path along the edges from a box's first corner to its last."""
    dim = numbers.ndim
    simplices = []
    for path in itertools.permutations(range(dim)):
        corners = [
            numbers[tuple(slice(1, None) if a in path[:i] else slice(-1) for a in range(dim))]
            for i in range(dim + 1)
        ]
        # Netgen wants positive triangles and negative tetrahedra.
        if (np.linalg.det(np.eye(dim)[list(path)]) > 0) == (dim == 3):
            corners[:2] = corners[1::-1]
        simplices.append(np.stack(corners, -1))
    # The simplices of a box stay together, for the sake of the caches.
    return np.stack(simplices, -2).reshape(-1, dim + 1)
