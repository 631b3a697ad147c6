"""Sweeps that also differentiate by the parameters (``scheme/sensitivities.py``).

The Lagrangian is the sum over the stages of weight (misfit + <equation, z>). It also has the final
misfit, and the projection (capacity (y_0 - initial), z_0) that gives the first state.

After ``misfit``, a backward sweep gives the gradient. After ``linearised``, it solves for the
second adjoint, and gives the Hessian times the direction (Hinze, Pinnau, Ulbrich and Ulbrich,
Optimization with PDE Constraints, 2009, section 1.6). Gauss-Newton leaves out all terms with z.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import ufl

from hdg_ocp.condensation.broken import assign
from hdg_ocp.condensation.layout import Nodal
from hdg_ocp.problem.parameters import sought_in
from hdg_ocp.runtime.arrays import Array
from hdg_ocp.runtime.histories import HistoryStore
from hdg_ocp.scheme.discretisation import Discretisation
from hdg_ocp.scheme.sensitivities import Point, Sensitivity
from hdg_ocp.solver.transient.stages import Reaction, Stages, follow_data
from hdg_ocp.solver.transient.sweeps import Recorder, Sweeps, Visit

# The numbers of the start and of the end, beside those of the stages.
START, END = -1, -2


class Terms:
    """The terms of a problem's Lagrangian. Those that hold no parameter may be None.

    Attributes:
        point: The functions that they hold.
        rate: The stage's rate, in the ``equation``.
        equation, start, running, final: A stage's equation, the first state's, and the misfits.
    """

    def __init__(self, discretisation: Discretisation) -> None:
        problem, self.point = discretisation.resolved, (point := Point(discretisation))
        y, z = (discretisation.fields(*each.functions) for each in (point.state, point.multipliers))
        dx, self.rate = discretisation.measures.for_data(problem.everywhere), problem.number(0)
        operator = discretisation.state_form(y, z)
        if problem.duration is not None:
            capacity = problem.at_state(problem.capacity, y.value)
            operator += self.rate * capacity * (y.value - point.history) * z.value * dx
        self.equation = Sensitivity(point, operator - discretisation.load(z, y))
        start = problem.typical(problem.capacity) * (y.value - problem.initial) * z.value * dx
        # A constant is its own projection, whatever the capacity.
        is_fixed = isinstance(problem.initial, ufl.Constant) and not sought_in(problem.initial)
        self.start = None if is_fixed else self._if_sought([start])
        self.running, self.final = (
            self._if_sought([
                misfit.density(y) * misfit.measure
                for misfit in discretisation.misfits
                if misfit.term.stated.is_final == is_final
            ])
            for is_final in (False, True)
        )  # fmt: skip

    def _if_sought(self, forms: list[ufl.Form]) -> Sensitivity | None:
        forms = [form for form in forms if sought_in(form)]
        return Sensitivity(self.point, sum(forms, ufl.Form([]))) if forms else None


class SensitiveSweeps(Sweeps):
    """The sweeps of one solve, for the present values of the parameters.

    Attributes:
        is_exact: Whether the next product is with the exact Hessian, and not Gauss-Newton's.
        by_parameter: After a backward sweep, this rank's share of the derivative by each.
    """

    _second_history_load: Array | float

    def __init__(self, stages: Stages, terms: Terms) -> None:
        super().__init__(stages)
        self._terms, self._point, self.is_exact = terms, terms.point, False
        self._parameters = stages.discretisation.resolved.parameters
        self._is_needed = bool(self._parameters) or not stages.is_linear
        if self._is_needed:
            self.stage_size = self.running.size + 3 * stages.size + 2 * self.rule.size

    def keep_for_adjoint(self, store: HistoryStore) -> None:
        """Make room for the state, its change and the adjoint in each stage."""
        super().keep_for_adjoint(store)
        if self._is_needed:
            count, size = len(self.steps.weights), self.stages.size
            self._states = store.new(count, size) if self._states is None else self._states
            self._changes, self._multipliers = (store.new(count, size) for _ in range(2))
            self._histories, self._history_changes = (
                store.new(count, self.rule.size) for _ in range(2)
            )

    def take_parameters(self) -> None:
        """Follow a change of the parameters."""
        self.stages.take_parameters()
        if self._terms.start is not None:
            self.project_initial()

    def _go_to(self, term: Sensitivity, stage: int, with_change: bool = False) -> None:
        """Give the point the state of a stage, the start or the end, and if asked its change."""
        point, steps, cells = (
            self._point,
            self.steps,
            slice(self.stages.discretisation.grid.num_cells),
        )
        t = {START: 0, END: steps.times[-1]}.get(stage, steps.stage_times[max(stage, 0)])
        follow_data(term.changing, t, self.stages.discretisation.written.is_changed)
        kept: list[Any] = [
            (point.state, self._states, self._initial, point.history, self._histories)
        ]
        if with_change:
            kept.append(
                (
                    point.change,
                    self._changes,
                    self._initial_change,
                    point.history_change,
                    self._history_changes,
                )
            )
        for iterate, rows, initial, history, histories in kept:
            if stage == START:
                point.set_fields(iterate, {"value": initial})
            elif stage == END:
                iterate.set(
                    *self.stages.split(steps.to_end @ rows[len(rows) - steps.stages : len(rows)])
                )
            else:
                iterate.set(*self.stages.split(rows[stage]))
                assign(history, cells, histories[stage], share=False)
        self._terms.rate.value = steps.rates[max(stage, 0)]

    def _row(self, fields: Nodal) -> Array:
        row = np.zeros(self.stages.size)
        for name, view in self.stages.nodal(row).items():
            view[:] = fields.get(name, 0)
        return row

    def _start(self, is_change: bool) -> Array:
        if not is_change:
            return self._initial
        load = self.no_load()
        if (term := self._terms.start) is not None:
            self._go_to(term, START)
            term.subtract_tangent_load(load, 1)
        self._initial_change = self._solve_start(load)
        return self._initial_change

    def _solve_start(self, load: Nodal) -> Array:
        if self._terms.start is None:
            return 0 * self._initial
        return self.rule.mass_solve(self.stages.typical_capacity(0), load["value"])

    def forward(
        self,
        drive: Visit,
        observe: Visit,
        record: Recorder | None = None,
        reaction: Reaction | None = None,
    ) -> Nodal:
        """As for ``Sweeps``. The linearised equation also has the change of the parameters."""
        self._is_change = record is None

        def drive_all(stage: int, load: Nodal) -> None:
            drive(stage, load)
            if self._is_change and (term := self._terms.equation).sought:
                self._go_to(term, stage)
                term.subtract_tangent_load(load, 1)

        return super().forward(drive_all, observe, record, reaction)

    def _take_stage(self, stage: int, history: Array, state: Nodal) -> None:
        if self._is_needed and self._is_change:
            self._changes[stage], self._history_changes[stage] = self._row(state), history
        elif self._is_needed:
            self._histories[stage] = history

    def _misfits(self, stage: int) -> Iterator[Sensitivity]:
        """The misfit of a stage or of the end, if it holds a parameter."""
        return filter(None, [self._terms.final if stage == END else self._terms.running])

    def _differentiate_misfit(self, stage: int, weight: float, load: Nodal) -> None:
        """Take in the misfit's own derivatives by the parameters, which the arrays leave out."""
        for term in self._misfits(stage):
            self._go_to(term, stage, self._is_change)
            if not self._is_change:
                term.add_gradient(self.by_parameter, weight)
                continue
            term.add_curvature(self.by_parameter, weight)
            self._point.set_fields(self._point.change, {})
            term.subtract_adjoint_load(load, 1)

    def _differentiate_twice(
        self, term: Sensitivity, stage: int, weight: float, load: Nodal
    ) -> None:
        """Take in an equation's second derivatives, which come with its multipliers."""
        self._go_to(term, stage, with_change=True)
        row = self._start_multipliers if stage == START else self._multipliers[stage]
        self._point.multipliers.set(*self.stages.split(row))
        term.subtract_adjoint_load(load, 1)
        term.add_curvature(self.by_parameter, weight)
        if stage != START:
            self._second_history_load = term.history_load()

    def _take_adjoint(self, term: Sensitivity, stage: int, weight: float, adjoint: Nodal) -> None:
        """Add an equation's derivative by the parameters, tested with the adjoint."""
        row = self._row(adjoint)
        if not self._is_change and stage == START:
            self._start_multipliers = row
        elif not self._is_change:
            self._multipliers[stage] = row
        if term.sought:
            self._go_to(term, stage)
            self._point.multipliers.set(*self.stages.split(row))
            term.add_gradient(self.by_parameter, weight)

    def _history_load(self, stage: int, adjoint: Nodal) -> Array:
        return super()._history_load(stage, adjoint) + self._second_history_load

    def backward(
        self,
        drive: Visit,
        observe: Visit,
        final: Nodal,
        record: Recorder | None = None,
        reaction: Reaction | None = None,
    ) -> Array:
        """As for ``Sweeps``. It also leaves the derivatives ``by_parameter``."""
        self.by_parameter: dict[Any, Array] = {term: 0 * term.centre for term in self._parameters}
        self._second_history_load = 0.0
        if not self._is_needed:
            return super().backward(drive, observe, final, record, reaction)
        terms, weights, is_second = (
            self._terms,
            self.steps.weights,
            self._is_change and self.is_exact,
        )

        def drive_all(stage: int, load: Nodal) -> None:
            drive(stage, load)
            self._differentiate_misfit(stage, weights[stage], load)
            if is_second:
                self._differentiate_twice(terms.equation, stage, weights[stage], load)

        def observe_all(stage: int, adjoint: Nodal) -> None:
            observe(stage, adjoint)
            self._take_adjoint(terms.equation, stage, weights[stage], adjoint)

        self._differentiate_misfit(END, 1, final)
        on_start = super().backward(drive_all, observe_all, final, record, reaction)
        if terms.start is not None:
            load = self.stages.new_load(on_start.reshape(self.rule.shape).copy())
            for part in self.sampled:
                part.add_load(START, load)
            if is_second:
                self._differentiate_twice(terms.start, START, 1, load)
            self._take_adjoint(terms.start, START, 1, {"value": self._solve_start(load)})
        return on_start
