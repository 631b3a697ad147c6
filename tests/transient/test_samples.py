"""Sensors that are sampled at some times: exact misfits and optima, all methods, and refusals."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.colors import to_rgb
from problem_samples import COMM, Cubic, unit

import hdg_ocp as hdg
from hdg_ocp.scheme.in_time import TO_END, A, C, dense_output
from hdg_ocp.solver.transient import response_model

TIMES = np.array([0.62, 0, 0.013, 0.25, 0.27, 0.27, 0.5, 0.81, 1])
VALUES = np.column_stack([np.sin(3 * TIMES), np.cos(2 * TIMES)])
VALUES[[0, 3], [0, 1]] = np.nan
WEIGHTS = np.column_stack([1 + TIMES, 2 - TIMES])
POINTS = [(0.3, 0.6), (0.5, 0.5)]
STEPS = [0, 0.25, 0.4, 1]


def sampled(msh, **changes):
    points = [(*point, 0.4)[: msh.topology.dim] for point in POINTS]
    data = {
        "target": hdg.PointTarget(points, VALUES, WEIGHTS, times=TIMES),
        "control": hdg.DistributedControl(shapes=[1]),
        "gamma": 1e-2,
        "initial": 0.3,
    }
    return hdg.TransientProblem(msh, duration=1, boundary=[], **data | changes)


@given(st.floats(0, 1))
def test_the_dense_output_has_order_two_and_does_not_grow(share):
    start, *stages = dense_output(np.array([share]))[0]
    moments = [start + sum(stages), stages @ C, stages @ A @ C]
    assert moments == pytest.approx([1, share, share**2 / 2], abs=1e-13)
    for rate in np.geomspace(1e-2, 1e8, 21):
        assert abs(start + stages @ np.linalg.solve(np.eye(4) + rate * A, np.ones(4))) < 1 + 1e-13


def test_the_dense_output_joins_the_steps():
    expected = [[1, 0, 0, 0, 0], [0, *TO_END]]
    np.testing.assert_allclose(dense_output(np.array([0.0, 1])), expected, atol=1e-13)


def test_the_misfit_of_a_decaying_mode_converges_with_order_three():
    exact = np.exp(-0.2 * np.pi**2 * TIMES)[:, None] * np.cos(np.pi * np.array([0.3, 0.9]))
    target = hdg.PointTarget([(0.3, 0.6), (0.9, 0.2)], VALUES, WEIGHTS, times=TIMES)
    problem = sampled(
        unit(2, 8), target=target, diffusion=0.2, initial=lambda x: np.cos(np.pi * x[0])
    )
    runs = [hdg.solve_state(problem, 0, steps=steps, degree=3) for steps in (2, 4, 32)]
    errors = [abs(run.samples[0].readings - exact).max() for run in runs]
    assert errors[1] < errors[0] / 5
    assert errors[2] < 2e-5
    assert runs[2].cost == pytest.approx(np.nansum(WEIGHTS * (exact - VALUES) ** 2) / 2, rel=2e-5)


@pytest.mark.parametrize(("dim", "inputs"), [(2, 48), (2, 0), (3, 48)])
def test_a_lump_has_the_optimum_of_its_normal_equations(dim, inputs, monkeypatch):
    """The state is uniform, and is the integral of the piecewise constant control."""
    monkeypatch.setattr(response_model, "MAX_INPUTS", inputs)
    lengths, weights = np.diff(STEPS), np.where(np.isnan(VALUES), 0, WEIGHTS)
    response, wanted = np.clip(TIMES[:, None] - STEPS[:-1], 0, lengths), np.nan_to_num(VALUES) - 0.3
    hessian = response.T * weights.sum(axis=1) @ response + 1e-2 * np.diag(lengths)
    u = np.linalg.solve(hessian, response.T @ (weights * wanted).sum(axis=1))
    misfit = (weights * ((response @ u)[:, None] - wanted) ** 2).sum() / 2

    control = hdg.DistributedControl(shapes=[1], schedule="constant")
    run = hdg.solve(sampled(unit(dim, 2), control=control), steps=STEPS)
    assert run.amplitudes[:-1, 0] == pytest.approx(u, rel=1e-6)
    assert run.cost == pytest.approx(misfit + 1e-2 * lengths @ u**2 / 2, rel=1e-9)
    assert run.samples[0].readings[:, 1] == pytest.approx(0.3 + response @ u, rel=1e-6)
    assert inputs == 0 or run.report.iterations == 2


@pytest.mark.parametrize(
    ("changes", "options"),
    [
        ({"gamma": 1e-6}, {}),
        ({"constraints": [hdg.Budget(upper=1), hdg.StateBounds(upper=0.6)]}, {}),
        ({}, {"forms": Cubic}),
    ],
    ids=["linear", "limits", "nonlinear"],
)
def test_the_model_and_the_sweeps_agree(changes, options, monkeypatch):
    control = hdg.DistributedControl(shapes=[1, lambda x: np.exp(-9 * x[0] ** 2)], upper=4)
    problem = sampled(unit(2, 2), control=control, diffusion=0.1, **changes)
    quick = hdg.solve(problem, steps=STEPS, **options)
    monkeypatch.setattr(response_model, "MAX_INPUTS", 0)
    slow = hdg.solve(problem, steps=STEPS, **options)
    assert quick.cost == pytest.approx(slow.cost, rel=2e-4 if problem.constraints else 1e-8)
    assert quick.report.iterations <= (15 if options else 4)
    played = hdg.solve_state(problem, slow, steps=STEPS, **options)
    assert played.samples[0].readings == pytest.approx(slow.samples[0].readings, abs=1e-8)


def test_beside_other_sensors_with_a_free_field(folder):
    problem = sampled(unit(2, 2), control=hdg.DistributedControl(), gamma=0.1)
    last = hdg.PointTarget([(0.8, 0.1)], lambda t: t, times=[0.1, 1])
    problem = replace(problem, target=[problem.target, hdg.PointTarget([(0.1, 0.1)], 1), last])
    assert hdg.taylor_test(problem, 0.3, steps=STEPS).orders == pytest.approx([2] * 3, abs=1e-3)
    run = hdg.solve(problem, steps=STEPS, checkpoint=folder / "kept")
    assert hdg.solve_state(problem, run, steps=STEPS).cost == pytest.approx(run.cost, rel=1e-9)
    first, second = hdg.load(hdg.save(run, folder / "run.h5")).samples
    assert (first.sensors.tolist(), second.sensors.tolist()) == ([0, 1], [3])
    np.testing.assert_equal([first.values, first.readings], [VALUES, run.samples[0].readings])
    assert second.values.tolist() == [[0.1], [1]]
    assert first.readings[[1, 3, 8]] == pytest.approx(run.readings[[0, 1, 3], :2], abs=1e-12)


def test_the_estimate_finds_the_error_of_the_steps():
    """The best control is constant up to the one sample, and zero after it."""
    target = hdg.PointTarget([POINTS[0]], [1.3], times=[0.3])
    run = hdg.solve(sampled(unit(2, 2), target=target, gamma=0.1), steps=4)
    exact = 0.1 / (0.1 + 0.3) / 2
    assert 1 / 3 < hdg.estimate(run).cost_error / (exact - run.cost) < 3


def test_the_picture_marks_each_measurement():
    run = hdg.solve(sampled(unit(2, 2)), steps=STEPS)
    figure = hdg.plot(run)
    if COMM.rank == 0:
        panels = {axes.get_title(): axes.lines for axes in figure.axes}
        curves, marks = panels["readings"][:2], panels["readings"][2:4]
        np.testing.assert_equal([line.get_ydata() for line in marks], VALUES.T)
        colours = [[to_rgb(line.get_color()) for line in lines] for lines in (curves, marks)]
        assert colours[0] == colours[1]
        deviations = [line.get_ydata() for line in panels["readings - measurements"][:2]]
        np.testing.assert_equal(deviations, (run.samples[0].readings - VALUES).T)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"times": TIMES + 0.1}, "target.times go from 0.1 to 1.1"),
        ({"times": TIMES * np.nan}, "target.times must be a list of finite"),
        ({"times": ["0"] * 9}, "target.times must be an array of numbers"),
        ({"values": VALUES.T}, r"target.values has the shape \(2, 9\).*Transpose"),
        ({"values": [1, 2]}, r"target.values has the shape \(2,\), and needs \(9, 2\)"),
        ({"values": VALUES * np.nan}, "only NaN"),
        ({"values": VALUES + np.inf}, "infinity"),
        ({"weight": -WEIGHTS}, "target.weight must be finite, and 0 or more"),
        *[({"values": VALUES + COMM.rank}, "differ between the ranks")] * (COMM.size > 1),
    ],
)
def test_refusals(changes, words):
    target = replace(hdg.PointTarget(POINTS, VALUES, times=TIMES), **changes)
    with pytest.raises(hdg.InputError, match=words):
        sampled(unit(2, 2), target=target)


def test_a_steady_problem_has_no_samples():
    with pytest.raises(hdg.InputError, match=r"target\.times is given.*TransientProblem"):
        hdg.ControlProblem(unit(2, 2), target=hdg.PointTarget(POINTS, VALUES, times=TIMES))
