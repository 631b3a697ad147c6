"""The law that gives the control for an adjoint, and the control in a solution."""

from collections.abc import Callable
from dataclasses import dataclass, field, fields, replace
from typing import Self

import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from hdg_ocp.condensation.grid import Grid
from hdg_ocp.mesh.point_values import at_nodes
from hdg_ocp.mesh.region import Region
from hdg_ocp.problem.terms.ramps import Law
from hdg_ocp.runtime.arrays import Array
from hdg_ocp.runtime.parallel import anywhere


@dataclass(frozen=True)
class ControlLaw:
    """The optimal control as a function of the adjoint, point by point.

    A bound or a sparsity that the problem does not have is None.
    """

    gamma: Expr
    weight: Expr
    lower: Expr | None
    upper: Expr | None
    sparsity: Expr | None

    @property
    def is_linear(self) -> bool:
        """Whether the control is just z / (weight gamma)."""
        return self.lower is None and self.upper is None and self.sparsity is None

    def __call__(self, z: Expr) -> Expr:
        """The projection onto the bounds of the shrunken z / (weight gamma)."""
        if self.sparsity is not None:
            z = ufl.max_value(z - self.sparsity, 0) + ufl.min_value(z + self.sparsity, 0)
        u = z / (self.weight * self.gamma)
        if self.lower is not None:
            u = ufl.max_value(u, self.lower)
        if self.upper is not None:
            u = ufl.min_value(u, self.upper)
        return u

    def on(self, grid: Grid, region: Region, z: Expr) -> Expr:
        """The law in a region, and zero outside it."""
        if not anywhere(grid.comm, ~region.mask):
            return self(z)
        return ufl.conditional(ufl.gt(region.indicator(grid), 0.5), self(z), 0)

    def on_arrays(self, values_of: Callable[[Expr], Array]) -> Law:
        """The same law, with its data at some points."""
        return Law(
            values_of(self.weight) * values_of(self.gamma),
            -np.inf if self.lower is None else values_of(self.lower),
            np.inf if self.upper is None else values_of(self.upper),
            None if self.sparsity is None else values_of(self.sparsity),
        )

    def mapped(self, change: Callable[[Expr], Expr]) -> Self:
        """The law with a change made to each of its data."""
        values = (getattr(self, entry.name) for entry in fields(self))
        return type(self)(*(None if value is None else change(value) for value in values))

    def function(self, grid: Grid, region: Region, z: fem.Function) -> fem.Function:
        """The law's values at the nodes of z's degree, and zero outside a region."""
        degree = z.ufl_element().degree

        def values_of(value: Expr) -> Array:
            is_constant = isinstance(value, fem.Constant)
            return value.value if is_constant else at_nodes(grid, value, region, degree)

        is_there = z.function_space.mesh is region.mesh(grid)
        values = self.on_arrays(values_of)(region.values(grid, z) if is_there else values_of(z))
        return region.function(grid, degree, values, "control")


@dataclass(frozen=True)
class ControlResult:
    """One optimal control.

    Attributes:
        region: Where it acts.
        function: Its nodal values.
        law, dual: The control is ``law(dual)``. Without a law, it is just the function.
        follows_adjoint: Whether ``dual`` is the adjoint, or its trace.
        amplitudes: Those of its shapes.
        marks: The middle of each shape, in three coordinates.
    """

    region: Region
    function: fem.Function
    law: ControlLaw | None = None
    dual: fem.Function | None = None
    follows_adjoint: bool = False
    amplitudes: Array = field(default_factory=lambda: np.empty(0))
    marks: Array = field(default_factory=lambda: np.empty((0, 3)))

    def expression(self, grid: Grid) -> Expr:
        """The exact pointwise control, with its kinks."""
        return self.function if self.law is None else self.law.on(grid, self.region, self.dual)

    def improved(self, grid: Grid, adjoint: fem.Function) -> Self:
        """The control for a more accurate adjoint, if it follows from that."""
        if self.law is None or not self.follows_adjoint:
            return self
        return replace(self, function=self.law.function(grid, self.region, adjoint), dual=adjoint)
