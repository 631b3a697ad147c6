"""The matching preconditioner for the reduced Hessian, for a small gamma.

Let S give the state of a source, J be the slope of the proximal map and W the target's weight.
Where a distributed control is also observed, a product matches the Hessian within a factor of 2:

    1 / J + S* W S  ~  (I + S* k) (1 / J) (I + k S),    k = sqrt(J W),

for every gamma. The inverse of I + k S is I - k F, where F is S with k added to the reaction. So
the preconditioner takes one pair of sweeps, whose result is projected onto the control's schedule.
See Pearson, Stoll and Wathen, SIAM J. Matrix Anal. Appl. 33 (2012).
"""

from functools import partial
from typing import Any

import numpy as np

from hdg_ocp.condensation.layout import Nodal
from hdg_ocp.problem.time_dependence import varying
from hdg_ocp.runtime.arrays import Array
from hdg_ocp.runtime.histories import History, HistoryStore, column_blocks
from hdg_ocp.runtime.parallel import anywhere
from hdg_ocp.scheme.controls import Control, FieldControl
from hdg_ocp.scheme.observations import FieldObservation
from hdg_ocp.scheme.quadrature import spans
from hdg_ocp.solver.transient.reduced import ReducedProblem
from hdg_ocp.solver.transient.sweeps import Sweeps

# It takes over once the Hessian has shown an eigenvalue above the first of these, or above the
# second if it needs an operator for each stage where the state does not.
STIFF, VERY_STIFF = 15, 2000


def matched_terms(sweeps: Sweeps) -> tuple[list[Control], list[FieldObservation]]:
    """The controls and targets whose B or C is the identity in cells.

    There are none unless some of them overlap, and no control has kinks.
    """
    if sweeps.controls.is_nonsmooth:
        return [], []
    fields = [part for part in sweeps.controls.parts if isinstance(part, FieldControl)]
    controls: list[Control] = [part for part in fields if _is_identity_in_cells(part)]
    observations = (part for part in sweeps.running.parts if type(part) is FieldObservation)
    targets = [part for part in observations if _is_identity_in_cells(part)]
    both = [a.region.mask & b.term.region.mask for a in controls for b in targets]
    return (controls, targets) if anywhere(sweeps.comm, np.any(both)) else ([], [])


class MatchingPreconditioner:
    """The preconditioner for a problem that has ``matched_terms``.

    Attributes:
        threshold: The eigenvalue from which it is worth using.
    """

    def __init__(self, problem: ReducedProblem, store: HistoryStore) -> None:
        self._problem, self._store, self._sweeps = problem, store, problem.sweeps
        self._controls, self._targets = matched_terms(self._sweeps)
        # Whether k differs between the stages, so that each has an operator of its own.
        self._varies = any(part.prox_varies for part in self._controls)
        self._varies |= bool(varying(*(part.term.weight for part in self._targets)))
        is_expensive = self._varies and self._sweeps.stages.is_constant
        self.threshold: float = VERY_STIFF if is_expensive else STIFF
        self._between: Any = None
        self._known: tuple[int, Array, Array, dict[Control, Array]] | None = None

    def _factors(self, stage: int) -> tuple[Array, Array, dict[Control, Array]]:
        """K and k / J in all cells, and each control's share of J at its own points."""
        stage = stage if self._varies else 0
        if self._known is None or self._known[0] != stage:
            t = self._sweeps.steps.stage_times[stage]
            slopes = {part: 1 / part.prox(t).tikhonov for part in self._controls}
            slope = self._summed(slopes)
            k = np.sqrt(slope * self._summed({part: part.weight(t) for part in self._targets}))
            self._known = stage, k, k / np.where(slope > 0, slope, 1), slopes
        return self._known[1:]

    def _summed(self, values: dict[Any, Array]) -> Array:
        """The sum in all cells of the values that some terms have at their own points."""
        total = np.zeros(self._sweeps.rule.weights.shape)
        for part, own in values.items():
            total[part.rule.rows] += own
        return total

    def apply(self, values: History) -> None:
        """Multiply some controls by (I - k F) (I - J F* k / J), and project them onto schedules."""
        problem, sweeps = self._problem, self._sweeps
        if self._between is None:
            self._between = self._store.new(len(sweeps.steps.weights), problem.points)
            sweeps.stages.renew_reaction(self._varies)
        between, given = self._between, problem.in_stages(values, of_values=True)
        for stage in range(len(between)):
            between[stage] = given(stage)

        def drive(is_first: bool, stage: int, load: Nodal) -> None:
            own = {p: u for p, u in sweeps.controls.each(between[stage]) if p in self._controls}
            factor = self._factors(stage)[1] if is_first else 1
            load["value"] += sweeps.rule.moments(factor * self._summed(own))

        def subtract(is_first: bool, stage: int, fields: Nodal) -> None:
            (_, per_slope, slopes), row = self._factors(stage), between[stage]
            found = sweeps.rule.at_points(fields["value"]) * (1 if is_first else per_slope)
            for part, own in sweeps.controls.each(row):
                if part in slopes:
                    own -= slopes[part] * found[part.region.mask]
            between[stage] = row

        def reaction(stage: int) -> Array:
            return self._factors(stage)[0]

        first, second = ((partial(drive, flag), partial(subtract, flag)) for flag in (True, False))
        sweeps.backward(*first, sweeps.no_load(), reaction=reaction)
        sweeps.forward(*second, reaction=reaction)
        add = problem.summing_into(values, of_values=True)
        for stage in range(len(between)):
            add(stage, between[stage])
        own_points = spans(part.rule.weights.size for part in sweeps.controls.parts)
        for schedule, own in zip(problem.schedules, own_points, strict=True):
            for part in column_blocks(len(values), own.stop - own.start):
                span = slice(own.start + part.start, own.start + part.stop)
                values[:, span] = schedule.unit_chains(part.stop - part.start)(values[:, span])


def _is_identity_in_cells(part: FieldControl | FieldObservation) -> bool:
    return part.operator.is_identity and not part.term.region.on_boundary
