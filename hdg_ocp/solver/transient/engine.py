"""From a ``TransientProblem`` to a ``Trajectory``."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
from petsc4py import PETSc

from hdg_ocp.errors import HDGError
from hdg_ocp.optimisation.conditions import Stalled
from hdg_ocp.optimisation.dual import DualMethod
from hdg_ocp.optimisation.gauss_newton import GaussNewton
from hdg_ocp.optimisation.iterate import ControlIterate
from hdg_ocp.optimisation.limits import LimitsNotMet
from hdg_ocp.optimisation.reduced_space import minimise
from hdg_ocp.problem.parameters import is_zero
from hdg_ocp.problem.statement import TransientProblem, check_has_optimum
from hdg_ocp.runtime.arrays import Array
from hdg_ocp.runtime.histories import HistoryStore
from hdg_ocp.runtime.parallel import parallel_work
from hdg_ocp.runtime.timing import Timer
from hdg_ocp.scheme.control_rows import Controls
from hdg_ocp.scheme.controls import ShapeControl
from hdg_ocp.scheme.discretisation import Discretisation
from hdg_ocp.scheme.in_time import STAGES, Steps
from hdg_ocp.scheme.prices import price_of_parameters
from hdg_ocp.solution.collecting import with_origin
from hdg_ocp.solution.results import Report
from hdg_ocp.solution.trajectory import Trajectory
from hdg_ocp.solver import failures
from hdg_ocp.solver.options import check_options, check_sweep_options
from hdg_ocp.solver.prescribed import Prescribed, hold_parameters, prescribed
from hdg_ocp.solver.transient.checkpoint import Checkpoint
from hdg_ocp.solver.transient.matching import MatchingPreconditioner, matched_terms
from hdg_ocp.solver.transient.missed_data import prescribed_signals, warn_of_missed_data
from hdg_ocp.solver.transient.recording import Recording
from hdg_ocp.solver.transient.reduced import ReducedProblem
from hdg_ocp.solver.transient.response_model import model_for
from hdg_ocp.solver.transient.stages import Stages
from hdg_ocp.solver.transient.start import take_start
from hdg_ocp.solver.transient.sweeps import Recorder, Sweeps


class TransientEngine:
    """A problem in time with the means to solve it. The arguments are those of ``Solver``."""

    def __init__(
        self,
        problem: TransientProblem,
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
        check_sweep_options("in time", options.get("tau_2"), condense, memory)
        self._comm, self._memory, self._rtol = problem.mesh.comm, memory, rtol
        self._checkpoint, self._timer, self._is_closed = checkpoint, Timer(self._comm), False
        self._last: Trajectory | None = None
        self._options = {"memory": memory, "method": method, "rtol": rtol, "degree": 1, **options}
        self._options["petsc_options"] = petsc_options
        with self._working(), self._timer.phase("set up"):
            self._steps = Steps(steps, problem.duration)
            self._discretisation = discretisation = Discretisation(problem, **options)
            self._stages = Stages(
                discretisation, self._steps, self._timer, method, rtol, petsc_options
            )

    @contextmanager
    def _working(self) -> Iterator[None]:
        if self._is_closed:
            raise HDGError("This Solver is closed. Make a new one.")
        with parallel_work(self._comm):
            yield

    def _prepare(
        self, with_adjoint: bool, is_optimal: bool
    ) -> tuple[Sweeps, HistoryStore, Recording]:
        """Take in the data, and find room for the results and for what the optimiser needs."""
        if with_adjoint:
            check_has_optimum(self._discretisation.problem)
            self._discretisation.resolved.warn_of_unlisted()
        with self._timer.phase("set up"):
            self._stages.refresh()
            sweeps = Sweeps(self._stages)
            recording = Recording(sweeps, is_optimal)
            entries, stages = recording.entries, len(self._steps.weights)
            if with_adjoint:
                entries += stages * sweeps.stage_size
                entries += 3 * sum(int(np.prod(limit.shape)) for limit in sweeps.limits.all)
            if is_optimal:
                entries += self._optimiser_entries(sweeps)
            recording.store = store = HistoryStore(self._comm, self._memory, entries)
            if with_adjoint:
                sweeps.keep_for_adjoint(store)
        return sweeps, store, recording

    def _optimiser_entries(self, sweeps: Sweeps) -> int:
        """About how many numbers the optimiser keeps on this rank."""
        controls = sweeps.controls
        of_moments, of_values = 3 + DualMethod.HISTORIES, 1
        if matched_terms(sweeps)[0]:
            of_values += 2 + STAGES
        if controls.prox_varies:
            of_values += 5
        if sweeps.limits.all or not sweeps.is_quadratic:
            of_values += GaussNewton.HISTORIES
        return len(self._steps.times) * (
            of_moments * controls.size + of_values * len(controls.weights)
        )

    def solve(self, start: Any = None) -> Trajectory:
        """The optimum, from a start, else from the checkpoint, else from the last one."""
        with self._working():
            sweeps, store, recording = self._prepare(with_adjoint=True, is_optimal=True)
            warn_of_missed_data(self._discretisation.resolved, self._steps, [])
            problem = ReducedProblem(sweeps, store, recording)
            problem.model = model_for(sweeps, store)
            if matched_terms(sweeps)[0]:
                problem.preconditioner = MatchingPreconditioner(problem, store)
            iterate, checkpoint = (
                ControlIterate(problem, store),
                Checkpoint(problem, self._checkpoint),
            )
            if start is None and not checkpoint.read(iterate.switching):
                start = self._last
            if start is not None:
                take_start(problem, start, iterate.switching)
            iterate.choose_start()
            try:
                excess, pairs = minimise(problem, iterate, store, checkpoint, self._rtol)
            except LimitsNotMet as error:
                raise failures.unmet_in_time(error, len(problem.limits)) from None
            except Stalled as error:
                raise failures.explained(error, problem.is_linear, in_time=True) from None
            report = self._report(problem.pairs, pairs, iterate.relative(excess))
            failures.warn_if_inexact(report.optimality, self._rtol)
            costs = [iterate.misfit, *iterate.control_costs]
            self._last = self._finish(recording, costs, report, iterate.values, iterate.switching)
            checkpoint.end(iterate.switching)
            return self._last

    def solve_state(self, control: Any, start: Any = None) -> Trajectory:
        """The state for prescribed controls. A stage starts from the last, not from ``start``."""
        with self._working():
            control = hold_parameters(self._discretisation.resolved, control)
            sweeps, _, recording = self._prepare(with_adjoint=False, is_optimal=False)
            u = prescribed(sweeps.controls, control, "control", self._steps.times)
            signals = prescribed_signals(sweeps.controls, control, u, self._steps.times)
            warn_of_missed_data(self._discretisation.resolved, self._steps, signals)
            costs = self._costs(sweeps, u, recording.state)
            sweeps.limits.observe_prescribed(lambda t: sweeps.controls.moments(u.values(t)))
            return self._finish(recording, costs, self._report(0, [], 0.0), None, None)

    def _costs(self, sweeps: Sweeps, u: Prescribed, record: Recorder) -> list[float]:
        """The misfit, the quadratic cost and the L1 term of some controls, by a forward sweep."""
        steps, controls, sums = self._steps, sweeps.controls, np.zeros(2)

        def moments(stage: int) -> Array:
            values = u.values(t := steps.stage_times[stage])
            sums[:] += steps.weights[stage] * controls.costs(values, t, u.sizes(t))
            return controls.moments(values)

        misfit, problem = sweeps.misfit(moments, record), self._discretisation
        sums[0] += price_of_parameters(problem.resolved, problem.measures) + self._price_of_rates(
            controls, u
        )
        return [misfit, *self._comm.allreduce(sums).tolist()]

    def _price_of_rates(self, controls: Controls, u: Prescribed) -> float:
        """This rank's share of what ``smoothing`` adds for the amplitudes' changes in the steps."""
        times, total = self._steps.times, 0.0
        smooth = [
            p
            for p in controls.parts
            if isinstance(p, ShapeControl) and not is_zero(p.term.stated.smoothing)
        ]
        rows = (
            np.array([u.values(t) for t in times])
            if smooth
            else np.empty((0, len(controls.weights)))
        )
        for part, values in controls.each(rows):
            if isinstance(part, ShapeControl) and part in smooth:
                squares = np.diff(values[..., 0], axis=0) ** 2
                total += part.share * np.vdot(part.rate_prices(times), squares) / 2
        return float(total)

    def along(self, control: Any, direction: Any) -> tuple[Callable[[float], float], float]:
        """The smooth part of the cost at control + step direction, and its slope by the adjoint."""
        with self._working():
            sweeps, steps = self._prepare(with_adjoint=True, is_optimal=False)[0], self._steps
            u = prescribed(sweeps.controls, control, "control", steps.times)
            du = prescribed(sweeps.controls, direction, "direction", steps.times).values

        def cost(step: float) -> float:
            moved = u._replace(values=lambda t: u.values(t) + step * du(t))
            with self._working():
                return sum(self._costs(sweeps, moved, lambda *_: None)[:2])

        def add_slope(stage: int, switching: Array) -> None:
            t = steps.stage_times[stage]
            slopes.append(
                steps.weights[stage] * sweeps.controls.slope(u.values(t), du(t), switching, t)
            )

        slopes: list[float] = []
        cost(0)
        with self._working():
            sweeps.switching(add_slope)
        return cost, self._comm.allreduce(float(sum(slopes)))

    def _report(self, total: int, pairs: list[int], optimality: float) -> Report:
        layout = self._discretisation.layout
        return Report(
            method=self._stages.method,
            iterations=total,
            newton_steps=len(pairs) if len(pairs) > 1 else 0,
            iterations_per_step=tuple(pairs),
            residual=optimality,
            cell_unknowns=layout.cell_unknowns,
            trace_unknowns=layout.trace_unknowns,
            seconds={},
            optimality=optimality,
        )

    def _finish(
        self, recording: Recording, costs: list[float], report: Report, *controls: Any
    ) -> Trajectory:
        with self._timer.phase("results"):
            result = recording.result(costs, report, *controls)
        report = replace(result.report, seconds=self._timer.collect())
        options = self._options | {"steps": self._steps.times}
        last = replace(with_origin(result.last, self._discretisation, options), report=report)
        return replace(result, report=report, last=last)

    def close(self) -> None:
        """Destroy the PETSc objects."""
        self._is_closed, self._last = True, None
        self._stages.close()
        PETSc.garbage_cleanup(self._comm)
