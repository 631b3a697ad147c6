"""Quadrature rules and data as arrays, so that an integral is a product of arrays."""

from collections.abc import Callable, Iterable
from itertools import accumulate, pairwise
from typing import Any, TypeAlias

import numpy as np
from dolfinx import fem
from ufl.core.expr import Expr

from hdg_ocp.condensation.broken import broken_element
from hdg_ocp.condensation.local_solver import NotFiniteError
from hdg_ocp.mesh.measures import Measures
from hdg_ocp.mesh.point_values import at_quadrature
from hdg_ocp.mesh.region import Region
from hdg_ocp.problem.callables import Sampled
from hdg_ocp.problem.parameters import sought_in
from hdg_ocp.problem.time_dependence import follow, varying
from hdg_ocp.runtime.arrays import Array, solve_definite
from hdg_ocp.runtime.parallel import anywhere, lowest

# Gives the values of something for a time. It is collective.
InTime: TypeAlias = Callable[[float], Array]


def spans(sizes: Iterable[int]) -> list[slice]:
    """The slices that parts of these sizes take when they are laid end to end."""
    return [slice(*ends) for ends in pairwise(accumulate(sizes, initial=0))]


def side_by_side(parts: list[Array]) -> Array:
    """Some arrays joined along their last axis, without a copy if there is only one."""
    return parts[0] if len(parts) == 1 else np.concatenate(parts or [np.empty(0)], axis=-1)


class Rule:
    """A quadrature rule on some entities, with a basis on each. Arrays have a row per entity.

    Args:
        basis: The values of the basis functions, by point and function.
        weights: By entity and point; zero in entities that another rank counts.

    Attributes:
        shape, size: Those of a field's coefficients in that basis.
    """

    def __init__(self, basis: Array, weights: Array) -> None:
        self.basis, self.weights = basis, weights
        self.shape = (len(weights), basis.shape[1])
        self.size = self.shape[0] * self.shape[1]

    def at_points(self, coefficients: Array) -> Array:
        """The values of a field, or of several one after the other."""
        return coefficients.reshape(-1, self.shape[1]) @ self.basis.T

    def moments(self, values: Array) -> Array:
        """The integrals of some values times each basis function."""
        return (values * self.weights).reshape(-1, len(self.basis)) @ self.basis


class RegionRule(Rule):
    """The rule with which the forms integrate data over a region.

    Args:
        measures: Those of the forms.
        region: The cells or facets.
        degree: That of the basis. With None, a field's coefficients are its values at the points.

    Attributes:
        points: The reference points.
        rows: Picks the region's entities from an array over all cells or facets.
    """

    def __init__(self, measures: Measures, region: Region, degree: int | None) -> None:
        grid, self._degree = measures.grid, degree
        self.points, reference = measures.rule(region, measures.data_degree)
        basis = np.eye(len(reference))
        if degree is not None:
            basis = broken_element(region.reference_cell(grid), degree).tabulate(0, self.points)[0]
        self._all_weights = measures.weights(region, self.points, reference)
        super().__init__(basis, self._all_weights * region.counted(grid)[:, None])
        self.rows = slice(None) if region.mask.all() else region.entities
        self._tested = basis * reference[:, None]
        self._mass = basis.T @ self._tested
        self._is_affine = grid.is_affine and not measures.axisymmetric
        self._reference_weight = reference[0]

    def mass_times(self, factor: Any, coefficients: Array) -> Array:
        """The moments of a field times a factor, which is a number or has a value at each point."""
        if np.ndim(factor) == 0 and self._is_affine:
            scales = factor / self._reference_weight * self.weights[:, :1]
            return (coefficients.reshape(self.shape) @ self._mass) * scales
        return self.moments(factor * self.at_points(coefficients))

    def mass_solve(self, factor: Any, moments: Array) -> Array:
        """The field whose product with a factor has these moments: a weighted L2 projection."""
        moments = moments.reshape(self.shape)
        if self._degree is None:
            return moments / (factor * self._all_weights)
        if np.ndim(factor) == 0 and self._is_affine:
            scales = factor / self._reference_weight * self._all_weights[:, :1]
            return moments @ np.linalg.inv(self._mass) / scales
        products = self.basis[:, :, None] * self.basis[:, None]
        return solve_definite(np.tensordot(factor * self._all_weights, products, 1), moments)

    def fitted(self, values: Array) -> Array:
        """The L2 projection of some values in the reference entity, which needs no solve."""
        return values @ np.linalg.solve(self._mass, self._tested.T).T


def point_data(
    measures: Measures, region: Region, value: Expr, name: str, infinity: float | None = None
) -> InTime:
    """A scalar datum at the points of a ``RegionRule``, as a function of the time.

    A constant gives one number. Other values are kept until the time or a parameter changes. They
    must be finite, or equal to ``infinity``; ``name`` stands for the datum in that error.
    """
    grid, changing = measures.grid, varying(value)
    points = measures.rule(region, measures.data_degree)[0]
    known: dict[tuple[float, ...], Array] = {}
    sought = sought_in(value)
    evaluate = None if isinstance(value, Sampled) else at_quadrature(measures.plane, value, region)

    def checked(t: float) -> Array:
        if evaluate is None:
            return value.callback.at(points, t)[..., 0]
        follow(changing, t)
        if isinstance(value, fem.Constant):
            return value.value.copy()
        values = evaluate()
        is_allowed = np.isfinite(values) | (values == infinity)
        if anywhere(grid.comm, ~is_allowed):
            place = lowest(grid.comm, np.where(is_allowed, 1.0, 0.0), region.midpoints(grid))[1]
            when = f" at the time {t:g}," if changing else ""
            message = f"{name} is NaN or infinite{when} near {place}. Correct it there."
            raise NotFiniteError(message, argument=name)
        return values

    def at(t: float) -> Array:
        t = t if changing else 0
        if (key := (t, *(own.changes for own in sought))) not in known:
            known.clear()
            known[key] = checked(t)
        return known[key]

    return at
