"""Legacy VTK, Exodus and Nastran."""

import h5py
import numpy as np
import pytest
from mesh_samples import COMM, measures, on_first_rank, refusal, save
from mixed_samples import (
    CUBE,
    FILLINGS,
    assert_field,
    core,
    lattice,
    linear,
    model,
    to_vtk,
    volume_and_surface,
    vtk_grid,
    vtk_points,
    with_arrays,
    write,
)
from scipy.io import netcdf_file

from hdg_ocp import read_field, read_mesh, read_series
from hdg_ocp.io.meshes import FieldFile

ENCODINGS = [(version, binary) for version in (42, 51) for binary in (False, True)]


@pytest.mark.parametrize(("version", "binary"), ENCODINGS)
def test_legacy_vtk(folder, version, binary):
    points, cells, zones = lattice(np.reshape([*FILLINGS, "prisms"], (2, 3, 1)))
    on_points = {"rgb": np.ones(points.shape, "u1"), "wall heat": linear(points), "v": points}
    grid = vtk_grid(points, cells, on_points, {"zone": zones, "v": 2.5 * zones})
    # Colours, numbers and metadata stand between the arrays, and must not hide any.
    grid.GetPointData().SetActiveScalars("rgb")
    grid.GetPointData().SetActiveVectors("v")
    grid.GetPointData().GetArray("v").SetComponentName(0, "along")
    grid.GetPoints().GetData().GetRange(-1)
    numbers = to_vtk(np.arange(len(cells)), deep=True, array_type=core.VTK_ID_TYPE)
    grid.GetCellData().SetGlobalIds(numbers)
    numbers = to_vtk(np.arange(len(cells)), deep=True, array_type=core.VTK_ID_TYPE)
    numbers.SetName("vtkOriginalCellIds")
    grid.GetCellData().AddArray(numbers)
    time = to_vtk(np.array([0.25]), deep=True)
    time.SetName("TimeValue")
    texts = core.vtkStringArray()
    texts.SetName("CasePath")
    for text in ("/a case", "", "long " * 20):
        texts.InsertNextValue(text)
    grid.GetFieldData().AddArray(texts)
    grid.GetFieldData().AddArray(time)
    domain = read_mesh(path := write(folder / "mesh.vtk", grid, version, binary))
    assert volume_and_surface(domain) == pytest.approx((1, 6))
    assert measures(domain) == pytest.approx({(3, 1, None): 0.5, (3, 2, None): 0.5})
    assert FieldFile(path).times == {
        name: [0.25] for name in ("v", "wall heat", "zone", "v (cells)")
    }
    assert_field(read_field(path, domain, "wall heat"), linear, 1e-8)
    assert_field(read_field(path, domain, "v"), lambda x: x, 1e-8)
    assert_field(read_field(path, domain, "v (cells)"), lambda x: 2.5 + 2.5 * (x[:, 0] > 0.5))


@pytest.mark.parametrize(("version", "binary"), ENCODINGS[1:3])
@pytest.mark.parametrize("kind", ["image", "structured", "polygons"])
def test_other_data_sets_of_legacy_vtk(folder, kind, version, binary):
    points = np.array([(x, y, 0.0) for y in (0, 1) for x in (0, 1, 2)])
    if kind == "image":
        data = model.vtkStructuredPoints()
    else:
        data = model.vtkStructuredGrid() if kind == "structured" else model.vtkPolyData()
        data.SetPoints(vtk_points(points))
    if kind == "polygons":
        data.SetPolys(polygons := model.vtkCellArray())
        polygons.InsertNextCell(4, [0, 1, 4, 3])
        polygons.InsertNextCell(4, [1, 2, 5, 4])
    else:
        data.SetDimensions(3, 2, 1)
    with_arrays(data, {"u": linear(points)}, {"zone": np.array([4, 5], dtype=np.int32)})
    domain = read_mesh(path := write(folder / "mesh.vtk", data, version, binary))
    assert measures(domain) == pytest.approx({(2, 4, None): 1, (2, 5, None): 1})
    assert_field(read_field(path, domain, "u"), linear)


LEGACY = """# vtk DataFile Version 2.0
A square
ASCII
DATASET UNSTRUCTURED_GRID
POINTS 4 float
0 0 0  1 0 0  1 1 0  0 1 0

CELLS 3 11
3 0 1 2
2 0 1
3 0 2 3
CELL_TYPES 3
5 3 5
CELL_DATA 3
SCALARS CellEntityIds int 1
LOOKUP_TABLE default
1 7 2
"""


@pytest.mark.parametrize(("encoding", "end"), [("utf-8-sig", "\r\n"), ("utf-16", " \n")])
def test_legacy_vtk_from_an_editor(folder, encoding, end):
    domain = read_mesh(save(folder / "mesh.vtk", LEGACY.replace("\n", end).encode(encoding)))
    assert measures(domain) == pytest.approx(
        {(2, 1, None): 0.5, (2, 2, None): 0.5, (1, 7, None): 1}
    )


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("1 7 2\n", "1 7", "cut off"),
        ("5 3 5", "5 3", "damaged"),
        ("3 0 2 3", "3 0 2 4", "not defined"),
        ("POINTS 4", "POINTS 4000000000", "announces"),
        ("5 3 5", "5 3 6", "cell type 6"),
        ("# vtk", "", "no legacy VTK"),
    ],
)
def test_faults_in_legacy_vtk(folder, old, new, words):
    assert words in refusal(save(folder / "mesh.vtk", LEGACY.replace(old, new)))


# A cube with a prism beside it, and a shell on the floor, in all three widths of fields.
NASTRAN = """SOL 153
CEND
BEGIN BULK
$ The nodes.
GRID          10              0.      0.      0.
GRID          20           10.-1      0.      0.
GRID*                 30                            1.D0              1.
*                     0.
GRID,40,,0.,1.,0.
GRID\t50\t\t0.\t0.\t1.
grid,60,,1.,0.,1.
GRID,70,0,1.,1.,.1+1
GRID,80,,,1.,1.
INCLUDE 'more.bdf'
CHEXA          1       3      10      20      30      40      50      60+A
+A            70      80
CPENTA,2,4,20,90,30,60,99,70
CQUAD4         3      12      10      20      30      40     45.
PSOLID         3       1
ENDDATA
"""


def read_nastran(folder, text, action=read_mesh):
    save(folder / "more.bdf", "GRID,90,,2.,0.,0.\nGRID,99,,2.,0.,1.\n")
    return action(save(folder / "mesh.bdf", text))


@pytest.mark.parametrize(("encoding", "end"), [("utf-8", "\n"), ("utf-16", "\r\n")])
def test_nastran(folder, encoding, end):
    domain = read_nastran(folder, NASTRAN.replace("\n", end).encode(encoding))
    assert measures(domain) == pytest.approx({(3, 3, None): 1, (3, 4, None): 0.5, (2, 12, None): 1})
    assert volume_and_surface(domain) == pytest.approx((1.5, 7 + np.sqrt(2)))


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("GRID,70,0", "GRID,70,5", "coordinate system 5"),
        ("GRID,80", "GRID,81", "GRID 80, which is not defined"),
        ("PSOLID", "GRID,80,,5.,5.,5.\nPSOLID", "80 is defined twice"),
        ("+A            70      80\n", "", "has 6 nodes"),
        ("CPENTA", "CIHEX1", "CIHEX1 is not supported"),
        ("more.bdf", "gone.bdf", "missing"),
    ],
)
def test_faults_in_nastran(folder, old, new, words):
    assert words in read_nastran(folder, NASTRAN.replace(old, new), refusal)


@pytest.mark.parametrize(
    ("old", "new", "words"), [("ENDDATA", "", "cut off"), ("PSOLID", "RBE2  ", "RBE2 are ignored")]
)
def test_doubts_in_nastran(folder, old, new, words, caplog):
    read_nastran(folder, NASTRAN.replace(old, new))
    assert COMM.rank or words in caplog.text


def names(*words):
    return np.array(words, dtype="S33").view("S1").reshape(len(words), -1)


def write_exodus(path, arrays, types, container="classic"):
    """The arrays in classic netCDF or in netCDF-4, with the type of each block's elements."""
    arrays = {name: np.array(values) for name, values in arrays.items()}
    arrays = {n: v.astype(np.int32) if v.dtype.kind == "i" else v for n, v in arrays.items()}
    types = {f"connect{number}": name for number, name in enumerate(types, start=1)}

    def classic():
        with netcdf_file(path, "w", version=2) as file:
            for size in {size for values in arrays.values() for size in values.shape}:
                file.createDimension(f"n{size}", size)
            for name, values in arrays.items():
                variable = file.createVariable(name, values.dtype, [f"n{n}" for n in values.shape])
                variable[:], variable.elem_type = values, types.get(name, "none")

    def in_hdf5():
        with h5py.File(path, "w") as file:
            for name, values in arrays.items():
                file[name] = values
                file[name].attrs["elem_type"] = np.bytes_(types.get(name, "none"))

    on_first_rank(classic if container == "classic" else in_hdf5)
    return path


@pytest.mark.parametrize("container", ["classic", "netCDF-4"])
def test_exodus(folder, container):
    points, times = np.array([*CUBE, (2, 0, 0), (2, 0, 1)]) * [1.0, 2, 3], [0.5, 2.0]
    arrays = {
        **dict(zip(["coordx", "coordy", "coordz"], points.T, strict=True)),
        "connect1": [range(1, 9)], "connect2": [[2, 9, 3, 6, 10, 7]],
        "eb_prop1": [10, 20], "eb_names": names("steel", ""),
        "ss_prop1": [1, 2, 3], "ss_names": names("floor", "slope", "left"),
        "elem_ss1": [1, 2], "side_ss1": [5, 4], "elem_ss2": [2], "side_ss2": [2],
        "elem_ss3": [1], "side_ss3": [4],
        "ns_prop1": [1], "node_ns1": [1, 2, 5, 6, 9, 10],
        "time_whole": times, "name_nod_var": names("T", "v_x", "v_y", "v_z"),
        "vals_nod_var1": np.outer(times, linear(points)),
        **{f"vals_nod_var{axis + 2}": [points[:, axis]] * 2 for axis in range(3)},
        "name_elem_var": names("k"),
        "vals_elem_var1eb1": [[0.0], [7.0]], "vals_elem_var1eb2": [[0.0], [8.0]],
    }  # fmt: skip
    domain = read_mesh(path := write_exodus(folder / "m.e", arrays, ["HEX8", "WEDGE"], container))
    assert measures(domain) == pytest.approx({
        (3, 10, "steel"): 6, (3, 20, None): 3, (2, 1, "floor"): 3, (2, 2, "slope"): 3 * np.sqrt(5),
        (2, 3, "left"): 6, (2, 21, "node set 1"): 6,
    })  # fmt: skip
    assert FieldFile(path).times["T"] == times
    assert_field(read_field(path, domain, "T", step=0), lambda x: linear(x) / 2)
    assert_field(read_field(path, domain, "v"), lambda x: x)
    assert_field(read_field(path, domain, "k"), lambda x: 7 + (x[:, 0] > 1))
    assert read_series(path, domain, "T").function_space.mesh is domain.mesh


@pytest.mark.parametrize(("gdim", "first"), [(2, 1), (3, 3), (3, 1)], ids=["2D", "shell", "MOOSE"])
def test_the_sides_of_triangles_in_exodus(folder, gdim, first, caplog):
    arrays = {
        "coord": np.array([[0.0, 4, 4], [0, 0, 3], [0, 0, 0]])[:gdim],
        "connect1": [[1, 2, 3]],
    }
    for side in range(3):
        arrays |= {f"elem_ss{side + 1}": [1], f"side_ss{side + 1}": [first + side]}
    sizes = measures(read_mesh(write_exodus(folder / "mesh.exo", arrays, ["TRI3"])))
    assert [sizes[1, tag, None] for tag in (1, 2, 3)] == pytest.approx([4, 3, 5])
    assert not caplog.text


def test_faults_in_exodus(folder):
    arrays = {"coord": np.transpose(CUBE) * 1.0, "connect1": [range(1, 9)]}
    path = write_exodus(folder / "mesh.exo", arrays | {"elem_ss1": [2], "side_ss1": [1]}, ["HEX"])
    assert "element that is not defined" in refusal(path)
    assert "cut off" in refusal(save(path, path.read_bytes()[:-100]))
    assert "'SUPER' are not supported" in refusal(write_exodus(path, arrays, ["SUPER"]))
    assert "no Exodus file" in refusal(save(path, "a text"))
