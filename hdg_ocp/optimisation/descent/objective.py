"""What the descent methods need to know of a cost, as a protocol, and how they judge progress."""

from collections.abc import Callable
from typing import Protocol

from mpi4py import MPI

import numpy as np

from hdg_ocp.optimisation.conditions import Stalled
from hdg_ocp.runtime.arrays import Array, Indices, Mask
from hdg_ocp.runtime.parallel import anywhere, log

MAX_STEPS = 200
# This many steps without progress end a method, if the relative excess is below this.
PATIENCE, ROUNDING = 3, 1e-6
# Gauss-Newton is too slow if a step leaves more than this share of an excess below the second.
SLOW, NEAR = 0.03, 0.05
# A step in logarithms is at most this long, and is tried only from the second length on.
MOST_EXPONENT, LEAST_EXPONENT = 3.0, 1e-3


class Objective(Protocol):
    """A cost with its iterate. Each rank has its own entries of x. The methods are collective.

    Attributes:
        x: The iterate, after ``move``.
        lower, upper, sparsity: The bounds, and the factors of the L1 term.
        block_of: For each entry, the number of its control or parameter, of ``block_count``.
        is_parameter: Which entries are parameters. The first rank has them all.
        is_quadratic: Whether the Hessian is constant.
        pairs: The pairs of a forward and a backward solve so far.
    """

    comm: MPI.Intracomm
    x: Array
    lower: Array
    upper: Array
    sparsity: Array
    block_of: Indices
    block_count: int
    is_parameter: Mask
    is_quadratic: bool

    @property
    def pairs(self) -> int: ...  # noqa: D102

    @property
    def cost(self) -> float:
        """The cost at the iterate."""

    @property
    def size(self) -> float:
        """The size of the cost's terms, but no less than what rounding leaves uncertain."""

    @property
    def noise(self) -> float:
        """By how much the solvers' errors may change the cost."""

    def move(self, x: Array) -> bool:
        """Let x be the iterate. False if the equation has no state for it, and the cost is inf."""

    def gradient(self) -> Array:
        """That of the misfit and the price."""

    def product(self, direction: Array, is_exact: bool) -> Array:
        """Their Hessian times a direction, after ``gradient``. Else that of Gauss-Newton."""

    def price_inverse(self, diagonal: Array) -> Callable[[Array], Array]:
        """Solves with the price's Hessian plus a diagonal, until the next call."""


def dot(objective: Objective, first: Array, second: Array) -> float:
    """The inner product over all ranks."""
    return objective.comm.allreduce(float(first @ second))


def try_step(objective: Objective, x: Array, end: Array, is_enough: Callable[[], bool]) -> bool:
    """Move from x to the end of a step, or to where it leads in the parameters' logarithms.

    The state goes with 1 / conductivity, for one, so a straight step easily passes through zero.
    And where only ratios matter, the cost's valley is straight in logarithms. The end that costs
    less is kept. Returns whether that ``is_enough``.
    """
    bent, chosen = end.copy(), objective.is_parameter & (x != 0)
    exponents = np.clip((end - x)[chosen] / x[chosen], -MOST_EXPONENT, MOST_EXPONENT)
    bent[chosen] = x[chosen] * np.exp(exponents)
    stays_inside = (objective.lower < bent) & (bent < objective.upper)
    bent = np.where(stays_inside, bent, end)
    if anywhere(objective.comm, np.abs(exponents[stays_inside[chosen]]) > LEAST_EXPONENT):
        objective.move(end)
        straight_cost = objective.cost
        objective.move(bent)
        if objective.cost <= straight_cost:
            return is_enough()
    return objective.move(end) and is_enough()


class Progress:
    """Decides when a method has ended, and when it needs the exact Hessian.

    Gauss-Newton leaves out the equation's second derivative. That keeps the first steps safe, but
    converges slowly where the misfit stays large (Fletcher and Xu, IMA J. Numer. Anal. 7, 1987).

    Attributes:
        wants_exact: Whether the next step is to be one of Newton's method.
        pairs: The pairs of solves that each step has taken.
    """

    def __init__(self, objective: Objective, rtol: float) -> None:
        self._objective, self._rtol, self._counted = objective, rtol, objective.pairs
        self.wants_exact, self.pairs = False, list[int]()
        self._last = self._least = np.inf
        self._idle = 0

    @property
    def goal(self) -> float:
        """The excess of the cost over its least that may remain."""
        return self._rtol * self._objective.size

    def is_done(self, excess: float) -> bool:
        """Take an estimate of that excess, at the start of a step."""
        size = self._objective.size
        if SLOW * self._last < excess < NEAR * size and not self._objective.is_quadratic:
            self.wants_exact = True
        self._idle = 0 if excess < self._least / 2 else self._idle + 1
        self._last, self._least = excess, min(self._least, excess)
        is_stagnant = self._idle >= PATIENCE and excess <= min(
            ROUNDING * size, 100 * self._objective.noise
        )
        if excess <= self.goal or is_stagnant:
            return True
        if len(self.pairs) >= MAX_STEPS:
            raise self._stalled(excess)
        return False

    def count_step(self) -> None:
        """Record a step that was taken."""
        objective = self._objective
        self.pairs.append(objective.pairs - self._counted)
        self._counted = objective.pairs
        kind = "Newton" if self.wants_exact else "Gauss-Newton"
        log(objective.comm, f"{kind} step {len(self.pairs)}: cost {objective.cost:.8e}")

    def give_up(self, x: Array, excess: float) -> None:
        """Go back to x, from which no step has lowered the cost. That is fine if it is rounding."""
        self._objective.move(x)
        if excess > ROUNDING * self._objective.size:
            raise self._stalled(excess)

    def _stalled(self, excess: float) -> Stalled:
        return Stalled(
            f"The optimiser stopped after {len(self.pairs)} steps, with a cost of "
            f"{self._objective.cost:.6g} that seems to be {excess:.1e} above its least."
        )
