"""Files are read back with VTK and ADIOS2, and compared with DOLFINx's own evaluation."""

import errno
import importlib.util
import signal
from dataclasses import replace
from functools import cache
from pathlib import Path
from xml.etree import ElementTree

from mpi4py import MPI

import basix
import basix.ufl
import dolfinx
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from processes import run

import hdg_ocp as hdg
from hdg_ocp import compat
from hdg_ocp.evaluation import broken_space
from hdg_ocp.output import vtu

xml = pytest.importorskip("vtkmodules.vtkIOXML")
core = pytest.importorskip("vtkmodules.vtkCommonCore")
verdict = pytest.importorskip("vtkmodules.vtkFiltersVerdict")
to_numpy = pytest.importorskip("vtkmodules.util.numpy_support").vtk_to_numpy

COMM = MPI.COMM_WORLD
CELL_FIELDS = {"state", "adjoint", "control", "flux", "adjoint_flux", "target"}
TRACES = {"state_trace", "adjoint_trace"}
FORMATS = [".pvd", ".bp"] if dolfinx.common.has_adios2 else [".pvd"]


def box(cell, n):
    """The unit square or cube, with ghost cells."""
    kind = mesh.CellType[cell]
    if cell in ("triangle", "quadrilateral"):
        return mesh.create_unit_square(COMM, n, n, kind)
    return mesh.create_unit_cube(COMM, n, n, n, kind)


def curved(cell):
    """One bent cell of second order, so that all ranks but one are empty."""
    gdim = basix.geometry(basix.CellType[cell]).shape[1]
    element = basix.ufl.element("Lagrange", cell, 2, shape=(gdim,))
    points = element.basix_element.points
    points = (points + 0.2 * np.roll(points, 1, axis=1) ** 2)[: None if COMM.rank == 0 else 0]
    cells = np.arange(len(points)).reshape(-1, element.basix_element.dim)
    return compat.create_mesh(COMM, cells, points, element)


@cache
def solved():
    return hdg.solve(hdg.ControlProblem(box("triangle", 4), target=1, gamma=1e-2))


def made_up(msh, degree):
    """A solution with random cell fields and polynomial traces. It needs no compiled forms."""
    problem = hdg.ControlProblem(msh, target=1, gamma=1)
    snapshot = hdg.solution.Snapshot(hdg.coefficients.Coefficients(problem.domain, problem, degree))
    random, fields = np.random.default_rng(COMM.rank), {}
    for name in sorted(CELL_FIELDS - {"target"}):
        shape = (msh.geometry.dim,) if "flux" in name else ()
        fields[name] = fem.Function(broken_space(msh, degree, shape))
        fields[name].x.array[:] = random.uniform(-1, 1, fields[name].x.array.size)
        fields[name].x.scatter_forward()
    for name in sorted(TRACES):
        fields[name] = fem.Function(broken_space(problem.domain.grid.facet_mesh, degree))
        fields[name].interpolate(lambda x: polynomial(x, degree))
    return replace(solved(), problem=problem, degree=degree, snapshot=snapshot, **fields)


def polynomial(x, degree):
    return (0.3 + x[0] - 0.7 * x[1] + 0.4 * x[2]) ** degree


def read(path):
    """The blocks that a .pvd file names, as VTK's grids."""
    blocks = {}
    for entry in ElementTree.parse(path).iter("DataSet"):
        reader, complaints = xml.vtkXMLPUnstructuredGridReader(), core.vtkStringOutputWindow()
        core.vtkOutputWindow.SetInstance(complaints)
        reader.SetFileName(str(path.parent / entry.get("file")))
        reader.Update()
        assert complaints.GetOutput() == ""
        blocks[entry.get("name")] = reader.GetOutput()
    return blocks


def arrays(grid):
    data = grid.GetPointData()
    return {
        data.GetArrayName(i): to_numpy(data.GetArray(i)) for i in range(data.GetNumberOfArrays())
    }


def nodes(grid):
    return to_numpy(grid.GetPoints().GetData())


def between_nodes(grid):
    """The place and the fields that VTK interpolates at a point inside each cell."""
    places, rows, data = [], [], arrays(grid)
    for index in range(grid.GetNumberOfCells()):
        cell = grid.GetCell(index)
        place, weights = [0.0] * 3, [0.0] * cell.GetNumberOfPoints()
        cell.EvaluateLocation(core.reference(0), (0.13, 0.29, 0.41), place, weights)
        ids = [cell.GetPointId(i) for i in range(len(weights))]
        places.append(place)
        rows.append({name: weights @ values[ids] for name, values in data.items()})
    return np.array(places), {name: np.array([row[name] for row in rows]) for name in data}


def evaluate(function, places):
    """DOLFINx's values, from the rank that owns the cell."""
    msh = function.function_space.mesh
    owned = msh.topology.index_map(msh.topology.dim).size_local
    values = np.zeros((len(places), function.function_space.dofmap.bs))
    if msh.topology.index_map(msh.topology.dim).size_global == 1:
        cells = np.zeros(len(places), dtype=np.int32)
    else:
        tree = dolfinx.geometry.bb_tree(msh, msh.topology.dim)
        near = dolfinx.geometry.compute_collisions_points(tree, places)
        found = dolfinx.geometry.compute_colliding_cells(msh, near, places)
        cells = np.array([min(found.links(i), default=owned) for i in range(len(places))], np.int32)
    if (mine := cells < owned).any():
        values[mine] = function.eval(places[mine], cells[mine]).reshape(mine.sum(), -1)
    return COMM.allreduce(values)


def count(msh, dim):
    return msh.topology.index_map(dim).size_global


def contents(folder):
    COMM.barrier()
    files = {f.relative_to(folder): f.is_file() and f.read_bytes() for f in folder.rglob("*")}
    COMM.barrier()
    return files


def prepare(action):
    COMM.barrier()
    if COMM.rank == 0:
        action()
    COMM.barrier()


def assert_holds(grid, solution, names):
    places, values = between_nodes(grid)
    for name in sorted(names):
        expected = evaluate(getattr(solution, name), places)
        found = values[name].reshape(len(places), -1)
        assert found.shape[1] == (3 if "flux" in name else 1)
        np.testing.assert_allclose(found[:, : expected.shape[1]], expected, atol=1e-6, err_msg=name)


CELLS = ["triangle", "quadrilateral", "tetrahedron", "hexahedron"]


@pytest.mark.parametrize("degree", [0, 1, 2, 3, 5])
@pytest.mark.parametrize("cell", CELLS)
def test_values_between_nodes(folder, cell, degree):
    msh = box(cell, 2)
    solution, tdim = made_up(msh, degree), msh.topology.dim
    cells, facets = read(hdg.write(solution, folder / "a.pvd")).values()
    assert cells.GetNumberOfCells() == count(msh, tdim)
    assert facets.GetNumberOfCells() == count(msh, tdim - 1)
    assert set(arrays(cells)) == CELL_FIELDS
    assert set(arrays(facets)) == CELL_FIELDS | TRACES
    assert_holds(cells, solution, CELL_FIELDS - {"target"})
    places, values = between_nodes(facets)
    assert len(np.unique(places.round(9), axis=0)) == len(places)
    np.testing.assert_allclose(values["state_trace"], polynomial(places.T, degree), atol=1e-10)

    # On a facet, a cell field has the value from one of its sides.
    step = 1e-5 * np.array([1, np.e, np.pi * (tdim == 3)])
    sides = np.hstack([evaluate(solution.state, places + sign * step) for sign in (1, -1)])
    assert np.abs(sides - values["state"][:, None]).min(axis=1).max() < 0.02


@pytest.mark.parametrize("degree", [0, 3])
@pytest.mark.parametrize("cell", CELLS)
def test_curved_cells_and_empty_ranks(folder, cell, degree):
    solution = made_up(curved(cell), degree)
    cells = read(hdg.write(solution, folder / "a.pvd"))["cells"]
    assert cells.GetNumberOfCells() == 1
    assert_holds(cells, solution, ["state", "flux"])
    bent = COMM.allreduce(solution.problem.mesh.geometry.x.tolist())
    if degree == 0:
        assert np.linalg.norm(nodes(cells)[:, None] - bent, axis=2).min(axis=0).max() < 1e-14


@pytest.mark.parametrize("degree", [1, 2])
def test_volumes_are_positive(folder, degree):
    sizes = verdict.vtkCellSizeFilter()
    path = hdg.write(made_up(box("tetrahedron", 2), degree), folder / "a.pvd")
    sizes.SetInputData(read(path)["cells"])
    sizes.Update()
    np.testing.assert_allclose(to_numpy(sizes.GetOutput().GetCellData().GetArray("Volume")), 1 / 48)


def test_a_jump_keeps_both_sides(folder):
    cells = read(hdg.write(solved(), folder / "a.pvd"))["cells"]
    x, state = nodes(cells), arrays(cells)["state"]
    middles = x.reshape(-1, 3, 3).mean(axis=1).repeat(3, axis=0)
    halfway, inside = (evaluate(solved().state, p)[:, 0] for p in ((x + middles) / 2, middles))
    np.testing.assert_allclose(state, 2 * halfway - inside, atol=1e-12)
    assert np.ptp(state[np.isclose(x, (0.25, 0.25, 0)).all(axis=1)]) > 1e-3


def test_targets_and_a_flux_control(folder):
    msh = box("triangle", 4)
    x = ufl.SpatialCoordinate(msh)
    problem = hdg.ControlProblem(
        msh,
        target=[
            hdg.Target(ufl.conditional(x[1] < 0.5, x[0], 7), on=lambda x: x[0] <= 0.5),
            hdg.Target(3, on=lambda x: x[0] <= 0.25),
            hdg.BoundaryTarget(2 * x[1], on=lambda x: x[0] > 0.99),
        ],
        gamma=1e-2,
        boundary=[hdg.Dirichlet(0, on=lambda x: x[0] < 0.01)],
        control=hdg.FluxControl(on=lambda x: x[1] > 0.99),
    )
    solution = hdg.solve(problem)
    cells, facets = read(hdg.write(solution, folder / "a.pvd")).values()
    assert "control" not in arrays(cells)
    places, values = between_nodes(cells)
    first = np.where(places[:, 1] < 0.5, places[:, 0], 7)
    target = np.select([places[:, 0] < 0.25, places[:, 0] < 0.5], [(first + 3) / 2, first], np.nan)
    np.testing.assert_allclose(values["target"], target, atol=1e-12)

    places, values = between_nodes(facets)
    target = np.where(places[:, 0] > 0.999, 2 * places[:, 1], np.nan)
    np.testing.assert_allclose(values["boundary_target"], target, atol=1e-12)
    control = np.where(places[:, 1] > 0.999, values["adjoint_trace"] / 1e-2, 0)
    np.testing.assert_allclose(values["control"], control, atol=1e-10)
    assert control.max() > 1


def test_state_alone_and_postprocessed(folder):
    state = hdg.solve_state(solved().problem, control=1)
    cells, facets = read(hdg.write(state, folder / "a.pvd")).values()
    assert set(arrays(facets)) == {"state", "flux", "target", "state_trace"}
    assert_holds(cells, state, ["state", "flux"])
    better = hdg.postprocess(solved())
    (cells,) = read(hdg.write(better, folder / "a.pvd")).values()
    assert set(arrays(cells)) == {"state", "adjoint", "control", "target"}
    assert_holds(cells, better, ["state", "adjoint", "control"])


@pytest.mark.parametrize("name", ["new/deep er/a b.pvd", "é & ü/<γ>=0.01 'x\".v2.pvd", "A.PVD"])  # noqa: RUF001
def test_awkward_names_in_a_folder_that_moves(folder, name):
    assert hdg.write(solved(), str(folder / "here" / name)) == folder / "here" / name
    prepare(lambda: (folder / "here").rename(folder / "there"))
    assert_holds(read(folder / "there" / name)["cells"], solved(), ["state"])


@pytest.mark.parametrize("suffix", FORMATS)
def test_overwriting_leaves_nothing_stale_and_spares_neighbours(folder, suffix):
    hdg.write(solved(), folder / f"a.1{suffix}")
    prepare(lambda: (folder / "a_p0_000000.vtu").write_text("mine"))
    before = contents(folder)
    hdg.write(solved(), folder / f"a{suffix}")
    once = contents(folder)
    hdg.write(solved(), folder / f"a{suffix}")
    assert len(contents(folder)) == len(once)
    assert before.items() <= contents(folder).items()


def test_a_file_among_the_pieces_is_spared(folder):
    hdg.write(solved(), folder / "a.pvd")
    prepare((folder / "a.pvd.pieces" / "notes.vtu").touch)
    hdg.write(solved(), folder / "a.pvd")
    assert (folder / "a.pvd.pieces" / "notes.vtu").exists()


@pytest.mark.parametrize("step", ["write_piece", "index_of_pieces", "index_of_blocks"])
def test_a_full_disk_leaves_the_earlier_result(folder, monkeypatch, step):
    def fail(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    hdg.write(solved(), folder / "a.pvd")
    before = contents(folder)
    if COMM.rank == (COMM.size - 1 if step == "write_piece" else 0):
        monkeypatch.setattr(vtu, step, fail)
    with pytest.raises(hdg.InputError, match="No space left"):
        hdg.write(solved(), folder / "a.pvd")
    assert contents(folder) == before


KILLED = """
import os, signal, sys
import hdg_ocp as hdg
from hdg_ocp.output import bp, vtu
from test_write import solved

def die(*_):
    os.kill(os.getpid(), signal.SIGKILL)

write = bp._write
bp._write, vtu.index_of_blocks = lambda *arguments: die(write(*arguments)), die
hdg.write(solved(), sys.argv[1])
"""


@pytest.mark.serial
@pytest.mark.parametrize("suffix", FORMATS)
def test_a_killed_run_spoils_nothing(folder, suffix):
    path = hdg.write(solved(), folder / f"a{suffix}")
    before = contents(folder)
    result = run("-c", KILLED, path, check=False, cwd=Path(__file__).parent)
    assert result.returncode == -signal.SIGKILL, result.stderr
    assert before.items() < contents(folder).items()
    hdg.write(solved(), path)
    assert len(contents(folder)) == len(before)


@pytest.mark.parametrize("suffix", FORMATS)
def test_a_path_that_one_rank_cannot_write(folder, suffix):
    prepare((folder / "file").touch)
    parent = folder / "file" if COMM.rank == COMM.size - 1 else folder
    with pytest.raises(hdg.InputError, match=r"Cannot write|does not see"):
        hdg.write(solved(), parent / f"a{suffix}")
    assert list(contents(folder)) == [Path("file")]


@pytest.mark.skipif(COMM.size == 1, reason="needs several ranks")
@pytest.mark.parametrize("suffix", FORMATS)
@pytest.mark.parametrize("name", ["{}", "{}/a"])
def test_ranks_must_share_the_path(folder, name, suffix):
    with pytest.raises(hdg.InputError, match=r"one path|same path"):
        hdg.write(solved(), folder / (name.format(COMM.rank) + suffix))
    assert not any(contents(folder).values())


def test_refusals(folder):
    for name in ("a.xdmf", "a"):
        with pytest.raises(hdg.InputError, match=r"End it with \.pvd or \.bp"):
            hdg.write(solved(), folder / name)
    with pytest.raises(hdg.InputError, match="path must be a file name"):
        hdg.write(solved(), None)
    with pytest.raises(hdg.InputError, match="not a Function"):
        hdg.write(solved().state, folder / "a.pvd")
    prepare((folder / "a.pvd").mkdir)
    with pytest.raises(hdg.InputError, match="directory"):
        hdg.write(solved(), folder / "a.pvd")
    assert list(contents(folder)) == [Path("a.pvd")]


def test_bp_needs_adios2(folder, monkeypatch):
    monkeypatch.setattr(dolfinx.common, "has_adios2", False)
    with pytest.raises(hdg.InputError, match=r"ADIOS2\. Write a \.pvd"):
        hdg.write(solved(), folder / "a.bp")


needs_bp = pytest.mark.skipif(".bp" not in FORMATS, reason="DOLFINx has no ADIOS2")


@needs_bp
def test_bp_spares_a_folder_with_other_files(folder):
    path = hdg.write(solved(), folder / "a.bp")
    prepare((path / "notes.txt").touch)
    before = contents(folder)
    with pytest.raises(hdg.InputError, match=r"would delete .*notes\.txt"):
        hdg.write(solved(), path)
    assert contents(folder) == before


# In a process of its own, because it brings another copy of the library that DOLFINx has loaded.
BP_AS_ARRAYS = """
import sys
import adios2, numpy as np

for path in sys.argv[1:]:
    with adios2.FileReader(path) as file:
        blocks = lambda name: range(len(file.all_blocks_info(name)[0]))
        read = lambda name: [file.read(name, block_id=block) for block in blocks(name)]
        cells = [c[:, 1:] for c in read("connectivity")]
        names = {"geometry", "state", "flux", "state_trace"} & set(file.available_variables())
        arrays = {n: [v[c] for v, c in zip(read(n), cells) if len(c)] for n in names}
    np.savez(path + ".npz", **{name: np.concatenate(parts) for name, parts in arrays.items()})
"""


@needs_bp
@pytest.mark.parametrize(
    ("cell", "degree", "n"),
    [("triangle", 0, 1), ("quadrilateral", 2, 1), ("tetrahedron", 3, 2), ("hexahedron", 3, 2)],
)
def test_bp_holds_the_same_cells_as_pvd(folder, cell, degree, n):
    solution = made_up(box(cell, n), degree)
    path = hdg.write(solution, folder / "é & 0.1.bp")
    if not importlib.util.find_spec("adios2"):
        pytest.skip("reading needs the package adios2")
    prepare(lambda: run("-c", BP_AS_ARRAYS, path, path / "facets.bp"))
    cells, facets = np.load(f"{path}.npz"), np.load(path / "facets.bp.npz")
    expected = read(hdg.write(solution, folder / "a.pvd"))
    assert len(facets["geometry"]) == expected["facets"].GetNumberOfCells()
    trace = polynomial(facets["geometry"].T, degree).T
    np.testing.assert_allclose(facets["state_trace"][..., 0], trace, atol=1e-10)

    # VTK interpolates these nodes, in the file's order, with the weights of its own cell.
    assert len(cells["geometry"]) == expected["cells"].GetNumberOfCells()
    weights = [0.0] * cells["geometry"].shape[1]
    expected["cells"].GetCell(0).EvaluateLocation(
        core.reference(0), (0.13, 0.29, 0.41), [0.0] * 3, weights
    )
    for name in ("state", "flux"):
        values = evaluate(getattr(solution, name), weights @ cells["geometry"])
        np.testing.assert_allclose((weights @ cells[name])[:, : values.shape[1]], values, atol=1e-6)
