"""The state equation in one Runge-Kutta stage, and its linear system.

    rate (capacity (Y - history), w) + (k Y, w) + B1(Y; r, w, mu) = the problem's load + arrays

The rate is 1 / (DIAGONAL dt), and the earlier stages give the history (``scheme/in_time.py``).
The arrays hold the controls, and the history's term too unless the capacity holds the state. The
added reaction k is zero, except for the preconditioner of ``matching.py``.
"""

from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from functools import partial
from typing import Any

import numpy as np
import ufl
from ufl.algorithms import extract_coefficients

from hdg_ocp.condensation.broken import assign, quadrature_function
from hdg_ocp.condensation.layout import Nodal, Values
from hdg_ocp.condensation.local_solver import NotFiniteError
from hdg_ocp.linalg.condensed import CondensedSystem
from hdg_ocp.linalg.hints import Hints
from hdg_ocp.linalg.options import chosen_options
from hdg_ocp.linalg.residual import Residual
from hdg_ocp.mesh.point_values import at_quadrature
from hdg_ocp.mesh.pointwise import exact_form
from hdg_ocp.problem import checks
from hdg_ocp.problem.callables import Sampled
from hdg_ocp.problem.state_symbol import holds_state
from hdg_ocp.problem.time_dependence import follow, varying
from hdg_ocp.runtime.arrays import Array
from hdg_ocp.runtime.timing import Timer
from hdg_ocp.scheme.derivatives import linearise
from hdg_ocp.scheme.discretisation import Discretisation
from hdg_ocp.scheme.in_time import Steps
from hdg_ocp.scheme.quadrature import RegionRule, point_data, side_by_side, spans
from hdg_ocp.solver.hints import hints_for
from hdg_ocp.solver.state_newton import StateNewton
from hdg_ocp.solver.transient.systems import Systems

# Gives the added reaction in a stage, at the points of the rule for data.
Reaction = Callable[[int], Array]

# Dirichlet values are kept until their stages have this many traces in all.
KEPT_VALUES = 10**7


class Stages:
    """Solves that equation. A *row* is one array of all unknowns: the cells', then the traces.

    If the capacity holds the state, the stage's history follows, since the operator depends on it.

    Args:
        discretisation: The problem.
        steps: Its steps.
        timer: Takes the times.
        method, rtol, petsc_options: As for ``Solver``.

    Attributes:
        size: The length of a row.
        is_linear: Whether the forms are.
        residual: That of the forms; None if they are linear.
        is_constant: Whether the operator also changes only with the step's length.
        method: The linear solver that was used last.
        rule: The quadrature rule for the state's value in all cells, after ``refresh``.
        typical_capacity: Gives the capacity at its points for a time, at the typical state.
    """

    def __init__(
        self,
        discretisation: Discretisation,
        steps: Steps,
        timer: Timer,
        method: str,
        rtol: float,
        petsc_options: Mapping[str, Any] | None,
    ) -> None:
        self.discretisation, self.steps, self.method = discretisation, steps, method
        self._rtol, self._timer = min(rtol, 1e-6), timer
        problem, measures = discretisation.resolved, discretisation.measures
        self._layout, self._grid = layout, grid = discretisation.layout, discretisation.grid
        self._iterate, self._fixed = discretisation.iterate, problem.boundary.fixed
        self._rate, rule = (
            problem.number(1),
            measures.rule(problem.everywhere, measures.data_degree),
        )
        self._reaction = quadrature_function(grid.mesh, *rule)

        symbols = layout.symbols()
        state, tests = (
            discretisation.fields(*self._iterate.functions),
            discretisation.fields(*symbols),
        )
        dx = measures.for_data(problem.everywhere)
        left = discretisation.state_form(state, tests)
        self._history, change = None, state.value
        if holds_state(problem.capacity):
            self._history = layout.unknowns["value"].new_function(grid)
            change -= self._history
        self._capacity_law = problem.at_state(problem.capacity, state.value)
        left += self._rate * self._capacity_law * change * tests.value * dx
        left += self._reaction * state.value * tests.value * dx
        right = discretisation.load(tests, state)
        self._blocks, self.is_linear = linearise(
            exact_form(left - right), self._iterate.functions, symbols
        )
        # A load that holds the state is part of the operator too.
        unknowns = set(self._iterate.functions)
        laws = [i for i in right.integrals() if unknowns & set(extract_coefficients(i))]
        self._in_operator, self._in_load = varying(left, ufl.Form(laws)), varying(right)
        self.is_constant = self.is_linear and not self._in_operator
        self.residual = None if self.is_linear else Residual(layout, self._blocks, self._fixed)
        self._newton = (
            None if self.residual is None else StateNewton(discretisation, self.residual, rtol)
        )

        self._options = method, chosen_options(petsc_options)
        self._plain = self._new_systems(self._operators(self.is_constant))
        self._with_reaction: Systems | None = None
        self._frozen: Systems | None = None
        self._cell_entries = grid.num_cells * layout.cell_size
        self.size = self._entries = self._cell_entries + grid.num_facets * layout.facet_size
        if self._history is not None:
            self.size += grid.num_cells * len(layout.indices("value"))
        # The cell unknowns that loads act on and that are read: often the value alone.
        self._loaded = {
            name: layout.indices(name) for name in sorted(discretisation.coupled - {"trace"})
        }
        self._loaded_entries = np.concatenate([each.ravel() for each in self._loaded.values()])
        self._loaded_spans = spans(each.size for each in self._loaded.values())

    def _operators(self, is_constant: bool) -> list[Any]:
        """For each stage, a key that is equal for equal operators."""
        return self.steps.rates.tolist() if is_constant else [*range(len(self.steps.rates))]

    def _new_systems(self, operators: list[Any]) -> Systems:
        layout = self._layout
        create = partial(
            CondensedSystem, layout, self._blocks, self._fixed, timer=self._timer, reused=True
        )
        return Systems(layout, operators, create, *self._options)

    def renew_reaction(self, varies: bool) -> None:
        """Drop the operators with an added reaction. It ``varies`` if each stage has its own."""
        if self._with_reaction is None:
            self._with_reaction = self._new_systems(
                self._operators(self.is_constant and not varies)
            )
        self._with_reaction.forget()

    def refresh(self) -> None:
        """Take in and check the present values of the data."""
        self.discretisation.refresh()
        problem, measures = self.discretisation.resolved, self.discretisation.measures
        degree, capacity = self._layout.unknowns["value"].degree, problem.capacity
        self.rule = RegionRule(measures, problem.everywhere, degree)
        self.typical_capacity = point_data(
            measures, problem.everywhere, problem.typical(capacity), "capacity"
        )
        if self._history is not None:
            self._capacity = at_quadrature(measures, self._capacity_law, problem.everywhere)
        self._kept_values: dict[float, Array] = {}
        self._constant_traces = self.discretisation.fixed_traces(0)
        self.discretisation.resolved.check_later(self.steps.times[1:])
        self._plain.forget()
        for systems in filter(None, (self._with_reaction, self._frozen)):
            systems.close()
        self._with_reaction = self._frozen = None
        self._hints: tuple[int, Hints] | None = None

    def take_parameters(self) -> None:
        """Check the present values of the parameters, and let the operators follow them."""
        self.discretisation.resolved.check_parameters(self.steps.times)
        self._plain.forget()
        self._hints = None

    def split(self, row: Array) -> Values:
        """Views of a row, by cell and by facet."""
        cells, traces = row[: self._cell_entries], row[self._cell_entries : self._entries]
        return cells.reshape(-1, self._layout.cell_size), traces.reshape(
            -1, self._layout.facet_size
        )

    def nodal(self, row: Array) -> Nodal:
        """Views of the unknowns in a row."""
        return self._layout.views(self.split(row))

    def new_load(self, value: Array) -> Nodal:
        """A load with some entries for the value, and zeros for all else that terms may add to."""
        grid = self._grid
        load = {"value": value, "trace": np.zeros((grid.num_facets, self._layout.facet_size))}
        for name in self._loaded.keys() - load.keys():
            load[name] = np.zeros((grid.num_cells, *self._loaded[name].shape))
        return load

    def _as_values(self, load: Nodal) -> Values:
        cells = np.zeros((self._grid.num_cells, self._layout.cell_size))
        for name in self._loaded:
            self._layout.view(cells, name)[:] = load[name]
        return cells, load["trace"]

    def _fixed_traces(self, t: float) -> Array:
        """The Dirichlet values at a time. Those of the first sweep are kept for the later ones."""
        if not self.discretisation.dirichlet_values.changing:
            return self._constant_traces
        if t in self._kept_values:
            traces = np.zeros_like(self._constant_traces)
            traces[self._fixed] = self._kept_values[t]
            return traces
        traces = self.discretisation.fixed_traces(t)
        if len(self._kept_values) * self._layout.trace_unknowns < KEPT_VALUES:
            self._kept_values[t] = traces[self._fixed]
        return traces

    def _prepared(self, systems: Systems, stage: int, reaction: Reaction | None) -> CondensedSystem:
        """The linear system in which to assemble a stage, with the operator's data set for it."""
        t = self.steps.stage_times[stage]
        # Changed forms may differentiate a callable.
        follow_data(self._in_operator, t, with_interpolants=self.discretisation.written.is_changed)
        self._rate.value = self.steps.rates[stage]
        self._reaction.x.array[:] = 0
        if reaction:
            assign(self._reaction, slice(self._grid.num_cells), reaction(stage))
        return systems.take(stage, partial(self._hints_at, t))

    def _hints_at(self, t: float) -> Hints:
        """The hints for the linear solver. Those for a flow that changes are renewed each step."""
        problem = self.discretisation.resolved
        changing = varying(problem.velocity, problem.diffusion)
        step = int(np.searchsorted(self.steps.times, t)) if changing else 0
        if self._hints is None or self._hints[0] != step:
            follow_data(changing, t, with_interpolants=True)
            self._hints = step, hints_for(problem)
        return self._hints[1]

    def guess_first(self, row: Array) -> None:
        """Complete a row that holds the initial state's value, as a guess for the first stage."""
        problem, state = self.discretisation, self.nodal(row)
        state["value"] += problem.start_level - problem.level
        state["trace"][:] = problem.start_level

    def capacity(self, t: float, state: Array | None) -> Array:
        """The capacity at the points of the ``rule``, for a time and the row of a state."""
        if self._history is None or state is None:
            return self.typical_capacity(t)
        self._iterate.set(*self.split(state))
        follow(varying(self._capacity_law), t)
        return self._capacity()

    def heat(self, stage: int, state: Array | None, values: Array) -> Array:
        """The moments of rate * capacity * some values, with the capacity at the state's row."""
        capacity = self.capacity(self.steps.stage_times[stage], state)
        return self.rule.mass_times(self.steps.rates[stage] * capacity, values)

    def _linearise_at(self, state: Array, history: Array | None = None) -> None:
        """Let the forms be taken at a row, with its own history or another."""
        self._iterate.set(*self.split(state))
        self._set_history(state[self._entries :] if history is None else history)

    def _set_history(self, values: Array) -> None:
        if self._history is not None:
            assign(self._history, slice(self._grid.num_cells), values, share=False)

    def solve(self, stage: int, history: Array, load: Nodal, guess: Array) -> Array:
        """The row of the state in a stage, for its history, the problem's data and a load."""
        t, loads = self.steps.stage_times[stage], self._as_values(load)
        self._set_history(history)
        if self._history is None:
            self._layout.view(loads[0], "value")[:] += self.heat(stage, None, history)
        try:
            system, fixed_traces = self._prepared(self._plain, stage, None), self._fixed_traces(t)
            follow(self._in_load, t)
            cells, traces = self.split(guess)
            if self._newton is None:
                # The tolerance is relative to the load, which the state's level would swamp.
                base = self.discretisation.constant_traces(self.discretisation.level, fixed_traces)
                system.assemble(base, loads=loads)
                start = None if self._plain.is_direct else traces - base
                cells, traces, outcome = system.solve(self._rtol, start)
            else:
                self._plain.forget()  # They are linearised at other states than the last.
                self._iterate.set(cells, np.where(self._fixed[:, None], fixed_traces, traces))
                outcome = self._newton.solve(system, self._no_state(t), loads)[-1]
                cells, traces = self._iterate.get()
        except NotFiniteError:
            with self._naming_time(t):
                checks.find_not_finite(
                    self.discretisation.resolved, self.discretisation.measures.data_degree
                )
                raise
        self.method = outcome.method
        kept = [] if self._history is None else [history]
        return np.concatenate([cells.ravel(), traces.ravel(), *kept])

    def _no_state(self, t: float) -> str:
        return (
            f"Newton's method found no state at the time {t:g}. Take shorter steps, and check that "
            "the nonlinear data or forms have a solution that stays finite."
        )

    def _naming_time(self, t: float) -> AbstractContextManager[None]:
        return checks.at_time(t)

    def solve_linearised(
        self,
        stage: int,
        load: Nodal,
        guess: Nodal,
        state: Array | None,
        reaction: Reaction | None,
        transposed: bool = False,
        row: Array | None = None,
    ) -> Nodal:
        """Solve for a load alone, without the problem's sources and boundary values.

        Args:
            stage: The stage's number.
            load: The load.
            guess: A solution whose traces an iterative solver may start from.
            state: The row at which a nonlinear operator is linearised.
            reaction: An added reaction.
            transposed: Whether to solve with the transposed operator, for the multipliers.
            row: Takes all unknowns. Without it, only those that the terms read may be found.
        """
        systems = self._with_reaction if reaction and self._with_reaction else self._plain
        if (system := systems.assembled(stage)) is None:
            if state is not None:
                self._linearise_at(state)
            (system := self._prepared(systems, stage, reaction)).assemble(None)
        options = self._rtol, None if systems.is_direct else guess["trace"], transposed
        if row is None and systems.are_much_used:
            return self._respond(system, load, *options)
        cell_load, trace_load = self._as_values(load)
        cells, traces, _ = system.solve_for(cell_load, trace_load, *options)
        if row is not None:
            row[: self._entries] = np.concatenate([cells.ravel(), traces.ravel()])
        return self._layout.views((cells, traces))

    def freeze(self, stage: int, rate: float, state: Array | None) -> None:
        """Assemble a stage's operator with another rate, at some row if it is nonlinear."""
        self._frozen = self._frozen or self._new_systems([0] * len(self.steps.rates))
        if state is not None:
            # The capacity's slope belongs to the stage's own rate, and is left out.
            self._linearise_at(state, history=self.nodal(state)["value"])
        self._frozen_system = self._prepared(self._frozen, stage, None)
        self._rate.value = rate
        self._frozen_system.assemble(None)

    def solve_frozen(self, load: Nodal) -> Nodal:
        """Solve with that operator for a load alone. Only what the terms read is found."""
        return self._respond(self._frozen_system, load, min(self._rtol, 1e-8), None, False)

    def _respond(self, system: CondensedSystem, load: Nodal, *options: Any) -> Nodal:
        """Solve by the shortcut for an operator that serves many loads."""
        count, loaded = self._grid.num_cells, self._loaded.items()
        joined = side_by_side([load[name].reshape(count, each.size) for name, each in loaded])
        cells, traces = system.responses(self._loaded_entries).solve(
            joined, load["trace"], *options
        )
        solution = {"trace": traces}
        for (name, each), span in zip(loaded, self._loaded_spans, strict=True):
            solution[name] = cells[:, span].reshape(count, *each.shape)
        return solution

    def close(self) -> None:
        """Destroy the PETSc objects."""
        for systems in filter(None, (self._plain, self._with_reaction, self._frozen)):
            systems.close()


def follow_data(terminals: list[Any], t: float, with_interpolants: bool) -> None:
    """Bring some data to a time; if asked, also the polynomials that interpolate callables."""
    for terminal in terminals:
        if with_interpolants and isinstance(terminal, Sampled):
            terminal.refresh(t)
        else:
            terminal.follow(t)
