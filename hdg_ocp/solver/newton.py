"""Semismooth Newton, for bounds, sparsity and nonlinear forms.

Three things make it converge from afar. A line search on the dual cost deals with the kinks of the
control laws. If its steps grow short, as for a tiny gamma, an interior-point path leads close to
the solution. And steps are halved where a nonlinear form makes the residual grow.
"""

from hdg_ocp.condensation.kernels import Blocks
from hdg_ocp.errors import ConvergenceError
from hdg_ocp.linalg.krylov import ROUNDING, WORST_ACCEPTED, Outcome
from hdg_ocp.runtime.arrays import Array
from hdg_ocp.runtime.parallel import log, norm
from hdg_ocp.runtime.timing import Timer
from hdg_ocp.scheme.optimality import OptimalitySystem
from hdg_ocp.solver.interior_point import InteriorPath
from hdg_ocp.solver.kinks import Kinks
from hdg_ocp.solver.line_search import DualSearch, Step
from hdg_ocp.solver.residual import Residual
from hdg_ocp.solver.sensors import LinearSystem

MAX_STEPS = 150
MAX_HALVINGS = 30
# A warm start counts as this many steps done, in deciding to take the interior path.
WARM_STEPS = 5
# The interior path ends when the controls differ from their laws by this share.
CLOSE = 1e-6
# Far from the solution, the linear solves reach only these relative residuals.
INEXACT, PREDICTOR = 1e-4, 1e-2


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
        self._kinks = Kinks(system, system.law_models.values(), system.adjoint_values)
        self._dual_search = DualSearch(system, self._kinks) if system.law_models else None
        self._residual_size = None if system.forms_are_linear() else Residual(system, blocks).size
        self._last_gamma = 0.0

    def solve(
        self, boundary_values: Array, rtol: float, warm: bool, gain: float = 0
    ) -> tuple[list[Outcome], float]:
        """Leave the solution in the iterate; return an outcome for each step, and the residual.

        Args:
            boundary_values: The traces on the Dirichlet facets.
            rtol: The residual to reach, relative to that of zero.
            warm: Whether to start from the iterate, and not from zero.
            gain: A factor by which it is enough to lower the first residual.
        """
        system, kinks, fixed = self._system, self._kinks, self._system.resolved.fixed
        cells, traces = system.iterate.get()
        system.iterate.set(0 * cells, boundary_values)
        kinks.refresh()
        zero = 0 * kinks.slope
        slope = kinks.ramps.tangent(kinks.argument(cells, traces) if warm else zero)[0]
        kinks.set(slope, kinks.ramps(zero))
        self._assemble(is_first=True)
        self._reference, self._largest_size = self._linear.load_size(), 0.0
        self._outcomes: list[Outcome] = []
        if self._reference == 0:
            return self._outcomes, 0.0
        last_gamma, self._last_gamma = self._last_gamma, 0.0
        if warm:
            traces[fixed] = boundary_values[fixed]
            system.iterate.set(cells, traces)
            if self._dual_search and last_gamma > system.gamma:
                self._keep_active_set(last_gamma)
            kinks.follow_iterate()
            self._assemble()
        residual = self._iterate(max(rtol, gain * self._residual()), WARM_STEPS * warm)
        self._last_gamma = system.gamma
        return self._outcomes, residual

    def _iterate(self, rtol: float, head_start: int) -> float:
        may_go_inside, is_new = True, True
        while (residual := self._residual()) > max(rtol, self._attainable()):
            self._check_steps(residual, rtol)
            needed, search = min(rtol / residual / 2, 0.1), self._dual_search
            step = self._step(max(needed, min(INEXACT, residual)) if is_new else needed, is_new)
            with self._timer.phase("line search"):
                # The first step is whole, so that the adjoint equation holds from then on.
                if search is None or len(self._outcomes) == 1:
                    length, is_stalled = 1.0, search is not None and search.overshoots(step)
                else:
                    length = search(step)
                    # The later it is, the less a fresh start gains.
                    is_stalled = length < 1 / (head_start + len(self._outcomes))
                length = self._advance(step, length, follow_laws=True)
            self._log(f"residual {residual:.1e}, length {length:.2g}")
            if is_stalled and may_go_inside:
                self._follow_interior_path(rtol)
                may_go_inside = False
            # If the linear system stays the same, the next solve only finishes this one.
            has_changed = self._kinks.follow_iterate() or self._residual_size is not None
            is_new = has_changed or not is_new
            self._assemble()
        return residual

    def _follow_interior_path(self, rtol: float) -> None:
        """Start near the iterate's controls, and stop where the laws almost hold."""
        kinks, iterate = self._kinks, self._system.iterate

        def hold(controls: Array) -> Array:
            kinks.set(0 * controls, controls)
            self._assemble()
            self._advance(self._step(INEXACT), 1.0, follow_laws=False)
            self._log("with the controls held")
            return kinks.argument(*iterate.get())

        path = InteriorPath(kinks, self._comm, kinks.argument(*iterate.get()), hold)
        z = kinks.argument(*iterate.get())

        def solve(is_predictor: bool) -> Step:
            self._assemble()
            return self._step(PREDICTOR if is_predictor else INEXACT, is_new=is_predictor)

        while True:
            step, length = path.step(z, solve)
            path.advance(length := self._advance(step, length, follow_laws=False))
            z = kinks.argument(*iterate.get())
            mismatch = path.mismatch(z)
            self._log(f"inside the bounds, mismatch {mismatch:.1e}, length {length:.2g}")
            if mismatch <= CLOSE:
                return
            self._check_steps(mismatch, rtol)

    def _keep_active_set(self, last_gamma: float) -> None:
        """Predict the solution for a lower gamma with the bounds that were active for the last."""
        kinks, ratio = self._kinks, self._system.gamma / last_gamma
        z, shift = kinks.argument(*self._system.iterate.get()), kinks.ramps.shift
        kinks.set(*kinks.ramps.tangent(shift + ratio * (z - shift)))
        self._assemble()
        self._advance(self._step(INEXACT), 1.0, follow_laws=False)
        self._log("with the last active set")

    def _assemble(self, is_first: bool = False) -> None:
        """Assemble at the iterate. With linear forms, only changed slopes change the matrix."""
        changed = self._kinks.changed_cells()
        is_known = not is_first and self._residual_size is None
        self._linear.assemble(None, changed if is_known else None)

    def _residual(self) -> float:
        return self._linear.load_size() / self._reference

    def _attainable(self) -> float:
        """The residual that rounding leaves."""
        system = self._system
        values = system.spaces.without_fluxes(system.iterate.get()[0])
        return min(10 * ROUNDING * norm(self._comm, values) / self._reference, WORST_ACCEPTED)

    def _step(self, rtol: float, is_new: bool = True) -> Step:
        """Solve, as a new step or as a further part of the last."""
        cells, traces, outcome = self._linear.solve(rtol)
        if not is_new:
            outcome.iterations += self._outcomes.pop().iterations
        self._outcomes.append(outcome)
        return cells, traces

    def _advance(self, step: Step, length: float, follow_laws: bool) -> float:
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
            if follow_laws:
                self._kinks.follow_iterate()
            if size_of() <= self._largest_size:
                break
            length /= 2
        return length

    def _log(self, words: str) -> None:
        count, iterations = len(self._outcomes), self._outcomes[-1].iterations
        log(self._comm, f"Newton step {count}: {words}, {iterations} iterations")

    def _check_steps(self, residual: float, rtol: float) -> None:
        if len(self._outcomes) < MAX_STEPS:
            return
        cure = "Use a larger gamma or a finer mesh"
        if self._residual_size is not None:
            cure = (
                "Check that the changed forms have a solution; smooth or weaken their nonlinearity"
            )
        raise ConvergenceError(
            f"Newton's method stopped after {len(self._outcomes)} steps with a relative residual "
            f"of {residual:.1e}, not {rtol:.1e}. {cure}. To approach a hard problem, "
            "change a Constant in stages with one Solver: each solve starts from the last."
        )
