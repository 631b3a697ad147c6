"""A target of sensors at points.

With a tau of order 1, a cell's polynomials of the highest degree yield to a source far more than
the equation allows. A control could then move a reading by a spike in the sensor's cell, at a cost
that does not grow as the mesh is refined, and the optimum would be wrong by half. So those cells
get a large tau on one facet. On one facet alone, that costs no order of accuracy (Cockburn, Dong
and Guzman, Math. Comp. 77, 2008).
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl

from hdg_ocp.condensation.broken import assign, broken_element, broken_function
from hdg_ocp.errors import InputError
from hdg_ocp.mesh.measures import Measures
from hdg_ocp.mesh.probes import Probes, checked_points
from hdg_ocp.mesh.region import Region
from hdg_ocp.problem.equation import Equation, across
from hdg_ocp.problem.fields import Fields, Nodal
from hdg_ocp.problem.terms.base import AnyTarget, Findings, PointMisfit, TargetTerm
from hdg_ocp.runtime.arrays import Array

# That tau, in units of (k + 1)^2 kappa / h.
STIFFNESS = 10


@dataclass(frozen=True, eq=False)
class PointTarget(AnyTarget):
    """Adds the sum of ``weight``/2 (y(point) - value)^2 to the cost.

    On a facet or a vertex, y is the mean over the cells that touch it.

    Attributes:
        points: A row of coordinates for each sensor, the same on every rank.
        values, weight: One number, or one for each sensor. A ``fem.Constant`` may hold them.
    """

    points: Any
    values: Any
    weight: Any = 1

    def resolve(self, equation: Equation, name: str) -> TargetTerm:
        """Its term."""
        return Sensors(equation, name, self)


class Sensors(TargetTerm):
    """The term of a ``PointTarget``."""

    has_points = True

    def __init__(self, equation: Equation, name: str, stated: PointTarget) -> None:
        self._equation, self._name, self._stated = equation, name, stated
        self._points = checked_points(equation.grid, stated.points, f"{name}.points")
        if not len(self._points):
            raise InputError(f"{name}.points is empty. Give at least one sensor.")
        grid = equation.grid
        self._facet_number = broken_function(grid.facet_mesh, 0)
        assign(self._facet_number, grid.facet_cells, np.arange(float(grid.num_facets)), share=False)
        self._stiff = broken_function(grid.mesh, 0, (2,))

    def read(self) -> tuple[Array, Array]:
        """The present values and weights."""
        name, count, numbers = self._name, len(self._points), self._equation.numbers
        values = numbers(self._stated.values, count, f"{name}.values", "sensors")
        weights = numbers(self._stated.weight, count, f"{name}.weight", "sensors")
        if not np.isfinite([values, weights]).all() or weights.min() < 0:
            raise InputError(f"{name}: give finite values, and finite weights of 0 or more.")
        return values, weights

    def check(self) -> None:
        """Find the sensors in the mesh as it is now, and read their values and weights."""
        grid, name = self._equation.grid, self._name
        values, weights = self.read()
        probes = Probes(grid, self._points, f"{name}: the sensor points")
        element = broken_element(grid.cell_type, self._equation.degree).basix_element
        self.at_points = PointMisfit(probes, probes.basis(element), values, weights)
        self.region = Region(np.bincount(probes.cell, minlength=grid.num_cells) > 0)
        # As if the sensors were spread over the domain.
        self.weight = float(weights.sum() / np.prod(np.diff(grid.extent(), axis=0)))

    def refresh(self) -> None:
        """Give each cell with a sensor the number of its first facet, and the factor on kappa."""
        grid, cells = self._equation.grid, self.region.entities
        values = np.zeros((grid.num_cells, 2))
        facets = grid.cell_facets[cells, 0]
        apart = grid.midpoints(grid.tdim, cells) - grid.midpoints(grid.tdim - 1, facets)
        values[cells, 0] = facets
        values[cells, 1] = (
            STIFFNESS * (self._equation.degree + 1) ** 2 / np.linalg.norm(apart, axis=1)
        )
        assign(self._stiff, slice(grid.num_cells), values, share=False)

    def stabilisation(self, fields: Fields, tests: Fields, measures: Measures) -> ufl.Form:
        """<tau (y - y_hat), w - mu> on those facets."""
        (facet, factor), n = self._stiff, ufl.FacetNormal(self._equation.grid.mesh)
        tau = ufl.conditional(ufl.eq(facet, self._facet_number), factor, 0)
        tau *= across(self._equation.diffusion, n)
        return tau * (fields.value - fields.trace) * (tests.value - tests.trace) * measures.ds

    def cost_sums(self, state: Nodal) -> dict[str, float]:
        """The misfit."""
        part = self.at_points
        return {"misfit": float(part.weights @ (part.readings(state.value) - part.values) ** 2 / 2)}

    def report(self, findings: Findings) -> None:
        """Add the sensors and their readings."""
        findings.sensors.append(self._points)
        findings.readings.append(self.at_points.probes(findings.fields["state"]))
