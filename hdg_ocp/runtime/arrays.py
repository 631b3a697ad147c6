"""The kinds of array that all stages pass around, and algebra for many small matrices."""

from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[np.float64]
Mask: TypeAlias = NDArray[np.bool_]
Indices: TypeAlias = NDArray[np.integer]


def solve_definite(matrices: Array, loads: Array) -> Array:
    """Solve each of many small positive definite systems, for a load or for columns of loads.

    All are eliminated at once, since LAPACK can take far longer to start than to solve one.
    """
    columns = loads if loads.ndim == 3 else loads[..., None]
    rows = np.moveaxis(np.concatenate([matrices, columns], axis=-1), 0, -1).copy()
    for k in range(len(rows)):
        pivot_row = rows[k, k + 1 :] / rows[k, k]
        rows[:, k + 1 :] -= rows[:, k, None] * pivot_row
        rows[k, k + 1 :] = pivot_row
    return np.moveaxis(rows[:, len(rows) :], -1, 0).reshape(loads.shape)


def spanned(edges: Array) -> Array:
    """The length, area or volume between some edges, whose first axes are edge and coordinate."""
    if edges.shape[:2] == (2, 2):
        return np.abs(edges[0, 0] * edges[1, 1] - edges[0, 1] * edges[1, 0])
    vector = edges[0] if len(edges) == 1 else np.cross(edges[0], edges[1], axis=0)
    if len(edges) == 3:
        return np.abs((vector * edges[2]).sum(axis=0))
    return np.linalg.norm(vector, axis=0)
