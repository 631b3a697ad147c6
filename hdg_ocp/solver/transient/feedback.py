"""A preconditioner for a small gamma.

Where a distributed control is also observed, its optimum is close to the feedback u = v - k y,
with k = sqrt(weight / price). In terms of v the Hessian has its eigenvalues between 1/2 and 1, for
every gamma, if that is so everywhere. Changing to v and back takes a pair of sweeps with k added to
the reaction. This is the matching of Pearson, Stoll and Wathen (SIMAX 33, 2012), on the reduced
problem.
"""

from collections.abc import Callable

import numpy as np

from hdg_ocp.problem.fields import Nodal
from hdg_ocp.runtime.arrays import Array
from hdg_ocp.runtime.parallel import anywhere
from hdg_ocp.runtime.tapes import Tape
from hdg_ocp.solver.transient.controls import FieldPart
from hdg_ocp.solver.transient.sweeps import Sweeps
from hdg_ocp.solver.transient.targets import FieldMiss


class Feedback:
    """The preconditioner, with the weights' means over each cell and over time.

    Attributes:
        helps: Whether any cell is both controlled and observed.
    """

    def __init__(self, sweeps: Sweeps) -> None:
        self._sweeps, controls, stages = sweeps, sweeps.controls, sweeps.stages
        self._parts = [
            p for p in controls.parts if isinstance(p, FieldPart) and not p.rule.region.on_boundary
        ]
        targets = [
            p
            for p in sweeps.running.parts
            if isinstance(p, FieldMiss) and not p.rule.region.on_boundary
        ]
        weights, slopes = np.zeros((2, stages.grid.num_cells))
        times = sweeps.steps.times[-1] * (np.arange(4) + 0.5) / 4
        for stages.clock.value in times:
            for sums, parts in ((weights, targets), (slopes, self._parts)):
                for part in parts:
                    values = (
                        part.weights() if parts is targets else 1 / part.law(controls.gamma).price
                    )
                    means = np.broadcast_to(values, part.rule.weights.shape).mean(axis=1)
                    sums[part.rule.region.entities] += means / len(times)
        self._reaction = np.sqrt(weights * slopes)
        # The dual that gives the control k y is this multiple of y.
        self._gain = (self._reaction / np.where(slopes > 0, slopes, 1))[:, None]
        self.helps = anywhere(sweeps.comm, self._reaction > 0)

    def apply(self, residual: Tape, slopes: Callable[[int], list[Array]], result: Tape) -> None:
        """An approximate inverse of I + T D, which is symmetric in the product of D."""
        sweeps, controls = self._sweeps, self._sweeps.controls

        def spread(row: Array, values: Array) -> Array:
            """A row with a field of the cells in the places of the distributed controls."""
            spread = np.zeros_like(row)
            for part, own in controls.split(spread):
                if part in self._parts:
                    own[:] = part.rule.pick(Nodal(values, values)).ravel()
            return spread

        def cell_load(moments: Array) -> Array:
            load = np.zeros(sweeps.rule.shape)
            for part, own in controls.split(moments):
                if part in self._parts:
                    part.rule.add(own, Nodal(load, load))
            return load

        def drive_adjoint(stage: int, load: Nodal) -> None:
            load.value[:] += self._gain * cell_load(controls.change(slopes(stage), residual[stage]))

        def keep(stage: int, adjoint: Nodal) -> None:
            result[stage] = spread(residual[stage], adjoint.value)

        def drive_state(stage: int, load: Nodal) -> None:
            free = [1 / law.price for law in controls.laws()]
            moments = controls.change(slopes(stage), residual[stage])
            load.value[:] += cell_load(moments - controls.change(free, result[stage]))

        def finish(stage: int, state: Nodal) -> None:
            result[stage] = (
                residual[stage] - result[stage] - spread(residual[stage], self._gain * state.value)
            )

        sweeps.backward(drive_adjoint, keep, feedback=self._reaction)
        sweeps.forward(drive_state, finish, feedback=self._reaction)
