"""The readers of legacy VTK and of Nastran's bulk data, whose numbers meshio parses.

``meshio.read`` itself drops parts of a file without an error: VTK's polyhedra and voxels, and
Nastran's included files, coordinate systems and the cards that it does not know. So this adapter
hands meshio one section at a time, or only cards in the one spelling that it reads well.
"""

import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from io import SEEK_CUR, StringIO
from pathlib import Path
from tempfile import TemporaryFile
from typing import Any, BinaryIO, NamedTuple
from urllib.parse import unquote

import numpy as np
from numpy.typing import NDArray

from hdg_ocp.errors import InputError
from hdg_ocp.io.meshes import pieces, polyhedra
from hdg_ocp.io.meshes.contents import AXISYMMETRIC, Block, Contents, Kind, check_nodes, damaged
from hdg_ocp.io.meshes.formats.vtk_cells import POLYGON, blocks_of
from hdg_ocp.io.meshes.formats.vtu_arrays import RESAVE
from hdg_ocp.io.meshes.rows import Numbering, record_starts
from hdg_ocp.io.meshes.stored_fields import CELL_DATA, FieldSteps, Step, from_array, unused_name
from hdg_ocp.io.meshes.tag_arrays import look_like_tags, tags_in
from hdg_ocp.io.meshes.text import data_file, decoded, normalised_bytes, normalised_name, read_bytes
from hdg_ocp.runtime.arrays import Array, Indices

MOST_GRID_POINTS = 10**8
# The names that VTK's types of numbers have in version 4.2, where they have others later.
TYPE_NAMES = {
    "vtkidtype": "int", "signed_char": "char", "vtktypeint8": "char", "vtktypeint16": "short",
    "vtktypeint32": "int", "vtktypeint64": "long", "vtktypeuint8": "unsigned_char",
    "vtktypeuint16": "unsigned_short", "vtktypeuint32": "unsigned_int",
    "vtktypeuint64": "unsigned_long",
}  # fmt: skip
# A line that ends VTK's METADATA: the start of a section, or of an array in a FIELD.
HEADER = re.compile(r"(?!(NAME|DATA|INFORMATION) )[A-Z_]+ \S|\S+ \d+ \d+ [a-z]")
# For each of Nastran's elements, meshio's name of its card and the most nodes that it has.
CARDS = {
    "CTRIA3": ("CTRIA3", 3), "CTRIAR": ("CTRIA3", 3), "CTRIA6": ("CTRIA6", 6),
    "CQUAD4": ("CQUAD4", 4), "CQUADR": ("CQUAD4", 4), "CSHEAR": ("CQUAD4", 4),
    "CQUAD8": ("CQUAD8", 8), "CQUAD9": ("CQUAD9", 9), "CTRAX6": ("CTRAX6", 6),
    "CTRIAX6": ("CTRIAX6", 6), "CTRAX3": ("CTRIA3", 3), "CQUADX4": ("CQUAD4", 4),
    "CQUADX8": ("CQUAD8", 8), "CPLSTN3": ("CTRIA3", 3), "CPLSTS3": ("CTRIA3", 3),
    "CPLSTN4": ("CQUAD4", 4), "CPLSTS4": ("CQUAD4", 4), "CTETRA": ("CTETRA", 10),
    "CPYRAM": ("CPYRA", 13), "CPYRA": ("CPYRA", 13), "CPENTA": ("CPENTA", 15),
    "CHEXA": ("CHEXA", 20), "CROD": ("CROD", 2), "CBAR": ("CROD", 2), "CBEAM": ("CROD", 2),
}  # fmt: skip
# Further cards of cells, without which the mesh would have holes; and cards that generate others.
OTHER_CELLS = re.compile(r"C(TRI|TRAX|QUAD|TETRA|PYRA|PENTA|I?HEX|PLST)\w*|=.*|EGRID|GRIDG")
# Cards that tie nodes together, and the surface elements of thermal models.
IGNORED = re.compile(r"RBE\d|RBAR|MPC|BGSET|CHBDY[EGP]?")


@contextmanager
def _failures_of_meshio(place: str, advice: str) -> Iterator[None]:
    """Turn meshio's many ways to fail into an ``InputError``."""
    from meshio import ReadError  # Slow to load.

    faults = AssertionError, AttributeError, LookupError, MemoryError, TypeError, ValueError
    try:
        yield
    except InputError:
        raise
    except (ReadError, *faults) as error:
        raise InputError(
            f"{place} is cut off, damaged, or in a form that meshio does not read "
            f"({type(error).__name__}: {str(error)[:100]}). {advice}"
        ) from None


class LegacyGrid(NamedTuple):
    """A legacy VTK file. ``arrays`` has the values by name, and whether they are cell data."""

    points: Array
    blocks: list[Block]
    arrays: dict[str, tuple[NDArray, bool]]
    time: float


def read_vtk(path: Path) -> Contents:
    """The contents of a ``.vtk`` file. Cell data of an integer type give groups."""
    grid = _legacy_grid(path)
    contents = Contents(grid.points, grid.blocks)
    for name, (values, on_cells) in grid.arrays.items():
        is_candidate = on_cells and values.dtype.kind in "iu" and values.shape[1] == 1
        if is_candidate and look_like_tags(name, values, contents.warnings):
            contents.tagged += tags_in(name, grid.blocks, values, contents.warnings)
    pieces.recover(contents, has_pieces=False)
    return contents


def vtk_fields(path: Path) -> FieldSteps:
    """The one step of each field of a ``.vtk`` file."""
    points, blocks, arrays, time = _legacy_grid(path)
    return {
        name: [Step(time, partial(from_array, points, blocks, values, on_cells))]
        for name, (values, on_cells) in arrays.items()
    }


def _legacy_grid(path: Path) -> LegacyGrid:
    info, listed = _legacy_sections(path)
    nodes, types = info.connectivity.astype(np.int64), info.types.astype(np.int64)
    if info.offsets is None:  # Each cell begins with its number of entries.
        starts = record_starts(np.where(nodes > 0, nodes + 1, 0), "CELLS") + 1
        sizes = nodes[starts - 1]
    else:
        sizes = np.diff(info.offsets.astype(np.int64), prepend=0)
        starts = np.cumsum(sizes) - sizes
    if len(sizes) != len(types) or not len(types):
        raise damaged(f"it has {len(types)} CELL_TYPES for {len(sizes)} CELLS")
    # The order of Lagrange nodes changed together with the legacy format's offsets.
    version = (2, 1) if info.offsets is not None else (1, 0)
    blocks, places = blocks_of(
        nodes, starts, sizes, types, version, lambda at: polyhedra.from_stream(nodes, starts[at])
    )
    check_nodes(blocks, len(info.points))
    arrays: dict[str, tuple[NDArray, bool]] = {}
    nodal = {name for name, _, on_cells in listed if not on_cells}
    for name, values, on_cells in listed:
        if len(values) != (count := len(places if on_cells else info.points)):
            raise damaged(f"{name!r} has {len(values)} values in place of {count}")
        name = unused_name(name + CELL_DATA if on_cells and name in nodal else name, arrays)
        if not name.startswith("vtk"):
            rows = values.reshape(count, -1)
            arrays[name] = (rows[places] if on_cells else rows, on_cells)
    times = (info.dataset[name] for name in ("TimeValue", "TIME") if name in info.dataset)
    time = float(np.ravel(next(times, 0))[0])
    return LegacyGrid(info.points.astype(np.float64), blocks, arrays, time)


def _legacy_sections(path: Path) -> tuple[Any, list[tuple[str, NDArray, bool]]]:
    """The sections of a file as meshio holds them, and each array with its name and its centre."""
    # meshio's reader for version 5.1 takes a binary `int` for 64 bits, and knows no `long`.
    from meshio.vtk import _vtk_42 as reader  # Slow to load.

    raw = normalised_bytes(read_bytes(path))
    head = re.match(rb"(?is)\s*#\W*vtk\W+DataFile.*?[\n\r]\s*(ASCII|BINARY)[ \t]*[\n\r]", raw[:999])
    if head is None:
        raise InputError(f"this is no legacy VTK file, or it is cut off. {RESAVE}")
    info, arrays = reader.Info(), []
    info.is_ascii, body = head[1].upper() == b"ASCII", raw[head.end() :]
    if info.is_ascii:
        body = _plain_vtk(body)
    with TemporaryFile() as file:  # NumPy reads only from real files.
        file.write(body)
        file.seek(0)
        for words in (headers := _headers(file)):
            with _failures_of_meshio(f"the section {words[0][:30]!r}", RESAVE):
                _check_counts(words, len(body))
                for name, values in _read_section(reader, file, info, words, headers):
                    if info.active in ("POINT_DATA", "CELL_DATA"):
                        name = normalised_name(unquote(name))
                        arrays.append((name, values, info.active == "CELL_DATA"))
                    else:
                        info.dataset[name] = values
    with _failures_of_meshio("its mesh", RESAVE):
        reader._check_mesh(info)
    if info.points is None:
        raise damaged("it has no POINTS")
    return info, arrays


def _headers(file: BinaryIO) -> Iterator[list[str]]:
    """The words of each line that begins a section or an array, with meshio's names for types."""
    is_metadata = False
    for line in iter(file.readline, b""):
        text = line.decode(errors="replace").strip()
        is_metadata = text == "METADATA" or (is_metadata and not HEADER.match(text))
        if text and not is_metadata:
            words = text.split()
            yield [*words[:1], *(TYPE_NAMES.get(word.lower(), word) for word in words[1:])]


def _read_section(
    reader: Any, file: BinaryIO, info: Any, words: list[str], headers: Iterator[list[str]]
) -> Iterator[tuple[str, NDArray]]:
    """Read the section that begins with some words into ``info``, and give its arrays by name."""

    def numbers(count: int, type_name: str) -> NDArray:
        dtype = np.dtype(reader.vtk_to_numpy_dtype_name[type_name.lower()])
        return reader._read_int_data(file, info.is_ascii, count, dtype)

    section = words[0].upper()
    info.split, info.section = words, "VECTORS" if section == "NORMALS" else section
    if section in ("VERTICES", "LINES", "TRIANGLE_STRIPS"):
        raise InputError(f"of VTK's POLYDATA, only POLYGONS are read, and no {section}. {RESAVE}")
    if section == "DATASET" and words[1].upper() == "POLYDATA":
        info.split = [section, "UNSTRUCTURED_GRID"]
    if section in ("CELLS", "POLYGONS"):
        start, count = file.tell(), int(words[1])
        has_offsets = file.read(64).lstrip().upper().startswith(b"OFFSETS")  # From version 5.1 on.
        file.seek(start)
        if has_offsets:
            info.offsets, count = numbers(count, next(headers, [])[1])[1:], count - 1
        info.connectivity = numbers(int(words[2]), next(headers, [])[1] if has_offsets else "int")
        if section == "POLYGONS":
            info.types = np.full(count, POLYGON)
    elif section == "FIELD":
        for _ in range(int(words[2])):
            name, width, rows, type_name = next(headers, [])
            if type_name == "string":
                _skip_strings(file, info.is_ascii, int(width) * int(rows))
            else:
                shape = int(rows), int(width)
                yield name, numbers(math.prod(shape), type_name).reshape(shape)
    elif section in ("COLOR_SCALARS", "LOOKUP_TABLE"):  # meshio skips the wrong number of bytes.
        size = int(words[2]) * (4 if section == "LOOKUP_TABLE" else info.num_items)
        numbers(size, "double" if info.is_ascii else "char")
    elif section in ("GLOBAL_IDS", "PEDIGREE_IDS"):  # They only number the nodes or the cells.
        numbers(info.num_items, words[2])
    elif section in reader.vtk_sections:
        reader._read_section(file, info)
    else:
        reader._read_subsection(file, info)
        for found in (info.point_data, info.cell_data_raw):
            yield from found.items()
            found.clear()


def _skip_strings(file: BinaryIO, is_ascii: bool, count: int) -> None:
    """Pass over an array of texts, such as the path that ParaView saves for an OpenFOAM case."""
    for _ in range(count):
        first = file.read(1)[0]
        if not is_ascii:  # Two bits give the number of bytes that hold the length.
            rest = file.read((8 >> (first >> 6)) - 1)
            file.seek(int.from_bytes(bytes([first & 63]) + rest), SEEK_CUR)
        elif first != ord("\n"):
            file.readline()


def _plain_vtk(text: bytes) -> bytes:
    """ASCII text with Unix line ends, plain spaces, and the lines that meshio insists on."""
    text = text.rstrip(b"\0\x1a").replace(b"\r\n", b"\n").replace(b"\r", b"\n") + b"\n"
    scalars = rb"(?im)^([ \t]*SCALARS\s[^\n]*\n)\s*(?:LOOKUP_TABLE[^\n]*\n)?"
    return re.sub(scalars, rb"\1LOOKUP_TABLE default\n", text.replace("\xa0".encode(), b" "))


def _check_counts(words: list[str], size: int) -> None:
    """Refuse a section for which meshio would take all memory."""
    section, counts = words[0].upper(), [int(word) for word in words[1:] if word.isdecimal()]
    if section == "DIMENSIONS":
        if math.prod(counts) > MOST_GRID_POINTS:
            raise InputError(f"the grid has over {MOST_GRID_POINTS} points. Use a coarser one.")
    elif section in ("POINTS", "CELLS", "POLYGONS", "CELL_TYPES") and max(counts, default=0) > size:
        raise damaged(f"{section} announces {max(counts)} entries")


def read_nastran(path: Path) -> Contents:
    """The contents of a file of bulk data. Each property's number is the tag of a group."""
    import meshio  # Slow to load.

    warnings: list[str] = []
    cards = list(_mesh_cards(_bulk_data(path, warnings, set()), warnings))
    if not cards or all(card.startswith("GRID") for card in cards):
        raise InputError("the file has no elements, or it is no Nastran bulk data. Export a mesh.")
    # meshio parses these two kinds, and then fails to look up their dimension.
    meshio._mesh.topological_dimension.update(wedge15=3, pyramid13=3)
    # meshio starts a new block at each change of the card.
    cards.sort(key=lambda card: (card.partition(",")[0], card.count(",")))
    with _failures_of_meshio("a card of a node or an element", "Export the mesh again."):
        try:
            text = StringIO("\n".join(["BEGIN BULK", *cards, "ENDDATA\n"]))
            mesh = meshio.nastran._nastran.read_buffer(text)
        except KeyError as error:
            raise damaged(f"it uses the GRID {error.args[0]}, which is not defined") from None
    Numbering(mesh.points_id)  # Refuses a number that is used twice.
    contents = Contents(mesh.points, [], warnings=warnings)
    alike: dict[Kind, list[tuple[Indices, Indices]]] = {}
    for block, tags in zip(mesh.cells, mesh.cell_data["nastran:ref"], strict=True):
        if block.data.shape[1] != (kind := Kind.named(block.type)).num_nodes:
            raise damaged(
                f"a {kind} has {block.data.shape[1]} nodes (list all middle nodes or none)"
            )
        alike.setdefault(kind, []).append((block.data, tags))
    for kind, parts in alike.items():
        nodes, tags = map(np.concatenate, zip(*parts, strict=True))
        contents.add(Block(kind, nodes), tags)
    return contents


def _bulk_data(path: Path, warnings: list[str], seen: set[Path]) -> str:
    """The bulk data without comments, with each ``INCLUDE`` replaced by the file it names."""
    if path.resolve() in seen or len(seen) > 100:
        raise damaged(f"it includes {path.name} twice, or over 100 files")
    seen.add(path.resolve())
    text = decoded(normalised_bytes(read_bytes(path)), []).replace("\xa0", " ").rstrip("\0\x1a")
    text = re.sub(r"(?m)\$.*|^(#|//).*", "", "\n".join(text.splitlines()))
    *control, text = re.split(r"(?im)^ *BEGIN +BULK.*", text, maxsplit=1)
    text, *end = re.split(r"(?im)^ *ENDDATA", text, maxsplit=1)
    text = re.sub(
        r"(?im)^ *INCLUDE +['\"]?([^'\"\n]+).*",
        lambda card: _bulk_data(data_file(path.parent, card[1].strip()), warnings, seen),
        text,
    )
    if control and not end:
        warnings.append("it does not end with ENDDATA. Check that it is not cut off.")
    return text


def _mesh_cards(text: str, warnings: list[str]) -> Iterator[str]:
    """The cards of nodes and elements, each on one line in free format, which meshio reads well."""
    for card in re.split(r"\n(?=[A-Z=]| {1,3}[A-Z])", "\n" + text.upper().expandtabs(8)):
        name = re.split(r"[ ,*\n]", card.lstrip(), maxsplit=1)[0]
        if name not in ("GRID", "GRDSET", *CARDS):
            if OTHER_CELLS.fullmatch(name):
                raise InputError(
                    f"the card {name} is not supported. Use CQUAD4, CTETRA or the like."
                )
            if IGNORED.fullmatch(name):
                warnings.append(
                    f"its cards {name} are ignored: they join nothing and give no group."
                )
            continue
        fields = [field for line in card.split("\n") if line.strip() for field in _fields(line)]
        if name in ("GRID", "GRDSET") and fields[1] not in ("", "0"):
            raise InputError(
                f"nodes are given in the coordinate system {fields[1]}, which is not supported. "
                "Export all nodes in the basic system."
            )
        if name == "GRID":
            x = [field.replace("D", "E") or "0" for field in [*fields, ""][2:5]]
            yield ",".join(["GRID", fields[0], "", *x])
        elif name in CARDS:
            if name.startswith(("CTRAX", "CTRIAX", "CQUADX")):
                warnings.append(AXISYMMETRIC.format(name))
            plain, most = CARDS[name]
            nodes = [field for field in fields[2 : 2 + most] if field not in ("", "0")]
            yield ",".join([plain, fields[0], fields[1] or "0", *nodes])


def _fields(line: str) -> list[str]:
    """The eight fields of data on a line, or the four of the large format."""
    if "," in line:
        head, *fields = (field.strip() for field in line.split(","))
        count = 4 if "*" in head else 8
        # A long line holds further data, and not the mark of a continuation.
        if len(fields) > count and not fields[count].startswith(("+", "*")) and fields[count]:
            return fields
        return [*fields, *[""] * count][:count]
    width = 16 if "*" in line[:8] else 8
    return [line[start : start + width].strip() for start in range(8, 72, width)]
