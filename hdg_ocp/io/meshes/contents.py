"""``Contents``: the nodes, elements and tags that every mesh reader returns, and checks of them."""

from collections import Counter
from dataclasses import dataclass, field
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from hdg_ocp.errors import InputError
from hdg_ocp.runtime.arrays import Indices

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
    # All nodes of these are vertices. For a polyhedron's, see polyhedra.py.
    "polygon": ("polygon", 2, 0),
    "polyhedron": ("polyhedron", 3, 0),
}
ALIASES = {"polygon3": "triangle", "polygon4": "quad"}
PERIODIC = (
    "its periodic {} ignored, so those sides are ordinary boundaries, on which the boundary "
    "conditions hold."
)
AXISYMMETRIC = (
    "its elements of type {} are axisymmetric, so it means a body of revolution with the first "
    "coordinate as the radius. State the problem with `axisymmetric=True` (`axisymmetric = true` "
    "in a case file); without that, it is solved as a plane."
)


class Kind(NamedTuple):
    """A type of element (a cell, facet, edge or point), with DOLFINx's name for its shape."""

    shape: str
    dim: int
    num_vertices: int
    num_nodes: int

    @classmethod
    def named(cls, name: str) -> Self:
        """The kind that meshio calls ``name``, such as ``tetra`` or ``tetra10``."""
        name = ALIASES.get(name, name)
        stem = name.rstrip("0123456789")
        shape, dim, num_vertices = SHAPES[stem]
        num_nodes = int(name.removeprefix(stem) or num_vertices)
        return cls(shape, dim, num_vertices or num_nodes, num_nodes)

    def __str__(self) -> str:
        return f"{self.num_nodes}-node {self.shape}"


class Block(NamedTuple):
    """Elements of one kind. Each row of ``nodes`` holds indices of points, in VTK's order."""

    kind: Kind
    nodes: Indices


class Tagged(NamedTuple):
    """Elements with a tag each, which names their group. An element may be in several blocks.

    ``source`` names the array that the tags come from, in formats that may hold several.
    """

    block: Block
    tags: NDArray[np.int64]
    source: str = ""


@dataclass
class Contents:
    """The unchecked contents of a mesh file, in a form that is the same for all formats.

    Attributes:
        points: Two or three coordinates for each node.
        blocks: The elements of all dimensions. Those of the highest are the cells.
        tagged: The members of the groups.
        names: The name for each dimension and tag that has one.
        warnings: Messages for the user, which ``read_mesh`` logs.
    """

    points: NDArray[np.float64]
    blocks: list[Block]
    tagged: list[Tagged] = field(default_factory=list)
    names: dict[tuple[int, int], str] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)

    def add(self, block: Block, tags: NDArray | None = None, zero_counts: bool = False) -> None:
        """Add elements with a tag each. The tag 0 means no group, unless ``zero_counts``."""
        self.blocks.append(block)
        if tags is not None:
            keep = (tags != 0) | zero_counts
            self.tagged.append(Tagged(Block(block.kind, block.nodes[keep]), tags[keep]))


def dimension(blocks: list[Block]) -> int:
    """The highest dimension of any element."""
    return max((block.kind.dim for block in blocks if len(block.nodes)), default=-1)


def highest(blocks: list[Block]) -> list[Block]:
    """The blocks of cells, which are the elements of the highest dimension."""
    tdim = dimension(blocks)
    return [block for block in blocks if block.kind.dim == tdim and len(block.nodes)]


def cells_of(blocks: list[Block]) -> Block:
    """The elements of the highest dimension, which must be of one kind."""
    blocks = highest(blocks)
    counts: Counter[Kind] = Counter()
    for kind, nodes in blocks:
        counts[kind] += len(nodes)
    if not counts:
        raise InputError("the file has no cells. Export the mesh again.")
    if len(counts) > 1:
        found = ", ".join(f"{count} of type {kind}" for kind, count in counts.items())
        raise InputError(f"mixed cell types are not supported here ({found}). Mesh with one type.")
    return Block(blocks[0].kind, np.concatenate([block.nodes for block in blocks]))


def check_nodes(blocks: list[Block], num_points: int) -> None:
    """Refuse elements with nodes that the file does not have."""
    for _, nodes in blocks:
        if nodes.size and not 0 <= nodes.min() <= nodes.max() < num_points:
            raise damaged("an element uses a node that is not defined")


def damaged(cause: str) -> InputError:
    """The error for a file that breaks the rules of its format."""
    return InputError(f"the file is cut off or damaged: {cause}. Export or copy it again.")


def are_integers(values: NDArray, limit: int = 2**31) -> bool:
    """Whether all values are whole numbers below a limit; the default is that of DOLFINx's tags."""
    if values.dtype.kind in "iu":
        return -limit < int(values.min(initial=0)) and int(values.max(initial=0)) < limit
    return bool(np.all((np.abs(values) < limit) & (values == np.round(values))))


def as_integers(values: NDArray, place: str) -> NDArray[np.int64]:
    """Counts or labels as integers, or an error that names their ``place`` in the file."""
    if not are_integers(values, 2**53):
        raise damaged(f"{place} lacks a whole number where one belongs")
    return values.astype(np.int64, copy=False)
