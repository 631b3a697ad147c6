"""Checking the ``Contents`` of a mesh file, and converting them to DOLFINx's conventions.

This runs on the first rank only, before the mesh is partitioned.
"""

from dataclasses import dataclass, field
from typing import Any

import basix
import basix.ufl
import numpy as np
from dolfinx import cpp, mesh

from hdg_ocp.errors import InputError
from hdg_ocp.io.meshes import second_order, validity
from hdg_ocp.io.meshes.contents import Block, Contents, Kind, cells_of, check_nodes, dimension
from hdg_ocp.io.meshes.rows import first_occurrences
from hdg_ocp.io.meshes.splitting import needs_splitting, split_contents
from hdg_ocp.runtime.arrays import Array, Indices

# The numbers of nodes at first order, at second order, and perhaps without interior nodes.
SUPPORTED = {
    "triangle": (3, 6),
    "quadrilateral": (4, 9, 8),
    "tetrahedron": (4, 10),
    "hexahedron": (8, 27, 20),
}

# The dimension, the tag and the name of a group.
GroupLabel = tuple[int, int, str | None]


@dataclass
class SerialMesh:
    """A mesh as arrays in DOLFINx's conventions, before it is partitioned.

    Attributes:
        shape: The DOLFINx name of the cell type.
        degree: The degree of the geometry.
        points: The coordinates of the file's nodes, in its order, and of any that were added.
        cells: The nodes of each cell.
        groups: The dimension, tag and name of each group.
        members: Rows of a position in ``groups``, a cell, and which of its facets is meant
            (0 in groups of cells). An interior facet is listed for both of its cells.
    """

    shape: str
    degree: int
    points: Array
    cells: Indices
    groups: list[GroupLabel] = field(default_factory=list)
    members: Indices = field(default_factory=lambda: np.empty((0, 3), dtype=np.int64))


def geometry_element(shape: str, degree: int, variant: str = "unset") -> Any:
    """The vector-valued UFL element that maps the reference cell to each cell."""
    tdim = basix.geometry(basix.CellType[shape]).shape[1]
    return basix.ufl.element(
        "Lagrange", shape, degree, basix.LagrangeVariant[variant], shape=(tdim,)
    )


def build_serial_mesh(contents: Contents) -> SerialMesh:
    """Pick out the cells, split them if need be, check them, and find the members of the groups."""
    check_nodes(contents.blocks + [part.block for part in contents.tagged], len(contents.points))
    if needs_splitting(contents.blocks):
        split_contents(contents)
    kind, listed = _solvable(contents.blocks)
    # Gmsh 2.2 lists a cell once for each of its groups.
    listed = listed[first_occurrences(listed[:, : kind.num_vertices]) == np.arange(len(listed))]
    # Unused nodes keep their places, so that DOLFINx's input_global_indices are the file's.
    used = np.bincount(listed.ravel(), minlength=len(contents.points)) > 0
    points = np.where(used[:, None], contents.points, contents.points[listed[0, 0]])
    points = points.astype(np.float64, copy=False)
    validity.check_coordinates(points, kind.dim)
    if kind.dim == 2:
        points = points[:, axes := validity.plane_of(points)]
        if axes != [0, 1]:
            first, second, across = ("xyz"[axis] for axis in (*axes, 3 - sum(axes)))
            contents.warnings.append(
                f"the mesh lies in a plane of constant {across}, so the file's {first} and "
                f"{second} are x and y here, also for vectors that are read from it."
            )

    degree = 1 if kind.num_nodes == kind.num_vertices else 2
    element = geometry_element(kind.shape, degree).basix_element
    cells = _in_dolfinx_order(listed, kind, element.dim)
    if degree == 2:
        points, cells = second_order.completed(points, cells, element)
    positive = validity.orientations(points, cells, element)
    validity.check_neighbours(points, cells, element.cell_type, positive)

    serial = SerialMesh(kind.shape, degree, points, cells)
    vertices = listed[:, : kind.num_vertices]
    contents.warnings += validity.seam_warnings(points[np.bincount(vertices.ravel()).nonzero()])
    _add_groups(serial, contents, kind.dim, vertices, [list(range(kind.num_vertices))])
    _add_groups(serial, contents, kind.dim - 1, cells, basix.topology(element.cell_type)[-2])
    sizes = np.bincount(serial.members[:, 0], minlength=len(serial.groups))
    if empty := [serial.groups[i][2] or serial.groups[i][1] for i in np.flatnonzero(sizes == 0)]:
        contents.warnings.append(
            f"the groups {empty} are empty. If Mesh.SaveAll was set, export in Gmsh's format "
            "4.1: in 2.2 it erases the groups."
        )
    return serial


def _solvable(blocks: list[Block]) -> Block:
    """The elements of the highest dimension, if the solver supports them as cells."""
    if dimension(blocks) == 1:
        raise InputError(
            "the file has only lines, and no cells of two or three dimensions. One-dimensional "
            "(1D) meshes are not supported: for a rod or a wall, mesh a strip in 2D. If a surface "
            "or a volume was meant, mesh it and give it a physical group, since Gmsh saves only "
            "what has one. If the file holds the tags of facets, read the mesh's file, with this "
            "one as `tags`."
        )
    if dimension(blocks) < 2:
        raise InputError(
            "the file has no cells of two or three dimensions. Mesh with `gmsh -2` or `gmsh -3`, "
            "and give the surface or volume a physical group too: Gmsh saves only what has one. "
            "If the file holds the tags of facets, read the mesh's file, with this one as `tags`."
        )
    kind, nodes = cells_of(blocks)
    if kind.num_nodes not in SUPPORTED.get(kind.shape, ()):
        raise InputError(
            f"cells of type {kind} are not supported. Mesh with first or second order."
        )
    return Block(kind, nodes)


def _in_dolfinx_order(cells: Indices, kind: Kind, width: int) -> Indices:
    # VTK lists last the nodes that a serendipity cell lacks.
    padding = ((0, 0), (0, width - cells.shape[1]))
    padded = np.pad(cells, padding, constant_values=second_order.ABSENT)
    return padded[:, cpp.io.perm_vtk(mesh.to_type(kind.shape), width)]


def _add_groups(
    serial: SerialMesh, contents: Contents, dim: int, cells: Indices, entities: list[list[int]]
) -> None:
    """Add the tagged cells or facets of ``contents``, of dimension ``dim``, to the mesh's groups.

    ``entities`` lists, for each local entity of that dimension, the columns of ``cells`` that hold
    its vertices.
    """
    width = len(entities[0])
    parts = [part for part in contents.tagged if part.block.kind.dim == dim]
    named = [tag for named_dim, tag in contents.names if named_dim == dim]
    # Elements of another shape than the mesh's cannot be found in it.
    wanted = np.concatenate(
        [np.empty((0, width), dtype=np.int64)]
        + [
            nodes[:, :width] if kind.num_vertices == width else np.full((len(nodes), width), -1)
            for (kind, nodes), _, _ in parts
        ]
    )
    tags = np.concatenate([np.empty(0, dtype=np.int64)] + [part.tags for part in parts])
    all_tags = np.union1d(tags, np.array(named, dtype=np.int64))
    if (greatest := np.abs(all_tags).max(initial=0)) >= 2**31:
        raise InputError(f"the tag {greatest} is too large. Use tags below 2^31.")

    # The entities of each cell that have no other vertices than tagged ones.
    is_wanted = np.bincount(wanted[wanted >= 0], minlength=len(serial.points)) > 0
    cell, local = np.nonzero(is_wanted[cells][:, entities].all(axis=2))
    rows, count = cells[cell[:, None], np.array(entities)[local]], len(cell)
    first: Indices
    found: Indices
    if len(entities) == 1 and np.array_equal(rows, wanted):
        first = found = np.arange(count)
    else:
        first, found = np.split(first_occurrences(np.concatenate([rows, wanted])), [count])
    if (stray := tags[found >= count]).size:
        contents.warnings.append(
            f"{stray.size} element(s) of dimension {dim} with the tags {np.unique(stray).tolist()} "
            "are no part of the mesh and were left out. Does every surface or volume have a "
            "physical group, and is every inner curve or surface embedded?"
        )
    group = len(serial.groups) + np.searchsorted(all_tags, tags[found < count])
    found, last = found[found < count], np.arange(count)
    np.maximum.at(last, first, np.arange(count))
    inner = last[found] != found  # These facets have a second cell.
    group, found = np.append(group, group[inner]), np.append(found, last[found[inner]])
    members = np.column_stack([group, cell[found], local[found]])
    serial.members = np.concatenate([serial.members, members])
    serial.groups += [(dim, tag, contents.names.get((dim, tag))) for tag in all_tags.tolist()]
