"""The solvers that users call."""

import inspect
import math
from collections.abc import Iterable, Mapping
from contextlib import closing
from copy import copy
from dataclasses import replace
from numbers import Real
from typing import Any, Self

from hdg_ocp.errors import InputError
from hdg_ocp.forms import HDGForms
from hdg_ocp.problem.conversion import Number
from hdg_ocp.problem.parts import Datum
from hdg_ocp.problem.statement import ControlProblem, TransientProblem, check_problem
from hdg_ocp.runtime.parallel import parallel_work
from hdg_ocp.solution.collecting import collect
from hdg_ocp.solution.results import Result, Solution, StateSolution
from hdg_ocp.solution.trajectory import Trajectory
from hdg_ocp.solver.engine import Engine
from hdg_ocp.solver.transient.engine import TransientEngine

Start = Result | Trajectory | None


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
        rtol: The relative residual to reach; in time, also the relative error in the cost.
        petsc_options: Options that override the method's, such as ``{"ksp_monitor": None}``.
        quadrature_degree: That of the forms. The default is 2k where that is exact, and
            otherwise 2k + 2, or 2k + 3 on curved cells.
        steps: For a ``TransientProblem``: a number of equal steps, or the times from 0 to its end.
        memory: In time, the GiB of histories to keep in memory; the rest go to temporary files.
        checkpoint: In time, a path under which each iteration is kept until the solve ends. A solve
            that was stopped goes on from there.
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
        steps: Any = None,
        memory: float | None = None,
        checkpoint: Any = None,
    ) -> None:
        self.problem = problem
        self._engine = engine_for(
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
            steps=steps,
            memory=memory,
            checkpoint=checkpoint,
            reused=True,
        )

    def solve(self, start: Start = None) -> Any:
        """Solve with the present values of the data, starting from the last solution.

        Nothing is compiled again, and the matrix and its preconditioner are kept if only
        right-hand sides have changed.

        Args:
            start: Another solution to start from, which may have another mesh or degree.
        """
        return _optimum(self._engine, start)

    def close(self) -> None:
        """Free the PETSc objects. Solutions stay valid."""
        self._engine.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()


def solve(problem: ControlProblem, start: Start = None, **options: Any) -> Any:
    """Find the optimal control, as a ``Solution``, or in time as a ``Trajectory``.

    ``start`` and the options are those of ``Solver``.
    """
    check_option_names(options)
    with closing(engine_for(problem, **options)) as engine:
        return _optimum(engine, start, is_last=True)


def solve_state(
    problem: ControlProblem, control: Datum = 0, *, start: Result | None = None, **options: Any
) -> Any:
    """Solve the state equation alone. The options are those of ``Solver``.

    Args:
        problem: The problem.
        control: Any datum. It acts on the control's region as it is, whatever the bounds.
            For shapes, their amplitudes; for several controls, a list. In time, amplitudes may
            be a ``lambda t`` or have a row for each time, and a ``Trajectory`` gives its controls.
        start: A solution to start from.
        options: The options of ``Solver``.
    """
    check_option_names(options)
    control = 0 if control is None else control
    with closing(engine_for(problem, held=(control,), with_adjoint=False, **options)) as engine:
        if isinstance(engine, TransientEngine):
            return engine.solve_state(control)
        return StateSolution(**_solve(engine, start, is_last=True))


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
    if not values or not all(isinstance(value, Real) and math.isfinite(value) for value in values):
        raise InputError(f"gammas must be a list of positive numbers, not {gammas!r}.")
    replace(problem, gamma=min(values))  # Refuses a bad value before any work.
    gamma, solutions = Number(problem.domain.grid, 1), {}
    with Solver(replace(problem, gamma=gamma), **options) as solver:
        for value in sorted(set(values), reverse=True):
            gamma.value, own = value, copy(problem)
            vars(own)["gamma"] = value
            solutions[value] = replace(solver.solve(), problem=own)
    return [solutions[value] for value in values]


def check_option_names(options: Mapping[str, Any]) -> None:
    """Refuse what is no option of ``Solver``."""
    known = list(inspect.signature(Solver).parameters)[1:]
    for name in options.keys() - known:
        raise TypeError(
            f"{name} is no option of the solver. They are {', '.join(known)}."
            + " To refine the mesh to a tolerance, call adapt." * (name == "tolerance")
        )


def engine_for(problem: ControlProblem, **options: Any) -> Engine | TransientEngine:
    """The engine that takes a problem, with the options that are meant for it."""
    if isinstance(problem, TransientProblem):
        steady = ("held", "with_adjoint", "reused")
        return TransientEngine(problem, **{k: v for k, v in options.items() if k not in steady})
    for name in ("steps", "memory", "checkpoint"):
        if options.pop(name, None) is not None:
            raise InputError(f"{name} is an option for a TransientProblem, and this one is steady.")
    return Engine(problem, **options)


def _optimum(engine: Engine | TransientEngine, start: Any, is_last: bool = False) -> Any:
    if isinstance(engine, TransientEngine):
        return engine.solve(start)
    return Solution(**_solve(engine, start, is_last))


def _solve(engine: Engine, start: Result | None, is_last: bool = False) -> dict[str, Any]:
    """Solve, and copy out all that a solution holds."""
    with parallel_work(engine.system.grid.comm):
        report = engine.solve(start)
        if is_last:
            engine.close()  # The results then take the matrix's memory.
        with engine.timer.phase("results"):
            attributes = collect(engine.system, report, engine.options)
    return {**attributes, "report": replace(attributes["report"], seconds=engine.timer.collect())}
