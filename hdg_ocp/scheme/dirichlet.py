"""The Dirichlet conditions: fixed traces, and a weak condition where an unknown sets the value.

On controlled facets the traces are unknowns, and the state equation's rows there are replaced by

    <s y_hat, mu> = <s (g + u), mu>.

The adjoint's trace is zero on them, so its unknown is free to be this condition's multiplier. The
adjoint form's own rows then say that s times the multiplier is the adjoint's numerical flux, which
is the control's switching function. So the control follows changed forms. The factor s, the facet's
conductance, only gives these rows the size of the others. A value g that holds a parameter is
imposed in the same way, so that UFL can differentiate by it.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np
import ufl
from dolfinx import fem

from hdg_ocp.condensation.broken import (
    assign,
    broken_element,
    broken_function,
    broken_space,
    shared_vector,
)
from hdg_ocp.condensation.grid import Grid
from hdg_ocp.mesh.measures import Measures
from hdg_ocp.mesh.point_values import FacetProjection
from hdg_ocp.mesh.region import Region
from hdg_ocp.problem.equation import across
from hdg_ocp.problem.fields import Fields
from hdg_ocp.problem.parameters import sought_in
from hdg_ocp.problem.parts import Piece
from hdg_ocp.problem.resolved import ResolvedProblem
from hdg_ocp.problem.time_dependence import follow, varying
from hdg_ocp.runtime.arrays import Array
from hdg_ocp.runtime.parallel import sum_shared


class DirichletValues:
    """The L2 projection of some Dirichlet values onto the traces of some degree.

    Attributes:
        changing: What changes with time in them.
    """

    def __init__(self, grid: Grid, pieces: list[Piece], degree: int) -> None:
        self._grid, self._pieces, self._degree = grid, pieces, degree
        self.changing = varying(*(piece.value for piece in self._pieces))

    @cached_property
    def _projections(self) -> list[FacetProjection]:
        grid, degree = self._grid, self._degree
        return [
            FacetProjection(grid, p.value, p.region, degree, 2 * degree + 8) for p in self._pieces
        ]

    def __call__(self, t: float) -> Array:
        """The nodal values at the time t by facet; zero where there is no condition."""
        follow(self.changing, t)
        shape = self._grid.num_facets, broken_element(self._grid.facet_type, self._degree).dim
        return sum((project() for project in self._projections), np.zeros(shape))


class WeakDirichlet:
    """The terms of the weak condition on the facets where a control or a parameter sets the state.

    Args:
        problem: A problem that has such facets.
        degree: That of the traces.
        measures: Those of the forms.

    Attributes:
        region: The facets.
        conductance: The factor s, as a function on the facets.
    """

    def __init__(self, problem: ResolvedProblem, degree: int, measures: Measures) -> None:
        self._grid = grid = problem.grid
        self.region = Region(problem.boundary.controlled, on_boundary=True)
        self._ds = measures.for_data(self.region)
        self._elsewhere = Region(~self.region.mask, on_boundary=True).indicator(grid)
        self._inverse_height, n = broken_function(grid.facet_mesh, 0), ufl.FacetNormal(grid.mesh)
        formula = across(problem.diffusion, n) * self._inverse_height
        formula += abs(ufl.dot(problem.velocity, n))
        formula = problem.typical(formula)
        project, changing = FacetProjection(grid, formula, self.region, degree=0), varying(formula)

        def conductance(t: float) -> Array:
            follow(changing, t)
            found = project()
            return np.where(found > 0, found, 1)

        self.conductance = _FacetData(grid, 0, conductance, bool(changing))
        pieces = problem.boundary.dirichlet
        self._sought = [
            (p.value, measures.for_data(p.region)) for p in pieces if sought_in(p.value)
        ]
        values = DirichletValues(grid, [p for p in pieces if not sought_in(p.value)], degree)
        self._values = _FacetData(grid, degree, values, bool(values.changing))

    def refresh(self) -> None:
        """Take in the present mesh and data, at the time 0."""
        grid, (cells, sides) = self._grid, self.region.sides(self._grid).T
        facets, inverse_height = grid.cell_facets[cells, sides], np.zeros(grid.num_facets)
        apart = grid.midpoints(grid.tdim, cells) - grid.midpoints(grid.tdim - 1, facets)
        inverse_height[facets] = 1 / np.linalg.norm(apart, axis=1)
        assign(self._inverse_height, grid.facet_cells, sum_shared(grid.facet_map, inverse_height))
        self.conductance.compute(0)
        self._values.compute(0)

    def masked(self, fields: Fields) -> Fields:
        """The adjoint or the state's tests, with the trace of zero that the forms are to see."""
        return fields._replace(trace=self._elsewhere * fields.trace)

    def scaled(self, tests: Fields) -> Fields:
        """The state's tests, with s mu in place of mu, as the controls of the value see them."""
        return tests._replace(trace=self.conductance * tests.trace)

    def form(self, fields: Fields, tests: Fields) -> ufl.Form:
        """<s y_hat, mu>, which is its own adjoint."""
        return self.conductance * fields.trace * tests.trace * self._ds

    def load(self, tests: Fields) -> ufl.Form:
        """<s g, mu>."""
        form = self.conductance * self._values * tests.trace * self._ds
        return sum((self.conductance * g * tests.trace * ds for g, ds in self._sought), form)


class _FacetData(fem.Function):
    """A function on the facets that is computed from other data, and follows them in time."""

    def __init__(
        self, grid: Grid, degree: int, values: Callable[[float], Array], varies: bool
    ) -> None:
        space = broken_space(grid.facet_mesh, degree)
        super().__init__(space, shared_vector(space))
        self._rows, self._nodal_values, self.varies = grid.facet_cells, values, varies
        self._time = np.nan

    def compute(self, t: float) -> None:
        assign(self, self._rows, self._nodal_values(t))
        self._time = t

    def follow(self, t: float) -> None:
        if self.varies and t != self._time:
            self.compute(t)
