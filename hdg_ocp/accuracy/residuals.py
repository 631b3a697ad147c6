"""Where the difference between the costs of two solutions arises, cell by cell.

With the state equation's residual R, the Lagrangian is L = J + R(y; z). It equals the cost J at a
solution, and its derivative is the residual of the optimality system. For a solution x and a better
one x', the trapezoidal rule gives

    J(x') - J(x) = (L'(x) + L'(x')) (x' - x) / 2 + (L(x) - J(x))

up to a cubic remainder. In the first term the state's residual meets the adjoint's error, and the
reverse. L'(x') vanishes except on Dirichlet facets and where bounds on the state are active. The
last term is what the coarser quadrature of x missed. The control's law holds at each point, so it
has no residual: its kinks show in that of the state.
"""

from copy import copy

import numpy as np
from dolfinx import fem, la

from hdg_ocp.condensation.broken import broken_element, nodes
from hdg_ocp.condensation.spaces import Iterate
from hdg_ocp.mesh.integrals import Integrals, Integrand
from hdg_ocp.mesh.measures import Measures
from hdg_ocp.runtime import jit
from hdg_ocp.runtime.arrays import Array
from hdg_ocp.scheme.derivatives import split_rows
from hdg_ocp.scheme.optimality import ADJOINT, STATE, OptimalitySystem
from hdg_ocp.solution.results import Solution
from hdg_ocp.solution.snapshot import Origin
from hdg_ocp.solver.start import take_start

# Values by cell, and by facet.
Pair = tuple[Array, Array]


def weighted_residuals(system: OptimalitySystem, solution: Solution, origin: Origin) -> Array:
    """The shares of the state's residual, the adjoint's and the quadrature, by owned cell.

    Args:
        system: A solved system of a higher degree on the same mesh. Its iterate is lost.
        solution: The solution whose residuals are taken.
        origin: How it was computed.
    """
    for penalty in system.resolved.constraints:
        penalty.stiffness.value = 0
    residual = _Residual(system)
    better, at_better = system.iterate.get(), residual()
    own, at_own = _embedded(system, solution, origin), residual()
    error = (better[0] - own[0], better[1] - own[1])
    mean = ((at_own[0] + at_better[0]) / 2, (at_own[1] + at_better[1]) / 2)
    missed = _weighted(system, at_own, own, STATE) + _missed_cost(system, origin.data_degree)
    return np.array([*(_weighted(system, mean, error, row) for row in (STATE, ADJOINT)), missed])


def _embedded(system: OptimalitySystem, solution: Solution, origin: Origin) -> Pair:
    """Make the solution the system's iterate, exactly."""
    take_start(system, solution)
    (cells, traces), facet = system.iterate.get(), system.grid.facet_type
    basis = broken_element(facet, solution.degree).tabulate(0, nodes(facet, system.spaces.degree))
    traces[system.resolved.multipliers, ADJOINT::2] = (
        origin.multipliers @ basis[0].T / system.balance.value
    )
    system.iterate.set(cells, traces)
    return cells, traces


class _Residual:
    """The optimality system's residual at its iterate, for each test function."""

    def __init__(self, system: OptimalitySystem) -> None:
        self._system, grid, symbols = system, system.grid, system.spaces.symbols()
        rows = split_rows(system.residual(*system.tests(symbols)), symbols)
        self._forms = [jit.form(grid.comm, form, grid.entity_maps) for form in rows.values()]

    def __call__(self) -> Pair:
        system, rows = self._system, Iterate(self._system.spaces)
        for function, form in zip(rows.functions, self._forms, strict=True):
            fem.assemble_vector(function.x.array, form)
            function.x.scatter_reverse(la.InsertMode.add)
            function.x.scatter_forward()
        cells, traces = rows.get()
        if system.points:
            load = np.zeros_like(cells)
            system.points.add_load(system.iterate.get()[0], load)
            cells -= load
        return cells, traces


def _weighted(system: OptimalitySystem, rows: Pair, weights: Pair, equation: int) -> Array:
    """One equation's rows times the other's unknowns. Two cells share a facet's product."""
    grid, partner = system.grid, 1 - equation
    shape = (grid.num_cells, rows[0].shape[1] // (2 * grid.tdim + 2), 2, grid.tdim + 1)
    # B2 is the adjoint of B1 with the fluxes' signs reversed.
    signs = np.append(-np.ones(grid.tdim), 1)
    products = rows[0].reshape(shape)[:, :, equation] * weights[0].reshape(shape)[:, :, partner]
    on_facets = (rows[1][:, equation::2] * weights[1][:, partner::2]).sum(axis=1)
    shares = (on_facets / (2 - grid.on_boundary))[grid.cell_facets].sum(axis=1)
    return system.balance.value * (products.sum(axis=1) @ signs + shares)


def _missed_cost(system: OptimalitySystem, data_degree: int) -> Array:
    """The cost of the iterate by the system's quadrature, minus that by a coarser one."""

    def integrand(measures: Measures) -> Integrand:
        terms = system.resolved.terms
        shares = (term.cost_integrals(system.state, system.adjoint, measures) for term in terms)
        return [pair for share in shares for part in share.values() for pair in part]

    coarser = copy(system.measures)
    coarser.data_degree = data_degree
    fine, coarse = (
        Integrals(system.grid, [integrand(system.measures), integrand(coarser)]).by_cell().T
    )
    return fine - coarse
