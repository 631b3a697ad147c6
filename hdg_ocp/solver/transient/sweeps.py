"""The state forward in time and the adjoint backward, by the scheme of ``scheme/in_time.py``.

A forward sweep gives what the targets observe, C y, for some controls. A backward sweep gives the
switching function B* z for some loads of the adjoint equation, which are kept for each target.
"""

import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from hdg_ocp.condensation.layout import Nodal
from hdg_ocp.runtime.arrays import Array
from hdg_ocp.runtime.histories import History, HistoryStore
from hdg_ocp.runtime.parallel import log
from hdg_ocp.scheme.control_rows import Controls
from hdg_ocp.scheme.observations import Observation, Observations
from hdg_ocp.scheme.quadrature import point_data
from hdg_ocp.scheme.samples import SampledMisfit
from hdg_ocp.solver.transient.limits import LimitsInSweeps
from hdg_ocp.solver.transient.stages import Reaction, Stages

# Takes the number of a stage, and either its load, to add to, or its solution.
Visit = Callable[[int, Nodal], None]
# Takes the number of one of the steps' times, and all unknowns there.
Recorder = Callable[[int, Nodal], None]

BAR_WIDTH, BAR_SECONDS = 20, 2


class TargetsInTime(Observations):
    """Some observations that count at some times: in each stage, or at the end.

    Attributes:
        times, weights: The times, and their weights in the cost.
        adjoint_loads: For each time, the moments that C* turns into the adjoint equation's load.
            None if no adjoint is needed.
    """

    def __init__(self, parts: list[Observation], times: Array, weights: Array) -> None:
        super().__init__(parts)
        self.times, self.weights = times, weights
        self.adjoint_loads: Any = None


# Takes some targets, the number of one of their times, and what they observe then.
Observer = Callable[[TargetsInTime, int, Array], None]


class Sweeps:
    """The sweeps of one solve, with the present values of the data.

    A linear problem keeps only the adjoint's loads, and a nonlinear one the states too.

    Attributes:
        targets: Those that count in each stage (``running``), and those at the end (``final``).
        sampled: The sensors that count at times of their own.
        limits: The constraints and the rates.
        rule: The quadrature rule for the state's value in all cells.
        is_quadratic: Whether the misfit is quadratic in the controls.
        stage_size: The numbers that ``keep_for_adjoint`` takes in each stage.
        count: The sweeps so far.
        label: The text before the bar that shows a sweep's progress.
        magnitude: About the misfit of the last state for targets of zero, for judging rounding.
    """

    def __init__(self, stages: Stages) -> None:
        discretisation, steps = stages.discretisation, stages.steps
        self.stages, self.steps, self.comm = stages, steps, discretisation.grid.comm
        self.controls = Controls(discretisation.controls)
        self.limits = LimitsInSweeps(discretisation, self.controls, steps)
        sensors = discretisation.sensors
        self.sampled = [SampledMisfit(part, steps) for part in sensors if part.term.is_sampled]
        running: list[Observation] = [part for part in sensors if not part.term.is_sampled]
        final: list[Observation] = []
        for misfit in discretisation.misfits:
            (final if misfit.term.stated.is_final else running).extend(misfit.observations())
        self.running = TargetsInTime(running, steps.stage_times, steps.weights)
        self.final = TargetsInTime(final, steps.times[-1:], np.ones(1))
        self.targets = self.running, self.final

        problem, measures = discretisation.resolved, discretisation.measures
        self.rule, self.is_quadratic = (
            stages.rule,
            stages.is_linear and not self.running.losses + self.final.losses,
        )
        self._stated_initial = point_data(measures, problem.everywhere, problem.initial, "initial")
        self.project_initial()
        self.count, self.label, self._shown = 0, "", time.perf_counter()
        self.magnitude = 0.0
        self._states: History | None = None
        self.stage_size = self.running.size + (0 if stages.is_linear else stages.size)

    def project_initial(self) -> None:
        """Take the first state as the projection of the initial one that keeps each cell's heat."""
        capacity = self.stages.typical_capacity(0)
        heat = self.rule.moments(capacity * self._stated_initial(0))
        self._initial = self.rule.mass_solve(capacity, heat)

    def keep_for_adjoint(self, store: HistoryStore) -> None:
        """Make room for what the backward sweeps need."""
        for targets in self.targets:
            targets.adjoint_loads = store.new(len(targets.times), targets.size)
            for part in targets.losses:
                part.keep(store, targets.times)
        for limit in self.limits.all:
            limit.keep(store)
        if not self.stages.is_linear:
            self._states = store.new(len(self.steps.weights), self.stages.size)

    def forward(
        self,
        drive: Visit,
        observe: Visit,
        record: Recorder | None = None,
        reaction: Reaction | None = None,
    ) -> Nodal:
        """Sweep forward, and return the state at the end.

        Args:
            drive: Adds to each stage's load.
            observe: Takes each stage's state.
            record: Takes the state at the steps' times. Without it, the sweep solves the
                linearised equation, with no initial state, sources or boundary values.
            reaction: Is added to the linearised equation.
        """
        stages, steps = self.stages, self.steps
        end = self._start(is_change=record is None)
        for part in self.sampled:
            part.take_start(end)
        rows, values = (
            np.zeros((steps.stages, stages.size)),
            np.zeros((steps.stages, self.rule.size)),
        )
        state = stages.nodal(rows[-1])
        state["value"][:] = end
        if record:
            stages.guess_first(rows[-1])
        last_step: list[Nodal] = []
        for n in self._with_bar("state", range(len(steps))):
            last_step.clear()
            for i in range(steps.stages):
                stage = n * steps.stages + i
                history = steps.from_start[i] * end.ravel() + steps.from_stages[i, :i] @ values[:i]
                if record:
                    drive(stage, load := self.no_load())
                    rows[i] = stages.solve(stage, history, load, rows[i - 1])
                    state = stages.nodal(rows[i])
                    if self._states is not None:
                        self._states[stage] = rows[i]
                else:
                    at = self.state(stage)
                    drive(stage, load := stages.new_load(stages.heat(stage, at, history)))
                    state = stages.solve_linearised(stage, load, state, at, reaction)
                values[i] = state["value"].ravel()
                last_step.append(state)
                self._take_stage(stage, history, state)
                observe(stage, state)
            if record and n == 0:
                record(0, self._with_value(steps.to_start @ rows, end))
            if record:
                record(n + 1, stages.nodal(steps.to_end @ rows))
            end = (steps.to_end @ values).reshape(self.rule.shape)
        self.count += 1
        return {
            name: np.tensordot(steps.to_end, [each[name] for each in last_step], 1)
            for name in state
        }

    def _start(self, is_change: bool) -> Array:
        """The value of the first state, or of its change."""
        return 0 * self._initial if is_change else self._initial

    def _take_stage(self, stage: int, history: Array, state: Nodal) -> None:
        """See a stage's history, and its state or the state's change."""

    def _history_load(self, stage: int, adjoint: Nodal) -> Array:
        """What a stage's multipliers put on its history, and so on the earlier stages."""
        return self.stages.heat(stage, self.state(stage), adjoint["value"])

    def backward(
        self,
        drive: Visit,
        observe: Visit,
        final: Nodal,
        record: Recorder | None = None,
        reaction: Reaction | None = None,
    ) -> Array:
        """Sweep backward, with the transpose of the linearised ``forward``.

        ``final`` is a load on the state at the end, and the other arguments are as for ``forward``.
        Each stage's equation is divided by its weight, so that its unknowns are the multipliers.
        Returns the load on the first state.
        """
        stages, steps = self.stages, self.steps
        rows, heats = (
            np.zeros((steps.stages, stages.size)),
            np.zeros((steps.stages, self.rule.size)),
        )
        later, adjoint = final["value"], stages.nodal(rows[0])
        for n in self._with_bar("adjoint", range(len(steps))[::-1]):
            for i in reversed(range(steps.stages)):
                stage, row = n * steps.stages + i, rows[i] if record else None
                weight, state = steps.weights[stage], self.state(stage)
                history = (
                    steps.from_stages[i + 1 :, i] @ heats[i + 1 :] + steps.to_end[i] * later.ravel()
                )
                load = stages.new_load(history.reshape(self.rule.shape) / weight)
                if n + 1 == len(steps):  # No earlier step sees the other unknowns at the end.
                    for name in final.keys() - {"value"}:
                        load[name] += steps.to_end[i] / weight * final[name]
                drive(stage, load)
                adjoint = stages.solve_linearised(stage, load, adjoint, state, reaction, True, row)
                heats[i] = weight * self._history_load(stage, adjoint).ravel()
                observe(stage, adjoint)
            later = steps.from_start @ heats
            if record and n + 1 == len(steps):
                capacity = stages.capacity(steps.times[-1], self.state(len(steps.weights) - 1))
                last = self.rule.mass_solve(capacity, final["value"])
                record(n + 1, self._with_value(steps.to_end @ rows, last))
            if record:
                record(n, stages.nodal(steps.to_start @ rows))
        self.count += 1
        return later

    def state(self, stage: int) -> Array | None:
        """The row of a nonlinear problem's last state in a stage."""
        return None if self._states is None else self._states[stage]

    def _with_value(self, row: Array, value: Array) -> Nodal:
        """At either end the value is given, and flux and trace are extrapolated from the stages."""
        return self.stages.nodal(row) | {"value": value}

    def no_load(self) -> Nodal:
        """A load of zeros."""
        return self.stages.new_load(0 * self._initial)

    def _observe(
        self, moments: Callable[[int], Array], observer: Observer, record: Recorder | None = None
    ) -> None:
        """Sweep forward with the controls' moments in each stage, and hand on each C y."""
        times, running = self.steps.stage_times, self.running

        def observe(stage: int, state: Nodal) -> None:
            observer(running, stage, running.observe(state, times[stage]))
            self.limits.take_stage(stage, state, is_change=record is None)
            for part in self.sampled:
                part.take_stage(stage, state)

        end = self.forward(
            lambda stage, load: self.controls.add_load(moments(stage), load, times[stage]),
            observe,
            record,
        )
        observer(self.final, 0, self.final.observe(end, self.steps.times[-1]))

    def misfit(
        self, moments: Callable[[int], Array], record: Recorder, subtract: bool = False
    ) -> float:
        """The misfit of some controls, from a forward sweep.

        The adjoint's loads become those of the state y, which are -W (C y - desired).

        Args:
            moments: Gives the controls' moments in a stage.
            record: As for ``forward``.
            subtract: Subtract the present loads from the new ones. If they are -W e, that gives
                those of C y - e.
        """
        misfits, magnitudes = [], []

        def observer(targets: TargetsInTime, row: int, observed: Array) -> None:
            t, weight, loads = targets.times[row], targets.weights[row], targets.adjoint_loads
            load, misfit = targets.misfit(observed, t)
            misfits.append(weight * misfit)
            if row % self.steps.stages == 0:
                magnitudes.append(weight * targets.homogeneous_misfit(observed, t)[1])
            if loads is not None:
                loads[row] = load - loads[row] if subtract else load

        self._observe(moments, observer, record)
        for part in self.sampled:
            misfit, magnitude = part.misfit(subtract)
            misfits.append(part.sensors.share * misfit)
            magnitudes.append(part.sensors.share * magnitude)
        self.magnitude = self.comm.allreduce(float(sum(magnitudes)))
        return self.comm.allreduce(float(sum(misfits)))

    def linearised(self, moments: Callable[[int], Array]) -> float:
        """|e|^2 / 2 for what the targets observe of the linearised state of some controls, e.

        The adjoint's loads become -W e.
        """
        squares = []

        def observer(targets: TargetsInTime, row: int, observed: Array) -> None:
            targets.adjoint_loads[row], square = targets.homogeneous_misfit(
                observed, targets.times[row]
            )
            squares.append(targets.weights[row] * square)

        self._observe(moments, observer)
        squares += [part.sensors.share * part.linearised() for part in self.sampled]
        return self.comm.allreduce(float(sum(squares)) + self.limits.bending)

    def switching(self, take: Callable[[int, Array], None], record: Recorder | None = None) -> None:
        """Sweep backward with the adjoint's loads, and hand on B* z in each stage."""
        times, running = self.steps.stage_times, self.running

        def drive(stage: int, load: Nodal) -> None:
            running.add_load(running.adjoint_loads[stage], load, times[stage])
            self.limits.add_load(stage, load)
            for part in self.sampled:
                part.add_load(stage, load)

        def observe(stage: int, multipliers: Nodal) -> None:
            take(stage, self.controls.switching(multipliers, times[stage]))

        self.final.add_load(
            self.final.adjoint_loads[0], final := self.no_load(), self.steps.times[-1]
        )
        self.backward(drive, observe, final, record)

    def _with_bar(self, name: str, steps: range) -> Iterator[int]:
        for done, step in enumerate(steps, start=1):
            yield step
            if time.perf_counter() > self._shown + BAR_SECONDS:
                self._shown, bar = time.perf_counter(), "#" * (BAR_WIDTH * done // len(steps))
                log(self.comm, f"{self.label}{name:7} [{bar:{BAR_WIDTH}}] {done}/{len(steps)}")
