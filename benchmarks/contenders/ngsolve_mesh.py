"""The cells of DOLFINx's unit square and unit cube, as an NGSolve mesh."""

import itertools

import netgen.meshing
import ngsolve
import numpy as np
from numpy.typing import NDArray


def unit_mesh(dim: int, n: int) -> ngsolve.Mesh:
    """The Kuhn triangulation of n^dim squares or cubes, with the boundary named ``boundary``."""
    numbers = np.arange((n + 1) ** dim, dtype=np.int32).reshape((n + 1,) * dim)
    points = np.zeros((numbers.size, 3))
    points[:, :dim] = np.indices(numbers.shape).reshape(dim, -1).T / n
    sides = [numbers.take(end, axis) for axis in range(dim) for end in (0, n)]
    parts = {
        "domain": (dim, _simplices(numbers)),
        "boundary": (dim - 1, np.vstack([_simplices(side) for side in sides])),
    }
    mesh = netgen.meshing.Mesh(dim=dim)
    mesh.AddPoints(points)
    for name, (part_dim, data) in parts.items():
        mesh.AddElements(dim=part_dim, index=mesh.AddRegion(name, dim=part_dim), data=data, base=0)
    return ngsolve.Mesh(mesh)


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
