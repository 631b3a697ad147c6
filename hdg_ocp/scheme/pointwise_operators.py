"""A linear expression of the fields, as an operator on arrays.

The adjoint B* of a control operator and an observation operator C are both of this kind: they map
one equation's unknowns to a scalar field on a region. Their transposes give loads. Both are
derived here from the UFL that the control or the target states, and are stated nowhere else.
"""

from functools import cached_property
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import extract_type
from ufl.core.expr import Expr

from hdg_ocp.condensation.broken import assign, broken_function, quadrature_function
from hdg_ocp.condensation.layout import Layout, Nodal
from hdg_ocp.errors import refusal
from hdg_ocp.mesh.measures import Measures
from hdg_ocp.mesh.point_values import Evaluator, at_quadrature
from hdg_ocp.mesh.region import Region
from hdg_ocp.problem.conversion import substituted
from hdg_ocp.problem.time_dependence import follow, varying
from hdg_ocp.runtime.arrays import Array, Indices
from hdg_ocp.runtime.parallel import anywhere
from hdg_ocp.scheme.expressions import FieldExpression, is_cellwise_constant
from hdg_ocp.scheme.quadrature import InTime, RegionRule, point_data


class PointwiseOperator:
    """The operator of an expression, for the present mesh and data. Its arrays are made on demand.

    Args:
        expression: A scalar that is linear in the fields.
        region: Where it is evaluated.
        layout, measures: Those of the forms.
        name: That of the control or target, for errors.

    Attributes:
        degree: That of its results, or None if they are given by their values at the points.
        is_identity: Whether its result is just the state's value in cells, or its trace on facets.
    """

    degree: int | None = None
    is_identity = False

    def __init__(
        self,
        expression: FieldExpression,
        region: Region,
        layout: Layout,
        measures: Measures,
        name: str,
    ) -> None:
        self._expression, self._region, self._name = expression, region, name
        self._layout, self._measures, self._grid = layout, measures, layout.grid

    @staticmethod
    def of(
        expression: FieldExpression, region: Region, layout: Layout, measures: Measures, name: str
    ) -> "PointwiseOperator":
        """The cheapest operator that is exact for an expression."""
        is_multiple = _entitywise_factor(expression, region) is not None
        return (_Multiple if is_multiple else _Tabulated)(
            expression, region, layout, measures, name
        )

    @cached_property
    def rule(self) -> RegionRule:
        """The quadrature rule, with the basis in which the results are given."""
        return RegionRule(self._measures, self._region, self.degree)

    def new_function(self) -> fem.Function:
        """A zero function that has the same basis as the results."""
        msh, measures = self._region.mesh(self._grid), self._measures
        if self.degree is not None:
            return broken_function(msh, self.degree)
        return quadrature_function(msh, *measures.rule(self._region, measures.data_degree))

    def apply(self, fields: Nodal, t: float) -> Array:
        """The coefficients of the expression at the time t, by entity."""
        raise NotImplementedError

    def add_transposed(self, moments: Array, load: Nodal, t: float) -> None:
        """Add the transposed operator at the time t, times some moments, to a load."""
        raise NotImplementedError


def _entitywise_factor(expression: FieldExpression, region: Region) -> Expr | None:
    """The factor c, if an expression is c y in cells or c y_hat on facets, and c has no slope."""
    own = "trace" if region.on_boundary else "value"
    varies_within = (ufl.classes.Derivative, ufl.classes.GeometricQuantity)
    if expression.names != [own] or extract_type(expression.value, varies_within):
        return None
    factor = substituted(expression.value, {getattr(expression.symbols, own): ufl.as_ufl(1)})
    return factor if is_cellwise_constant(factor) else None


class _Multiple(PointwiseOperator):
    """One unknown times a factor that is constant on each entity: a polynomial like the unknown."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        (self._unknown,) = self._expression.names
        self.degree = self._layout.unknowns[self._unknown].degree
        self.is_identity = self._expression.value in self._expression.symbols

    @cached_property
    def _factor(self) -> InTime:
        factor = _entitywise_factor(self._expression, self._region)
        return point_data(self._measures, self._region, factor, self._name)

    def _scaled(self, rows: Array, t: float) -> Array:
        return rows if self.is_identity else rows * np.atleast_2d(self._factor(t))[:, :1]

    def apply(self, fields: Nodal, t: float) -> Array:
        return self._scaled(fields[self._unknown][self.rule.rows], t)

    def add_transposed(self, moments: Array, load: Nodal, t: float) -> None:
        load[self._unknown][self.rule.rows] += self._scaled(moments.reshape(self.rule.shape), t)


class _Tabulated(PointwiseOperator):
    """Any expression, as a table of its values for each basis function at each point."""

    _time: float | None = None

    @cached_property
    def _probes(self) -> dict[str, fem.Function]:
        """A function for each unknown that the expression holds."""
        grid, unknowns = self._grid, self._layout.unknowns
        return {name: unknowns[name].new_function(grid) for name in self._expression.names}

    @cached_property
    def _evaluate(self) -> Evaluator:
        symbols, value = self._expression.symbols, self._expression.value
        mapping = {getattr(symbols, name): probe for name, probe in self._probes.items()}
        return at_quadrature(self._measures.plane, substituted(value, mapping), self._region)

    @cached_property
    def _changing(self) -> list[Any]:
        return varying(self._expression.value)

    @cached_property
    def _rows(self) -> dict[str, Indices]:
        """For each unknown, the cell or facet whose coefficients each entity reads."""
        region, cells = self._region, self._region.entities
        if region.on_boundary:
            cell_of, (own, sides) = np.zeros(self._grid.num_facets, int), region.sides(self._grid).T
            cell_of[self._grid.cell_facets[own, sides]] = own
            cells = cell_of[region.entities]
        unknowns = self._layout.unknowns
        return {
            n: region.entities if unknowns[n].on_facets else cells for n in self._expression.names
        }

    def _tables(self, t: float) -> dict[str, Array]:
        """For each unknown, the values by entity, point and basis function at the time t."""
        if self._time is None or (self._changing and t != self._time):
            follow(self._changing, t)
            self._known = {name: self._table(probe) for name, probe in self._probes.items()}
            self._time = t
        return self._known

    def _table(self, probe: fem.Function) -> Array:
        """No entity reads two cells or two facets, so a basis function is tried in all at once."""
        columns, cells = [], len(probe.function_space.dofmap.list)
        for unit in np.eye(probe.function_space.element.space_dimension):
            assign(probe, slice(cells), np.tile(unit, (cells, 1)), share=False)
            columns.append(self._evaluate())
        probe.x.array[:] = 0
        table = np.stack(columns, axis=2)
        if anywhere(self._grid.comm, ~np.isfinite(table)):
            raise refusal(self._name, "is NaN or infinite somewhere. Check the data in its UFL.")
        # The cell of a facet that another rank counts may not be here.
        return table * self._region.counted(self._grid)[:, None, None]

    def apply(self, fields: Nodal, t: float) -> Array:
        values = np.zeros(self.rule.shape)
        for name, table in self._tables(t).items():
            rows = fields[name][self._rows[name]].reshape(len(table), table.shape[2], 1)
            values += (table @ rows)[..., 0]
        return values

    def add_transposed(self, moments: Array, load: Nodal, t: float) -> None:
        for name, table in self._tables(t).items():
            rows = moments.reshape(self.rule.shape)[:, None] @ table
            np.add.at(load[name], self._rows[name], rows.reshape(len(rows), *load[name].shape[1:]))
