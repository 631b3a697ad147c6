"""Meeting bounds on the state: a penalty on the excess is stiffened until that is small enough.

For one stiffness, the points at which a bound is active are guessed from the last state, and the
problem is solved with that guess, until it holds. Once that takes too many guesses, as it does for
a stiff penalty on a fine mesh, an interior path leads to the end. Both work around any solver for
the rest of the problem.
"""

import logging
from collections.abc import Callable

from mpi4py import MPI

import numpy as np

from hdg_ocp.errors import ConvergenceError, InputError
from hdg_ocp.runtime.arrays import Array
from hdg_ocp.runtime.parallel import log, quiet
from hdg_ocp.scheme.optimality import OptimalitySystem
from hdg_ocp.solver.interior_point import InteriorPath
from hdg_ocp.solver.kinks import Kinks
from hdg_ocp.solver.line_search import Step

MAX_GUESSES, MAX_INTERIOR_STEPS = 3, 60
STAGE_FACTOR = 10
# A stage ends when the model's forces differ from the true ones by this share; the last, by this.
ROUGHLY, EXACTLY = 0.1, 1e-6
# The bounds cannot be met if the excess stalls although the penalty is this many times the cost.
DOMINANT = 1e4
# Or if, at the last stage's rate, meeting them would raise the cost by this factor. Only the mesh's
# error yields to such forces.
HOPELESS = 1e7


class PenaltyPath:
    """The penalties of a system, followed from none to a sufficient stiffness."""

    def __init__(self, system: OptimalitySystem) -> None:
        self._system, self._comm = system, system.grid.comm
        self._penalties, self._stiffness = system.resolved.constraints, 0.0
        self._kinks = Kinks(system, self._penalties, system.nodal)

    def objective(self) -> float:
        """The cost at the iterate, with the potential of the present model's forces."""
        kinks, y = self._kinks, self._at_points()
        rest = np.divide(-kinks.offset, kinks.slope, out=0 * y, where=kinks.slope > 0)
        energy = np.where(kinks.slope > 0, kinks.slope * (y - rest) ** 2 / 2, kinks.offset * y)
        return self._cost() + (kinks.integral(energy) if self._stiffness else 0)

    def follow(self, solve_rest: Callable[[], None]) -> None:
        """Leave a solution that meets the bounds in the iterate.

        Args:
            solve_rest: Solves the system for the present model.
        """
        self._solve_rest = solve_rest
        solve_rest()
        if self._overshoot() <= 1:
            return
        for penalty in self._penalties:
            penalty.check_walls(penalty.tolerance * self._range())
        excess, gains = self._squared_excess(), [0.0]
        self._stiffen((self._cost() or self._system.gamma * excess) / excess)
        while self._settle(ROUGHLY):
            if self._overshoot() <= 1:
                if self._settle(EXACTLY) and self._overshoot() <= 1:
                    return
                break
            excess, before = self._squared_excess(), excess
            gains.append(1 - excess / before)
            # While the penalty is too soft to matter, each stage gains more than all before.
            is_stalled = gains[-1] < min(0.02, max(*gains[:-1], 1e-9) / 2)
            share = min(DOMINANT, HOPELESS * gains[-1])
            if is_stalled and self._stiffness * excess > share * self._cost():
                raise InputError(self._infeasible())
            self._stiffen(STAGE_FACTOR * self._stiffness)
        self._follow_interior_path()

    def _stiffen(self, stiffness: float) -> None:
        log(self._comm, f"bounds on the state: raising the penalty to {stiffness:.1e}")
        self._stiffness = stiffness
        for penalty in self._penalties:
            penalty.stiffness.value = stiffness
        self._kinks.refresh()
        self._is_solved = False

    def _settle(self, accuracy: float) -> bool:
        """Guess the active points until the guess holds. False if it does not soon."""
        for _ in range(MAX_GUESSES):
            if self._is_solved and self._mismatch() <= accuracy:
                return True
            self._kinks.follow_iterate()
            self._solve()
        return self._mismatch() <= accuracy

    def _follow_interior_path(self) -> None:
        """Go on from the iterate, and raise the stiffness to what the forces on the way need."""
        kinks = self._kinks

        def hold(forces: Array) -> Array:
            kinks.set(0 * forces, forces)
            return kinks.argument(*self._solve())

        path = InteriorPath(kinks, self._comm, self._at_points(), hold)
        zero = 0 * kinks.slope
        for _ in range(MAX_INTERIOR_STEPS):
            path.advance(path.step(zero, lambda _: self._solve())[1])
            if self._mismatch() <= EXACTLY and self._overshoot() <= 1:
                return
            forces, y = np.abs(path.control), self._at_points()
            work = kinks.integral(forces * np.abs(kinks.ramps(y))) / self._stiffness
            if work > DOMINANT * self._cost():
                raise InputError(self._infeasible())
            strongest = self._comm.allreduce(forces.max(initial=0), op=MPI.MAX)
            allowed = min(penalty.tolerance for penalty in self._penalties) * self._range()
            if strongest > 0.9 * allowed * self._stiffness:
                self._stiffen(min(2 * strongest / allowed, STAGE_FACTOR * self._stiffness))
        raise ConvergenceError(
            f"The bounds on the state were not met in {MAX_INTERIOR_STEPS} steps. Give StateBounds "
            "a larger tolerance, or use a larger gamma or a finer mesh."
        )

    def _solve(self) -> Step:
        before = self._system.iterate.get()
        try:
            with quiet():
                self._solve_rest()
        except ConvergenceError as error:
            # The forces have outgrown double precision, while they still leave most of the work.
            self._system.iterate.set(*before)
            if self._stiffness * self._squared_excess() > STAGE_FACTOR * self._cost():
                raise InputError(self._infeasible()) from error
            raise
        self._is_solved = True
        words = f"excess {self._overshoot():.1e} tolerances, mismatch {self._mismatch():.1e}"
        log(self._comm, f"bounds on the state: {words}", logging.DEBUG)
        return self._system.iterate.get()

    def _state(self) -> Array:
        return self._system.nodal(*self._system.iterate.get()).value

    def _at_points(self) -> Array:
        return self._kinks.argument(*self._system.iterate.get())

    def _cost(self) -> float:
        return sum(self._system.cost_parts().values())

    def _squared_excess(self) -> float:
        state = self._state()
        return self._comm.allreduce(
            sum(float((p.weights * p.excess(state) ** 2).sum()) for p in self._penalties)
        )

    def _mismatch(self) -> float:
        """The error of the model's forces, relative to their size."""
        kinks, y = self._kinks, self._at_points()
        true, model = kinks.ramps(y), kinks.slope * y + kinks.offset
        error = kinks.integral(np.abs(true - model))
        return error / max(kinks.integral(np.abs(true)), error) if error else 0.0

    def _range(self) -> float:
        """The state's range. For a state that is all but constant, a small share of its size."""
        state = self._state()
        high = self._comm.allreduce(state.max(initial=-np.inf), op=MPI.MAX)
        low = self._comm.allreduce(state.min(initial=np.inf), op=MPI.MIN)
        return max(high - low, 1e-3 * max(high, -low))

    def _overshoot(self) -> float:
        """The greatest excess, in units of what is allowed."""
        state, size = self._state(), self._range() or np.finfo(float).tiny ** 0.5
        return max(p.violation(state)[0] / (p.tolerance * size) for p in self._penalties)

    def _infeasible(self) -> str:
        found = [(*p.violation(self._state()), p.name) for p in self._penalties]
        excess, place, name = max(found)
        return (
            f"{name}: the bounds on the state cannot be met. The controls that come closest "
            f"still leave an excess of {excess:.3g} near {place}. Loosen these bounds or the "
            "controls' own, or add a control near there. If the excess is as small as the "
            "mesh's error, refine there or give StateBounds a larger tolerance."
        )
