"""From a problem with parameters or smoothing to its solution, steady or in time."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
from petsc4py import PETSc

from hdg_ocp.errors import ConvergenceError, HDGError, refusal
from hdg_ocp.optimisation.augmented_lagrangian import minimise_within_limits
from hdg_ocp.optimisation.conditions import Stalled
from hdg_ocp.optimisation.descent.newton_cg import NewtonCG
from hdg_ocp.optimisation.descent.trust_region import TrustRegion
from hdg_ocp.optimisation.keeping import Keeper
from hdg_ocp.optimisation.limits import LimitsNotMet
from hdg_ocp.problem.parameter_terms import NumberTerm
from hdg_ocp.problem.statement import ControlProblem, TransientProblem, check_has_optimum
from hdg_ocp.runtime.arrays import Array
from hdg_ocp.runtime.histories import HistoryStore
from hdg_ocp.runtime.parallel import anywhere, parallel_work
from hdg_ocp.runtime.timing import Timer
from hdg_ocp.scheme.discretisation import Discretisation
from hdg_ocp.scheme.in_time import SteadyStep, Steps
from hdg_ocp.solution.collecting import with_origin
from hdg_ocp.solution.results import Report, Solution
from hdg_ocp.solution.trajectory import Trajectory
from hdg_ocp.solver import failures
from hdg_ocp.solver.inverse.objective import ReducedObjective
from hdg_ocp.solver.inverse.steady import SteadyRecording, SteadyStage
from hdg_ocp.solver.inverse.sweeps import SensitiveSweeps, Terms
from hdg_ocp.solver.inverse.uncertainty import standard_errors
from hdg_ocp.solver.options import check_options, check_sweep_options
from hdg_ocp.solver.prescribed import given_parameters, prescribed
from hdg_ocp.solver.transient.missed_data import warn_of_missed_data
from hdg_ocp.solver.transient.recording import Recording
from hdg_ocp.solver.transient.reduced import ScheduledSweeps
from hdg_ocp.solver.transient.stages import Stages

# Up to this many amplitudes beside the parameters, the whole Hessian is computed.
MOST_DENSE = 50
CURE = (
    "Start closer, bound each parameter to where the data have a meaning, and smooth any kink or "
    "jump that moves with one. A field may need a larger gamma."
)


class InverseEngine:
    """A problem with the means to solve it. The arguments are those of ``Solver``."""

    _recording: Any

    def __init__(
        self,
        problem: ControlProblem,
        *,
        steps: Any = None,
        memory: float | None = None,
        checkpoint: Any = None,
        method: str = "auto",
        condense: bool = True,
        rtol: float = 1e-10,
        petsc_options: Mapping[str, Any] | None = None,
        **options: Any,
    ) -> None:
        check_options(method, condense, rtol)
        check_sweep_options(
            "beside parameters or smoothing", options.get("tau_2"), condense, memory
        )
        if checkpoint is not None:
            raise refusal(
                "checkpoint", "does not work beside parameters or smoothing. Give start=."
            )
        check_has_optimum(problem)
        self._comm, self._memory, self._rtol = problem.mesh.comm, memory, rtol
        self._timer, self._is_closed = Timer(self._comm), False
        self._options = {
            "method": method,
            "rtol": rtol,
            "degree": 1,
            "petsc_options": petsc_options,
            **options,
        }
        self._objective: ReducedObjective | None = None
        self._in_time = isinstance(problem, TransientProblem)
        with self.working(), self._timer.phase("set up"):
            self._steps = (
                Steps(steps, problem.duration)
                if isinstance(problem, TransientProblem)
                else SteadyStep()
            )
            if self._in_time:
                self._options |= {"steps": self._steps.times, "memory": memory}
            self._discretisation = discretisation = Discretisation(problem, **options)
            self._stages = (Stages if self._in_time else SteadyStage)(
                discretisation, self._steps, self._timer, method, min(rtol, 1e-10), petsc_options
            )
            self._terms = Terms(discretisation)
            discretisation.resolved.check_listed()

    @contextmanager
    def working(self) -> Iterator[None]:
        """Around each piece of work."""
        if self._is_closed:
            raise HDGError("This Solver is closed. Make a new one.")
        with parallel_work(self._comm):
            yield

    def prepare(self) -> ReducedObjective:
        """Take in the present data. The objective's iterate is the last one, or else the start."""
        last, problem = self._objective, self._discretisation.resolved
        with self._timer.phase("set up"):
            for term in problem.parameters:
                term.values = None
            self._stages.refresh()
            sweeps = SensitiveSweeps(self._stages, self._terms)
            self._recording = Recording(sweeps, True) if self._in_time else SteadyRecording(sweeps)
            entries = self._recording.entries + len(self._steps.weights) * sweeps.stage_size
            entries += 3 * sum(int(np.prod(limit.shape)) for limit in sweeps.limits.all)
            self._recording.store = self._store = HistoryStore(self._comm, self._memory, entries)
            sweeps.keep_for_adjoint(self._store)
            self._problem = ScheduledSweeps(sweeps, self._recording)
            self._objective = objective = ReducedObjective(self._problem, self._terms, self._store)
        if last is not None:
            last.close()
            # A new value of a parameter is a new start.
            if last.misfit < np.inf and not anywhere(self._comm, last.centre != objective.centre):
                objective.x = last.x
        objective.x = np.clip(objective.x, objective.lower, objective.upper)
        return objective

    def _unknowns(self, objective: ReducedObjective, given: Any, name: str) -> Array:
        """The unknowns for what a user gives under the argument ``name``, as to ``solve_state``."""
        controls, times = self._problem.sweeps.controls, self._steps.times
        values, rest = given_parameters(self._discretisation.resolved, given, name)
        at = prescribed(controls, rest, name, times if self._in_time else None).values
        rows = np.array([at(t) for t in (times if self._in_time else [0])])
        for control, own in controls.each(rows):
            price = getattr(control, "price", None)
            values[control] = own if price is None else price.rule.fitted(own)
        return objective.unknowns(values)

    def solve(self, start: Any = None) -> Any:
        """A local optimum, from a start, else from the last one, else from the stated values."""
        with self.working():
            objective = self.prepare()
            if self._in_time:
                warn_of_missed_data(self._discretisation.resolved, self._steps, [])
            if start is not None:
                if not isinstance(start, Solution | Trajectory):
                    wanted = "must be what solve or load returned for these controls and parameters"
                    raise refusal("start", f"{wanted}, not a {type(start).__name__}.")
                x = self._unknowns(objective, start, "start")
                objective.x = np.clip(x, objective.lower, objective.upper)
            objective.evaluate()
            others = self._comm.allreduce(int((~objective.is_parameter).sum()))
            is_dense = objective.is_few and others <= MOST_DENSE
            method = TrustRegion(objective) if is_dense else NewtonCG(objective)
            excess, pairs = self._minimise(objective, method)
            objective.gradient()
            return self._result(objective, method, pairs, objective.relative(excess))

    def _minimise(
        self, objective: ReducedObjective, method: TrustRegion | NewtonCG
    ) -> tuple[float, list[int]]:
        problem: Any = self._problem
        try:
            if not problem.limits:
                return method.minimise(self._rtol)
            # Without a target, the cost at the start is 0, and gives the penalties no size.
            natural = problem.natural_cost() or objective.size or objective.price_of_doubling()
            return minimise_within_limits(
                problem, objective, self._store, Keeper(), self._rtol, method.minimise, natural
            )
        except LimitsNotMet as error:
            raise failures.unmet_in_time(error, len(problem.limits)) from None
        except Stalled as error:
            raise ConvergenceError(f"{error} {CURE}") from None

    def _result(
        self,
        objective: ReducedObjective,
        method: TrustRegion | NewtonCG,
        pairs: list[int],
        optimality: float,
    ) -> Any:
        discretisation, layout = self._discretisation, self._discretisation.layout
        failures.warn_if_inexact(optimality, self._rtol)
        report = Report(
            method=self._stages.method,
            iterations=objective.pairs,
            newton_steps=len(pairs),
            iterations_per_step=tuple(pairs),
            residual=optimality,
            cell_unknowns=layout.cell_unknowns,
            trace_unknowns=layout.trace_unknowns,
            seconds={},
            optimality=optimality,
        )
        with self._timer.phase("results"):
            costs = [objective.misfit, *objective.control_costs]
            result = self._recording.result(costs, report, objective.values, objective.switching)
        changes: dict[str, Any] = {}
        if any(isinstance(term, NumberTerm) for term in discretisation.resolved.parameters):
            changes["parameter_errors"] = standard_errors(
                result.parameter_names,
                result.parameters,
                *method.covariance(),
                self._problem.magnitude,
            )
        report = replace(result.report, seconds=self._timer.collect())
        last = with_origin(result.last if self._in_time else result, discretisation, self._options)
        last = replace(last, report=report, **changes)
        return replace(result, report=report, last=last, switching=None) if self._in_time else last

    def along(self, control: Any, direction: Any) -> tuple[Callable[[float], float], float]:
        """The smooth part of the cost at control + step direction, and its slope by the adjoint."""
        with self.working():
            objective = self.prepare()
            x, change = (
                self._unknowns(objective, control, "control"),
                self._unknowns(objective, direction, "direction"),
            )

        def cost(step: float) -> float:
            with self.working():
                objective.x = x + step * change
                objective.evaluate()
            return objective.misfit + objective.control_costs[0]

        cost(0)
        with self.working():
            return cost, self._comm.allreduce(float(objective.gradient() @ change))

    def close(self) -> None:
        """Destroy the PETSc objects."""
        self._is_closed = True
        if self._objective is not None:
            self._objective.close()
        self._objective = None
        self._stages.close()
        PETSc.garbage_cleanup(self._comm)
