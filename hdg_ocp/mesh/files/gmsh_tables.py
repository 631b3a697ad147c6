"""Making Gmsh's tables of nodes and elements safe for meshio.

meshio trusts a file: it passes over what a count leaves out, fills a short line up with tags,
takes node 0 for the last one, and allocates a row for every number up to the highest.
"""

import re
from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from hdg_ocp.errors import InputError
from hdg_ocp.mesh.files.contents import Kind, are_whole, damaged
from hdg_ocp.mesh.files.gmsh_sections import Cursor, Sections, parametric_nodes
from hdg_ocp.mesh.files.rows import leading_run
from hdg_ocp.mesh.files.text import parse_numbers

BINARY_NODE = np.dtype([("number", "i4"), ("x", "f8", 3)])
# What gaps in the node numbers may cost in memory.
GAP_BYTES = 2**30


def checked_tables(sections: Sections, kinds: Mapping[int, Kind]) -> bytes:
    """A Gmsh file of the nodes and elements alone.

    Args:
        sections: The whole file.
        kinds: The kind for each of Gmsh's element types.
    """
    bodies = {name: sections.bodies[name] for name in ("MeshFormat", "Nodes", "Elements")}
    if sections.version == 4:
        defined = _nodes_of_version_4(sections)
        bodies["Elements"] = _without_empty_blocks(sections, defined, kinds)
    elif sections.binary:
        nodes = _binary_nodes(bodies["Nodes"])
        bodies["Nodes"] = _without_gaps(nodes)
        bodies["Elements"] = _in_long_blocks(bodies["Elements"], nodes["number"], kinds)
    else:
        _check_ascii_version_2(bodies["Nodes"], bodies["Elements"], kinds)
        bodies["Elements"] = _with_two_tags(bodies["Elements"])
    return b"".join(
        b"$%b\n%b\n$End%b\n" % (name.encode(), body, name.encode()) for name, body in bodies.items()
    )


def unknown_type(element_type: object) -> InputError:
    """The error for an element that meshio has no name for."""
    return InputError(
        f"Gmsh's element type {element_type} is not supported. Use triangles, quadrilaterals, "
        "tetrahedra or hexahedra, with Mesh.ElementOrder = 1 or 2."
    )


def _nodes_of_version_4(sections: Sections) -> NDArray:
    cursor = Cursor(sections, "Nodes")
    num_blocks, total, _, _ = cursor.numbers(4)
    numbers = [np.empty(0, dtype=np.int64)]
    for _ in range(num_blocks):
        if cursor.tags(3)[2]:
            raise parametric_nodes()
        numbers.append(cursor.numbers(cursor.count()))
        cursor.skip_coordinates(3 * len(numbers[-1]))
    cursor.finish()
    defined = np.concatenate(numbers)
    _check_count("$Nodes", total, len(defined))
    _check_numbers(defined)
    return defined


def _without_empty_blocks(sections: Sections, defined: NDArray, kinds: Mapping[int, Kind]) -> bytes:
    """The elements of version 4, checked. meshio fails on a block with none."""
    cursor = Cursor(sections, "Elements")
    num_blocks, total, *extremes = cursor.numbers(4).tolist()
    blocks = []
    for _ in range(num_blocks):
        head, count = cursor.tags(3), cursor.count()
        if head[2] not in kinds:
            raise unknown_type(head[2])
        width = 1 + kinds[head[2]].num_nodes
        if count:
            blocks.append((head, cursor.numbers(count * width).reshape(count, width)))
    cursor.finish()
    _check_count("$Elements", total, sum(len(rows) for _, rows in blocks))
    _check_defined(np.concatenate([rows[:, 1:].ravel() for _, rows in blocks]), defined)
    if len(blocks) == num_blocks:
        return sections.bodies["Elements"]
    parts = [cursor.encode(head, np.append(len(rows), rows)) for head, rows in blocks]
    return b"".join([cursor.encode([], [len(blocks), total, *extremes]), *parts])


def _check_ascii_version_2(nodes: bytes, elements: bytes, kinds: Mapping[int, Kind]) -> None:
    values, starts, widths = _lines(nodes, "$Nodes")
    _check_widths("$Nodes", values[starts], widths, 4)
    defined = values[starts]
    _check_numbers(defined)

    # A line holds the element's number, its type, the number of tags, the tags and the nodes.
    values, starts, widths = _lines(elements, "$Elements")
    if not are_whole(values):
        raise damaged("$Elements lacks a whole number where one belongs")
    values = values.astype(np.int64)
    _check_widths("$Elements", values[starts], widths, np.maximum(widths, 4))
    types, inverse = np.unique(values[starts + 1], return_inverse=True)
    if unknown := set(types.tolist()) - set(kinds):
        raise unknown_type(min(unknown))
    num_nodes = np.array([kinds[key].num_nodes for key in types], dtype=np.int64)[inverse]
    _check_widths("$Elements", values[starts], widths, 3 + np.abs(values[starts + 2]) + num_nodes)
    first_node = np.repeat(starts + widths - num_nodes, widths)
    _check_defined(values[np.arange(len(values)) >= first_node], defined)


def _lines(body: bytes, place: str) -> tuple[NDArray, NDArray[np.int64], NDArray[np.int64]]:
    """The numbers after a table's count, where each line starts in them, and how many it has."""
    count, _, table = body.partition(b"\n")
    values = parse_numbers(table, place)
    characters = np.frombuffer(b"\n" + table, dtype=np.uint8)
    blank = characters <= ord(" ")
    words = np.flatnonzero(blank[:-1] & ~blank[1:])
    bounds = np.searchsorted(words, np.flatnonzero(characters == ord("\n")))
    if len(values) != len(words):
        raise damaged(f"numbers in {place} run into each other")
    _check_count(place, _count(count, place), len(bounds) - 1)
    return values, bounds[:-1], np.diff(bounds)


def _with_two_tags(elements: bytes) -> bytes:
    """Pad the lines with fewer tags, as meshio needs two on all lines or on none."""
    elements = re.sub(rb"(\n\d+[ \t]+\d+[ \t]+)0(?=[ \t])", rb"\g<1>2 0 0", elements)
    return re.sub(rb"(\n\d+[ \t]+\d+[ \t]+)1([ \t]+\S+)", rb"\g<1>2\2 0", elements)


def _binary_nodes(body: bytes) -> NDArray:
    line, _, table = body.partition(b"\n")
    count = _count(line, "$Nodes")
    _check_count("$Nodes", count, len(table) // BINARY_NODE.itemsize)
    nodes = np.frombuffer(table, BINARY_NODE, count)
    _check_numbers(nodes["number"], bytes_per_gap=2 * BINARY_NODE.itemsize)
    return nodes


def _in_long_blocks(body: bytes, defined: NDArray, kinds: Mapping[int, Kind]) -> bytes:
    """Binary elements, checked and joined: Gmsh makes a block of each, which slows meshio."""
    line, _, table = body.partition(b"\n")
    words = np.frombuffer(table, np.int32, len(table) // 4)
    blocks, used, found = [line + b"\n"], [np.empty(0, dtype=np.int32)], 0
    while words.size >= 3:
        element_type, count, num_tags = head = words[:3].tolist()
        if element_type not in kinds:
            raise unknown_type(element_type)
        width = 1 + num_tags + kinds[element_type].num_nodes
        run = leading_run(words, head, 3 + count * width) if min(head) >= 0 else words[:0]
        if not run.size:
            raise damaged("$Elements holds less than its counts announce")
        rows = run[:, 3:].reshape(-1, width)
        # meshio needs equally many tags on all elements, and partitions add some.
        first = np.pad(rows[:, : 1 + min(num_tags, 2)], ((0, 0), (0, max(2 - num_tags, 0))))
        nodes = rows[:, 1 + num_tags :]
        blocks.append(np.array([element_type, len(rows), 2], "i4").tobytes())
        blocks.append(np.hstack([first, nodes]).tobytes())
        used.append(nodes.ravel())
        words, found = words[run.size :], found + len(rows)
    _check_count("$Elements", _count(line, "$Elements"), found)
    _check_defined(np.concatenate(used), defined)
    return b"".join(blocks)


def _without_gaps(nodes: NDArray) -> bytes:
    """Binary nodes numbered 1, 2, ... as meshio demands. The fillers have no coordinates."""
    filled = np.empty(nodes["number"].max(), BINARY_NODE)
    filled["number"], filled["x"] = np.arange(1, len(filled) + 1), np.nan
    filled[nodes["number"] - 1] = nodes
    return b"%d\n%b" % (len(filled), filled.tobytes())


def _count(line: bytes, place: str) -> int:
    if not re.fullmatch(rb"\s*\d{1,18}\s*", line):
        raise damaged(f"{place} does not begin with a count")
    return int(line)


def _check_count(place: str, announced: int, found: int) -> None:
    if announced != found:
        raise damaged(f"{place} announces {announced} entries and holds {found}")
    if found == 0:
        raise InputError(f"the file has no cells: {place} is empty. Mesh the geometry first.")


def _check_widths(place: str, numbers: NDArray, widths: NDArray, expected: NDArray | int) -> None:
    wrong = np.flatnonzero(widths != expected)
    if wrong.size:
        raise damaged(f"entry {numbers[wrong[0]]:.0f} of {place} has too few or too many numbers")


def _check_numbers(numbers: NDArray, bytes_per_gap: int = 8) -> None:
    if not are_whole(numbers, 2**53):
        raise damaged("a node's number is not a whole number")
    if numbers.min() < 1:
        raise InputError(f"a node has the number {numbers.min():.0f}. Number the nodes from 1.")
    if numbers.max() - len(numbers) > GAP_BYTES // bytes_per_gap:
        raise InputError(
            f"the numbers of its {len(numbers)} nodes run up to {numbers.max():.0f}, which is "
            "too sparse. Renumber them, in Gmsh with RenumberMeshNodes."
        )
    ordered = np.sort(numbers)
    repeated = ordered[1:][ordered[1:] == ordered[:-1]]
    if repeated.size:
        raise damaged(f"node {repeated[0]:.0f} is defined twice")


def _check_defined(used: NDArray, defined: NDArray) -> None:
    missing = used[~np.isin(used, defined.astype(np.int64))]
    if missing.size:
        raise damaged(f"an element uses node {missing[0]}, which is not defined")
