"""From a ``TransientProblem`` to a ``Trajectory``."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
from petsc4py import PETSc

from hdg_ocp.errors import HDGError, InputError
from hdg_ocp.problem.clock import Clock
from hdg_ocp.problem.statement import TransientProblem
from hdg_ocp.runtime.parallel import parallel_work
from hdg_ocp.runtime.tapes import Tape, Tapes
from hdg_ocp.runtime.timing import Timer
from hdg_ocp.scheme.in_time import Steps
from hdg_ocp.solution.results import Report
from hdg_ocp.solution.trajectory import Trajectory
from hdg_ocp.solver.engine import check_options
from hdg_ocp.solver.transient.feedback import Feedback
from hdg_ocp.solver.transient.given import Checkpoint, held_controls, take_start
from hdg_ocp.solver.transient.optimiser import Optimiser
from hdg_ocp.solver.transient.recording import Recording
from hdg_ocp.solver.transient.stages import Stages
from hdg_ocp.solver.transient.sweeps import Sweeps


class TransientEngine:
    """A problem in time with the means to solve it. The arguments are those of ``Solver``."""

    def __init__(
        self,
        problem: TransientProblem,
        *,
        steps: Any = None,
        memory: float | None = None,
        checkpoint: Any = None,
        tau_2: Any = None,
        condense: bool = True,
        **options: Any,
    ) -> None:
        self._rtol = options.get("rtol", 1e-10)
        check_options(options.get("method", "auto"), condense, self._rtol)
        if tau_2 is not None or not condense:
            raise InputError(
                "A TransientProblem takes neither tau_2 nor condense=False: its adjoint is always "
                "the transpose of the condensed state operator. Leave them out."
            )
        if memory is not None and not (isinstance(memory, Real) and 0 <= memory < np.inf):
            raise InputError(f"memory must be a number of GiB, 0 or more, not {memory!r}.")
        self._problem, self._comm, self._memory = problem, problem.mesh.comm, memory
        self._checkpoint, self._timer, self._is_closed = checkpoint, Timer(self._comm), False
        self._last: Trajectory | None = None
        with self._working(), self._timer.phase("set up"):
            self._stages = Stages(problem, Steps(steps, problem.duration), self._timer, **options)

    @contextmanager
    def _working(self) -> Iterator[None]:
        if self._is_closed:
            raise HDGError("This Solver is closed. Make a new one.")
        with parallel_work(self._comm), Clock.of(self._problem.domain.grid).from_zero():
            yield

    def _prepare(self, vectors: int) -> tuple[Sweeps, Tapes, Recording]:
        """Take in the data, and find room for the results and for some vectors of duals."""
        with self._timer.phase("set up"):
            self._stages.refresh()
            sweeps = Sweeps(self._stages)
            recording = Recording(sweeps, is_optimal=vectors > 0)
            width = vectors * sweeps.controls.size + sweeps.stage_size if vectors else 0
            width += Feedback(sweeps).stage_size if vectors > 1 else 0
            entries = recording.entries + len(sweeps.steps.weights) * width
            tapes = Tapes(self._comm, self._memory, entries)
            if vectors:
                sweeps.keep_for_adjoint(tapes)
        return sweeps, tapes, recording

    def solve(self, start: Any = None) -> Trajectory:
        """The optimum, from a start, else from the checkpoint, else from the last one."""
        with self._working():
            sweeps, tapes, recording = self._prepare(Optimiser.VECTORS)
            checkpoint = Checkpoint(sweeps, self._checkpoint)
            optimiser = Optimiser(sweeps, tapes, recording.start(tapes), checkpoint.write)
            if start is not None or not checkpoint.read(optimiser.duals):
                take_start(sweeps, self._last if start is None else start, optimiser.duals)
            gap = optimiser.solve(self._rtol)
            report = self._report(sweeps.count, optimiser.pairs, gap)
            costs, duals = optimiser.costs, optimiser.duals
            del optimiser
            self._last = self._finish(recording, costs, report, duals)
            checkpoint.remove()
            return self._last

    def solve_state(self, control: Any) -> Trajectory:
        """The state for given controls."""
        with self._working():
            sweeps, tapes, recording = self._prepare(0)
            values = held_controls(sweeps, control, "control")
            costs = sweeps.costs(lambda stage: values(), recording.start(tapes)[0])
            return self._finish(recording, costs, self._report(0, [], 0.0), None)

    def along(self, control: Any, direction: Any) -> tuple[Callable[[float], float], float]:
        """The smooth part of the cost at control + t direction, and its slope by the adjoint."""
        with self._working():
            sweeps, tapes, _ = self._prepare(1)
            controls, steps = sweeps.controls, sweeps.steps
            start = held_controls(sweeps, control, "control")
            change = held_controls(sweeps, direction, "direction")

        def cost(t: float) -> float:
            with self._working():
                costs = sweeps.costs(lambda stage: start() + t * change(), lambda n, row: None)
            return sum(costs[:2])

        cost(0)
        with self._working():
            sweeps.duals(duals := tapes.new(len(steps.weights), controls.size))
            slope = 0.0
            for stage, weight in enumerate(steps.weights):
                self._stages.clock.value = steps.stage_times[stage]
                gradient = controls.law().price * start() - controls.at_points(duals[stage])
                slope += weight * controls.weights @ (gradient * change())
        return cost, self._comm.allreduce(slope)

    def _report(self, sweeps: int, pairs: list[int], gap: float) -> Report:
        stages = self._stages
        return Report(
            method=stages.method,
            iterations=sweeps,
            newton_steps=len(pairs) if len(pairs) > 1 else 0,
            iterations_per_step=tuple(pairs),
            residual=gap,
            cell_unknowns=stages.spaces.cell_unknowns,
            trace_unknowns=stages.spaces.trace_unknowns,
            seconds={},
        )

    def _finish(
        self, recording: Recording, costs: list[float], report: Report, duals: Tape | None
    ) -> Trajectory:
        with self._timer.phase("results"):
            result = recording.trajectory(self._problem, costs, report, duals)
        report = replace(report, seconds=self._timer.collect())
        return replace(result, report=report, last=replace(result.last, report=report))

    def close(self) -> None:
        """Destroy the PETSc objects."""
        self._is_closed, self._last = True, None
        self._stages.close()
        PETSc.garbage_cleanup(self._comm)
