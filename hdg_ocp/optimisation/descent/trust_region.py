"""The Levenberg-Marquardt method, as a trust region for few unknowns with a dense Hessian H.

    minimise  g.d + d.H d / 2 + sparsity.|x + d|,    lower <= x + d <= upper,    |d / s| <= radius

The scales s are the unknowns' own sizes, so the steps do not depend on their units. H takes one
product for each unknown, and a trial only one solve. So while the model holds, the radius grows
within a step. A step may go uphill, since following a curved valley would take many short ones
(Grippo, Lampariello and Lucidi, SIAM J. Numer. Anal. 23, 1986).
See Nocedal and Wright, Numerical Optimization (2006), chapter 4 and section 10.3.
"""

from collections import deque

import numpy as np

from hdg_ocp.optimisation.descent.objective import Objective, Progress, try_step
from hdg_ocp.optimisation.quadratic import Limits, minimise
from hdg_ocp.runtime.arrays import Array
from hdg_ocp.runtime.parallel import on_first_rank

MAX_TRIALS = BISECTIONS = 30
# A step must bring this share of its predicted gain. With the second, the radius grows.
SUFFICIENT, GOOD = 0.05, 0.6
FIRST_RADIUS, GROWTH = 1.0, 3
# A step may cost as much as the worst of this many before it. After this many that have not beaten
# the best of them, the radius shrinks.
MEMORY, PATIENCE = 6, 2
# This share is added to the diagonal, for unknowns that the data cannot tell apart.
RIDGE = 1e-11
# A parameter's scale falls with its size, but no further than to this share of its first.
LEAST_SCALE = 0.03


class TrustRegion:
    """The method, for an objective all of whose entries are on the first rank."""

    def __init__(self, objective: Objective) -> None:
        self._objective, self._comm = objective, objective.comm
        self._first, self._is_parameter = map(self._shared, (objective.x, objective.is_parameter))
        self._limits = Limits(
            *map(self._shared, (objective.lower, objective.upper, objective.sparsity))
        )

    def _shared(self, own: np.ndarray) -> np.ndarray:
        """An array of the first rank, on all."""
        return self._comm.bcast(own)

    def _own(self, shared: Array) -> Array:
        return shared[: len(self._objective.x)]

    def _hessian(self, is_exact: bool) -> Array:
        units = np.eye(len(self._first))
        columns = [self._objective.product(self._own(unit), is_exact) for unit in units]
        matrix = self._shared(np.array(columns))
        return (matrix + matrix.T) / 2

    def minimise(self, rtol: float) -> tuple[float, list[int]]:
        """Lead the evaluated iterate to a local minimum.

        Returns:
            An estimate of the cost's excess, and the pairs of solves that each step took.
        """
        objective, progress = self._objective, Progress(self._objective, rtol)
        self._radius = np.inf if objective.is_quadratic else FIRST_RADIUS
        self._costs: deque[float] = deque(maxlen=MEMORY)
        matrix, self._idle = None, 0
        while True:
            x, gradient = self._shared(objective.x), self._shared(objective.gradient())
            # The last Hessian is good enough to confirm the end.
            if (
                matrix is not None
                and (gain := self._minimum(matrix, gradient, x)[1]) <= progress.goal
            ):
                return gain, progress.pairs
            if matrix is None or not objective.is_quadratic:
                matrix = self._convex_hessian(progress, x, gradient)
            if progress.is_done(gain := self._minimum(matrix, gradient, x)[1]):
                return gain, progress.pairs
            if not self._step(matrix, gradient, x):
                progress.give_up(self._own(x), gain)
                return gain, progress.pairs
            progress.count_step()

    def _convex_hessian(self, progress: Progress, x: Array, gradient: Array) -> Array:
        """The exact Hessian if it is wanted and convex, and else that of Gauss-Newton."""
        if progress.wants_exact:
            matrix, limits = self._hessian(True), self._limits
            # An unknown that its bound holds may curve the wrong way, and is uncoupled.
            held = np.where(gradient > 0, x == limits.lower, x == limits.upper)
            diagonal = np.abs(matrix.diagonal())
            matrix = np.where(held | held[:, None], np.diag(diagonal), matrix)
            if self._shared(np.linalg.eigvalsh(_correlations(matrix))[0] > RIDGE):
                return matrix
        progress.wants_exact = False
        return self._hessian(False)

    def _minimum(
        self, matrix: Array, gradient: Array, x: Array, reach: Array | None = None
    ) -> tuple[Array, float]:
        """The model's minimiser, within an ellipsoid with the half axes ``reach``, and its gain."""
        lower, upper, sparsity = self._limits.lower, self._limits.upper, self._limits.sparsity
        is_idle = matrix.diagonal() <= 0
        limits = Limits(np.where(is_idle, x, lower), np.where(is_idle, x, upper), sparsity)

        def solve() -> tuple[Array, float]:
            values, vectors = np.linalg.eigh(_correlations(matrix))
            convex = (
                (vectors * np.maximum(values, RIDGE)) @ vectors.T * np.outer(*[_roots(matrix)] * 2)
            )
            end = minimise(convex, gradient, x, limits, x)
            if reach is not None and np.linalg.norm((end - x) / reach) > 1:
                # Levenberg's damping, by bisection of its logarithm.
                high = float(np.linalg.norm((np.abs(gradient) + sparsity) * reach))
                low = 1e-20 * high
                for _ in range(BISECTIONS):
                    damping = low**0.5 * high**0.5
                    end = minimise(convex + np.diag(damping / reach**2), gradient, x, limits, x)
                    if 0.9 <= (length := np.linalg.norm((end - x) / reach)) <= 1.01:
                        break
                    low, high = (damping, high) if length > 1 else (low, damping)
            step, l1 = end - x, sparsity @ (np.abs(end) - np.abs(x))
            return end, max(-float(step @ (gradient + convex @ step / 2) + l1), 0)

        return on_first_rank(self._comm, solve)

    def _scales(self, matrix: Array, x: Array) -> Array:
        """A parameter's own size. Without one, the change that alone could explain the cost."""
        natural = np.sqrt(2 * self._objective.size) / _roots(matrix)
        sizes = np.maximum(np.abs(x), LEAST_SCALE * np.abs(self._first))
        has_size = self._is_parameter & (self._first != 0)
        return np.where(has_size, sizes, np.maximum(sizes, natural))

    def _step(self, matrix: Array, gradient: Array, x: Array) -> bool:
        """Move to the best point that is found. Returns whether any was acceptable."""
        objective, cost, noise = self._objective, self._objective.cost, self._objective.noise
        scales = self._scales(matrix, x)
        self._costs.append(cost)
        self._idle = 0 if cost <= min(self._costs) else self._idle + 1
        if self._idle >= PATIENCE:
            self._radius /= 2
        best, least, may_grow = None, np.inf, True
        for _ in range(MAX_TRIALS):
            end, gain = self._minimum(matrix, gradient, x, self._radius * scales)
            length = float(np.linalg.norm((end - x) / scales))
            try_step(objective, self._own(x), self._own(end), lambda: True)
            if objective.cost > min(least, max(self._costs) - SUFFICIENT * gain + noise):
                self._radius, may_grow = length / GROWTH, False
                if best is not None:
                    return objective.move(best)
                continue
            best, least = objective.x, objective.cost
            is_good = cost - least >= GOOD * gain and length >= 0.9 * self._radius
            if not (is_good and may_grow):
                self._radius = min(self._radius, max(GROWTH * length, FIRST_RADIUS))
                return True
            self._radius *= GROWTH
        return best is not None

    def covariance(self) -> tuple[Array, Array]:
        """The parameters' block of the inverse Hessian of Gauss-Newton, and the Hessian's diagonal.

        Other unknowns that are on a kink stay there.
        """
        objective, limits, matrix = self._objective, self._limits, self._hessian(False)
        x, is_parameter = self._shared(objective.x), self._is_parameter
        on_kink = (x == limits.lower) | (x == limits.upper) | ((x == 0) & (limits.sparsity > 0))
        is_free = is_parameter | ~on_kink
        matrix, chosen = matrix[np.ix_(is_free, is_free)], is_parameter[is_free]
        values, vectors = np.linalg.eigh(_correlations(matrix))
        rows = vectors[chosen] / _roots(matrix)[chosen, None]
        return self._shared(rows / np.maximum(values, RIDGE) @ rows.T), matrix.diagonal()[chosen]


def _roots(matrix: Array) -> Array:
    """The square roots of the diagonal's sizes, with 1 for a zero."""
    sizes = np.abs(matrix.diagonal())
    return np.sqrt(np.where(sizes > 0, sizes, 1))


def _correlations(matrix: Array) -> Array:
    """A matrix scaled to have a diagonal of ones, which is the same in all units."""
    return matrix / np.outer(_roots(matrix), _roots(matrix))
