"""What a solve returns. Nothing in it changes when the problem's data do."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NoReturn, Self

import numpy as np
from dolfinx import fem
from ufl.core.expr import Expr

from hdg_ocp.mesh.domain import Domain, Where
from hdg_ocp.problem.statement import ControlProblem
from hdg_ocp.runtime.arrays import Array
from hdg_ocp.solution.readouts import boundary_flux, interface_flux, located
from hdg_ocp.solution.snapshot import Snapshot
from hdg_ocp.solution.statistics import Statistics, StatisticsOf

# The attribute of a solution that holds each unknown of the state, and of the adjoint.
FIELD_NAMES = (
    {"flux": "flux", "value": "state", "trace": "state_trace"},
    {"flux": "adjoint_flux", "value": "adjoint", "trace": "adjoint_trace"},
)


@dataclass(frozen=True)
class Report:
    """How a solve went.

    Attributes:
        method: The linear solver that gave the answer.
        iterations: The Krylov iterations, in total.
        newton_steps: The Newton steps; 0 for a linear problem.
        iterations_per_step: The Krylov iterations of each Newton step, or other linear solve.
        residual: The true relative residual, with each row divided by its own size.
        cell_unknowns: The unknowns that condensation eliminates.
        trace_unknowns: The unknowns of the global system.
        seconds: The time of each phase. A solver's first report includes its construction.
        violation: The greatest excess over any constraint, in that constraint's unit.
        optimality: An estimate of how far the cost is above its least, as a share of it. It is 0
            for given controls, and NaN in a file from a release that did not report it.
    """

    method: str
    iterations: int
    newton_steps: int
    iterations_per_step: tuple[int, ...]
    residual: float
    cell_unknowns: int
    trace_unknowns: int
    seconds: Mapping[str, float]
    violation: float = 0.0
    optimality: float = float("nan")


@dataclass(frozen=True)
class Level:
    """One mesh of ``adapt``.

    Attributes:
        trace_unknowns: The unknowns of its global system.
        cost: The cost on it.
        cost_error, indicator_sum: As in its ``Estimate``.
    """

    trace_unknowns: int
    cost: float
    cost_error: float
    indicator_sum: float

    def __str__(self) -> str:
        return (
            f"{self.trace_unknowns:,} trace unknowns, cost {self.cost:.9e}, "
            f"estimated error {self.cost_error:+.1e}"
        )


class Result:
    """The base of the results that hold fields. Neither ``pickle`` nor ``deepcopy`` takes them."""

    problem: Any
    state: fem.Function
    snapshot: Snapshot

    @property
    def domain(self) -> Domain:
        """The mesh with its groups of cells and facets."""
        return self.problem.domain

    def probe(self, points: Any, field: str = "state") -> Array:
        """The values of a field at some points, as an array on every rank.

        Where the field jumps, as on a facet, the value is the mean over the cells that touch the
        point. A field on facets takes points on them.

        Args:
            points: A row of coordinates for each point, the same on every rank.
            field: The name of an attribute, such as ``"flux"``; or ``"controls[1]"``.
        """
        probes, function = located(self, points, field)
        return probes(function)

    def statistics(self, on: Where = None) -> Statistics:
        """The state's extremes, mean and integral on some cells or facets; None is all cells."""
        return StatisticsOf(self, on).present()

    def __copy__(self) -> Self:
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        return twin

    def __reduce__(self) -> NoReturn:
        raise TypeError(
            f"A {type(self).__name__} cannot be pickled or deep-copied, since its mesh is spread "
            "over MPI's ranks. It never changes, so it needs no copy. To store it, use "
            "hdg_ocp.save(solution, path) and hdg_ocp.load(path)."
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class StateSolution(Result):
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
        readings: The state at all sensors, in order.
        multiplier: The Lagrange multiplier of the bounds on the state, as its mean in each cell:
            positive at an upper bound, negative at a lower one. None if there are none.
        multipliers: For each constraint, by how much the cost falls if its limit rises by 1. So it
            is positive at an upper limit, and negative at a lower one.
        violations: For each constraint, the greatest excess over it, or 0.
        parameters, parameter_names: The value and the name of each ``Parameter``, in order.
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
    readings: Array = field(repr=False, default_factory=lambda: np.empty(0))
    multiplier: fem.Function | None = field(repr=False, default=None)
    multipliers: Array = field(repr=False, default_factory=lambda: np.empty(0))
    violations: Array = field(repr=False, default_factory=lambda: np.empty(0))
    parameters: Array = field(repr=False, default_factory=lambda: np.empty(0))
    parameter_names: tuple[str, ...] = field(repr=False, default=())

    def boundary_flux(self, on: Where = None, convective: bool = False) -> float:
        """The integral of the scheme's outward numerical flux over some boundary facets.

        Args:
            on: The facets; None is the whole boundary.
            convective: Add what the flow carries out, velocity.n y_hat. For a velocity without
                divergence, the whole boundary's flux then balances the sources to rounding.
        """
        return boundary_flux(self.problem.domain, self.snapshot, on, convective)

    def interface_flux(self, on: Where, out_of: Where, convective: bool = False) -> float:
        """The integral of the scheme's numerical flux through some interior facets.

        Args:
            on: The facets. Only those with the cells ``out_of`` on just one side count.
            out_of: The cells that a positive flux leaves.
            convective: Add what the flow carries through.
        """
        return interface_flux(self.problem.domain, self.snapshot, on, out_of, convective)


@dataclass(frozen=True, eq=False, kw_only=True)
class Solution(StateSolution):
    """The optimal control, with its state and adjoint.

    Attributes:
        adjoint: z.
        adjoint_flux: p = -kappa grad z.
        adjoint_trace: z_hat, on the mesh of all facets.
        control: The first control's values at the nodes of degree k, and zero outside its
            region. A control on a wall lives on the mesh of all facets. A ``ParameterField`` counts
            as a control, and a ``Parameter`` does not, so with these alone it is None.
        parameter_errors: The parameters' standard errors by Gauss-Newton, if each weight of a
            target is one over its variance. That of one which the data leave open is infinite.
        history: A ``Level`` for each mesh, if it comes from ``adapt``.
    """

    adjoint: fem.Function = field(repr=False)
    adjoint_flux: fem.Function = field(repr=False)
    adjoint_trace: fem.Function = field(repr=False)
    control: fem.Function = field(repr=False)
    history: tuple[Level, ...] = field(repr=False, default=())
    parameter_errors: Array = field(repr=False, default_factory=lambda: np.empty(0))

    @property
    def controls(self) -> tuple[fem.Function, ...]:
        """The nodal values of each control, in order. ``control`` is the first."""
        others = [result.function for result in self.snapshot.controls[1:]]
        return () if self.control is None else (self.control, *others)

    @property
    def amplitudes(self) -> Array:
        """The amplitudes of all shapes, in order."""
        return np.concatenate([[], *(result.amplitudes for result in self.snapshot.controls)])

    @property
    def control_expression(self) -> Expr:
        """The exact pointwise control in UFL, with the kinks that bounds and sparsity give it."""
        controls = self.snapshot.controls
        return controls[0].expression(self.problem.domain.grid) if controls else None

    @property
    def control_expressions(self) -> tuple[Expr, ...]:
        """The exact pointwise expression of each control, in order."""
        grid = self.problem.domain.grid
        return tuple(result.expression(grid) for result in self.snapshot.controls)


def with_error(value: float, error: float | None) -> str:
    """A parameter and its standard error as text. None or infinity is an error without limit."""
    if error is None or not np.isfinite(error):
        return f"{value:.6g} (not determined)"
    return f"{value:.6g} +/- {error:.2g}"
