"""Functions with kinks at quadrature points, and the linear models that stand in for them."""

from functools import reduce
from typing import Any, NamedTuple

import numpy as np
from ufl.core.expr import Expr

from hdg_ocp.condensation.broken import assign, broken_element, quadrature_function
from hdg_ocp.condensation.grid import Grid
from hdg_ocp.mesh.region import Region
from hdg_ocp.problem.fields import Nodal
from hdg_ocp.runtime.arrays import Array, Mask


class Ramps(NamedTuple):
    """Functions clip((z - shift) / price, lower, upper), and their quadrature weights."""

    price: Array
    shift: Array
    lower: Array
    upper: Array
    weights: Any = None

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

    def rounded(self, z: Array, barrier: Array) -> tuple[Array, Array]:
        """Their values and slopes if each bound repels like -barrier log(distance)."""
        free, width = self.free(z), 4 * barrier / self.price
        value, slope = self(z), 0 * z
        for side, inside in ((1, free - self.lower), (-1, self.upper - free)):
            root = np.sqrt(inside**2 + width)
            push = width / (root + np.abs(inside))
            value += side * push / 2
            slope += np.sign(inside) * (1 - push / root)
        return value, np.maximum(slope, 0) / (2 * self.price)


class Law(NamedTuple):
    """A control's law on arrays: the u within the bounds that minimises cost(u) - z u."""

    price: Any
    lower: Any
    upper: Any
    sparsity: Any

    def ramps(self) -> list[Ramps]:
        """It is one ramp, or with a sparsity the sum of two: one for each sign of the control."""
        price, lower, upper, sparsity = self
        if sparsity is None:
            return [Ramps(price, np.zeros(()), lower, upper)]
        return [
            Ramps(price, sign * sparsity, side(lower, 0), side(upper, 0))
            for sign, side in ((1, np.maximum), (-1, np.minimum))
        ]

    def __call__(self, z: Array) -> Array:
        """The control, which keeps its bounds to the last bit."""
        return reduce(np.add, (ramp(z) for ramp in self.ramps()))

    def slope(self, z: Array) -> Array:
        """Its derivative."""
        return reduce(np.maximum, (ramp.tangent(z)[0] for ramp in self.ramps()))

    def rounded(self, z: Array, barrier: Array) -> Array:
        """The control and its derivative, with rounded kinks."""
        return np.sum([ramp.rounded(z, barrier) for ramp in self.ramps()], axis=0)

    def costs(self, u: Array) -> tuple[Array, Any]:
        """The densities of the price and of the L1 term."""
        return self.price / 2 * u**2, 0 if self.sparsity is None else self.sparsity * np.abs(u)


class RampModel:
    """slope * z + offset in place of a sum of ramps, with numbers that the solver sets.

    Its arrays run over the ramps of a point, the entities and their points, and are flattened.

    Args:
        grid: The mesh.
        region: The cells or facets.
        degree: That of z.
        rule: The reference points and their weights.
        count: The number of ramps at each point.
    """

    def __init__(
        self, grid: Grid, region: Region, degree: int, rule: tuple[Array, Array], count: int
    ) -> None:
        self._grid, self.region, self._rule = grid, region, rule
        self._basis = broken_element(region.reference_cell(grid), degree).tabulate(0, rule[0])[0]
        self._shape = (count, len(region.entities), len(self._basis))
        self._slope, self._offset = (
            quadrature_function(region.mesh(grid), *rule) for _ in range(2)
        )
        self.size = int(np.prod(self._shape))

    def ramps(self) -> Ramps:
        """What it stands in for, with the present values of the data."""
        raise NotImplementedError

    def argument(self, fields: Nodal) -> Array:
        """The z of each ramp."""
        raise NotImplementedError

    def line(self, z: Expr) -> Expr:
        """The model, for a form."""
        return self._slope * z + self._offset

    def set(self, slope: Array, offset: Array) -> None:
        """Take a straight line for each ramp."""
        for function, values in ((self._slope, slope), (self._offset, offset)):
            assign(function, self.region.rows(self._grid), values.reshape(self._shape).sum(axis=0))

    def cells_of(self, ramps: Mask) -> Mask:
        """The owned cells whose matrices hold some of the ramps."""
        chosen = ramps.reshape(self._shape).any(axis=(0, 2))
        return self.region.subset(chosen).cells(self._grid)

    def _flat(self, values: Array | float) -> Array:
        return np.broadcast_to(values, self._shape).ravel()
