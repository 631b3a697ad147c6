"""The directions that the optimiser has found, and the best step along all of them.

A direction is a change a of the stand-in for the state, with the change q of the duals that it
brings. The dual cost is a quadratic in the stand-in plus a pointwise function of the duals. So its
minimum along the directions, kinks included, is found without any sweep.
"""

from mpi4py import MPI

import numpy as np

from hdg_ocp.runtime.arrays import Array
from hdg_ocp.runtime.tapes import Stack, Tape, Tapes, combine
from hdg_ocp.solver.transient.feedback import Feedback
from hdg_ocp.solver.transient.sweeps import Sweeps
from hdg_ocp.solver.transient.targets import Misses

MAX_DIRECTIONS, MAX_NEWTON_STEPS, MAX_TRIALS = 300, 30, 40
# A pair of sweeps takes as long as about this many multiplications for each unknown.
SWEEP_WORK = 1500
# Newton's method and its line search end where the slope has fallen to this share.
FLAT_ENOUGH = 0.1


class Directions:
    """As many as half of the free memory holds. When it is full, only the last step is kept.

    The lag e and each a are held as the loads that would give them. That needs little room if the
    controls are few.

    Args:
        sweeps: The sweeps.
        tapes: Gives room.
        loads: The caller adds each change of the controls' loads to these.
    """

    def __init__(self, sweeps: Sweeps, tapes: Tapes, loads: Tape) -> None:
        self._sweeps, self._comm, self._loads = sweeps, sweeps.comm, loads
        self._lags = self._new_lags(tapes)
        shapes = [(len(tape), len(tape[0])) for tape in (loads, *self._lags)]
        room = tapes.left / (16 * sum(rows * width for rows, width in shapes) + 1)
        work = self._comm.allreduce(np.array([sweeps.stages.size, len(sweeps.controls.weights)]))
        most = min(self._comm.allreduce(room, MPI.MIN), (SWEEP_WORK * work[0] / work[1]) ** 0.5)
        self._capacity = int(np.clip(most, 2, MAX_DIRECTIONS))
        self._duals, *self._states = (Stack(tapes, self._capacity, *shape) for shape in shapes)
        self._gram, self._step = np.zeros((0, 0)), np.zeros(0)

    def _new_lags(self, tapes: Tapes) -> list[Tape]:
        return [self._loads]

    def lag(self) -> float:
        """|e|^2 / 2. The targets' pulls become those of e."""
        self._square = 0.0
        self._sweeps.observe(self._loads.__getitem__, self._pull)
        return self._comm.allreduce(self._square)

    def _pull(self, misses: Misses, row: int, seen: Array) -> None:
        misses.pulls[row], square = misses.pull(seen, with_data=False)
        self._square += misses.weights[row] * square

    def extend(self, duals: Tape) -> float:
        """Add a direction, after ``lag``. Returns |a|^2, and leaves q in ``duals``."""
        if len(self._gram) == self._capacity:
            for stack in (self._duals, *self._states):
                stack.collapse(self._step)
            self._gram = np.array([[self._step @ self._gram @ self._step]])
        self._slope, products = self._comm.allreduce(np.array(self._append(duals)))
        self._duals.append(duals)
        self._gram = np.pad(self._gram, (0, 1))
        self._gram[-1] = self._gram[:, -1] = products
        return float(products[-1])

    def _append(self, duals: Tape) -> tuple[Array, Array]:
        """Take e as the new a. Returns this rank's share of -(e, a_i) and (a, a_i)."""
        sweeps = self._sweeps
        self._states[0].append(self._loads)
        sweeps.duals(duals)
        slope = self._states[0].products(duals, sweeps.steps.weights, sweeps.controls.shares)
        return slope, -slope

    def advance(self, duals: Tape, applied: Tape, barrier: float) -> float:
        """Take the best step from the duals. Returns by how much that lowers |e|^2 / 2.

        That is for the ``applied`` loads, which the caller has yet to bring up to date.
        """
        self._step = step = self._best_step(duals, applied, barrier)
        self._duals.add_to(duals, step)
        for stack, lag in zip(self._states, self._lags, strict=True):
            stack.add_to(lag, -step)
        return float(-step @ (self._slope + self._gram @ step / 2))

    def _best_step(self, duals: Tape, applied: Tape, barrier: float) -> Array:
        """Newton's method, with a line search on the slope."""
        controls, step = self._sweeps.controls, 0 * self._slope

        def gradient(step: Array) -> Array:
            total = 0 * step
            for rows, weights, law in controls.stages():
                z = controls.at_points(duals[rows] + self._duals.combination(step, rows))
                change = controls.moments(controls.values(law, z, barrier)) - applied[rows]
                total += self._duals[rows] @ (weights * controls.shares * change).ravel()
            return self._slope + self._gram @ step + self._comm.allreduce(total)

        def hessian(step: Array) -> Array:
            total = 0 * self._gram
            for rows, weights, law in controls.stages():
                z = controls.at_points(duals[rows] + self._duals.combination(step, rows))
                roots = np.sqrt(weights * controls.weights * controls.slopes(law, z, barrier))
                each = self._duals[rows].reshape(len(step), len(z), controls.size)
                values = controls.at_points(each).reshape(len(step), roots.size)
                values *= roots.ravel()
                total += values @ values.T
            return self._gram + self._comm.allreduce(total)

        if not controls.has_kinks:
            return -_solve(hessian(step), self._slope)
        now = gradient(step) if barrier else self._slope
        enough = FLAT_ENOUGH**2 * now @ _solve(self._gram, now)
        for _ in range(MAX_NEWTON_STEPS):
            change = -_solve(hessian(step), now)
            falling, length, short, long = -now @ change, 1.0, 0.0, 1.0
            for _ in range(MAX_TRIALS):
                slope = (now := gradient(trial := step + length * change)) @ change
                if abs(slope) <= FLAT_ENOUGH * falling or (slope <= 0 and length == 1):
                    break
                short, long = (length, long) if slope < 0 else (short, length)
                length = np.sqrt(short * long) if short else long / 4
            step = trial
            if now @ _solve(self._gram, now) <= enough or falling <= 0:
                break
        return step


class Preconditioned(Directions):
    """Directions that the feedback improves. Here e and each a are held as the targets see them."""

    def __init__(self, sweeps: Sweeps, tapes: Tapes, loads: Tape, feedback: Feedback) -> None:
        self._feedback, self._sweeps = feedback, sweeps
        self._new = self._new_lags(tapes)
        super().__init__(sweeps, tapes, loads)

    def _new_lags(self, tapes: Tapes) -> list[Tape]:
        return [tapes.new(len(misses.times), misses.size) for misses in self._sweeps.misses]

    def lag(self) -> float:
        """|e|^2 / 2, once the new loads have been added to e."""

        def see(misses: Misses, row: int, seen: Array) -> None:
            lag = self._lags[misses is self._sweeps.final]
            lag[row] = seen = lag[row] + seen
            self._pull(misses, row, seen)

        self._square = 0.0
        self._sweeps.observe(self._loads.__getitem__, see)
        combine(self._loads)
        return self._comm.allreduce(self._square)

    def _append(self, duals: Tape) -> tuple[Array, Array]:
        sweeps = self._sweeps
        for new, lag in zip(self._new, self._lags, strict=True):
            combine(new, (1, lag))
        self._feedback.apply(*self._new)
        for stack, new in zip(self._states, self._new, strict=True):
            stack.append(new)
        slope = self._with_pulls()
        for misses, new in zip(sweeps.misses, self._new, strict=True):
            for row, sweeps.stages.clock.value in enumerate(misses.times):
                self._pull(misses, row, new[row])
        sweeps.duals(duals)
        return slope, -self._with_pulls()

    def _with_pulls(self) -> Array:
        pairs = zip(self._states, self._sweeps.misses, strict=True)
        return np.sum([stack.products(m.pulls, m.weights, m.shares) for stack, m in pairs], axis=0)


def _solve(matrix: Array, vector: Array) -> Array:
    """For directions of any sizes, which rounding may have made dependent."""
    scale = np.abs(matrix.diagonal() + np.finfo(float).tiny) ** -0.5
    scaled = scale[:, None] * matrix * scale + 1e-13 * np.eye(len(scale))
    return scale * np.linalg.solve(scaled, scale * vector)
