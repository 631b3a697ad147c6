"""Where the difference between the costs of two solutions arises, cell by cell.

With the state equation's residual R, the Lagrangian is L = J + R(y; z). It equals the cost J at a
solution, and its derivative is the residual of the optimality system. For a solution x and a better
one x', the trapezoidal rule gives

    L(x') - J(x) = (L'(x) + L'(x')) (x' - x) / 2 + (L(x) - J(x))

up to a cubic remainder. In the first term the state's residual meets the adjoint's error, and the
reverse. The last term is what the coarser quadrature of x missed. The control's law holds at each
point, so it has no residual: its kinks show in that of the state.

L is stationary at a solution. So if x' is solved only roughly, L(x') misses the better cost by no
more than the square of that error.
"""

import numpy as np

from hdg_ocp.condensation.broken import broken_element, nodes
from hdg_ocp.runtime.arrays import Array
from hdg_ocp.scheme.optimality import ADJOINT, STATE, OptimalitySystem
from hdg_ocp.solution.results import Solution
from hdg_ocp.solution.snapshot import Origin
from hdg_ocp.solver.kinks import Kinks
from hdg_ocp.solver.residual import Residual
from hdg_ocp.solver.start import take_start

# Values by cell, and by facet.
Pair = tuple[Array, Array]


def weighted_residuals(
    system: OptimalitySystem, solution: Solution, origin: Origin
) -> tuple[float, Array]:
    """L(x') - J(x), and by owned cell the shares of both residuals and of the quadrature.

    Args:
        system: One of a higher degree on the same mesh, whose iterate is x'. That is lost.
        solution: The solution whose residuals are taken.
        origin: How it was computed.
    """
    for penalty in system.resolved.constraints:
        penalty.stiffness.value = 0
    of_models = Residual(system, system.linearise(as_step=True)[0])
    kinks = Kinks(system, system.law_models.values(), system.adjoint_values)
    kinks.refresh()

    def residual() -> Pair:
        kinks.follow_iterate()
        return of_models()

    better, at_better = system.iterate.get(), residual()
    lagrangian = sum(system.cost_parts().values())
    lagrangian += system.grid.comm.allreduce(_weighted(system, at_better, better, STATE).sum())
    own, at_own = _embedded(system, solution, origin), residual()
    error = (better[0] - own[0], better[1] - own[1])
    mean = ((at_own[0] + at_better[0]) / 2, (at_own[1] + at_better[1]) / 2)
    system.cost_parts()
    missed = _weighted(system, at_own, own, STATE) + system.cell_costs - origin.cell_costs
    shares = [*(_weighted(system, mean, error, row) for row in (STATE, ADJOINT)), missed]
    return float(lagrangian - solution.cost), np.array(shares)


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
