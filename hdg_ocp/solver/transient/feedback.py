"""A preconditioner for a small gamma.

Let S give the state of a load, D be the law's slope and w the target's weight. Where a distributed
control is also observed, the dual cost's Hessian I + S D S* w is within a factor of about 2 of
(I + S k) (I + S* k), with k = sqrt(D w), for every gamma. Inverting that takes a pair of sweeps
with the feedback k added to the reaction. This is the matching of Pearson, Stoll and Wathen (SIAM
J. Matrix Anal. Appl. 33, 2012).
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from hdg_ocp.problem.clock import varying
from hdg_ocp.problem.fields import Nodal
from hdg_ocp.runtime.arrays import Array
from hdg_ocp.runtime.parallel import anywhere
from hdg_ocp.runtime.tapes import Tape, Tapes
from hdg_ocp.solver.transient.sweeps import Sweeps


class Feedback:
    """The preconditioner.

    Attributes:
        helps: Whether it is worth using. Some cell must be both controlled and observed.
        varies: Whether k differs between the stages, so that each has an operator of its own.
        stage_size: How many numbers it may add to those that each stage keeps.
    """

    def __init__(self, sweeps: Sweeps) -> None:
        self._sweeps, controls, running = sweeps, sweeps.controls, sweeps.running
        self._controls = [p for p in controls.parts if not p.term.amplitudes and _fills_cells(p)]
        self._targets = [p for p in running.parts if not p.term.has_points and _fills_cells(p)]
        both = [
            a.term.region.mask & b.term.region.mask for a in self._controls for b in self._targets
        ]
        self.helps = anywhere(sweeps.comm, np.any(both))
        # It does nothing for a wall's control, which would then slow each fall of the barrier.
        on_walls = any(not (p.term.amplitudes or _fills_cells(p)) for p in controls.parts)
        self.helps &= not (controls.has_kinks and on_walls)
        self.varies = any(p.has_kinks or p.varies for p in self._controls)
        self.varies |= bool(varying(*(p.term.weights for p in self._targets)))
        self.stage_size = self.helps * (4 * running.size + self.varies * sweeps.rule.weights.size)
        self._gains: Any = None

    def renew(self, tapes: Tapes, duals: Tape, barrier: float) -> None:
        """Take the gain k / w from the laws' slopes at some duals."""
        sweeps, controls = self._sweeps, self._sweeps.controls
        times = sweeps.steps.stage_times[: None if self.varies else 1]
        if self._gains is None:
            self._gains = tapes.new(len(times), sweeps.rule.weights.size)
        for stage, sweeps.stages.clock.value in enumerate(times):
            slopes = controls.slopes(controls.law(), controls.at_points(duals[stage]), barrier)
            slope = self._in_cells(
                [pair for pair in controls.each(slopes) if pair[0] in self._controls]
            )
            weight = self._weight().mean(axis=1, keepdims=True)
            self._gains[stage] = np.sqrt(slope / np.where(weight, weight, np.inf)).ravel()
        sweeps.stages.renew_feedback(self.varies)

    def _in_cells(self, pairs: list[tuple[Any, Array]]) -> Array:
        """The sum of something that some terms have at their points."""
        total = np.zeros(self._sweeps.rule.weights.shape)
        for part, values in pairs:
            total[part.rule.rows] += values
        return total

    def _weight(self) -> Array:
        return self._in_cells([(part, part.weights()) for part in self._targets])

    def _gain(self, stage: int) -> Array:
        return self._gains[stage * self.varies].reshape(self._sweeps.rule.weights.shape)

    def _reaction(self, stage: int) -> Array:
        return self._gain(stage) * self._weight()

    def _seen(self, row: Array) -> Iterator[tuple[Any, Array]]:
        return (
            (part, own) for part, own in self._sweeps.running.split(row) if part in self._targets
        )

    def apply(self, seen: Tape, final: Tape) -> None:
        """Multiply what the targets see by (I - gain F* w) (I - F k). F is S with the feedback."""
        sweeps, rule, running = self._sweeps, self._sweeps.rule, self._sweeps.running

        def drive_state(stage: int, load: Nodal) -> None:
            for part, own in self._seen(seen[stage]):
                reaction = self._gain(stage)[part.rule.rows] * part.weights()
                part.add(part.rule.weigh(reaction, own), load)

        def take_state(stage: int, state: Nodal) -> None:
            seen[stage] -= running.observe(state)

        def drive_adjoint(stage: int, load: Nodal) -> None:
            running.add(running.pull(seen[stage], with_data=False)[0], load)

        def take_adjoint(stage: int, adjoint: Nodal) -> None:
            value = rule.fitted(self._gain(stage) * rule.at_points(adjoint.value))
            for part, own in self._seen(row := seen[stage]):
                own += value[part.rule.rows].ravel()
            seen[stage] = row

        end = sweeps.forward(drive_state, take_state, feedback=self._reaction)
        final[0] -= sweeps.final.observe(end)
        end.value[:] = 0
        sweeps.final.add(sweeps.final.pull(final[0], with_data=False)[0], end)
        sweeps.backward(drive_adjoint, take_adjoint, end.value, feedback=self._reaction)


def _fills_cells(part: Any) -> bool:
    return not part.term.region.on_boundary
