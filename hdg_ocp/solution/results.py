"""What a solve returns. Nothing in it changes when the problem's data do."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import ufl
from dolfinx import fem
from ufl.core.expr import Expr
from ufl.corealg.traversal import traverse_unique_terminals

from hdg_ocp.condensation.grid import Grid
from hdg_ocp.problem.conversion import Number
from hdg_ocp.problem.resolved import ControlLaw, Piece, ResolvedProblem
from hdg_ocp.problem.statement import ControlProblem
from hdg_ocp.solution.control import control_expression


@dataclass(frozen=True)
class Report:
    """How a solve went.

    Attributes:
        method: The linear solver that gave the answer.
        iterations: The Krylov iterations, in total.
        newton_steps: The Newton steps; 0 for a linear problem.
        iterations_per_step: The Krylov iterations of each linear solve.
        residual: The true relative residual, with each row divided by its own size.
        cell_unknowns: The unknowns that condensation eliminates.
        trace_unknowns: The unknowns of the global system.
        seconds: The time of each phase. A solver's first report includes its construction.
    """

    method: str
    iterations: int
    newton_steps: int
    iterations_per_step: tuple[int, ...]
    residual: float
    cell_unknowns: int
    trace_unknowns: int
    seconds: Mapping[str, float]


class Snapshot:
    """The data that later work on a solution needs, with the values that they had in the solve."""

    def __init__(self, coefficients: ResolvedProblem) -> None:
        self._grid: Grid = coefficients.domain.grid
        self._diffusion, self._law = coefficients.diffusion, coefficients.control
        self._targets = coefficients.targets
        law = self._law
        data = [self._diffusion, law.gamma, law.lower, law.upper, law.sparsity]
        data += [target.value for target in self._targets]
        self._copies: dict[Expr, Expr] = {}
        for value in data:
            for terminal in () if value is None else traverse_unique_terminals(value):
                if isinstance(terminal, fem.Constant | fem.Function):
                    self._copies.setdefault(terminal, terminal)
        # In the order of their creation, which compiled forms depend on.
        for terminal in sorted(self._copies, key=lambda t: t.count()):
            is_function = isinstance(terminal, fem.Function)
            copy = terminal.copy() if is_function else Number(self._grid, terminal.value)
            self._copies[terminal] = copy

    def _frozen(self, value: Expr | None) -> Expr:
        return value if value is None else ufl.replace(value, self._copies)

    @property
    def diffusion(self) -> Expr:
        """The diffusion."""
        return self._frozen(self._diffusion)

    @property
    def law(self) -> ControlLaw:
        """The control's region and law."""
        law = self._law
        values = (law.gamma, law.lower, law.upper, law.sparsity)
        return ControlLaw(law.region, *map(self._frozen, values))

    @property
    def targets(self) -> list[Piece]:
        """The targets."""
        return [Piece(target.region, self._frozen(target.value)) for target in self._targets]


@dataclass(frozen=True, eq=False, kw_only=True)
class StateSolution:
    """The state for a given control.

    Attributes:
        problem: The problem that was solved.
        degree: The degree k of the fields.
        gamma: The value that gamma had.
        state: y, in the broken space of degree k.
        flux: q = -kappa grad y.
        state_trace: y_hat, on the mesh of all facets.
        cost: The value of the cost.
        cost_parts: Its three terms: ``misfit``, ``control`` and ``sparsity``.
        report: How the solve went.
    """

    problem: ControlProblem = field(repr=False)
    degree: int
    gamma: float
    state: fem.Function = field(repr=False)
    flux: fem.Function = field(repr=False)
    state_trace: fem.Function = field(repr=False)
    cost: float
    cost_parts: Mapping[str, float]
    report: Report
    snapshot: Snapshot = field(repr=False)


@dataclass(frozen=True, eq=False, kw_only=True)
class Solution(StateSolution):
    """The optimal control, with its state and adjoint.

    Attributes:
        adjoint: z.
        adjoint_flux: p = -kappa grad z.
        adjoint_trace: z_hat, on the mesh of all facets.
        control: The control's values at the nodes of degree k, and zero outside its region.
            A flux control lives on the mesh of all facets.
    """

    adjoint: fem.Function = field(repr=False)
    adjoint_flux: fem.Function = field(repr=False)
    adjoint_trace: fem.Function = field(repr=False)
    control: fem.Function = field(repr=False)

    @property
    def control_expression(self) -> Expr:
        """The exact pointwise control in UFL, with the kinks that bounds and sparsity give it."""
        law = self.snapshot.law
        adjoint = self.adjoint_trace if law.region.on_boundary else self.adjoint
        return control_expression(self.problem.domain.grid, law, adjoint)
