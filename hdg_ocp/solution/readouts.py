"""Numbers from a solution: fluxes through walls, and values at points."""

from typing import Any

import numpy as np
from dolfinx import fem

from hdg_ocp.condensation.grid import Grid
from hdg_ocp.errors import InputError
from hdg_ocp.mesh.domain import Domain, Where
from hdg_ocp.mesh.integrals import Integrals
from hdg_ocp.mesh.measures import Measures
from hdg_ocp.mesh.probes import Probes, checked_points
from hdg_ocp.mesh.region import Region
from hdg_ocp.solution.snapshot import Snapshot


def boundary_flux(domain: Domain, snapshot: Snapshot, on: Where, convective: bool) -> float:
    """The integral of the outward flux over some boundary facets."""
    if not snapshot.fluxes[0]:
        raise InputError(
            "boundary_flux: this solution holds no numerical flux. That is what the state form "
            "tests with -tests.trace * self.ds, and changed forms must have such a term. In "
            "time, it is not kept by save, nor if a coefficient is a `lambda x, t` or a series."
        )
    facets = Region(domain.boundary_facets(on, "boundary_flux"), on_boundary=True)
    ds = Measures(domain.grid, 0).over(facets)
    terms = [[(value, ds(metadata=rule)) for value, rule in part] for part in snapshot.fluxes]
    diffusive, carried = Integrals(domain.grid, terms)()
    return float(diffusive + carried if convective else diffusive)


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
