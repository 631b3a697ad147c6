"""A steady problem as the only stage of a ``SteadyStep``, and the solution that it leaves."""

from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from typing import Any

import numpy as np

from hdg_ocp.condensation.layout import Nodal
from hdg_ocp.problem import well_posedness
from hdg_ocp.problem.parts import Piece
from hdg_ocp.runtime.arrays import Array
from hdg_ocp.runtime.histories import HistoryStore
from hdg_ocp.runtime.parallel import warn
from hdg_ocp.scheme.controls import FieldControl
from hdg_ocp.scheme.discretisation import ADJOINT, STATE
from hdg_ocp.scheme.expressions import adjoint_sign
from hdg_ocp.scheme.optimality import COST_PARTS
from hdg_ocp.scheme.quadrature import spans
from hdg_ocp.solution.collecting import Collector
from hdg_ocp.solution.point_controls import PointControl
from hdg_ocp.solution.results import Report, StateSolution
from hdg_ocp.solver.failures import NO_STATE
from hdg_ocp.solver.first_guess import first_level
from hdg_ocp.solver.transient.stages import Stages
from hdg_ocp.solver.transient.sweeps import Sweeps


class SteadyStage(Stages):
    """The stage. Newton's method starts from the last state that it has found."""

    _last: Array | None = None

    def refresh(self) -> None:
        """Take in the present data, and check that they fix the state."""
        super().refresh()
        if not self.discretisation.written.changes_state:
            problem = self.discretisation.resolved
            well_posedness.check_anchored(problem, [], [])
            if self._last is None:
                warn(problem.grid.comm, well_posedness.open_inlets(problem))

    def guess_first(self, row: Array) -> None:
        """Fill a row with the last state, or else with the constant that the data suggest."""
        if self._last is not None:
            row[:] = self._last
            return
        level = self.discretisation.level
        if self.residual is not None:
            self._rate.value = 0
            level = first_level(self.discretisation, self.residual, towards_target=False)
        for name in ("value", "trace"):
            self.nodal(row)[name][:] = level

    def solve(self, *arguments: Any) -> Array:
        """The row of the state, for the arguments of ``Stages.solve``."""
        self._last = super().solve(*arguments)
        return self._last

    def _no_state(self, t: float) -> str:
        return NO_STATE

    def _naming_time(self, t: float) -> AbstractContextManager[None]:
        return nullcontext()


class SteadyRecording:
    """Keeps the state and the adjoint, as a ``Recording`` does in time."""

    entries = 0
    store: HistoryStore

    def __init__(self, sweeps: Sweeps) -> None:
        self._sweeps, self._discretisation = sweeps, sweeps.stages.discretisation

    def state(self, n: int, state: Nodal) -> None:
        """Keep the state, whose last record is that of the stage."""
        self._state = state

    def adjoint(self, n: int, multipliers: Nodal) -> None:
        """Keep the adjoint likewise."""
        self._multipliers = multipliers

    def result(
        self, costs: list[float], report: Report, values: Array, switching: Array
    ) -> StateSolution:
        """The solution. The arguments are those of ``Recording.result``."""
        discretisation, controls, limits = (
            self._discretisation,
            self._sweeps.controls,
            self._sweeps.limits,
        )
        collector, unknowns = (
            Collector(discretisation, is_optimal=True),
            discretisation.layout.unknowns,
        )
        collector.take(STATE, self._state, 0)
        collector.take(
            ADJOINT, {n: adjoint_sign(unknowns[n]) * self._multipliers[n] for n in unknowns}, 0
        )
        results, columns = [], spans(control.rule.size for control in controls.parts)
        for (control, own), span in zip(controls.each(values[0]), columns, strict=True):
            if isinstance(control, FieldControl):
                (field := PointControl(control, discretisation.measures)).take(
                    own, switching[:, span].sum(axis=0), 0
                )
                results.append(field.result)
            else:
                results.append(collector.control(control, own, 0))
        targets = [
            Piece(m.term.region, m.term.desired) for m in discretisation.misfits if m.observes_state
        ]
        violations = limits.violations()
        return collector.solution(
            collector.snapshot(results, targets),
            dict(zip(COST_PARTS, costs, strict=True)),
            replace(report, violation=float(violations.max(initial=0))),
            readings=collector.readings(self._state),
            multipliers=np.array([limit.total_multiplier() for limit in limits.stated]),
            violations=violations,
        )
