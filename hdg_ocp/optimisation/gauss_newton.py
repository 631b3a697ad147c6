"""The Gauss-Newton method with Anderson acceleration, for nonlinear least squares in time.

Each step linearises the state equation at the controls u, and finds roughly the optimum G(u) of
that problem. The gain that it predicts estimates the cost's excess. Where the misfit stays large,
u <- G(u) converges slowly or not at all, so the last few steps are combined to make
G(u) - u least (Walker and Ni, SIAM J. Numer. Anal. 49, 2011). If that does not lower the cost, a
line search towards G(u) does. See Nocedal and Wright, Numerical Optimization (2006), section 10.3.
"""

import numpy as np

from hdg_ocp.errors import ConvergenceError
from hdg_ocp.optimisation.conditions import Stalled
from hdg_ocp.optimisation.iterate import ControlIterate
from hdg_ocp.optimisation.keeping import Keeper
from hdg_ocp.optimisation.least_squares import LeastSquares
from hdg_ocp.optimisation.linear_least_squares import method_for
from hdg_ocp.runtime.histories import History, HistoryStore, combine

MAX_STEPS, MAX_TRIALS = 300, 25
# The steps that are combined.
DEPTH = 5
# A step may leave this share of what it gains.
INEXACT = 1e-2
# A step must bring this share of its predicted gain, up to this share of the cost as noise.
SUFFICIENT, NOISE = 0.05, 1e-11
# This many steps without progress end the method, if the relative excess is below this.
PATIENCE, SMALL_EXCESS = 6, 1e-7


class GaussNewton:
    """The method, for one solve. The arguments are those of ``DualMethod``."""

    # The histories of the values' size that it needs.
    HISTORIES = 2 * (DEPTH + 1)

    def __init__(
        self,
        problem: LeastSquares,
        iterate: ControlIterate,
        store: HistoryStore,
        keep: Keeper,
    ) -> None:
        self._problem, self._iterate, self._store, self._keep = problem, iterate, store, keep
        # The last controls u and their G(u), the newest last.
        self._steps: list[tuple[History, History]] = []
        self._length = 1.0

    def minimise(self, rtol: float) -> tuple[float, list[int]]:
        """Lead the evaluated iterate to a local optimum.

        Returns:
            An estimate of the cost's excess, and the pairs of sweeps that each step took.
        """
        problem, iterate, pairs = self._problem, self._iterate, list[int]()
        least, idle = np.inf, 0
        for _ in range(MAX_STEPS):
            before, cost = problem.pairs, iterate.cost
            problem.switching(iterate.gradient, is_solution=True)
            if (gap := iterate.gap(iterate.gradient)) <= (goal := iterate.goal(rtol, cost)):
                return gap, pairs
            gain, gap = self._predict(rtol)
            excess = max(gain, 0) + gap
            least, idle = (excess, 0) if excess < least / 2 else (least, idle + 1)
            is_done = excess <= goal or (
                idle > PATIENCE and iterate.relative(excess) <= SMALL_EXCESS
            )
            has_moved = not is_done and self._move(cost, gain)
            if not has_moved:
                self._finish(cost, excess)
            pairs.append(problem.pairs - before)
            if not has_moved:
                return excess, pairs
            problem.show(iterate.cost)
        raise Stalled(
            f"The optimiser stopped after {problem.pairs} pairs of sweeps, with a cost about "
            f"{excess:.1e} above its least."
        )

    def _predict(self, rtol: float) -> tuple[float, float]:
        """Find and keep G(u). Returns the gain that it promises, and its duality gap."""
        problem, iterate, cost = self._problem, self._iterate, self._iterate.cost
        if len(self._steps) > DEPTH:
            self._steps.append(self._steps.pop(0))
        else:
            start, end = (self._store.new(problem.rows, problem.points) for _ in range(2))
            self._steps.append((start, end))
        start, end = self._steps[-1]
        combine(start, (1, iterate.values))
        method = method_for(problem)(problem, iterate, self._store, Keeper())
        gap = method.minimise(lambda new: max(iterate.goal(rtol, cost) / 4, INEXACT * (cost - new)))
        combine(end, (1, iterate.values))
        return cost - method.cost, gap

    def _move(self, cost: float, gain: float) -> bool:
        """Go to controls that cost less, if any are found."""
        iterate, (start, end) = self._iterate, self._steps[-1]

        def is_enough(length: float) -> bool:
            return iterate.cost <= cost - SUFFICIENT * length * gain + NOISE * abs(cost)

        if len(self._steps) > 1:
            self._extrapolate()
            if self._evaluate() and is_enough(self._length):
                self._keep.write(iterate.switching)
                return True
        length = min(1.0, 4 * self._length)
        for _ in range(MAX_TRIALS):
            combine(iterate.values, (1 - length, start), (length, end))
            has_state = self._evaluate()
            # The least of the parabola with the model's slope at the start, -2 gain.
            bend = (iterate.cost - cost + 2 * gain * length) / length**2 if has_state else np.inf
            best = gain / bend if bend > 0 else 1.0
            if has_state and is_enough(length):
                self._length = float(np.clip(best, length / 2, 1))
                if length == 1:
                    self._keep.write(iterate.switching)
                return True
            length = float(np.clip(best, length / 10, length / 2))
        return False

    def _extrapolate(self) -> None:
        """Let the controls be the combination of the last steps whose G(u) - u is least."""
        problem, steps = self._problem, self._steps
        gram = np.zeros((len(steps), len(steps)))
        for block in problem.blocks():
            roots = np.sqrt(block.share * block.weights.ravel() * block.prox.diagonal)
            changes = np.array(
                [(roots * (g[:, block.points] - u[:, block.points])).ravel() for u, g in steps]
            )
            gram += changes @ changes.T
        gram = problem.comm.allreduce(gram)
        scale = (gram.diagonal() + np.finfo(float).tiny) ** -0.5
        factors = scale * np.linalg.solve(
            scale[:, None] * gram * scale + 1e-8 * np.eye(len(steps)), scale / scale.max()
        )
        factors /= factors.sum()
        for block in problem.blocks():
            prox, (u, g) = (
                block.prox,
                np.array([[h[:, block.points] for h in step] for step in steps]).swapaxes(0, 1),
            )
            values = np.tensordot(factors, u + self._length * (g - u), 1)
            # What the last step has put on a kink stays there.
            on_kink = (g[-1] == prox.lower) | (g[-1] == prox.upper) | (g[-1] == 0)
            values = np.where(on_kink & (u[-1] == g[-1]), g[-1], values)
            self._iterate.values[:, block.points] = np.clip(values, prox.lower, prox.upper)

    def _evaluate(self) -> bool:
        """Evaluate the present values. False if the equation has no state for them."""
        self._iterate.follow_values()
        try:
            self._iterate.evaluate()
        except ConvergenceError:
            return False
        return True

    def _finish(self, cost: float, excess: float) -> None:
        """End at G(u), whose controls are on their kinks exactly, unless u costs clearly less."""
        iterate, (start, end) = self._iterate, self._steps[-1]
        combine(iterate.values, (1, end))
        if not (
            self._evaluate()
            and iterate.cost <= cost + min(excess, SMALL_EXCESS * abs(cost)) + NOISE * abs(cost)
        ):
            combine(iterate.values, (1, start))
            iterate.follow_values()
            iterate.evaluate()
        self._problem.switching(iterate.gradient, is_solution=True)
