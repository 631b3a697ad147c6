"""Different routes to one answer."""

from mpi4py import MPI

import numpy as np
import processes
import pytest
import ufl
from dolfinx import mesh
from hypothesis import given, settings
from hypothesis import strategies as st
from problem_samples import (
    CELLS,
    COMM,
    constant,
    difference,
    heated,
    plain,
    shuffled,
    side,
    unit,
)

import hdg_ocp as hdg


@pytest.mark.three_ranks
@pytest.mark.parametrize(("cell", "n"), [(2, 4), ("quadrilateral", 4), (3, 2)])
def test_condensed_equals_whole_and_the_methods_agree(cell, n):
    problem = heated(shuffled(cell, n))
    whole = hdg.solve(problem, condense=False)
    for method in ("direct", "multigrid", "fieldsplit"):
        solution = hdg.solve(problem, method=method, rtol=1e-13)
        assert solution.report.method == method
        assert solution.report.residual <= 1e-13
        assert difference(solution, whole) < 1e-9, method
    split = hdg.solve(problem, condense=False, method="fieldsplit", rtol=1e-13)
    assert difference(split, whole) < 1e-9


@pytest.mark.three_ranks
@pytest.mark.parametrize("method", ["direct", "multigrid", "fieldsplit"])
def test_two_cells_with_dirichlet_data_and_empty_ranks(method):
    msh = unit(2, 1)
    problem = plain(msh, boundary=ufl.exp(ufl.SpatialCoordinate(msh)[0]))
    solution = hdg.solve(problem, method=method, rtol=1e-12)
    assert difference(solution, hdg.solve(problem, condense=False)) < 1e-10
    assert hdg.l2_norm(hdg.postprocess(solution).state) == pytest.approx(1.78, abs=0.05)


def test_dirichlet_data_are_projected_not_interpolated():
    msh = unit(2, 1)
    solution = hdg.solve(plain(msh, boundary=ufl.exp(ufl.SpatialCoordinate(msh)[0])))
    traces = solution.state_trace
    x = traces.function_space.tabulate_dof_coordinates()
    corner = np.isclose(x[:, 0], 0) & np.isclose(x[:, 1], 0)
    # The best line for exp on (0, 1) starts at 4e - 10, not at 1.
    found = COMM.allreduce(traces.x.array[corner].tolist())
    assert min(abs(np.array(found) - (4 * np.e - 10))) < 1e-9


@pytest.mark.parametrize("degree", [1, 2, 3])
@pytest.mark.parametrize("cell", CELLS)
@settings(max_examples=2)
@given(seed=st.integers(0, 1000))
def test_polynomials_are_reproduced_on_shuffled_meshes(cell, degree, seed):
    msh = shuffled(cell, 2, seed)
    x, dim = ufl.SpatialCoordinate(msh), msh.topology.dim
    ramp = 1 + ufl.dot(constant(msh, [1, -2, 0.5][:dim]), x)
    example = hdg.manufacture(
        msh,
        state=ramp**degree,
        adjoint=x[0] * (2 - ramp) ** (degree - 1),
        gamma=0.5,
        velocity=(1, 2, -1)[:dim],
        boundary=[hdg.Dirichlet(on=side(0, 0))],
    )
    solution = hdg.solve(example.problem, degree=degree, method="direct")
    assert max(example.errors(solution).values()) < 1e-10


@pytest.mark.three_ranks
@pytest.mark.parametrize("dim", [2, 3])
def test_ghost_modes_and_communicators_give_one_cost(dim):
    half = COMM.Split(COMM.rank % 2)
    costs = [
        hdg.solve(heated(unit(dim, 4, comm, ghost_mode=mode)), method="multigrid", rtol=1e-12).cost
        for comm in (MPI.COMM_SELF, half, COMM)
        for mode in (mesh.GhostMode.none, mesh.GhostMode.shared_facet)
    ]
    half.Free()
    np.testing.assert_allclose(costs, costs[0], rtol=1e-10)


ON_ANY_RANKS = """
import sys
sys.path.insert(0, "tests")
from problem_samples import *
solutions = [hdg.solve(heated(shuffled(d, 4)), method="multigrid", rtol=1e-12) for d in (2, 3)]
solutions.append(hdg.solve(plain(unit(2, 1)), method="multigrid"))
hdg.write(solutions[-1], sys.argv[1])
numbers = [n for s in solutions for n in (s.cost, hdg.l2_norm(s.flux))]
if COMM.rank == 0:
    print(*numbers)
"""


@pytest.mark.serial
def test_one_to_four_ranks_agree(folder):
    runs = [processes.run("-c", ON_ANY_RANKS, folder / "a.pvd", ranks=n) for n in (1, 2, 3, 4)]
    numbers = np.array([run.stdout.split() for run in runs], dtype=float)
    assert numbers.shape == (4, 6)
    np.testing.assert_allclose(numbers / numbers[0], 1, rtol=1e-9)


@pytest.mark.parametrize("dim", [2, 3])
def test_the_state_for_the_optimal_control_is_the_optimal_state(dim):
    problem = heated(unit(dim, 4))
    optimum = hdg.solve(problem)
    state = hdg.solve_state(problem, optimum.control, method="multigrid", rtol=1e-12)
    assert difference(state, optimum, ["state", "flux", "state_trace"]) < 1e-8
    assert state.cost_parts == pytest.approx(optimum.cost_parts)
    assert 2 * state.report.trace_unknowns == optimum.report.trace_unknowns


@pytest.mark.parametrize("method", ["direct", "multigrid", "fieldsplit"])
def test_a_solver_follows_its_data_and_leaves_old_solutions_alone(method):
    msh = unit(2, 6)
    first = {"target": 1, "gamma": 0.1, "diffusion": 1, "source": 0, "boundary": 0}
    data = {name: constant(msh, value) for name, value in first.items()}
    with hdg.Solver(plain(msh, **data), method=method, rtol=1e-12) as solver:
        start, values = solver.solve(), dict(first)
        for name, value in zip(first, (2, 1e-4, 1e-3, 3, 1), strict=True):
            data[name].value = values[name] = value
            solution = solver.solve()
            assert difference(solution, hdg.solve(plain(msh, **values))) < 1e-8, name
            is_reused = "precondition" not in solution.report.seconds
            assert is_reused == (name in ("target", "source", "boundary"))
    assert difference(start, hdg.solve(plain(msh, **first))) < 1e-8
    assert hdg.l2_norm(start.control_expression - start.control) < 1e-12
    with pytest.raises(hdg.HDGError, match="closed"):
        solver.solve()
