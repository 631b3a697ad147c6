"""Solving a steady optimality system, in one of three ways.

    a linear system                     linear.py           one solve
    a nonlinear state alone             state_newton.py     damped Newton
    all else                            conditions.py       ``optimisation/newton.py``

In the last, amplitudes, budgets and integrals border each step's linear system (``low_rank.py``).
"""

from collections.abc import Callable, Iterator, Mapping
from contextlib import closing, contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
from petsc4py import PETSc

from hdg_ocp.condensation.local_solver import NotFiniteError
from hdg_ocp.errors import ConvergenceError, HDGError
from hdg_ocp.linalg.condensed import CondensedSystem
from hdg_ocp.linalg.krylov import Outcome
from hdg_ocp.linalg.options import chosen_options
from hdg_ocp.linalg.residual import Residual
from hdg_ocp.linalg.whole import WholeSystem
from hdg_ocp.optimisation.conditions import Stalled
from hdg_ocp.optimisation.feasibility import ConstraintsNotMet
from hdg_ocp.optimisation.newton import Newton
from hdg_ocp.problem import checks
from hdg_ocp.problem.control_terms import Shapes
from hdg_ocp.problem.statement import ControlProblem, check_has_optimum, check_problem
from hdg_ocp.runtime.parallel import log, parallel_work
from hdg_ocp.runtime.timing import Timer
from hdg_ocp.scheme.constraints import IntegralOfState
from hdg_ocp.scheme.optimality import OptimalitySystem
from hdg_ocp.solution.collecting import collect
from hdg_ocp.solution.results import Report, Solution, StateSolution
from hdg_ocp.solver import failures
from hdg_ocp.solver.conditions import SteadyConditions
from hdg_ocp.solver.first_guess import first_level
from hdg_ocp.solver.hints import hints_for
from hdg_ocp.solver.linear import solve_linear
from hdg_ocp.solver.options import check_options
from hdg_ocp.solver.prescribed import hold_parameters, prescribed
from hdg_ocp.solver.shared_sensors import LinearSystem, SystemWithSensors
from hdg_ocp.solver.start import take_start
from hdg_ocp.solver.state_newton import StateNewton


class Engine:
    """A steady optimality system with the means to solve it. The methods are collective.

    Args:
        problem: The problem.
        method, condense, rtol, petsc_options: As for ``Solver``.
        reused: Whether it will solve more than once. If not, it closes itself before it collects
            the results, which then take the matrix's memory.
        is_optimal, with_adjoint, discretisation: The arguments of ``OptimalitySystem``.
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
        is_optimal: bool = True,
        with_adjoint: bool = True,
        **discretisation: Any,
    ) -> None:
        check_problem(problem)
        check_options(method, condense, rtol)
        if with_adjoint:
            check_has_optimum(problem)
        self._comm, self._rtol, self._reused = problem.mesh.comm, float(rtol), reused
        self.options = {"method": method, "condense": condense, "rtol": rtol, **discretisation}
        self.options["petsc_options"] = petsc_options
        self._is_solved = self._is_closed = False
        self._last_gamma = 0.0
        self._outcomes: list[Outcome] = []
        self.timer = Timer(self._comm)
        with parallel_work(self._comm), self.timer.phase("set up"):
            self.system = system = OptimalitySystem(
                problem, is_optimal=is_optimal, with_adjoint=with_adjoint, **discretisation
            )
            layout, fixed = system.layout, system.resolved.boundary.fixed
            shapes = [term for term in system.resolved.controls if isinstance(term, Shapes)]
            self._has_border = is_optimal and bool(shapes or system.constraints)
            # The correction for sensors that cells share is accurate only for a small step.
            are_shared = with_adjoint and any(part.term.are_shared() for part in system.sensors)
            has_steps = self._has_border or bool(system.prox_models) or are_shared
            blocks, is_linear = system.linearise(as_step=has_steps)
            if is_optimal:
                system.resolved.warn_of_unlisted()
            integrals = [p for p in system.scalar_constraints if isinstance(p, IntegralOfState)]
            is_linear = is_linear and all(part.is_linear for part in integrals)
            self._is_one_solve = is_linear and not has_steps
            kind = CondensedSystem if condense else WholeSystem
            options = chosen_options(petsc_options)
            inner = kind(layout, blocks, fixed, method, options, self.timer, reused or has_steps)
            self._linear: LinearSystem = inner
            if with_adjoint and system.sensors:
                is_step = not self._is_one_solve
                self._linear = SystemWithSensors(inner, system, is_step, self._outcomes.append)
            self._residual = None if is_linear else Residual(layout, blocks, fixed)
            self._conditions = SteadyConditions(system, self._linear, self._residual, self._record)

    @contextmanager
    def _working(self) -> Iterator[None]:
        """Around each piece of work. It names the datum that has made a form NaN, if one has."""
        if self._is_closed:
            raise HDGError("This Solver is closed. Make a new one.")
        with parallel_work(self._comm):
            try:
                yield
            except NotFiniteError:
                checks.find_not_finite(self.system.resolved, self.system.measures.data_degree)
                raise

    def solve(self, start: Any = None) -> StateSolution:
        """The optimum, from a start, or else from the last solution."""
        with self._working():
            if all(misfit.is_square for misfit in self.system.misfits):
                return self._solution(self.find_iterate(start))
            return self._solution(self._find_minimum(start))

    def _find_minimum(self, start: Any) -> Report:
        """The same as ``find_iterate``, for a cost that need not be convex.

        Newton's method may then fail, or end at a saddle. If so, it starts anew from a local
        minimum that a descent method has found.
        """
        from hdg_ocp.solver.inverse.engine import InverseEngine  # SciPy is slow to load.

        system = self.system
        try:
            report = self.find_iterate(start)
            if all(misfit.is_convex_at(system.state) for misfit in system.misfits):
                return report
        except (ConvergenceError, NotFiniteError):
            if not all(misfit.is_pointwise for misfit in system.misfits):
                raise
        log(self._comm, "descending to a local minimum first")
        options: dict[str, Any] = self.options | {"condense": True, "tau_2": None}
        options["rtol"] = max(self._rtol, 1e-8)
        with closing(InverseEngine(system.problem, **options)) as engine:
            minimum = engine.solve(start if isinstance(start, Solution) else None)
        report = self.find_iterate(minimum)
        return replace(report, newton_steps=report.newton_steps + minimum.report.newton_steps)

    def solve_state(self, control: Any, start: Any = None) -> StateSolution:
        """The state for prescribed controls."""
        with self._working():
            control = hold_parameters(self.system.resolved, control)
            self._refresh(start)
            self.system.explicit.hold(
                prescribed(self.system.explicit, control, "control").values(0)
            )
            return self._solution(self._run())

    def along(self, control: Any, direction: Any) -> tuple[Callable[[float], float], float]:
        """The smooth part of the cost at control + step direction, and its slope by the adjoint."""
        with self._working():
            self._refresh(None)
            system, controls = self.system, self.system.explicit
            u, du = (
                prescribed(controls, control, "control").values,
                prescribed(controls, direction, "direction").values,
            )

        def cost(step: float) -> float:
            with self._working():
                controls.hold(u(0) + step * du(0))
                self._run()
                parts = system.cost_parts()
            return parts["misfit"] + parts["control"]

        cost(0)
        switching = controls.switching(system.multipliers(system.iterate.get()), 0)
        return cost, self._comm.allreduce(controls.slope(u(0), du(0), switching, 0))

    def find_iterate(self, start: Any = None, gain: float = 0) -> Report:
        """Leave the optimum in the system's iterate. The report has no seconds yet.

        Args:
            start: A first guess.
            gain: A factor by which it is enough to lower its residual. Constraints,
                amplitudes and shared sensors need accurate solves, and ignore it.
        """
        with self._working():
            self._refresh(start, gain)
            return self._run()

    def _refresh(self, start: Any, gain: float = 0) -> None:
        """Take in the present data, and a start."""
        system, options = self.system, self.options
        self._is_warm, self._is_solved = self._is_solved or start is not None, False
        with self.timer.phase("set up"):
            system.refresh()
            are_shared = system.sensor_terms is not None and system.sensor_terms.are_shared
            needs_accuracy = self._has_border or are_shared
            self._gain = gain if options["condense"] and not needs_accuracy else 0
            if system.shapes.size:
                system.hold_amplitudes(system.explicit.held())
            if start is not None:
                take_start(system, start)
            self._fixed_traces = system.fixed_traces()
            if options["condense"] and options["method"] != "direct":
                hints, weak = hints_for(system.resolved), system.weak_dirichlet
                constrained = None if weak is None else weak.region.mask
                self._linear.advise(
                    replace(hints, constrained=constrained, is_rough=self._gain > 0)
                )

    def _run(self) -> Report:
        """Solve the system, from the iterate if that is warm."""
        system, outcomes = self.system, self._outcomes
        outcomes.clear()
        self._steps, is_warm, self._is_warm = 0, self._is_warm, True
        if self._is_one_solve:
            residual = optimality = self._solve_linear(is_warm)
        elif self._residual is not None and not system.with_adjoint:
            residual = optimality = self._solve_nonlinear_state(self._residual, is_warm)
        else:
            with system.positivity.watched():
                residual, optimality = self._solve_by_newton(is_warm)
        if system.is_optimal and not self._gain:
            failures.warn_if_inexact(optimality, self._rtol)
        self._is_solved = True
        return Report(
            method=outcomes[-1].method if outcomes else self._linear.method,
            iterations=sum(outcome.iterations for outcome in outcomes),
            newton_steps=self._steps,
            iterations_per_step=tuple(outcome.iterations for outcome in outcomes),
            residual=residual,
            cell_unknowns=system.layout.cell_unknowns,
            trace_unknowns=system.layout.trace_unknowns,
            seconds={},
            optimality=optimality if system.is_optimal else 0.0,
        )

    def _record(self, outcome: Outcome, is_new: bool, is_own: bool = False) -> None:
        """Count a linear solve: as a new Newton step, as a solve of its own, or with the last."""
        if is_new or is_own or not self._outcomes:
            self._outcomes.append(outcome)
        else:
            self._outcomes[-1].iterations += outcome.iterations
        if is_new:
            self._steps += 1

    def _solve_linear(self, is_warm: bool) -> float:
        """One solve. Returns its relative residual."""
        system, fixed = self.system, self.system.resolved.boundary.fixed[:, None]
        base = system.constant_traces(system.level, self._fixed_traces)
        guess = np.where(fixed, base, system.iterate.traces()) if is_warm else None
        if self._gain and guess is not None:
            base, guess = guess, None
        may_refine, rtol = self.options["condense"] and not self._gain, self._gain or self._rtol
        outcome = solve_linear(system, self._linear, base, guess, rtol, may_refine)
        self._outcomes.append(outcome)
        return outcome.residual

    def _start(self, is_warm: bool) -> None:
        """Give the iterate the Dirichlet values, and unless it is warm a constant state."""
        system, (cells, traces) = self.system, self.system.iterate.get()
        if is_warm:
            fixed = system.resolved.boundary.fixed[:, None]
            system.iterate.set(cells, np.where(fixed, self._fixed_traces, traces))
            return
        level = (
            system.level
            if self._residual is None
            else first_level(system, self._residual, system.is_optimal)
        )
        system.iterate.set(*system.constant_state(level, self._fixed_traces))
        system.set_scalar_multipliers(0 * system.scalar_multipliers())

    def _solve_nonlinear_state(self, residual: Residual, is_warm: bool) -> float:
        """Newton's method for the state. Returns the residual over the state's variation."""
        system = self.system
        self._start(is_warm)
        self._outcomes += StateNewton(system, residual, self._rtol).solve(
            self._linear, failures.NO_STATE
        )
        self._steps = len(self._outcomes)
        self._linear.assemble(None)
        size = self._linear.load_size(system.flux_weight)
        return size and size / system.variation(system.iterate.get()[0])

    def _solve_by_newton(self, is_warm: bool) -> tuple[float, float]:
        """Newton's method for the whole system. Returns the residual and the optimality."""
        system, conditions = self.system, self._conditions
        self._start(is_warm)
        conditions.refresh(self._rtol)
        newton = Newton(conditions, self._rtol, self._gain)
        last_gamma, self._last_gamma = self._last_gamma, 0.0
        try:
            # For a lower gamma, the first step keeps the bounds that were active for the last.
            ratio = system.gamma / last_gamma if is_warm and last_gamma > system.gamma else 1
            optimality = newton.solve(is_warm, ratio)
        except ConstraintsNotMet as error:
            conditions.keep_multipliers()
            raise failures.unmet(error, system) from error.__cause__
        except Stalled as error:
            raise failures.explained(error, conditions.is_linear) from None
        self._last_gamma = system.gamma
        if is_warm and newton.first_change <= self._rtol:
            self._steps -= 1  # That step has only confirmed the start.
        # From a good start, the first residual is too small to measure the last by.
        residual = min(conditions.finish(newton.lines(), newton.is_by_values), newton.last_change)
        return residual, optimality

    def _solution(self, report: Report) -> StateSolution:
        if not self._reused:
            self.close()
        with self.timer.phase("results"):
            solution = collect(self.system, report, self.options)
        return replace(solution, report=replace(solution.report, seconds=self.timer.collect()))

    def close(self) -> None:
        """Destroy the PETSc objects."""
        self._is_closed = True
        self._linear.close()
        PETSc.garbage_cleanup(self._comm)
