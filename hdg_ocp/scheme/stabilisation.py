"""Stabilisation that the solver adds to that of the forms: tau (y - y_hat) (w - mu) on some sides.

With a tau of order kappa / L, a cell's polynomials of the highest degree yield to a source far more
than the equation allows, by the factor L / h. That is harmless but in two places.

- A control could move a sensor's reading by a spike in its cell, at a cost that does not grow as
  the mesh is refined, and the optimum would be wrong by half.
- In a slender domain, such as a thin wall, the error would exceed the drop across the wall.

There a cell gets a tau of order kappa / h on one facet alone, as in the single-face method of
Cockburn, Dong and Guzman (Math. Comp. 77, 2008). On all facets, it would cost the flux an order,
and at degree 0 it would add to the diffusion.
"""

import numpy as np
import ufl
from ufl.core.expr import Expr

from hdg_ocp.condensation.broken import assign, broken_function
from hdg_ocp.mesh.region import Region
from hdg_ocp.problem.equation import Equation, across
from hdg_ocp.problem.terms import Term

# The additional tau in a sensor's cell, in units of (k + 1)^2 kappa / h.
STIFFNESS = 10
# A domain is slender from this ratio of length to thickness on. No round shape lies on the border.
SLENDER = 8.2


def is_slender(equation: Equation) -> bool:
    """Whether the domain is far longer than 2 d volume / surface, which is the side of a cube."""
    grid, walls = equation.grid, Region(equation.grid.on_boundary, on_boundary=True)
    own = [equation.everywhere.sizes(grid).sum(), walls.sizes(grid) @ walls.counted(grid)]
    volume, surface = grid.comm.allreduce(np.array(own))
    return bool(equation.length.value * surface > SLENDER * 2 * grid.tdim * volume)


class SingleFaceStabilisation:
    """The large tau on one facet of some cells.

    Args:
        equation: The problem.
        sensors: The terms in whose cells it is needed.
        degree: That of the state's value.
        in_all_cells: Whether it is needed in all, since the domain is slender.

    Attributes:
        tau: The additional tau on the boundaries of all cells.
    """

    def __init__(
        self, equation: Equation, sensors: list[Term], degree: int, in_all_cells: bool
    ) -> None:
        self._equation, self._sensors, grid = equation, sensors, equation.grid
        self._degree, self._in_all_cells = degree, in_all_cells
        number = broken_function(grid.facet_mesh, 0)
        assign(number, grid.facet_cells, np.arange(float(grid.num_facets)), share=False)
        facet, factor = self._facet_and_factor = broken_function(grid.mesh, 0, (2,))
        diffusion = across(equation.diffusion, ufl.FacetNormal(grid.mesh))
        self.tau: Expr = ufl.conditional(ufl.eq(facet, number), factor, 0) * diffusion

    def refresh(self) -> None:
        """Give each cell the number of one facet, which is not on an axis, and kappa's factor."""
        equation, grid = self._equation, self._equation.grid
        cells, is_allowed = np.arange(grid.num_cells), ~equation.axis[grid.cell_facets]
        facets, factors = grid.cell_facets[cells, is_allowed.argmax(axis=1)], np.zeros(len(cells))
        if self._in_all_cells:
            areas = Region(np.ones(grid.num_facets, dtype=bool), on_boundary=True).sizes(grid)
            own = areas[grid.cell_facets] * is_allowed
            # The first of the largest facets, whatever the rounding.
            are_largest = own > 0.999 * own.max(axis=1, keepdims=True)
            facets = grid.cell_facets[cells, are_largest.argmax(axis=1)]
            factors += (self._degree + 1) ** 2 * areas[facets] / equation.everywhere.sizes(grid)
        for own in (term.region.entities for term in self._sensors):
            apart = grid.midpoints(grid.tdim, own) - grid.midpoints(grid.tdim - 1, facets[own])
            factors[own] += STIFFNESS * (self._degree + 1) ** 2 / np.linalg.norm(apart, axis=1)
        values = np.column_stack([facets, factors])
        assign(self._facet_and_factor, slice(grid.num_cells), values, share=False)
