"""The reader of meshes and fields in Exodus II files, which are arrays in a netCDF container.

meshio's reader needs netCDF4, drops the side sets, the blocks' numbers and all times but the first,
and keeps Exodus's order of the nodes. SciPy opens classic netCDF, and h5py netCDF-4.
"""

import re
from collections.abc import Iterator
from functools import partial
from io import BytesIO
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from hdg_ocp.errors import InputError
from hdg_ocp.io.meshes import polyhedra
from hdg_ocp.io.meshes.contents import (
    Block,
    Contents,
    Kind,
    Tagged,
    as_integers,
    check_nodes,
    damaged,
    dimension,
    highest,
)
from hdg_ocp.io.meshes.hdf5 import GREATEST_COMPRESSION, opened
from hdg_ocp.io.meshes.rows import first_occurrences, ranges
from hdg_ocp.io.meshes.stored_fields import (
    CELL_DATA,
    FieldSteps,
    Step,
    StoredField,
    from_array,
    unused_name,
)
from hdg_ocp.io.meshes.text import decoded, normalised_name, read_bytes
from hdg_ocp.runtime.arrays import Array, Indices

# meshio's name for the first three letters of a type.
SHAPES = {
    "SPH": "vertex", "CIR": "vertex", "BAR": "line", "BEA": "line", "TRU": "line", "EDG": "line",
    "TRI": "triangle", "QUA": "quad", "SHE": "quad", "TET": "tetra", "PYR": "pyramid",
    "WED": "wedge", "HEX": "hexahedron",
}  # fmt: skip
# Exodus lists the upright edges before the top ones, and a hexahedron's middle before its faces.
HEXAHEDRON, PRISM = [*range(12), *range(16, 20), *range(12, 16)], [*range(9), 12, 13, 14, 9, 10, 11]
ORDERS = {
    "hexahedron20": HEXAHEDRON,
    "hexahedron27": [*HEXAHEDRON, 23, 24, 25, 26, 21, 22, 20],
    "wedge15": PRISM,
    "wedge18": [*PRISM, 15, 16, 17],
}
# The vertices of the sides 1, 2, ... of each shape, a digit each.
SIDES = {
    "triangle": "01 12 20",
    "quadrilateral": "01 12 23 30",
    "tetrahedron": "013 123 032 021",
    "pyramid": "014 124 234 304 0321",
    "prism": "0143 1254 0352 021 345",
    "hexahedron": "0154 1265 2376 0473 0321 4567",
}


class EntitySet(NamedTuple):
    """A block, side set or node set, as ``sort`` says, with its cells or facets."""

    sort: str
    tag: int
    name: str
    members: list[Block]


class Database:
    """The arrays of a file by name, and its elements.

    Attributes:
        blocks: The elements by Exodus's block and by kind.
        places: For each of these, the elements' numbers in the whole file, counted from 0.
        owners: For each of these, the number of Exodus's block, counted from 1.
        starts: For each such number, the number of the block's first element.
    """

    def __init__(self, path: Path) -> None:
        self.warnings: list[str] = []
        self.arrays, self.types = _variables(path)
        axes = [self.arrays[name] for name in ("coordx", "coordy", "coordz") if name in self.arrays]
        if not axes and "coord" not in self.arrays:
            raise InputError("this netCDF file has no nodes, so it is no Exodus mesh.")
        points = np.array(axes or self.arrays["coord"], dtype=np.float64).T
        self.points: Array = np.pad(points, ((0, 0), (0, max(2 - points.shape[1], 0))))
        self.blocks: list[Block] = []
        self.places: list[Indices] = []
        self.owners: list[int] = []
        self.starts: dict[int, int] = {}
        self.num_elements = 0
        for number in sorted(self.types):
            self.starts[number] = self.num_elements
            for block, places in self._elements(number):
                self.blocks.append(block)
                self.places.append(self.starts[number] + places)
                self.owners.append(number)
                self.num_elements += len(places)
        check_nodes(self.blocks, len(self.points))

    def integers(self, name: str) -> Indices:
        """An array of whole numbers."""
        return as_integers(self.arrays[name], name)

    def names(self, name: str) -> list[str]:
        """An array of names, which is empty if the file lacks it."""
        rows = (row.tobytes().partition(b"\0")[0] for row in self.arrays.get(name, ()))
        return [normalised_name(decoded(row, self.warnings)) for row in rows]

    def labels(self, prefix: str, count: int) -> list[tuple[int, str]]:
        """The tag and the name of each block (``eb``), side set (``ss``) or node set (``ns``)."""
        has_tags = f"{prefix}_prop1" in self.arrays
        tags = self.integers(f"{prefix}_prop1").tolist() if has_tags else range(1, count + 1)
        return list(zip(tags, self.names(f"{prefix}_names") + [""] * len(tags), strict=False))

    def _elements(self, number: int) -> polyhedra.PlacedBlocks:
        name = self.types[number]
        if name == "NFACED":
            lists = sorted(int(key[6:]) for key in self.arrays if re.fullmatch(r"fbconn\d+", key))
            parts = [self.integers(f"fbconn{n}") - 1 for n in lists]
            sizes = np.concatenate([
                self.integers(f"fbepecnt{n}") if own.ndim == 1 else np.full(len(own), own.shape[1])
                for n, own in zip(lists, parts, strict=True)
            ])  # fmt: skip
            nodes, faces = np.concatenate(parts, axis=None), self.integers(f"facconn{number}") - 1
            starts, counts = np.cumsum(sizes) - sizes, self.integers(f"ebepecnt{number}")
            return polyhedra.from_faces(nodes, starts[faces], sizes[faces], counts)
        nodes = self.integers(f"connect{number}") - 1
        if name == "NSIDED":
            return polyhedra.polygons(nodes, self.integers(f"ebepecnt{number}"))
        if name[:3] not in SHAPES:
            raise InputError(
                f"elements of type {name!r} are not supported. Mesh with another type."
            )
        shape = "line" if name[:3] == "SHE" and nodes.shape[1] == 2 else SHAPES[name[:3]]
        shape = "triangle" if shape == "quad" and nodes.shape[1] in (3, 6) else shape
        kind = Kind.named(full := f"{shape}{nodes.shape[1]}")
        if kind.num_nodes < kind.num_vertices:
            raise damaged(f"the elements of type {name} have {kind.num_nodes} nodes")
        return [(Block(kind, nodes[:, ORDERS.get(full, slice(None))]), np.arange(len(nodes)))]


def _variables(path: Path) -> tuple[dict[str, NDArray], dict[int, str]]:
    """The arrays of a netCDF file by name, and the type of the elements by their block's number."""
    arrays, types = {}, {}

    def note(name: str, values: NDArray, element_type: Any) -> None:
        arrays[name] = values
        if block := re.fullmatch(r"(?:connect|facconn)(\d+)", name):
            text = (
                element_type.decode("latin-1") if isinstance(element_type, bytes) else element_type
            )
            types[int(block[1])] = str(text).strip("\0 ").upper()

    with path.open("rb") as file:
        magic = file.read(4)
    if magic == b"\x89HDF":
        with opened(path) as file:
            for name, item in file.items():
                if getattr(item, "nbytes", 0) > GREATEST_COMPRESSION * path.stat().st_size:
                    raise damaged(f"{name!r} announces {item.size} numbers")
                if hasattr(item, "dtype"):
                    note(name, item[...], item.attrs.get("elem_type"))
        return arrays, types
    if not (raw := read_bytes(path)).startswith((b"CDF\1", b"CDF\2")):
        raise InputError(
            "this is no Exodus file in classic netCDF or netCDF-4. If it is in the variant CDF-5, "
            "convert it with `nccopy -k nc4`."
        )
    from scipy.io import netcdf_file  # Slow to load.

    try:
        with netcdf_file(BytesIO(raw), mmap=False) as file:
            for name, variable in file.variables.items():
                note(name, variable.data, getattr(variable, "elem_type", None))
    except (TypeError, ValueError, LookupError, MemoryError) as error:
        raise damaged(f"its netCDF arrays cannot be read ({error})") from None
    return arrays, types


def read_exodus(path: Path) -> Contents:
    """The contents of an Exodus file. Blocks, side sets and node sets give groups."""
    data = Database(path)
    contents = Contents(data.points, list(data.blocks), warnings=data.warnings)
    groups = list(_side_sets(data))
    members: dict[int, list[Block]] = {}
    for owner, block in zip(data.owners, data.blocks, strict=True):
        members.setdefault(owner, []).append(block)
    for number, (tag, name) in enumerate(data.labels("eb", max(data.types, default=0)), start=1):
        groups.append(EntitySet("block", tag, name, members.get(number, [])))
    count = sum(key.startswith("node_ns") for key in data.arrays)
    boundary = _boundary(data.blocks) if count else []
    for number, (tag, name) in enumerate(data.labels("ns", count), start=1):
        is_member = np.zeros(len(data.points), dtype=bool)
        if f"node_ns{number}" in data.arrays:
            is_member[data.integers(f"node_ns{number}") - 1] = True
        own = [Block(kind, nodes[is_member[nodes].all(axis=1)]) for kind, nodes in boundary]
        if not any(len(block.nodes) for block in own):
            data.warnings.append(f"the node set {name or tag!r} covers no boundary facet.")
        groups.append(EntitySet("node set", tag, name, own))
    _add_groups(contents, groups)
    return contents


def _add_groups(contents: Contents, groups: list[EntitySet]) -> None:
    """Add the groups. Each sort has its own tags and names, so one that is taken is changed."""
    spare, taken = 1 + max((group.tag for group in groups), default=0), set[tuple[int, Any]]()
    for sort, tag, name, members in groups:
        if (dim := dimension(members)) < 0:
            continue
        if (dim, name) in taken:
            name = f"{name} ({sort})"
        if (dim, tag) in taken:
            tag, name, spare = spare, name or f"{sort} {tag}", spare + 1
        taken |= {(dim, tag), (dim, name or tag)}
        contents.tagged += [Tagged(block, np.full(len(block.nodes), tag)) for block in members]
        contents.names |= {(dim, tag): name} if name else {}


def _side_sets(data: Database) -> Iterator[EntitySet]:
    """The side sets, which list pairs of an element and one of its sides."""
    labels = data.labels("ss", sum(key.startswith("elem_ss") for key in data.arrays))
    pairs = {
        label: (data.integers(f"elem_ss{number}") - 1, data.integers(f"side_ss{number}"))
        for number, label in enumerate(labels, start=1)
        if f"elem_ss{number}" in data.arrays
    }
    if not pairs or not data.blocks:
        return
    # For each element, its position in ``data.blocks`` and its row there.
    order = np.argsort(np.concatenate(data.places))
    blocks = np.repeat(np.arange(len(data.places)), list(map(len, data.places)))[order]
    rows = np.concatenate([np.arange(len(places)) for places in data.places])[order]
    # The sides 1 and 2 of a shell, and of a triangle in 3D, are its front and its back. But
    # libMesh, and so MOOSE, numbers the edges of such triangles from 1 to 3.
    used = set(np.concatenate([sides for _, sides in pairs.values()]).tolist())
    are_from_one = max(used, default=0) == 3 and len(used) > 1
    are_shells = data.points.shape[1] == 3 and not are_from_one
    tdim = dimension(data.blocks)
    for (tag, name), (elements, sides) in pairs.items():
        if elements.min(initial=0) < 0 or elements.max(initial=0) >= data.num_elements:
            raise damaged(f"the side set {name or tag!r} uses an element that is not defined")
        facets = []
        for index, side in np.unique(np.column_stack([blocks[elements], sides]), axis=0).tolist():
            (kind, nodes), element_type = data.blocks[index], data.types[data.owners[index]]
            faces = SIDES.get(kind.shape, "").split()
            if faces and ("SHE" in element_type or (kind.shape == "triangle" and are_shells)):
                whole = "0123"[: len(faces)]
                faces = [whole, whole, *faces]
            chosen = rows[elements[(blocks[elements] == index) & (sides == side)]]
            found = _numbered_sides(Block(kind, nodes[chosen]), side, faces)
            facets += [block for block in found if block.kind.dim == tdim - 1]
        if lost := len(elements) - sum(len(block.nodes) for block in facets):
            data.warnings.append(
                f"{lost} side(s) of the side set {name or tag!r} are no facets of the mesh, and "
                "were left out."
            )
        yield EntitySet("side set", tag, name, facets)


def _numbered_sides(block: Block, side: int, faces: list[str]) -> list[Block]:
    """One side of each element, counted from 1. ``faces`` has the sides of the usual shapes."""
    kind, nodes = block
    if faces:
        return [polyhedra.numbered_face(block, faces[side - 1])] if 0 < side <= len(faces) else []
    if kind.shape == "polygon" and 0 < side <= kind.num_nodes:
        return [Block(Kind.named("line"), nodes[:, [side - 1, side % kind.num_nodes]])]
    if kind.shape != "polyhedron":
        return []
    vertices, sizes, cells = polyhedra.loops_of(block)
    chosen = np.arange(len(cells)) - np.searchsorted(cells, cells) == side - 1
    listed = vertices[ranges((np.cumsum(sizes) - sizes)[chosen], sizes[chosen])]
    return [facets for facets, _ in polyhedra.polygons(listed, sizes[chosen])]


def _boundary(blocks: list[Block]) -> list[Block]:
    """The facets that belong to one cell only."""
    alike: dict[Kind, list[Indices]] = {}
    for block in highest(blocks):
        kind, nodes = block
        if kind.dim == 3:
            facets = [part for part, _ in polyhedra.polygons(*polyhedra.loops_of(block)[:2])]
        else:
            vertices = nodes[:, : kind.num_vertices]
            edges = np.stack([vertices, np.roll(vertices, -1, axis=1)], axis=2)
            facets = [Block(Kind.named("line"), edges.reshape(-1, 2))]
        for part in facets:
            alike.setdefault(part.kind, []).append(part.nodes)
    boundary = []
    for kind, parts in alike.items():
        first = first_occurrences(rows := np.concatenate(parts))
        boundary.append(Block(kind, rows[np.bincount(first)[first] == 1]))
    return boundary


def exodus_fields(path: Path) -> FieldSteps:
    """The steps of each variable on nodes or elements. ``u_x`` and ``u_y`` also give ``u``."""
    data, series = Database(path), FieldSteps()
    times = data.arrays.get("time_whole", np.empty(0)).astype(np.float64).tolist()
    for on_cells, listing in ((False, "name_nod_var"), (True, "name_elem_var")) if times else ():
        names, nodal = data.names(listing), set(series)
        fields = [(name, [index]) for index, name in enumerate(names)]
        for stem, first in ((name[:-1], name[-1]) for name in names if name.endswith(("x", "X"))):
            parts = [stem + axis for axis in ("xyz" if first == "x" else "XYZ")]
            if parts[1] in names and stem.rstrip("_ "):
                fields.append((stem.rstrip("_ "), [names.index(p) for p in parts if p in names]))
        for name, indices in fields:
            series[unused_name(name + CELL_DATA if name in nodal else name, series)] = [
                Step(time, partial(_load, data, indices, step, on_cells))
                for step, time in enumerate(times)
            ]
    return series


def _load(data: Database, indices: list[int], step: int, on_cells: bool) -> StoredField:
    """The field whose components are some variables. It is NaN in blocks that lack them."""

    def component(index: int) -> NDArray:
        if not on_cells:
            if "vals_nod_var" in data.arrays:
                return data.arrays["vals_nod_var"][step, index]
            return data.arrays[f"vals_nod_var{index + 1}"][step]
        values = np.full(data.num_elements, np.nan)
        for number, start in data.starts.items():
            if (own := data.arrays.get(f"vals_elem_var{index + 1}eb{number}")) is not None:
                values[start : start + own.shape[1]] = own[step]
        return values[np.concatenate(data.places)]

    values = np.column_stack([component(index) for index in indices])
    return from_array(data.points, data.blocks, values, on_cells)
