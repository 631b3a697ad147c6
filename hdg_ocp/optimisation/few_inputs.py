"""Sequential quadratic programming (SQP), for a few controls whose responses have a cheap model.

The unknowns x are the values of all *inputs* at all times. A pair of sweeps gives the exact cost,
the exact excess of each limit and the exact gradient of the Lagrangian. The model gives only the
Hessian H and the limits' derivatives A. A step then solves, without any sweep,

    minimise  d.H d / 2 + (the Lagrangian's gradient - A* v).d,    excess + A d <= 0,

with the bounds and the sparsity. A step of zero is the optimum of the full problem, whatever the
model's error, which sets only the rate. So the work does not depend on gamma. If the rate is poor
the model is enlarged, and BFGS updates learn the rest. See Nocedal and Wright, Numerical
Optimization (2006), chapter 18.
"""

from typing import NamedTuple

import numpy as np

from hdg_ocp.errors import ConvergenceError
from hdg_ocp.optimisation.cutting_planes import CuttingPlanes
from hdg_ocp.optimisation.dense_program import Minimum
from hdg_ocp.optimisation.iterate import ControlIterate
from hdg_ocp.optimisation.keeping import Keeper
from hdg_ocp.optimisation.least_squares import LeastSquares, ResponseModel
from hdg_ocp.optimisation.limits import penalise_excess, scale_multipliers
from hdg_ocp.optimisation.quadratic import Limits
from hdg_ocp.runtime.arrays import Array

MAX_STEPS, MAX_TRIALS = 100, 8
# A model is trusted if it had the last step's curvature right to this share. Else the gain that it
# promises counts this many times.
AGREES, DOUBT = 0.02, 30
# The model is too poor if a step leaves more than this share of the last one's gain.
FAST = 1e-3
# This many steps without progress end the method. Below this relative excess, that is rounding.
PATIENCE, SMALL_EXCESS = 6, 1e-7
# A cost may rise by this share as noise.
NOISE = 1e-11


class _Visit(NamedTuple):
    """An iterate, its gradient, its error over what is allowed, and the cost's change from it."""

    x: Array
    gradient: Array
    error: float
    change: float


class FewInputs:
    """The method, for one solve.

    Args:
        problem: The problem.
        model: The model of its responses.
        iterate: The controls, which are evaluated, and which the method moves.
        keep: Takes the switching function after each step.

    Attributes:
        pairs: The pairs of sweeps that each step has taken.
    """

    def __init__(
        self,
        problem: LeastSquares,
        model: ResponseModel,
        iterate: ControlIterate,
        keep: Keeper,
    ) -> None:
        self._problem, self._model, self._iterate, self._keep = problem, model, iterate, keep
        self.pairs: list[int] = []
        data = np.zeros((5, problem.rows, problem.points))
        for block in problem.blocks():
            prox, own = block.prox, data[:, :, block.points]
            weights = block.weights.ravel()
            own[0], own[1, :-1] = weights * prox.diagonal, weights * prox.coupling
            own[2], own[3] = prox.lower, prox.upper
            own[4] = 0 if prox.sparsity is None else weights * prox.sparsity
        diagonal, coupling, *limits = (model.gathered(datum) for datum in data)
        width = len(diagonal) // problem.rows
        above = np.diag(coupling[:-width], width)
        self._mass, self._limits = np.diag(diagonal) + above + above.T, Limits(*limits)
        self._planes = CuttingPlanes(problem, model, self._limits)

    def minimise(self, rtol: float) -> float | None:
        """Reach the optimum, and return the cost's excess. None if the model is too poor."""
        problem, model, iterate = self._problem, self._model, self._iterate
        first = x = model.gathered(iterate.values[0 : problem.rows])
        first_cost, least, idle = iterate.cost, np.inf, 0
        last: _Visit | None = None
        rtol = max(rtol, *(limit.gap for limit in problem.limits), 0)
        for _ in range(MAX_STEPS):
            before, gained = problem.pairs, min(abs(first_cost - iterate.cost), iterate.size)
            goal = max(iterate.goal(rtol, iterate.cost), rtol * gained)
            problem.switching(iterate.gradient, is_solution=True)
            iterate.fit_switching(iterate.gradient)
            self._keep.write(iterate.switching)
            is_met = all(limit.is_met for limit in problem.limits)
            gap = iterate.gap(iterate.gradient) + max(-sum(k.work() for k in problem.limits), 0)
            if is_met and gap <= goal:
                return gap
            if last is None:
                self._hessian = self._mass + model.build()
            gradient, doubt = self._gradient(x), DOUBT
            if last is not None and self._learn(x - last.x, gradient - last.gradient):
                doubt = 1
            found = self._planes.minimum(self._hessian, gradient, x, iterate.size, rtol)
            excess = min(gap, doubt * abs(found.change))
            error = max(
                iterate.relative(excess if is_met else abs(found.change)) / rtol,
                *(k.greatest / (k.allowed or 1) for k in problem.limits),
                0,
            )
            is_slow = last is not None and error > FAST * last.error
            least, idle = (error, 0) if error < least / 2 else (least, idle + 1)
            is_rounding = idle >= 2 and iterate.relative(excess) <= SMALL_EXCESS
            if is_met and (excess <= goal or is_rounding):
                return excess
            if not is_met and self._planes.are_hopeless:
                self._look_for_proof(is_first=last is None, must_end=model.is_exact and idle >= 2)
                is_slow = False
            if idle > PATIENCE:
                break
            if last and is_slow and model.improve(iterate.relative(abs(last.change))):
                self._hessian, gradient = self._mass + model.build(), self._gradient(x, True)
                found = self._planes.minimum(self._hessian, gradient, x, iterate.size, rtol)
            last = _Visit(x, gradient, error, found.change)
            if (moved := self._move(x, found, is_met)) is None:
                break
            x = moved
            self.pairs.append(problem.pairs - before)
            problem.show(iterate.cost)
        scale_multipliers(problem.limits, 0)
        if not (self._evaluate(x) and iterate.cost <= first_cost):
            self._evaluate(first)
        return None

    def _look_for_proof(self, is_first: bool, must_end: bool) -> None:
        """Raise if the multipliers, or at first the excess, prove that the limits cannot be met."""
        if is_first:
            penalise_excess(self._problem.limits)
        failure = self._iterate.failure(self._planes.natural)
        if failure.is_proven or must_end:
            raise failure

    def _gradient(self, x: Array, is_model_new: bool = False) -> Array:
        """The smooth cost's gradient: the Lagrangian's, less the limits' part by the model."""
        problem, gradient = self._problem, self._iterate.gradient
        switching = np.zeros((problem.rows, problem.points))
        for block in problem.blocks():
            s = block.at_points(gradient[:, block.columns])
            switching[:, block.points] = block.weights.ravel() * s
        return self._mass @ x - self._model.gathered(switching) - self._planes.force(is_model_new)

    def _learn(self, step: Array, change: Array) -> bool:
        """Powell's damped BFGS update for a change of the gradient. Returns whether H agreed."""
        guessed = self._hessian @ step
        true, expected = float(step @ change), float(step @ guessed)
        if expected <= 0:
            return False
        agrees = abs(true - expected) <= AGREES * expected
        # For a model that is right, the difference is noise, which would spoil the soft directions.
        if not (agrees and self._model.is_exact):
            if true < 0.2 * expected:
                change = guessed + 0.8 * expected / (expected - true) * (change - guessed)
            self._hessian += np.outer(change, change / (step @ change))
            self._hessian -= np.outer(guessed, guessed / expected)
        return agrees

    def _move(self, x: Array, found: Minimum, is_met: bool) -> Array | None:
        """Go towards a minimum, as far as the Lagrangian does not rise. None if that is nowhere."""
        limits, iterate, length = self._problem.limits, self._iterate, 1.0
        self._planes.apply_multipliers()

        def lagrangian() -> float:
            return iterate.cost + sum(limit.work() for limit in limits)

        most = lagrangian() + NOISE * iterate.size if is_met else np.inf
        for _ in range(MAX_TRIALS):
            moved = found.x if length == 1 else x + length * (found.x - x)
            if self._evaluate(moved) and lagrangian() <= most + abs(found.change) / 10:
                return moved
            length /= 3
        return None

    def _evaluate(self, x: Array) -> bool:
        """Let the iterate be some unknowns. False if the equation has no state for them."""
        values = np.clip(x, self._limits.lower, self._limits.upper)
        self._iterate.values[0 : self._problem.rows] = self._model.scattered(values)
        self._iterate.follow_values()
        try:
            self._iterate.evaluate()
        except ConvergenceError:
            return False
        return True
