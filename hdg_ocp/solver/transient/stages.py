"""The equation of one stage, and its linear system."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np

from hdg_ocp.condensation.broken import assign, quadrature_function
from hdg_ocp.condensation.local_solver import NotFiniteError
from hdg_ocp.condensation.spaces import Iterate, Spaces
from hdg_ocp.errors import ConvergenceError, InputError
from hdg_ocp.forms import HDGForms
from hdg_ocp.linalg.condensed import CondensedSystem
from hdg_ocp.linalg.hints import Hints
from hdg_ocp.linalg.options import chosen_options
from hdg_ocp.mesh.pointwise import exact_form
from hdg_ocp.problem import checks
from hdg_ocp.problem.callables import Sampled
from hdg_ocp.problem.clock import Clock, varying
from hdg_ocp.problem.fields import Nodal, nodal, split
from hdg_ocp.problem.resolved import ResolvedProblem
from hdg_ocp.problem.statement import TransientProblem
from hdg_ocp.runtime.arrays import Array
from hdg_ocp.runtime.parallel import anywhere, norm, warn
from hdg_ocp.runtime.timing import Timer
from hdg_ocp.scheme import in_time
from hdg_ocp.scheme.derivatives import linearise
from hdg_ocp.scheme.operators import Operators, check_arguments
from hdg_ocp.solver.hints import hints_for
from hdg_ocp.solver.transient.systems import Systems

# Gives a further reaction in a stage, at the points of the rule for data.
Reaction = Callable[[int], Array]

MAX_NEWTON_STEPS = 60
# Dirichlet values are kept until their stages have this many traces in all.
KEPT_VALUES = 10**7
# The data whose values are checked at each time, if they change.
CHECKED = ("diffusion", "capacity", "weight", "lower", "upper", "sparsity")


class Stages:
    """The state equation in a stage. Its unknowns and loads are rows: the cells', then the traces.

    Args:
        problem: The problem.
        steps: Its steps.
        timer: Takes the times.
        degree, tau, forms, method, rtol, petsc_options, quadrature_degree: As for ``Solver``.

    Attributes:
        size: The length of a row.
        is_linear: Whether the forms are.
        method: The linear solver that was used last.
    """

    def __init__(
        self,
        problem: TransientProblem,
        steps: in_time.Steps,
        timer: Timer,
        *,
        degree: int = 1,
        tau: Any = None,
        forms: type[HDGForms] = HDGForms,
        method: str = "auto",
        rtol: float = 1e-10,
        petsc_options: Mapping[str, Any] | None = None,
        quadrature_degree: int | None = None,
    ) -> None:
        check_arguments(degree, forms, quadrature_degree)
        self.steps, self.grid, self.method = steps, problem.domain.grid, method
        self.clock, self._rtol, self._timer = Clock.of(self.grid), min(rtol, 1e-6), timer
        self.spaces = spaces = Spaces(self.grid, int(degree), ("state",))
        self.problem = resolved = ResolvedProblem(problem, spaces.degree)
        resolved.data.remarks.clear()  # The problem has made these already.
        self.operators = Operators(resolved, spaces, tau, None, forms, quadrature_degree)
        self.measures = measures = self.operators.measures
        warn(self.grid.comm, resolved.data.remarks)
        self._iterate, self._rate = Iterate(spaces), resolved.number(1)
        rule = measures.rule(resolved.everywhere, measures.data_degree)
        self._feedback = quadrature_function(self.grid.mesh, *rule)

        symbols = spaces.symbols()
        fields, tests = split(*self._iterate.functions)[0], split(*symbols)[0]
        left = self.operators.state(fields, tests)
        left += in_time.storage(resolved, self._rate, fields, tests, measures)
        left += self._feedback * fields.value * tests.value * measures.for_data(resolved.everywhere)
        right = in_time.loads(resolved, tests, measures)
        self._blocks, self.is_linear = linearise(
            exact_form(left - right), self._iterate.functions, symbols
        )
        self.in_operator = varying(left)
        self._in_values = varying(*(piece.value for piece in resolved.dirichlet))
        self._in_loads = varying(right)
        self.is_fixed = self.is_linear and not self.in_operator
        self._has_walls = anywhere(self.grid.comm, resolved.multipliers)
        self._options = method, chosen_options(petsc_options)
        self._plain = self._new_systems(self.is_fixed)
        self._with_feedback: Systems | None = None
        self._hints: tuple[int, Hints] | None = None
        self._cells = self.grid.num_cells * spaces.cells.element.space_dimension
        self.size = self._cells + self.grid.num_facets * spaces.facet_size

    def _new_systems(self, is_fixed: bool) -> Systems:
        spaces, rates = self.spaces, self.steps.rates.tolist()
        arguments = spaces, self._blocks, self.problem.fixed
        create = partial(CondensedSystem, *arguments, timer=self._timer, reused=True)
        operators: list[Any] = rates if is_fixed else [*range(len(rates))]
        return Systems(spaces, operators, create, *self._options, self.operators.is_changed)

    def renew_feedback(self, varies: bool) -> None:
        """Take in its values again. It ``varies`` if they differ between the stages."""
        if self._with_feedback is None:
            self._with_feedback = self._new_systems(self.is_fixed and not varies)
        self._with_feedback.forget()

    def split(self, row: Array) -> tuple[Array, Array]:
        """Views of a row, by cell and by facet."""
        cell_size = self.spaces.cells.element.space_dimension
        cells, traces = row[: self._cells], row[self._cells :]
        return cells.reshape(-1, cell_size), traces.reshape(-1, self.spaces.facet_size)

    def nodal(self, row: Array) -> Nodal:
        """Views of the value and the trace in a row."""
        return nodal(*self.split(row), 0, 1, self.grid.tdim)

    def load(self, value: Array) -> Nodal:
        """A load on the values alone."""
        return Nodal(value, np.zeros((self.grid.num_facets, self.spaces.facet_size)))

    def _in_rows(self, load: Nodal) -> tuple[Array, Array]:
        row = np.zeros(self.size)
        self.nodal(row).value[:] = load.value
        return self.split(row)[0], load.trace

    def refresh(self) -> None:
        """Take in and check the present values of the data."""
        problem = self.problem
        checks.check_cells(self.grid)
        converted = problem.data.converted
        watched = varying(*(v for role, v in converted if any(w in role.name for w in CHECKED)))
        for t in self.steps.times[:0:-1] if watched else ():
            self.clock.value = t
            for source in watched:
                source.follow()
            with self._named_time():
                problem.check()
        self.clock.value = 0
        for source in varying(*(value for _, value in converted)):
            source.follow()
        problem.refresh()
        self.operators.warn_if_unstable()
        self._kept_values: dict[float, Array] = {}
        self._values = self._boundary_values()
        self._plain.forget()
        if self._with_feedback is not None:
            self._with_feedback.close()
        self._with_feedback, self._hints = None, None

    def _boundary_values(self) -> Array:
        """The Dirichlet values. Those of the first sweep are kept for the later ones."""
        fixed, t = self.problem.fixed, float(self.clock.value)
        values = np.zeros((len(fixed), self.spaces.facet_size))
        if t in self._kept_values:
            values[fixed] = self._kept_values[t]
            return values
        for source in self._in_values:
            source.follow()
        values[fixed] = own = self.problem.dirichlet_traces()[fixed]
        if (
            not self._has_walls
            and len(self._kept_values) * self.spaces.trace_unknowns < KEPT_VALUES
        ):
            self._kept_values[t] = own
        return values

    def move_to(self, t: float, with_data: bool = False) -> None:
        """Set the clock. The controls' channels and shapes follow it, and ``with_data`` all."""
        self.clock.value = t
        if with_data or self._has_walls:
            self._follow_operator()
        for source in self._in_loads if with_data else ():
            source.follow()
        has_new_values = with_data and bool(self._in_values)
        if has_new_values:
            self._values = self._boundary_values()
        for control in self.problem.controls:
            if self._has_walls and (has_new_values or self.in_operator):
                control.channel.refresh()
            for source in (sources := getattr(control, "varying", ())):
                source.follow()
            if sources:
                control.refresh()

    def _follow_operator(self) -> None:
        for source in self.in_operator:
            if isinstance(source, Sampled) and self.operators.is_changed:
                source.refresh()  # They may differentiate it.
            else:
                source.follow()

    def _system(self, systems: Systems, stage: int, feedback: Reaction | None) -> CondensedSystem:
        """The linear system for a stage, with the forms set for it."""
        self._rate.value = self.steps.rates[stage]
        self._feedback.x.array[:] = 0
        if feedback:
            assign(self._feedback, slice(self.grid.num_cells), feedback(stage))
        return systems.take(stage, self._present_hints)

    def _present_hints(self) -> Hints:
        """Those for a flow that changes are renewed in each step."""
        velocity, diffusion = self.problem.velocity, self.problem.diffusion
        sources = varying(velocity, diffusion)
        step = int(np.searchsorted(self.steps.times, self.clock.value)) if sources else 0
        if self._hints is None or self._hints[0] != step:
            for source in sources:
                getattr(source, "refresh", source.follow)()
            self._hints = step, hints_for(self.grid, velocity, diffusion)
        return self._hints[1]

    def solve(self, stage: int, load: Nodal, guess: Array) -> Array:
        """The state in a stage, for the problem's data and a further load."""
        system, loads = self._system(self._plain, stage, None), self._in_rows(load)
        try:
            if not self.is_linear:
                self._plain.forget()  # They are linearised at other states than the last.
                return self._newton(system, loads, guess)
            system.assemble(self._values, loads=loads)
            return self._solved(system, guess)
        except NotFiniteError:
            with self._named_time():
                checks.find_not_finite(self.problem, self.measures.data_degree)
                raise

    @contextmanager
    def _named_time(self) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            raise type(error)(f"At the time {self.clock.value:g}: {error}") from None

    def _newton(self, system: CondensedSystem, loads: tuple[Array, Array], guess: Array) -> Array:
        state, fixed, comm = guess.copy(), self.problem.fixed, self.grid.comm
        self.split(state)[1][fixed] = self._values[fixed]
        step, last = 0 * state, np.inf
        for _ in range(MAX_NEWTON_STEPS):
            self._iterate.set(*self.split(state + step))
            try:
                system.assemble(None, loads=loads)
                size = system.load_size()
            except NotFiniteError:
                if last == np.inf:
                    raise
                size = np.inf
            if size > last:
                step /= 2
                continue
            state += step
            # Against the first: asking for a fall in each step would stall at kinks.
            last = size if last == np.inf else last
            step = self._solved(system, None)
            change, whole = (norm(comm, self.nodal(row).value) for row in (step, state + step))
            if change <= np.sqrt(self._rtol) / 100 * whole:  # The next would be its square.
                return state + step
        raise ConvergenceError(
            f"Newton's method found no state at the time {self.clock.value:g}. Take shorter "
            "steps, and check that the changed forms have a solution that stays finite."
        )

    def respond(
        self,
        stage: int,
        load: Nodal,
        guess: Nodal,
        state: Array | None,
        feedback: Reaction | None,
        transposed: bool = False,
        whole: Array | None = None,
    ) -> Nodal:
        """Solve without data, with the operator linearised at a ``state`` if it is nonlinear.

        A ``feedback`` adds to the reaction. ``whole`` takes the row of all fields.
        """
        systems = (feedback and self._with_feedback) or self._plain
        if (system := systems.assembled(stage)) is None:
            if state is not None:
                self._iterate.set(*self.split(state))
            self._follow_operator()
            (system := self._system(systems, stage, feedback)).assemble(None)
        start = None if systems.is_direct else guess.trace
        if whole is None and systems.are_much_used:
            return Nodal(*system.responses().solve(*load, self._rtol, start, transposed))
        row = _joined(*system.solve_for(*self._in_rows(load), self._rtol, start, transposed))
        if whole is not None:
            whole[:] = row
        return self.nodal(row)

    def _solved(self, system: CondensedSystem, guess: Array | None) -> Array:
        start = None if guess is None or self._plain.is_direct else self.split(guess)[1]
        cells, traces, outcome = system.solve(self._rtol, start)
        self.method = outcome.method
        return _joined(cells, traces)

    def close(self) -> None:
        """Destroy the PETSc objects."""
        for systems in filter(None, (self._plain, self._with_feedback)):
            systems.close()


def _joined(cells: Array, traces: Array, *_: Any) -> Array:
    return np.concatenate([cells.ravel(), traces.ravel()])
