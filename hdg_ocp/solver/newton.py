"""Semismooth Newton, for bounds, sparsity and nonlinear forms.

Three things make it converge from afar. A line search on the dual cost deals with the kinks of the
control law. If its steps grow short, gamma is raised and then brought down in stages. And steps
are halved where a nonlinear form makes the residual grow.
"""

from hdg_ocp.condensation.kernels import Blocks
from hdg_ocp.errors import ConvergenceError
from hdg_ocp.linalg.krylov import ROUNDING, WORST_ACCEPTED, Outcome
from hdg_ocp.runtime.arrays import Array
from hdg_ocp.runtime.parallel import log, norm
from hdg_ocp.runtime.timing import Timer
from hdg_ocp.scheme.optimality import OptimalitySystem
from hdg_ocp.solver.line_search import DualSearch, ResidualSize, Step
from hdg_ocp.solver.sensors import LinearSystem

MAX_STEPS = 150
MAX_HALVINGS = 30
# A step shorter than this starts the stages.
STALLED = 0.1
# From stage to stage gamma falls by this factor, once the residual has fallen by it too.
STAGE_FACTOR = 10
# The linear solves of all stages but the last need no more than this.
STAGE_RTOL = 1e-6


class Newton:
    """Newton's method on an optimality system.

    Args:
        system: The optimality system.
        blocks: The forms of a step.
        linear: The linear system of those forms.
        timer: Takes the times.
    """

    def __init__(
        self,
        system: OptimalitySystem,
        blocks: Blocks,
        linear: LinearSystem,
        timer: Timer,
    ) -> None:
        self._system, self._linear, self._timer = system, linear, timer
        self._comm = system.grid.comm
        has_kinks = any(control.has_kinks for control in system.resolved.controls)
        self._dual_search = DualSearch(system) if has_kinks else None
        self._residual_size = (
            None if system.forms_are_linear() else ResidualSize(system, blocks, with_points=True)
        )
        self._last_gamma = 0.0

    def solve(self, boundary_values: Array, rtol: float, warm: bool) -> tuple[list[Outcome], float]:
        """Leave the solution in the iterate; return the linear solves and the relative residual.

        Args:
            boundary_values: The traces on the Dirichlet facets.
            rtol: The residual to reach, relative to that of zero.
            warm: Whether to start from the iterate, and not from zero.
        """
        system, fixed = self._system, self._system.resolved.fixed
        goal = system.gamma
        cells, traces = system.iterate.get()
        system.iterate.set(0 * cells, boundary_values)
        self._linear.assemble(None)
        reference = self._linear.load_size()
        self._outcomes: list[Outcome] = []
        if reference == 0:
            return self._outcomes, 0.0
        self._largest_size = 0.0
        if warm:
            traces[fixed] = boundary_values[fixed]
            system.iterate.set(cells, traces)
            if self._dual_search and self._last_gamma > goal:
                system.set_gamma(self._last_gamma)
                self._next_stage(goal)
            else:
                self._linear.assemble(None)
        residual = self._iterate(goal, reference, rtol)
        self._last_gamma = goal
        return self._outcomes, residual

    def _iterate(self, goal: float, reference: float, rtol: float) -> float:
        system, linear = self._system, self._linear
        stage_start, may_raise_gamma = 0.0, True
        while True:
            residual, gamma = linear.load_size() / reference, system.gamma
            stage_start = stage_start or residual
            is_converged = residual <= max(rtol, self._attainable(reference))
            if gamma == goal and is_converged:
                return residual
            if len(self._outcomes) >= MAX_STEPS:
                raise ConvergenceError(self._advice(residual, rtol, gamma, goal))
            if gamma > goal and (is_converged or residual < stage_start / STAGE_FACTOR):
                self._next_stage(goal)
                stage_start = 0.0
                continue
            # The first step is whole, so that the adjoint equation holds from then on.
            search = self._dual_search if self._outcomes else None
            step = self._step(min(rtol / residual / 2, 0.1) if gamma == goal else STAGE_RTOL)
            with self._timer.phase("line search"):
                length = self._advance(step, search(step) if search else 1.0)
            log(
                self._comm,
                f"Newton step {len(self._outcomes)}: residual {residual:.1e}, length {length:.2g}, "
                f"{self._outcomes[-1].iterations} iterations"
                + (f", gamma {gamma:.1e}" if gamma > goal else ""),
            )
            if search and may_raise_gamma and length < STALLED and search.gain > gamma:
                system.set_gamma(search.gain)
                stage_start, may_raise_gamma = 0.0, False
            linear.assemble(None)

    def _attainable(self, reference: float) -> float:
        """The residual that rounding leaves."""
        system = self._system
        values = system.spaces.without_fluxes(system.iterate.get()[0])
        return min(10 * ROUNDING * norm(self._comm, values) / reference, WORST_ACCEPTED)

    def _step(self, rtol: float) -> Step:
        cells, traces, outcome = self._linear.solve(rtol)
        self._outcomes.append(outcome)
        return cells, traces

    def _next_stage(self, goal: float) -> None:
        """Lower gamma, and predict the new solution with the old active set."""
        system = self._system
        before = system.gamma
        gamma = before / STAGE_FACTOR if before > 2 * STAGE_FACTOR * goal else goal
        system.set_gamma(gamma, deciding=before)
        self._linear.assemble(None)
        self._advance(self._step(STAGE_RTOL), 1.0)
        log(self._comm, f"Newton step {len(self._outcomes)}: gamma lowered to {gamma:.1e}")
        system.set_gamma(gamma)
        self._linear.assemble(None)

    def _advance(self, step: Step, length: float) -> float:
        """Go along a step, and less far if a nonlinear form demands it. Returns the length."""
        iterate, size_of = self._system.iterate, self._residual_size
        start = iterate.get()

        def go(length: float) -> None:
            iterate.set(*(x + length * change for x, change in zip(start, step, strict=True)))

        if size_of is None:
            go(length)
            return length
        # Against the largest so far: asking for a fall in each step would stall at the kinks.
        self._largest_size = max(self._largest_size, size_of())
        for _ in range(MAX_HALVINGS):
            go(length)
            if size_of() <= self._largest_size:
                break
            length /= 2
        return length

    def _advice(self, residual: float, rtol: float, gamma: float, goal: float) -> str:
        where = f" at gamma = {gamma:.1e}, on the way to {goal:.1e}" if gamma > goal else ""
        cure = "Use a larger gamma or a finer mesh"
        if self._residual_size:
            cure = (
                "Check that the changed forms have a solution; smooth or weaken their nonlinearity"
            )
        return (
            f"Newton's method stopped after {len(self._outcomes)} steps with a relative residual "
            f"of {residual:.1e}, not {rtol:.1e}{where}. {cure}. To approach a hard problem, "
            "change a Constant in stages with one Solver: each solve starts from the last."
        )
