"""Each quadrature rule of a form takes its values at its own points."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from problem_samples import COMM, plain, unit

import hdg_ocp as hdg
from hdg_ocp.runtime import jit


def at_point(*point):
    rule = {"quadrature_points": np.array([point]), "quadrature_weights": np.array([0.5])}
    return {"quadrature_rule": "custom", **rule}


@pytest.mark.parametrize("dim", [2, 3])
def test_an_integral_with_the_midpoint_rule_beside_an_exact_one(dim):
    cells = (
        mesh.create_unit_square(COMM, 2, 1, mesh.CellType.quadrilateral)
        if dim == 2
        else mesh.create_unit_cube(COMM, 2, 1, 1, mesh.CellType.hexahedron)
    )
    x = ufl.SpatialCoordinate(cells)[0]
    form = x**2 * ufl.dx(degree=1) + x**3 * ufl.dx(degree=3)
    integral = COMM.allreduce(fem.assemble_scalar(jit.form(COMM, form)))
    assert integral == pytest.approx((0.25**2 + 0.75**2) / 2 + 1 / 4, rel=1e-13)


class Exact(hdg.HDGForms):
    """A further term that is linear in each cell, for degree 1."""

    def rules(self):
        return [self.dx, self.dx]

    def state(self, fields, tests):
        term = ufl.SpatialCoordinate(self.dx.ufl_domain())[0] * tests.value.dx(0)
        return sum((term * dx for dx in self.rules()), super().state(fields, tests))


class AtTwoPoints(Exact):
    """Two rules of one point, each wrong alone, and together exact for that term."""

    def rules(self):
        return [self.dx(metadata=at_point(s, s)) for s in (1 / 6, 1 / 2)]


@pytest.mark.parametrize("condense", [True, False])
def test_two_rules_of_one_point_in_a_changed_form(condense):
    problem = plain(unit(2, 2))
    exact = hdg.solve_state(problem, control=1, forms=Exact)
    found = hdg.solve_state(problem, control=1, forms=AtTwoPoints, condense=condense)
    np.testing.assert_allclose(found.state.x.array, exact.state.x.array, atol=1e-11)
