"""An optimal control in a solution: its nodal values, and the formula that gives it exactly."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from hdg_ocp.condensation.grid import Grid
from hdg_ocp.mesh.point_values import at_nodes
from hdg_ocp.mesh.region import Region
from hdg_ocp.problem.control_terms import ControlCost
from hdg_ocp.problem.conversion import substituted
from hdg_ocp.runtime.arrays import Array
from hdg_ocp.runtime.parallel import anywhere
from hdg_ocp.scheme.proximal import ProximalMap


@dataclass(frozen=True)
class ControlResult:
    """One optimal control.

    Attributes:
        region: Where it acts.
        function: Its nodal values.
        cost, switching: The control is the cost's proximal map of the switching function B* z.
            If ``cost`` is None, it is just the function. For a ``PointControl``, ``switching`` is
            the control itself, which ``cost`` only clips.
        amplitudes: Those of its shapes.
        centres: The centroid of each shape, in three coordinates.
        schedule: In time, how it runs between the times.
        is_coefficient: Whether it is a ``ParameterField``, which is the same at all times.
    """

    region: Region
    function: fem.Function
    cost: ControlCost | None = None
    switching: Expr | None = None
    amplitudes: Array = field(default_factory=lambda: np.empty(0))
    centres: Array = field(default_factory=lambda: np.empty((0, 3)))
    schedule: str | None = None
    is_coefficient: bool = False

    def expression(self, grid: Grid) -> Expr:
        """The exact pointwise control, with its kinks."""
        if self.cost is None:
            return self.function
        return optimal_control(grid, self.region, self.cost, self.switching)

    def improved(self, grid: Grid, better: Mapping[Expr, fem.Function], degree: int) -> Self:
        """The control for more accurate fields of the adjoint, if it depends on any of those."""
        if (
            self.cost is None
            or (switching := substituted(self.switching, better)) == self.switching
        ):
            return self
        function = nodal_control(grid, self.region, self.cost, switching, degree)
        return replace(self, function=function, switching=switching)


def optimal_control(grid: Grid, region: Region, cost: ControlCost, switching: Expr) -> Expr:
    """The proximal map of a switching function in a region, and zero outside it, in UFL."""
    control = ProximalMap.of(cost)(switching)
    if not anywhere(grid.comm, ~region.mask):
        return control
    return ufl.conditional(ufl.gt(region.indicator(grid), 0.5), control, 0)


def nodal_control(
    grid: Grid, region: Region, cost: ControlCost, switching: Expr, degree: int
) -> fem.Function:
    """The function with the values of ``optimal_control`` at the nodes of some degree."""
    nodal = prox_at_nodes(grid, region, cost, degree)(at_nodes(grid, switching, region, degree))
    return region.function(grid, degree, nodal, "control")


def prox_at_nodes(grid: Grid, region: Region, cost: ControlCost, degree: int) -> ProximalMap:
    """A cost's proximal map at the nodes of some degree, by entity of a region and node."""

    def values(datum: Expr) -> Array:
        is_constant = isinstance(datum, fem.Constant)
        return datum.value if is_constant else at_nodes(grid, datum, region, degree)

    return ProximalMap.of(cost, values)
