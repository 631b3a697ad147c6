"""All the C code on every type of cell. scripts/check_sanitizers.sh runs this folder."""

import pytest
import ufl
from problem_samples import CELLS, difference, plain, shuffled, unit

import hdg_ocp as hdg


@pytest.mark.parametrize("degree", [0, 1])
@pytest.mark.parametrize("cell", CELLS)
def test_multigrid_with_a_vortex_and_bounds(cell, degree):
    msh = shuffled(cell, 3)
    x, dim = ufl.SpatialCoordinate(msh), msh.topology.dim
    velocity, control = (0.5 - x[1], x[0] - 0.5, 0)[:dim], hdg.DistributedControl(upper=0.2)
    problem = plain(msh, diffusion=1e-3, velocity=velocity, boundary=x[0], control=control)
    iterated, direct = (
        hdg.postprocess(hdg.solve(problem, degree=degree, method=method))
        for method in ("multigrid", "direct")
    )
    assert difference(iterated, direct, ["state", "adjoint", "control"]) < 1e-7


@pytest.mark.parametrize(("dim", "degree"), [(2, 8), (3, 5)])
def test_high_degrees(dim, degree):
    msh = unit(dim, 2)
    x = ufl.SpatialCoordinate(msh)
    state = (x[0] - x[dim - 1] / 2) ** degree
    problem = hdg.ControlProblem(
        msh, target=state, gamma=1, source=-ufl.div(ufl.grad(state)), boundary=state
    )
    solution = hdg.solve(problem, degree=degree, method="multigrid", rtol=1e-12)
    assert hdg.l2_norm(solution.state - state) < 1e-10
