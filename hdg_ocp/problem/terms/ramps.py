"""Functions with kinks at quadrature points, and the linear models that stand in for them."""

from typing import NamedTuple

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
