"""The Bernstein basis, in which a polynomial lies between its least and its greatest coefficient.

So bounds on these coefficients hold everywhere, where bounds at the nodes would not above degree 1.
Its functions come in the order of the Lagrange nodes, and so join across cells as those do.
"""

from functools import cache

import basix
import numpy as np
from scipy.special import factorial

from hdg_ocp.condensation.broken import nodes
from hdg_ocp.runtime.arrays import Array


@cache
def bernstein_at_nodes(cell: basix.CellType, degree: int) -> Array:
    """The matrix that takes Bernstein coefficients to nodal values."""
    points = nodes(cell, degree)
    if degree < 2:
        return np.eye(len(points))
    family, variant = basix.ElementFamily.P, basix.LagrangeVariant.equispaced
    powers = np.rint(degree * basix.create_element(family, cell, degree, variant).points)
    dim = points.shape[1]
    is_simplex = len(basix.geometry(cell)) == dim + 1
    values = np.ones((len(points), len(points)))
    # A quadrilateral or a hexahedron is a product of intervals.
    for axes in [list(range(dim))] if is_simplex else [[axis] for axis in range(dim)]:
        barycentric = np.column_stack([points[:, axes], 1 - points[:, axes].sum(axis=1)])
        own = np.column_stack([powers[:, axes], degree - powers[:, axes].sum(axis=1)])
        terms = barycentric[:, None] ** own.astype(int) / factorial(own)
        values *= factorial(degree) * terms.prod(axis=2)
    return values
