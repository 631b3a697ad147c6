"""Sequential subspace minimisation of the Fenchel dual, for linear least squares in time.

For y(u) = S u + y0, the problem  min |y(u) - desired|^2 / 2 + g(u)  has the dual

    min over v of  D(v) = |v|^2 / 2 - (v, y0) + g*(s),    s = S* (desired - v).

The dual variable v equals y at the optimum, and s is the switching function that the adjoint for v
gives. The conjugate g* has the derivative u = prox(s), so D is convex and differentiable even with
bounds and sparsity. Its gradient is -e, for the *dual residual* e = y(u) - v, and the duality gap
is |e|^2 / 2, which bounds how far the cost is above its least. v is stored as the moments of a
control whose state it is. See Rockafellar, Convex Analysis (1970), section 31, and for this problem
Wachsmuth, arXiv:2503.21612.

Each pair of sweeps finds e and adds it to the directions, and the step is the best along all of
them (``subspace.py``; Narkiss and Zibulevsky, Technion CCIT report 559, 2005). Without kinks, that
is the method of conjugate gradients with full orthogonalisation. With kinks, it loses nothing when
the active set changes, where Newton's method would start its conjugate gradients anew.
"""

from collections.abc import Callable

import numpy as np

from hdg_ocp.optimisation.conditions import Stalled
from hdg_ocp.optimisation.iterate import ControlIterate
from hdg_ocp.optimisation.keeping import Keeper
from hdg_ocp.optimisation.least_squares import LeastSquares
from hdg_ocp.optimisation.subspace import Subspace
from hdg_ocp.runtime.histories import HistoryStore, combine

MAX_ITERATIONS = 5000
# Once the gap is below this share of the cost, this many iterations without progress are rounding.
SMALL_GAP, PATIENCE = 1e-7, 30

# Gives the gap that is small enough, for the present controls' cost by the linear model.
Goal = Callable[[float], float]


class DualMethod:
    """The method, with the equation linearised at an iterate whose gradient is known.

    Args:
        problem: The problem.
        iterate: The controls, which the method moves.
        store: Gives room for the histories.
        keep: Keeps the best iterate, v and the directions, and gives those of a stopped solve.

    Attributes:
        cost: That of the iterate, by the linear model.
    """

    # The histories of the moments' size that it needs, with those of two directions.
    HISTORIES = 11

    def __init__(
        self,
        problem: LeastSquares,
        iterate: ControlIterate,
        store: HistoryStore,
        keep: Keeper,
    ) -> None:
        self._problem, self._iterate, self._keep = problem, iterate, keep
        self._first, self._dual, self._residual, self._change, self._swept = (
            store.new(problem.rows, problem.columns) for _ in range(5)
        )
        for history in (self._first, self._dual):
            combine(history, (1, iterate.moments))
        combine(iterate.switching, (1, iterate.gradient))
        self._first_misfit, self._least = iterate.misfit, iterate.cost
        self._subspace, self._is_checked = Subspace(problem, store), False
        self._resume()

    def _resume(self) -> None:
        """Take up the v and the directions that were kept, with two pairs of sweeps in all."""
        problem, subspace, moments, change = (
            self._problem,
            self._subspace,
            self._change,
            self._swept,
        )
        for _ in self._keep.records("dual", [self._residual]):
            for _ in self._keep.records("directions", [moments, change]):
                if not subspace.is_full:
                    subspace.extend(moments, change)
            if not subspace.is_right(moments, change):
                subspace.clear()
            combine(moments, (1, self._residual), (-1, self._dual))
            problem.linearised(moments)
            problem.switching(change)
            combine(self._dual, (1, self._residual))
            combine(self._iterate.switching, (1, self._iterate.switching), (1, change))

    def minimise(self, goal: Goal) -> float:
        """Iterate until |e|^2 / 2 meets a goal or rounding stops it, and return that.

        The last forward sweep leaves e as the problem's residual.
        """
        problem, iterate, subspace = self._problem, self._iterate, self._subspace
        if self._is_checked:
            combine(iterate.switching, (1, self._swept))
        best, idle = np.inf, 0
        for _ in range(MAX_ITERATIONS):
            iterate.follow_switching()
            combine(self._residual, (1, iterate.moments), (-1, self._dual))
            gap = problem.linearised(self._residual)
            self.cost = self._modelled_cost(gap)
            if self.cost < self._least:
                self._least = self.cost
                self._keep.write(iterate.switching)
            best, idle = (gap, 0) if gap < best / 2 else (best, idle + 1)
            if gap <= goal(self.cost) or (idle > PATIENCE and gap <= SMALL_GAP * abs(self.cost)):
                return gap
            problem.show(self.cost)

            problem.switching(self._swept)
            is_added = not (subspace.is_full or subspace.is_empty)
            if subspace.extend(self._residual, self._swept) <= 0:
                return problem.linearised(self._residual)  # Rounding is all that is left.
            self._keep.put("directions", [self._residual, self._swept], is_added)
            subspace.advance(iterate.switching, self._dual, self._residual, iterate.moments)
            self._keep.put("dual", [self._dual])
        raise Stalled(
            f"The optimiser stopped after {problem.pairs} pairs of sweeps, with a cost up to "
            f"{gap:.1e} above its least."
        )

    def _modelled_cost(self, gap: float) -> float:
        """The cost of the iterate, from products with the switching functions alone.

        With the change d of the controls, the misfit has changed by -(s0, d) + |S d|^2 / 2, and
        |S d|^2 = |e|^2 - (s - s0, d + the moments of e).
        """
        iterate, change, work = self._iterate, self._change, self._swept
        combine(change, (1, iterate.moments), (-1, self._first))
        combine(work, (1, iterate.switching), (-1, iterate.gradient))
        square = 2 * gap - iterate.product(work, change) - iterate.product(work, self._residual)
        misfit = self._first_misfit - iterate.product(iterate.gradient, change) + square / 2
        # A misfit of squares can be negative only by rounding.
        return (max(misfit, 0) if self._problem.is_linear else misfit) + sum(iterate.control_costs)

    def check(self) -> float:
        """Evaluate the iterate by true sweeps. Returns what their errors add to the gap."""
        self._iterate.evaluate(keeps_residual=True)
        self._problem.switching(self._swept, is_solution=True)
        self._is_checked = True
        return self._iterate.gap(self._swept)
