"""Unknown fields, and the price on a gradient."""

from contextlib import closing

import numpy as np
import pytest
import ufl
from problem_samples import largest, side, unit

import hdg_ocp as hdg
from hdg_ocp.linalg import shared_unknowns
from hdg_ocp.solver.interface import inverse_engine


def bilinear(msh, *bounds):
    x, reaction = ufl.SpatialCoordinate(msh), hdg.ParameterField(msh, 1, *bounds)
    return hdg.ControlProblem(
        msh,
        diffusion=0.1,
        velocity=(1, 0.5, 0)[: len(x)],
        source=4,
        reaction=reaction,
        target=ufl.sin(ufl.pi * x[0]) * ufl.sin(ufl.pi * x[1]),
        gamma=1e-3,
        control=reaction,
    )


def smooth(msh):
    x = ufl.SpatialCoordinate(msh)
    return hdg.ControlProblem(
        msh,
        reaction=1,
        boundary=[],
        target=ufl.cos(ufl.pi * x[0]) * ufl.cos(ufl.pi * x[1]),
        gamma=1e-3,
        control=hdg.DistributedControl(smoothing=0.1),
    )


@pytest.mark.parametrize(
    ("make", "n", "cost"), [(bilinear, 16, 0.01053713), (smooth, 8, 0.0701544465)]
)
def test_the_reference_costs(make, n, cost):
    problem = make(unit(2, n))
    found = hdg.solve(problem, degree=3)
    assert found.cost == pytest.approx(cost, rel=1e-5)
    played = hdg.solve_state(problem, found.control, degree=3)
    assert played.cost == pytest.approx(found.cost, rel=1e-8)


@pytest.mark.three_ranks
@pytest.mark.parametrize("cell", ["tetrahedron", "hexahedron"])
def test_the_smooth_optimum_in_three_dimensions_and_its_estimate(cell):
    found = hdg.solve(smooth(unit(cell, 3)), degree=2)
    error = 0.0701544465 - found.cost
    assert abs(error) < 0.02 * found.cost
    assert hdg.estimate(found).cost_error == pytest.approx(error, rel=0.3)


def test_multigrid_for_a_large_price_changes_nothing(monkeypatch):
    problem = smooth(unit(2, 8))
    factorised = hdg.solve(problem)
    monkeypatch.setattr(shared_unknowns, "MOST_FACTORISED", 0)
    assert hdg.solve(problem).cost == pytest.approx(factorised.cost, rel=1e-9)


@pytest.mark.parametrize("dim", [2, 3])
def test_bounds_hold_everywhere(dim):
    problem = bilinear(unit(dim, 3), 2.5, 3)
    found, points = hdg.solve(problem, degree=2), np.random.default_rng(0).random((500, dim))
    values = found.probe(points, "control")
    assert 2.5 - 1e-12 <= values.min() < 2.51 < 2.99 < values.max() <= 3 + 1e-12
    assert hdg.solve_state(problem, found, degree=2).cost == pytest.approx(found.cost, rel=1e-8)


def test_a_log_conductivity_takes_no_more_solves_on_a_finer_mesh():
    counts = []
    for n in (12, 24):
        x = ufl.SpatialCoordinate(msh := unit(2, n))
        disc = ufl.conditional((x[0] - 0.5) ** 2 + (x[1] - 0.5) ** 2 < 0.04, 2, 9)
        data = hdg.solve_state(hdg.ControlProblem(msh, source=1, diffusion=disc)).state
        m = hdg.ParameterField(msh, np.log(2), weight=1e-6, smoothing=1e6)
        problem = hdg.ControlProblem(
            msh, source=1, diffusion=ufl.exp(m), target=data, gamma=1e-8, control=m
        )
        found = hdg.solve(problem)
        middle, rim = np.exp(found.probe([(0.5, 0.5), (0.15, 0.5)], "control"))
        assert middle < 5 < 7 < rim < 10
        counts.append(found.report.iterations)
    assert counts[1] <= min(counts[0] + 4, 8 + 43)


def test_a_smooth_wall_flux_keeps_its_last_value():
    msh, times = unit("quadrilateral", 4), np.linspace(0.1, 1, 10)

    def problem(values, smoothing):
        return hdg.TransientProblem(
            msh,
            duration=1,
            diffusion=0.1,
            boundary=[],
            target=hdg.PointTarget([(0.4, 0.4)], values, 1e6, times=times),
            gamma=1e-2,
            control=hdg.FluxControl(on=side(0, 0), shapes=[1], smoothing=smoothing),
        )

    data = hdg.solve_state(problem(0, 0), 1, steps=10).samples[0].readings
    rough, even = (hdg.solve(problem(data, each), steps=10).amplitudes for each in (0, 100))
    assert rough[-1, 0] < 0.5
    np.testing.assert_allclose(even, 1, atol=0.01)


def everything(msh):
    """All kinds of unknown, in time and with a cost that is no square."""
    x, y = ufl.SpatialCoordinate(msh), hdg.state(msh)
    initial, level = hdg.ParameterField(msh, 0.2, smoothing=0.01), hdg.Parameter(msh, 0.3, weight=1)
    h = hdg.ParameterField(msh, 1, 0, on=side(1, 1), smoothing=0.1)
    capacity = hdg.ParameterField(msh, 1, 0.5, on=lambda x: x[0] > 0.49)
    heater = hdg.FluxControl(on=side(0, 0), shapes=[1], smoothing=0.01, upper=0.1)
    wall = hdg.FluxControl(on=side(0, 1), smoothing=0.1, schedule="constant")
    return hdg.TransientProblem(
        msh,
        duration=0.3,
        initial=initial,
        diffusion=0.2,
        capacity=capacity,
        boundary=[hdg.Robin(h, on=side(1, 1))],
        gamma=1e-2,
        target=[hdg.FinalTarget(level + x[0]), hdg.Cost((y - level * x[1]) ** 4 + (y - 1) ** 2)],
        control=[initial, heater, level, h, capacity, wall, hdg.DistributedControl(sparsity=1e-2)],
    )


@pytest.mark.three_ranks
@pytest.mark.parametrize("dim", [2, 3])
def test_all_unknowns_together_are_saved_drawn_and_played_back(dim, folder):
    problem = everything(unit(dim, 2))
    assert hdg.taylor_test(problem, steps=2).orders[-1] == pytest.approx(2, abs=0.1)
    found = hdg.solve(problem, steps=2)
    hdg.save(found, folder / "all.h5")
    loaded = hdg.load(folder / "all.h5")
    assert hdg.solve_state(problem, loaded, steps=2).cost == pytest.approx(found.cost, rel=1e-8)
    hdg.write(loaded, folder / "all.pvd")
    if dim == 2 and (figure := hdg.plot(loaded)):
        assert "control[2] =" in figure.get_suptitle()


def test_the_hessian_is_the_derivative_of_the_gradient():
    with closing(inverse_engine(everything(unit(2, 2)), steps=2)) as engine:
        objective = engine.prepare()
        x = objective.x + 0.01
        direction, gradients = x * np.random.default_rng(0).uniform(0.5, 1, len(x)), []
        for step in (1e-5, -1e-5, 0):
            objective.move(x + step * direction)
            gradients.append(objective.gradient())
        product = objective.product(direction, True)
    differences = (gradients[0] - gradients[1]) / 2e-5
    assert largest(abs(differences - product)) < 1e-7 * largest(abs(product))
