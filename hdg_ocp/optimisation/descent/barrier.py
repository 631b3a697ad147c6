"""The primal-dual logarithmic barrier for bounds and an L1 term.

An unknown with an L1 term is the sum of a positive and a negative *part*, on each of which that
term is linear. Each finite bound of a part has a slack s and a multiplier v, and the steps aim at
s v = target. Eliminating the changes of all these leaves a diagonal D and a force f:

    (H + D) dx = -(gradient + f)

The sum of the products s v is the *gap*, by which the cost may be above its least. See Nocedal and
Wright, Numerical Optimization (2006), chapter 19.
"""

import numpy as np

from hdg_ocp.optimisation.descent.objective import Objective
from hdg_ocp.runtime.arrays import Array

# A step goes at most this share of the way to a slack or a multiplier of zero.
REACH = 0.995
# The sign of the excess, part - bound, that breaks the lower and the upper bound.
SIGNS = np.array([[-1.0], [1.0]])


class Barrier:
    """The slacks and the multipliers. The methods are collective.

    Args:
        objective: The problem.
        x: A point within the bounds.
        margins: How far inside its bounds each entry is to start.

    Attributes:
        parts: Their present values.
        is_fixed: The entries whose two bounds are equal.
    """

    def __init__(self, objective: Objective, x: Array, margins: Array) -> None:
        self._objective, self._comm, lower, upper = (
            objective,
            objective.comm,
            objective.lower,
            objective.upper,
        )
        is_split, self.is_fixed = (
            (objective.sparsity > 0) & (lower < 0) & (upper > 0),
            lower == upper,
        )
        self._split, self._count = np.flatnonzero(is_split), len(x)
        self._entry = entry = np.concatenate([np.arange(len(x)), self._split])
        self._bounds = np.array([
            np.concatenate([np.where(is_split, 0, lower), lower[is_split]]),
            np.concatenate([upper, 0 * x[is_split]]),
        ])  # fmt: skip
        self._holds = np.isfinite(self._bounds) & ~self.is_fixed[entry]
        self._slopes = np.where(self._bounds[1] > 0, 1, -1) * objective.sparsity[entry]
        margins = np.minimum(margins[entry], (self._bounds[1] - self._bounds[0]) / 4)
        self.parts = np.clip(x[entry], self._bounds[0] + margins, self._bounds[1] - margins)
        # Each control has an equal share of the gap, however many entries it has.
        blocks = objective.block_of[entry]
        counts = np.bincount(blocks, self._holds.sum(axis=0), objective.block_count)
        counts = self._comm.allreduce(counts)
        self._shares = self._holds / (np.maximum(counts, 1)[blocks] * np.count_nonzero(counts))

    def joined(self, parts: Array) -> Array:
        """The unknowns for some parts."""
        return np.bincount(self._entry, parts, self._count)

    def _slacks(self, parts: Array) -> Array:
        return np.where(self._holds, SIGNS * (self._bounds - parts), 1)

    def start(self, gradient: Array, gap: float) -> None:
        """Choose the multipliers: for some gap, but no less than what the gradient asks for."""
        pushes = -SIGNS * (gradient[self._entry] + self._slopes)
        central = gap * self._shares / (slacks := self._slacks(self.parts))
        self._multipliers = self._holds * np.clip(pushes, central, 100 * central)
        self._first_ratios = np.where(self._holds, self._multipliers / slacks, np.inf)

    @property
    def gap(self) -> float:
        """The sum of the slacks times their multipliers."""
        return self._comm.allreduce(float(np.vdot(self._slacks(self.parts), self._multipliers)))

    def aim(self, gap: float) -> tuple[Array, Array]:
        """Take the gap that the next step is to reach. Returns D and f."""
        slacks, self._targets = self._slacks(self.parts), gap * self._shares
        self._stiffness = d = (self._multipliers / slacks).sum(axis=0)
        self._forces = f = self._slopes + (SIGNS * self._targets / slacks).sum(axis=0)
        # Two parts act like springs in series.
        diagonal, force, first, second = (
            d[: self._count].copy(),
            f[: self._count].copy(),
            self._split,
            slice(self._count, None),
        )
        both = d[first] + d[second]
        diagonal[first] = d[first] * d[second] / both
        force[first] = (f[first] * d[second] + f[second] * d[first]) / both
        return diagonal, force

    def changes(self, step: Array) -> Array:
        """The change of each part, for a step of the unknowns."""
        d, f, first, second = self._stiffness, self._forces, self._split, slice(self._count, None)
        changes = step[self._entry]
        changes[first] = (d[second] * step[first] + f[second] - f[first]) / (d[first] + d[second])
        changes[second] -= changes[first]
        return changes

    def longest(self, changes: Array) -> float:
        """The share of some changes, at most 1, that keeps all parts inside."""
        used = (self._holds * SIGNS * changes / self._slacks(self.parts)).max(initial=0)
        return REACH / max(max(self._comm.allgather(used)), REACH)

    def moved(self, changes: Array) -> Array:
        """The parts after some changes, each of which stops short of its own bounds."""
        room = np.where(self._holds, REACH * self._slacks(self.parts), np.inf)
        moved = self.parts + np.clip(changes, -room[0], room[1])
        return np.where((self._slacks(moved) > 0).all(axis=0), moved, self.parts)

    def penalty(self, parts: Array) -> float:
        """What the barrier problem adds to the cost: the logarithms, and the parts' own L1 term."""
        l1 = self._slopes @ parts - self._objective.sparsity @ np.abs(self.joined(parts))
        return self._comm.allreduce(float(l1 - np.vdot(self._targets, np.log(self._slacks(parts)))))

    def advance(self, parts: Array, changes: Array) -> None:
        """Take the parts that the line search has found along some changes of Newton's step."""
        slacks, v = self._slacks(self.parts), self._multipliers
        v = np.maximum((self._targets + v * SIGNS * changes) / slacks, (1 - REACH) * v)
        central = self._targets / self._slacks(parts)
        self.parts, self._multipliers = parts, np.clip(v, central / 1e3, central * 1e3)

    def snapped(self) -> Array:
        """The unknowns with each part on the bound whose multiplier has outgrown its slack."""
        is_active = self._multipliers / self._slacks(self.parts) > 1e3 * self._first_ratios
        return self.joined(np.select(list(is_active), list(self._bounds), self.parts))
