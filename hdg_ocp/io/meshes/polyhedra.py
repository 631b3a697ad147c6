"""The faces of solids, and polyhedra as rows of nodes.

A polyhedron's row lists its faces one after the other, each closed by its first node again. All
entries are nodes, so its ``Block`` is renumbered, sliced and tagged like any other.
"""

import numpy as np

from hdg_ocp.errors import InputError
from hdg_ocp.io.meshes.contents import Block, Kind, damaged
from hdg_ocp.io.meshes.rows import ranges
from hdg_ocp.runtime.arrays import Indices

MOST_FACES = 10_000
# The vertices around each face, in VTK's order and all turned alike, a digit each.
FACES = {
    "tetrahedron": "021 013 123 203",
    "pyramid": "0321 014 124 234 304",
    "prism": "021 345 0143 1254 2035",
    "hexahedron": "0321 4567 0154 1265 2376 3047",
}

# Blocks, each with the positions that its elements have in the file's list.
PlacedBlocks = list[tuple[Block, Indices]]


def polygons(nodes: Indices, sizes: Indices) -> PlacedBlocks:
    """Polygons of some ``sizes``, whose vertices stand in one list."""
    if sizes.min(initial=3) < 3 or sizes.sum() != len(nodes):
        raise damaged("its polygons do not fit their list of nodes")
    starts, found = np.cumsum(sizes) - sizes, PlacedBlocks()
    for size in np.unique(sizes).tolist():
        places = np.flatnonzero(sizes == size)
        rows = nodes[starts[places, None] + np.arange(size)]
        found.append((Block(Kind.named(f"polygon{size}"), rows), places))
    return found


def from_faces(nodes: Indices, starts: Indices, sizes: Indices, counts: Indices) -> PlacedBlocks:
    """Polyhedra with ``counts`` faces each, which have ``sizes`` of ``nodes`` from ``starts``."""
    if counts.min() < 4 or counts.sum() != len(sizes) or sizes.min() < 3:
        raise damaged("a polyhedron has under four faces, or a face under three nodes")
    if starts.min() < 0 or sizes.max() > len(nodes) or (starts + sizes).max() > len(nodes):
        raise damaged("the faces of a polyhedron run past the end of their list")
    places, ends = ranges(starts, sizes + 1), np.cumsum(sizes + 1)
    places[ends - 1] = starts
    closed, ends = nodes[places], ends[np.cumsum(counts) - 1]
    widths, found = np.diff(ends, prepend=0), PlacedBlocks()
    for width in np.unique(widths).tolist():
        cells = np.flatnonzero(widths == width)
        rows = closed[(ends[cells] - width)[:, None] + np.arange(width)]
        found.append((Block(Kind.named(f"polyhedron{width}"), rows), cells))
    return found


def from_stream(stream: Indices, starts: Indices) -> PlacedBlocks:
    """Polyhedra that begin at ``starts`` with their number of faces, as each face with its size."""
    if starts.min() < 0 or starts.max() >= len(stream) or stream[starts].min() < 4:
        raise damaged("a polyhedron lacks its faces")
    if (counts := stream[starts]).max() > MOST_FACES:
        raise InputError(f"a polyhedron has over {MOST_FACES} faces. Divide it.")
    if counts.sum() > len(stream):
        raise damaged("its polyhedra announce more faces than they hold")
    heads, first = np.empty(counts.sum(), dtype=np.int64), np.cumsum(counts) - counts
    cells, position = np.arange(len(starts)), starts + 1
    for face in range(counts.max()):
        cells, position = cells[counts[cells] > face], position[counts[cells] > face]
        heads[first[cells] + face] = position
        position = position + 1 + stream.take(position, mode="clip")
    return from_faces(stream, heads + 1, stream.take(heads, mode="clip"), counts)


def from_prisms(nodes: Indices) -> Block:
    """Prisms over any polygon, whose rows list the bottom and then the top, as polyhedra."""
    n = nodes.shape[1] // 2
    faces = [[*range(n)], [*range(n, 2 * n)]]
    faces += [[i, (i + 1) % n, n + (i + 1) % n, n + i] for i in range(n)]
    columns = [column for face in faces for column in (*face, face[0])]
    return Block(Kind.named(f"polyhedron{len(columns)}"), nodes[:, columns])


def loops_of(block: Block) -> tuple[Indices, Indices, Indices]:
    """The vertices around all faces in one list, each face's size, and its row in the block.

    A flat element is its own face.
    """
    kind, nodes = block
    rows = np.arange(len(nodes))
    if kind.dim == 2:
        return nodes[:, : kind.num_vertices].ravel(), np.full(len(rows), kind.num_vertices), rows
    if kind.shape in FACES:
        faces = FACES[kind.shape].split()
        columns, sizes = list(map(int, "".join(faces))), list(map(len, faces))
        return nodes[:, columns].ravel(), np.tile(sizes, len(rows)), rows.repeat(len(faces))
    closes, first = np.zeros(nodes.shape, dtype=bool), np.zeros(len(rows), dtype=np.int64)
    for column in range(3, nodes.shape[1]):
        opening = nodes[rows, np.minimum(first, column)]
        closes[:, column] = (nodes[:, column] == opening) & (column >= first + 3)
        first[closes[:, column]] = column + 1
    if not closes[:, -1].all():
        raise damaged("a face of a polyhedron runs through one node twice")
    ends = np.flatnonzero(closes)
    return nodes[~closes], np.diff(ends, prepend=-1) - 1, ends // nodes.shape[1]


def numbered_face(block: Block, face: str) -> Block:
    """The same edge or face of each element, given by the digits of its vertices."""
    name = {2: "line", 3: "triangle", 4: "quad"}[len(face)]
    return Block(Kind.named(name), block.nodes[:, list(map(int, face))])
