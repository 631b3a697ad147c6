"""The search for the optimal duals.

It minimises the dual cost, which is convex and has a gradient even with bounds and sparsity. The
unknown is a stand-in for the state. The duals p are the adjoint for that stand-in, the control is
law(p), and the stand-in *lags* behind that control's state by e. In the targets' norm, e is minus
the gradient, and the cost is at most |e|^2 / 2 above its least.

Each pair of sweeps finds e and adds it to the directions, and the step is the best along all of
them. Without kinks, that is the method of conjugate gradients with full orthogonalisation. With
kinks, it loses nothing when the active set changes, where Newton's method would start its
conjugate gradients anew. A nonlinear form adds Gauss-Newton steps around all this.
"""

from collections.abc import Callable

import numpy as np

from hdg_ocp.errors import ConvergenceError
from hdg_ocp.runtime.arrays import Array
from hdg_ocp.runtime.parallel import log
from hdg_ocp.runtime.tapes import Tape, Tapes, combine
from hdg_ocp.solver.transient.directions import Directions, Preconditioned
from hdg_ocp.solver.transient.feedback import Feedback
from hdg_ocp.solver.transient.sweeps import Record, Sweeps

MAX_STEPS, MAX_ITERATIONS, MAX_HALVINGS = 300, 5000, 20
# The preconditioner takes over once the Hessian has shown an eigenvalue above the first of these,
# or above the second if it needs an operator for each stage where the state does not.
STIFF = 15, 2000
# It needs rounded kinks. The barrier that rounds them starts at this share of the gap, and falls by
# this factor whenever |e|^2 / 2 is below this multiple of the cost that the rounding adds.
FIRST_BARRIER, FALL, CENTRED = 1, 10, 3
# It takes new slopes after each fall, and after this many iterations.
STALE = 8
# For a nonlinear form, a step may leave this share of what it gains.
INEXACT = 1e-2
# A gap below this share of the state's square is lost in rounding.
ROUNDING = 1e-18


class Optimiser:
    """The iterate, and the means to improve it.

    Args:
        sweeps: The sweeps.
        tapes: Gives room for the vectors.
        records: Take the state and the adjoint.
        keep: Takes the duals after each iteration that has lowered the cost.

    Attributes:
        duals: The iterate.
        costs: Its misfit, its price and its L1 term.
        pairs: The pairs of sweeps in each step.
    """

    # Its own, and two directions.
    VECTORS = 9

    def __init__(
        self,
        sweeps: Sweeps,
        tapes: Tapes,
        records: tuple[Record, Record],
        keep: Callable[[Tape], None],
    ) -> None:
        self._sweeps, self._controls, self._comm = sweeps, sweeps.controls, sweeps.comm
        self._records, self._keep, self._tapes = records, keep, tapes
        rows, size, self._is_linear = (
            len(sweeps.steps.weights),
            sweeps.controls.size,
            sweeps.stages.is_linear,
        )
        self.duals, self._adjoint, self._applied, self._loads = (
            tapes.new(rows, size) for _ in range(4)
        )
        self._before = tapes.new(rows, 0 if self._is_linear else size)
        self._feedback, self._is_stiff = Feedback(sweeps), False
        self.pairs: list[int] = []

    def solve(self, rtol: float) -> float:
        """Improve the duals until the cost is within ``rtol`` of its least. Returns that bound."""
        self._rtol, last = rtol, np.inf
        gap = self._evaluate(is_first=True)
        # If a linear problem gains so little, the sweeps' own errors are all that is left.
        while gap > self._goal(self.costs) and not (self._is_linear and gap > last / 4):
            if len(self.pairs) == MAX_STEPS:
                raise ConvergenceError(self._advice(gap))
            last, count = gap, self._sweeps.count
            if not self._is_linear:
                combine(self._before, (1, self.duals))
            gap = self._settle(*self._descend(gap))
            self.pairs.append(self._sweeps.count - count)
        if not self.pairs:  # The first adjoint is seldom the last, so its fields were not found.
            self._sweeps.duals(self._adjoint, self._records[1])
            self._sweeps.count -= 1
        return float(gap / max(sum(self.costs), gap)) if gap > 0 else 0.0

    def _goal(self, costs: list[float]) -> float:
        """The gap to reach. A control that can change little of the cost is to be accurate too."""
        size = min(sum(costs), 100 * sum(costs[1:]))
        return max(self._rtol * size, ROUNDING * self._sweeps.magnitude)

    def _evaluate(self, lags: bool = False, is_first: bool = False) -> float:
        """Find the costs, and the adjoint z of the state or of its stand-in.

        Returns (law(z) - law(p), z - p). With |e|^2 / 2, that bounds the cost above its least.
        """
        sweeps, controls, gap = self._sweeps, self._controls, 0.0

        def values(stage: int) -> Array:
            return controls.values(controls.law(), controls.at_points(self.duals[stage]))

        self.costs = sweeps.costs(values, self._records[0], lags)
        sweeps.duals(self._adjoint, None if is_first else self._records[1])
        self._show(sum(self.costs))
        for rows, weights, law in controls.stages():
            z, p = (controls.at_points(tape[rows]) for tape in (self._adjoint, self.duals))
            change = controls.values(law, z) - controls.values(law, p)
            gap += float(weights[:, 0] @ (change * (z - p)) @ controls.weights)
        return self._comm.allreduce(gap)

    def _show(self, cost: float) -> None:
        self._sweeps.label = f"iteration {self._sweeps.count}, cost {cost:.8e}: "
        log(self._comm, self._sweeps.label[:-2])

    def _descend(self, gap: float) -> tuple[float, bool]:
        """Iterate with the linearised state. Returns |e|^2 / 2, and whether that meets the goal."""
        sweeps, tapes, feedback = self._sweeps, self._tapes, self._feedback
        self._apply(0)
        combine(self._loads)
        combine(self.duals, (1, self._adjoint))
        # The misfit less |e|^2 / 2, which is followed without the data.
        misfit, first, least = self.costs[0], sum(self.costs), sum(self.costs)
        directions: Directions | None = None
        barrier, age = 0.0, 0
        for _ in range(MAX_ITERATIONS):
            if directions is None and self._is_stiff:
                directions, age = Preconditioned(sweeps, tapes, self._loads, feedback), STALE
                barrier = (
                    self._controls.has_kinks
                    * FIRST_BARRIER
                    * min(gap, least)
                    / sweeps.steps.times[-1]
                )
            directions = directions or Directions(sweeps, tapes, self._loads)
            work, price, excess = self._apply(barrier)
            lag, misfit = directions.lag(), misfit - work
            costs = [max(misfit + lag, 0), price]
            if sum(costs) < least:
                self._keep(self.duals)
            least = min(least, sum(costs))
            goal, gain = self._goal(costs) / 4, max(first - sum(costs), 0)
            enough = goal if self._is_linear else max(goal, gain * min(INEXACT, gain / first))
            if lag <= enough and not barrier:
                return lag, lag <= goal
            if age >= STALE:
                feedback.renew(tapes, self.duals, barrier)
                age = 0
            if (square := directions.extend(self._adjoint)) <= 0:  # Rounding is all that is left.
                return lag, False
            self._show(sum(costs))
            misfit += directions.advance(self.duals, self._applied, barrier)
            age += self._is_stiff and self._controls.has_kinks
            if barrier and lag <= max(CENTRED * excess, enough):
                barrier, age = barrier / FALL * (excess > enough), STALE
            if feedback.helps and not self._is_stiff and self._shows_stiffness(square):
                directions, self._is_stiff = None, True
        raise ConvergenceError(self._advice(lag))

    def _apply(self, barrier: float) -> list[float]:
        """Let the loads follow the duals.

        Returns the duals times that change, the controls' cost, and the barrier's part of the gap.
        """
        controls, sums = self._controls, np.zeros(3)
        for rows, weights, law in controls.stages():
            z = controls.at_points(duals := self.duals[rows])
            loads = controls.moments(u := controls.values(law, z, barrier))
            change = loads - self._applied[rows]
            self._applied[rows] = loads
            self._loads[rows] += change
            sums[0] += weights[:, 0] @ (change * duals) @ controls.shares
            sums[1] += weights[:, 0] @ (cost := sum(law.costs(u))) @ controls.weights
            if barrier:
                excess = cost - sum(law.costs(best := law(z))) - z * (u - best)
                sums[2] += weights[:, 0] @ excess @ controls.weights
        return self._comm.allreduce(sums).tolist()

    def _shows_stiffness(self, square: float) -> bool:
        """Judge by the last direction, as if no bound were active."""
        controls, curvature = self._controls, 0.0
        for rows, weights, law in controls.stages():
            q = controls.at_points(self._adjoint[rows])
            curvature += weights[:, 0] @ (q**2 / law.price) @ controls.weights
        is_dear = self._feedback.varies and self._sweeps.stages.is_fixed
        return self._comm.allreduce(curvature) > STIFF[is_dear] * square

    def _settle(self, lag: float, is_close: bool) -> float:
        """Evaluate the new duals; go less far if a nonlinear form has no state or costs more."""
        most = (
            np.inf if self._is_linear or self._controls.has_kinks else sum(self.costs) * (1 + 1e-9)
        )
        for halvings in range(MAX_HALVINGS + 1):
            try:
                if is_close and (gap := lag + self._evaluate(lags=True)) <= self._goal(self.costs):
                    return gap
                gap = self._evaluate()
                if sum(self.costs) <= most or halvings == MAX_HALVINGS:
                    break
            except ConvergenceError:
                if self._is_linear or halvings == MAX_HALVINGS:
                    raise
            is_close = False
            combine(self.duals, (0.5, self.duals), (0.5, self._before))
        self._keep(self.duals)
        return gap

    def _advice(self, gap: float) -> str:
        return (
            f"The optimiser stopped after {self._sweeps.count} pairs of sweeps, with a cost up to "
            f"{gap:.1e} above its least. Use a larger gamma or rtol, or give it more memory=."
        )
