"""Unknown numbers: fits against the truth that made the data, and their standard errors."""

from dataclasses import replace

import numpy as np
import pytest
import ufl
from problem_samples import Cubic, constant, side, unit
from scipy.optimize import minimize

import hdg_ocp as hdg


def two_parameters(msh, readings=(0.42, 0.85, 0.68, 0.55), weight=1):
    dim = msh.topology.dim
    points = [(0.25, 0.5, 0.4), (0.5, 0.25, 0.4), (0.75, 0.75, 0.4), (0.5, 0.75, 0.4)]
    kappa, h = hdg.Parameter(msh, 0.3, name="kappa"), hdg.Parameter(msh, 1, name="h")
    return hdg.ControlProblem(
        msh,
        velocity=(1, 0, 0)[:dim],
        source=2,
        diffusion=kappa,
        boundary=[hdg.Dirichlet(0, on=side(0, 0)), hdg.Robin(h, on=side(1, 1))],
        target=hdg.PointTarget(np.array(points)[:, :dim], readings, weight),
        control=[kappa, h],
    )


def test_the_reference_fit_of_two_parameters():
    problem = two_parameters(unit(2, 17))
    found = hdg.solve(problem, degree=3)
    assert found.cost == pytest.approx(2.2516859e-4, rel=1e-5)
    np.testing.assert_allclose(found.parameters, [0.2344723, 24.0829], rtol=1e-4)
    assert found.report.newton_steps <= 15
    assert [float(p.value) for p in problem.control] == [0.3, 1]
    assert hdg.solve_state(problem, found, degree=3).cost == pytest.approx(found.cost, rel=1e-8)


@pytest.mark.three_ranks
@pytest.mark.parametrize(("dim", "method"), [(2, "multigrid"), (3, "direct")])
def test_a_changed_form_gives_back_the_parameters_that_made_the_data(dim, method):
    msh, options = unit(dim, 3), {"forms": Cubic, "method": method}
    data = hdg.solve_state(two_parameters(msh), [0.1, 3], **options).readings
    problem = two_parameters(msh, data)
    np.testing.assert_allclose(hdg.solve(problem, **options).parameters, [0.1, 3], rtol=1e-6)
    assert hdg.taylor_test(problem, **options).orders[-1] == pytest.approx(2, abs=0.1)


def test_ten_parameters_in_si_units_from_a_factor_of_three():
    random, msh = np.random.default_rng(0), unit(2, 8)
    msh.geometry.x[:] *= 0.1
    x, points = ufl.SpatialCoordinate(msh), random.uniform(0.003, 0.097, (40, 2))
    true = np.array([15, 40, 2, 200, 25, 1000, 1e6, 0.04, 350, 2e3])
    p = [hdg.Parameter(msh, value) for value in true]
    left, right = (ufl.conditional(x[1] < 0.05, *pair) for pair in (p[:2], p[2:4]))
    problem = hdg.ControlProblem(
        msh,
        diffusion=ufl.conditional(x[0] < 0.05, left, right),
        velocity=(p[9], 0),
        source=p[6] * ufl.exp(-((x[0] - p[7]) ** 2 + (x[1] - 0.04) ** 2) / 0.04**2),
        boundary=[
            hdg.Dirichlet(300, on=side(0, 0)),
            hdg.Robin(p[4], ambient=280, on=side(1, 0.1)),
            hdg.Robin(p[5], ambient=p[8], on=side(0, 0.1)),
            hdg.Neumann(3e3, on=side(1, 0)),
        ],
        target=hdg.PointTarget(points, 0),
        control=p,
    )
    problem = replace(problem, target=hdg.PointTarget(points, hdg.solve_state(problem).readings))
    for _ in range(3):
        # A place must stay in the domain, and a temperature in kelvin is never that far off.
        powers = random.choice([-1, 1], 10) * [1, 1, 1, 1, 1, 1, 1, 0.6, 0.2, 1]
        for parameter, value in zip(p, true * 3.0**powers, strict=True):
            parameter.value = value
        found = hdg.solve(problem)
        np.testing.assert_allclose(found.parameters, true, rtol=1e-5)
        assert found.report.newton_steps <= 15


@pytest.mark.parametrize("dim", [2, 3])
def test_six_parameters_in_time(dim, folder):
    msh, true = unit(dim, 2), np.array([0.3, 2, 1.5, 0.7, 0.5, 0.4])
    x, t = ufl.SpatialCoordinate(msh), hdg.time(msh)
    p = k, c, h, g, y0, gap = [hdg.Parameter(msh, v) for v in true * 3.0 ** np.array([1, -1] * 3)]
    points = np.array([(0.2, 0.3, 0.1), (0.8, 0.6, 0.3), (0.4, 0.9, 0.6), (0.6, 0.1, 0.8)])[:, :dim]
    sensors = hdg.PointTarget(points, 0, times=np.linspace(0, 1, 11))
    problem = hdg.TransientProblem(
        msh,
        duration=1,
        diffusion=k,
        capacity=c * (1 + x[0]),
        initial=y0 * ufl.cos(x[1]),
        source=1,
        boundary=[
            hdg.Dirichlet(g * (1 + t), on=side(0, 0)),
            hdg.Robin(h, on=side(1, 1)),
            hdg.Contact(gap, side(0, 0.5)),
        ],
        target=sensors,
        control=p,
    )
    data = hdg.solve_state(problem, list(true), steps=3).samples[0].readings
    problem = replace(problem, target=replace(sensors, values=data))
    found = hdg.solve(problem, steps=3)
    assert found.report.newton_steps <= 15
    hdg.save(found, folder / "fit.h5")
    loaded = hdg.load(folder / "fit.h5")
    np.testing.assert_allclose(loaded.parameters, true, rtol=1e-5)
    np.testing.assert_array_equal(loaded.parameter_errors, found.parameter_errors)
    assert hdg.solve_state(problem, loaded, steps=3).cost < 1e-12


def test_the_errors_are_the_scatter_of_noisy_copies():
    msh, noise, random = unit(2, 3), 2e-3, np.random.default_rng(2)
    exact = hdg.solve_state(two_parameters(msh), [0.25, 2]).readings
    fits = [
        hdg.solve(two_parameters(msh, exact + random.normal(0, noise, 4), noise**-2), rtol=1e-4)
        for _ in range(40)
    ]
    scores = np.array([(fit.parameters - [0.25, 2]) / fit.parameter_errors for fit in fits])
    # The root mean square of 40 standard normal numbers is 1 with a deviation of 0.11.
    np.testing.assert_allclose(np.sqrt((scores**2).mean(axis=0)), 1, atol=0.3)


def test_a_mean_has_the_error_of_the_textbook():
    msh, data = unit(2, 2), [1.0, 1.4, 0.7, 1.3]
    level = hdg.Parameter(msh, 5)
    sensors = hdg.PointTarget(np.full((4, 2), 0.3), data, 1 / 0.2**2)
    found = hdg.solve(hdg.ControlProblem(msh, boundary=level, target=sensors, control=level))
    assert (found.parameters[0], found.parameter_errors[0]) == pytest.approx((1.1, 0.2 / 4**0.5))


def test_parameters_that_the_data_cannot_tell_apart_are_named():
    msh = unit(2, 3)
    k, f, wall = (hdg.Parameter(msh, 1, name=name) for name in ("k", "f", "wall"))
    sensors = hdg.PointTarget([(0.4, 0.5), (0.1, 0.2), (0.7, 0.8)], [0.5, 0.2, 0.3])
    problem = hdg.ControlProblem(
        msh, diffusion=k, source=f, boundary=wall, target=sensors, control=[k, f, wall]
    )
    # This tau makes the discrete state, too, depend on f / k alone.
    with pytest.warns(hdg.AccuracyWarning, match="cannot tell k and f apart"):
        found = hdg.solve(problem, tau=k)
    assert np.isfinite(found.parameter_errors).tolist() == [False, False, True]


def test_a_bound_holds_and_no_neighbour_is_better():
    problem = two_parameters(msh := unit(2, 4))
    problem.control[1].upper = 5
    found = hdg.solve(problem)
    assert found.parameters[1] == 5
    for change in ([1e-3, 0], [-1e-3, 0], [0, -1e-2]):
        assert hdg.solve_state(problem, list(found.parameters + change)).cost > found.cost
    assert hdg.solve(two_parameters(msh)).cost < found.cost


@pytest.mark.parametrize("in_time", [False, True])
def test_a_limit_on_the_state_sets_a_parameter(in_time):
    msh = unit(2, 4)
    k = hdg.Parameter(msh, 1, 0.1, 5, weight=1)
    data = {"diffusion": k, "source": 1, "control": k, "gamma": 1e-3}
    data["constraints"] = hdg.IntegralBounds(hdg.state(msh), upper=0.02)
    problem = (
        hdg.TransientProblem(msh, duration=1, **data)
        if in_time
        else hdg.ControlProblem(msh, **data)
    )
    found = hdg.solve(problem, degree=2, steps=8 if in_time else None)
    # The integral of the torsion function of the unit square is 0.0351443.
    assert found.parameters[0] == pytest.approx(0.0351443 / 0.02, rel=0.1 if in_time else 1e-3)
    assert found.report.violation < 1e-8


@pytest.mark.parametrize(("dim", "steps"), [(2, 3), (3, None)])
def test_scipy_finds_the_same_optimum_through_the_reduced_cost(dim, steps):
    msh = unit(dim, 2)
    x, k = ufl.SpatialCoordinate(msh), hdg.Parameter(msh, 1, 0.3, weight=1)
    heaters = hdg.DistributedControl(shapes=[1, x[0]], lower=0, upper=4)
    data = {"diffusion": k, "target": x[1], "gamma": 1e-2, "control": [heaters, k]}
    problem = (
        hdg.TransientProblem(msh, duration=1, **data) if steps else hdg.ControlProblem(msh, **data)
    )
    found = hdg.solve(problem, steps=steps)
    with hdg.ReducedCost(problem, steps=steps) as cost:
        tight = {"ftol": 1e-14, "gtol": 1e-10}
        outer = minimize(cost, cost.start, jac=True, bounds=cost.bounds, options=tight)
        with pytest.raises(hdg.InputError, match="finite numbers"):
            cost([1])
    assert outer.fun == pytest.approx(found.cost, rel=1e-8)
    np.testing.assert_allclose(outer.x, [*found.amplitudes.ravel(), *found.parameters], atol=1e-3)


def test_a_solver_follows_new_data():
    msh = unit(2, 2)
    level, wanted = hdg.Parameter(msh, 5), constant(msh, 1)
    with hdg.Solver(
        hdg.ControlProblem(msh, boundary=level, target=wanted, control=level)
    ) as solver:
        for wanted.value in (1, -3):
            assert solver.solve().parameters[0] == pytest.approx(float(wanted.value))


def test_the_picture_shows_the_fit():
    found = hdg.solve(two_parameters(unit(2, 4), weight=1e4))
    if figure := hdg.plot(found):
        assert f"kappa = {found.parameters[0]:.6g} ±" in figure.get_suptitle()
        measured, fitted = next(a for a in figure.axes if a.get_title() == "readings").lines
        np.testing.assert_array_equal(measured.get_ydata(), [0.42, 0.85, 0.68, 0.55])
        np.testing.assert_array_equal(fitted.get_ydata(), found.readings)


def stated(msh, p, **changes):
    return hdg.ControlProblem(
        msh, **{"target": 1, "gamma": 1, "diffusion": p, "control": p, **changes}
    )


REFUSALS = {
    "finite number": lambda msh, p: hdg.Parameter(msh, np.nan),
    "outside its bounds": lambda msh, p: hdg.solve(stated(msh, hdg.Parameter(msh, 1, 2))),
    "holds the unknown": lambda msh, p: hdg.solve(
        stated(msh, p, control=[p, hdg.DistributedControl(shapes=[p])])
    ),
    "adapt": lambda msh, p: hdg.adapt(stated(msh, p), tolerance=1e-3),
    "condense": lambda msh, p: hdg.solve(stated(msh, p), condense=False),
    "free field": lambda msh, p: hdg.ReducedCost(
        stated(msh, p, control=[p, hdg.DistributedControl()])
    ),
}


@pytest.mark.parametrize("words", REFUSALS)
def test_refusals(words):
    msh = unit(2, 2)
    with pytest.raises(hdg.InputError, match=words):
        REFUSALS[words](msh, hdg.Parameter(msh, 1))


def test_a_parameter_that_is_not_listed_gets_a_remark(caplog):
    p = hdg.Parameter(msh := unit(2, 2), 1)
    hdg.solve(stated(msh, p, control=hdg.DistributedControl()))
    assert msh.comm.rank > 0 or "not listed in control=" in caplog.text
