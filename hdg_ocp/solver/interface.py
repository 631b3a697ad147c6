"""The solvers that users call."""

import inspect
import math
from collections.abc import Iterable, Mapping
from contextlib import closing
from dataclasses import replace
from numbers import Real
from typing import Any, Generic, Self, TypeVar, cast, overload

from hdg_ocp.errors import refusal
from hdg_ocp.forms import HDGForms
from hdg_ocp.problem.conversion import Number
from hdg_ocp.problem.parts import Datum, unchecked_copy
from hdg_ocp.problem.statement import ControlProblem, TransientProblem, check_problem, is_inverse
from hdg_ocp.solution.results import Result, Solution, StateSolution
from hdg_ocp.solution.trajectory import Trajectory
from hdg_ocp.solver.engine import Engine
from hdg_ocp.solver.transient.engine import TransientEngine

Start = Result | Trajectory | None
Optimum = TypeVar("Optimum", Solution, Trajectory[Solution])
# mypy finds that the overloads overlap, since a TransientProblem is a ControlProblem too.
# mypy: disable-error-code="overload-overlap"


class Solver(Generic[Optimum]):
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

    @overload
    def __init__(
        self: "Solver[Trajectory[Solution]]", problem: TransientProblem, **options: Any
    ) -> None: ...
    @overload
    def __init__(self: "Solver[Solution]", problem: ControlProblem, **options: Any) -> None: ...
    def __init__(  # type: ignore[misc]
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

    def solve(self, start: Start = None) -> Optimum:
        """Solve with the present values of the data, starting from the last solution.

        Nothing is compiled again, and the matrix and its preconditioner are kept if only
        right-hand sides have changed.

        Args:
            start: Another solution to start from, which may have another mesh or degree.
        """
        return cast(Optimum, self._engine.solve(start))

    def close(self) -> None:
        """Free the PETSc objects. Solutions stay valid."""
        self._engine.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()


@overload
def solve(
    problem: TransientProblem, start: Start = None, **options: Any
) -> Trajectory[Solution]: ...
@overload
def solve(problem: ControlProblem, start: Start = None, **options: Any) -> Solution: ...
def solve(
    problem: ControlProblem, start: Start = None, **options: Any
) -> StateSolution | Trajectory:
    """Find the optimal control, as a ``Solution``, or in time as a ``Trajectory``.

    ``start`` and the options are those of ``Solver``.
    """
    check_option_names(options)
    with closing(engine_for(problem, **options)) as engine:
        return engine.solve(start)


@overload
def solve_state(
    problem: TransientProblem, control: Datum = 0, **options: Any
) -> Trajectory[StateSolution]: ...
@overload
def solve_state(problem: ControlProblem, control: Datum = 0, **options: Any) -> StateSolution: ...
def solve_state(
    problem: ControlProblem, control: Datum = 0, *, start: Result | None = None, **options: Any
) -> StateSolution | Trajectory:
    """Solve the state equation alone. The options are those of ``Solver``.

    Args:
        problem: The problem.
        control: Any datum. It acts on the control's region as it is, whatever the bounds.
            For shapes, their amplitudes; for several controls, a list. In time, amplitudes may
            be a ``lambda t`` or have a row for each time. A solution or a ``Trajectory`` gives its
            own controls and parameters. Parameters that no list gives keep their stated values.
        start: For a steady problem, a solution to start from.
        options: The options of ``Solver``.
    """
    check_option_names(options)
    with closing(engine_for(problem, is_optimal=False, with_adjoint=False, **options)) as engine:
        return engine.solve_state(control, start)


@overload
def sweep(
    problem: TransientProblem, gammas: Iterable[float], **options: Any
) -> list[Trajectory[Solution]]: ...
@overload
def sweep(problem: ControlProblem, gammas: Iterable[float], **options: Any) -> list[Solution]: ...
def sweep(problem: ControlProblem, gammas: Iterable[float], **options: Any) -> list[Any]:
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
        raise refusal("gammas", f"must be a list of positive numbers, not {gammas!r}.")
    replace(problem, gamma=min(values))  # Refuses a bad value before any work.
    gamma, solutions = Number(problem.domain.grid, 1), {}
    with Solver(replace(problem, gamma=gamma), **options) as solver:
        for value in sorted(set(values), reverse=True):
            gamma.value = value
            solutions[value] = replace(solver.solve(), problem=unchecked_copy(problem, gamma=value))
    return [solutions[value] for value in values]


def check_option_names(options: Mapping[str, Any]) -> None:
    """Refuse what is no option of ``Solver``."""
    known = list(inspect.signature(Solver).parameters)[1:]
    for name in options.keys() - known:
        hint = " To refine the mesh to a tolerance, call adapt." if name == "tolerance" else ""
        raise TypeError(f"{name} is no option of the solver. They are {', '.join(known)}.{hint}")


def engine_for(
    problem: ControlProblem,
    *,
    reused: bool = False,
    is_optimal: bool = True,
    with_adjoint: bool = True,
    **options: Any,
) -> Any:
    """The engine for a problem and the options of ``Solver``.

    The other arguments are those of ``Engine``. In time, each engine serves all these uses.
    """
    check_problem(problem)
    if with_adjoint and is_inverse(problem):
        return inverse_engine(problem, **options)
    if isinstance(problem, TransientProblem):
        return TransientEngine(problem, **options)
    options = _steady_options(options)
    return Engine(
        problem, reused=reused, is_optimal=is_optimal, with_adjoint=with_adjoint, **options
    )


def inverse_engine(problem: ControlProblem, **options: Any) -> Any:
    """The engine that minimises by descent, for a problem and the options of ``Solver``."""
    from hdg_ocp.solver.inverse.engine import InverseEngine  # SciPy is slow to load.

    in_time = isinstance(problem, TransientProblem)
    return InverseEngine(problem, **(options if in_time else _steady_options(options)))


def _steady_options(options: dict[str, Any]) -> dict[str, Any]:
    """Some options without those for time, which must be None."""
    for name in ("steps", "memory", "checkpoint"):
        if options.pop(name, None) is not None:
            raise refusal(name, "is an option for a TransientProblem, and this one is steady.")
    return options
