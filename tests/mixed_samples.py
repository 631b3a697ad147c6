"""Meshes of mixed cells and polyhedra, written by VTK, and checks of what is read from them."""

import itertools

import numpy as np
import pytest
from mesh_samples import COMM, on_first_rank

from hdg_ocp.mesh.region import Region

model = pytest.importorskip("vtkmodules.vtkCommonDataModel")
core = pytest.importorskip("vtkmodules.vtkCommonCore")
legacy = pytest.importorskip("vtkmodules.vtkIOLegacy")
xml = pytest.importorskip("vtkmodules.vtkIOXML")
to_vtk = pytest.importorskip("vtkmodules.util.numpy_support").numpy_to_vtk

TRIANGLE, POLYGON, QUAD, TETRA, HEXAHEDRON, WEDGE, PYRAMID, POLYHEDRON = 5, 7, 9, 10, 12, 13, 14, 42
CUBE = [(x, y, z) for z in (0, 1) for x, y in [(0, 0), (1, 0), (1, 1), (0, 1)]]
SIDES = [[0, 3, 2, 1], [4, 5, 6, 7], [0, 1, 5, 4], [3, 2, 6, 7], [0, 3, 7, 4], [1, 2, 6, 5]]
FILLINGS = ["hexahedron", "polyhedron", "prisms", "pyramids", "tetrahedra"]


def linear(x):
    return 1 + x @ np.array([2.0, -3.0, 5.0])[: x.shape[1]]


def lattice(fillings):
    """The unit cube as an array of boxes, each with one of `FILLINGS`: points, cells, zones.

    A cell is its VTK type and its nodes, or its faces. The zone is 1 in the first slab along x.
    """
    fillings = np.array(fillings)
    numbers, cells, zones = {}, [], []
    for index in np.ndindex(fillings.shape):
        places = np.add(index, [*CUBE, (0.5, 0.5, 0.5)]) / fillings.shape
        *v, middle = (numbers.setdefault(tuple(x), len(numbers)) for x in places)
        faces = [[v[i] for i in side] for side in SIDES]
        # All quadrilaterals are halved along the diagonal from their lowest corner.
        halves = [half for a, b, c, d in faces for half in ([a, b, c], [a, c, d])]
        own = {
            "hexahedron": [(HEXAHEDRON, v)],
            "polyhedron": [(POLYHEDRON, faces)],
            "prisms": [(WEDGE, [v[i] for i in (0, k, 2, 4, k + 4, 6)]) for k in (1, 3)],
            "pyramids": [(PYRAMID, [*face, middle]) for face in faces],
            "tetrahedra": [(TETRA, [*half, middle]) for half in halves],
        }[fillings[index]]
        cells += own
        zones += [1 if index[0] == 0 else 2] * len(own)
    return np.array(list(numbers)), cells, np.array(zones, dtype=np.int32)


def extruded(points, polygons, depth):
    """One layer of polyhedra over polygons."""
    n, cells = len(points), []
    for loop in polygons:
        walls = [[a, b, b + n, a + n] for a, b in itertools.pairwise([*loop, loop[0]])]
        cells.append((POLYHEDRON, [loop[::-1], [a + n for a in loop], *walls]))
    return np.array([(*x, z) for z in (0, depth) for x in points], dtype=float), cells


def vtk_points(points):
    result = core.vtkPoints()
    result.SetData(to_vtk(np.array(points, dtype=float), deep=True))
    return result


def with_arrays(data, on_points=None, on_cells=None):
    for holder, arrays in ((data.GetPointData(), on_points), (data.GetCellData(), on_cells)):
        for name, values in (arrays or {}).items():
            array = to_vtk(np.ascontiguousarray(values), deep=True)
            array.SetName(name)
            holder.AddArray(array)
    return data


def vtk_grid(points, cells, on_points=None, on_cells=None):
    grid = model.vtkUnstructuredGrid()
    grid.SetPoints(vtk_points(points))
    for code, nodes in cells:
        if code == POLYHEDRON:
            nodes = [len(nodes), *(entry for face in nodes for entry in (len(face), *face))]
        ids = core.vtkIdList()
        for node in nodes:
            ids.InsertNextId(int(node))
        grid.InsertNextCell(code, ids)
    return with_arrays(grid, on_points, on_cells)


def write(path, data, version=51, binary=True):
    """A data set as `.vtu`, or as `.vtk` in a version and an encoding."""
    writer = xml.vtkXMLUnstructuredGridWriter()
    if path.suffix == ".vtk":
        is_grid = isinstance(data, model.vtkUnstructuredGrid)
        writer = legacy.vtkUnstructuredGridWriter() if is_grid else legacy.vtkDataSetWriter()
        writer.SetFileVersion(version)
        writer.SetFileType(2 if binary else 1)
    writer.SetFileName(str(path))
    writer.SetInputData(data)
    on_first_rank(writer.Write)
    return path


def volume_and_surface(domain):
    """The sizes of the mesh and of its boundary, which includes any facet that does not conform."""
    grid = domain.grid
    regions = Region(np.ones(grid.num_cells, dtype=bool)), Region(grid.on_boundary, True)
    return tuple(COMM.allreduce(each.sizes(grid)[each.counted(grid)].sum()) for each in regions)


def assert_field(function, exact, tolerance=1e-10):
    """Compare a function at its nodes with a function of rows of coordinates."""
    space = function.function_space
    x = space.tabulate_dof_coordinates()[:, : space.mesh.geometry.dim]
    error = np.abs(function.x.array - np.ravel(exact(x))).max(initial=0)
    assert max(COMM.allgather(error)) < tolerance
