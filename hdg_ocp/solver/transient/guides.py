"""The targets and the limits as curves over time, which a picture shows beside the histories."""

from collections.abc import Iterator
from typing import TypeGuard

import numpy as np

from hdg_ocp.runtime.arrays import Array
from hdg_ocp.scheme.controls import ShapeControl
from hdg_ocp.scheme.limits_in_time import BudgetLimit, PointwiseLimit
from hdg_ocp.scheme.observations import FieldObservation, LossObservation
from hdg_ocp.solver.transient.sweeps import Sweeps


def guides(sweeps: Sweeps) -> dict[str, dict[str, Array]]:
    """By panel and label, some curves as columns. NaN is a gap. Collective."""
    found: dict[str, dict[str, Array]] = {}
    for panel, label, rows in _curves(sweeps):
        columns, own = np.reshape(rows, (len(rows), -1)), found.setdefault(panel, {})
        columns = np.unique(np.hstack([own.get(label, columns), columns]), axis=1)
        own[label] = columns[:, np.isfinite(columns).any(axis=0)]
    return found


def _curves(sweeps: Sweeps) -> Iterator[tuple[str, str, list]]:
    times, problem = sweeps.steps.times, sweeps.stages.discretisation
    of_state = [misfit.term for misfit in problem.misfits if misfit.observes_state]

    def has_value(part: object) -> TypeGuard[FieldObservation]:
        is_square = not isinstance(part, LossObservation)
        return isinstance(part, FieldObservation) and is_square and part.term in of_state

    for part in sweeps.running.parts:
        if has_value(part):
            yield "state", "target", [part.mean_desired(t) for t in times]
    for part in sweeps.final.parts:
        if has_value(part):
            yield "state", "target", [*np.nan * times[1:], part.mean_desired(times[-1])]
    if terms := [part.term for part in problem.sensors if not part.term.is_sampled]:
        yield "readings", "target", [np.hstack([k.read(t)[0] for k in terms]) for t in times]
    for limit in sweeps.limits.stated:
        if isinstance(limit, PointwiseLimit):
            yield "state", "limit", [limit.tightest_bounds(max(t, 1e-9 * times[1])) for t in times]
        elif isinstance(limit, BudgetLimit) and len(limit.term.controls) == len(problem.controls):
            yield "total power", "limit", [limit.term.limits(t) for t in times]
    for control in problem.controls:
        if isinstance(control, ShapeControl):
            yield "amplitudes", "limit", [control.term.limits(t)[1:3] for t in times]
