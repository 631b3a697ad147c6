"""XDMF files: one grid for the mesh, and tags in it or in further grids on the same points.

meshio's reader is of no use here, as it takes only one grid and follows no reference.
DOLFINx's gives no arrays of tags, and opens no other data file than the one named like the XDMF.
"""

from collections import Counter, defaultdict
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np
from numpy.typing import NDArray

from hdg_ocp.errors import InputError
from hdg_ocp.mesh.files.contents import Block, Contents, Kind, Tagged, are_whole, damaged
from hdg_ocp.mesh.files.rows import leading_run
from hdg_ocp.mesh.files.text import as_typed
from hdg_ocp.mesh.files.xdmf_arrays import REWRITE, parse_tree, read_array, setting

# meshio's name for each shape in a TopologyType, and for each code in a mixed topology.
SHAPE_NAMES = {
    "polyvertex": "vertex", "polyline": "line", "edge": "line",
    "triangle": "triangle", "tri": "triangle", "quadrilateral": "quad", "quad": "quad",
    "tetrahedron": "tetra", "tet": "tetra", "hexahedron": "hexahedron", "hex": "hexahedron",
    "wedge": "wedge", "pyramid": "pyramid",
}  # fmt: skip
MIXED_CODES = {
    1: "vertex", 2: "line", 4: "triangle", 5: "quad", 6: "tetra", 7: "pyramid", 8: "wedge",
    9: "hexahedron", 34: "line3", 35: "quad9", 36: "triangle6", 37: "quad8", 38: "tetra10",
    39: "pyramid13", 40: "wedge15", 41: "wedge18", 48: "hexahedron20", 50: "hexahedron27",
}  # fmt: skip


def read_xdmf(path: Path) -> Contents:
    """The contents of an ``.xdmf`` file."""
    remarks: list[str] = []
    root, folder = parse_tree(path, remarks), path.resolve().parent
    points = None
    blocks: list[Block] = []
    tag_sets: dict[tuple[int, str], list[Tagged]] = defaultdict(list)
    for grid in _grids(root):
        geometry = grid.find("Geometry")
        if geometry is not None and geometry.find("DataItem") is not None:
            own = _read_points(geometry, folder)
            if points is not None and not np.array_equal(own, points, equal_nan=True):
                raise InputError("the file holds several meshes. Write each to a file of its own.")
            points = own
        if (topology := grid.find("Topology")) is None:
            continue
        elements = _read_elements(topology, folder)
        if _dimension(elements) > _dimension(blocks):
            blocks = elements
        for name, tagged in _read_tags(grid, elements, folder, remarks):
            tag_sets[tagged.block.kind.dim, name].append(tagged)
    if points is None:
        raise InputError(f"the file has no <Grid> with a <Geometry>, so no mesh. {REWRITE}")
    contents = Contents(points, blocks, remarks=remarks)
    _add_groups(contents, tag_sets)
    return contents


def _grids(root: Element) -> list[Element]:
    """The grids of the mesh and its tags. Time series hold results, and count only if alone."""
    grids = root.findall("Domain/Grid")
    for grid in grids:
        if len(grid.findall("Grid")) > 1 and setting(grid, "CollectionType") != "temporal":
            raise InputError(f"the mesh is a collection of pieces. {REWRITE}")
    return [g for g in grids if g.find("Grid") is None] or root.findall("Domain/Grid/Grid")[:1]


def _dimension(blocks: list[Block]) -> int:
    return max((block.kind.dim for block in blocks), default=-1)


def _read_points(geometry: Element, folder: Path) -> NDArray[np.float64]:
    layout = setting(geometry, "GeometryType", "Type", default="xyz")
    if layout not in ("xy", "xyz"):
        raise InputError(f"the GeometryType {layout.upper()!r} is neither XY nor XYZ. {REWRITE}")
    return _in_rows(read_array(geometry, folder), len(layout), f"<Geometry> {layout.upper()}")


def _in_rows(values: NDArray, width: int, place: str) -> NDArray:
    if values.size % width or (values.ndim > 1 and values.shape[-1] != width):
        raise damaged(f"{place} does not have {width} numbers in a row")
    return values.reshape(-1, width)


def _read_elements(topology: Element, folder: Path) -> list[Block]:
    name = setting(topology, "TopologyType", "Type")
    shape, _, num_nodes = name.partition("_")
    if name != "mixed" and not (shape in SHAPE_NAMES and (num_nodes or "0").isdecimal()):
        raise InputError(
            f"the TopologyType {name!r} is not supported. Use an unstructured mesh of triangles, "
            "quadrilaterals, tetrahedra or hexahedra."
        )
    values, base = read_array(topology, folder), setting(topology, "BaseOffset", default="0")
    if not are_whole(values, 2**53) or base not in ("0", "1"):
        raise damaged("<Topology> lacks a node's number where one belongs")
    if name == "mixed":
        blocks = _split_mixed(values.astype(np.int64).ravel())
    else:
        kind = Kind.named(SHAPE_NAMES[shape] + num_nodes)
        width = max(kind.num_nodes, kind.num_vertices)
        blocks = [Block(kind, _in_rows(values.astype(np.int64), width, f"<Topology> {name}"))]
    found = str(sum(len(block.nodes) for block in blocks))
    if (announced := setting(topology, "NumberOfElements", default=found)) != found:
        raise damaged(f"<Topology> announces {announced!r} elements and holds {found}")
    return [Block(kind, nodes - int(base)) for kind, nodes in blocks]


def _split_mixed(values: NDArray[np.int64]) -> list[Block]:
    """The runs of equal elements in a list where each has its code before its nodes."""
    blocks = []
    while values.size:
        code = int(values[0])
        if code not in MIXED_CODES:
            raise InputError(f"the mixed <Topology> has the unsupported type {code}. {REWRITE}")
        kind = Kind.named(MIXED_CODES[code])
        # Points and lines also state their number of nodes.
        head = [code, kind.num_nodes] if code <= 2 else [code]
        run = leading_run(values, head, len(head) + kind.num_nodes)
        if not run.size:
            raise damaged(f"a {kind} in the mixed <Topology> has the wrong number of nodes")
        blocks.append(Block(kind, run[:, len(head) :]))
        values = values[run.size :]
    return blocks


def _read_tags(
    grid: Element, blocks: list[Block], folder: Path, remarks: list[str]
) -> list[tuple[str, Tagged]]:
    """Each whole-numbered scalar on the elements of a grid, with its name."""
    found = []
    ends = np.cumsum([0] + [len(block.nodes) for block in blocks])
    for attribute in grid.findall("Attribute"):
        name = as_typed(attribute.get("Name", "tags"))
        if (
            setting(attribute, "Center") != "cell"
            or setting(attribute, "AttributeType", "Type", default="scalar") != "scalar"
            or (name.startswith("gmsh:") and name != "gmsh:physical")
        ):
            continue
        values = read_array(attribute, folder).ravel()
        if values.size != ends[-1]:
            raise damaged(f"{name!r} has {values.size} values for {ends[-1]} elements")
        if not are_whole(values):
            remarks.append(f"the cell data {name!r} gives no groups: tags are 32-bit integers.")
            continue
        from_gmsh = name == "gmsh:physical"
        values = (np.abs(values) if from_gmsh else values).astype(np.int64)
        for block, tags in zip(blocks, np.split(values, ends[1:]), strict=False):
            keep = (tags != 0) | (not from_gmsh)
            found.append((name, Tagged(Block(block.kind, block.nodes[keep]), tags[keep])))
    return found


def _add_groups(contents: Contents, tag_sets: dict[tuple[int, str], list[Tagged]]) -> None:
    """Make groups of the tags. Several sets of one dimension stay apart, as ``name=value``."""
    sets_in = Counter(dim for dim, _ in tag_sets)
    values_of = {
        key: np.unique(np.concatenate([part.tags for part in parts]))
        for key, parts in tag_sets.items()
    }
    spare = 1 + max((int(values.max(initial=0)) for values in values_of.values()), default=0)
    for (dim, name), parts in tag_sets.items():
        values = values_of[dim, name]
        tags = values.copy()
        if sets_in[dim] > 1:
            for position, value in enumerate(values.tolist()):
                if (dim, value) in contents.names:
                    tags[position], spare = spare, spare + 1
                contents.names[dim, int(tags[position])] = f"{name}={value}"
        contents.tagged += [Tagged(block, tags[np.searchsorted(values, t)]) for block, t in parts]
