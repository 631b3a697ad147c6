"""The reader of Medit files (``.mesh``, ``.meshb``), which Mmg, FreeFEM and TetGen write.

meshio's reader allocates what a count announces, and stops at a keyword that it does not know.
"""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hdg_ocp.errors import InputError
from hdg_ocp.io.meshes.contents import PERIODIC, Block, Contents, Kind, as_integers, damaged
from hdg_ocp.io.meshes.text import parse_numbers, plain_lines, read_bytes

# The keyword for each code of the binary format, and meshio's name for its elements.
KEYWORDS = {
    4: ("vertices", "vertex"), 5: ("edges", "line"), 6: ("triangles", "triangle"),
    7: ("quadrilaterals", "quad"), 8: ("tetrahedra", "tetra"), 9: ("prisms", "wedge"),
    10: ("hexahedra", "hexahedron"), 24: ("trianglesp2", "triangle6"), 25: ("edgesp2", "line3"),
    27: ("quadrilateralsq2", "quad9"), 30: ("tetrahedrap2", "tetra10"), 49: ("pyramids", "pyramid"),
    33: ("hexahedraq2", "hexahedron27"), 86: ("prismsp2", "wedge18"),
    87: ("pyramidsp2", "pyramid14"),
}  # fmt: skip
KINDS = {keyword: Kind.named(name) for keyword, name in KEYWORDS.values()}
ORDERS = {"hexahedraq2": [*range(20), 25, 23, 22, 24, 20, 21, 26]}
SPELLINGS = {
    "quadrangles": "quadrilaterals", "tetraedra": "tetrahedra", "hexaedra": "hexahedra",
    "pentahedra": "prisms",
}  # fmt: skip
# Sections of cells that are not read. Without them the mesh would have holes.
OTHER_CELLS = re.compile(
    r"(triangles|quadrilaterals|tetrahedra|hexahedra|prisms|pyramids)[pq]\d|polygons|polyhedra"
)
OTHER_CODES = (46, 47, *range(88, 92), *range(96, 104))
DIMENSION, END = 3, 54
KEYWORD = re.compile(rb"\n([A-Za-z]{3}\w*)")

# A keyword, and for each entry its coordinates or nodes, and its reference.
Tables = Iterator[tuple[str, NDArray, NDArray]]


def read_medit(path: Path) -> Contents:
    """The contents of a ``.mesh`` or ``.meshb`` file."""
    raw, contents = read_bytes(path), Contents(np.empty((0, 3)), [])
    is_binary = raw[:4] in (b"\1\0\0\0", b"\0\0\0\1")
    tables = list(_binary(raw) if is_binary else _text(raw, contents.warnings))
    tdim = max((KINDS[keyword].dim for keyword, rows, _ in tables if len(rows)), default=0)
    for keyword, rows, references in tables:
        if keyword == "vertices":
            if len(contents.points):
                raise InputError("the file has two lists of Vertices. Export one mesh to a file.")
            contents.points = rows
            continue
        kind, tags = KINDS[keyword], as_integers(references, keyword)
        nodes = as_integers(rows, keyword)[:, ORDERS.get(keyword, slice(None))] - 1
        # FreeFEM gives the reference 0 to the first of several regions.
        contents.add(Block(kind, nodes), tags, zero_counts=kind.dim == tdim and bool(tags.any()))
    return contents


def _text(raw: bytes, warnings: list[str]) -> Tables:
    _, *parts = KEYWORD.split(plain_lines(raw, rb"#"))
    keywords = [word.decode().lower() for word in parts[::2]]
    keywords = [SPELLINGS.get(keyword, keyword) for keyword in keywords]
    if "dimension" not in keywords or "vertices" not in keywords or keywords[0] == "mfem":
        raise InputError(
            "this is no Medit mesh, or it is cut off: it lacks Dimension or Vertices. From MFEM "
            "or FreeFEM, which use the same suffix, export a .vtu file."
        )
    dim = 3
    for keyword, body in zip(keywords, parts[1::2], strict=True):
        if keyword == "dimension":
            dim = _dimension(parse_numbers(body, "Dimension").tolist())
        elif keyword in KINDS:
            width = 1 + (dim if keyword == "vertices" else KINDS[keyword].num_nodes)
            values = parse_numbers(body, keyword.title())
            if not values.size or values.size - 1 != values[0] * width:
                raise damaged(
                    f"{keyword.title()} holds more or less than its count announces (as it does "
                    "from Gmsh at second order: give its .msh file)"
                )
            rows = values[1:].reshape(-1, width)
            yield keyword, rows[:, :-1], rows[:, -1]
        elif body.split()[:1] != [b"0"]:
            if OTHER_CELLS.fullmatch(keyword):
                raise _not_read(keyword.title())
            if keyword.startswith("periodic"):
                warnings.append(PERIODIC.format("section is"))


def _not_read(cells: str) -> InputError:
    return InputError(
        f"its {cells} are not read. Export the mesh at a lower order, or as .msh or .vtu."
    )


def _binary(raw: bytes) -> Tables:
    order, dim = "<" if raw[0] else ">", 3

    def take(dtype: Any, start: int, count: int = 1) -> NDArray:
        stored = np.dtype(dtype).newbyteorder(order)
        if count < 0 or start + count * stored.itemsize > len(raw):
            raise damaged("it holds less than its counts announce")
        return np.frombuffer(raw, stored, count, start)

    version, start = take("i4", 4)[0], 8
    real, link = "f4" if version == 1 else "f8", "i4" if version < 3 else "i8"
    integer = "i4" if version < 4 else "i8"
    while (code := int(take("i4", start)[0])) != END:
        following, body = int(take(link, start + 4)[0]), start + 4 + int(link[1])
        if code == DIMENSION:
            dim = _dimension(take("i4", body).tolist())
        elif code in KEYWORDS:
            keyword = KEYWORDS[code][0]
            row = (real, dim) if keyword == "vertices" else (integer, KINDS[keyword].num_nodes)
            entry = [("row", *row), ("reference", integer)]
            table = take(entry, body + int(integer[1]), int(take(integer, body)[0]))
            yield keyword, table["row"], table["reference"]
        elif code in OTHER_CODES and take(integer, body)[0]:
            raise _not_read(f"cells of the code {code}")
        if following == 0:
            return
        if following <= start:
            raise damaged("its sections run in a circle")
        start = following


def _dimension(values: list[float]) -> int:
    if values == [1]:
        raise InputError(
            "the mesh has one dimension (1D), which is not supported. Give one of two or three."
        )
    if values not in ([2], [3]):
        raise damaged("its Dimension is neither 2 nor 3")
    return int(values[0])
