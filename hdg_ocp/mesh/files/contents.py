"""What a mesh file holds, whatever its format."""

from dataclasses import dataclass, field
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from hdg_ocp.errors import InputError

# The DOLFINx name, the dimension and the number of vertices for meshio's name of each shape.
SHAPES = {
    "vertex": ("point", 0, 1),
    "line": ("interval", 1, 2),
    "triangle": ("triangle", 2, 3),
    "quad": ("quadrilateral", 2, 4),
    "tetra": ("tetrahedron", 3, 4),
    "pyramid": ("pyramid", 3, 5),
    "wedge": ("prism", 3, 6),
    "hexahedron": ("hexahedron", 3, 8),
}


class Kind(NamedTuple):
    """A type of element: a cell, a facet, an edge or a point."""

    shape: str
    dim: int
    num_vertices: int
    num_nodes: int

    @classmethod
    def named(cls, name: str) -> Self:
        """The kind that meshio calls ``name``, such as ``tetra`` or ``tetra10``."""
        stem = name.rstrip("0123456789")
        shape, dim, num_vertices = SHAPES[stem]
        return cls(shape, dim, num_vertices, int(name.removeprefix(stem) or num_vertices))

    def __str__(self) -> str:
        return f"{self.num_nodes}-node {self.shape}"


class Block(NamedTuple):
    """Elements of one kind. Each row of ``nodes`` picks points, in VTK's order."""

    kind: Kind
    nodes: NDArray[np.int64]


class Tagged(NamedTuple):
    """A tag for each element of a block. An element may be in several such blocks."""

    block: Block
    tags: NDArray[np.int64]


@dataclass
class Contents:
    """The unchecked contents of a file.

    Attributes:
        points: Two or three coordinates for each node.
        blocks: The elements of all dimensions. Those of the highest are the cells.
        tagged: The members of the groups.
        names: The name for each dimension and tag that has one.
        remarks: What the user should be warned of.
    """

    points: NDArray[np.float64]
    blocks: list[Block]
    tagged: list[Tagged] = field(default_factory=list)
    names: dict[tuple[int, int], str] = field(default_factory=dict)
    remarks: list[str] = field(default_factory=list)


def damaged(cause: str) -> InputError:
    """The error for a file that breaks the rules of its format."""
    return InputError(f"the file is cut off or damaged: {cause}. Export or copy it again.")


def are_whole(values: NDArray, limit: int = 2**31) -> bool:
    """Whether all values are whole numbers below a limit; the default is that of DOLFINx's tags."""
    return bool(np.all((np.abs(values) < limit) & (values == np.round(values))))


def whole(values: NDArray, place: str) -> NDArray[np.int64]:
    """Counts or labels as integers. ``place`` names them in errors."""
    if not are_whole(values, 2**53):
        raise damaged(f"{place} lacks a whole number where one belongs")
    return values.astype(np.int64)
