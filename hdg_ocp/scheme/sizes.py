"""Rough sizes of a problem's controls and costs, in its own units, and in time for each unit of it.

A control u moves the state by about ``effect`` u, and costs ``price``/2 u^2 + ``sparsity`` |u|. A
state that misses its targets by e costs ``weight``/2 e^2. These numbers follow any change of units,
so scalings and tolerances that are made of them do too.
"""

from typing import NamedTuple

import numpy as np

from hdg_ocp.problem import scales
from hdg_ocp.scheme.controls import Control, ShapeControl
from hdg_ocp.scheme.discretisation import Discretisation


class ControlSize(NamedTuple):
    """The three numbers for one control, and the volume or area by which its integral is taken."""

    effect: float
    price: float
    sparsity: float
    measure: float


class ProblemSizes:
    """The sizes for the present data. Making them is collective.

    Attributes:
        controls: Those of each control.
        weight: That of the targets. Without any, it is what the cheapest control costs.
    """

    def __init__(self, discretisation: Discretisation) -> None:
        self._discretisation = discretisation
        self._problem = problem = discretisation.resolved
        self._length, self._response = float(problem.length.value), scales.response(problem)
        self._volume = problem.box_volume()
        self._densities: dict[Control, float] = {}
        self.controls = {control: self._of_control(control) for control in discretisation.controls}
        weights = [sensors.term.weight_scale for sensors in discretisation.sensors]
        for misfit in discretisation.misfits:
            weight = misfit.term.weight_scale
            if "flux" in misfit.observed.names:
                weight /= scales.resistance(problem) ** 2
            weights.append(weight / self._length if misfit.term.region.on_boundary else weight)
        self.weight = self._volume * max(weights, default=0) or min(
            (size.price / size.effect**2 for size in self.controls.values()), default=0
        )

    def _of_control(self, control: Control) -> ControlSize:
        grid, gain = self._discretisation.grid, self._gain(control)
        tikhonov, sparsity = control.typical_prices()
        if isinstance(control, ShapeControl):
            measure, source = 1.0, gain * float(control.shapes.sizes.max())
        else:
            sizes = self._discretisation.measures.sizes(control.region)
            measure = grid.comm.allreduce(float(sizes @ control.region.counted(grid)))
            source = gain * measure
            density = gain**2 / self._length if control.region.on_boundary else gain**2
            self._densities[control] = tikhonov / density
        effect = self._response * source / self._volume
        return ControlSize(effect, tikhonov * measure, sparsity * measure, measure)

    def _gain(self, control: Control) -> float:
        """Roughly the source, or the flux through a wall, that a control of 1 gives."""
        problem, operator = self._problem, control.operator
        if control.term.stated.sets_state:
            return 1 / scales.resistance(problem) + scales.greatest(problem, problem.velocity)
        if operator.is_identity:
            return 1.0
        layout = self._discretisation.layout
        ones = {name: 1 + zeros for name, zeros in layout.views(layout.zeros()).items()}
        ones["flux"] /= scales.resistance(problem)
        values = np.abs(operator.rule.at_points(operator.apply(ones, 0)))
        largest = max(layout.grid.comm.allgather(values.max(initial=0)))
        # A derivative of the tests takes nothing from a constant.
        return largest if largest > 1e-9 / self._length else 1 / self._length

    def adjoint_scale(self, eliminated: list[Control], stiffness: float) -> float:
        """The size of the adjoint for a state of 1, if some controls are functions of it.

        For one distributed control and weights of 1 that is sqrt(gamma), which makes the two
        coupling terms of the optimality system equal and opposite. Without such controls the
        matrix is triangular, and the ``stiffness`` of bounds on the state adds to the weight.
        """
        weight = self.weight / self._volume
        if not eliminated:
            return (weight + stiffness / self._volume) * self._response
        return float(np.sqrt(weight * min(self._densities[control] for control in eliminated)))

    def wanted_change(self) -> float:
        """Roughly how far the first target is from the data's level, or else that level's size."""
        level, wanted = self._discretisation.level, scales.target_level(self._problem)
        return (0 if wanted is None else abs(wanted - level)) or 1e-2 * abs(level)

    def costs_of_moving(self, change: float) -> list[float]:
        """For each control, what it costs to move the state by some change with that alone."""
        return [
            self.weight * change**2 / 2 + size.price * u**2 / 2 + size.sparsity * u
            for size in self.controls.values()
            for u in [change / size.effect]
        ]

    def control_at(self, control: Control, cost: float) -> float:
        """The size of a control that changes the cost by some amount."""
        size = self.controls[control]
        return float(np.sqrt(2 * cost / (self.weight * size.effect**2 + size.price)))
