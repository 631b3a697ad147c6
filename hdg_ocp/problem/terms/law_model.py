"""A control law with kinks as arrays, and the linear model of it that a Newton step solves with."""

from typing import NamedTuple

import numpy as np
import ufl
from ufl.core.expr import Expr

from hdg_ocp.condensation.broken import assign, broken_element, quadrature_function
from hdg_ocp.mesh.measures import Measures
from hdg_ocp.mesh.point_values import at_quadrature
from hdg_ocp.problem.fields import Fields, Nodal
from hdg_ocp.problem.terms.channel import Channel
from hdg_ocp.problem.terms.law import ControlLaw
from hdg_ocp.runtime.arrays import Array, Mask


class Ramps(NamedTuple):
    """Functions clip((z - shift) / price, lower, upper), and their quadrature weights."""

    price: Array
    shift: Array
    lower: Array
    upper: Array
    weights: Array

    def free(self, z: Array) -> Array:
        """Their values without the bounds."""
        return (z - self.shift) / self.price

    def __call__(self, z: Array) -> Array:
        """Their values."""
        return np.clip(self.free(z), self.lower, self.upper)

    def tangent(self, z: Array) -> tuple[Array, Array]:
        """The slopes and the offsets of their straight pieces at z."""
        value = self(z)
        is_free = (value == self.free(z)) & (self.lower < self.upper)
        return is_free / self.price, np.where(is_free, -self.shift / self.price, value)


class LawModel:
    """slope * z + offset, with numbers that the solver sets at each quadrature point.

    The law itself is one ramp at each point. With sparsity it is the sum of two, for the positive
    and the negative part of the control. Arrays run over ramps, entities and points, flattened.

    Args:
        law: The law.
        channel: How its control enters the state equation.
        measures: Those of the forms.
        degree: That of the fields.
    """

    def __init__(self, law: ControlLaw, channel: Channel, measures: Measures, degree: int) -> None:
        self._law, self._channel, self._measures = law, channel, measures
        self._grid, self._region = grid, region = measures.grid, channel.region
        self._rule = measures.rule(region, measures.data_degree)
        element = broken_element(region.reference_cell(grid), degree)
        self._basis = element.tabulate(0, self._rule[0])[0]
        self._shape = (1 + (law.sparsity is not None), len(region.entities), len(self._basis))
        self._slope, self._offset = (
            quadrature_function(region.mesh(grid), *self._rule) for _ in range(2)
        )
        self.size = int(np.prod(self._shape))

    def load(self, adjoint: Fields, tests: Fields, measures: Measures) -> ufl.Form:
        """The model's control, on the right-hand side of the state equation."""
        acting, measure = self._channel.acting, measures.for_data(self._region)
        return (self._slope * acting(adjoint) + self._offset) * acting(tests) * measure

    def ramps(self) -> Ramps:
        """The law, with the present values of its data."""
        law, grid, region = self._law, self._grid, self._region

        def values(datum: Expr | None, absent: float = 0) -> Array:
            if datum is None:
                return np.full(self._shape[1:], absent)
            return at_quadrature(self._measures, datum, region)

        lower, upper, shift = values(law.lower, -np.inf), values(law.upper, np.inf), values(None)
        if law.sparsity is not None:
            lower, upper = (np.array([np.maximum(b, 0), np.minimum(b, 0)]) for b in (lower, upper))
            shift = np.multiply.outer([1, -1], values(law.sparsity))
        weights = region.weights(grid, *self._rule) * region.counted(grid)[:, None]
        parts = (law.gamma.value * values(law.weight), shift, lower, upper, weights)
        return Ramps(*(np.broadcast_to(part, self._shape).ravel() for part in parts))

    def argument(self, adjoint: Nodal) -> Array:
        """What the law takes, for each ramp."""
        nodal = self._channel.factor() * self._channel.pick(adjoint)[self._region.entities]
        return np.broadcast_to(nodal @ self._basis.T, self._shape).ravel()

    def set(self, slope: Array, offset: Array) -> None:
        """Take a straight line for each ramp."""
        for function, values in ((self._slope, slope), (self._offset, offset)):
            assign(function, self._region.rows(self._grid), values.reshape(self._shape).sum(axis=0))

    def cells_of(self, ramps: Mask) -> Mask:
        """The owned cells whose matrices hold some of the ramps."""
        chosen = ramps.reshape(self._shape).any(axis=(0, 2))
        return self._region.subset(chosen).cells(self._grid)
