"""Published problems, against costs converged with continuous elements of high degree.

The first three are from Negri, Rozza, Manzoni and Quarteroni (SIAM J. Sci. Comput. 35, 2013), with
the parameters of the multiphenicsx tutorials.
"""

import itertools

import numpy as np
import pytest
import ufl
from dolfinx import mesh
from problem_samples import COMM, side, unit

import hdg_ocp as hdg


def graded(x_breaks, y_breaks, n):
    """n intervals between each pair of breaks, clustered towards the breaks."""
    t = np.linspace(0, 1, n + 1)[1:]
    t = t**2.5 / (t**2.5 + (1 - t) ** 2.5)
    axes = [
        np.concatenate([breaks[:1], *(a + (b - a) * t for a, b in itertools.pairwise(breaks))])
        for breaks in (x_breaks, y_breaks)
    ]
    msh = mesh.create_unit_square(COMM, len(axes[0]) - 1, len(axes[1]) - 1)
    for column, axis in zip(msh.geometry.x.T, axes, strict=False):
        column[:] = axis[np.rint(column * (len(axis) - 1)).astype(int)]
    return msh


def inside(left, right, bottom, top):
    return lambda x: (left < x[0]) & (x[0] < right) & (bottom < x[1]) & (x[1] < top)


def channel(msh):
    y = ufl.SpatialCoordinate(msh)[1]
    return ufl.as_vector([y * (1 - y), 0])


def late_walls(x):
    return (side(1, 0)(x) | side(1, 1)(x)) & (x[0] > 1)


def test_piecewise_target():
    target = [hdg.Target(1, on=lambda x: x[0] < 1), hdg.Target(0.6, on=lambda x: x[0] > 1)]
    problem = hdg.ControlProblem(
        graded([0, 1, 4], [0, 1], 16), target=target, gamma=0.01, boundary=1
    )
    assert hdg.solve(problem, degree=3).cost == pytest.approx(1.5831919e-1, rel=1e-5)


def test_graetz_with_distributed_control():
    msh = graded([0, 0.2, 0.8, 1, 1.2, 2.5], [0, 0.3, 0.7, 1], 8)
    problem = hdg.ControlProblem(
        msh,
        target=[
            hdg.Target(0.6, on=inside(0.2, 0.8, 0.3, 0.7)),
            hdg.Target(1.8, on=inside(1.2, 2.5, 0.3, 0.7)),
        ],
        gamma=0.01,
        diffusion=1 / 15,
        velocity=channel(msh),
        boundary=[hdg.Dirichlet(1, on=lambda x: x[0] < 1), hdg.Dirichlet(2, on=late_walls)],
    )
    assert hdg.solve(problem, degree=2).cost == pytest.approx(1.784156e-3, rel=1e-3)


def test_graetz_with_flux_control():
    msh = graded([0, 1, 3], [0, 0.3, 0.7, 1], 20)
    problem = hdg.ControlProblem(
        msh,
        target=hdg.Target(2.5, on=[inside(1, 3, 0, 0.3), inside(1, 3, 0.7, 1)]),
        gamma=0.07,
        diffusion=1 / 12,
        velocity=channel(msh),
        boundary=[hdg.Dirichlet(1, on=lambda x: x[0] < 1)],
        control=hdg.FluxControl(on=late_walls),
    )
    assert hdg.solve(problem, degree=2).cost == pytest.approx(3.4795e-2, rel=2e-3)


def test_stadlers_sparse_control():
    msh = unit(2, 32)
    x, y = ufl.SpatialCoordinate(msh)
    problem = hdg.ControlProblem(
        msh,
        target=ufl.sin(2 * ufl.pi * x) * ufl.sin(2 * ufl.pi * y) * ufl.exp(2 * x) / 6,
        gamma=1e-4,
        control=hdg.DistributedControl(lower=-30, upper=30, sparsity=1e-3),
    )
    assert hdg.solve(problem, degree=2).cost == pytest.approx(2.50529e-2, rel=1e-4)


@pytest.mark.parametrize("gamma", [1, 1e-3, 1e-6])
def test_the_mother_problem_of_dolfin_adjoint(gamma):
    msh = unit(2, 16)
    x, y = ufl.SpatialCoordinate(msh)
    w, damping = ufl.sin(ufl.pi * x) * ufl.sin(ufl.pi * y), 1 + 4 * gamma * np.pi**4
    solution = hdg.solve(hdg.ControlProblem(msh, target=w / (2 * np.pi**2), gamma=gamma), degree=3)
    assert solution.cost == pytest.approx(gamma / (8 * damping), rel=1e-5)
