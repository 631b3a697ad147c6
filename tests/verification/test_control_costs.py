"""Other controls, sensors and bounds on the state, against costs from outside."""

import control_samples as samples
import numpy as np
import pytest
from problem_samples import COMM, largest, unit

import hdg_ocp as hdg


def solve(problem, degree):
    return hdg.solve(problem, degree=degree, method="direct")


def test_an_exact_dirichlet_control():
    problem, state, adjoint = samples.exact_dirichlet(unit(2, 8))
    solution = solve(problem, 3)
    assert solution.cost == pytest.approx(np.pi**2 / 10 + np.pi**4 / 200, rel=1e-6)
    assert hdg.l2_norm(solution.state - state) < 1e-3
    assert hdg.l2_norm(solution.adjoint - adjoint) < 1e-4
    places = [(0.3, 0), (1, 0.6)]
    wanted = np.pi * np.sin(np.pi * np.array([0.3, 0.6]))
    np.testing.assert_allclose(solution.probe(places, "control"), wanted, rtol=1e-3)
    assert not solution.probe(places, "adjoint_trace").any()


def test_an_inlet_between_walls():
    free, bounded = solve(samples.inlet(16), 3), solve(samples.inlet(16, upper=0.9), 3)
    assert free.cost == pytest.approx(0.183856112932, rel=1e-6)
    assert hdg.l2_norm(free.control) == pytest.approx(0.8223103, rel=1e-6)
    assert bounded.cost == pytest.approx(0.1863959, rel=1e-5)
    assert largest(bounded.control.x.array) == 0.9


def test_a_plateau():
    problem, state = samples.plateau(unit(2, 18))
    solution = solve(problem, 2)
    assert solution.cost == pytest.approx(0.03185568, rel=1e-3)
    assert hdg.l2_norm(solution.state - state) < 1e-3


def test_a_ceiling():
    solution = solve(samples.ceiling(16), 2)
    assert solution.cost == pytest.approx(0.078735, rel=1e-3)
    assert 0 < largest(solution.state.x.array) - 1 <= solution.report.violation <= 1e-4
    means = solution.multiplier.x.array[: solution.problem.domain.grid.num_cells]
    assert COMM.allreduce(means.sum()) / (2 * 16**2) == pytest.approx(0.1740, rel=1e-3)
    assert largest(-means) == 0


@pytest.mark.parametrize("n", [41, 80], ids=["in cells", "on vertices"])
def test_three_sensors(n):
    solution = solve(samples.three_sensors(n), 2)
    assert solution.cost == pytest.approx(0.0906681, rel=1e-3)
    np.testing.assert_allclose(solution.readings, [0.873726, -0.464583, 0.421421], rtol=1e-3)


def test_four_heaters():
    solution = solve(samples.four_heaters(16), 3)
    assert solution.cost == pytest.approx(0.0692936923, rel=1e-6)
    np.testing.assert_allclose(solution.amplitudes, [5.5108595, -9, 7, -6.559366], rtol=1e-6)
    assert solution.amplitudes[1:3].tolist() == [-9, 7]
