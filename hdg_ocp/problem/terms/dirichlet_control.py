"""A control that is the state's value on a wall.

On its facets the traces are unknowns, and the state equation's rows there are replaced by

    <s y_hat, mu> = <s (g + u), mu>.

The adjoint's trace is zero on them, so its unknown is free to be this condition's multiplier. The
adjoint form's own rows then say that s times the multiplier is the adjoint's numerical flux, which
is what the law takes. So the control follows changed forms. The factor s, the facet's conductance,
only gives these rows the size of the others.
"""

from dataclasses import dataclass

import numpy as np
import ufl
from dolfinx import fem

from hdg_ocp.condensation.broken import assign, broken_function
from hdg_ocp.mesh.measures import Measures
from hdg_ocp.mesh.point_values import FacetProjection
from hdg_ocp.mesh.region import Region
from hdg_ocp.problem.equation import Equation, across
from hdg_ocp.problem.fields import Fields, Nodal
from hdg_ocp.problem.terms.any_control import AnyControl
from hdg_ocp.problem.terms.base import Findings
from hdg_ocp.problem.terms.channel import Channel
from hdg_ocp.runtime.arrays import Array
from hdg_ocp.runtime.parallel import anywhere, sum_shared


@dataclass(frozen=True, eq=False)
class DirichletControl(AnyControl):
    """A control that adds to the state's value on these boundary facets.

    That value is their ``Dirichlet`` condition's, or 0 if they have no condition. With ``on=None``
    it acts on all that have no ``Neumann`` or ``Robin`` condition.
    """

    precedence = 0

    def channel(self, equation: Equation, name: str) -> Channel:
        """It is tested with s mu."""
        region = equation.region(self.on, name, on_boundary=True)
        natural = np.zeros_like(region.mask)
        for piece in equation.boundary_fluxes:
            natural |= piece.region.mask
        if self.on is None and anywhere(equation.grid.comm, region.mask & ~natural):
            region = Region(region.mask & ~natural, on_boundary=True)
        equation.refuse_overlap(
            region.mask & natural,
            "The DirichletControl and a Neumann or Robin condition",
            "A wall has a given value or a given flux, not both: leave that condition out there.",
        )
        return WallValue(equation, region)


class WallValue(Channel):
    """The channel of a Dirichlet control. Making it frees its facets' traces."""

    follows_adjoint = False

    def __init__(self, equation: Equation, region: Region) -> None:
        super().__init__(region)
        self._equation, grid = equation, equation.grid
        # Of several controls on one facet, the first brings the condition.
        self._own = Region(region.mask & ~equation.multipliers, on_boundary=True)
        equation.has_value |= region.mask
        equation.fixed &= ~region.mask
        self._elsewhere = Region(~region.mask, on_boundary=True).indicator(grid)
        self._scale, self._inverse_height = (broken_function(grid.facet_mesh, 0) for _ in range(2))
        self._values = broken_function(grid.facet_mesh, equation.degree)
        self._conductance: FacetProjection | None = None

    def refresh(self) -> None:
        """Take in the Dirichlet values and the conductance."""
        equation, grid, region = self._equation, self._equation.grid, self.region
        assign(self._values, grid.facet_cells, equation.dirichlet_traces())
        cells, sides = region.sides(grid).T
        facets, inverse_height = grid.cell_facets[cells, sides], np.zeros(grid.num_facets)
        apart = grid.midpoints(grid.tdim, cells) - grid.midpoints(grid.tdim - 1, facets)
        inverse_height[facets] = 1 / np.linalg.norm(apart, axis=1)
        assign(self._inverse_height, grid.facet_cells, sum_shared(grid.facet_map, inverse_height))
        if self._conductance is None:
            n = ufl.FacetNormal(grid.mesh)
            value = across(equation.diffusion, n) * self._inverse_height
            value += abs(ufl.dot(equation.velocity, n))
            self._conductance = FacetProjection(grid, value, region, degree=0)
        conductance = self._conductance()
        assign(self._scale, grid.facet_cells, np.where(conductance > 0, conductance, 1))

    def acting(self, fields: Fields) -> ufl.core.expr.Expr:
        """The trace times s."""
        return self._scale * fields.trace

    def factor(self) -> Array:
        """The conductance s, by facet of the region."""
        return self.region.values(self._equation.grid, self._scale)

    def dual(self, findings: Findings) -> fem.Function:
        """The adjoint's numerical flux."""
        grid, region = self._equation.grid, self.region
        flux = self.factor() * region.values(grid, findings.fields["adjoint_trace"])
        return region.function(grid, self._equation.degree, flux)

    def screened(self, fields: Fields) -> Fields:
        """The fields with a trace of zero on the wall."""
        return fields._replace(trace=self._elsewhere * fields.trace)

    def operator(self, fields: Fields, tests: Fields, measures: Measures) -> ufl.Form:
        """<s y_hat, mu>, and likewise for the multiplier."""
        return self.acting(fields) * tests.trace * measures.for_products(self._own)

    def load(self, tests: Fields, measures: Measures) -> ufl.Form:
        """<s g, mu>."""
        return self._values * self.acting(tests) * measures.for_products(self._own)

    def guess(self, adjoint: Nodal, normal_flux: Array) -> None:
        """The multiplier is about p.n / s."""
        adjoint.trace[self.region.mask] = normal_flux[self.region.mask] / self.factor()
