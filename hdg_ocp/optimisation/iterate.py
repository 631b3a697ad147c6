"""The controls of a method in the reduced space, with their cost and its duality gap."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from hdg_ocp.optimisation.feasibility import HOPELESS
from hdg_ocp.optimisation.least_squares import LeastSquares
from hdg_ocp.optimisation.limits import LimitsNotMet, scale_multipliers
from hdg_ocp.runtime.histories import History, HistoryStore, combine

# A change of the state by this share of its size is too close to rounding to be resolved.
NEGLIGIBLE = 1e-10


class ControlIterate:
    """Some controls u, and a switching function s from which they may come. Collective.

    Attributes:
        values, moments: Those of u.
        switching: s.
        gradient: The switching function that the adjoint gave at the last ``evaluate``.
        misfit: That at the last ``evaluate``.
        control_costs: The quadratic cost of u, and its L1 term.
    """

    def __init__(self, problem: LeastSquares, store: HistoryStore) -> None:
        self._problem, self._comm, self.misfit = problem, problem.comm, np.inf
        self.values = store.new(problem.rows, problem.points)
        self.moments, self.switching, self.gradient = (
            store.new(problem.rows, problem.columns) for _ in range(3)
        )

    @property
    def cost(self) -> float:
        """The cost, if the controls are those of the last ``evaluate``."""
        return self.misfit + sum(self.control_costs)

    @property
    def size(self) -> float:
        """The sum of the sizes of the cost's parts, since a user's own cost may be negative."""
        return abs(self.misfit) + sum(self.control_costs)

    def follow_switching(self) -> None:
        """Let u be the proximal map of s."""
        for block in self._problem.blocks():
            s = block.at_points(self.switching[:, block.columns])
            self.values[:, block.points] = block.prox(s)
        self.follow_values()

    def follow_values(self) -> None:
        """Take the moments and the costs of the present values."""
        costs = np.zeros(2)
        for block in self._problem.blocks():
            u = self.values[:, block.points]
            self.moments[:, block.columns] = block.moments(u)
            costs += block.integral(block.prox.costs(u))
        self.control_costs: list[float] = self._comm.allreduce(costs).tolist()

    def fit_switching(self, on_kinks: History) -> None:
        """Let s be what comes nearest to giving u. Where u is on a kink, another s serves."""
        for block in self._problem.blocks():
            prox, u = block.prox, self.values[:, block.points]
            forces = prox.mass_times(u) + (
                0 if prox.sparsity is None else prox.sparsity * np.sign(u)
            )
            forces = np.where(prox.is_free(u), forces, block.at_points(on_kinks[:, block.columns]))
            fitted = forces.reshape(-1, len(block.basis)) @ np.linalg.pinv(block.basis).T
            self.switching[:, block.columns] = fitted.reshape(len(forces), -1)

    @contextmanager
    def moved_to(self, problem: LeastSquares) -> Iterator[None]:
        """Be the evaluated iterate of another problem with the same controls, for a while."""
        own, self._problem = self._problem, problem
        try:
            self.evaluate()
            yield
        finally:
            self._problem = own

    def choose_start(self) -> None:
        """Evaluate the controls of s, or those of 0 if they cost less."""
        problem = self._problem
        combine(self.gradient, (1, self.switching))
        combine(self.switching)
        costs = []
        for _ in range(2 if self.product(self.gradient, self.gradient) else 1):
            self.follow_switching()
            self.evaluate()
            costs.append(self.cost)
            self.switching, self.gradient = self.gradient, self.switching
        self.switching, self.gradient = self.gradient, self.switching
        if costs[-1] > costs[0]:
            combine(self.switching)
            self.follow_switching()
            self.evaluate()
        problem.show(self.cost)

    def evaluate(self, keeps_residual: bool = False) -> None:
        """Find the misfit of u. The argument is that of ``LeastSquares.misfit``."""
        self.misfit = self._problem.misfit(self.moments, keeps_residual)

    def gap(self, switching: History) -> float:
        """g(u) + g*(s) - (s, u) for some s. For the ``gradient``, it bounds the cost's excess."""
        gaps = (
            block.integral(
                block.prox.gap(
                    self.values[:, block.points], block.at_points(switching[:, block.columns])
                )
            )
            for block in self._problem.blocks()
        )
        return max(self._comm.allreduce(float(sum(gaps))), 0.0)

    def failure(self, natural: float) -> LimitsNotMet:
        """What the limits' multipliers prove (``limits.py``), beside their natural cost.

        They are scaled until (v, excess - allowed) is a hopeless *gain*. D(v) is then at least that
        less the duality gap of the controls. The ``gradient`` is lost.
        """
        problem, limits = self._problem, self._problem.limits
        work = sum(limit.work(limit.allowed) for limit in limits)
        if work <= 0 or not (problem.is_linear and all(limit.is_linear for limit in limits)):
            return LimitsNotMet(limits, 0, is_proven=False)
        gain = 4 * HOPELESS * natural
        scale_multipliers(limits, gain / work)
        problem.switching(self.gradient)
        scale_multipliers(limits, work / gain)
        # Nearer on the ray, the gain falls in proportion, and the gap about with the square.
        gap = self.gap(self.gradient)
        least = gain - gap if 2 * gap < gain else gain**2 / (4 * gap)
        return LimitsNotMet(limits, least, is_proven=least >= HOPELESS * natural)

    def product(self, switching: History, moments: History) -> float:
        """The inner product of a switching function with the controls of some moments."""
        products = (
            block.share * np.vdot(switching[:, block.columns], moments[:, block.columns])
            for block in self._problem.blocks()
        )
        return self._comm.allreduce(float(sum(products)))

    def goal(self, rtol: float, cost: float) -> float:
        """The excess to reach at some cost. A control that can change little of it counts too."""
        controls = sum(self.control_costs)
        size = min(max(abs(cost), controls), 100 * controls)
        return max(rtol * size, 1e-6 * NEGLIGIBLE**2 * self._problem.magnitude)

    def relative(self, excess: float) -> float:
        """An excess as a share of the cost plus what rounding leaves uncertain."""
        return excess and excess / max(self.size + NEGLIGIBLE**2 * self._problem.magnitude, excess)
