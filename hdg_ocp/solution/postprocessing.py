"""Reconstruction of degree k + 1, cell by cell, from the flux and the cell mean."""

from dataclasses import dataclass, field, replace

import basix.ufl
import ufl
from dolfinx import fem
from ufl import dot, grad
from ufl.core.expr import Expr

from hdg_ocp.condensation.blocks import CELL, LOAD
from hdg_ocp.condensation.broken import assign, broken_element, broken_function
from hdg_ocp.condensation.grid import Grid
from hdg_ocp.condensation.local_solver import LocalSolver
from hdg_ocp.errors import InputError
from hdg_ocp.mesh.measures import Measures
from hdg_ocp.problem.equation import inverse_times
from hdg_ocp.problem.statement import ControlProblem
from hdg_ocp.solution.results import Result, Solution, StateSolution
from hdg_ocp.solution.snapshot import Snapshot


@dataclass(frozen=True, eq=False)
class Postprocessed(Result):
    """Fields of one degree more than the solution's.

    Attributes:
        degree: k + 1.
        state: The state.
        adjoint: The adjoint; None if only the state was solved for.
        control: The control's values at the nodes; None likewise.
        control_expression: The exact pointwise control; None likewise.
        problem, multiplier: The solution's.
    """

    degree: int
    state: fem.Function
    adjoint: fem.Function | None
    control: fem.Function | None
    control_expression: Expr | None = field(repr=False)
    snapshot: Snapshot = field(repr=False)
    problem: ControlProblem | None = field(repr=False, default=None)
    multiplier: fem.Function | None = field(repr=False, default=None)

    @property
    def controls(self) -> tuple[fem.Function, ...]:
        """Each control. One with shapes, or a Dirichlet control, stays as it was."""
        return tuple(result.function for result in self.snapshot.controls)


def postprocess(solution: StateSolution) -> Postprocessed:
    """The state, adjoint and control of degree k + 1, which converge with order k + 2 for k >= 1.

    In each cell, y* has the mean of y, and (grad y*, grad w) = -(inv(kappa) q, grad w) for all w
    of degree k + 1. The adjoint is treated alike, and the control follows from it.
    """
    if not isinstance(solution, StateSolution):
        raise InputError(f"postprocess takes a Solution, not a {type(solution).__name__}.")
    grid, snapshot, degree = solution.problem.domain.grid, solution.snapshot, solution.degree + 1
    if snapshot.diffusion is None:
        raise InputError(
            "A loaded solution does not hold the diffusion. Postprocess it first. Nor does one "
            "whose diffusion is a `lambda x, t` or a series: write that in UFL."
        )
    state = _reconstruct(grid, degree, snapshot, solution.flux, solution.state)
    kept = (solution.problem, solution.multiplier)
    if not isinstance(solution, Solution):
        return Postprocessed(degree, state, None, None, None, snapshot, *kept)
    adjoint = _reconstruct(grid, degree, snapshot, solution.adjoint_flux, solution.adjoint)
    better = {solution.adjoint: adjoint, solution.adjoint_trace: adjoint}
    controls = [control.improved(grid, better, degree) for control in snapshot.controls]
    snapshot = replace(snapshot, controls=controls)
    first, exact = (
        (controls[0].function, controls[0].expression(grid)) if controls else (None, None)
    )
    return Postprocessed(degree, state, adjoint, first, exact, snapshot, *kept)


def rule_for(grid: Grid, degree: int, diffusion: Expr, axisymmetric: bool) -> Measures:
    """The measures with which fields of some degree are reconstructed."""
    is_exact = grid.is_affine and isinstance(diffusion, fem.Constant) and not axisymmetric
    quadrature = max(2 * degree - 2, degree) if is_exact else 2 * degree + 1
    return Measures(grid, quadrature, axisymmetric=axisymmetric)


def _reconstruct(
    grid: Grid, degree: int, snapshot: Snapshot, flux: Expr, value: fem.Function
) -> fem.Function:
    element, diffusion = broken_element(grid.cell_type, degree), snapshot.diffusion
    # A constant multiplier per cell enforces the mean.
    with_multiplier = basix.ufl.mixed_element([element, broken_element(grid.cell_type, 0)])
    local_space = ufl.FunctionSpace(grid.mesh.ufl_domain(), with_multiplier)
    y, multiplier = ufl.TrialFunctions(local_space)
    w, one = ufl.TestFunctions(local_space)
    dx = rule_for(grid, degree, diffusion, snapshot.axisymmetric).dx
    blocks = {
        (CELL, CELL): (dot(grad(y), grad(w)) + multiplier * w + y * one) * dx,
        (CELL, LOAD): (value * one - dot(inverse_times(diffusion, flux), grad(w))) * dx,
    }
    local = LocalSolver(grid, blocks)
    values = local.new_cell_values()
    local.eliminate(solution=values)
    result = broken_function(grid.given_mesh, degree, name=value.name)
    assign(result, slice(grid.num_cells), values[:, :-1])
    return result
