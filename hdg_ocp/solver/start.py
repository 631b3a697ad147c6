"""A first guess from another solution, which may have another mesh or degree."""

from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from hdg_ocp.condensation.blocks import LOAD, TRACE
from hdg_ocp.condensation.broken import broken_element, nodes, values_of
from hdg_ocp.condensation.local_solver import LocalSolver
from hdg_ocp.errors import InputError
from hdg_ocp.mesh.measures import Measures
from hdg_ocp.mesh.region import Region
from hdg_ocp.mesh.transfer import Transfer
from hdg_ocp.runtime.arrays import Array
from hdg_ocp.runtime.parallel import anywhere, sum_shared
from hdg_ocp.scheme.optimality import ADJOINT, OptimalitySystem
from hdg_ocp.solution.collecting import FIELD_NAMES
from hdg_ocp.solution.results import Result
from hdg_ocp.solver.amplitudes import free_amplitudes


def take_start(system: OptimalitySystem, start: Any) -> None:
    """Put a solution's fields into the iterate. Those that it lacks are zero."""
    if not isinstance(start, Result):
        raise InputError(
            f"start must be what solve, solve_state, postprocess or load returned, "
            f"not a {type(start).__name__}."
        )
    grid, spaces = system.grid, system.spaces
    size = len(nodes(grid.cell_type, spaces.degree))
    cells = np.zeros((grid.num_cells, size * spaces.equations * (grid.tdim + 1)))
    by_node = cells.reshape(grid.num_cells, size, spaces.equations, grid.tdim + 1)
    scales = [1, float(system.balance.value)][: spaces.equations]
    for equation, scale in enumerate(scales):
        for name, place in zip(FIELD_NAMES[equation], (slice(-1), slice(-1, None)), strict=False):
            if (function := getattr(start, name, None)) is not None:
                by_node[:, :, equation, place] = _at_nodes(system, function) / scale
    given = [getattr(start, names[2], None) for names in FIELD_NAMES[: spaces.equations]]
    given = [
        f if f is not None and f.function_space.mesh is grid.facet_mesh else None for f in given
    ]
    traces = np.zeros((grid.num_facets, spaces.facet_size))
    has_multipliers = anywhere(grid.comm, system.resolved.multipliers)
    if has_multipliers or any(f is None for f in given):
        system.iterate.set(cells, traces)
        *means, normal_flux = _facet_means(system)
        traces = np.stack(means[: spaces.equations], axis=2).reshape(traces.shape)
    for equation, (own, scale) in enumerate(zip(given, scales, strict=True)):
        if own is not None:
            basis = own.ufl_element().tabulate(0, nodes(grid.facet_type, spaces.degree))[0]
            traces[:, equation :: spaces.equations] = (
                values_of(own, grid.facet_cells) @ basis.T / scale
            )
    free = free_amplitudes(system)
    ends = np.cumsum([0, *(len(part.values) for part in free)])
    if len(amplitudes := getattr(start, "amplitudes", ())) == ends[-1]:
        for part, first, last in zip(free, ends, ends[1:], strict=False):
            part.set(np.clip(amplitudes[first:last], part.lower, part.upper))
    if spaces.equations > 1 and has_multipliers:
        for control in system.resolved.controls:
            control.channel.guess(system.nodal(cells, traces, ADJOINT), normal_flux)
    system.iterate.set(cells, traces)


def _at_nodes(system: OptimalitySystem, function: fem.Function) -> Array:
    """A broken function by cell, node and component."""
    grid, degree = system.grid, system.spaces.degree
    if function.function_space.mesh._cpp_object is not grid.mesh._cpp_object:
        function = Transfer(function, grid, "start", degree=degree, must_cover=False).function
    basis = function.ufl_element().basix_element.tabulate(0, nodes(grid.cell_type, degree))
    # One product for all cells and components is far faster than one for each cell.
    spread = np.kron(basis[0, ..., 0].T, np.eye(size := function.function_space.dofmap.bs))
    return (values_of(function, slice(grid.num_cells)) @ spread).reshape(-1, basis.shape[1], size)


def _facet_means(system: OptimalitySystem) -> Array:
    """At the nodes of each facet, the means over its cells of the iterate's y, z and p.n."""
    grid, degree = system.grid, system.spaces.degree
    state, adjoint = system.state, system.adjoint
    normal_flux = ufl.dot(adjoint.flux, ufl.FacetNormal(grid.mesh))
    values = [1, state.value, adjoint.value / system.balance, normal_flux / system.balance]
    element = broken_element(grid.facet_type, degree, (len(values),))
    tests = ufl.TestFunction(ufl.FunctionSpace(grid.facet_mesh.ufl_domain(), element))
    sides = Region(np.ones(grid.num_facets, dtype=bool), on_boundary=True)
    ds = Measures(grid, 0).at_points(sides, nodes(grid.facet_type, degree))
    local = LocalSolver(grid, {(TRACE, LOAD): ufl.dot(ufl.as_vector(values), tests) * ds})
    local.eliminate(load=(sums := local.new_traces()), loads_only=True)
    size = len(nodes(grid.facet_type, degree))
    weights, *parts = sum_shared(grid.facet_map, sums).reshape(-1, size, len(values)).T
    return (np.array(parts) / weights).swapaxes(1, 2)
