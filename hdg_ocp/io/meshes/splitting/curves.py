"""The shape functions of cells of second order, which place the nodes of their simplices."""

from functools import cache

import basix
import basix.ufl
import numpy as np

from hdg_ocp.io.meshes.contents import Kind
from hdg_ocp.runtime.arrays import Array

# For each further node in VTK's order, the vertices whose middle it is, a digit each.
MIDDLES = {
    "triangle": "01 12 20",
    "quadrilateral": "01 12 23 30 0123",
    "tetrahedron": "01 12 20 03 13 23",
    "pyramid": "01 12 23 30 04 14 24 34 0123",
    "prism": "01 12 20 34 45 53 03 14 25 0143 1254 2035",
    "hexahedron": "01 12 23 30 45 56 67 74 04 15 26 37 0473 1265 0154 3267 0123 4567 01234567",
}
# Where Basix numbers the vertices otherwise than VTK.
VERTICES = {
    "quadrilateral": [0, 1, 3, 2],
    "pyramid": [0, 1, 3, 2, 4],
    "hexahedron": [0, 1, 3, 2, 4, 5, 7, 6],
}
# The numbers of nodes that a cell of second order may have.
QUADRATIC = {
    "triangle": (6,),
    "quadrilateral": (8, 9),
    "tetrahedron": (10,),
    "pyramid": (13, 14),
    "prism": (12, 15, 18),
    "hexahedron": (20, 27),
}


def shape_functions(kind: Kind, shares: Array) -> Array:
    """The weight of each node at points that are given by their shares of the cell's vertices."""
    element, vertices, coefficients = _basis(kind)
    weights = element.tabulate(0, shares @ vertices)[0, :, :, 0] @ coefficients
    return np.where(np.abs(weights - weights.round()) < 1e-12, weights.round(), weights)


@cache
def _basis(kind: Kind) -> tuple[basix.finite_element.FiniteElement, Array, Array]:
    """The Lagrange element, the reference vertices, and each node's function in that element."""
    element = basix.ufl.element("Lagrange", kind.shape, 2).basix_element
    vertices = basix.geometry(element.cell_type)[VERTICES.get(kind.shape, slice(None))]
    nodes = [{vertex} for vertex in range(kind.num_vertices)]
    nodes += [set(map(int, word)) for word in MIDDLES[kind.shape].split()]
    # A node that the cell lacks takes the value of the serendipity element.
    complete = np.eye(len(nodes), kind.num_nodes)
    for node, own in enumerate(nodes[kind.num_nodes :], start=kind.num_nodes):
        corners = complete[list(own)].sum(axis=0)
        edges = complete[[len(other) == 2 and other <= own for other in nodes]].sum(axis=0)
        complete[node] = corners / 2 if len(own) == 2 else 2 * edges / len(own) - corners / 4
    points = np.array([vertices[list(own)].mean(axis=0) for own in nodes])
    return element, vertices, np.linalg.solve(element.tabulate(0, points)[0, :, :, 0], complete)
