"""The reader of meshes and fields in VTK's unstructured grids: ``.vtu``, ``.pvtu``, ``.pvd``.

A ``.pvtu`` file joins pieces, and a ``.pvd`` file lists time steps. meshio's reader takes only
``.vtu``, and not in the version 2.2 that DOLFINx and ParaView write. It also unpacks all arrays,
without bound, where one is wanted.
"""

from collections import Counter
from functools import partial
from pathlib import Path
from typing import NamedTuple
from xml.etree.ElementTree import Element

import numpy as np

from hdg_ocp.errors import InputError
from hdg_ocp.io.meshes import pieces as result_mesh
from hdg_ocp.io.meshes import polyhedra
from hdg_ocp.io.meshes.contents import Block, Contents, as_integers, check_nodes, damaged, dimension
from hdg_ocp.io.meshes.formats.vtk_cells import blocks_of
from hdg_ocp.io.meshes.formats.vtu_arrays import NUMBERS, RESAVE, Document
from hdg_ocp.io.meshes.rows import ranges
from hdg_ocp.io.meshes.stored_fields import (
    CELL_DATA,
    FieldSteps,
    Step,
    StoredField,
    from_array,
    unused_name,
)
from hdg_ocp.io.meshes.tag_arrays import look_like_tags, tags_in
from hdg_ocp.io.meshes.text import data_file, normalised_name
from hdg_ocp.runtime.arrays import Array, Indices


class Piece(NamedTuple):
    """A ``<Piece>`` element, with the document that holds its arrays."""

    document: Document
    element: Element

    def arrays(self) -> dict[str, tuple[Element, bool]]:
        """The arrays of numbers by name, and whether each is cell data. VTK's own are left out."""
        found: dict[str, tuple[Element, bool]] = {}
        for section in ("PointData", "CellData"):
            nodal = set(found)
            for array in self.element.findall(f"{section}/DataArray"):
                name = normalised_name(array.get("Name", ""))
                if NUMBERS.fullmatch(array.get("type", "").strip()) and not name.startswith("vtk"):
                    name = unused_name(name + CELL_DATA if name in nodal else name, found)
                    found[name] = (array, section == "CellData")
        return found

    def count(self, what: str) -> int:
        """The announced number of ``Points`` or ``Cells``."""
        return int(self.element.attrib[f"NumberOf{what}"])

    def mesh(self) -> tuple[Array, list[Block], Indices]:
        """The points, the elements by kind, and the place of each of these in the cell data."""
        array = self.element.find("Points/DataArray")
        points = self.document.array(array, self.count("Points")).astype(np.float64)
        nodes, ends, types = map(self._of_cells, ("connectivity", "offsets", "types"))
        sizes = np.diff(ends, prepend=0)
        if not len(ends) == len(types) == self.count("Cells") or ends[-1] != len(nodes):
            raise damaged("the connectivity, offsets and types of its cells do not fit each other")
        if points.shape[1] not in (2, 3):
            raise damaged("its points have neither two nor three coordinates")
        version = self.document.version
        blocks, places = blocks_of(nodes, ends - sizes, sizes, types, version, self._polyhedra)
        check_nodes(blocks, len(points))
        return points, blocks, places

    def _of_cells(self, name: str) -> Indices:
        values = self.document.array(self.element.find(f"Cells/DataArray[@Name='{name}']"))
        return as_integers(values.ravel(), f"the array {name!r}")

    def _polyhedra(self, cells: Indices) -> polyhedra.PlacedBlocks:
        """Some cells that are polyhedra, from the arrays of VTK up to 9.3 or from 9.4 on."""
        if self.element.find("Cells/DataArray[@Name='faces']") is not None:
            ends = self._of_cells("faceoffsets")[cells]
            return polyhedra.from_stream(self._of_cells("faces"), np.append(0, ends[:-1]))
        bounds, listed = self._of_cells("polyhedron_offsets"), self._of_cells("polyhedron_to_faces")
        counts, ends = np.diff(bounds, prepend=0), self._of_cells("face_offsets")
        if counts.min() < 0 or bounds[-1] > len(listed) or listed.min() < 0:
            raise damaged("its polyhedra and their faces do not fit each other")
        faces = listed[ranges((bounds - counts)[cells], counts[cells])]
        sizes, nodes = np.diff(ends, prepend=0)[faces], self._of_cells("face_connectivity")
        return polyhedra.from_faces(nodes, ends[faces] - sizes, sizes, counts[cells])


def _pieces(files: list[Path]) -> list[Piece]:
    """The pieces with cells, in ``.vtu`` files and in those that ``.pvtu`` files name."""
    found = []
    for path in dict.fromkeys(files):
        documents = [Document(path)]
        if documents[0].root.get("type") == "PUnstructuredGrid":
            names = [piece.get("Source", "") for piece in documents[0].root.iter("Piece")]
            documents = [Document(data_file(path.parent, name)) for name in dict.fromkeys(names)]
        for document in documents:
            if (kind := document.root.get("type")) != "UnstructuredGrid":
                raise InputError(f"VTK's {kind} is not read. {RESAVE}")
            found += [Piece(document, element) for element in document.root.iter("Piece")]
    return [piece for piece in found if piece.count("Cells")]


def _frames(path: Path) -> list[tuple[float, list[list[Path]]]]:
    """Each time of a ``.pvd`` file, with the files of all parts for each write at that time.

    DOLFINx writes once for each function, so a time may occur repeatedly. Any other file counts as
    one write at the time 0.
    """
    if path.suffix.lower() != ".pvd":
        return [(0.0, [[path]])]
    frames: dict[float, list[list[Path]]] = {}
    writes: Counter[tuple[float, str | None, str | None]] = Counter()
    for entry in Document(path).root.iter("DataSet"):
        key = (float(entry.get("timestep") or 0), entry.get("group"), entry.get("part"))
        layers = frames.setdefault(key[0], [])
        if writes[key] == len(layers):
            layers.append([])
        layers[writes[key]].append(Path(entry.get("file", "")))
        writes[key] += 1
    if not frames:
        raise InputError("the file lists no data sets. Write the result again.")
    return list(frames.items())


def _open(path: Path, files: list[Path]) -> list[Piece]:
    return _pieces([file if file is path else data_file(path.parent, str(file)) for file in files])


def read_vtu(path: Path) -> Contents:
    """The mesh of a file, at its last time. Cell data of an integer type give groups."""
    pieces, contents = _open(path, _frames(path)[-1][1][-1]), Contents(np.empty((0, 3)), [])
    points: list[Array] = []
    for piece in pieces:
        own, blocks, places = piece.mesh()
        blocks = [Block(kind, nodes + sum(map(len, points))) for kind, nodes in blocks]
        points.append(own)
        contents.blocks += blocks
        contents.warnings += piece.document.warnings
        for name, (array, on_cells) in piece.arrays().items():
            if on_cells and "Int" in array.get("type", ""):
                values = piece.document.array(array, len(places))[places]
                if values.shape[1] == 1 and look_like_tags(name, values, contents.warnings):
                    contents.tagged += tags_in(name, blocks, values, contents.warnings)
    contents.points = np.concatenate(points) if points else contents.points
    result_mesh.recover(contents, has_pieces=len(pieces) > 1)
    return contents


def vtu_fields(path: Path) -> FieldSteps:
    """The steps of each field that the file has at its last time."""
    frames, series = _frames(path), FieldSteps()
    last = frames[-1][1]
    for back in range(-len(last), 0):
        pieces = _open(path, last[back])
        for name in dict.fromkeys(name for piece in pieces for name in piece.arrays()):
            steps = series.setdefault(name, [])
            steps += [
                Step(time, partial(_load_step, path, layers[back], name))
                for time, layers in frames[:-1]
                if len(layers) >= -back
            ]
            time = frames[-1][0] if path.suffix.lower() == ".pvd" else _time_of(pieces[0])
            steps.append(Step(time, partial(_load, pieces, name)))
    return series


def _time_of(piece: Piece) -> float:
    array = piece.document.root.find("*/FieldData/DataArray[@Name='TimeValue']")
    return 0.0 if array is None else float(piece.document.array(array, 1)[0, 0])


def _load_step(path: Path, files: list[Path], name: str) -> StoredField:
    return _load(_open(path, files), name)


def _load(pieces: list[Piece], name: str) -> StoredField:
    """A field from all pieces that have it, joined into one ``StoredField``."""
    parts = []
    for piece in pieces:
        if name in (arrays := piece.arrays()):
            (array, on_cells), (points, blocks, places) = arrays[name], piece.mesh()
            values = piece.document.array(array, len(places if on_cells else points))
            parts.append((points, blocks, values[places] if on_cells else values, on_cells))
    if not parts:
        raise InputError(f"this step has no field {name!r}. Choose another step.")
    # A file of results repeats the fields of the cells on their facets.
    tdim = max(dimension(part[1]) for part in parts)
    parts = [part for part in parts if dimension(part[1]) == tdim]
    all_points, all_blocks, all_values, centres = zip(*parts, strict=True)
    if len(set(centres)) > 1:
        raise damaged(f"{name!r} is point data in one piece, and cell data in another")
    starts = np.cumsum([0, *map(len, all_points)])
    blocks = [
        Block(kind, nodes + start)
        for own, start in zip(all_blocks, starts, strict=False)
        for kind, nodes in own
    ]
    return from_array(np.concatenate(all_points), blocks, np.concatenate(all_values), centres[0])
