"""All limits of a problem in time, as the sweeps meet them."""

from collections.abc import Callable
from functools import cached_property

from mpi4py import MPI

import numpy as np

from hdg_ocp.condensation.layout import Nodal
from hdg_ocp.problem.constraint_terms import BudgetConstraint, IntegralConstraint, StateConstraint
from hdg_ocp.runtime.arrays import Array
from hdg_ocp.scheme.control_rows import Controls
from hdg_ocp.scheme.controls import ShapeControl
from hdg_ocp.scheme.discretisation import Discretisation
from hdg_ocp.scheme.in_time import SteadyStep, Steps
from hdg_ocp.scheme.limits_in_time import (
    BudgetLimit,
    ControlLimit,
    IntegralLimit,
    LimitInTime,
    PointwiseLimit,
    RateLimit,
    StateLimit,
)
from hdg_ocp.scheme.sizes import ProblemSizes


class LimitsInSweeps:
    """The limits for the present data. The methods are collective.

    Attributes:
        stated: Those of the problem's constraints, in their order.
        all: These, and then the controls' rates.
        on_state, on_controls: All of them, by what they bound.
        curved: The integrals that add to the Hessian of the Lagrangian.
        bending: This rank's share of half that Hessian's square, for the last linearised sweep.
    """

    def __init__(self, discretisation: Discretisation, controls: Controls, steps: Steps) -> None:
        self._discretisation, self._steps = discretisation, steps
        self.stated: list[LimitInTime] = []
        for term in discretisation.resolved.constraints:
            if isinstance(term, StateConstraint):
                self.stated.append(PointwiseLimit(term, discretisation, steps))
            elif isinstance(term, BudgetConstraint):
                self.stated.append(BudgetLimit(term, controls, steps, self._sizes))
            elif isinstance(term, IntegralConstraint):
                self.stated.append(IntegralLimit(term, discretisation, steps))
        self.all = self.stated + [
            RateLimit(part, controls, steps, self._sizes)
            for part in controls.parts
            if isinstance(part, ShapeControl)
            and part.term.stated.rate is not None
            and not isinstance(steps, SteadyStep)
        ]
        self.on_state = [limit for limit in self.all if isinstance(limit, StateLimit)]
        self.on_controls = [limit for limit in self.all if isinstance(limit, ControlLimit)]
        self.curved = [k for k in self.all if isinstance(k, IntegralLimit) and k.is_curved]
        self.bending, self._is_change = 0.0, False
        self._fields = sorted({"value", *(limit.field for limit in self.on_state)})
        self._stages: list[Nodal] = []
        self._gradients: dict[StateLimit, Array] = {}

    @cached_property
    def _sizes(self) -> ProblemSizes:
        return ProblemSizes(self._discretisation)

    def take_stage(self, stage: int, state: Nodal, is_change: bool) -> None:
        """Take a stage's state. A linearised one ``is_change``, and replaces the multipliers."""
        if not self.on_state:
            return
        (step, i), to_samples = divmod(stage, self._steps.stages), self._steps.to_samples
        self._stages[i:] = [state]
        if i + 1 < self._steps.stages:
            return
        if step == 0:
            self._extremes, self.bending, self._is_change = np.full(2, -np.inf), 0.0, is_change
        samples = {
            name: np.tensordot(to_samples, [each[name] for each in self._stages], 1)
            for name in self._fields
        }
        for limit in self.on_state:
            for row, values in enumerate(samples[limit.field], start=step * len(to_samples)):
                if is_change:
                    limit.multipliers[row] = limit.change(row, values)
                else:
                    limit.observe(row, values)
        for curved in self.curved if is_change else ():
            for row, values in enumerate(samples["value"], start=step * len(to_samples)):
                curved.bends[row] = bend = curved.curvature(row, values).ravel()
                self.bending += float(bend @ values.ravel()) / 2
        if not is_change:
            self._measure(samples["value"], is_last=step + 1 == len(self._steps))

    def _measure(self, values: Array, is_last: bool) -> None:
        """Widen the state's extremes, and hand them to the limits at the end."""
        own = [-values.min(initial=np.inf), values.max(initial=-np.inf)]
        self._extremes = extremes = np.maximum(self._extremes, own)
        if is_last:
            self._discretisation.grid.comm.Allreduce(MPI.IN_PLACE, extremes, op=MPI.MAX)
            level = self._discretisation.level
            for limit in self.on_state:
                limit.measure(min(-extremes[0], level), max(extremes[1], level))

    def add_load(self, stage: int, load: Nodal) -> None:
        """Add the multipliers' load to a stage of the adjoint equation. Stages come backward."""
        (step, i), to_samples = divmod(stage, self._steps.stages), self._steps.to_samples
        rows = range(step * len(to_samples), (step + 1) * len(to_samples))
        if stage + 1 == len(self._steps.weights) and not self._is_change:
            for curved in self.curved:
                curved.take_forces()
        for limit in self.on_state:
            if i + 1 == self._steps.stages:
                gradients = [limit.gradient(row, limit.multipliers[row]) for row in rows]
                self._gradients[limit] = found = np.array(gradients)
                if self._is_change and isinstance(limit, IntegralLimit) and limit.is_curved:
                    found += limit.bends[rows.start : rows.stop].reshape(found.shape)
            factors = to_samples[:, i] / self._steps.weights[stage]
            load[limit.field] -= np.tensordot(factors, self._gradients[limit], 1)

    def observe_prescribed(self, moments: Callable[[float], Array]) -> None:
        """Let the budgets see some controls, whose moments are a function of the time."""
        for limit in self.stated:
            if isinstance(limit, BudgetLimit):
                limit.observe_quantities(
                    np.array([limit.summed(moments(t)[None]).sum(axis=1) for t in limit.times])
                )

    def violations(self) -> Array:
        """For each of the problem's constraints, the greatest excess, or 0."""
        return np.array([max(limit.greatest, 0) for limit in self.stated], dtype=float)

    def natural_cost(self) -> float:
        """Roughly the most that it should cost to remove the present excess."""
        changes = [k.greatest / k.sensitivity for k in self.all if not k.is_met and k.sensitivity]
        if not changes:
            return 0.0
        without_controls = self._sizes.weight * max(changes) ** 2 / 2
        costs = self._sizes.costs_of_moving(max(changes))
        return max(costs, default=without_controls) * self._steps.times[-1]
