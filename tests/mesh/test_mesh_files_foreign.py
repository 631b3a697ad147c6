"""Other projects' meshes, in the folder HDG_OCP_TEST_MESHES: each solves, or is refused by name."""

import os
from pathlib import Path

import numpy as np
import pytest
import ufl
from dolfinx import fem
from mesh_samples import COMM, refusal, volume

import hdg_ocp as hdg
from hdg_ocp.mesh.files.reading import READERS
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
    "skfem_mixedtriquad.msh": "mixed cell types",
    "skfem_quadratic_sphere_tet.msh": (722, np.pi / 6, {}),
    "skfem_quadratic_tri.msh": (119, np.pi / 4, {}),
    "skfem_square.msh": (184, 1, {"left": 8, "right": 8, "top": 8}),
    "skfem_tagged_gmsh4.msh": (80, 0.55, {"tagged": 8, "test": 8}),
}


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
    slope = is_straight * np.array([1, -2, 3])[: msh.geometry.dim] / max(high - low)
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
