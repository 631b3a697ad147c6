"""The reader of fields in XDMF files: on nodes, on cells, and as legacy DOLFIN's checkpoints."""

from functools import partial
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from hdg_ocp.errors import InputError
from hdg_ocp.io.meshes.contents import Block, Kind, as_integers, cells_of, damaged
from hdg_ocp.io.meshes.formats.xdmf import SHAPE_NAMES, grids_of, read_elements, read_points
from hdg_ocp.io.meshes.formats.xdmf_arrays import REWRITE, Document, setting
from hdg_ocp.io.meshes.stored_fields import (
    CELL_DATA,
    FieldSteps,
    Nodes,
    Step,
    StoredField,
    from_array,
    lagrange,
    unused_name,
)
from hdg_ocp.io.meshes.text import normalised_name
from hdg_ocp.runtime.arrays import Array

# Legacy DOLFIN's names for the families of Lagrange elements.
CONTINUOUS, DISCONTINUOUS = ("cg", "p", "q", "lagrange"), ("dg", "dq")


def xdmf_fields(path: Path) -> FieldSteps:
    """The time steps of each field of a file. The fields' arrays are read only on demand."""
    document, found, tdim = Document(path), [], 0
    for parent, grids in grids_of(document):
        listed = _times(document, parent)
        for position, grid in enumerate(grids):
            time = (_times(document, grid) or listed[position : position + 1] or [0.0])[0]
            topology = document.child(grid, "Topology")
            kind = "" if topology is None else setting(topology, "TopologyType", "Type")
            dim = Kind.named(SHAPE_NAMES.get(kind.partition("_")[0], "tetra")).dim
            found += [(dim, time, grid, each) for each in document.children(grid, "Attribute")]
            if kind not in ("", "mixed"):
                tdim = max(tdim, dim)
    nodal = {each.get("Name") for *_, each in found if setting(each, "Center") != "cell"}
    series: FieldSteps = {}
    taken: dict[Element, set[str]] = {}
    for dim, time, grid, attribute in found:
        # Grids of lower dimension hold the tags of facets.
        centre = setting(attribute, "Center")
        is_checkpoint = setting(attribute, "ItemType") == "finiteelementfunction"
        if dim < tdim or (centre in ("grid", "face", "other") and not is_checkpoint):
            continue
        name = attribute.get("Name", "f")
        if name in nodal and centre == "cell":
            name += CELL_DATA
        # Two arrays of one name in a grid are two fields, and not two steps.
        name = unused_name(normalised_name(name), taken.setdefault(grid, set()))
        taken[grid].add(name)
        series.setdefault(name, []).append(Step(time, partial(_load, document, grid, attribute)))
    return series


def _times(document: Document, grid: Element) -> list[float]:
    if (time := document.child(grid, "Time")) is None:
        return []
    if "Value" in time.attrib:
        return [float(time.attrib["Value"])]
    values = document.array(time).ravel().tolist()
    if setting(time, "TimeType", "Type") == "hyperslab":
        return [values[0] + values[1] * step for step in range(len(grid.findall("Grid")))]
    return values


def _load(document: Document, grid: Element, attribute: Element) -> StoredField:
    geometry, topology = document.child(grid, "Geometry"), document.child(grid, "Topology")
    if geometry is None or topology is None:
        raise InputError(f"the field's <Grid> has no mesh in this file. {REWRITE}")
    points, (blocks, places) = read_points(document, geometry), read_elements(document, topology)
    if setting(attribute, "ItemType") == "finiteelementfunction":
        field = _checkpoint(document, attribute, points, cells_of(blocks))
    elif (centre := setting(attribute, "Center", default="node")) in ("node", "cell"):
        values = document.array(attribute)
        if centre == "cell" and len(blocks) > 1 and not values.size % len(places):
            values = values.reshape(len(places), -1)[places]
        field = from_array(points, blocks, values, on_cells=centre == "cell")
    else:
        raise InputError(f"data with the Center {centre!r} are not read. Write them on the nodes.")
    return field._replace(is_tensor=setting(attribute, "AttributeType", "Type") == "tensor")


def _checkpoint(document: Document, attribute: Element, points: Array, cells: Block) -> StoredField:
    """A function as ``write_checkpoint`` stores it: each cell's unknowns, and their values."""
    family, degree = setting(attribute, "ElementFamily"), int(setting(attribute, "ElementDegree"))
    kind, items = cells.kind, document.children(attribute, "DataItem")
    is_simplex = kind.num_vertices == kind.dim + 1
    if family not in CONTINUOUS + DISCONTINUOUS or not 0 <= degree <= (10 if is_simplex else 1):
        raise InputError(
            f"a checkpoint in {family.upper()} of degree {degree} on a {kind.shape} is not read. "
            "Project the function into CG or DG first."
        )
    # DOLFIN orders the unknowns of a simplex as Basix does, one component after the other.
    nodes = Nodes(kind.shape, degree, lagrange(kind.shape, degree).points)
    unknowns = as_integers(document.values(items[0], "<Attribute>"), "<Attribute>")
    vector = document.values(items[1], "<Attribute>").ravel().astype(np.float64)
    if unknowns.size % (len(cells.nodes) * len(nodes.points)) or not (
        unknowns.size and 0 <= unknowns.min() <= unknowns.max() < vector.size
    ):
        raise damaged("the unknowns of the checkpoint do not fit its cells and its values")
    values = vector[unknowns.reshape(len(cells.nodes), -1, len(nodes.points))].transpose(0, 2, 1)
    return StoredField(points, cells, nodes, values, is_discontinuous=family in DISCONTINUOUS)
