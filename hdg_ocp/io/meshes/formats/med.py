"""The reader of MED files, the HDF5 format that Salome writes.

meshio's reader fails on a family without groups, on names with accents, and on fields that it does
not know, and it leaves the file open.
"""

from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hdg_ocp.errors import InputError
from hdg_ocp.io.meshes import polyhedra
from hdg_ocp.io.meshes.contents import PERIODIC, Block, Contents, Kind, Tagged, as_integers, damaged
from hdg_ocp.io.meshes.hdf5 import dataset, opened
from hdg_ocp.io.meshes.text import decoded, normalised_name

# MED's cells are mirror images of VTK's, which does no harm.
TYPES = {
    "PO1": "vertex", "SE2": "line", "SE3": "line3", "TR3": "triangle", "TR6": "triangle6",
    "TR7": "triangle7", "QU4": "quad", "QU8": "quad8", "QU9": "quad9", "TE4": "tetra",
    "T10": "tetra10", "HE8": "hexahedron", "H20": "hexahedron20", "H27": "hexahedron27",
    "PY5": "pyramid", "P13": "pyramid13", "PE6": "wedge", "P15": "wedge15", "P18": "wedge18",
}  # fmt: skip
ORDERS = {"H27": [*range(20), 24, 22, 21, 23, 20, 25, 26]}
NAME_BYTES = 80


def read_med(path: Path) -> Contents:
    """The contents of a ``.med`` file."""
    with opened(path) as file:
        if len(names := list(file.get("ENS_MAA", ()))) != 1:
            raise InputError(f"the file holds the meshes {names}. Export exactly one.")
        mesh = file["ENS_MAA"][names[0]]
        step = mesh if "NOE" in mesh else mesh[min(name for name in mesh if name != "FAS")]
        if "MAI" not in step:
            raise InputError("the file has no cells, or only a structured grid. Export a mesh.")
        contents = Contents(_columns(step, "NOE/COO", int(mesh.attrs["ESP"])), [])
        for key, group in step["MAI"].items():
            found = _elements(key, group)
            count = sum(len(places) for _, places in found)
            families = as_integers(dataset(group, "FAM")[...], key) if "FAM" in group else None
            if families is not None and families.shape != (count,):
                raise damaged(f"{key} has {families.size} families for {count} elements")
            for block, places in found:
                contents.add(block, None if families is None else families[places])
        if any(len(step.get(name, ())) for name in ("FAC", "ARE")):
            contents.warnings.append("its faces and edges in descending connectivity are ignored.")
        if len(mesh.get("EQS", ())) or len(file.get(f"EQS/{names[0]}", ())):
            contents.warnings.append(PERIODIC.format("or other equivalences are"))
        listing = mesh.get("FAS/ELEME") or file.get(f"FAS/{names[0]}/ELEME") or {}
        groups = {int(f.attrs["NUM"]): _names(f, contents.warnings) for f in listing.values()}
    _regroup(contents, groups)
    return contents


def _elements(key: str, group: Any) -> polyhedra.PlacedBlocks:
    """The elements of one of MED's types."""

    def indices(name: str) -> NDArray[np.int64]:
        return as_integers(dataset(group, name)[...].ravel(), key) - 1

    if key == "POE":
        # Versions 2 and 3 give the two indices each other's names. A cell has several faces.
        cells, faces = sorted((indices("IFN"), indices("INN")), key=len)
        return polyhedra.from_faces(indices("NOD"), faces[:-1], np.diff(faces), np.diff(cells))
    if key == "POG":
        return polyhedra.polygons(indices("NOD"), np.diff(indices("INN")))
    if key == "O12":
        block = polyhedra.from_prisms(as_integers(_columns(group, "NOD", 12), key) - 1)
    elif key in TYPES:
        kind = Kind.named(TYPES[key])
        nodes = as_integers(_columns(group, "NOD", kind.num_nodes), key) - 1
        block = Block(kind, nodes[:, ORDERS.get(key, slice(None))])
    else:
        raise InputError(f"cells of type {key} are not supported. Mesh with another type.")
    return [(block, np.arange(len(block.nodes)))]


def _columns(group: Any, name: str, width: int) -> NDArray:
    """A dataset that MED stores column after column, as rows of ``width`` numbers."""
    values = dataset(group, name)
    if values.size != width * (count := int(values.attrs["NBR"])):
        raise damaged(f"{name} announces {count} rows of {width} and holds {values.size} numbers")
    return values[...].reshape(width, count).T


def _names(family: Any, warnings: list[str]) -> list[str]:
    """The names of the groups that a family of elements belongs to."""
    if "GRO" not in family:
        return []
    rows = dataset(family, "GRO/NOM")[...].astype(np.uint8).reshape(-1, NAME_BYTES)
    return [normalised_name(decoded(row.tobytes().partition(b"\0")[0], warnings)) for row in rows]


def _regroup(contents: Contents, groups: dict[int, list[str]]) -> None:
    """Turn families, which are the elements that share all their groups, into groups.

    A group that is exactly one family takes its number. The others are numbered from 1.
    """
    members: dict[str, list[int]] = {}
    for family, names in groups.items():
        for name in names:
            members.setdefault(name, []).append(family)
    tags, spare = {}, 1 + max([0, *groups])
    for name, families in members.items():
        if len(families) == 1 and len(groups[families[0]]) == 1:
            tags[name] = families[0]
        else:
            tags[name], spare = spare, spare + 1
    parts, contents.tagged = contents.tagged, []
    for (kind, nodes), numbers, _ in parts:
        for family in np.unique(numbers).tolist():
            block = Block(kind, nodes[numbers == family])
            for name in groups.get(family) or [""]:
                tag = tags.get(name, family)
                contents.tagged.append(Tagged(block, np.full(len(block.nodes), tag)))
                contents.names |= {(kind.dim, tag): name} if name else {}
