"""``hdg-ocp mesh``: list a mesh file's cells, groups and fields, which a case can refer to."""

import json
from pathlib import Path

import basix
import numpy as np

import hdg_ocp as hdg
from hdg_ocp.cli.console import say, say_rows
from hdg_ocp.condensation.grid import Grid
from hdg_ocp.io.meshes import FieldFile
from hdg_ocp.io.meshes.distribution import facet_mask
from hdg_ocp.io.meshes.paths import FIELD_READERS, suffix_of
from hdg_ocp.mesh.region import Region

# The degree of the rule for volumes and areas. It is exact for the volume of any cell.
SIZE_DEGREE = 6
SIZE_NAMES = {1: "length", 2: "area", 3: "volume"}


def describe_mesh(path: Path, tags: list[Path] | None = None) -> None:
    """Print the cells, the size, the groups with their sizes, and the fields of a mesh."""
    domain = hdg.read_mesh(path, tags=tags or ())
    _describe_domain(domain)
    if suffix_of(path) in FIELD_READERS:
        _describe_fields(FieldFile(path), domain.grid.tdim)


def _describe_fields(file: FieldFile, tdim: int) -> None:
    names = {name: json.dumps(name, ensure_ascii=False) for name in file.times}
    width = max(map(len, ["field", *names.values()]))
    say(f"\n{'field':{width}}  values" if names else "\nThere are no fields.")
    for name, times in file.times.items():
        try:
            nodes, _, shape, is_discontinuous = file.description(name, tdim)
        except hdg.InputError as error:
            say(f"{names[name]:{width}}  not readable: {error}")
            continue
        words = [" x ".join(map(str, shape)) + " components" if shape else "scalar"]
        words += [f"degree {nodes.degree}", "discontinuous" if is_discontinuous else "continuous"]
        if nodes.points.shape[1] < tdim:
            words.append("on facets")
        if len(times) > 1:
            words.append(f"{len(times)} steps from time {times[0]:g} to {times[-1]:g}")
        say(f"{names[name]:{width}}  {', '.join(words)}")


def _sizes(grid: Grid, region: Region) -> np.ndarray:
    """The volume, area or length of each of a region's entities."""
    rule = basix.make_quadrature(region.reference_cell(grid), 0 if grid.is_affine else SIZE_DEGREE)
    sizes = np.zeros(len(region.entities))
    for point, weight in zip(*rule, strict=True):  # All points at once would take much memory.
        sizes += region.weights(grid, point[None], weight[None])[:, 0]
    return sizes


def _describe_domain(domain: hdg.Domain) -> None:
    grid, topology = domain.grid, domain.mesh.topology
    owned = slice(grid.facet_map.size_local)

    def count(mask: np.ndarray) -> int:
        return grid.comm.allreduce(int(np.count_nonzero(mask)))

    cell_sizes = _sizes(grid, Region(np.ones(grid.num_cells, dtype=bool)))
    facet_sizes = _sizes(grid, Region(np.arange(grid.num_facets) < owned.stop, on_boundary=True))

    def total(sizes: np.ndarray) -> str:
        return f"{grid.comm.allreduce(float(sizes.sum())):.6g}"

    def members(group: hdg.Group) -> str:
        if group.dim == grid.tdim:
            cells = group.entities[group.entities < grid.num_cells]
            listed, size = f"{count(cells >= 0)} cells", total(cell_sizes[cells])
        else:
            facets = facet_mask(grid, group.entities)[owned]
            outer = count(facets & grid.on_boundary[owned])
            inner = count(facets) - outer
            listed = f"{outer} boundary facets" + (f", {inner} interior facets" if inner else "")
            size = total(facet_sizes[facets])
        return f"{listed}, {SIZE_NAMES[group.dim]} {size}"

    say_rows(
        {
            "cells": f"{topology.index_map(grid.tdim).size_global} ({topology.cell_name()})",
            "facets": f"{grid.facet_map.size_global}, "
            f"of which {count(grid.on_boundary[owned])} on the boundary",
            "vertices": topology.index_map(0).size_global,
            "extent": grid.describe_extent(),
            SIZE_NAMES[grid.tdim]: total(cell_sizes),
        }
    )
    if not domain.groups:
        say('\nThere are no groups. Choose regions by conditions: on = { where = "x == 0" }.')
        return
    names = [json.dumps(g.name, ensure_ascii=False) if g.name else "" for g in domain.groups]
    width = max(map(len, ["name", *names]))
    say(f"\n{'tag':>5}  {'name':{width}}  members")
    for group, name in zip(domain.groups, names, strict=True):
        say(f"{group.tag:5}  {name:{width}}  {members(group)}")
