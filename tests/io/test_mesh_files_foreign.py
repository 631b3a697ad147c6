"""Other projects' meshes, in the folder HDG_OCP_TEST_MESHES: each solves, or is refused by name."""

import os
from pathlib import Path

import numpy as np
import pytest
import ufl
from dolfinx import fem
from mesh_samples import COMM, refusal, volume

import hdg_ocp as hdg
from hdg_ocp.io.meshes import read_field
from hdg_ocp.io.meshes.paths import READERS
from hdg_ocp.runtime import compat

FOLDER = os.environ.get("HDG_OCP_TEST_MESHES")
FILES = sorted(p for p in Path(FOLDER).iterdir() if p.suffix.lower() in READERS) if FOLDER else []

pytestmark = pytest.mark.skipif(not FOLDER, reason="HDG_OCP_TEST_MESHES is unset")

# The cause of the refusal; or the cells, the volume, and the members of some groups.
KNOWN = {
    "dolfinx_cooks_tri_mesh.xdmf": (104, 1440, {}),
    "firedrake_cube_hex.msh": (768, 1, {}),
    "petsc_gmsh-qua-8node.msh": (4, 1, {"Domain": 4, "Neumann": 2}),
    "petsc_square_bin_physnames.msh": (242, 1, {"interior": 242, "top": 10}),
    "petsc_square_quad.msh": (196, 0.1, {"bottom": 49, "leftside": 4}),
    "petsc_surfacesphere_bin.msh": "curved surface",
    "skfem_annulus.msh": (98, 0.7353, {"exter": 15, "inter": 7}),
    "skfem_box.msh": (1105, 1, {"front": 104, "back": 104, "top": 104}),
    "skfem_cylinder_stokes.msh": (293, 48.45, {}),
    "skfem_internal.msh": (274, 1, {"internal": 5, "left": 10}),
    "skfem_mixedtriquad.msh": (16 + 2 * 36, 0.3864, {"domain": 88, "boundary": 22}),
    "skfem_quadratic_sphere_tet.msh": (722, np.pi / 6, {}),
    "skfem_quadratic_tri.msh": (119, np.pi / 4, {}),
    "skfem_square.msh": (184, 1, {"left": 8, "right": 8, "top": 8}),
    "skfem_tagged_gmsh4.msh": (80, 0.55, {"tagged": 8, "test": 8}),
}


# The cells, the volume, and the size of every group by its dimension, tag and name.
SIDES = {(1, 1, "b"): 20, (1, 2, "r"): 20, (1, 3, "t"): 20, (1, 4, "l"): 20}
INNER = {(1, 5, "b2"): 3, (1, 6, "r2"): 5, (1, 7, "t2"): 3, (1, 8, "l2"): 5}
GROUPS = {
    "rbnics_thermal_block/thermal_block.xml": (542, 4, {
        (2, 1, None): 102, (2, 2, None): 440,
        (1, 1, None): 16, (1, 2, None): 32, (1, 3, None): 16}),
    "rbnics_gaussian_coarse/gaussian_coarse.xml": (232, 4, {
        (2, 1, None): 232, (1, 1, None): 8, (1, 2, None): 16, (1, 3, None): 8}),
    "pyadjoint_stokes_shape/mesh.xdmf": (4508, 0.9500510923, {
        (2, 12, None): 4508,
        (1, 1, None): 25, (1, 2, None): 25, (1, 3, None): 50, (1, 4, None): 80}),
    "cashocs_named_mesh/named_mesh.xdmf": (242, 1, {
        (2, 1, "volume"): 242, (1, 1, "inlet"): 10, (1, 2, "wall"): 20, (1, 3, "outlet"): 10}),
    "cashocs_state/state_0.xdmf": (200, 1, {}),
    "petsc_blockcylinder/blockcylinder-50.xmf": (56, 6.700961894, {}),
    "festim_Mesh_1.med": (603, 20000, {
        (2, -6, "left_volume"): 308, (2, -7, "right_volume"): 295,
        (1, -8, "left_boundary"): 15, (1, -9, "right_boundary"): 15}),
    "sfepy_circle_in_square_small.mesh": (932, 1, {(2, 1, None): 722, (2, 2, None): 210}),
    "sfepy_abaqus_tet.inp": (14, 0.6666667021, {
        (3, 1, "EB1"): 14, (3, 2, "MAT1"): 9, (3, 3, "MAT2"): 5}),
    "ngsolve_2_doms.vol": (890, 4, {(2, 1, "outer"): 858, (2, 2, "inner"): 32} | SIDES | INNER),
    "mfem_quad_append_raw_compress.vtu": (9, 9, {}),
    "ogstools_single_fracture.vtu": (162, 200, {}),
}  # fmt: skip


def found(name):
    if not (path := Path(FOLDER, name)).exists():
        pytest.skip(f"the folder lacks {name}")
    return path


def at_nodes(name, field, **options):
    """A field's nodes and values on all ranks."""
    function = read_field(found(name), hdg.read_mesh(found(name)), field, **options)
    space = function.function_space
    rows = np.c_[space.tabulate_dof_coordinates(), function.x.array.reshape(-1, space.dofmap.bs)]
    rows = np.vstack(COMM.allgather(rows[: space.dofmap.index_map.size_local]))
    return rows[:, :2], rows[:, 3:].squeeze()


@pytest.mark.three_ranks
@pytest.mark.parametrize("name", GROUPS)
def test_every_group(name, caplog):
    domain, (num_cells, size, counts) = hdg.read_mesh(found(name)), GROUPS[name]
    topology = domain.mesh.topology
    assert topology.index_map(topology.dim).size_global == num_cells
    assert volume(domain) == pytest.approx(size, rel=1e-9)
    owned = {
        g: g.entities[g.entities < topology.index_map(g.dim).size_local] for g in domain.groups
    }
    assert {(g.dim, g.tag, g.name): COMM.allreduce(len(e)) for g, e in owned.items()} == counts
    assert not caplog.text
    if name.startswith("rbnics"):
        for tag, y in ((1, -1), (3, 1)):
            facets = np.flatnonzero(domain.boundary_facets(tag))
            np.testing.assert_allclose(domain.grid.corners(1, facets)[..., 1], y)


@pytest.mark.three_ranks
def test_fields():
    x, values = at_nodes("cashocs_state/state_0.xdmf", None)
    assert (values.min(), values.max()) == pytest.approx((-0.9124906268, 0.8873888396))
    assert values[np.isclose(x, (0.3, 0.6)).all(axis=1)] == pytest.approx([-0.5479359903])
    assert not at_nodes("cashocs_state/state_0.xdmf", "state_0", step=0)[1].any()
    x, values = at_nodes("mfem_quad_append_raw_compress.vtu", "Polynomial")
    np.testing.assert_allclose(values, 1 + x.sum(axis=1))
    x, values = at_nodes("ogstools_single_fracture.vtu", "darcy_velocity")
    np.testing.assert_allclose(values[x[:, 1] == 10, 0], [0.0270060586] * 10)
    assert np.abs(values[x[:, 1] != 10]).max() < 1e-90
    temperature = at_nodes("ogstools_single_fracture.vtu", "temperature")[1]
    assert temperature.mean() == pytest.approx(352.6300820)


def test_the_folder_holds_meshes():
    assert FILES


@pytest.mark.parametrize("path", [p for p in FILES if p.name in KNOWN], ids=lambda p: p.name)
def test_what_is_read(path):
    if isinstance(expected := KNOWN[path.name], str):
        assert expected in refusal(path)
        return
    domain, (num_cells, size, counts) = hdg.read_mesh(path), expected
    topology = domain.mesh.topology
    assert topology.index_map(topology.dim).size_global == num_cells
    assert volume(domain) == pytest.approx(size, rel=1e-3)
    owned = {
        g.name: np.sum(g.entities < topology.index_map(g.dim).size_local) for g in domain.groups
    }
    assert {name: COMM.allreduce(owned[name]) for name in counts} == counts


@pytest.mark.parametrize("path", FILES, ids=lambda p: p.name)
def test_a_known_optimum_or_a_refusal(path):
    try:
        domain = hdg.read_mesh(path)
    except hdg.InputError:
        assert len(refusal(path).split(". ")) > 1, "a refusal gives the cause and the cure"
        return
    msh = domain.mesh
    low, high = domain.grid.extent()
    # On curved cells, the space of degree 1 holds the constants but not the linear functions.
    is_straight = compat.coordinate_element(msh).degree == 1
    slope = np.array([1, -2, 3])[: msh.geometry.dim] / max(high - low)
    if not is_straight:
        slope[:] = 0
    gradient = fem.Constant(msh, slope)
    state = 1 + ufl.dot(gradient, ufl.SpatialCoordinate(msh))
    # With this state, the adjoint 1/2 and the control 2 solve the optimality system.
    problem = hdg.ControlProblem(
        domain,
        target=state + 0.5,
        gamma=0.25,
        reaction=1,
        source=state - 2,
        boundary=[hdg.Neumann(ufl.dot(gradient, ufl.FacetNormal(msh)))],
    )
    solution = hdg.solve(problem, degree=1)
    nodes = solution.state.function_space.tabulate_dof_coordinates()[:, : len(slope)]
    np.testing.assert_allclose(solution.state.x.array, 1 + nodes @ slope, atol=1e-7)
    np.testing.assert_allclose(solution.control.x.array, 2, atol=1e-7)
    assert solution.cost == pytest.approx((0.5**2 + 0.25 * 2**2) / 2 * volume(domain), rel=1e-6)
