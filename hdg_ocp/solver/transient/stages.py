"""The equation of one stage, and its linear system."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np

from hdg_ocp.condensation.broken import assign, broken_function
from hdg_ocp.condensation.local_solver import NotFiniteError
from hdg_ocp.condensation.spaces import Iterate, Spaces
from hdg_ocp.errors import ConvergenceError, InputError
from hdg_ocp.forms import HDGForms
from hdg_ocp.linalg.condensed import CondensedSystem
from hdg_ocp.linalg.options import chosen_options
from hdg_ocp.mesh.pointwise import exact_form
from hdg_ocp.problem import checks
from hdg_ocp.problem.callables import Sampled
from hdg_ocp.problem.clock import Clock, varying
from hdg_ocp.problem.fields import Nodal, nodal, split
from hdg_ocp.problem.resolved import ResolvedProblem
from hdg_ocp.problem.statement import TransientProblem
from hdg_ocp.runtime.arrays import Array
from hdg_ocp.runtime.parallel import norm, warn
from hdg_ocp.runtime.timing import Timer
from hdg_ocp.scheme import in_time
from hdg_ocp.scheme.derivatives import linearise
from hdg_ocp.scheme.operators import Operators, check_arguments
from hdg_ocp.solver.hints import hints_for

# An operator that serves all stages is factorised up to this many trace unknowns, by dimension.
DIRECT_LIMIT = {2: 1_000_000, 3: 100_000}
MAX_NEWTON_STEPS = 60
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
        self._feedback = broken_function(self.grid.mesh, 0)

        symbols = spaces.symbols()
        fields, tests = split(*self._iterate.functions)[0], split(*symbols)[0]
        left = self.operators.state(fields, tests)
        left += in_time.storage(resolved, self._rate, fields, tests, measures)
        left += self._feedback * fields.value * tests.value * measures.dx
        right = in_time.loads(resolved, tests, measures)
        self._blocks, self.is_linear = linearise(
            exact_form(left - right), self._iterate.functions, symbols
        )
        self.in_operator = varying(left)
        self._in_values = varying(*(piece.value for piece in resolved.dirichlet))
        self._in_loads = [*varying(right), *self._in_values]
        self._is_fixed = self.is_linear and not self.in_operator
        is_shared = self._is_fixed and len(set(steps.rates)) <= max(1, len(steps) // 8)
        if method == "auto" and is_shared and spaces.trace_unknowns <= DIRECT_LIMIT[self.grid.tdim]:
            method = "direct"
        self._options = method, chosen_options(petsc_options)
        self._systems: dict[bool, CondensedSystem] = {}
        self._cells = self.grid.num_cells * spaces.cells.element.space_dimension
        self.size = self._cells + self.grid.num_facets * spaces.facet_size

    def split(self, row: Array) -> tuple[Array, Array]:
        """Views of a row, by cell and by facet."""
        cell_size = self.spaces.cells.element.space_dimension
        cells, traces = row[: self._cells], row[self._cells :]
        return cells.reshape(-1, cell_size), traces.reshape(-1, self.spaces.facet_size)

    def nodal(self, row: Array) -> Nodal:
        """Views of the value and the trace in a row."""
        return nodal(*self.split(row), 0, 1, self.grid.tdim)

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
        self._values = self._boundary_values()
        self._assembled: dict[bool, float] = {}

    def _boundary_values(self) -> Array:
        return self.problem.dirichlet_traces() * self.problem.fixed[:, None]

    def move_to(self, t: float, with_data: bool = False) -> None:
        """Set the clock. The operator and the shapes follow it, and ``with_data`` the loads."""
        self.clock.value = t
        for source in self.in_operator:
            source.refresh() if isinstance(source, Sampled) else source.follow()
        for source in self._in_loads if with_data else ():
            source.follow()
        has_new_values = with_data and bool(self._in_values)
        if has_new_values:
            self._values = self._boundary_values()
        for control in self.problem.controls:
            if has_new_values or self.in_operator:
                control.channel.refresh()
            for source in (sources := getattr(control, "varying", ())):
                source.follow()
            if sources:
                control.refresh()

    def _system(self, stage: int, feedback: Array | None) -> CondensedSystem:
        """The linear system, with the forms set for a stage. A feedback has one of its own."""
        problem, key = self.problem, feedback is not None
        self._rate.value = self.steps.rates[stage]
        self._feedback.x.array[:] = 0
        if feedback is not None:
            assign(self._feedback, slice(self.grid.num_cells), feedback)
        if key not in self._systems:
            self._systems[key] = CondensedSystem(
                self.spaces,
                self._blocks,
                problem.fixed,
                *self._options,
                self._timer,
                self._is_fixed,
            )
        is_new = key not in self._assembled or (self.in_operator and stage % in_time.STAGES == 0)
        if is_new and self._options[0] != "direct":
            self._systems[key].advise(hints_for(self.grid, problem.velocity, problem.diffusion))
        self._assembled[key] = self.steps.rates[stage]
        return self._systems[key]

    def solve(self, stage: int, load: Array, guess: Array) -> Array:
        """The state in a stage, for the problem's data and a further load."""
        system, loads = self._system(stage, None), self.split(load)
        try:
            if not self.is_linear:
                return self._newton(system, loads, guess)
            system.assemble(self._values, loads=loads)
            return self._joined(*system.solve(self._rtol, self._start(guess)))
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
            # Against the largest so far: asking for a fall in each step would stall at kinks.
            last = size if last == np.inf else last
            step = self._joined(*system.solve(self._rtol))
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
        load: Array,
        guess: Array,
        state: Array | None,
        feedback: Array | None,
        transposed: bool = False,
    ) -> Array:
        """Solve without data, with the operator linearised at a ``state`` if it is nonlinear.

        A ``feedback`` adds to the reaction in each cell.
        """
        key = feedback is not None
        if not self._is_fixed or self._assembled.get(key) != self.steps.rates[stage]:
            if state is not None:
                self._iterate.set(*self.split(state))
            self._system(stage, feedback).assemble(None)
        solve = self._systems[key].solve_for
        return self._joined(*solve(*self.split(load), self._rtol, self._start(guess), transposed))

    def forget_feedback(self) -> None:
        """Let the next solve with a feedback take in its values."""
        self._assembled.pop(True, None)

    def _start(self, guess: Array) -> Array | None:
        return None if self.method == "direct" else self.split(guess)[1]

    def _joined(self, cells: Array, traces: Array, outcome: Any) -> Array:
        self.method = outcome.method
        return np.concatenate([cells.ravel(), traces.ravel()])

    def close(self) -> None:
        """Destroy the PETSc objects."""
        for system in self._systems.values():
            system.close()
