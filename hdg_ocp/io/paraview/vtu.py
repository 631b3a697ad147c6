"""VTK's XML formats for unstructured grids: the pieces by meshio, and the files that join them.

DOLFINx's ``VTKFile`` is not used: it writes text, repeats ghost cells, gives all pieces one name if
the path has a second dot, and does not notice when a piece fails to be written.
"""

from collections.abc import Iterable
from pathlib import Path
from xml.etree.ElementTree import Element, SubElement, indent, tostring

import numpy as np
from dolfinx import io, mesh

from hdg_ocp.io.meshes.formats.vtk_cells import old_lagrange_order
from hdg_ocp.io.paraview.blocks import Block
from hdg_ocp.runtime.arrays import Array, Indices
from hdg_ocp.solution.sampling import equispaced

# meshio's names for the linear cell, which VTK draws much faster, and for the Lagrange cell.
CELL_TYPES = {
    "interval": ("line", "VTK_LAGRANGE_CURVE"),
    "triangle": ("triangle", "VTK_LAGRANGE_TRIANGLE"),
    "quadrilateral": ("quad", "VTK_LAGRANGE_QUADRILATERAL"),
    "tetrahedron": ("tetra", "VTK_LAGRANGE_TETRAHEDRON"),
    "hexahedron": ("hexahedron", "VTK_LAGRANGE_HEXAHEDRON"),
}


def write_piece(path: Path, block: Block) -> None:
    """Write one rank's part of a block as a ``.vtu`` file."""
    import meshio  # Slow, and only writing needs it.

    linear, lagrange = CELL_TYPES[block.cell.name]
    cells = {lagrange if block.degree > 1 else linear: _connectivity(block)}
    arrays = {name: _by_point(values) for name, values in block.arrays.items()}
    piece = meshio.Mesh(_by_point(block.points), cells, arrays)
    meshio.vtu.write(path, piece, compression=None, header_type="UInt64")


def index_of_pieces(block: Block, pieces: Iterable[str]) -> bytes:
    """The text of a ``.pvtu`` file, which joins the ranks' pieces of one block."""
    root, grid = _document("PUnstructuredGrid")
    grid.set("GhostLevel", "0")
    data = SubElement(grid, "PPointData", Scalars="state")
    for name, values in {**block.arrays, "Points": block.points}.items():
        size = str(_by_point(values[:0]).shape[1])
        section = SubElement(grid, "PPoints") if name == "Points" else data
        SubElement(section, "PDataArray", Name=name, type="Float64", NumberOfComponents=size)
    for piece in pieces:
        SubElement(grid, "Piece", Source=piece)
    return _text(root)


def index_of_blocks(files: dict[float, dict[str, str]]) -> bytes:
    """The text of a ``.pvd`` file, from the file of each block at each time."""
    root, collection = _document("Collection")
    for t, blocks in files.items():
        for part, (name, file) in enumerate(blocks.items()):
            step = repr(t or 0)
            SubElement(collection, "DataSet", timestep=step, part=str(part), name=name, file=file)
    return _text(root)


def _document(kind: str) -> tuple[Element, Element]:
    root = Element("VTKFile", type=kind, version="1.0")
    return root, SubElement(root, kind)


def _text(root: Element) -> bytes:
    indent(root)
    return tostring(root, encoding="utf-8", xml_declaration=True) + b"\n"


def _by_point(values: Array) -> Array:
    """Values with a row for each point. Vectors in 2D get the third component that VTK needs."""
    rows = values.reshape(-1, values.shape[2])
    return np.pad(rows, ((0, 0), (0, 1))) if rows.shape[1] == 2 else rows


def _connectivity(block: Block) -> Indices:
    """Each cell's nodes in VTK's order, mirrored where VTK would find a negative volume."""
    count, size = block.points.shape[:2]
    order = np.argsort(io.utils.cell_perm_vtk(mesh.CellType[block.cell.name], size))
    order = order[old_lagrange_order(block.cell.name, size)]  # meshio writes the version 0.1.
    nodes = np.tile(order.astype(np.int64), (count, 1))
    element = equispaced(block.cell, block.degree)
    reference = element.basix_element.points
    if (dim := reference.shape[1]) > 1:
        gradients = element.tabulate(1, reference.mean(axis=0, keepdims=True))[1:, 0]
        inverted = np.linalg.det(gradients @ block.points[..., :dim]) < 0
        mirror = element.tabulate(0, reference[:, [1, 0, 2][:dim]])[0].argmax(axis=1)
        nodes[inverted] = mirror[order]
    return nodes + size * np.arange(count)[:, None]
