"""The reader of XDMF meshes, with tags in the mesh's grid or in others on the same points.

meshio's reader is of no use here, as it takes only one grid and follows no reference.
DOLFINx's gives no arrays of tags, and opens no other data file than the one named like the XDMF.
"""

from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np
from numpy.typing import NDArray

from hdg_ocp.errors import InputError
from hdg_ocp.io.meshes import polyhedra
from hdg_ocp.io.meshes.contents import Block, Contents, Kind, are_integers, damaged, dimension
from hdg_ocp.io.meshes.formats.xdmf_arrays import REWRITE, Document, setting
from hdg_ocp.io.meshes.rows import record_starts, row_hashes
from hdg_ocp.io.meshes.stored_fields import unused_name
from hdg_ocp.io.meshes.tag_arrays import look_like_tags, tags_in
from hdg_ocp.io.meshes.text import normalised_name
from hdg_ocp.runtime.arrays import Indices

# meshio's name for each shape in a TopologyType, and for each code in a mixed topology.
SHAPE_NAMES = {
    "polyvertex": "vertex", "polyline": "line", "edge": "line",
    "triangle": "triangle", "tri": "triangle", "quadrilateral": "quad", "quad": "quad",
    "tetrahedron": "tetra", "tet": "tetra", "hexahedron": "hexahedron", "hex": "hexahedron",
    "wedge": "wedge", "pyramid": "pyramid", "polygon": "polygon",
}  # fmt: skip
MIXED_CODES = {
    1: "vertex", 2: "line", 4: "triangle", 5: "quad", 6: "tetra", 7: "pyramid", 8: "wedge",
    9: "hexahedron", 34: "line3", 35: "quad9", 36: "triangle6", 37: "quad8", 38: "tetra10",
    39: "pyramid13", 40: "wedge15", 41: "wedge18", 48: "hexahedron20", 50: "hexahedron27",
}  # fmt: skip
POLYGON, POLYHEDRON = 3, 16
# The ranks of attributes that cannot be tags. OpenGeoSys gives all its attributes the rank None.
NOT_SCALAR = ("vector", "tensor", "tensor6", "matrix", "globalid")


def read_xdmf(path: Path) -> Contents:
    """The contents of an ``.xdmf`` file. A file that holds only tags may have no points."""
    document = Document(path)
    contents, first = Contents(np.empty((0, 3)), [], warnings=document.warnings), None
    series = grids_of(document)
    # Time series hold results, and count only if alone.
    grids = [steps[0] for parent, steps in series if steps == [parent]]
    for grid in grids or [steps[0] for _, steps in series[:1]]:
        geometry = document.child(grid, "Geometry")
        if geometry is not None and geometry is not first and len(geometry):
            points = read_points(document, geometry)
            if first is not None and not np.array_equal(points, contents.points, equal_nan=True):
                raise InputError("the file holds several meshes. Write each to a file of its own.")
            contents.points, first = points, geometry
        if (topology := document.child(grid, "Topology")) is None:
            continue
        blocks, places = read_elements(document, topology)
        num_tagged = len(contents.tagged)
        _add_tags(contents, document, grid, blocks, places)
        if dimension(blocks) > dimension(contents.blocks):
            contents.blocks = blocks
        elif (
            dimension(blocks) == dimension(contents.blocks)
            and len(contents.tagged) == num_tagged
            and not np.isin(_keys(blocks), _keys(contents.blocks)).all()
        ):
            contents.warnings.append(
                f"the grid {grid.get('Name', '')!r} has cells that the first lacks, and they "
                "were left out. Write all cells into one <Topology>."
            )
    return contents


def _keys(blocks: list[Block]) -> NDArray[np.uint64]:
    hashes = [row_hashes(nodes[:, : kind.num_vertices]) for kind, nodes in blocks]
    return np.concatenate([np.empty(0, dtype=np.uint64), *hashes])


def _add_tags(
    contents: Contents, document: Document, grid: Element, blocks: list[Block], places: Indices
) -> None:
    """Add the groups from a grid's cell data."""
    warnings, dim = contents.warnings, dimension(blocks)

    def add(name: str, values: NDArray) -> None:
        # Two arrays of one name must not merge their groups.
        name = unused_name(name, {p.source for p in contents.tagged if p.block.kind.dim == dim})
        values = values.ravel()[places] if values.size == len(places) else values
        contents.tagged += tags_in(name, blocks, values, warnings)

    for attribute in document.children(grid, "Attribute"):
        name, centre = normalised_name(attribute.get("Name", "tags")), setting(attribute, "Center")
        rank = setting(attribute, "AttributeType", "Type", default="scalar")
        if centre in ("face", "edge"):
            warnings.append(f"{name!r} is ignored: give data on a {centre} a grid of their own.")
        elif centre == "cell" and rank == "scalar":
            add(name, document.array(attribute))
        elif centre == "cell" and rank not in NOT_SCALAR:
            values = document.array(attribute)
            is_integer = values.dtype.kind in "iu" or "int" in setting(
                document.children(attribute, "DataItem")[0], "NumberType", "DataType"
            )
            if is_integer and values.size == len(places) and look_like_tags(name, values, warnings):
                add(name, values)
    for element in document.children(grid, "Set"):
        name = normalised_name(element.get("Name", ""))
        warnings.append(f"the <Set> {name!r} gives no group. Write tags as cell data.")


def grids_of(document: Document) -> list[tuple[Element, list[Element]]]:
    """Each top-level ``<Grid>`` with the grids of its time steps, or else with just itself."""
    series = []
    for domain in document.root.findall("Domain"):
        for grid in document.children(domain, "Grid"):
            steps = document.children(grid, "Grid")
            pieces = [document.children(step, "Grid") or [step] for step in steps]
            if setting(grid, "CollectionType") != "temporal":
                pieces.append(steps)
            if any(len(some) > 1 for some in pieces):
                raise InputError(f"the mesh is a collection of pieces. {REWRITE}")
            series.append((grid, [some[0] for some in pieces[: len(steps)]] or [grid]))
    return series


def read_points(document: Document, geometry: Element) -> NDArray[np.float64]:
    """The points of a ``Geometry``."""
    layout = setting(geometry, "GeometryType", "Type", default="xyz")
    place = f"<Geometry> {layout.upper()}"
    if layout in ("x_y", "x_y_z"):
        items = document.children(geometry, "DataItem")
        values = np.column_stack([document.values(item, place).ravel() for item in items])
    elif layout in ("xy", "xyz"):
        values = document.array(geometry)
    else:
        raise InputError(f"the GeometryType {layout.upper()!r} is neither XY nor XYZ. {REWRITE}")
    return _in_rows(values, len(layout.replace("_", "")), place).astype(np.float64, copy=False)


def _in_rows(values: NDArray, width: int, place: str) -> NDArray:
    if values.size % width or (values.ndim > 1 and values.shape[-1] != width):
        raise damaged(f"{place} does not have {width} numbers in a row")
    return values.reshape(-1, width)


def read_elements(document: Document, topology: Element) -> tuple[list[Block], Indices]:
    """The elements of a ``Topology`` by kind, and the place of each of these in the cell data."""
    name = setting(topology, "TopologyType", "Type")
    shape, _, num_nodes = name.partition("_")
    if name not in ("mixed", "polyhedron") and not (
        shape in SHAPE_NAMES and (num_nodes or "0").isdecimal()
    ):
        raise InputError(f"the TopologyType {name!r} is not supported. Use an unstructured mesh.")
    values, base = document.array(topology), setting(topology, "BaseOffset", default="0")
    if not are_integers(values, 2**53) or base not in ("0", "1"):
        raise damaged("<Topology> lacks a node's number where one belongs")
    values = values.astype(np.int64)
    if name == "mixed":
        parts = _split_mixed(values.ravel())
    elif name == "polyhedron":
        stream = values.ravel()
        lengths = _polyhedron_lengths(stream, np.arange(len(stream)))
        parts = polyhedra.from_stream(stream, record_starts(lengths, "<Topology>"))
    else:
        if shape == "polygon":
            num_nodes = setting(topology, "NodesPerElement", default=str(values.shape[-1]))
        kind = Kind.named(SHAPE_NAMES[shape] + num_nodes)
        rows = _in_rows(values, max(kind.num_nodes, kind.num_vertices, 1), f"<Topology> {name}")
        parts = [(Block(kind, rows), np.arange(len(rows)))]
    blocks = [block for block, _ in parts]
    found = str(sum(len(block.nodes) for block in blocks))
    if (announced := setting(topology, "NumberOfElements", default=found)) != found:
        raise damaged(f"<Topology> announces {announced!r} elements and holds {found}")
    places = np.concatenate([np.empty(0, dtype=np.int64)] + [own for _, own in parts])
    return [Block(kind, nodes - int(base)) for kind, nodes in blocks], places


def _split_mixed(values: Indices) -> polyhedra.PlacedBlocks:
    """The elements in a list where each has its code before its nodes."""
    # Points, lines and polygons also state their number of nodes.
    is_counted, counts = (values >= 1) & (values <= POLYGON), np.roll(values, -1)
    # An unknown code takes the rest of the list, and is refused below.
    lengths = len(values) - np.arange(len(values))
    for code, name in MIXED_CODES.items():
        lengths[values == code] = 1 + Kind.named(name).num_nodes
    lengths[is_counted] = 2 + np.maximum(counts[is_counted], 0)
    candidates = np.flatnonzero(values == POLYHEDRON)
    lengths[candidates] = 1 + _polyhedron_lengths(values, candidates + 1)
    starts, found = record_starts(lengths, "the mixed <Topology>"), polyhedra.PlacedBlocks()
    codes, sizes = values[starts], lengths[starts] - 1 - is_counted[starts]
    if (unknown := codes[~np.isin(codes, [*MIXED_CODES, POLYGON, POLYHEDRON])]).size:
        raise InputError(f"the mixed <Topology> has the unsupported type {unknown[0]}. {REWRITE}")
    keys = np.where(codes == POLYHEDRON, 0, 256 * sizes) + codes
    for key in np.unique(keys).tolist():
        (size, code), places = divmod(key, 256), np.flatnonzero(keys == key)
        if code == POLYHEDRON:
            solids = polyhedra.from_stream(values, starts[places] + 1)
            found += [(block, places[own]) for block, own in solids]
            continue
        kind = Kind.named(MIXED_CODES.get(code, f"polygon{max(size, 3)}"))
        if kind.num_nodes != size:
            raise damaged(f"a {kind} in the mixed <Topology> has the wrong number of nodes")
        ends = starts[places] + lengths[starts[places]]
        found.append((Block(kind, values[ends[:, None] + np.arange(-size, 0)]), places))
    return found


def _polyhedron_lengths(values: Indices, starts: Indices) -> Indices:
    """How many entries a polyhedron takes, if its number of faces stands at each of ``starts``."""
    counts, ends = values.take(starts, mode="clip"), starts + 1
    active = np.flatnonzero(counts <= polyhedra.MOST_FACES)
    for face in range(polyhedra.MOST_FACES):
        if not (active := active[(counts[active] > face) & (ends[active] < len(values))]).size:
            break
        ends[active] += 1 + np.clip(values[ends[active]], 0, len(values))
    return ends - starts
