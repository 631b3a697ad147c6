"""Costs that are no squares, and the choice of gamma."""

import logging

import numpy as np
import pytest
import ufl
from problem_samples import side, unit

import hdg_ocp as hdg


def test_the_reference_cost_and_its_estimate():
    def solved(n, degree):
        x, y = ufl.SpatialCoordinate(msh := unit(2, n)), hdg.state(msh)
        problem = hdg.ControlProblem(
            msh,
            diffusion=0.2,
            velocity=(1, 0),
            boundary=[hdg.Dirichlet(0, on=side(0, 0))],
            target=hdg.Cost(ufl.cosh(2 * (y - x[0])) - x[1] * y),
            gamma=0.01,
        )
        return hdg.solve(problem, degree=degree)

    assert solved(6, 3).cost == pytest.approx(0.722336858, rel=1e-5)
    rough = solved(12, 1)
    assert hdg.estimate(rough).cost_error == pytest.approx(0.722336858 - rough.cost, rel=0.05)


def problem_with(msh, steps, **data):
    kind, more = (hdg.TransientProblem, {"duration": 1}) if steps else (hdg.ControlProblem, {})
    return kind(msh, gamma=1e-2, **data, **more)


@pytest.mark.parametrize(("dim", "steps"), [(2, None), (2, 3), (3, None), (3, 2)])
def test_squares_as_costs_are_the_targets(dim, steps):
    x, y = ufl.SpatialCoordinate(msh := unit(dim, 2)), hdg.state(msh)
    wall, half = side(0, 1), lambda x: x[1] < 0.51
    costs = [hdg.Cost((y - x[0]) ** 2 / 2, on=half), hdg.BoundaryCost((y - 2) ** 2 / 2, on=wall)]
    targets = [hdg.Target(x[0], on=half), hdg.BoundaryTarget(2, on=wall)]
    data = {"boundary": [hdg.Robin(1)], "control": hdg.DistributedControl(upper=3)}
    found = [
        hdg.solve(problem_with(msh, steps, target=t, **data), steps=steps) for t in (costs, targets)
    ]
    assert found[0].cost_parts == pytest.approx(found[1].cost_parts, rel=1e-5)


@pytest.mark.parametrize("steps", [None, 4])
def test_a_quartic_cost_has_the_speed_of_newton(steps):
    x, y = ufl.SpatialCoordinate(msh := unit(2, 4)), hdg.state(msh)
    control = hdg.DistributedControl(shapes=[1, x[0]] if steps else None)
    problem = problem_with(msh, steps, target=hdg.Cost((y - 3 * x[0]) ** 4 / 4), control=control)
    found = hdg.solve(problem, steps=steps)
    assert found.report.newton_steps <= 6
    assert hdg.solve_state(problem, found, steps=steps).cost == pytest.approx(found.cost, rel=1e-8)


def test_a_double_well_ends_in_the_well_that_is_near():
    y = hdg.state(msh := unit(2, 2))
    wells = hdg.Cost(((y - 0.2) ** 2 - 1) ** 2)
    found = hdg.solve(hdg.ControlProblem(msh, reaction=1, boundary=[], target=wells, gamma=1e-8))
    assert found.statistics().mean == pytest.approx(-0.8, abs=1e-6)


def noisy(dim, **changes):
    random = np.random.default_rng(0)
    points = random.uniform(0, 1, (30, dim))
    data = np.sin(np.pi * points).prod(axis=1) + random.normal(0, 0.01, 30)
    return hdg.ControlProblem(unit(dim, 4), target=hdg.PointTarget(points, data, 1e4), **changes)


@pytest.mark.parametrize(("dim", "smoothing"), [(2, 0.01), (3, 0)])
def test_gamma_is_chosen_in_a_handful_of_solves(dim, smoothing, caplog):
    problem = noisy(dim, control=hdg.DistributedControl(smoothing=smoothing))
    with caplog.at_level(logging.INFO, "hdg_ocp"):
        found = hdg.choose_gamma(problem, misfit=500, degree=2)
    assert sum(record.getMessage().startswith("gamma") for record in caplog.records) <= 6
    again = hdg.solve(found.problem, degree=2)
    assert again.gamma == found.gamma
    assert again.cost_parts["misfit"] == pytest.approx(500, rel=1e-3)


@pytest.mark.parametrize(("misfit", "words"), [(1e9, "all noise"), (1, "least"), (0, "positive")])
def test_a_misfit_out_of_reach_is_refused(misfit, words):
    with pytest.raises(hdg.InputError, match=words):
        hdg.choose_gamma(noisy(2, control=hdg.DistributedControl(shapes=[1])), misfit=misfit)
