"""The solvers that users call."""

import inspect
from collections.abc import Iterable, Mapping
from contextlib import closing
from dataclasses import replace
from numbers import Real
from typing import Any, Self

from dolfinx import fem

from hdg_ocp.condensation.broken import assign, broken_function
from hdg_ocp.errors import InputError
from hdg_ocp.forms import HDGForms
from hdg_ocp.problem.conditions import Datum
from hdg_ocp.problem.conversion import Number
from hdg_ocp.problem.statement import ControlProblem
from hdg_ocp.runtime.parallel import parallel_work
from hdg_ocp.scheme.optimality import OptimalitySystem, check_problem
from hdg_ocp.solution.control import control_function
from hdg_ocp.solution.results import Snapshot, Solution, StateSolution
from hdg_ocp.solver.engine import Engine

FIELD_NAMES = (("flux", "state", "state_trace"), ("adjoint_flux", "adjoint", "adjoint_trace"))


class Solver:
    """The spaces, kernels and PETSc objects for a problem. All its methods are collective.

    Args:
        problem: The problem.
        degree: The polynomial degree k of all fields.
        tau: The paper's tau_1, as a number or a UFL expression. The default is upwind.
        tau_2: The adjoint's stabilisation. The default, tau - velocity.n, gives the exact adjoint.
        forms: ``HDGForms`` or a subclass.
        method: ``"multigrid"``, ``"fieldsplit"``, ``"direct"``, or ``"auto"`` to choose by size.
        condense: False has DOLFINx assemble the whole system, which is far slower.
        rtol: The relative residual to reach.
        petsc_options: Options that override the method's, such as ``{"ksp_monitor": None}``.
        quadrature_degree: That of the forms. The default is 2k where that is exact, and
            otherwise 2k + 2, or 2k + 3 on curved cells.
    """

    def __init__(
        self,
        problem: ControlProblem,
        *,
        degree: int = 1,
        tau: Datum = None,
        tau_2: Datum = None,
        forms: type[HDGForms] = HDGForms,
        method: str = "auto",
        condense: bool = True,
        rtol: float = 1e-10,
        petsc_options: Mapping[str, Any] | None = None,
        quadrature_degree: int | None = None,
    ) -> None:
        self.problem = problem
        self._engine = Engine(
            problem,
            degree=degree,
            tau=tau,
            tau_2=tau_2,
            forms=forms,
            method=method,
            condense=condense,
            rtol=rtol,
            petsc_options=petsc_options,
            quadrature_degree=quadrature_degree,
        )

    def solve(self) -> Solution:
        """Solve with the present values of the data, starting from the last solution.

        Nothing is compiled again, and the matrix and its preconditioner are kept if only
        right-hand sides have changed.
        """
        return Solution(**_solve(self._engine))

    def close(self) -> None:
        """Free the PETSc objects. Solutions stay valid."""
        self._engine.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()


def solve(problem: ControlProblem, **options: Any) -> Solution:
    """Find the optimal control. The options are those of ``Solver``."""
    check_option_names(options)
    with Solver(problem, **options) as solver:
        return solver.solve()


def solve_state(problem: ControlProblem, control: Datum = 0, **options: Any) -> StateSolution:
    """Solve the state equation alone. The options are those of ``Solver``.

    Args:
        problem: The problem.
        control: Any datum. It acts on the control's region as it is, whatever the bounds.
        options: The options of ``Solver``.
    """
    check_option_names(options)
    control = 0 if control is None else control
    with closing(Engine(problem, control=control, with_adjoint=False, **options)) as engine:
        return StateSolution(**_solve(engine))


def sweep(problem: ControlProblem, gammas: Iterable[float], **options: Any) -> list[Solution]:
    """Solve for each gamma, with one ``Solver`` that goes from the largest to the smallest.

    Args:
        problem: The problem. Its own gamma is not used.
        gammas: The values, in the order in which the solutions are returned.
        options: The options of ``Solver``.
    """
    check_problem(problem)
    check_option_names(options)
    values = list(gammas) if isinstance(gammas, Iterable) else []
    if not values or not all(isinstance(value, Real) for value in values):
        raise InputError(f"gammas must be a list of positive numbers, not {gammas!r}.")
    problems = {value: replace(problem, gamma=value) for value in sorted(values, reverse=True)}
    gamma, solutions = Number(problem.domain.grid, 1), {}
    with Solver(replace(problem, gamma=gamma), **options) as solver:
        for value, own in problems.items():
            gamma.value = value
            solutions[value] = replace(solver.solve(), problem=own)
    return [solutions[value] for value in values]


def check_option_names(options: Mapping[str, Any]) -> None:
    """Refuse what is no option of ``Solver``."""
    known = list(inspect.signature(Solver).parameters)[1:]
    for name in options.keys() - known:
        raise TypeError(f"{name} is no option of the solver. They are {', '.join(known)}.")


def _solve(engine: Engine) -> dict[str, Any]:
    """Solve, and copy out all that a solution holds."""
    system = engine.system
    with parallel_work(system.grid.comm):
        report = engine.solve()
        with engine.timer.phase("results"):
            fields = _copy_fields(system)
            if system.is_optimal:
                adjoint = fields["adjoint_trace" if system.law.region.on_boundary else "adjoint"]
                fields["control"] = control_function(system.grid, system.law, adjoint)
            cost_parts = system.cost_parts()
            snapshot = Snapshot(system.coefficients)
    return {
        **fields,
        "problem": system.problem,
        "degree": system.spaces.degree,
        "gamma": float(system.coefficients.gamma.value),
        "cost": sum(cost_parts.values()),
        "cost_parts": cost_parts,
        "report": replace(report, seconds=engine.timer.collect()),
        "snapshot": snapshot,
    }


def _copy_fields(system: OptimalitySystem) -> dict[str, fem.Function]:
    spaces, grid, d = system.spaces, system.grid, system.grid.tdim
    owned = slice(grid.num_cells)
    fields = {}
    cells, traces = system.iterate.get()
    for equation, scale in enumerate([1, system.balance.value][: spaces.equations]):
        cell_values = cells.reshape(-1, spaces.equations, d + 1)[:, equation]
        parts = (
            (grid.given_mesh, (d,), owned, cell_values[:, :d]),
            (grid.given_mesh, (), owned, cell_values[:, d]),
            (grid.facet_mesh, (), grid.facet_cells, traces[:, equation :: spaces.equations]),
        )
        for name, (msh, shape, where, values) in zip(FIELD_NAMES[equation], parts, strict=True):
            fields[name] = broken_function(msh, spaces.degree, shape, name)
            assign(fields[name], where, scale * values)
    return fields
