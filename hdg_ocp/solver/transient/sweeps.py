"""The state forward in time and the adjoint backward, as ``scheme/in_time.py`` describes them."""

import time
from collections.abc import Callable, Iterator

import numpy as np

from hdg_ocp.problem.fields import Nodal
from hdg_ocp.runtime.arrays import Array
from hdg_ocp.runtime.parallel import log
from hdg_ocp.runtime.tapes import Tape, Tapes
from hdg_ocp.scheme.in_time import FROM_STAGES, FROM_START, STAGES, TO_END, TO_START
from hdg_ocp.solver.transient.controls import Controls
from hdg_ocp.solver.transient.rules import RegionRule
from hdg_ocp.solver.transient.stages import Reaction, Stages
from hdg_ocp.solver.transient.targets import Misses

# Takes the number of a stage and its load, to add to, or its solution.
Visit = Callable[[int, Nodal], None]
# Takes the number of a time, and the row of all fields there.
Record = Callable[[int, Array], None]
# Takes some targets, the number of one of their times, and what they see then.
See = Callable[[Misses, int, Array], None]

BAR_WIDTH, BAR_SECONDS = 20, 2


class Sweeps:
    """The sweeps of one solve, with the present values of the data.

    A linear problem keeps only the misfits' pulls for its adjoint, and a nonlinear one the states.

    Attributes:
        count: The backward sweeps so far, each of which has a forward one.
        label: What the bar over the steps begins with.
        magnitude: About the misfit of the last state for targets of zero, for judging rounding.
    """

    def __init__(self, stages: Stages) -> None:
        self.stages, self.steps, self.comm = stages, stages.steps, stages.grid.comm
        problem, measures, degree = stages.problem, stages.measures, stages.spaces.degree
        self.controls = Controls(problem, measures, steps := self.steps)
        times = (steps.stage_times, steps.weights), (steps.times[-1:], np.ones(1))
        self.misses = self.running, self.final = [
            Misses([t for t in problem.targets if t.is_final == final], measures, degree, *own)
            for final, own in enumerate(times)
        ]
        self.rule = RegionRule(measures, problem.everywhere, degree)
        self._capacity = self.rule.datum(problem.capacity, "capacity")
        initial = self.rule.datum(problem.initial, "initial")()
        heat = self.rule.moments(self._capacity() * initial)
        self._initial = self.rule.unweigh(self._capacity(), heat)
        self.count, self.label, self._shown = 0, "", time.perf_counter()
        self.magnitude = 0.0
        self._states: Tape | None = None
        self.stage_size = self.running.size + (0 if stages.is_linear else stages.size)

    def keep_for_adjoint(self, tapes: Tapes) -> None:
        """Make room for ``stage_size`` numbers in each stage."""
        for misses in self.misses:
            misses.pulls = tapes.new(len(misses.times), misses.size)
        if not self.stages.is_linear:
            self._states = tapes.new(len(self.steps.weights), self.stages.size)

    def forward(
        self,
        drive: Visit,
        observe: Visit,
        record: Record | None = None,
        feedback: Reaction | None = None,
    ) -> Nodal:
        """The state at the end. Without ``record``, it is linearised and has no data."""
        stages, steps = self.stages, self.steps
        end = self._initial if record else 0 * self._initial
        rows, values = np.zeros((STAGES, stages.size)), np.zeros((STAGES, self.rule.size))
        stages.nodal(rows[-1]).value[:] = end
        state = stages.nodal(rows[-1])
        for n in self._with_bar("state", range(len(steps))):
            for i in range(STAGES):
                stage = n * STAGES + i
                stages.move_to(steps.stage_times[stage], with_data=bool(record))
                history = FROM_START[i] * end.ravel() + FROM_STAGES[i, :i] @ values[:i]
                load = stages.load(self.rule.weigh(steps.rates[stage] * self._capacity(), history))
                drive(stage, load)
                if record:
                    rows[i] = stages.solve(stage, load, rows[i - 1])
                    state = stages.nodal(rows[i])
                    if self._states is not None:
                        self._states[stage] = rows[i]
                else:
                    state = stages.respond(stage, load, state, self._state(stage), feedback)
                values[i] = state.value.ravel()
                observe(stage, state)
            if record and n == 0:
                record(0, self._with_value(TO_START @ rows, end))
            if record:
                record(n + 1, TO_END @ rows)
            end = (TO_END @ values).reshape(self.rule.shape)
        stages.clock.value = steps.times[-1]
        return stages.load(end)

    def backward(
        self,
        drive: Visit,
        observe: Visit,
        final: Array | None = None,
        record: Record | None = None,
        feedback: Reaction | None = None,
    ) -> None:
        """The transpose of ``forward``, with a load on the ``final`` value.

        Each stage's equation is divided by its weight, so that its unknown is the adjoint itself.
        """
        stages, steps = self.stages, self.steps
        rows, heats = np.zeros((STAGES, stages.size)), np.zeros((STAGES, self.rule.size))
        later, adjoint = 0 * self._initial if final is None else final, stages.nodal(rows[0])
        stages.clock.value = steps.times[-1]
        last = self.rule.unweigh(self._capacity(), later) if record else later
        for n in self._with_bar("adjoint", range(len(steps))[::-1]):
            for i in reversed(range(STAGES)):
                stage, whole = n * STAGES + i, rows[i] if record else None
                stages.move_to(steps.stage_times[stage])
                weight, state = steps.weights[stage], self._state(stage)
                history = FROM_STAGES[i + 1 :, i] @ heats[i + 1 :] + TO_END[i] * later.ravel()
                drive(stage, load := stages.load(history.reshape(self.rule.shape) / weight))
                adjoint = stages.respond(stage, load, adjoint, state, feedback, True, whole)
                factor = weight * steps.rates[stage] * self._capacity()
                heats[i] = self.rule.weigh(factor, adjoint.value).ravel()
                observe(stage, adjoint)
            later = FROM_START @ heats
            if record and n + 1 == len(steps):
                record(n + 1, self._with_value(TO_END @ rows, last))
            if record:
                record(n, TO_START @ rows)
        self.count += 1

    def _state(self, stage: int) -> Array | None:
        return None if self._states is None else self._states[stage]

    def _with_value(self, row: Array, value: Array) -> Array:
        """At either end the value is given, and flux and trace are extrapolated from the stages."""
        self.stages.nodal(row).value[:] = value
        return row

    def observe(
        self, loads: Callable[[int], Array], see: See, record: Record | None = None
    ) -> None:
        """Sweep forward with the controls' loads, and hand on what the targets see."""
        end = self.forward(
            lambda stage, load: self.controls.add_load(loads(stage), load),
            lambda stage, state: see(self.running, stage, self.running.observe(state)),
            record,
        )
        see(self.final, 0, self.final.observe(end))

    def costs(
        self, controls: Callable[[int], Array], record: Record, lags: bool = False
    ) -> list[float]:
        """The misfit, the price and the L1 term, for the controls' values in each stage.

        If it ``lags``, the pulls become those of the state less what gave the present pulls.
        """
        sums = np.zeros(4)

        def loads(stage: int) -> Array:
            values, weights = controls(stage), self.steps.weights[stage] * self.controls.weights
            sums[1:3] += [(weights * cost).sum() for cost in self.controls.law().costs(values)]
            return self.controls.moments(values)

        def see(misses: Misses, row: int, seen: Array) -> None:
            pull, cost = misses.pull(seen, with_data=True)
            sums[0] += misses.weights[row] * cost
            if row % STAGES == 0:
                sums[3] += misses.weights[row] * misses.pull(seen, with_data=False)[1]
            if misses.pulls is not None:
                misses.pulls[row] = pull - misses.pulls[row] if lags else pull

        self.observe(loads, see, record)
        *costs, self.magnitude = self.comm.allreduce(sums).tolist()
        return costs

    def duals(self, result: Tape, record: Record | None = None) -> None:
        """Sweep backward with the targets' pulls, and give the dual in each stage."""
        self.final.add(self.final.pulls[0], final := self.stages.load(0 * self._initial))

        def observe(stage: int, adjoint: Nodal) -> None:
            result[stage] = self.controls.pull(adjoint)

        running = self.running
        self.backward(
            lambda i, load: running.add(running.pulls[i], load), observe, final.value, record
        )

    def _with_bar(self, name: str, steps: range) -> Iterator[int]:
        for done, step in enumerate(steps, start=1):
            yield step
            if time.perf_counter() > self._shown + BAR_SECONDS:
                self._shown, bar = time.perf_counter(), "#" * (BAR_WIDTH * done // len(steps))
                log(self.comm, f"{self.label}{name:7} [{bar:{BAR_WIDTH}}] {done}/{len(steps)}")
