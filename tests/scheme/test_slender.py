"""Thin walls, where a tau from the domain's length alone would leave the cells far too hot."""

import numpy as np
import pytest
from problem_samples import unit

import hdg_ocp as hdg


def wall(cell, **data):
    """Steel of 2 m by 2 mm, which leans so that its bounding box is not thin."""
    msh, along, across = unit(cell, 8), np.array([0.8, 0.6, 0]), np.array([-0.6, 0.8, 0])
    msh.geometry.x[:] = msh.geometry.x[:, :2] @ [2 * along, 0.002 * across]
    cooled = hdg.Robin(163, ambient=293.15, on=lambda x: across @ x < 1e-9)
    return hdg.ControlProblem(msh, diffusion=16, boundary=[cooled], **data), along


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_degree_0_gives_the_rise_of_a_heated_wall(cell):
    found = hdg.solve_state(wall(cell, source=1e6)[0], degree=0).statistics()
    rise = 1e6 * 0.002 / 163 + 1e6 * 0.002**2 / (3 * 16)
    assert found.mean - 293.15 == pytest.approx(rise, rel=1e-2)
    assert found.maximum - found.minimum < 0.02 * rise


def test_degree_1_follows_a_source_that_varies_along_the_wall():
    along = wall("triangle")[1]
    problem = wall("triangle", source=lambda x: 1e6 * np.cos(np.pi * (along @ x) / 2))[0]
    rise = 1e6 * 0.002 / (163 + 16 * 0.002 * np.pi**2 / 4)
    assert hdg.solve_state(problem).statistics().maximum - 293.15 == pytest.approx(rise, rel=0.05)
