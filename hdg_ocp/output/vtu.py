"""VTK's XML formats for unstructured grids.

DOLFINx's ``VTKFile`` is not used: it writes text, repeats ghost cells, gives all pieces one name if
the path has a second dot, and does not notice when a piece fails to be written.
"""

import sys
from collections.abc import Iterable
from typing import IO
from xml.etree.ElementTree import Element, SubElement, indent, tostring

import numpy as np
from dolfinx import io, mesh

from hdg_ocp.output.blocks import Block
from hdg_ocp.output.fields import Indices, equispaced
from hdg_ocp.runtime.arrays import Array

# VTK's numbers for the linear cell, which it draws much faster, and for the Lagrange cell.
CELL_TYPES = {
    "interval": (3, 68),
    "triangle": (5, 69),
    "quadrilateral": (9, 70),
    "tetrahedron": (10, 71),
    "hexahedron": (12, 72),
}
NUMBER_TYPES = {"float64": "Float64", "int64": "Int64", "uint8": "UInt8"}


def write_piece(file: IO[bytes], block: Block) -> None:
    """Write a ``.vtu`` file: a header in XML, then the arrays in binary."""
    count, size = block.points.shape[:2]
    cell_type = CELL_TYPES[block.cell.name][block.degree > 1]
    sections: dict[str, dict[str, np.ndarray]] = {
        **_point_sections(block),
        "Cells": {
            "connectivity": _connectivity(block).reshape(-1, 1),
            "offsets": size * np.arange(1, count + 1).reshape(-1, 1),
            "types": np.full((count, 1), cell_type, dtype=np.uint8),
        },
    }
    root, grid = _document("UnstructuredGrid")
    piece = SubElement(grid, "Piece", NumberOfPoints=str(count * size), NumberOfCells=str(count))
    offset = 0
    for tag, arrays in sections.items():
        section = SubElement(piece, tag, {"Scalars": "state"} if tag == "PointData" else {})
        for name, array in arrays.items():
            where = {"format": "appended", "offset": str(offset)}
            SubElement(section, "DataArray", _describe(name, array) | where)
            offset += 8 + array.nbytes
    SubElement(root, "AppendedData", encoding="raw").text = "_"
    head, closing, tail = _text(root).partition(b"</AppendedData>")
    file.write(head)
    for arrays in sections.values():
        for array in arrays.values():
            file.write(np.uint64(array.nbytes).tobytes())
            file.write(np.ascontiguousarray(array).data)
    file.write(b"\n" + closing + tail)


def index_of_pieces(block: Block, pieces: Iterable[str]) -> bytes:
    """A ``.pvtu`` file, which joins the pieces of one block."""
    root, grid = _document("PUnstructuredGrid")
    grid.set("GhostLevel", "0")
    for tag, arrays in _point_sections(block).items():
        section = SubElement(grid, f"P{tag}", {"Scalars": "state"} if tag == "PointData" else {})
        for name, array in arrays.items():
            SubElement(section, "PDataArray", _describe(name, array))
    for piece in pieces:
        SubElement(grid, "Piece", Source=piece)
    return _text(root)


def index_of_blocks(files: dict[str, str]) -> bytes:
    """A ``.pvd`` file, which names the blocks."""
    root, collection = _document("Collection")
    for part, (name, file) in enumerate(files.items()):
        SubElement(collection, "DataSet", timestep="0", part=str(part), name=name, file=file)
    return _text(root)


def _document(kind: str) -> tuple[Element, Element]:
    # Before version 2.2, VTK ordered the nodes of hexahedra differently.
    order = f"{sys.byteorder.title()}Endian"
    root = Element("VTKFile", type=kind, version="2.2", byte_order=order, header_type="UInt64")
    return root, SubElement(root, kind)


def _text(root: Element) -> bytes:
    indent(root)
    return tostring(root, encoding="utf-8", xml_declaration=True) + b"\n"


def _describe(name: str, array: np.ndarray) -> dict[str, str]:
    number_type = NUMBER_TYPES[array.dtype.name]
    return {"Name": name, "type": number_type, "NumberOfComponents": str(array.shape[1])}


def _point_sections(block: Block) -> dict[str, dict[str, Array]]:
    def by_point(values: Array) -> Array:
        rows = values.reshape(-1, values.shape[2])
        return np.pad(rows, ((0, 0), (0, 1))) if rows.shape[1] == 2 else rows

    return {
        "PointData": {name: by_point(values) for name, values in block.arrays.items()},
        "Points": {"Points": by_point(block.points)},
    }


def _connectivity(block: Block) -> Indices:
    """Each cell's nodes in VTK's order, mirrored where VTK would find a negative volume."""
    count, size = block.points.shape[:2]
    order = np.argsort(io.utils.cell_perm_vtk(mesh.CellType[block.cell.name], size))
    nodes = np.tile(order.astype(np.int64), (count, 1))
    element = equispaced(block.cell, block.degree)
    reference = element.basix_element.points
    if (dim := reference.shape[1]) > 1:
        gradients = element.tabulate(1, reference.mean(axis=0, keepdims=True))[1:, 0]
        inverted = np.linalg.det(gradients @ block.points[..., :dim]) < 0
        mirror = element.tabulate(0, reference[:, [1, 0, 2][:dim]])[0].argmax(axis=1)
        nodes[inverted] = mirror[order]
    return nodes + size * np.arange(count)[:, None]
