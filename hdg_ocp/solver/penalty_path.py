"""Meeting bounds on the state: a penalty on the excess is stiffened until that is small enough.

For one stiffness, the points at which a bound is active are guessed from an anchor, the problem is
solved with that guess, and the anchor moves towards the result as far as the penalised cost falls.
That is Newton's method with a line search, and it works around any solver for the rest.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np

from hdg_ocp.errors import ConvergenceError, InputError
from hdg_ocp.runtime.arrays import Array
from hdg_ocp.runtime.parallel import log
from hdg_ocp.scheme.optimality import OptimalitySystem

MAX_STEPS = 200
STAGE_FACTOR = 10
# A stage ends when the guess's forces differ from the true ones by this share; the last, by this.
ROUGHLY, EXACTLY = 0.1, 1e-6
# The bounds cannot be met if the excess stalls although the penalty is this many times the cost.
DOMINANT = 1e4
# Or if, at the last stage's rate, meeting them would raise the cost by this factor. Only the mesh's
# error yields to such forces.
HOPELESS = 1e7


class _Point(NamedTuple):
    """Values of the iterate, and a cost of the controls that is no less than theirs."""

    cells: Array
    traces: Array
    effort: float


class PenaltyPath:
    """The penalties of a system, followed from none to a sufficient stiffness."""

    def __init__(self, system: OptimalitySystem) -> None:
        self._system, self._comm = system, system.grid.comm
        self._penalties = system.resolved.constraints
        self._stiffness, self._steps = 0.0, 0
        self._guess: Array | None = None

    def objective(self) -> float:
        """The cost at the iterate, with the penalty for the present guess."""
        state = self._system.nodal(*self._system.iterate.get())
        penalty = 0.0 if self._guess is None else self._squared_excess(state.value, self._guess)
        return sum(self._system.cost_parts(state).values()) + self._stiffness * penalty / 2

    def follow(self, solve_rest: Callable[[], None]) -> None:
        """Leave a solution that meets the bounds in the iterate.

        Args:
            solve_rest: Solves the system for the present anchor and stiffness.
        """
        self._solve_rest = solve_rest
        anchor = self._solved()
        if self._are_met(anchor):
            return
        for penalty in self._penalties:
            penalty.check_walls(penalty.tolerance * self._range(anchor))
        excess, gains = self._squared_excess(self._state(anchor)), [0.0]
        self._stiffness = (self._cost() or self._system.gamma * excess) / excess
        while True:
            anchor, solution = self._settle(anchor, ROUGHLY)
            if self._are_met(solution):
                anchor, solution = self._settle(anchor, EXACTLY, solution)
                if self._are_met(solution):
                    return
            excess, before = self._squared_excess(self._state(solution)), excess
            gains.append(1 - excess / before)
            # While the penalty is too soft to matter, each stage gains more than all before.
            is_stalled = gains[-1] < min(0.02, max(*gains[:-1], 1e-9) / 2)
            share = min(DOMINANT, HOPELESS * gains[-1])
            if is_stalled and self._stiffness * excess > share * self._cost():
                raise InputError(self._infeasible(solution))
            self._stiffness *= STAGE_FACTOR

    def _settle(
        self, anchor: _Point, accuracy: float, solution: _Point | None = None
    ) -> tuple[_Point, _Point]:
        """The next anchor and the solution for the present stiffness."""
        while solution is None or self._mismatch(solution) > accuracy:
            if (steps := self._steps + 1) > MAX_STEPS:
                raise ConvergenceError(
                    f"The bounds on the state were not met in {MAX_STEPS} steps. Give StateBounds "
                    "a larger tolerance, or use a larger gamma or a finer mesh."
                )
            self._steps, self._guess = steps, self._state(anchor)
            for penalty in self._penalties:
                penalty.stiffness.value = self._stiffness
                penalty.set_anchor(self._guess)
            solution = self._solved()
            anchor, length = self._towards(anchor, solution)
            excess = max(p.violation(self._state(solution))[0] for p in self._penalties)
            log(
                self._comm,
                f"state bounds, step {steps}: stiffness {self._stiffness:.1e}, "
                f"excess {excess:.1e}, length {length:.2g}",
            )
        return anchor, solution

    def _solved(self) -> _Point:
        self._solve_rest()
        parts = self._system.cost_parts()
        return _Point(*self._system.iterate.get(), parts["control"] + parts["sparsity"])

    def _towards(self, anchor: _Point, solution: _Point) -> tuple[_Point, float]:
        """The lowest point between the two. A chord bounds the controls' convex cost."""
        system = self._system

        def between(t: float) -> _Point:
            pairs: Any = zip(anchor, solution, strict=True)
            return _Point(*(a + t * (b - a) for a, b in pairs))

        misfits = []
        for point in (anchor, between(0.5), solution):
            system.iterate.set(point.cells, point.traces)
            misfits.append(system.cost_parts()["misfit"] + point.effort)
        smooth = np.polynomial.Polynomial.fit([0, 0.5, 1], misfits, 2)
        start, change = self._state(anchor), self._state(solution) - self._state(anchor)
        length, lowest = 1.0, np.inf
        for t in 0.7 ** np.arange(20):
            value = smooth(t) + self._stiffness * self._squared_excess(start + t * change) / 2
            if value > lowest - 1e-12 * abs(value):
                break
            length, lowest = t, value
        return between(length), length

    def _state(self, point: _Point) -> Array:
        return self._system.nodal(point.cells, point.traces).value

    def _cost(self) -> float:
        return sum(self._system.cost_parts().values())

    def _squared_excess(self, state: Array, guess: Array | None = None) -> float:
        return self._comm.allreduce(
            sum(float((p.weights * p.excess(state, guess) ** 2).sum()) for p in self._penalties)
        )

    def _mismatch(self, solution: _Point) -> float:
        """The error of the guess's forces, relative to their size."""
        state = self._state(solution)
        errors = [
            p.weights * (p.excess(state) - p.excess(state, self._guess)) ** 2
            for p in self._penalties
        ]
        error = self._comm.allreduce(sum(float(part.sum()) for part in errors))
        return (error / max(self._squared_excess(state), error)) ** 0.5 if error else 0.0

    def _range(self, point: _Point) -> float:
        """The state's range. For a state that is all but constant, a small share of its size."""
        state = self._state(point)
        high = self._comm.allreduce(state.max(initial=-np.inf), op=MPI.MAX)
        low = self._comm.allreduce(state.min(initial=np.inf), op=MPI.MIN)
        return max(high - low, 1e-3 * max(high, -low))

    def _are_met(self, point: _Point) -> bool:
        state, size = self._state(point), self._range(point)
        return all(p.violation(state)[0] <= p.tolerance * size for p in self._penalties)

    def _infeasible(self, point: _Point) -> str:
        found = [(*p.violation(self._state(point)), p.name) for p in self._penalties]
        excess, place, name = max(found)
        return (
            f"{name}: the bounds on the state cannot be met. The controls that come closest "
            f"still leave an excess of {excess:.3g} near {place}. Loosen these bounds or the "
            "controls' own, or add a control near there. If the excess is as small as the "
            "mesh's error, refine there or give StateBounds a larger tolerance."
        )
