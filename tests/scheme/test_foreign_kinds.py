"""Foreign kinds beyond their equivalents: exact solutions, other features, and mistakes."""

from dataclasses import replace

import pytest
import ufl
from foreign_kinds import FluxTarget, Gauge, Lamp, WallFluxTarget, WallLamp
from problem_samples import Cubic, constant, difference, plain, shuffled, side, unit

import hdg_ocp as hdg


def in_time(problem, **changes):
    return hdg.TransientProblem(**vars(problem) | {"duration": 1} | changes)


class Dipoles(hdg.AnyControl):
    """The source -du/dx, in weak form."""

    def forcing(self, u, tests, context):
        return u * tests.value.dx(0)


class Drift(hdg.AnyControl):
    """Adds u to the first component of the flux."""

    def forcing(self, u, tests, context):
        return u / context.kappa * tests.flux[0]


class FinalFlux(FluxTarget):
    is_final = True


class FinalWall(hdg.BoundaryTarget):
    is_final = True


class Quartic(hdg.FieldTarget):
    def loss(self, deviation):
        return deviation**4 / 4


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral", "tetrahedron"])
@pytest.mark.parametrize("regime", ["steady", "in time"])
def test_a_flux_through_a_slab_is_tracked_exactly(cell, regime):
    """A wall's flux b u gives q = -b u in the whole slab, if it stores nothing."""
    msh, gain, gamma = shuffled(cell, 2, distortion=0), 2, 0.5
    dim = msh.topology.dim
    problem = hdg.ControlProblem(
        msh,
        gamma=gamma,
        diffusion=3,
        boundary=[hdg.Dirichlet(0, on=side(0, 0))],
        control=WallLamp(on=side(0, 1), gain=lambda x: gain + 0 * x[0], shapes=[1]),
        target=[FluxTarget((-1, 0, 0)[:dim]), WallFluxTarget(1, on=side(0, 0))],
    )
    amplitude = 2 * gain / (2 * gain**2 + gamma)
    if regime == "steady":
        found = hdg.solve(problem)
    else:
        found = hdg.solve(in_time(problem, capacity=1e-9), steps=2)
    assert found.amplitudes == pytest.approx(amplitude, rel=1e-4)
    assert found.cost == pytest.approx((gain * amplitude - 1) ** 2 + gamma / 2 * amplitude**2)


@pytest.mark.parametrize(
    ("control", "target"), [(Dipoles(), 1), (Drift(), FluxTarget(lambda x: (x[0], x[1] ** 2)))]
)
@pytest.mark.parametrize("forms", [hdg.HDGForms, Cubic])
def test_operators_with_derivatives_and_fluxes(control, target, forms):
    problem = plain(shuffled(2, 3), control=control, target=target, gamma=1, reaction=2)
    steady = hdg.solve(problem, forms=forms)
    played = hdg.solve_state(problem, steady.control_expression, forms=forms)
    assert played.cost == pytest.approx(steady.cost, rel=1e-9)
    for factor in (0.98, 1.02):
        other = hdg.solve_state(problem, factor * steady.control_expression, forms=forms)
        assert other.cost > steady.cost
    # In the middle of a long run, the optimum is the steady one.
    run = hdg.solve(in_time(problem, duration=8, capacity=0.1), steps=12, forms=forms, rtol=1e-13)
    assert difference(run.at(4), steady) < 1e-4


@pytest.mark.parametrize("forms", [hdg.HDGForms, Cubic])
@pytest.mark.parametrize("degree", [0, 1])
def test_an_optimum_that_is_all_flux(forms, degree):
    """A constant u is the flux q = (u, 0) of the state 0. Unbounded, u would be 1/2."""
    problem = plain(unit(2, 2), control=Drift(upper=0.25), target=FluxTarget((1, 0)), gamma=1)
    options = {"forms": forms, "degree": degree}
    for result in (hdg.solve(problem, **options), hdg.solve_state(problem, 0.25, **options)):
        assert result.cost == pytest.approx((0.75**2 + 0.25**2) / 2)


@pytest.mark.parametrize("target", [FinalFlux((1, 0.5)), FinalWall(1, on=side(0, 1))])
def test_a_final_target_may_see_the_flux_and_the_trace(target):
    msh = shuffled(2, 3)
    problem = hdg.TransientProblem(
        msh, duration=1, gamma=0.1, target=target, boundary=[hdg.Dirichlet(on=side(0, 0))]
    )
    assert hdg.taylor_test(problem, 1).orders == pytest.approx([2] * 3, abs=0.01)
    # With next to no capacity, the state at the end is the steady one.
    lasting = (FluxTarget if target.is_vector else hdg.BoundaryTarget)(target.value, target.on)
    steady = hdg.ControlProblem(msh, gamma=0.1, target=lasting, boundary=problem.boundary)
    run = hdg.solve_state(replace(problem, capacity=1e-9), 1, steps=2)
    assert run.cost == pytest.approx(hdg.solve_state(steady, 1).cost, rel=1e-7)


@pytest.mark.parametrize("limits", [{}, {"upper": 2}, {"shapes": [1, lambda x: x[0]]}])
def test_a_quartic_cost_takes_newtons_few_steps(limits):
    problem = plain(
        unit(2, 4), gamma=1e-3, target=Quartic(1), control=hdg.DistributedControl(**limits)
    )
    solution = hdg.solve(problem)
    assert solution.cost_parts["misfit"] == pytest.approx(
        hdg.l2_norm((solution.state - 1) ** 2) ** 2 / 4
    )
    control = solution.amplitudes if "shapes" in limits else solution.control_expression
    assert hdg.solve_state(problem, 0.99 * control).cost > solution.cost
    if "upper" not in limits:
        assert hdg.solve_state(problem, 1.01 * control).cost > solution.cost
    if "shapes" not in limits:
        assert solution.report.newton_steps <= 8


def test_a_kind_follows_a_solver_a_refinement_and_postprocessing(folder):
    msh = unit(2, 4)
    slope = constant(msh, 1)
    b = 1 + slope * ufl.SpatialCoordinate(msh)[0]

    class Captured(hdg.AnyControl):
        def forcing(self, u, tests, context):
            return b * u * tests.value

    problem = plain(msh, control=Captured(), target=Gauge(4), gamma=1e-2)
    same = replace(problem, control=hdg.DistributedControl(weight=1 / b**2), target=1)
    with hdg.Solver(problem) as solver:
        first = solver.solve()
        slope.value = 3
        second, expected = solver.solve(), hdg.solve(same)
    assert first.cost > second.cost == pytest.approx(expected.cost, rel=1e-9)
    better, expected_better = hdg.postprocess(second), hdg.postprocess(expected)
    assert hdg.l2_norm(b * better.control_expression - expected_better.control_expression) < 1e-8
    errors = [hdg.estimate(solution).cost_error for solution in (second, expected)]
    assert errors[0] == pytest.approx(errors[1], rel=1e-3)
    costs = [hdg.adapt(each, tolerance=1e-4).cost for each in (problem, same)]
    assert costs[0] == pytest.approx(costs[1], rel=2e-4)
    assert hdg.write(second, folder / "found.pvd").exists()
    hdg.plot(second, folder / "found.png")


def test_a_kind_with_bounds_on_the_state_multigrid_and_no_condensation():
    problem = plain(
        unit(2, 6),
        gamma=1e-3,
        control=Lamp(gain=lambda x: 1 + x[0]),
        target=[hdg.Target(1), FluxTarget((0, 0), weight=1e-2)],
        constraints=hdg.StateBounds(upper=0.5),
    )
    direct, *others = (
        hdg.solve(problem, **options)
        for options in ({"method": "direct"}, {"method": "multigrid"}, {"condense": False})
    )
    assert 0 < direct.report.violation < 1e-4
    assert [other.cost for other in others] == pytest.approx([direct.cost] * 2, rel=1e-5)


def forcing(function, **attributes):
    return type(
        "Own", (hdg.AnyControl,), {"forcing": lambda self, *a: function(*a), **attributes}
    )()


def observing(function, value=1):
    return type("Own", (hdg.FieldTarget,), {"observed": lambda self, *a: function(*a)})(value)


@pytest.mark.parametrize(
    ("argument", "term", "message"),
    [
        ("control", hdg.AnyControl(), "Override forcing"),
        ("control", forcing(lambda u, v, c: u**2 * v.value), "u times an expression"),
        ("control", forcing(lambda u, v, c: abs(u) * v.value), "u times an expression"),
        ("control", forcing(lambda u, v, c: (u + 1) * v.value), "u times an expression"),
        ("control", forcing(lambda u, v, c: u * v.value**2), "linear in the tests"),
        ("control", forcing(lambda u, v, c: u), "linear in the tests"),
        ("control", forcing(lambda u, v, c: (u + u.dx(0)) * v.value), "u times an expression"),
        ("control", forcing(lambda u, v, c: u * v.flux), "must return a scalar"),
        ("control", forcing(lambda u, v, c: u * v.value * ufl.dx), "without a measure"),
        ("control", forcing(lambda u, v, c: u * v.trace), "on_boundary = True"),
        ("control", forcing(lambda u, v, c: u * v.value * c.n[0]), "only facets have"),
        ("control", forcing(lambda u, v, c: u * v.value * c.datum("gian")), "no attribute 'gian'"),
        ("control", forcing(lambda u, v, c: u * v.value * hdg.time(c.mesh)), "depends on time"),
        ("control", forcing(lambda u, v, c: u * v.value, sets_state=True), "must be on_boundary"),
        ("control.gain", Lamp(gain="high"), "cannot be 'high'"),
        ("target", observing(lambda y, c: y.flux), "is_vector = True"),
        ("target", observing(lambda y, c: c.kappa), "must depend on the state"),
        ("target", FluxTarget((1, 2, 3)), "vector of length 2"),
    ],
)
def test_a_mistake_in_a_kind_is_named(argument, term, message):
    with pytest.raises(hdg.InputError, match=message) as caught:
        hdg.solve(plain(unit(2, 2), **{argument.partition(".")[0]: term}))
    assert caught.value.argument == argument


def test_in_time_a_loss_is_the_same_cost_written_out():
    y = hdg.state(msh := unit(2, 2))
    targets = Quartic(1), hdg.Cost((y - 1) ** 4 / 4)
    costs = [hdg.solve(in_time(plain(msh, target=target)), steps=1).cost for target in targets]
    assert costs[0] == pytest.approx(costs[1], rel=1e-8)


def test_in_time_what_is_observed_must_be_linear():
    target = observing(lambda y, c: y.value**2)
    with pytest.raises(hdg.InputError, match="linear in the state"):
        hdg.solve(in_time(plain(unit(2, 2), target=target)), steps=1)
