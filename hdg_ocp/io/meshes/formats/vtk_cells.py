"""VTK's cell types, and its lists of cells as blocks, for the XML and the legacy formats."""

from collections.abc import Callable

import numpy as np

from hdg_ocp.errors import InputError
from hdg_ocp.io.meshes import polyhedra
from hdg_ocp.io.meshes.contents import Block, Kind, damaged
from hdg_ocp.io.meshes.polyhedra import PlacedBlocks
from hdg_ocp.runtime.arrays import Indices

TYPES = {
    1: "vertex", 3: "line", 5: "triangle", 8: "quad", 9: "quad", 10: "tetra", 11: "hexahedron",
    12: "hexahedron", 13: "wedge", 14: "pyramid", 21: "line3", 22: "triangle6", 23: "quad8",
    24: "tetra10", 25: "hexahedron20", 26: "wedge15", 27: "pyramid13", 28: "quad9",
    29: "hexahedron27", 31: "wedge12", 32: "wedge18",
}  # fmt: skip
LAGRANGE = {68: "line", 69: "triangle", 70: "quad", 71: "tetra", 72: "hexahedron", 73: "wedge"}
POLYGON, POLYHEDRON = 7, 42
# The numbers of nodes of prisms over a pentagon and a hexagon.
PRISMS = {15: 10, 16: 12}
# Pixels and voxels list their vertices row by row.
ORDERS = {8: [0, 1, 3, 2], 11: [0, 1, 3, 2, 4, 5, 7, 6]}


def blocks_of(
    nodes: Indices,
    starts: Indices,
    sizes: Indices,
    types: Indices,
    version: tuple[int, ...],
    read_polyhedra: Callable[[Indices], PlacedBlocks],
) -> tuple[list[Block], Indices]:
    """The elements by kind, and the place of each of these in the file's list of cells.

    Args:
        nodes: The nodes of all cells.
        starts: Where each cell's nodes start.
        sizes: How many each has.
        types: VTK's number for each cell's type.
        version: That of the XML format, which decides the order of some nodes.
        read_polyhedra: Gives the blocks for the places of the cells that are polyhedra.
    """
    if sizes.min() < 1 or not 0 < types.min() <= types.max() < 256:
        raise damaged("the types and sizes of its cells are impossible")
    found, keys = [], np.where(types == POLYHEDRON, 0, 256 * sizes) + types
    for key in np.unique(keys).tolist():
        (size, code), places = divmod(key, 256), np.flatnonzero(keys == key)
        if code == POLYHEDRON:
            found += [(block, places[own]) for block, own in read_polyhedra(places)]
            continue
        rows = nodes[starts[places, None] + np.arange(size)]
        if PRISMS.get(code) == size:
            found.append((polyhedra.from_prisms(rows), places))
        else:
            kind, order = _layout(code, size, version)
            found.append((Block(kind, rows[:, order]), places))
    return [block for block, _ in found], np.concatenate([places for _, places in found])


def _layout(code: int, size: int, version: tuple[int, ...]) -> tuple[Kind, Indices]:
    """The kind of element for a VTK cell type, and the permutation to VTK's current node order."""
    if code == POLYGON and size > 2:
        return Kind.named(f"polygon{size}"), np.arange(size)
    if code not in TYPES and code not in LAGRANGE:
        raise InputError(
            f"VTK's cell type {code} with {size} nodes is not supported. Use the usual cells of "
            "first or second order, polygons or polyhedra."
        )
    kind = Kind.named(TYPES.get(code) or f"{LAGRANGE[code]}{size}")
    if not kind.num_vertices <= size == kind.num_nodes:
        raise damaged(f"a {kind.shape} has {size} nodes")
    order = np.array(ORDERS.get(code, range(size)))
    if code in LAGRANGE and version < (2, 1):
        order = order[old_lagrange_order(kind.shape, size)]
    return kind, order


def old_lagrange_order(shape: str, size: int) -> Indices:
    """The swap of a Lagrange hexahedron's last two edges, as files before version 2.1 have it."""
    order = np.arange(size)
    if shape == "hexahedron":
        edges = order[8 : 12 * round(size ** (1 / 3)) - 16].reshape(12, -1)
        edges[[10, 11]] = edges[[11, 10]]
    return order
