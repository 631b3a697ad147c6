"""Coefficients, sources and boundary fluxes that hold the state."""

from dataclasses import replace

import numpy as np
import pytest
import ufl
from problem_samples import constant, side, unit

import hdg_ocp as hdg

STEFAN_BOLTZMANN = 5.670374419e-8


def sines(msh):
    x = ufl.SpatialCoordinate(msh)
    return ufl.sin(ufl.pi * x[0]) * ufl.sin(ufl.pi * x[1])


def conductivity(msh):
    y = hdg.state(msh)
    return hdg.ControlProblem(msh, diffusion=1 + y**2, target=2 * sines(msh), gamma=1e-3)


# The two costs come from continuous Gauss-Lobatto elements, in code that shares nothing with this.
def test_the_optimal_cost_with_a_conductivity_that_rises():
    solution = hdg.solve(conductivity(unit("quadrilateral", 12)), degree=3)
    assert solution.cost == pytest.approx(0.187539559, rel=1e-6)
    assert solution.report.newton_steps <= 10


def test_the_optimal_cost_with_a_radiating_wall():
    msh = unit("quadrilateral", 32)
    msh.geometry.x[:, 0] **= 2  # The corner between the inlet and the wall is singular.
    msh.geometry.x[:, 1] = 1 - (1 - msh.geometry.x[:, 1]) ** 2
    boundary = [
        hdg.Dirichlet(0, on=side(0, 0)),
        hdg.Neumann(0.3 * (1 - hdg.state(msh) ** 4), on=side(1, 1)),
    ]
    problem = hdg.ControlProblem(
        msh,
        diffusion=0.5,
        velocity=(1, 0),
        boundary=boundary,
        target=2 * ufl.SpatialCoordinate(msh)[0],
        gamma=0.01,
    )
    assert hdg.solve(problem, degree=2).cost == pytest.approx(0.0463393456, rel=1e-6)


def all_laws(msh, kind=hdg.ControlProblem, **more):
    y = hdg.state(msh)
    boundary = [
        hdg.Dirichlet(0.2, on=side(0, 0)),
        hdg.Robin(1 + y**2, ambient=0.5, on=side(0, 1)),
        hdg.Contact(0.2 + y**2, on=side(0, 0.5)),
    ]
    control = [hdg.DistributedControl(), hdg.DirichletControl(on=side(1, 0), shapes=[1])]
    data = {"diffusion": 1 + y**2, "velocity": (1 + y / 2, 0), "reaction": y**2, "source": 1 - y**3}
    return kind(msh, boundary=boundary, control=control, target=1, gamma=0.1, **data | more)


def test_the_written_adjoint_gets_the_derivative_of_each_law():
    assert hdg.adjoint_defect(all_laws(unit(2, 2))) < 1e-13


@pytest.mark.parametrize("dim", [2, 3])
def test_a_radiating_slab_in_kelvin_needs_no_start(dim):
    """Its conductivity is k0 300 / T, so that log T is linear across it."""
    msh, power, thickness, emissivity = unit(dim, 4), 2e4, 0.05, 0.8
    msh.geometry.x[:] *= thickness
    y = hdg.state(msh)
    radiation = hdg.Neumann(emissivity * STEFAN_BOLTZMANN * (293.15**4 - y**4), side(0, thickness))
    problem = hdg.ControlProblem(
        msh,
        diffusion=40 * 300 / y,
        boundary=[radiation],
        control=hdg.FluxControl(on=side(0, 0), shapes=[1], normalise=True),
    )
    area = thickness ** (dim - 1)
    solution = hdg.solve_state(problem, [power * area])
    cold = (293.15**4 + power / (emissivity * STEFAN_BOLTZMANN)) ** 0.25
    hot = cold * np.exp(power * thickness / (40 * 300))
    assert solution.statistics(side(0, thickness)).mean == pytest.approx(cold, rel=1e-6)
    assert solution.statistics(side(0, 0)).mean == pytest.approx(hot, rel=1e-5)
    assert solution.boundary_flux(side(0, thickness)) == pytest.approx(power * area, rel=1e-9)
    assert solution.report.newton_steps <= 5


def test_a_linear_law_is_solved_at_once_and_equals_its_condition():
    msh = unit(2, 4)
    robin = hdg.ControlProblem(msh, target=300, gamma=1e-3, boundary=[hdg.Robin(2, ambient=293)])
    law = replace(robin, boundary=[hdg.Neumann(2 * (293 - hdg.state(msh)))])
    solution = hdg.solve(law)
    assert solution.report.newton_steps == 0
    assert solution.cost == pytest.approx(hdg.solve(robin).cost, rel=1e-9)
    assert solution.cost == pytest.approx(
        hdg.solve(replace(robin, boundary=[hdg.Robin(2, 586)])).cost
    )


def test_a_diffusion_that_turns_negative_is_caught_with_its_place():
    """With the diffusion 1 - y, a rod takes a source of at most 4."""
    msh = unit(2, 4)
    source = constant(msh, 3.5)
    ends = [hdg.Dirichlet(0, on=[side(0, 0), side(0, 1)])]
    problem = hdg.ControlProblem(msh, diffusion=1 - hdg.state(msh), source=source, boundary=ends)
    peak = hdg.solve_state(problem).statistics(side(0, 0.5)).mean
    assert peak == pytest.approx(1 - np.sqrt(1 - 3.5 / 4), rel=0.03)
    source.value = 6
    with pytest.raises(hdg.InputError, match=r"diffusion turns negative .* near \(0\.[3-6]"):
        hdg.solve_state(problem)
    with pytest.raises(hdg.InputError, match=r"For the state 2, .* diffusion must be positive"):
        hdg.solve_state(replace(problem, boundary=2))


def warming_lump(msh, **more):
    """(1 + y) dy/dt = u - t y, in an insulated body."""
    y, control = hdg.state(msh), hdg.DistributedControl(shapes=[1])
    loss = constant(msh, more.pop("loss", 0)) * hdg.time(msh) * y
    return hdg.TransientProblem(
        msh, duration=1, capacity=1 + y, source=-loss, boundary=[], control=control, **more
    )


def test_a_capacity_that_holds_the_state_keeps_the_order_in_time():
    problem, errors = warming_lump(unit(2, 2)), []
    for steps in (16, 32):  # The error changes its sign near 3 steps.
        means = hdg.solve_state(problem, [3], steps=steps).statistics().mean
        errors.append(abs(means[-1] - (np.sqrt(7) - 1)))
    assert errors[1] < 1e-7
    assert np.log2(errors[0] / errors[1]) > 2.6


def test_the_optimum_with_such_a_capacity_heats_at_a_constant_rate():
    """The heat y + y^2 / 2 is the control's integral, so y = 1 takes u = 3/2."""
    gamma = 0.1
    problem = warming_lump(unit(2, 2), target=hdg.FinalTarget(1 + 3 * gamma), gamma=gamma)
    run = hdg.solve(problem, steps=8)
    assert run.cost == pytest.approx(9 * gamma**2 / 2 + gamma / 2 * 1.5**2, rel=1e-4)
    assert run.amplitudes == pytest.approx(np.full((9, 1), 1.5), rel=5e-3)


def test_the_adjoint_in_time_follows_laws_that_change_with_time():
    problem = warming_lump(unit(2, 2), target=1, gamma=0.1, loss=2)
    assert min(hdg.taylor_test(problem, [1], [1], steps=2).orders[-2:]) > 1.97


def test_the_estimate_and_the_postprocessing_follow_the_law():
    solution = hdg.solve(conductivity(unit("quadrilateral", 6)), degree=2)
    error = 0.187539559 - solution.cost
    assert 0.7 < hdg.estimate(solution).cost_error / error < 1.3
    finer = hdg.solve(solution.problem, degree=3).state
    assert hdg.l2_norm(hdg.postprocess(solution).state - finer) < hdg.l2_norm(
        solution.state - finer
    )


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        (lambda y: {"target": y}, "target holds the state, which it may not"),
        (lambda y: {"boundary": y}, "boundary holds the state"),
        (lambda y: {"diffusion": 1 + y.dx(0) ** 2}, "diffusion holds a derivative of the state"),
        (lambda y: {"boundary": [hdg.Robin(1, 2, ambient=3)]}, "both a value and an ambient"),
        (lambda y: {"control": hdg.DistributedControl(normalise=True)}, "needs shapes"),
    ],
)
def test_refusals(changes, words):
    msh = unit(2, 2)
    with pytest.raises(hdg.InputError, match=words):
        hdg.ControlProblem(msh, **changes(hdg.state(msh)))
