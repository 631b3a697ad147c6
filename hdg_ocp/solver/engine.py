"""Solving an optimality system, in loops that lie inside each other.

    bounds on the state     penalty_path.py     a stiffer and stiffer penalty
      shapes                amplitudes.py       a dense model of the cost
        kinks, nonlinearity newton.py           semismooth Newton
          shared sensors    sensors.py          a correction to each linear solve

A problem that needs none of them takes one linear solve.
"""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
from petsc4py import PETSc

from hdg_ocp.condensation.local_solver import NotFiniteError
from hdg_ocp.errors import HDGError, InputError
from hdg_ocp.linalg.condensed import CondensedSystem
from hdg_ocp.linalg.krylov import Outcome
from hdg_ocp.linalg.options import chosen_options
from hdg_ocp.linalg.traces import METHODS
from hdg_ocp.linalg.whole import WholeSystem
from hdg_ocp.problem import checks
from hdg_ocp.problem.statement import ControlProblem, check_problem
from hdg_ocp.runtime.parallel import anywhere, parallel_work
from hdg_ocp.runtime.timing import Timer
from hdg_ocp.scheme.optimality import OptimalitySystem
from hdg_ocp.solution.results import Report, Result
from hdg_ocp.solver.amplitudes import AmplitudeSearch, free_amplitudes
from hdg_ocp.solver.hints import hints_for
from hdg_ocp.solver.newton import Newton
from hdg_ocp.solver.penalty_path import PenaltyPath
from hdg_ocp.solver.sensors import LinearSystem, SystemWithPoints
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
        check_options(method, condense, rtol)
        self._comm, self._rtol = problem.mesh.comm, float(rtol)
        self.options = {"method": method, "condense": condense, "rtol": rtol, **discretisation}
        self.options["petsc_options"] = petsc_options
        self._is_solved = self._is_closed = False
        self._takes_hints = condense and method != "direct"
        self.timer = Timer(self._comm)
        with parallel_work(self._comm), self.timer.phase("set up"):
            self.system = system = OptimalitySystem(problem, **discretisation)
            blocks, is_linear = system.linearise()
            reused = reused or bool(free_amplitudes(system) or system.law_models)
            kind, options = (
                CondensedSystem if condense else WholeSystem,
                chosen_options(petsc_options),
            )
            forms_alone = kind(
                system.spaces, blocks, system.resolved.fixed, method, options, self.timer, reused
            )
            self._outcomes: list[Outcome] = []
            self._linear: LinearSystem = forms_alone
            if system.points:
                self._linear = SystemWithPoints(
                    forms_alone, system, not is_linear, self._outcomes.append
                )
            self._newton = None if is_linear else Newton(system, blocks, self._linear, self.timer)

    def solve(self, start: Result | None = None, gain: float = 0) -> Report:
        """Leave the solution in the system's iterate. The report has no seconds yet.

        Args:
            start: A first guess.
            gain: A factor by which it is enough to lower its residual. The loops for the state's
                bounds, shapes and shared sensors need accurate solves, and ignore it.
        """
        if self._is_closed:
            raise HDGError("This Solver is closed. Make a new one.")
        system = self.system
        self._is_warm, self._is_solved = self._is_solved or start is not None, False
        self._outcomes.clear()
        self._steps, self._residual = 0, 0.0
        try:
            with self.timer.phase("set up"):
                self._refresh(start, gain)
            self._optimise()
        except NotFiniteError:
            checks.find_not_finite(system.resolved, system.measures.data_degree)
            raise
        self._is_solved, outcomes = True, self._outcomes
        is_linear = self._newton is None and self._steps == 1
        return Report(
            method=outcomes[-1].method if outcomes else self._linear.method,
            iterations=sum(outcome.iterations for outcome in outcomes),
            newton_steps=0 if is_linear else self._steps,
            iterations_per_step=tuple(outcome.iterations for outcome in outcomes),
            residual=self._residual,
            cell_unknowns=system.spaces.cell_unknowns,
            trace_unknowns=system.spaces.trace_unknowns,
            seconds={},
        )

    def _refresh(self, start: Result | None, gain: float) -> None:
        system, problem = self.system, self.system.resolved
        system.refresh()
        has_loops = problem.constraints or free_amplitudes(system) or system.points.are_shared
        self._gain = gain if self.options["condense"] and not has_loops else 0
        if start is not None:
            take_start(system, start)
        self._boundary_values = system.boundary_values()
        if self._takes_hints:
            hints = hints_for(system.grid, problem.velocity, problem.diffusion)
            if anywhere(self._comm, problem.multipliers):
                hints = replace(hints, multipliers=problem.multipliers)
            self._linear.advise(replace(hints, is_rough=self._gain > 0))

    def _optimise(self) -> None:
        """Wrap the solve for the fields in those loops that the problem needs."""
        system, solve = self.system, self._solve_fields
        path = PenaltyPath(system)
        if free_amplitudes(system):
            search = AmplitudeSearch(
                system,
                self._linear,
                solve,
                path.objective,
                self._newton is None,
                self._outcomes.append,
            )
            solve = partial(search.solve, self._rtol)
        if system.resolved.constraints and system.is_optimal:
            path.follow(solve)
        else:
            solve()

    def _solve_fields(self) -> None:
        """Solve the optimality system for the present amplitudes and penalties."""
        iterate, is_warm, self._is_warm = self.system.iterate, self._is_warm, True
        if self._newton is None:
            given, guess = self._boundary_values, iterate.traces() if is_warm else None
            if self._gain and guess is not None:
                # With all traces given, the system is that for their correction.
                given, guess = np.where(self.system.resolved.fixed[:, None], given, guess), None
            self._linear.assemble(given)
            *values, outcome = self._linear.solve(self._gain or self._rtol, guess)
            iterate.set(*values)
            outcomes, self._residual = [outcome], outcome.residual
        else:
            outcomes, self._residual = self._newton.solve(
                self._boundary_values, self._rtol, is_warm, self._gain
            )
        self._outcomes += outcomes
        self._steps += len(outcomes)

    def close(self) -> None:
        """Destroy the PETSc objects."""
        self._is_closed = True
        self._linear.close()
        PETSc.garbage_cleanup(self._comm)


def check_options(method: Any, condense: Any, rtol: Any) -> None:
    """Refuse a method or a tolerance that has no meaning."""
    if method not in METHODS:
        raise InputError(f"method must be one of {', '.join(map(repr, METHODS))}, not {method!r}.")
    if not isinstance(condense, bool):
        raise InputError(f"condense must be True or False, not {condense!r}.")
    if method == "multigrid" and not condense:
        raise InputError('multigrid works on the traces. With condense=False use method="direct".')
    if not isinstance(rtol, Real) or not 0 < float(rtol) < 1:
        raise InputError(f"rtol must be a number between 0 and 1, not {rtol!r}.")
