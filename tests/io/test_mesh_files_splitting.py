"""Mixed cells and polyhedra become conforming simplices, with their groups and fields."""

from functools import partial
from unittest.mock import patch

import mesh_samples
import meshio
import numpy as np
import pytest
from dolfinx import mesh
from hypothesis import given
from hypothesis import strategies as st
from mesh_samples import COMM, FORMATS, Sample, measures, msh, on_first_rank, refusal, save
from mixed_samples import (
    CUBE,
    FILLINGS,
    HEXAHEDRON,
    POLYGON,
    POLYHEDRON,
    QUAD,
    SIDES,
    TRIANGLE,
    assert_field,
    extruded,
    lattice,
    linear,
    model,
    volume_and_surface,
    vtk_grid,
    write,
)

from hdg_ocp import InputError, read_field, read_mesh
from hdg_ocp.runtime import compat

# [0, 3] x [0, 3] as an L that does not hold its own middle, a square in its bend with a further
# vertex on one side, and the square's neighbours.
PLANE = [(0, 0), (3, 0), (3, 0.5), (0.5, 0.5), (0.5, 3), (0, 3), (3, 2), (2, 2), (0.5, 2), (3, 3)]
POLYGONS = [[0, 1, 2, 3, 8, 4, 5], [3, 2, 6, 7, 8], [8, 7, 9, 4], [7, 6, 9]]


@given(seed=st.integers(0, 2**32), unit=st.sampled_from([1e-8, 1, 1e5]))
def test_any_mixture_in_any_numbering(folder, seed, unit):
    random = np.random.default_rng(seed)
    points, cells, zones = lattice(random.choice(FILLINGS, (2, 3, 2)))
    # The walls and the plane between the zones stay flat, and the other faces are warped.
    is_free = (points > 0) & (points < 1) & (points != [0.5, -1, -1])
    points = points + is_free * random.uniform(-0.04, 0.04, points.shape)
    new = random.permutation(len(points))
    points, cells = points[np.argsort(new)], [(code, new[nodes]) for code, nodes in cells]
    grid = vtk_grid(unit * points, cells, {"u": linear(points)}, {"zone": zones})
    domain = read_mesh(path := write(folder / "mesh.vtu", grid))
    assert volume_and_surface(domain) == pytest.approx((unit**3, 6 * unit**2), 1e-10, 0)
    halves = {(3, 1, None): unit**3 / 2, (3, 2, None): unit**3 / 2}
    assert measures(domain) == pytest.approx(halves, 1e-7, 0)
    assert_field(read_field(path, domain, "u"), lambda x: linear(x / unit))
    assert_field(read_field(path, domain, "zone"), lambda x: 1 + (x[:, 0] > unit / 2))


@pytest.mark.parametrize("form", FORMATS)
def test_triangles_and_quadrilaterals_keep_their_groups(folder, form, caplog):
    sample = mesh_samples.plate()
    sample.entities[-1] = (mesh_samples.QUAD, [[1, 2, 5, 4]], [2, 3])
    assert measures(mesh_samples.read(folder, sample, form)) == pytest.approx(mesh_samples.PLATE)
    assert COMM.rank or "were split into 4 of type triangle" in caplog.text


@pytest.mark.three_ranks
def test_groups_of_faces_follow_the_split(folder):
    points, cells, zones = lattice([[["hexahedron", "prisms"]], [["pyramids", "tetrahedra"]]])
    codes = {10: 4, 12: 5, 13: 6, 14: 7}
    entities = [(codes[code], [nodes], [z]) for (code, nodes), z in zip(cells, zones, strict=True)]
    floor, cut, top = (np.array(cells[0][1])[SIDES[side]] for side in (0, 5, 1))
    entities += [(3, [floor], [5]), (3, [cut], [6]), (2, [cells[1][1][3:]], [7]), (3, [top], [8])]
    sizes = measures(
        read_mesh(save(folder / "m.msh", msh(Sample(points, sorted(entities, key=str)))))
    )
    expected = {1: 0.5, 2: 0.5, 5: 0.5, 6: 0.5, 7: 0.25, 8: 0.5}
    assert {tag: size for (_, tag, _), size in sizes.items()} == pytest.approx(expected)


@pytest.mark.parametrize("filling", ["hexahedron", "prisms"])
def test_thin_layers_on_a_twisted_wall(folder, filling):
    """The faces leave their planes by far more than the layers are thick."""
    points, cells, _ = lattice(np.full((3, 3, 12), filling))
    if filling == "hexahedron":
        cells[-1] = (POLYHEDRON, np.array(cells[-1][1])[SIDES])
    x, y, z = points.T
    points = np.column_stack([x, y, 1e-4 * z + 0.5 * x * y])
    # Turned so, the lowest vertex of a face differs from layer to layer.
    points[:, 0] += 1e-9 * np.sin(1e4 * (x + 2 * y + 3 * z))
    domain = read_mesh(write(folder / "mesh.vtu", vtk_grid(points, cells)))
    size, surface = volume_and_surface(domain)
    assert size == pytest.approx(1e-4, rel=1e-4)
    assert surface == pytest.approx(2 * 1.0790, rel=1e-2)


def test_concave_polygons_and_polyhedra(folder):
    flat = np.pad(PLANE, ((0, 0), (0, 1))), [(POLYGON, loop) for loop in POLYGONS]
    for (points, cells), sizes in ((flat, (9, 12)), (extruded(PLANE, POLYGONS, 1), (9, 30))):
        grid = vtk_grid(points, cells, {"u": linear(points)}, {"zone": np.arange(4)})
        domain = read_mesh(path := write(folder / "mesh.vtu", grid))
        assert volume_and_surface(domain) == pytest.approx(sizes)
        assert list(measures(domain).values()) == pytest.approx([2.75, 3.75, 2, 0.5])
        assert_field(read_field(path, domain, "u"), linear)


def test_polyhedra_that_cannot_be_split(folder):
    horseshoe = [(0, 0), (3, 0), (3, 3), (2, 3), (2, 1), (1, 1), (1, 3), (0, 3)]
    grid = vtk_grid(*extruded(horseshoe, [list(range(8))], 1))
    assert "no point in it sees all its faces" in refusal(write(folder / "mesh.vtu", grid))
    grid = vtk_grid(CUBE, [(POLYHEDRON, SIDES[1:])])
    assert "do not close up" in refusal(write(folder / "mesh.vtu", grid))


def test_a_prism_that_is_written_as_a_hexahedron(folder):
    cells = [(HEXAHEDRON, range(8)), (HEXAHEDRON, [1, 8, 2, 2, 5, 9, 6, 6])]
    grid = vtk_grid([*CUBE, (2, 0, 0), (2, 0, 1)], cells)
    sizes = volume_and_surface(read_mesh(write(folder / "mesh.vtu", grid)))
    assert sizes == pytest.approx((1.5, 7 + np.sqrt(2)))


def write_with_meshio(path, points, name):
    with patch.dict(meshio._mesh.topological_dimension, {name: 3}):
        data = meshio.Mesh(points, [(name, [range(len(points))])])
        data.write(path, "gmsh22" if path.suffix == ".msh" else None)
    if path.suffix == ".bdf":  # meshio writes its own name for these cards.
        path.write_text(path.read_text().replace("A_", "A "))


@pytest.mark.parametrize(
    ("cell", "name", "size", "suffixes"),
    [
        ("QuadraticWedge", "wedge15", 1 / 2, [".vtk", ".msh", ".bdf"]),
        ("BiQuadraticQuadraticWedge", "wedge18", 1 / 2, [".vtu"]),
        ("QuadraticPyramid", "pyramid13", 1 / 3, [".vtk", ".msh", ".bdf"]),
    ],
)
def test_cells_of_second_order_keep_their_curves(folder, cell, name, size, suffixes):
    cell = getattr(model, f"vtk{cell}")()
    straight = np.reshape(cell.GetParametricCoords(), (-1, 3))
    if "pyramid" in name:  # VTK's reference cell is a cube whose top collapses.
        straight = straight * (1 - straight[:, 2:] * [1, 1, 0])

    def sheared(x, by):
        return x + by * np.outer(x[..., 0] ** 2 - x[..., 0] * x[..., 1], [0, 0, 1])

    points, nodes = sheared(straight, 0.25), np.arange(len(straight))
    for path in (folder / f"mesh{suffix}" for suffix in suffixes):
        if path.suffix in (".vtk", ".vtu"):
            write(path, vtk_grid(points, [(cell.GetCellType(), nodes)]))
        else:
            on_first_rank(partial(write_with_meshio, path, points, name))
        msh = read_mesh(path).mesh
        x = sheared(msh.geometry.x, -0.25)[compat.geometry_dofmap(msh)]
        middles = x[:, [[2, 3], [1, 3], [1, 2], [0, 3], [0, 2], [0, 1]]].mean(axis=2)
        assert COMM.allreduce(np.abs(x[:, 4:] - middles).sum()) < 1e-9
        total = COMM.allreduce(np.abs(np.linalg.det(x[:, 1:4] - x[:, :1])).sum() / 6)
        assert total == pytest.approx(size)


def across(rows, axis):
    """Rows of x, y and z, with the z moved to another column."""
    return np.insert(rows[:, :2], axis, rows[:, 2], axis=1)


def flow(x):
    return np.column_stack([linear(x[:, :2]), x[:, 0], np.zeros(len(x))])


@pytest.mark.parametrize("axis", [0, 1, 2])
def test_a_flat_mesh_in_any_coordinate_plane(folder, axis, caplog):
    points = np.array([(x, y, 1.17) for y in (0, 1) for x in (0, 1, 3)])
    cells = [(QUAD, [0, 1, 4, 3]), (TRIANGLE, [1, 2, 5]), (TRIANGLE, [1, 5, 4])]
    grid = vtk_grid(across(points, axis), cells, {"v": across(flow(points), axis)})
    domain = read_mesh(path := write(folder / "mesh.vtu", grid))
    assert volume_and_surface(domain) == pytest.approx((3, 8))
    assert_field(read_field(path, domain), lambda x: flow(x)[:, :2])
    assert COMM.rank or (f"constant {'xyz'[axis]}" in caplog.text) == (axis < 2)


@pytest.mark.parametrize("axis", [0, 2])
@pytest.mark.parametrize("filling", ["hexahedron", "prisms", "polyhedra"])
def test_a_flow_that_is_one_cell_thick(folder, filling, axis):
    if filling == "polyhedra":
        points, cells = extruded(np.divide(PLANE, 3), POLYGONS, 1)
    else:
        points, cells, _ = lattice(np.full((2, 3, 1), filling))
    on_points = {"U": across(flow(points), axis), "p": linear(points)}
    on_cells = {"U": across(np.tile([3.0, 4.0, 1e-19], (len(cells), 1)), axis)}
    grid = vtk_grid(across(points * [1, 1, 0.01], axis), cells, on_points, on_cells)
    path, square = write(folder / "internal.vtu", grid), mesh.create_unit_square(COMM, 3, 2)
    assert_field(read_field(path, square, "U"), lambda x: flow(x)[:, :2])
    assert_field(read_field(path, square, "U (cells)"), lambda x: [(3, 4)] * len(x))
    assert_field(read_field(path, square, "p"), lambda x: linear(x) + 5 / 2)


def test_a_thicker_flow_is_not_read_onto_a_plane(folder):
    points, cells, _ = lattice(np.full((2, 2, 2), "hexahedron"))
    path = write(folder / "internal.vtu", vtk_grid(points, cells, {"p": linear(points)}))
    with pytest.raises(InputError, match="one cell thick"):
        read_field(path, mesh.create_unit_square(COMM, 2, 2))
