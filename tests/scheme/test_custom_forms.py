"""Forms that users change."""

from dataclasses import replace

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from problem_samples import Cubic, difference, heated, orders, plain, shuffled, side, unit
from processes import ROOT

import hdg_ocp as hdg


@pytest.mark.parametrize(("dim", "sizes"), [(2, (8, 16)), (3, (4, 8))])
def test_a_nonlinear_term_keeps_the_order(dim, sizes):
    errors = []
    for n in sizes:
        example = hdg.paper_example(1 if dim == 2 else 3, n)
        y, z, linear = example.state, example.adjoint, example.problem
        target = linear.target[0].value + 3 * y**2 * z
        problem = replace(linear, source=linear.source + y**3, target=target)
        solution = hdg.solve(problem, forms=Cubic, method="multigrid")
        assert 2 <= solution.report.newton_steps <= 6
        errors.append(example.errors(solution))
    np.testing.assert_allclose(list(orders(errors).values()), 2, atol=0.15)


def test_the_derived_adjoint_of_a_nonlinear_form_gives_the_gradient():
    test = hdg.taylor_test(heated(unit(2, 4)), control=2, forms=Cubic)
    np.testing.assert_allclose(test.orders[1:], 2, atol=0.02)


def test_a_strong_nonlinearity_with_bounds():
    control = hdg.DistributedControl(lower=0, upper=500)
    problem = plain(unit(2, 12), target=10, gamma=1e-5, control=control)
    solution = hdg.solve(problem, forms=Cubic, method="multigrid")
    state = hdg.solve_state(problem, solution.control_expression, forms=Cubic)
    assert difference(state, solution, ["state", "flux"]) < 1e-7


def test_a_switch_is_not_taken_for_a_linear_term():
    class Thermostat(hdg.HDGForms):
        def state(self, fields, tests):
            cooling = ufl.conditional(fields.value > 0.5, 1, 0)
            return super().state(fields, tests) + cooling * tests.value * self.dx

    problem = plain(unit(2, 4), boundary=1)
    switched_on = hdg.solve_state(problem, control=-1)
    assert difference(hdg.solve_state(problem, forms=Thermostat), switched_on, ["state"]) < 1e-9


class WithoutOutflow(hdg.HDGForms):
    """The adjoint of many tutorials, which lacks its boundary part."""

    def adjoint(self, fields, tests, state):
        lost = ufl.dot(self.beta, self.n) * fields.trace * tests.trace * self.ds_on(None)
        return super().adjoint(fields, tests, state) - lost


@pytest.mark.parametrize("change", [{"forms": WithoutOutflow}, {"tau_2": 20}], ids=["form", "tau"])
def test_a_written_adjoint_is_used_and_both_helpers_see_its_fault(change):
    problem = heated(unit(2, 4))
    assert hdg.adjoint_defect(problem, **change) > 1e-2
    assert hdg.taylor_test(problem, **change).orders[-1] < 1.5
    assert difference(hdg.solve(problem, **change), hdg.solve(problem)) > 1e-3


def test_many_coefficients_constants_and_subdomains_against_dolfinx():
    msh = shuffled(2, 4)
    spaces = [("Lagrange", 2), ("DG", 0), ("N1curl", 2), ("Lagrange", 1)]
    a, b, c, unused = (fem.Function(fem.functionspace(msh, element)) for element in spaces)
    a.interpolate(lambda x: 1 + x[0] * x[1])
    b.interpolate(lambda x: 2 + x[0])
    c.interpolate(lambda x: np.array([x[1], x[0] ** 2]))
    weight, drift = fem.Constant(msh, 0.7), fem.Constant(msh, (0.1, 0.3))
    cells = mesh.locate_entities(msh, 2, lambda x: x[1] < 0.6)
    tagged = ufl.Measure("dx", subdomain_data=mesh.meshtags(msh, 2, cells, 7), domain=msh)

    class Busy(hdg.HDGForms):
        def state(self, fields, tests):
            (_, y, y_hat), (_, w, mu) = fields, tests
            form = super().state(fields, tests) + unused * w * self.dx
            form += a * y * w * self.dx_on(lambda x: x[0] > 0.3) + weight * b * y * w * tagged(7)
            form += ufl.dot(c + drift, ufl.grad(y)) * w * self.dx
            return form + b * weight * y_hat * mu * self.ds_on(side(1, 1))

    problem = heated(msh)
    whole = hdg.solve(problem, forms=Busy, condense=False)
    assert difference(hdg.solve(problem, forms=Busy), whole) < 1e-10
    assert difference(hdg.solve(problem), whole) > 0.1


def test_a_measure_called_with_a_tag_means_the_meshs_tag():
    domain = hdg.read_mesh(ROOT / "demos/channel.msh")
    problem = plain(domain, boundary=[], reaction=1, control=hdg.DistributedControl(on="heater"))

    def solve(measures):
        class Sinks(hdg.HDGForms):
            def state(self, fields, tests):
                dx, ds = measures(self)
                sinks = fields.value * tests.value * dx + fields.trace * tests.trace * ds
                return super().state(fields, tests) + sinks

        return hdg.solve(problem, degree=0, forms=Sinks)

    by_name = solve(lambda self: (self.dx_on("fluid"), self.ds_on("outlet")))
    assert difference(solve(lambda self: (self.dx(1), self.ds(2))), by_name) < 1e-9


def test_local_solves_pivot():
    class Swapped(hdg.HDGForms):
        """The same equations in another order, with zeros on the diagonal."""

        def state(self, fields, tests):
            swapped = tests._replace(flux=ufl.perp(tests.flux))
            return super().state(fields, swapped)

    problem = plain(unit(2, 4))
    fields = ["state", "flux", "control"]
    assert difference(hdg.solve(problem, forms=Swapped), hdg.solve(problem), fields) < 1e-11


@pytest.mark.parametrize(
    ("term", "reason"),
    [
        (lambda s, f, t: ufl.jump(f.value) * ufl.jump(t.value) * ufl.dS(s.mesh), "neighbouring"),
        (lambda s, f, t: f.trace * t.value * s.dx, "trace inside a dx"),
        (lambda s, f, t: f.trace.dx(0) * t.trace * s.ds, "differentiates a trace"),
        (lambda s, f, t: f.value * t.value * ufl.dx(3, domain=s.mesh), "subdomain_data"),
        (lambda s, f, t: -ufl.dot(f.flux, t.flux) / s.kappa * s.dx, "singular"),
        (lambda s, f, t: ufl.SpatialCoordinate(unit(2, 1))[0] * t.value * s.dx, "another mesh"),
        (lambda s, f, t: f.trace * t.trace * ufl.ds, "ds_on"),
        (lambda s, f, t: f.value * t.value * s.dx(1), "no group of cells 1"),
        (lambda s, f, t: f.value * s.dx, "test"),
        (lambda s, f, t: f.value * t.value**2 * s.dx, "compile|test"),
    ],
)
def test_unfit_forms_are_refused_with_the_reason(term, reason):
    class Unfit(hdg.HDGForms):
        def state(self, fields, tests):
            return super().state(fields, tests) + term(self, fields, tests)

    with pytest.raises(hdg.InputError, match=reason):
        hdg.solve(plain(unit(2, 2)), forms=Unfit)
