"""The augmented Lagrangian method, for limits on a problem in the reduced space.

For multipliers v and a stiffness r for each limit, a round minimises

    cost(u) + |max(0, v + r excess(u))|^2 / (2 r),    and then sets  v <- max(0, v + r excess).

That is again a problem of least squares, and Gauss-Newton steps on it are those of the semismooth
Newton method. A stiffness rises while its limit's error falls too slowly. See Nocedal and Wright,
Numerical Optimization (2006), sections 17.3 and 17.4.
"""

from collections.abc import Callable, Iterator
from typing import Any

from mpi4py import MPI

import numpy as np

from hdg_ocp.optimisation.conditions import Stalled
from hdg_ocp.optimisation.feasibility import ENORMOUS
from hdg_ocp.optimisation.gauss_newton import GaussNewton
from hdg_ocp.optimisation.keeping import Keeper
from hdg_ocp.optimisation.least_squares import Block, LeastSquares
from hdg_ocp.optimisation.limits import Limit
from hdg_ocp.runtime.arrays import Array
from hdg_ocp.runtime.histories import History, HistoryStore, blocks, combine
from hdg_ocp.runtime.parallel import log

MAX_ROUNDS = 60
# At first a penalty for the whole size of its quantity is this many times the cost.
FIRST_STIFFNESS = 30
# A stiffness rises by the first factor unless its limit's error has fallen by the second.
STIFFENING, PROGRESS = 5, 3
# A round is solved to this share of what the last change of the multipliers was worth.
INEXACT = 1e-2


class Penalised:
    """A problem with its limits' penalties in the misfit. The methods are those of the protocol.

    Attributes:
        estimates, stiffness: For each limit, v and r.
        plain_misfit: The last misfit without the penalties.
    """

    is_linear, preconditioner, model = False, None, None

    def __init__(self, problem: LeastSquares, store: HistoryStore, cost: float) -> None:
        self._problem, self.comm, self.limits = problem, problem.comm, problem.limits
        self.rows, self.columns, self.points = problem.rows, problem.columns, problem.points
        self.shares, self.work = problem.shares, problem.work
        self.is_nonsmooth, self.natural_cost = problem.is_nonsmooth, problem.natural_cost
        self.estimates = [store.new(*limit.shape) for limit in self.limits]
        counts = self.comm.allreduce(np.array([k.share * np.prod(k.shape) for k in self.limits]))
        sizes = np.array([max(limit.size, limit.greatest) or 1 for limit in self.limits])
        self.stiffness = FIRST_STIFFNESS * cost / (np.maximum(counts, 1) * sizes**2)

    @property
    def magnitude(self) -> float:
        """That of the problem."""
        return self._problem.magnitude

    @property
    def pairs(self) -> int:
        """Those of the problem."""
        return self._problem.pairs

    def blocks(self) -> Iterator[Block]:
        """Those of the problem."""
        return self._problem.blocks()

    def _each(self) -> Iterator[tuple[Limit, slice, float, Array]]:
        """Some rows of one limit at a time, with its r and their max(0, v + r excess)."""
        for limit, v, r in zip(self.limits, self.estimates, self.stiffness, strict=True):
            for rows in blocks(*limit.shape):
                yield limit, rows, r, np.maximum(v[rows] + r * limit.excess[rows], 0)

    def misfit(self, moments: History, keeps_residual: bool = False) -> float:
        """The misfit with the penalties."""
        misfit, penalty = self._problem.misfit(moments, keeps_residual), 0.0
        for limit, rows, r, force in self._each():
            limit.multipliers[rows] = force - limit.multipliers[rows] if keeps_residual else force
            penalty += limit.share * float(np.vdot(force, force)) / (2 * r)
        self.plain_misfit = misfit
        return misfit + self.comm.allreduce(penalty)

    def linearised(self, moments: History) -> float:
        """The square for the targets, and for the entries whose penalty was active."""
        square, penalty = self._problem.linearised(moments), 0.0
        for limit, rows, r, force in self._each():
            change = np.where(force > 0, limit.multipliers[rows], 0)
            limit.multipliers[rows] = r * change
            penalty += limit.share * r * float(np.vdot(change, change)) / 2
        return square + self.comm.allreduce(penalty)

    def switching(self, result: History, is_solution: bool = False) -> None:
        """That of the problem, which applies the limits' multipliers."""
        self._problem.switching(result, is_solution)

    def show(self, cost: float) -> None:
        """Report the progress."""
        self._problem.show(cost)

    def update(self) -> tuple[Array, float]:
        """Take the limits' multipliers for v.

        Returns:
            For each limit, its greatest error in the excess, and what the change of v is worth.
        """
        errors, worth = np.zeros(len(self.limits)), 0.0
        for index, (limit, v) in enumerate(zip(self.limits, self.estimates, strict=True)):
            for rows in blocks(*limit.shape):
                error = (limit.multipliers[rows] - v[rows]) / self.stiffness[index]
                errors[index] = np.abs(error).max(initial=errors[index])
                worth += limit.share * self.stiffness[index] * float(np.vdot(error, error)) / 2
            combine(v, (1, limit.multipliers))
        self.comm.Allreduce(MPI.IN_PLACE, errors, op=MPI.MAX)
        return errors, self.comm.allreduce(worth)


def minimise_within_limits(
    problem: LeastSquares,
    iterate: Any,
    store: HistoryStore,
    keep: Keeper,
    rtol: float,
    method: Callable[[float], tuple[float, list[int]]] | None = None,
    natural: float = 0,
) -> tuple[float, list[int]]:
    """Lead an evaluated iterate to the optimum.

    Args:
        problem: The problem, with its limits.
        iterate: A ``ControlIterate``, or what ``method`` moves.
        store: Gives room for the multipliers.
        keep: Takes them for a checkpoint.
        rtol: The relative error to reach in the cost.
        method: Minimises the iterate's cost to a tolerance. The default is ``GaussNewton``.
        natural: A size of the cost, if the problem's own may be 0.

    Returns:
        An estimate of the cost's excess, and the pairs of sweeps that each step took.
    """
    limits, natural = problem.limits, max(problem.natural_cost(), iterate.size, natural)
    penalised, pairs = Penalised(problem, store, natural), list[int]()
    rtol = max(rtol, *(limit.gap for limit in limits))
    inner, last, suspicious = INEXACT, np.full(len(limits), np.inf), 1e2 * natural
    kept = [*penalised.estimates, penalised.stiffness[None], np.full((1, 1), inner)]
    for _ in keep.records("multipliers", kept):
        inner = float(kept[-1][0][0])
    for _ in range(MAX_ROUNDS):
        with iterate.moved_to(penalised):
            try:
                minimise = method or GaussNewton(penalised, iterate, store, keep).minimise
                excess, steps = minimise(inner)
            except Stalled:
                break
        pairs, iterate.misfit = pairs + steps, penalised.plain_misfit
        excess += max(-sum(limit.work() for limit in limits), 0)
        errors, worth = penalised.update()
        broken = max(limit.greatest / (limit.allowed or 1) for limit in limits)
        log(problem.comm, f"the limits' excess is {max(broken, 0):.2g} times what is allowed")
        is_met = all(limit.is_met for limit in limits)
        if is_met and excess <= iterate.goal(rtol, iterate.cost):
            return excess, pairs
        if (work := sum(limit.work(limit.allowed) for limit in limits)) > suspicious:
            suspicious, failure = 30 * work, iterate.failure(natural)
            if failure.is_proven or failure.least_cost > ENORMOUS * natural:
                raise failure
        is_slow = (errors > last / PROGRESS) & (errors > [0.3 * k.allowed for k in limits])
        penalised.stiffness[is_slow] *= STIFFENING
        last, inner = errors, min(max(INEXACT * iterate.relative(worth), 1e-15), inner)
        inner = min(inner, rtol / 2) if is_met else inner
        keep.put("multipliers", [*kept[:-1], np.full((1, 1), inner)])
    iterate.evaluate()
    if all(limit.is_met for limit in limits):
        raise Stalled(f"The optimiser met the limits, but stopped after {problem.pairs} pairs.")
    for limit, estimate in zip(limits, penalised.estimates, strict=True):
        combine(limit.multipliers, (1, estimate))
    raise iterate.failure(natural)
