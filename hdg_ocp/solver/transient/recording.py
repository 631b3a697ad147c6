"""The fields at the ends of the steps, and the ``Trajectory`` that is made of them."""

from dataclasses import replace
from typing import Any

import numpy as np
from dolfinx import fem

from hdg_ocp.condensation.broken import assign, broken_function
from hdg_ocp.condensation.layout import Nodal
from hdg_ocp.mesh.point_values import interpolant
from hdg_ocp.problem.parts import Piece
from hdg_ocp.problem.targets import FieldMisfit
from hdg_ocp.problem.time_dependence import follow, varying
from hdg_ocp.runtime.arrays import Array
from hdg_ocp.runtime.histories import History, HistoryStore
from hdg_ocp.scheme.controls import Control, FieldControl
from hdg_ocp.scheme.discretisation import ADJOINT, STATE
from hdg_ocp.scheme.expressions import adjoint_sign
from hdg_ocp.scheme.optimality import COST_PARTS
from hdg_ocp.scheme.quadrature import spans
from hdg_ocp.scheme.schedules import row_durations
from hdg_ocp.solution.collecting import Collector
from hdg_ocp.solution.controls import ControlResult
from hdg_ocp.solution.point_controls import PointControl
from hdg_ocp.solution.results import Report
from hdg_ocp.solution.trajectory import Samples, Trajectory
from hdg_ocp.solver.transient.guides import guides
from hdg_ocp.solver.transient.sweeps import Sweeps


class Recording:
    """Keeps the state, and for an optimum the adjoint, at each of the steps' times.

    Attributes:
        entries: About how many numbers that takes on this rank, with the controls and targets.
        store: Gives the room for them. The caller sets it before anything is recorded.
    """

    store: HistoryStore

    def __init__(self, sweeps: Sweeps, is_optimal: bool) -> None:
        discretisation, steps = sweeps.stages.discretisation, sweeps.steps
        self._sweeps, self._discretisation, self._steps = sweeps, discretisation, steps
        self._times, self._is_optimal = (times := steps.times), is_optimal
        self._collector = Collector(discretisation, is_optimal)
        self._controls = discretisation.controls if is_optimal else []
        sizes = [f.x.array.size for fields in self._collector.fields for f in fields]
        # A control's exact polynomial has about twice as many coefficients as it has points.
        points = sum(control.rule.weights.size for control in self._controls)
        self.entries = len(times) * (
            sum(sizes) + len(discretisation.resolved.terms) * max(sizes[1:3]) + 2 * points
        )
        self._histories: dict[fem.Function, History] = {}
        self._readings = np.zeros((len(times), sum(part.size for part in discretisation.sensors)))

    def state(self, n: int, state: Nodal) -> None:
        """Keep the state at the time with the number n."""
        for function in self._collector.take(STATE, state, self._times[n]):
            self._keep(n, function, function)
        self._readings[n] = self._collector.readings(state)

    def adjoint(self, n: int, multipliers: Nodal) -> None:
        """Keep the adjoint at the time with the number n."""
        t, unknowns = self._times[n], self._discretisation.layout.unknowns
        adjoint = {name: adjoint_sign(unknowns[name]) * multipliers[name] for name in unknowns}
        for function in self._collector.take(ADJOINT, adjoint, t):
            self._keep(n, function, function)

    def _keep(self, n: int, pattern: fem.Function, values: fem.Function) -> None:
        if pattern not in self._histories:
            self._histories[pattern] = self.store.new(len(self._times), pattern.x.array.size)
        self._histories[pattern][n] = values.x.array

    def result(
        self, costs: list[float], report: Report, values: History | None, switching: History | None
    ) -> Trajectory:
        """The result, with the controls and the targets at each of the times.

        Args:
            costs: The parts of the cost.
            report: How the solve went.
            values: The optimal controls, with a row for each time.
            switching: The optimiser's iterate, for a later start.
        """
        misfits, controls, amplitudes = self._discretisation.misfits, [], []
        powers = [np.empty((len(self._times), 0))]
        points = spans(control.rule.weights.size for control in self._controls)
        columns = spans(control.rule.size for control in self._controls)
        for control, *own in zip(self._controls, points, columns, strict=True):
            result, rows = self._recorded_control(control, values, switching, *own)
            controls.append(result)
            powers.append(rows)
            amplitudes.append(rows if len(result.amplitudes) else powers[0])
        targets = [self._recorded_target(m.term) for m in misfits if m.observes_state]
        snapshot = self._collector.snapshot(controls, targets, self._histories)
        for field in (result.function for result in snapshot.controls if result.is_coefficient):
            shape = len(self._times), field.x.array.size
            self._histories[field] = np.broadcast_to(field.x.array, shape)
        violations = self._sweeps.limits.violations()
        last = self._collector.solution(
            snapshot,
            dict(zip(COST_PARTS, costs, strict=True)),
            replace(report, violation=float(violations.max(initial=0))),
            violations=violations,
            multipliers=np.array(
                [
                    k.total_multiplier() if self._is_optimal else 0.0
                    for k in self._sweeps.limits.stated
                ]
            ),
        )
        shared = ("problem", "degree", "gamma", "cost", "cost_parts", "report")
        return Trajectory(
            **{name: getattr(last, name) for name in shared},
            times=self._times.copy(),
            amplitudes=np.hstack([powers[0], *amplitudes]),
            powers=np.hstack(powers),
            guides=guides(self._sweeps) if self._is_optimal else {},
            readings=self._readings,
            samples=self._samples(),
            last=last,
            histories=self._histories,
            switching=switching,
        )

    def _samples(self) -> tuple[Samples, ...]:
        sensors = self._discretisation.sensors
        columns = dict(zip(sensors, spans(part.size for part in sensors), strict=True))
        return tuple(
            Samples(np.r_[columns[part.sensors]], *part.sensors.term.samples[:2], part.readings)
            for part in self._sweeps.sampled
        )

    def _recorded_control(
        self, control: Control, values: Any, switching: Any, points: slice, columns: slice
    ) -> tuple[ControlResult, Array]:
        """Keep a control at each time. Returns it as it is at the last, and its powers."""
        times, schedule = self._times, control.term.stated.schedule
        last = len(times) - (1 if schedule == "linear" else 2)  # A constant one repeats its row.

        def row(n: int) -> Array:
            return values[min(n, last)][points].reshape(control.rule.weights.shape)

        if isinstance(control, FieldControl):
            field = PointControl(control, self._discretisation.measures)
            durations = row_durations(self._steps, schedule)
            for n in range(len(times)):
                own = min(n, last)
                field.take(row(n), switching[own][columns] / durations[own], times[own])
                for function in field.functions:
                    self._keep(n, function, function)
            integrals = np.array(
                [[np.vdot(control.rule.weights, row(n))] for n in range(len(times))]
            )
            return field.result, self._discretisation.grid.comm.allreduce(integrals)
        result = replace(self._collector.control(control, row(last), times[-1]), schedule=schedule)
        for n, t in enumerate(times):
            self._keep(n, result.function, self._collector.control(control, row(n), t).function)
        return result, np.array([row(n)[:, 0] for n in range(len(times))])

    def _recorded_target(self, term: FieldMisfit) -> Piece:
        """A target's desired value. One that changes with time is kept, as a function."""
        grid, degree, region = self._discretisation.grid, self._discretisation.degree, term.region
        if not (changing := varying(term.desired)):
            return Piece(region, term.desired)
        function = broken_function(region.mesh(grid), degree)
        evaluate = interpolant(grid, term.desired, region, degree)
        for n, t in enumerate(self._times):
            follow(changing, self._times[-1] if term.stated.is_final else t)
            assign(function, region.rows(grid), evaluate())
            self._keep(n, function, function)
        return Piece(region, function)
