"""The reader of Gmsh's ``.msh`` files of versions 2.2 and 4.1, ASCII and binary.

meshio's reader trusts a file: it passes over what a count leaves out, takes node 0 for the last
one, and allocates a row for every number up to the highest. It also keeps only one group for each
entity. DOLFINx's reader needs Gmsh itself, and refuses cells that are in no group or in two.
"""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from hdg_ocp.errors import InputError
from hdg_ocp.io.meshes.contents import PERIODIC, Block, Contents, Kind, Tagged, as_integers, damaged
from hdg_ocp.io.meshes.formats import gmsh_sections
from hdg_ocp.io.meshes.formats.gmsh_sections import Cursor, Sections, entity_groups, group_names
from hdg_ocp.io.meshes.rows import Numbering, leading_run
from hdg_ocp.io.meshes.text import parse_lines, read_bytes
from hdg_ocp.runtime.arrays import Indices

TYPES = {
    1: "line", 2: "triangle", 3: "quad", 4: "tetra", 5: "hexahedron", 6: "wedge", 7: "pyramid",
    8: "line3", 9: "triangle6", 10: "quad9", 11: "tetra10", 12: "hexahedron27", 13: "wedge18",
    14: "pyramid14", 15: "vertex", 16: "quad8", 17: "hexahedron20", 18: "wedge15",
    19: "pyramid13", 21: "triangle10", 26: "line4", 29: "tetra20", 36: "quad16", 92: "hexahedron64",
}  # fmt: skip
# Where VTK's order of the nodes is not Gmsh's.
EDGES = [*range(9), 11, 13, 9, 16, 18, 19, 17, 10, 12, 14, 15]
PRISM, PYRAMID = [*range(7), 9, 7, 12, 14, 13, 8, 10, 11], [*range(6), 8, 10, 6, 7, 9, 11, 12]
ORDERS = {
    11: [*range(8), 9, 8], 17: EDGES, 12: [*EDGES, 22, 23, 21, 24, 20, 25, 26],
    18: PRISM, 13: [*PRISM, 15, 17, 16], 19: PYRAMID, 14: [*PYRAMID, 13],
}  # fmt: skip
BINARY_NODE = np.dtype([("number", "i4"), ("x", "f8", 3)])

# Gmsh's element type, the numbers of each element's nodes, and a list of arrays with a physical
# tag for each element: several if the elements are in several groups.
Elements = Iterator[tuple[int, Indices, list[Indices]]]


def read_gmsh(path: Path) -> Contents:
    """The contents of a ``.msh`` file."""
    sections = Sections.of(read_bytes(path))
    is_old = sections.version == 2
    numbers, points = (_nodes_2 if is_old else _nodes_4)(sections)
    if numbers.min() < 1:
        raise InputError(f"a node has the number {numbers.min()}. Number the nodes from 1.")
    numbering, contents = Numbering(numbers), Contents(points, [])
    contents.names = group_names(sections, contents.warnings)
    if sections.bodies.get("Periodic", b"").strip(b"0\0 \r\n"):
        contents.warnings.append(PERIODIC.format("section, $Periodic, is"))
    reader = _elements_4 if not is_old else _binary_2 if sections.binary else _ascii_2
    for element_type, listed, layers in reader(sections):
        kind = _kind(element_type)
        nodes = numbering.positions(listed[:, ORDERS.get(element_type, slice(None))])
        contents.blocks.append(Block(kind, nodes))
        for tags in layers:
            # In version 2, the tag 0 stands for no group, unless it has a name.
            keep = (tags != 0) | (not is_old or (kind.dim, 0) in contents.names)
            # A tag's sign gives only an orientation.
            contents.tagged.append(Tagged(Block(kind, nodes[keep]), np.abs(tags[keep])))
    return contents


def _kind(element_type: int) -> Kind:
    if element_type not in TYPES:
        raise InputError(
            f"Gmsh's element type {element_type} is not supported. Mesh with "
            "Mesh.ElementOrder = 1 or 2."
        )
    return Kind.named(TYPES[element_type])


def _nodes_4(sections: Sections) -> tuple[Indices, NDArray]:
    cursor, numbers, points = Cursor(sections, "Nodes"), [], []
    num_blocks, total, _, _ = cursor.numbers(4)
    for _ in range(num_blocks):
        if cursor.tags(3)[2]:
            raise InputError(gmsh_sections.PARAMETRIC)
        numbers.append(cursor.numbers(cursor.count()))
        points.append(cursor.take("f8", 3 * len(numbers[-1])))
    cursor.finish()
    _check_count("$Nodes", total, sum(map(len, numbers)))
    return np.concatenate(numbers), np.concatenate(points).reshape(-1, 3)


def _elements_4(sections: Sections) -> Elements:
    cursor, groups, found = Cursor(sections, "Elements"), entity_groups(sections), 0
    num_blocks, total, _, _ = cursor.numbers(4)
    for _ in range(num_blocks):
        (dim, entity, element_type), count = cursor.tags(3), cursor.count()
        width = 1 + _kind(element_type).num_nodes
        nodes = cursor.numbers(count * width).reshape(count, width)[:, 1:]
        yield element_type, nodes, [np.full(count, tag) for tag in groups.get((dim, entity), [])]
        found += count
    cursor.finish()
    _check_count("$Elements", total, found)


def _nodes_2(sections: Sections) -> tuple[Indices, NDArray]:
    count, table = _counted(sections, "Nodes")
    if sections.binary:
        _check_count("$Nodes", count, len(table) // BINARY_NODE.itemsize)
        nodes = np.frombuffer(table, BINARY_NODE, count)
        return nodes["number"].astype(np.int64), nodes["x"].copy()
    values, starts, widths = parse_lines(table, "$Nodes")
    _check_count("$Nodes", count, len(starts))
    _check_widths("$Nodes", values[starts], widths != 4)
    return as_integers(values[starts], "$Nodes"), values.reshape(-1, 4)[:, 1:]


def _ascii_2(sections: Sections) -> Elements:
    # A line holds the element's number, its type, the number of tags, the tags and the nodes.
    count, table = _counted(sections, "Elements")
    values, starts, widths = parse_lines(table, "$Elements")
    _check_count("$Elements", count, len(starts))
    values = as_integers(values, "$Elements")
    _check_widths("$Elements", values[starts], widths < 4)
    for element_type in np.unique(types := values[starts + 1]).tolist():
        size = _kind(element_type).num_nodes
        first, width = starts[types == element_type], widths[types == element_type]
        _check_widths("$Elements", values[first], width != 3 + np.abs(values[first + 2]) + size)
        nodes = values[(first + width - size)[:, None] + np.arange(size)]
        yield element_type, nodes, [np.where(values[first + 2] != 0, values[first + 3], 0)]


def _binary_2(sections: Sections) -> Elements:
    total, table = _counted(sections, "Elements")
    words, found = np.frombuffer(table, np.int32, len(table) // 4), 0
    while words.size >= 3:
        element_type, count, num_tags = head = words[:3].tolist()
        width = 1 + num_tags + _kind(element_type).num_nodes
        # Gmsh makes a block of each element.
        run = leading_run(words, head, 3 + count * width) if min(head) >= 0 else words[:0]
        if not run.size:
            raise damaged("$Elements holds less than its counts announce")
        rows = run[:, 3:].reshape(-1, width).astype(np.int64)
        yield element_type, rows[:, 1 + num_tags :], [rows[:, 1]] if num_tags else []
        words, found = words[run.size :], found + len(rows)
    _check_count("$Elements", total, found)


def _counted(sections: Sections, name: str) -> tuple[int, bytes]:
    """The count in the first line of a section of version 2, and the rest of the section."""
    line, _, table = sections.bodies[name].partition(b"\n")
    if not re.fullmatch(rb"\s*\d{1,18}\s*", line):
        raise damaged(f"${name} does not begin with a count")
    return int(line), table


def _check_count(place: str, announced: int, found: int) -> None:
    if announced != found:
        raise damaged(f"{place} announces {announced} entries and holds {found}")
    if found == 0:
        raise InputError(f"the file has no cells: {place} is empty. Mesh the geometry first.")


def _check_widths(place: str, numbers: NDArray, wrong: NDArray) -> None:
    if wrong.any():
        raise damaged(f"entry {numbers[wrong][0]:.0f} of {place} has too few or too many numbers")
