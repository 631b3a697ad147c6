"""A preconditioner for a small gamma.

Where a distributed control is free and is also observed, its optimum is close to the feedback
u = v - k y, with k = sqrt(weight / price). If that is so everywhere, the Hessian in terms of v has
its eigenvalues between 1/2 and 1, for every gamma. Changing to v and back takes a pair of sweeps
with k added to the reaction. This is the matching of Pearson, Stoll and Wathen (SIAM J. Matrix
Anal. Appl. 33, 2012), on the reduced problem.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from hdg_ocp.problem.fields import Nodal
from hdg_ocp.runtime.arrays import Array
from hdg_ocp.runtime.parallel import anywhere
from hdg_ocp.runtime.tapes import Tape
from hdg_ocp.solver.transient.sweeps import Sweeps


class Feedback:
    """The preconditioner.

    Args:
        sweeps: The sweeps.
        slopes: Gives the slopes D of the laws in a stage.

    Attributes:
        helps: Whether any cell is both controlled and observed.
    """

    def __init__(self, sweeps: Sweeps, slopes: Callable[[int], list[Array]]) -> None:
        self._sweeps, self._slopes, controls = sweeps, slopes, sweeps.controls
        self._parts = [p for p in controls.parts if _fills_cells(p) and not p.term.amplitudes]
        targets = [p for p in sweeps.running.parts if _fills_cells(p) and not p.term.has_points]
        weights, self._free = np.zeros((2, *sweeps.rule.weights.shape))
        # The means of data that change.
        for share in (np.arange(4) + 0.5) / 4:
            sweeps.stages.clock.value = share * sweeps.steps.times[-1]
            for target in targets:
                weights[target.term.region.entities] += target.weights() / 4
            self._free += self._in_cells([1 / law.price for law in controls.laws()]) / 4
        slope = self._free.mean(axis=1, keepdims=True)
        # The dual that gives the control k y is this multiple of y.
        self._gain = np.sqrt(weights.mean(axis=1, keepdims=True) / np.where(slope, slope, np.inf))
        self.helps = anywhere(sweeps.comm, self._gain > 0)

    def _in_cells(self, values: list[Array]) -> Array:
        """The sum of something that each distributed control has at its points."""
        total = np.zeros(self._sweeps.rule.weights.shape)
        for part, own in zip(self._sweeps.controls.parts, values, strict=True):
            if part in self._parts:
                total[part.term.region.entities] += own
        return total

    def _reaction(self, stage: int) -> Array:
        has_kinks = self._sweeps.controls.has_kinks
        return self._gain * (self._in_cells(self._slopes(stage)) if has_kinks else self._free)

    def _load(self, stage: int, dual: Array) -> Array:
        """That of the distributed controls' changes, in a step of the dual."""
        pairs = zip(self._slopes(stage), self._sweeps.controls.at_points(dual), strict=True)
        return self._sweeps.rule.moments(self._in_cells([slope * z for slope, z in pairs]))

    def _dual(self, value: Array) -> Array:
        """A field of the cells in the places of those controls."""
        row = np.zeros(self._sweeps.controls.size)
        for part, own in self._sweeps.controls.split(row):
            if part in self._parts:
                own[:] = value[part.term.region.entities].ravel()
        return row

    def apply(self, residual: Tape, result: Tape) -> None:
        """(I - gain S D) (I - S* gain D), where S solves the equation with the feedback."""

        def drive_adjoint(stage: int, load: Nodal) -> None:
            load.value[:] += self._gain * self._load(stage, residual[stage])

        def take_adjoint(stage: int, adjoint: Nodal) -> None:
            result[stage] = residual[stage] - self._dual(adjoint.value)

        def drive_state(stage: int, load: Nodal) -> None:
            load.value[:] += self._load(stage, result[stage])

        def take_state(stage: int, state: Nodal) -> None:
            result[stage] = result[stage] - self._dual(self._gain * state.value)

        self._sweeps.backward(drive_adjoint, take_adjoint, feedback=self._reaction)
        self._sweeps.forward(drive_state, take_state, feedback=self._reaction)


def _fills_cells(part: Any) -> bool:
    return not part.term.region.on_boundary
