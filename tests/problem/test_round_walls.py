"""Sensors on a round wall, which a mesh of straight cells cuts off."""

import numpy as np
import pytest
from problem_samples import CELLS, COMM, unit

import hdg_ocp as hdg
from hdg_ocp.problem.resolved import ResolvedProblem


def rounded(cell, axes, size=1.0):
    """A disc, a cylinder of the height 2 or a ball, with the radius ``size``."""
    msh = unit(cell, 4)
    x = msh.geometry.x
    x[:, : msh.topology.dim] = 2 * x[:, : msh.topology.dim] - 1
    radii = np.linalg.norm(x[:, :axes], axis=1)
    x[:, :axes] *= (abs(x[:, :axes]).max(axis=1) / np.where(radii > 0, radii, 1))[:, None]
    x *= size
    return msh


def on_wall(dim, axes):
    points = np.random.default_rng(1).uniform(-0.95, 0.95, (40, dim))
    points[:, :axes] /= np.linalg.norm(points[:, :axes], axis=1, keepdims=True)
    return points


def problem(msh, points):
    return hdg.ControlProblem(msh, target=hdg.PointTarget(points, 1), gamma=1)


@pytest.mark.parametrize(
    ("cell", "axes", "size"),
    [
        ("triangle", 2, 1e-7),
        ("quadrilateral", 2, 1e3),
        ("tetrahedron", 3, 1),
        ("hexahedron", 2, 1e-7),
    ],
)
def test_they_move_by_the_sagitta_and_points_outside_are_refused(cell, axes, size, caplog):
    msh = rounded(cell, axes, size)
    dim = msh.topology.dim
    points = on_wall(dim, axes)
    moved = ResolvedProblem(problem(msh, size * points), 0).targets[0].points[:, :dim] / size
    # The longest chord of the disc spans the angle atan(1/2).
    sagitta = 1 - np.cos(np.arctan(0.5) / 2 * (axes - 1) ** 0.5)
    assert 0.5 * sagitta < np.linalg.norm(moved - points, axis=1).max() <= 1.01 * sagitta
    assert COMM.rank > 0 or caplog.text.count("moved onto them") == 1
    for point in points[:3]:
        with pytest.raises(hdg.InputError, match=r"points\[1\] = .* lies outside"):
            problem(msh, size * np.array([points[5], 1.15 * point]))


@pytest.mark.parametrize("cell", CELLS)
def test_flat_walls_and_edges_allow_nothing(cell):
    msh = unit(cell, 2)
    for point in ([1.001, 0.3, 0.2], [1.001, 1.001, 0.9], [-0.001, 0.99, 0.99]):
        with pytest.raises(hdg.InputError, match="lies outside"):
            problem(msh, [point[: msh.topology.dim]])


def test_the_reading_is_that_at_the_moved_point(caplog):
    stated = problem(rounded("triangle", 2), on_wall(2, 2)[:2])
    stated = hdg.ControlProblem(stated.mesh, target=stated.target, boundary=lambda x: x[0] - x[1])
    caplog.clear()
    solution = hdg.solve_state(stated, 0)
    assert solution.readings == pytest.approx(solution.snapshot.sensors @ [1, -1, 0], abs=1e-9)
    assert not caplog.text
