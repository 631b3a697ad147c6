"""Legacy VTK and Nastran, which meshio parses. This adapter checks what it would drop in silence."""

import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from io import StringIO
from pathlib import Path
from tempfile import TemporaryFile
from typing import Any, NamedTuple
from urllib.parse import unquote

import numpy as np
from numpy.typing import NDArray

from hdg_ocp.errors import InputError
from hdg_ocp.io.meshes import pieces, polyhedra
from hdg_ocp.io.meshes.contents import AXISYMMETRIC, Block, Contents, Kind, check_nodes, damaged
from hdg_ocp.io.meshes.formats.vtk_cells import blocks_of
from hdg_ocp.io.meshes.formats.vtu_arrays import RESAVE
from hdg_ocp.io.meshes.rows import Numbering, record_starts
from hdg_ocp.io.meshes.stored_fields import CELL_DATA, FieldSteps, Step, from_array, unused_name
from hdg_ocp.io.meshes.tag_arrays import look_like_tags, tags_in
from hdg_ocp.io.meshes.text import data_file, decoded, normalised_bytes, normalised_name, read_bytes
from hdg_ocp.runtime.arrays import Array, Indices

MOST_GRID_POINTS = 10**8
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


@contextmanager
def _failures_as_damage() -> Iterator[None]:
    """Turn meshio's ways to fail into an ``InputError``."""
    from meshio import ReadError  # Slow to load.

    try:
        yield
    except (ReadError, AssertionError, TypeError, AttributeError, MemoryError) as error:
        raise damaged(f"meshio cannot read it ({error or type(error).__name__})") from None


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
            arrays[name] = (
                values.reshape(count, -1)[places if on_cells else slice(None)],
                on_cells,
            )
    times = (info.dataset[name] for name in ("TimeValue", "TIME") if name in info.dataset)
    time = float(np.ravel(next(times, 0))[0])
    return LegacyGrid(info.points.astype(np.float64), blocks, arrays, time)


def _legacy_sections(path: Path) -> tuple[Any, list[tuple[str, NDArray, bool]]]:
    """The sections of a file as meshio holds them, and each array with its name and its centre.

    meshio's own loop over the sections goes on to drop polyhedra, voxels, the cell data of
    polygons, and arrays of the same name.
    """
    from meshio.vtk import _vtk_42, _vtk_51  # Slow to load.

    raw = normalised_bytes(read_bytes(path))
    head = re.match(
        rb"(?i)\s*# *vtk \w+ Version (\d+)[^\n\r]*.*?[\n\r]\s*(ASCII|BINARY)", raw[:999], re.S
    )
    if head is None:
        raise InputError(f"this is no legacy VTK file, or it is cut off. {RESAVE}")
    reader, info, arrays = _vtk_51 if int(head[1]) >= 5 else _vtk_42, _vtk_42.Info(), []
    info.is_ascii, body = head[2].upper() == b"ASCII", raw[head.end() :]
    if info.is_ascii:
        body = _plain_vtk(body)
    with TemporaryFile() as file, _failures_as_damage():  # NumPy reads only from real files.
        file.write(body)
        file.seek(0)
        for line in iter(file.readline, b""):
            if not (words := line.decode(errors="replace").split()):
                continue
            info.split, info.section = words, words[0].upper().replace("NORMALS", "VECTORS")
            _check_counts(words, len(body))
            if info.section in reader.vtk_sections:
                reader._read_section(file, info)
            else:
                reader._read_subsection(file, info)
            for found, on_cells in ((info.point_data, False), (info.cell_data_raw, True)):
                arrays += [(normalised_name(unquote(n)), v, on_cells) for n, v in found.items()]
                found.clear()
        reader._check_mesh(info)
    if info.points is None:
        raise damaged("it has no POINTS")
    return info, arrays


def _plain_vtk(text: bytes) -> bytes:
    """ASCII text with Unix line ends, and without what is optional and what meshio stops at."""
    text = text.rstrip(b"\0\x1a").replace(b"\r\n", b"\n").replace(b"\r", b"\n") + b"\n"
    text = re.sub(rb"\nMETADATA *(\n[^\n]+)*", b"", text.replace("\xa0".encode(), b" "))
    text = re.sub(rb"\n\s+", b"\n", text).replace(b" vtkIdType\n", b" long\n")
    return re.sub(rb"(\nSCALARS [^\n]*\n)(?!(?i:LOOKUP_TABLE))", rb"\1LOOKUP_TABLE default\n", text)


def _check_counts(words: list[str], size: int) -> None:
    """Refuse a section that meshio cannot read, or for which it would take all memory."""
    section, counts = words[0].upper(), [int(word) for word in words[1:] if word.isdecimal()]
    if section == "DATASET" and words[-1].upper() == "POLYDATA":
        raise InputError(
            "VTK's POLYDATA is not read. In ParaView, apply Append Datasets and save it as .vtu."
        )
    if section == "DIMENSIONS":
        if math.prod(counts) > MOST_GRID_POINTS:
            raise InputError(f"the grid has over {MOST_GRID_POINTS} points. Use a coarser one.")
    elif section in ("POINTS", "CELLS", "CELL_TYPES") and max(counts, default=0) > size:
        raise damaged(f"{section} announces {max(counts)} entries")


def read_nastran(path: Path) -> Contents:
    """The contents of a file of bulk data. Each property's number is the tag of a group."""
    import meshio  # Slow to load.

    warnings: list[str] = []
    cards = list(_mesh_cards(_bulk_data(path, warnings, set()), warnings))
    if not cards or all(card.startswith("GRID") for card in cards):
        raise InputError("the file has no elements, or it is no Nastran bulk data. Export a mesh.")
    with _failures_as_damage():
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
            if "X" in name[5:] or "AX" in name:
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
