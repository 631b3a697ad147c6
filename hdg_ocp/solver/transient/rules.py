"""Integrals as products of arrays, so that a step needs no UFL."""

from collections.abc import Callable, Iterable
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
from dolfinx import fem
from ufl.algorithms import expand_derivatives
from ufl.core.expr import Expr

from hdg_ocp.condensation.broken import broken_element
from hdg_ocp.condensation.grid import Grid
from hdg_ocp.errors import InputError
from hdg_ocp.mesh.measures import Measures
from hdg_ocp.mesh.point_values import FacetProjection, in_cells
from hdg_ocp.mesh.pointwise import exact_at
from hdg_ocp.mesh.region import Region
from hdg_ocp.problem.callables import Sampled
from hdg_ocp.problem.clock import Clock, varying
from hdg_ocp.problem.fields import Nodal
from hdg_ocp.runtime import jit
from hdg_ocp.runtime.arrays import Array, solve_definite
from hdg_ocp.runtime.parallel import anywhere


def spans(sizes: Iterable[int]) -> list[slice]:
    """The places of some parts in a row."""
    return [slice(*ends) for ends in pairwise(accumulate(sizes, initial=0))]


def side_by_side(parts: list[Array]) -> Array:
    """Their row."""
    return parts[0] if len(parts) == 1 else np.concatenate(parts or [np.empty(0)], axis=-1)


class Rule:
    """A quadrature rule on some entities. Arrays have a row for each entity.

    Args:
        basis: The basis functions, by point and node.
        weights: By entity and point; zero in entities that another rank counts.
    """

    def __init__(self, basis: Array, weights: Array) -> None:
        self.basis, self.weights = basis, weights
        self.shape = (len(weights), basis.shape[1])
        self.size = self.shape[0] * self.shape[1]

    def at_points(self, nodal: Array) -> Array:
        """The values of a field, or of several one after the other."""
        return nodal.reshape(-1, self.shape[1]) @ self.basis.T

    def moments(self, values: Array) -> Array:
        """The integrals of some values times each basis function."""
        return (values * self.weights).reshape(-1, len(self.basis)) @ self.basis


class RegionRule(Rule):
    """The rule that the forms use for data on a region."""

    def __init__(self, measures: Measures, region: Region, degree: int) -> None:
        self.grid, self.region, self._degree = measures.grid, region, degree
        self._points, reference = measures.rule(region, measures.data_degree)
        element = broken_element(region.reference_cell(self.grid), degree)
        weights = region.weights(self.grid, self._points, reference)
        self.counted = region.counted(self.grid)[:, None]
        super().__init__(element.tabulate(0, self._points)[0], weights * self.counted)
        self.rows = slice(None) if region.mask.all() else region.entities
        self._tested = self.basis * reference[:, None]
        self._mass, self._scales = self.basis.T @ self._tested, self.weights[:, :1] / reference[0]

    def weigh(self, factor: Any, nodal: Array) -> Array:
        """The moments of a factor times a field."""
        if np.ndim(factor) == 0 and self.grid.is_affine:
            return (nodal.reshape(self.shape) @ self._mass) * (factor * self._scales)
        return self.moments(factor * self.at_points(nodal))

    def unweigh(self, factor: Any, moments: Array) -> Array:
        """The inverse of that, in cells."""
        if np.ndim(factor) == 0 and self.grid.is_affine:
            return moments @ np.linalg.inv(self._mass) / (factor * self._scales)
        masses = np.tensordot(
            factor * self.weights, self.basis[:, :, None] * self.basis[:, None], 1
        )
        return solve_definite(masses, moments)

    def fitted(self, values: Array) -> Array:
        """The field that is nearest to some values in the reference entity."""
        return values @ np.linalg.solve(self._mass, self._tested.T).T

    def pick(self, fields: Nodal) -> Array:
        """The region's rows of a value, or of a trace."""
        return fields[self.region.on_boundary][self.rows]

    def add(self, rows: Array, load: Nodal) -> None:
        """The transpose of that."""
        load[self.region.on_boundary][self.rows] += rows.reshape(self.shape)

    def datum(self, value: Expr | None, name: str, absent: float = 0) -> Callable[[], Any]:
        """What gives a scalar's values at the clock's time. It is collective."""
        if value is None:
            return lambda: absent
        return following(self.grid, value, self.region, self._points, self._degree, name, absent)


def following(
    grid: Grid,
    value: Expr,
    region: Region,
    points: Array,
    degree: int,
    name: str,
    absent: float = 0,
) -> Callable[[], Array]:
    """What gives a scalar at reference points, at the clock's time. It may be ``absent``."""
    if isinstance(value, fem.Constant):
        return lambda: value.value
    clock, sources = Clock.of(grid), varying(value)
    known: dict[float, Array] = {}
    if isinstance(value, Sampled):
        sources, evaluate = [clock] * value.varies, lambda: value.callback.at(points)[..., 0]
    elif region.on_boundary:
        project = FacetProjection(grid, value, region, degree + 1, max(2 * degree + 3, 5))
        basis = broken_element(grid.facet_type, degree + 1).tabulate(0, points)[0]
        evaluate = lambda: project()[region.entities] @ basis.T  # noqa: E731
    elif not sources:
        evaluate = lambda: in_cells(grid, value, region.entities, points)  # noqa: E731
    else:
        evaluate = _compiled(grid, value, region.entities.astype(np.int32), points)

    def present() -> Array:
        if (t := float(clock.value) if sources else 0) not in known:
            for source in sources:
                source.follow()
            known.clear()
            known[t] = values = evaluate()
            if anywhere(grid.comm, ~(np.isfinite(values) | (values == absent))):
                raise InputError(f"{name} is NaN or infinite at the time {t:g}. Correct it.")
        return known[t]

    return present


def _compiled(grid: Grid, value: Expr, cells: Any, points: Array) -> Callable[[], Array]:
    exact = expand_derivatives(exact_at(value, False, points, np.ones(len(points))))
    expression, shape = jit.expression(grid.comm, exact, points), (len(cells), len(points))
    return lambda: (
        expression.eval(grid.mesh, cells).reshape(shape) if len(cells) else np.empty(shape)
    )
