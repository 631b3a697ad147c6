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
        self.controls = Controls(problem, measures)
        self.running, self._final = (
            Misses([t for t in problem.targets if t.is_final == final], measures, degree)
            for final in (False, True)
        )
        self.rule = RegionRule(measures, problem.everywhere, degree)
        self._capacity = self.rule.datum(problem.capacity, "capacity")
        initial = self.rule.datum(problem.initial, "initial")()
        self._initial = self._per_capacity(self.rule.moments(self._capacity() * initial))
        self.count, self.label, self._shown = 0, "", time.perf_counter()
        self.magnitude = 0.0
        self._pulls: Tape | None = None
        self._states: Tape | None = None
        self.stage_size = self.running.size + (0 if stages.is_linear else stages.size)

    def keep_for_adjoint(self, tapes: Tapes) -> None:
        """Make room for ``stage_size`` numbers in each stage."""
        rows = len(self.steps.weights)
        self._pulls = tapes.new(rows, self.running.size)
        self._states = None if self.stages.is_linear else tapes.new(rows, self.stages.size)

    def _heat(self, value: Array) -> Array:
        """(capacity value, w)."""
        return self.rule.moments(self._capacity() * self.rule.at_points(value))

    def _per_capacity(self, heat: Array) -> Array:
        """The inverse of that."""
        masses = self.rule.masses(self._capacity() * self.rule.weights)
        return np.linalg.solve(masses, heat[..., None])[..., 0]

    def forward(
        self,
        drive: Visit,
        observe: Visit,
        record: Record | None = None,
        feedback: Reaction | None = None,
    ) -> Array:
        """The state at the end. Without ``record``, it is linearised and has no data."""
        stages, steps = self.stages, self.steps
        row = np.zeros(stages.size)
        if record:
            stages.nodal(row).value[:] = self._initial
        rows, end = np.zeros((STAGES, stages.size)), row
        for n in self._with_bar("state", range(len(steps))):
            start, values = stages.nodal(end).value.copy(), np.zeros((STAGES, *self.rule.shape))
            for i in range(STAGES):
                stage, load = n * STAGES + i, np.zeros(stages.size)
                stages.move_to(steps.stage_times[stage], with_data=bool(record))
                history = FROM_START[i] * start + np.tensordot(FROM_STAGES[i], values, 1)
                stages.nodal(load).value[:] = steps.rates[stage] * self._heat(history)
                drive(stage, stages.nodal(load))
                if not record:
                    row = stages.respond(stage, load, row, self._state(stage), feedback)
                else:
                    row = stages.solve(stage, load, row)
                    if self._states is not None:
                        self._states[stage] = row
                rows[i], values[i] = row, stages.nodal(row).value
                observe(stage, stages.nodal(row))
            end = TO_END @ rows
            if record and n == 0:
                record(0, self._with_value(TO_START @ rows, start))
            if record:
                record(n + 1, end)
        return end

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
        row, rows = np.zeros(stages.size), np.zeros((STAGES, stages.size))
        later = np.zeros_like(self._initial) if final is None else final
        last = self._per_capacity(later) if record else later
        for n in self._with_bar("adjoint", range(len(steps))[::-1]):
            heats = np.zeros((STAGES, *later.shape))
            for i in reversed(range(STAGES)):
                stage, load = n * STAGES + i, np.zeros(stages.size)
                stages.move_to(steps.stage_times[stage])
                weight = steps.weights[stage]
                history = np.tensordot(FROM_STAGES[:, i], heats, 1) + TO_END[i] * later
                stages.nodal(load).value[:] = history / weight
                drive(stage, stages.nodal(load))
                rows[i] = row = stages.respond(stage, load, row, self._state(stage), feedback, True)
                heats[i] = weight * steps.rates[stage] * self._heat(stages.nodal(row).value)
                observe(stage, stages.nodal(row))
            later = np.tensordot(FROM_START, heats, 1)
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

    def costs(self, controls: Callable[[int], list[Array]], record: Record) -> list[float]:
        """The misfit, the price and the L1 term, for the controls' values in each stage."""
        prices = np.zeros(2)

        def loads(stage: int) -> Array:
            values = controls(stage)
            prices[:] += self.steps.weights[stage] * self.controls.costs(values)
            return self.controls.moments(values)

        return [self.misfit(loads, record), *self.comm.allreduce(prices).tolist()]

    def misfit(self, loads: Callable[[int], Array], record: Record | None = None) -> float:
        """Sweep forward with the controls' loads, and keep what ``duals`` needs."""
        misfit, magnitude, with_data = 0.0, 0.0, bool(record)

        def observe(stage: int, state: Nodal) -> None:
            nonlocal misfit, magnitude
            if with_data and stage % STAGES == 0:
                magnitude += self.steps.weights[stage] * self.running.pull(state, False)[1]
            pull, cost = self.running.pull(state, with_data)
            misfit += self.steps.weights[stage] * cost
            if self._pulls is not None:
                self._pulls[stage] = pull

        end = self.forward(lambda i, load: self.controls.add_load(loads(i), load), observe, record)
        self.stages.clock.value = self.steps.times[-1]
        self._final_pull, cost = self._final.pull(self.stages.nodal(end), with_data)
        if with_data:
            magnitude += self._final.pull(self.stages.nodal(end), False)[1]
            self.magnitude = self.comm.allreduce(magnitude)
        return float(self.comm.allreduce(misfit + cost))

    def duals(self, result: Tape, record: Record | None = None) -> None:
        """Sweep backward after ``misfit``, and give minus its gradient in each stage."""
        final = self.stages.nodal(np.zeros(self.stages.size))
        self._final.add(self._final_pull, final)

        def observe(stage: int, adjoint: Nodal) -> None:
            result[stage] = self.controls.pull(adjoint)

        pulls = self._pulls
        assert pulls is not None
        self.backward(
            lambda i, load: self.running.add(pulls[i], load), observe, final.value, record
        )

    def _with_bar(self, name: str, steps: range) -> Iterator[int]:
        for done, step in enumerate(steps, start=1):
            yield step
            if time.perf_counter() > self._shown + BAR_SECONDS:
                self._shown, bar = time.perf_counter(), "#" * (BAR_WIDTH * done // len(steps))
                log(self.comm, f"{self.label}{name:7} [{bar:{BAR_WIDTH}}] {done}/{len(steps)}")
