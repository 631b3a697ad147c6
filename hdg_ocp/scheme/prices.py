"""The price of a field that is known by its nodal values, as a matrix for each cell or facet.

    gamma weight/2 ((m - centre)^2 + smoothing |grad m|^2),    integrated over the field's region

On facets, the gradient is that along the wall.
"""

from functools import cached_property

import numpy as np
from ufl.core.expr import Expr

from hdg_ocp.condensation.broken import broken_element
from hdg_ocp.mesh.measures import Measures
from hdg_ocp.problem.parameter_terms import FieldTerm
from hdg_ocp.problem.resolved import ResolvedProblem
from hdg_ocp.problem.terms import Term
from hdg_ocp.runtime.arrays import Array
from hdg_ocp.scheme.quadrature import RegionRule, point_data


class FieldPrice:
    """The matrices for the present mesh and data. They are zero where another rank counts.

    Args:
        term: The control or the parameter field.
        measures: Those of the forms.
        degree: That of the field.
        weight, smoothing: The data in UFL. The second may be None.

    Attributes:
        rule: The quadrature rule, with the field's basis.
        stiffness: The matrices of the second term, by entity and two nodes.
    """

    def __init__(
        self, term: Term, measures: Measures, degree: int, weight: Expr, smoothing: Expr | None
    ) -> None:
        grid, region = measures.grid, term.region
        self.rule = rule = RegionRule(measures, region, degree)
        weights = point_data(measures, region, weight, f"{term.name}.weight")(0) * rule.weights
        self._weights = term.equation.gamma.value * weights
        self.stiffness = np.zeros((rule.shape[0], rule.shape[1], rule.shape[1]))
        if smoothing is None:
            return
        factors = self._weights * point_data(measures, region, smoothing, f"{term.name}.smoothing")(
            0
        )
        slopes = broken_element(region.reference_cell(grid), degree).tabulate(1, rule.points)[1:]
        points = rule.points[: 1 if grid.is_affine else None]
        tangents = grid.tangents(region.dim(grid), region.entities, points)
        metrics = np.linalg.inv(tangents @ tangents.swapaxes(2, 3)) * factors[..., None, None]
        self.stiffness = np.tensordot(metrics, np.einsum("api,bpj->pabij", slopes, slopes), 3)

    @classmethod
    def of(cls, term: FieldTerm, measures: Measures) -> "FieldPrice":
        """That of a parameter field."""
        return cls(term, measures, term.degree, term.weight, term.smoothing)

    @cached_property
    def mass(self) -> Array:
        """The matrices of the first term."""
        basis = self.rule.basis
        return np.tensordot(self._weights, basis[:, :, None] * basis[:, None], 1)

    def distance(self, deviation: Array) -> float:
        """This rank's share of the first term, for m - centre."""
        return float(np.vdot(self._weights, self.rule.at_points(deviation) ** 2)) / 2

    def roughness(self, nodal: Array) -> float:
        """This rank's share of the second term."""
        variation = nodal - nodal[:, :1]  # A large constant would only add rounding.
        return float(np.einsum("ei,eij,ej", variation, self.stiffness, variation)) / 2


def price_of_parameters(problem: ResolvedProblem, measures: Measures) -> float:
    """This rank's share of what the parameters and the parameter fields cost at present."""
    total = 0.0
    for term in problem.parameters:
        values = term.centre if term.values is None else term.values
        if isinstance(term, FieldTerm):
            price = FieldPrice.of(term, measures)
            total += price.distance(values - term.centre) + price.roughness(values)
        elif problem.grid.comm.rank == 0:
            total += (
                problem.gamma.value * term.stated.weight / 2 * (values - term.centre).item() ** 2
            )
    return float(total)
