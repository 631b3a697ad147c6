"""Truncated conjugate gradients for (H + D) d = b, with a Hessian H and a diagonal D.

H is the price's Hessian R plus that of the misfit, which is close to a matrix of low rank. So with
R + D as the preconditioner, the iterations do not grow with the mesh. The products of earlier
solves improve it by limited-memory BFGS updates (Morales and Nocedal, SIAM J. Optim. 10, 2000).
Each direction is made conjugate to all earlier ones, since the Hessian's range may be huge.
"""

from collections import deque
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hdg_ocp.optimisation.descent.objective import Objective, dot
from hdg_ocp.runtime.arrays import Array, Mask
from hdg_ocp.runtime.parallel import anywhere

MAX_ITERATIONS = 2000
# The products that are kept: no more than this many, in about this many bytes on all ranks.
MOST_KEPT, KEPT_BYTES = 300, 2**29
# In the preconditioner, a parameter has at least this share of its curvature as its price.
PARAMETER_SHARE = 1e-4


class Solved(NamedTuple):
    """A solution d, and what it gains of the objective b.d - d.(H + D) d / 2.

    Attributes:
        rest: About how much more could be gained.
        is_convex: Whether all curvatures were positive. If not, the solve ended there.
    """

    step: Array
    gain: float
    rest: float
    is_convex: bool


class ConjugateGradients:
    """The solver, which remembers its products. The methods are collective.

    Attributes:
        curvatures: The diagonal of Gauss-Newton's Hessian at the parameters, and else zeros.
    """

    def __init__(self, objective: Objective) -> None:
        self._objective, size = objective, objective.comm.allreduce(len(objective.x))
        self._most = int(np.clip(KEPT_BYTES // (32 * size), 5, MOST_KEPT))
        self._products: deque[tuple[Array, Array]] = deque(maxlen=self._most)
        self.curvatures = np.zeros(len(objective.x))

    def units(self) -> list[Array]:
        """The unit vector of each parameter."""
        objective = self._objective
        places = objective.comm.bcast(np.flatnonzero(objective.is_parameter))
        return [1.0 * (objective.is_parameter & (np.arange(len(objective.x)) == i)) for i in places]

    def measure_parameters(self) -> None:
        """Find the ``curvatures`` at the iterate, since a parameter may have no price."""
        for unit in self.units():
            self._products.append((unit, image := self._objective.product(unit, False)))
            self.curvatures[unit > 0] = image[unit > 0]

    def solve(
        self,
        load: Array,
        diagonal: Array,
        is_fixed: Mask,
        is_exact: bool,
        goal: Callable[[float, float], float],
    ) -> Solved:
        """Solve for the entries that are not fixed.

        Args:
            load: b.
            diagonal: D.
            is_fixed: The entries of d that are zero.
            is_exact: Whether H is the exact Hessian, and not that of Gauss-Newton.
            goal: Gives the ``rest`` that may remain, for the gain so far and the first rest.
        """
        objective, comm = self._objective, self._objective.comm
        is_free = ~is_fixed & ~(objective.is_parameter & (self.curvatures <= 0))
        precondition = self._preconditioner(diagonal, is_free)
        step, residual, gain, first = 0 * load, is_free * load, 0.0, None
        known: deque[tuple[Array, Array, float]] = deque(maxlen=self._most)
        for _ in range(MAX_ITERATIONS):
            direction = precondition(residual)
            rest = max(dot(objective, residual, direction) / 2, 0)
            if rest <= goal(gain, first := rest if first is None else first):
                break
            overlaps = comm.allreduce(np.array([direction @ image for _, image, _ in known]))
            for overlap, (earlier, _, curvature) in zip(overlaps, known, strict=True):
                direction -= overlap / curvature * earlier
            if not anywhere(comm, direction != 0):
                break
            product = objective.product(direction, is_exact)
            image = is_free * (product + diagonal * direction)
            if not (curvature := dot(objective, direction, image)) > 0:
                return Solved(step, gain, rest, False)
            slope = dot(objective, residual, direction)
            step, residual = (
                step + slope / curvature * direction,
                residual - slope / curvature * image,
            )
            gain += slope**2 / curvature / 2
            known.append((direction, image, curvature))
            self._products.append((direction, product))
            if slope < rest / 100:  # The new direction was lost in the rounding of the old ones.
                rest = slope**2 / curvature / 2
                break
        return Solved(step, gain, rest, True)

    def _preconditioner(self, diagonal: Array, is_free: Mask) -> Callable[[Array], Array]:
        """The inverse of R + D, with the updates of BFGS's two-loop recursion."""
        objective, updates = self._objective, []
        added = diagonal + PARAMETER_SHARE * self.curvatures
        solve = objective.price_inverse(np.where(is_free, added, np.inf))
        for direction, product in self._products:
            s, y = is_free * direction, is_free * (product + diagonal * direction)
            if (curvature := dot(objective, s, y)) > dot(objective, direction, product) / 2 > 0:
                updates.append((s, y, curvature))

        def apply(residual: Array) -> Array:
            factors, rest = [], residual.copy()
            for s, y, curvature in reversed(updates):
                factors.append(dot(objective, s, rest) / curvature)
                rest -= factors[-1] * y
            result = is_free * solve(rest)
            for s, y, curvature in updates:
                result += (factors.pop() - dot(objective, y, result) / curvature) * s
            return result

        return apply
