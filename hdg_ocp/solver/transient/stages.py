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
from hdg_ocp.linalg.options import Options, chosen_options
from hdg_ocp.linalg.traces import DIRECT_LIMIT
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

# An operator that is kept is factorised up to this many trace unknowns, by dimension.
KEPT_LIMIT = {2: 1_000_000, 3: 100_000}
# Operators that differ from stage to stage are kept too, as far as these limits allow. MUMPS takes
# communicators, of which MPI has about 2000.
KEPT_BYTES, MAX_MUMPS_INSTANCES = 2**30, 128
# On one rank, PETSc's own factors solve several times faster than those of MUMPS.
OWN_LU = {"pc_factor_mat_solver_type": "petsc", "pc_factor_mat_ordering_type": "nd"}
OWN_LU_LIMIT = {2: 200_000, 3: 15_000}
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
        self._has_walls = anywhere(self.grid.comm, resolved.multipliers)
        self._choose_method(method, chosen_options(petsc_options))
        self._systems: dict[Any, CondensedSystem] = {}
        self._cells = self.grid.num_cells * spaces.cells.element.space_dimension
        self.size = self._cells + self.grid.num_facets * spaces.facet_size

    def _choose_method(self, method: str, options: Options) -> None:
        """Factorise where each factorisation serves many solves, and keep as many as fit."""
        spaces, comm, dim = self.spaces, self.grid.comm, self.grid.tdim
        unknowns, steps = spaces.trace_unknowns, self.steps
        operators = len(set(steps.rates)) if self._is_fixed else len(steps.rates)
        # Generous for the factors of the cells and of the traces, as measured on uniform meshes.
        per_row = spaces.facet_size * unknowns ** (0.3 if dim == 2 else 0.42)
        size = 2**18 + 16 * (
            spaces.cell_unknowns * spaces.cells.element.space_dimension + unknowns * per_row
        )
        is_own_lu = comm.size == 1 and not options and unknowns <= OWN_LU_LIMIT[dim]
        fitting = min(int(KEPT_BYTES // size), 10**4 if is_own_lu else MAX_MUMPS_INSTANCES)
        is_kept = operators <= max(1, fitting)
        if method == "auto" and unknowns <= (KEPT_LIMIT if is_kept else DIRECT_LIMIT)[dim]:
            method = "direct"
        self._is_hinted = method != "direct"
        self._most_systems = 0 if self._is_hinted else fitting
        self._options = method, OWN_LU if is_own_lu and method == "direct" else options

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
        self._holds: dict[Any, Any] = {}

    def _boundary_values(self) -> Array:
        return self.problem.dirichlet_traces() * self.problem.fixed[:, None]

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
            if has_new_values or self.in_operator:
                control.channel.refresh()
            for source in (sources := getattr(control, "varying", ())):
                source.follow()
            if sources:
                control.refresh()

    def _follow_operator(self) -> None:
        for source in self.in_operator:
            if isinstance(source, Sampled) and (self._is_hinted or self.operators.is_changed):
                source.refresh()  # These may take its polynomials too.
            else:
                source.follow()

    def _place(self, stage: int, has_feedback: bool) -> tuple[Any, Any]:
        """What tells a stage's operator from others, and which of the systems is to hold it."""
        key = (has_feedback, self.steps.rates[stage] if self._is_fixed else stage)
        has_room = key in self._systems or len(self._systems) < self._most_systems
        return key, key if has_room else has_feedback

    def _system(self, stage: int, feedback: Array | None) -> CondensedSystem:
        """The linear system for a stage, with the forms set for it."""
        problem, (key, place) = self.problem, self._place(stage, feedback is not None)
        self._rate.value = self.steps.rates[stage]
        self._feedback.x.array[:] = 0
        if feedback is not None:
            assign(self._feedback, slice(self.grid.num_cells), feedback)
        if place not in self._systems:
            self._systems[place] = CondensedSystem(
                self.spaces, self._blocks, problem.fixed, *self._options, self._timer, reused=True
            )
        is_new = place not in self._holds or (self.in_operator and stage % in_time.STAGES == 0)
        if is_new and self._is_hinted:
            self._systems[place].advise(hints_for(self.grid, problem.velocity, problem.diffusion))
        self._holds[place] = key
        return self._systems[place]

    def solve(self, stage: int, load: Array, guess: Array) -> Array:
        """The state in a stage, for the problem's data and a further load."""
        system, loads = self._system(stage, None), self.split(load)
        try:
            if not self.is_linear:
                for has_feedback in (False, True):  # They were linearised at another state.
                    self._holds.pop(self._place(stage, has_feedback)[1], None)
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
        key, place = self._place(stage, feedback is not None)
        if self._holds.get(place) != key:
            if state is not None:
                self._iterate.set(*self.split(state))
            self._follow_operator()
            self._system(stage, feedback).assemble(None)
        solve = self._systems[place].solve_for
        return self._joined(*solve(*self.split(load), self._rtol, self._start(guess), transposed))

    def _start(self, guess: Array) -> Array | None:
        return None if self.method == "direct" else self.split(guess)[1]

    def _joined(self, cells: Array, traces: Array, outcome: Any) -> Array:
        self.method = outcome.method
        return np.concatenate([cells.ravel(), traces.ravel()])

    def close(self) -> None:
        """Destroy the PETSc objects."""
        for system in self._systems.values():
            system.close()
