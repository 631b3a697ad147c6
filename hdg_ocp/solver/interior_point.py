"""A path through the interior of the controls' bounds, for a gamma too small for Newton's method.

At each quadrature point the control u gets a multiplier m for each bound, at a distance d, and

    price u + shift - z - m_lower + m_upper = 0,        d m = mu

takes the place of the law. Linearised, that is again u = slope z + offset, so a step is one of
Newton's method with another model. mu falls to zero by Mehrotra's predictor and corrector.

Bounds on the state take the same path, with their force as u and the state as z.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from hdg_ocp.runtime.arrays import Array
from hdg_ocp.solver.kinks import Kinks
from hdg_ocp.solver.line_search import Step

# The derivatives by u of the distances to the lower and to the upper bound.
SIGNS = np.array([[1.0], [-1.0]])
# A step goes at most this share of the way to a bound.
REACH = 0.99
# The corrector is trusted in full after a predictor of this length.
TRUSTED = 0.3
# A shorter step gets Gondzio's corrector, which keeps each product d m within a factor of mu.
LONG, SPREAD = 0.9, 10


class _Change(NamedTuple):
    iterate: Step
    control: Array
    multipliers: Array


class InteriorPath:
    """The controls and their multipliers.

    Args:
        kinks: The laws.
        comm: The communicator.
        z: A rough guess of what the laws take.
        hold: Solves the equations for given controls, and returns what the laws then take.
    """

    def __init__(
        self, kinks: Kinks, comm: MPI.Comm, z: Array, hold: Callable[[Array], Array]
    ) -> None:
        self._kinks, self._comm, ramps = kinks, comm, kinks.ramps
        bounds = np.array([ramps.lower, ramps.upper])
        self._may_move = ramps.lower < ramps.upper
        self._is_bound = np.isfinite(bounds) & self._may_move
        size = self._mean(np.abs(ramps(z))) or self._mean(np.abs(ramps.free(z))) or 1
        self._size = kinks.integral(np.full(len(z), size))
        margin = np.minimum((ramps.upper - ramps.lower) / 2, size)
        self.control = np.clip(ramps(z), *(bounds + SIGNS * margin))
        self._distances = np.where(self._is_bound, SIGNS * (self.control - bounds), 1)
        force = ramps.price * self.control + ramps.shift - hold(self.control)
        level = self._mean(np.abs(force) * margin)
        self._multipliers = self._is_bound * (
            np.maximum(SIGNS * force, 0) + level / self._distances
        )

    def _mean(self, values: Array) -> float:
        return self._kinks.integral(values) / self._kinks.integral(np.ones(len(values)))

    def mismatch(self, z: Array) -> float:
        """How far the controls are from their laws, relative to their size."""
        law, integral = self._kinks.ramps(z), self._kinks.integral
        return integral(np.abs(law - self.control)) / (integral(np.abs(law)) or self._size)

    def step(self, z: Array, solve: Callable[[bool], Step]) -> tuple[Step, float]:
        """The step of the iterate, and the length that stays inside.

        Args:
            z: What the laws take at the iterate.
            solve: Gives Newton's step for the present models, and is told if it is the predictor.
        """
        change, integral = self._direction(z, 0, partial(solve, True)), self._kinks.integral
        length = self._longest(change)
        now, then = (integral(self._products(change, t).sum(axis=0)) for t in (0, length))
        mu = (then / now) ** 3 * now / integral(self._is_bound.sum(axis=0, dtype=float))
        goal = mu - min(length / TRUSTED, 1) * SIGNS * change.control * change.multipliers
        change = self._direction(z, goal, partial(solve, False))
        if self._longest(change) < LONG:
            reached = self._products(change, 1)
            goal += np.maximum(np.clip(reached, mu / SPREAD, mu * SPREAD) - reached, -mu * SPREAD)
            change = max(change, self._direction(z, goal, partial(solve, False)), key=self._longest)
        self._change = change
        return change.iterate, REACH * self._longest(change, 1 / REACH)

    def advance(self, length: float) -> None:
        """Go along the last step."""
        self.control += length * self._change.control
        self._distances += length * self._is_bound * SIGNS * self._change.control
        self._multipliers += length * self._change.multipliers

    def _direction(self, z: Array, goal: Array | float, solve: Callable[[], Step]) -> _Change:
        """Newton's step towards distances * multipliers = goal."""
        ramps, u = self._kinks.ramps, self.control
        stiffness, pushes = (
            self._multipliers / self._distances,
            self._is_bound * goal / self._distances,
        )
        slope = self._may_move / (ramps.price + stiffness.sum(axis=0))
        force = pushes[0] - pushes[1] - ramps.price * u - ramps.shift
        self._kinks.set(slope, u + slope * force)
        step = solve()
        change = slope * (z + self._kinks.argument(*step) + force)
        return _Change(step, change, pushes - self._multipliers - SIGNS * stiffness * change)

    def _longest(self, change: _Change, most: float = 1) -> float:
        """The length at which a distance or a multiplier reaches zero, or else ``most``."""
        closing = -self._is_bound.astype(float) * SIGNS * change.control / self._distances
        fading = -change.multipliers / np.where(self._is_bound, self._multipliers, 1)
        rate = max(closing.max(initial=1 / most), fading.max(initial=1 / most))
        return 1 / self._comm.allreduce(rate, op=MPI.MAX)

    def _products(self, change: _Change, length: float) -> Array:
        """The products d m after a step."""
        distances = self._distances + length * SIGNS * change.control
        return distances * (self._multipliers + length * change.multipliers)
