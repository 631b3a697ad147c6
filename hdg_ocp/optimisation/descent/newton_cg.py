"""The inexact Newton-CG method with a line search, for many unknowns.

    H d = -gradient,    x <- x + length d

H is the Hessian of Gauss-Newton until that proves slow, and again wherever the exact one is not
convex. So each d leads downhill. Conjugate gradients solve only as far as the step is worth. See
Nocedal and Wright, Numerical Optimization (2006), section 7.1.

Entries that their bounds hold stay there. Once a step would cross a bound, a barrier takes over,
since its steps do not grow with the mesh, as those of an active set do for a smooth field.
"""

from collections.abc import Callable

import numpy as np

from hdg_ocp.optimisation.descent.barrier import Barrier
from hdg_ocp.optimisation.descent.conjugate_gradients import ConjugateGradients, Solved
from hdg_ocp.optimisation.descent.objective import Objective, Progress, dot, try_step
from hdg_ocp.optimisation.descent.trust_region import RIDGE
from hdg_ocp.runtime.arrays import Array, Mask
from hdg_ocp.runtime.parallel import anywhere

MAX_TRIALS = 30
# A step must bring this share of what its slope promises.
SUFFICIENT = 1e-4
# A solve may leave at most this share of its gain, and of its first residual's square.
ROUGHEST = 0.1
# After a whole step, the barrier aims at this share of its gap.
CENTRING = 0.05


class NewtonCG:
    """The method. What it learns of the Hessian serves all its calls."""

    def __init__(self, objective: Objective) -> None:
        self._objective, self._solver = objective, ConjugateGradients(objective)

    def minimise(self, rtol: float) -> tuple[float, list[int]]:
        """Lead the evaluated iterate to a local minimum.

        Returns:
            An estimate of the cost's excess, and the pairs of solves that each step took.
        """
        objective = self._objective
        self._progress = progress = Progress(objective, rtol)
        while True:
            x, gradient = objective.x, objective.gradient()
            is_fixed, slopes, low, high = self._face(gradient)
            found = self._solve(-gradient - slopes, 0 * x, is_fixed)
            if progress.is_done(excess := found.gain + found.rest):
                return excess, progress.pairs
            if anywhere(objective.comm, (x + found.step < low) | (x + found.step > high)):
                return self._follow_barrier(found), progress.pairs
            if not self._search(found):
                progress.give_up(x, excess)
                return excess, progress.pairs
            progress.count_step()

    def _face(self, gradient: Array) -> tuple[Mask, Array, Array, Array]:
        """The entries that a kink holds, the L1 term's slopes, and the ends of their validity."""
        objective, x = self._objective, self._objective.x
        lower, upper, sparsity = objective.lower, objective.upper, objective.sparsity
        is_positive = np.where(x == 0, (gradient < 0) & (upper > 0) | (lower == 0), x > 0)
        slopes = np.where(is_positive, sparsity, -sparsity)
        low = np.where((sparsity > 0) & is_positive, np.maximum(lower, 0), lower)
        high = np.where((sparsity > 0) & ~is_positive, np.minimum(upper, 0), upper)
        return np.where(gradient + slopes > 0, x == low, x == high), slopes, low, high

    def _solve(self, load: Array, diagonal: Array, is_fixed: Mask, gap: float = 0) -> Solved:
        """Newton's step, to the accuracy that the cost's excess, and a barrier's gap, call for."""
        objective, progress = self._objective, self._progress
        self._solver.measure_parameters()

        def goal(gain: float, first: float) -> float:
            share = min(ROUGHEST, (gain / objective.size) ** 0.5)
            if objective.is_quadratic:
                return max(progress.goal / 2, ROUGHEST * min(gap, gain))
            is_far = gain > ROUGHEST * objective.size
            return max(
                progress.goal / 2,
                share * gain,
                ROUGHEST * min(gap, gain),
                ROUGHEST**2 * first if is_far else 0,
            )

        found = self._solver.solve(load, diagonal, is_fixed, progress.wants_exact, goal)
        if progress.wants_exact and not found.is_convex:
            progress.wants_exact = False
            found = self._solver.solve(load, diagonal, is_fixed, False, goal)
        return found

    def _search(self, found: Solved) -> bool:
        """Armijo's backtracking along a step, whose slope is twice its gain."""
        objective, x, most = (
            self._objective,
            self._objective.x,
            self._objective.cost + self._objective.noise,
        )
        length = 1.0

        def is_enough() -> bool:
            return objective.cost <= most - SUFFICIENT * length * 2 * found.gain

        for _ in range(MAX_TRIALS):
            if try_step(objective, x, x + length * found.step, is_enough):
                return True
            length *= _shortening(objective.cost - most, 2 * length * found.gain)
        return False

    def _follow_barrier(self, crossing: Solved) -> float:
        """Go on within the bounds, after a step that would cross one. Returns the cost's excess."""
        objective, progress, barrier = self._objective, self._progress, self._new_barrier(crossing)
        barrier.start(gradient := objective.gradient(), crossing.gain)
        aim = barrier.gap / 5
        while True:
            diagonal, force = barrier.aim(aim)
            found = self._solve(-gradient - force, diagonal, barrier.is_fixed, aim)
            excess = barrier.gap + found.gain + found.rest
            if progress.is_done(excess):
                break
            if (length := self._search_inside(barrier, found)) == 0:
                progress.give_up(barrier.joined(barrier.parts), excess)
                break
            progress.count_step()
            gradient, share = objective.gradient(), max(CENTRING, (1 - length) ** 2)
            aim = max(min(aim, share * max(barrier.gap, found.gain / 3)), progress.goal / 10)
        x, most = objective.x, objective.cost + excess
        if not (objective.move(barrier.snapped()) and objective.cost <= most):
            objective.move(x)
        return excess

    def _new_barrier(self, crossing: Solved) -> Barrier:
        """A barrier whose start lies inside by a share of the step, and costs little more."""
        objective, comm, x = self._objective, self._objective.comm, self._objective.x
        blocks, most = objective.block_of, objective.cost + 2 * crossing.gain + objective.noise
        sizes = crossing.step**2  # A block that the step leaves alone takes its own size.
        sums = [
            np.bincount(blocks, each, objective.block_count) for each in (sizes, x**2, 1 + 0 * x)
        ]
        of_step, of_x, counts = comm.allreduce(np.array(sums))
        squares = np.select([of_step > 0, of_x > 0], [of_step, 1e-4 * of_x], counts)
        margins = 0.1 * np.sqrt(squares / counts)[blocks]
        for _ in range(MAX_TRIALS):
            barrier = Barrier(objective, x, margins)
            if objective.move(barrier.joined(barrier.parts)) and objective.cost <= most:
                break
            margins /= 4
        return barrier

    def _search_inside(self, barrier: Barrier, found: Solved) -> float:
        """Backtrack on the barrier problem's cost. Returns the length, or 0 if none lowers it."""
        objective, changes, length = self._objective, barrier.changes(found.step), 1.0
        most = objective.cost + barrier.penalty(barrier.parts) + objective.noise
        longest = barrier.longest(changes)
        for _ in range(MAX_TRIALS):
            # Beyond the longest straight step, a few entries need not hold up all others.
            parts = barrier.moved(length * changes)
            objective.move(barrier.joined(parts))
            rise = objective.cost + barrier.penalty(parts) - most
            if rise <= -SUFFICIENT * length * 2 * found.gain:
                barrier.advance(parts, changes)
                return length
            length = (
                max(length / 2, longest)
                if length > longest
                else length * _shortening(rise, 2 * length * found.gain)
            )
        return 0.0

    def covariance(self) -> tuple[Array, Array]:
        """The parameters' block of the inverse Hessian of Gauss-Newton, and the Hessian's diagonal.

        Other unknowns that are on a kink stay there.
        """
        objective, solver, x = self._objective, self._solver, self._objective.x
        on_kink = (
            (x == objective.lower) | (x == objective.upper) | ((x == 0) & (objective.sparsity > 0))
        )
        solver.measure_parameters()
        goal: Callable[[float, float], float] = lambda gain, _: 1e-6 * gain  # noqa: E731
        arguments = RIDGE * solver.curvatures, on_kink & ~objective.is_parameter, False, goal
        columns = [solver.solve(unit, *arguments).step for unit in solver.units()]
        matrix = np.array([[dot(objective, unit, d) for d in columns] for unit in solver.units()])
        return (matrix + matrix.T) / 2, objective.comm.bcast(
            solver.curvatures[objective.is_parameter]
        )


def _shortening(rise: float, fall: float) -> float:
    """The least of the parabola, for a step whose slope promised a fall and that gave a rise."""
    return float(np.clip(fall / (2 * max(rise + fall, fall / 2)), 0.1, 0.5)) if fall > 0 else 0.1
