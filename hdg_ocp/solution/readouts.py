"""Numbers from a solution: fluxes through facets, and values at points."""

from typing import Any

import numpy as np
from dolfinx import fem

from hdg_ocp.condensation.grid import Grid
from hdg_ocp.errors import InputError
from hdg_ocp.mesh.domain import Domain, Where
from hdg_ocp.mesh.integrals import Integrals
from hdg_ocp.mesh.interfaces import interior_facets, sides_out_of
from hdg_ocp.mesh.measures import Measures
from hdg_ocp.mesh.probes import Probes, checked_points
from hdg_ocp.mesh.region import Region
from hdg_ocp.runtime.arrays import Array, Indices
from hdg_ocp.solution.snapshot import Snapshot


def boundary_flux(domain: Domain, snapshot: Snapshot, on: Where, convective: bool) -> float:
    """The integral of the outward flux over some boundary facets."""
    _check_has_flux(snapshot, "boundary_flux")
    facets = Region(domain.boundary_facets(on, "boundary_flux"), on_boundary=True)
    own = fluxes_by_cell(domain.grid, snapshot, facets.sides(domain.grid))
    return _total(domain.grid, own, convective)


def interface_flux(
    domain: Domain, snapshot: Snapshot, on: Where, out_of: Where, convective: bool
) -> float:
    """The integral of the flux through some interior facets, out of some cells."""
    name = "interface_flux"
    _check_has_flux(snapshot, name)
    if snapshot.origin is None:
        raise InputError(
            f"{name}: a loaded solution holds the flux only on the boundary. Take it before save."
        )
    sides = sides_out_of(domain, interior_facets(domain, on, name), out_of, name)
    return _total(domain.grid, fluxes_by_cell(domain.grid, snapshot, sides), convective)


def fluxes_by_cell(grid: Grid, snapshot: Snapshot, sides: Indices) -> Array:
    """For each owned cell, the diffusive and the carried flux out of some (cell, facet) pairs."""
    ds = Measures(grid, 0).over_sides(sides)
    terms = [[(value, ds(metadata=rule)) for value, rule in part] for part in snapshot.fluxes]
    return Integrals(grid, terms).by_cell()


def _total(grid: Grid, by_cell: Array, convective: bool) -> float:
    diffusive, carried = grid.comm.allreduce(by_cell.sum(axis=0))
    return float(diffusive + carried if convective else diffusive)


def _check_has_flux(snapshot: Snapshot, name: str) -> None:
    if not snapshot.fluxes[0]:
        raise InputError(
            f"{name}: this solution holds no numerical flux. That is what the state form "
            "tests with -tests.trace * self.ds, and changed forms must have such a term. In "
            "time, it is not kept by save, nor if a coefficient is a `lambda x, t` or a series."
        )


def located(result: Any, points: Any, field: str) -> tuple[Probes, fem.Function]:
    """Some points, and the function of a result that is to be read there."""
    grid = Grid.of(result.state.function_space.mesh)
    functions = {name: f for name, f in vars(result).items() if isinstance(f, fem.Function)}
    regions = {}
    for index, control in enumerate(result.snapshot.controls):
        functions[f"controls[{index}]"] = control.function
        regions[control.function] = control.region
    if not isinstance(field, str) or field not in functions:
        raise InputError(f"probe: there is no field {field!r}. Take {', '.join(functions)}.")
    function, facets = functions[field], None
    if function.function_space.mesh is grid.facet_mesh:
        facets = regions.get(function, Region(np.ones(grid.num_facets, bool), on_boundary=True))
    return Probes(grid, checked_points(grid, points, "points"), "points", facets), function
