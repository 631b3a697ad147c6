"""Bodies of revolution, against Bessel functions and the volumes of cylinders."""

from dataclasses import replace

import numpy as np
import pytest
import ufl
from problem_samples import orders, shuffled, side, unit
from scipy.special import j1, jn_zeros

import hdg_ocp as hdg

ZERO = float(jn_zeros(0, 1)[0])
EIGENVALUE = ZERO**2 + np.pi**2
# The integral of the mode's square over the cylinder.
SQUARE = np.pi * j1(ZERO) ** 2 / 2
WALL = side(0, 1)


def mode(msh):
    r, z = ufl.SpatialCoordinate(msh)
    return ufl.bessel_J(0, ZERO * r) * ufl.sin(ufl.pi * z)


def cylinder(msh, gamma=0.01):
    return hdg.ControlProblem(msh, target=mode(msh), gamma=gamma, axisymmetric=True)


COST = SQUARE / 2 * (1 - 1 / (1 + 0.01 * EIGENVALUE**2))


def test_the_optimal_cost_of_a_cylinder():
    assert pytest.approx(0.150322316, rel=1e-8) == COST
    solution = hdg.solve(cylinder(unit(2, 24)), degree=2)
    assert solution.cost == pytest.approx(COST, rel=1e-6)


@pytest.mark.parametrize(("cell", "degree"), [("triangle", 1), ("triangle", 2)])
def test_the_order_is_full_at_the_axis(cell, degree):
    errors, heights = [], np.linspace(0.03, 0.97, 41)
    for n in (8, 16):
        msh = shuffled(cell, n, distortion=0.1)
        solution, factor = hdg.solve(cylinder(msh), degree=degree), 1 / (1 + 0.01 * EIGENVALUE**2)
        axis, exact = np.c_[0 * heights, heights], factor * np.sin(np.pi * heights)
        errors.append({
            "state": hdg.l2_norm(solution.state - factor * mode(msh)),
            "on the axis": np.linalg.norm(solution.probe(axis) - exact),
            "trace": np.linalg.norm(solution.probe(axis, "state_trace") - exact),
            "flux": hdg.l2_norm(solution.flux + factor * ufl.grad(mode(msh))),
            "postprocessed": n * hdg.l2_norm(hdg.postprocess(solution).state - factor * mode(msh)),
        })  # fmt: skip
    assert min(orders(errors).values()) > degree + 0.75, orders(errors)


def test_the_estimate_and_multigrid_hold():
    iterations = []
    for n in (16, 64):
        solution = hdg.solve(cylinder(unit(2, n)), method="multigrid")
        iterations.append(solution.report.iterations)
        assert 0.9 < hdg.estimate(solution).cost_error / (COST - solution.cost) < 1.1
    assert iterations[1] <= iterations[0] + 1 <= 12


def wire(msh, kind=hdg.ControlProblem, **more):
    control = hdg.DistributedControl(shapes=[1], normalise=True)
    arguments = {"boundary": [hdg.Robin(5, ambient=2, on=WALL)], "control": control}
    return kind(msh, axisymmetric=True, **arguments | more)


def test_powers_fluxes_and_statistics_are_those_of_the_body(folder):
    solution = hdg.solve_state(wire(unit(2, 4)), [4 * np.pi], degree=2)  # y = 3.4 - r^2
    for result in (solution, hdg.load(hdg.save(solution, folder / "wire.h5"))):
        assert result.boundary_flux() == pytest.approx(4 * np.pi)
        whole, top = result.statistics(), result.statistics(side(1, 1))
        assert (whole.minimum, whole.maximum, whole.mean) == pytest.approx((2.4, 3.4, 2.9))
        assert (whole.integral, top.integral) == pytest.approx((2.9 * np.pi, 2.9 * np.pi))
        assert result.statistics(side(0, 0)).mean == pytest.approx(3.4)
    assert solution.interface_flux(side(0, 0.5), lambda x: x[0] < 0.5) == pytest.approx(np.pi)


def test_limits_hold_for_the_body_and_on_its_axis():
    msh = unit(2, 8)
    problem = wire(msh, target=10, gamma=1e-6, constraints=hdg.StateBounds(upper=3.4))
    assert hdg.solve(problem).amplitudes == pytest.approx([4 * np.pi], rel=5e-3)
    mean = hdg.IntegralBounds(hdg.state(msh), upper=2.9 * np.pi)
    solution = hdg.solve(replace(problem, constraints=mean))
    assert solution.amplitudes == pytest.approx([4 * np.pi], rel=1e-3)
    free = replace(
        problem, control=hdg.DistributedControl(), gamma=1, constraints=hdg.Budget(upper=2)
    )
    assert hdg.solve(free).boundary_flux() == pytest.approx(2)


def test_a_mode_decays_in_time_and_its_optimum_is_the_steady_one_in_the_middle():
    msh = unit(2, 8)
    problem = hdg.TransientProblem(
        msh, duration=0.1, initial=mode(msh), target=0, gamma=1, axisymmetric=True
    )
    exact = SQUARE / (4 * EIGENVALUE) * (1 - np.exp(-0.2 * EIGENVALUE))
    assert hdg.solve_state(problem, steps=8).cost == pytest.approx(exact, rel=5e-3)
    long = replace(problem, duration=4, initial=0, target=mode(msh), gamma=0.01)
    middle, steady = hdg.solve(long, steps=20).at(2), hdg.solve(cylinder(msh))
    assert middle.statistics().integral == pytest.approx(steady.statistics().integral, rel=1e-3)


def test_changed_forms_are_revolved_too():
    class Rewritten(hdg.HDGForms):
        def state(self, fields, tests):
            # Each pair cancels only with the cylindrical measure and divergence.
            y, r, dx = fields.value, tests.flux, ufl.dx(self.mesh)
            by_parts = (y * ufl.div(r) + ufl.dot(ufl.grad(y), r)) * dx
            by_parts -= y * ufl.dot(r, self.n) * self.ds
            return super().state(fields, tests) + by_parts

    problem = cylinder(unit(2, 4))
    assert hdg.solve(problem, forms=Rewritten).cost == pytest.approx(hdg.solve(problem).cost)


def test_the_axis_takes_no_condition():
    msh, axis = unit(2, 2), side(0, 0)
    wire(msh, boundary=[hdg.Neumann(0, on=axis), hdg.Dirichlet(1, on=WALL)])
    with pytest.raises(hdg.InputError, match=r"boundary\[0\] lies on the axis"):
        wire(msh, boundary=[hdg.Dirichlet(1, on=axis)])
    with pytest.raises(hdg.InputError, match="axisymmetric needs a mesh in 2D"):
        wire(unit(3, 1))
    msh.geometry.x[:, 0] -= 0.5
    with pytest.raises(hdg.InputError, match=r"goes down to -0\.5"):
        wire(msh)


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_data_that_are_multiplied_by_the_radius_solve_in_silence():
    msh = unit("triangle", 4)
    r = ufl.SpatialCoordinate(msh)[1]
    inlet = hdg.Dirichlet(2, on=lambda x: x[0] == 0)
    problem = hdg.ControlProblem(msh, diffusion=r, velocity=(r, 0), boundary=[inlet])
    assert hdg.solve_state(problem).statistics().mean == pytest.approx(2)


def test_degree_zero_is_refused():
    with pytest.raises(hdg.InputError, match="0 does not work with axisymmetric"):
        hdg.solve(cylinder(unit(2, 2)), degree=0)
