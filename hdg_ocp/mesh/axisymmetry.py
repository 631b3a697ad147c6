"""Bodies of revolution, of which a mesh in 2D is the cross-section with the radius r = x[0]."""

from typing import Any

import numpy as np
import ufl
from ufl.algorithms import extract_coefficients
from ufl.core.expr import Expr
from ufl.corealg.map_dag import map_expr_dag
from ufl.corealg.multifunction import MultiFunction

from hdg_ocp.condensation.grid import Grid
from hdg_ocp.errors import refusal
from hdg_ocp.runtime.arrays import Mask

# A radius below this share of the greatest is a rounded zero.
ON_AXIS = 1e-9


def axis_facets(grid: Grid) -> Mask:
    """The facets on the axis. A mesh that is no cross-section is refused."""
    if grid.tdim != 2:
        raise refusal("axisymmetric", "needs a mesh in 2D, of the radius and the height.")
    (least, _), (greatest, _) = grid.extent()
    if least < -ON_AXIS * greatest:
        raise refusal(
            "axisymmetric",
            f"takes the first coordinate as the radius, but that goes down to {least:g}. Mesh "
            "only the half on the right of the axis.",
        )
    walls, axis = np.flatnonzero(grid.on_boundary), np.zeros(grid.num_facets, dtype=bool)
    axis[walls] = grid.corners(1, walls)[..., 0].max(axis=1) <= ON_AXIS * greatest
    return axis


def circumference(domain: ufl.Mesh) -> Expr:
    """The factor 2 pi r on each integrand."""
    return 2 * np.pi * ufl.SpatialCoordinate(domain)[0]


class RevolvedMeasure(ufl.Measure):
    """A measure that puts the factor 2 pi r on whatever it integrates."""

    def __rmul__(self, integrand: Any) -> ufl.Form:
        return super().__rmul__(circumference(self.ufl_domain()) * integrand)

    def reconstruct(self, *arguments: Any, **changes: Any) -> "RevolvedMeasure":
        """This measure with other settings, and still with the factor."""
        flat = super().reconstruct(*arguments, **changes)
        return RevolvedMeasure(
            flat.integral_type(),
            flat.ufl_domain(),
            flat.subdomain_id(),
            flat.metadata(),
            flat.subdomain_data(),
        )


def revolved(form: ufl.Form, fields: set[Expr]) -> ufl.Form:
    """A plane form for the body: times 2 pi r, and with div v + v[0] / r for div v.

    Only the divergences that hold any of the ``fields`` change, so that data stay as written.
    """
    domain = form.integrals()[0].ufl_domain()
    change = _CylindricalDivergence(ufl.SpatialCoordinate(domain)[0], fields)
    return ufl.Form([
        integral.reconstruct(circumference(domain) * map_expr_dag(change, integral.integrand()))
        for integral in form.integrals()
    ])  # fmt: skip


class _CylindricalDivergence(MultiFunction):
    def __init__(self, radius: Expr, fields: set[Expr]) -> None:
        super().__init__()
        self._radius, self._fields = radius, fields

    expr = MultiFunction.reuse_if_untouched

    def div(self, node: Expr, vector: Expr) -> Expr:
        node = self.reuse_if_untouched(node, vector)
        if node.ufl_shape or self._fields.isdisjoint(extract_coefficients(vector)):
            return node
        return node + vector[0] / self._radius

    nabla_div = div
