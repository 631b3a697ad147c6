"""``StoredField``: the nodal values by cell that every field reader returns, and their nodes."""

import itertools
from collections.abc import Callable, Container
from functools import cache
from typing import Any, NamedTuple, Self

import basix
import basix.ufl
import numpy as np
from dolfinx import cpp, mesh
from numpy.typing import NDArray

from hdg_ocp.errors import InputError
from hdg_ocp.io.meshes.contents import (
    Block,
    Kind,
    cells_of,
    check_nodes,
    damaged,
    dimension,
    highest,
)
from hdg_ocp.io.meshes.splitting import Split, needs_splitting
from hdg_ocp.runtime.arrays import Array

# Appended to the name of cell data if the file has point data of the same name.
CELL_DATA = " (cells)"
# For each serendipity cell, the number of nodes of the Lagrange cell of the same degree.
SERENDIPITY = {("quadrilateral", 8): 9, ("hexahedron", 20): 27}
HIGHEST_DEGREE = 10


@cache
def lagrange(shape: str, degree: int, variant: str = "equispaced") -> Any:
    """The discontinuous Lagrange element of Basix, by default with equally spaced nodes."""
    spacing = basix.LagrangeVariant[variant]
    return basix.ufl.element("Lagrange", shape, degree, spacing, discontinuous=True).basix_element


def reoriented(shape: str, points: Array, images: Array) -> Array:
    """Reference points under the (multi)linear map that takes the cell's vertices to ``images``."""
    return lagrange(shape, 1).tabulate(0, points)[0, :, :, 0] @ images


class Nodes(NamedTuple):
    """The points of a reference cell at which a polynomial of some degree is given."""

    shape: str
    degree: int
    points: Array

    @classmethod
    def of(cls, kind: Kind, variant: str = "equispaced") -> Self:
        """The nodes of an element, in VTK's order."""
        count = SERENDIPITY.get((kind.shape, kind.num_nodes), kind.num_nodes)
        if kind.shape not in ("point", "prism", "pyramid"):
            for degree in range(1, HIGHEST_DEGREE + 1):
                if (element := lagrange(kind.shape, degree, variant)).dim == count:
                    order = np.argsort(cpp.io.perm_vtk(mesh.to_type(kind.shape), count))
                    return cls(kind.shape, degree, element.points[order[: kind.num_nodes]])
                if element.dim > count:
                    break
        raise InputError(
            f"cells of type {kind} are not supported. Use triangles, quadrilaterals, tetrahedra "
            "or hexahedra."
        )

    @classmethod
    def found_in(cls, points: Array, cells: Block) -> Self:
        """The nodes of a file's cells: equispaced as VTK defines, or GLL as DOLFINx writes them.

        The file does not say which. The choice under which the cells are nearly quadratic is taken.
        """
        x = points[cells.nodes[:100]]

        def bending(nodes: Self) -> float:
            low = cls(nodes.shape, 2, lagrange(nodes.shape, 2).points)
            return np.abs(low.weights(nodes.points) @ nodes.weights(low.points) @ x - x).max()

        if (equal := cls.of(cells.kind)).degree < 3:
            return equal
        warped = cls.of(cells.kind, "gll_warped")
        return warped if bending(warped) < 1e-3 * bending(equal) else equal

    def weights(self, targets: Array) -> Array:
        """The matrix that takes values at these nodes to values at other reference points."""
        element = lagrange(self.shape, self.degree)
        if element.dim != len(self.points):
            element = basix.ufl.element("serendipity", self.shape, 2).basix_element
        here, there = (element.tabulate(0, x)[0, :, :, 0] for x in (self.points, targets))
        weights = np.linalg.solve(here.T, there.T).T
        # A value at a node stays exactly as it is.
        return np.where(np.abs(weights - weights.round()) < 1e-12, weights.round(), weights)

    def apply(self, targets: Array, values: Array) -> Array:
        """Values by cell, node and component, at other reference points."""
        weights = self.weights(targets)
        if np.isin(weights, (0, 1)).all():  # Then a NaN does not spread.
            return values.take(weights.argmax(axis=1), axis=1)
        return weights @ values


class StoredField(NamedTuple):
    """A field at one time, with the mesh that it lives on.

    Attributes:
        points: The coordinates of the mesh's nodes.
        cells: Its cells.
        nodes: Where in each cell the field is given.
        values: The field by cell, node and component.
        is_discontinuous: Whether each cell has values of its own.
        is_tensor: Whether the file says that the components form a matrix.
        num_added: How many nodes, at the end of ``points``, come from splitting the cells.
    """

    points: Array
    cells: Block
    nodes: Nodes
    values: Array
    is_discontinuous: bool
    is_tensor: bool = False
    num_added: int = 0


class Step(NamedTuple):
    """One time step of a field: the time, and a function that reads the field from its file."""

    time: float
    load: Callable[[], StoredField]


# The steps of each field of a file, by its name.
FieldSteps = dict[str, list[Step]]


def from_array(points: Array, blocks: list[Block], values: NDArray, on_cells: bool) -> StoredField:
    """A ``StoredField`` from a file's point data, or from its cell data if ``on_cells``."""
    check_nodes(blocks, len(points))
    if not highest(blocks):
        raise InputError("the file has no cells. Export the field again.")
    sizes = [len(block.nodes) for block in blocks]
    count = sum(sizes) if on_cells else len(points)
    rows = [size for size in values.shape if size > 1][:1] if values.ndim > 1 else []
    if not values.size or values.size % count or (count > 1 and rows not in ([], [count])):
        owners = "cells" if on_cells else "nodes"
        raise damaged(f"the field has {values.shape} values for {count} {owners}")
    values = values.reshape(count, -1).astype(np.float64, copy=False)
    if on_cells:
        tdim = dimension(blocks)
        values = values[np.repeat([block.kind.dim == tdim for block in blocks], sizes)]
    is_discontinuous, num_given = on_cells or shares_no_nodes(blocks), len(points)
    if needs_splitting(blocks):
        split = Split(points, blocks)
        points, blocks = split.at_nodes(points), [split.simplices]
        values = values[split.parents] if on_cells else split.at_nodes(values)
    cells = cells_of(blocks)
    if on_cells:
        middle = Nodes.of(cells.kind).points.mean(axis=0, keepdims=True)
        nodes, values = Nodes(cells.kind.shape, 0, middle), values[:, None]
    else:
        nodes, values = Nodes.found_in(points, cells), values.take(cells.nodes, axis=0)
    num_added = len(points) - num_given
    return StoredField(points, cells, nodes, values, is_discontinuous, num_added=num_added)


def shares_no_nodes(blocks: list[Block]) -> bool:
    """Whether there are several cells, and no two of them share a node."""
    cells = highest(blocks)
    # A polyhedron lists a node once for each of its faces.
    rows = [np.sort(nodes) if kind.shape == "polyhedron" else nodes for kind, nodes in cells]
    uses = np.concatenate([nodes[np.diff(nodes, prepend=-1) != 0] for nodes in rows])
    return sum(map(len, rows)) > 1 and np.bincount(uses).max() == 1


def unused_name(name: str, taken: Container[str]) -> str:
    """A name for an array, with a number if an earlier one has the same."""
    numbered = (f"{name} ({number})" for number in itertools.count(2))
    return next(each for each in itertools.chain([name], numbered) if each not in taken)
