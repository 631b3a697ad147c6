"""Data from another mesh keep their jumps, whatever the size, place and shape of the cells."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from mesh_samples import COMM

from hdg_ocp import InputError
from hdg_ocp.condensation.grid import Grid
from hdg_ocp.mesh.location import Location
from hdg_ocp.mesh.transfer import transferred


def box(cell, n):
    if cell in ("triangle", "quadrilateral"):
        return mesh.create_unit_square(COMM, n, n, mesh.CellType[cell])
    return mesh.create_unit_cube(COMM, n, n, n, mesh.CellType[cell])


def second_order(n):
    space = fem.functionspace(mesh.create_unit_square(MPI.COMM_SELF, n, n), ("P", 2))
    own = slice(0 if COMM.rank else None)
    cells, x = space.dofmap.list[own].astype(np.int64), space.tabulate_dof_coordinates()[own, :2]
    element = ufl.Mesh(basix.ufl.element("P", "triangle", 2, shape=(2,)))
    return mesh.create_mesh(COMM, cells, x=x.copy(), e=element)


def jumping(msh):
    """A field that is linear on either side of y = 1/2."""
    function = fem.Function(space := fem.functionspace(msh, ("DG", 1)))
    x = space.tabulate_dof_coordinates()[space.dofmap.list]
    function.x.array[space.dofmap.list] = x[..., 0] + 100 * (x[..., 1].mean(axis=1) > 0.5)[:, None]
    return function


def error_of_transfer(coarse, fine, move):
    given, expected = jumping(coarse), jumping(fine)
    for msh in (coarse, fine):
        msh.geometry.x[:] = move(msh.geometry.x)
    found = transferred(given, Grid.of(fine), "u")
    cells = slice(Grid.of(fine).num_cells)
    ours, exact = (f.x.array[f.function_space.dofmap.list[cells]] for f in (found, expected))
    return max(COMM.allgather(np.abs(ours - exact).max(initial=0)))


@pytest.mark.parametrize(("unit", "shift"), [(1e-9, 0), (1e-3, 0), (1e6, 0), (1, 5e6)])
@pytest.mark.parametrize("cell", ["triangle", "hexahedron"])
def test_any_unit_and_place(cell, unit, shift):
    def move(x):
        return unit * x + [shift, shift, 0]

    assert error_of_transfer(box(cell, 2), box(cell, 4), move) < 1e-7


def test_curved_cells():
    def bend(x):
        return x - 0.3 * np.outer(x[:, 0] * (1 - x[:, 0]), [0, 1, 0])

    assert error_of_transfer(second_order(2), second_order(6), bend) < 1e-9


@pytest.mark.three_ranks
def test_points_just_outside_a_graded_mesh():
    """Each cell reaches out by a share of its own size, and its polynomial is extrapolated."""
    msh = box("triangle", 12)
    msh.geometry.x[:] **= 6
    function = fem.Function(space := fem.functionspace(msh, ("DG", 1)))
    function.x.array[:] = space.tabulate_dof_coordinates()[:, 0]
    points = np.array([(1e-7, -1e-8, 0), (1.01, 0.9, 0), (1.5, 0.5, 0)])
    found = Location(msh, np.arange(msh.topology.index_map(2).size_local), points)
    assert found.is_found.tolist() == [True, True, False]
    np.testing.assert_allclose(found.values(function)[:2, 0], points[:2, 0], rtol=1e-6)


def test_a_small_mesh_that_does_not_cover_ours():
    given, ours = jumping(box("triangle", 2)), box("triangle", 2)
    given.function_space.mesh.geometry.x[:] *= 1e-9
    ours.geometry.x[:] *= 2e-9
    with pytest.raises(InputError, match="does not cover"):
        transferred(given, Grid.of(ours), "u")
