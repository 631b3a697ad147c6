"""The reader of Netgen's ``.vol`` files.

meshio's reader stops at the sections that newer versions of Netgen write, and loses repeated names.
"""

import re
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from hdg_ocp.errors import InputError
from hdg_ocp.io.meshes.contents import (
    PERIODIC,
    Block,
    Contents,
    Kind,
    as_integers,
    damaged,
    dimension,
)
from hdg_ocp.io.meshes.text import decoded, normalised_name, parse_lines, plain_lines, read_bytes

# For each dimension and number of nodes, meshio's name and the nodes in VTK's order.
TYPES: dict[tuple[int, int], tuple[str, list[int] | range]] = {
    (2, 3): ("triangle", range(3)),
    (2, 4): ("quad", range(4)),
    (2, 6): ("triangle6", [0, 1, 2, 5, 3, 4]),
    (2, 8): ("quad8", [0, 1, 2, 3, 4, 7, 5, 6]),
    (3, 4): ("tetra", range(4)),
    (3, 5): ("pyramid", range(5)),
    (3, 6): ("wedge", range(6)),
    (3, 8): ("hexahedron", range(8)),
    (3, 10): ("tetra10", [0, 1, 2, 3, 4, 7, 5, 6, 8, 9]),
    (3, 12): ("wedge12", [*range(6), 7, 8, 6, 10, 11, 9]),
    (3, 13): ("pyramid13", [*range(6), 8, 6, 7, *range(9, 13)]),
    (3, 15): ("wedge15", [*range(7), 8, 7, 12, 14, 13, 9, 10, 11]),
    (3, 20): ("hexahedron20", [*range(9), 11, 9, 10, 12, 15, 13, 14, *range(16, 20)]),
}
# The dimension of a section's elements, and the columns of their tag and their number of nodes.
ELEMENTS = {
    **dict.fromkeys(["surfaceelements", "surfaceelementsgi", "surfaceelementsuv"], (2, 1, 4)),
    "volumeelements": (3, 0, 1),
}
# The columns of an edge's tag and of its first node, and the number of the first tag.
EDGES = {
    **dict.fromkeys(["edgesegments", "edgesegmentsgi", "edgesegmentsgi2"], (0, 2, 1)),
    "edgesegmentsgi3": (6, 0, 0),
}


def read_netgen(path: Path) -> Contents:
    """The contents of a ``.vol`` file."""
    text = plain_lines(read_bytes(path), rb"\n#")
    _, *parts = re.split(rb"\n([a-z]\w*)", text.partition(b"\nendmesh")[0].rstrip() + b"\n")
    sections = {name.decode(): body for name, body in zip(parts[::2], parts[1::2], strict=True)}
    if "mesh3d" not in sections or "points" not in sections:
        raise InputError("this is no Netgen mesh, or it is cut off. Save the mesh from Netgen.")
    tdim = int(sections.get("dimension", b"3"))
    values, starts = _table(sections, "points", 3)
    contents = Contents(values[starts[:, None] + np.arange(3)], [])
    for name in sections:
        if name in ELEMENTS:
            _add_elements(contents, sections, name)
        elif name in EDGES and tdim == 2:
            tag, node, base = EDGES[name]
            values, starts = _table(sections, name, max(tag + 1, node + 2))
            rows = as_integers(values[starts[:, None] + np.array([node, node + 1, tag])], name)
            contents.add(Block(Kind.named("line"), rows[:, :2] - 1), rows[:, 2] + 1 - base)
    for name, dim in (("materials", tdim), ("bcnames", tdim - 1)):
        used = {t for p in contents.tagged if p.block.kind.dim == dim for t in np.unique(p.tags)}
        count, *lines = decoded(sections.get(name, b"0"), contents.warnings).strip().split("\n")
        if int(count) != len(lines):
            raise damaged(f"{name} announces {int(count)} names and holds {len(lines)}")
        for number, *label in (line.split(maxsplit=1) for line in lines):
            if label and int(number) in used:
                contents.names[dim, int(number)] = normalised_name(label[0])
    if tdim == 3 and dimension(contents.blocks) == 2 and sections.keys() & EDGES:
        contents.warnings.append("it is a surface in 3D, so its edges give no groups. Use dim=2.")
    if sections.get("identifications", b"").split()[:1] not in ([], [b"0"]):
        contents.warnings.append(PERIODIC.format("or other identifications of points are"))
    if "curvedelements" in sections:
        contents.warnings.append("its cells were read as straight. For curves, use SecondOrder().")
    return contents


def _table(sections: dict[str, bytes], name: str, least: int) -> tuple[NDArray, NDArray]:
    """The numbers of a section, and where each of its lines starts in them."""
    values, starts, widths = parse_lines(sections[name].strip() + b"\n", name)
    if not values.size or widths[0] != 1 or values[0] != len(starts) - 1:
        raise damaged(f"{name} holds more or less than its count announces")
    if (widths[1:] < least).any():
        raise damaged(f"a line of {name} has too few numbers")
    return values, starts[1:]


def _add_elements(contents: Contents, sections: dict[str, bytes], name: str) -> None:
    dim, tag, column = ELEMENTS[name]
    values, starts = _table(sections, name, column + 1)
    sizes = as_integers(values[starts + column], name)
    if (np.diff(starts, append=len(values)) <= column + sizes).any():
        raise damaged(f"a line of {name} has too few numbers")
    for size in np.unique(sizes).tolist():
        if (dim, size) not in TYPES:
            raise InputError(f"{name} of {size} nodes are not supported. Mesh with another type.")
        (kind, order), first = TYPES[dim, size], starts[sizes == size]
        nodes = as_integers(values[first[:, None] + column + 1 + np.array(order)], name) - 1
        contents.add(Block(Kind.named(kind), nodes), as_integers(values[first + tag], name))
