"""Solving an optimality system: in one step if it is linear, and by Newton's method otherwise."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

from petsc4py import PETSc

from hdg_ocp.condensation.local_solver import NotFiniteError
from hdg_ocp.errors import HDGError, InputError
from hdg_ocp.linalg.condensed import CondensedSystem
from hdg_ocp.linalg.options import chosen_options
from hdg_ocp.linalg.traces import METHODS
from hdg_ocp.linalg.whole import WholeSystem
from hdg_ocp.problem import checks
from hdg_ocp.problem.statement import ControlProblem, check_problem
from hdg_ocp.runtime.parallel import parallel_work
from hdg_ocp.runtime.timing import Timer
from hdg_ocp.scheme.optimality import OptimalitySystem
from hdg_ocp.solution.results import Report, Result
from hdg_ocp.solver.hints import hints_for
from hdg_ocp.solver.newton import Newton
from hdg_ocp.solver.start import take_start


class Engine:
    """An optimality system with the means to solve it.

    Args:
        problem: The problem.
        method, condense, rtol, petsc_options: As for ``Solver``.
        reused: Whether it will solve more than once.
        discretisation: The arguments of ``OptimalitySystem``.
    """

    def __init__(
        self,
        problem: ControlProblem,
        *,
        method: str = "auto",
        condense: bool = True,
        rtol: float = 1e-10,
        petsc_options: Mapping[str, Any] | None = None,
        reused: bool = False,
        **discretisation: Any,
    ) -> None:
        check_problem(problem)
        _check_options(method, condense, rtol)
        self._comm, self._rtol = problem.mesh.comm, float(rtol)
        self._is_solved = self._is_closed = False
        self._takes_hints = condense and method != "direct"
        self.timer = Timer(self._comm)
        with parallel_work(self._comm), self.timer.phase("set up"):
            self.system = system = OptimalitySystem(problem, **discretisation)
            blocks, is_linear = system.linearise()
            self._linear = (CondensedSystem if condense else WholeSystem)(
                system.spaces,
                blocks,
                system.resolved.fixed,
                method,
                chosen_options(petsc_options),
                self.timer,
                reused,
            )
            self._newton = None if is_linear else Newton(system, blocks, self._linear, self.timer)

    def solve(self, start: Result | None = None) -> Report:
        """Leave the solution in the system's iterate. The report has no seconds yet."""
        if self._is_closed:
            raise HDGError("This Solver is closed. Make a new one.")
        system = self.system
        is_warm, self._is_solved = self._is_solved, False
        try:
            report = self._solve(is_warm or start is not None, start)
        except NotFiniteError:
            checks.find_not_finite(system.resolved, system.measures.data_degree)
            raise
        self._is_solved = True
        return report

    def _solve(self, is_warm: bool, start: Result | None) -> Report:
        system, linear = self.system, self._linear
        with self.timer.phase("set up"):
            system.refresh()
            if start is not None:
                take_start(system, start)
            boundary_values = system.boundary_values()
            if self._takes_hints:
                data = system.resolved
                linear.advise(hints_for(system.grid, data.velocity, data.diffusion))
        if self._newton is None:
            linear.assemble(boundary_values)
            *values, outcome = linear.solve(
                self._rtol, system.iterate.get()[1] if is_warm else None
            )
            system.iterate.set(*values)
            outcomes, residual = [outcome], outcome.residual
        else:
            outcomes, residual = self._newton.solve(boundary_values, self._rtol, is_warm)
        return Report(
            method=outcomes[-1].method if outcomes else linear.method,
            iterations=sum(outcome.iterations for outcome in outcomes),
            newton_steps=0 if self._newton is None else len(outcomes),
            iterations_per_step=tuple(outcome.iterations for outcome in outcomes),
            residual=residual,
            cell_unknowns=system.spaces.cell_unknowns,
            trace_unknowns=system.spaces.trace_unknowns,
            seconds={},
        )

    def close(self) -> None:
        """Destroy the PETSc objects."""
        self._is_closed = True
        self._linear.close()
        PETSc.garbage_cleanup(self._comm)


def _check_options(method: Any, condense: Any, rtol: Any) -> None:
    if method not in METHODS:
        raise InputError(f"method must be one of {', '.join(map(repr, METHODS))}, not {method!r}.")
    if not isinstance(condense, bool):
        raise InputError(f"condense must be True or False, not {condense!r}.")
    if method == "multigrid" and not condense:
        raise InputError('multigrid works on the traces. With condense=False use method="direct".')
    if not isinstance(rtol, Real) or not 0 < float(rtol) < 1:
        raise InputError(f"rtol must be a number between 0 and 1, not {rtol!r}.")
