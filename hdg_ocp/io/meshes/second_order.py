"""Completing second-order cells for DOLFINx: one node in each edge and each quadrilateral.

DOLFINx takes no serendipity cells (8 or 20 nodes) as Lagrange cells, and assumes without a check
that neighbours share their nodes.
"""

from typing import Any

import basix
import numpy as np

from hdg_ocp.errors import InputError
from hdg_ocp.io.meshes.rows import number_entities
from hdg_ocp.io.meshes.validity import FLATNESS, rounding_of, size_of
from hdg_ocp.runtime.arrays import Array, Indices
from hdg_ocp.runtime.parallel import format_point

ABSENT = -1


def completed(points: Array, cells: Indices, element: Any) -> tuple[Array, Indices]:
    """Give neighbours the same nodes, and 8-node and 20-node cells those that they lack.

    Args:
        points: The coordinates of the nodes.
        cells: The nodes of each cell in DOLFINx's order, ``ABSENT`` where it has none.
        element: The Basix element of degree 2.
    """
    topology = basix.topology(element.cell_type)
    cells, tolerance = cells.copy(), FLATNESS * size_of(points) + rounding_of(points)
    for dim in range(1, len(topology)):
        columns = np.array(element.entity_dofs[dim], dtype=np.int64).ravel()
        if not columns.size:
            continue
        vertices = cells[:, topology[dim]]
        if cells[0, columns[0]] == ABSENT:
            # The serendipity element's own value in the middle, so the shape stays the same.
            links = basix.cell.sub_entity_connectivity(element.cell_type)[dim]
            edges = [[element.entity_dofs[1][edge][0] for edge in link[1]] for link in links]
            weight = 1 / 2 if dim == 2 else 1 / 4
            x = weight * points[cells[:, edges]].sum(axis=2) - points[vertices].sum(axis=2) / 4
        else:
            x = points[cells[:, columns]]
        x = x.reshape(-1, points.shape[1])
        numbers, first = number_entities(vertices)
        apart = np.abs(x - x[first[numbers]]).max(axis=1) > tolerance
        if apart.any():
            raise InputError(
                f"neighbouring cells disagree on the middle node at {format_point(x[apart][0])}. "
                "Check the order of their nodes, or mesh the geometry again."
            )
        nodes = cells[:, columns].ravel()[first]
        if nodes[0] == ABSENT:
            nodes, points = len(points) + np.arange(len(first)), np.concatenate([points, x[first]])
        cells[:, columns] = nodes[numbers].reshape(len(cells), -1)
    return points, cells
