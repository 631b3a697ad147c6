"""Continuous elements in plain DOLFINx, with fieldsplit and GAMG: EXAMPLE N K. Prints JSON."""

import sys

from measuring import COMM, now, peak_memory, report

# isort: split
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem
from ufl import div, dot, dx, grad

import hdg_ocp as hdg

number, n, degree = map(int, sys.argv[1:4])
OPTIONS = {
    "ksp_type": "fgmres",
    "ksp_rtol": 1e-10,
    "ksp_error_if_not_converged": True,
    "pc_type": "fieldsplit",
    "pc_fieldsplit_type": "multiplicative",
}
for split in ("y_0", "z_1"):
    OPTIONS |= {f"fieldsplit_{split}_ksp_type": "preonly", f"fieldsplit_{split}_pc_type": "gamg"}

start = now()
msh = mesh.create_unit_cube(COMM, n, n, n) if number == 3 else mesh.create_unit_square(COMM, n, n)
dim = msh.topology.dim
sines = [ufl.sin(ufl.pi * x) for x in ufl.SpatialCoordinate(msh)]
exact_y, exact_z, beta = sines[0], ufl.product(sines), ufl.as_vector([1] * dim)
source = -div(grad(exact_y)) + dot(beta, grad(exact_y)) - exact_z
target = -div(grad(exact_z)) - dot(beta, grad(exact_z)) + exact_y

V = fem.functionspace(msh, ("Lagrange", degree))
W = V.clone()
y, z, v, w = ufl.TrialFunction(V), ufl.TrialFunction(W), ufl.TestFunction(V), ufl.TestFunction(W)
a = [
    [(dot(grad(y), grad(v)) + dot(beta, grad(y)) * v) * dx, -z * v * dx],
    [y * w * dx, (dot(grad(z), grad(w)) + dot(beta, grad(w)) * z) * dx],
]
L = [source * v * dx(degree=2 * degree), target * w * dx(degree=2 * degree)]

given = fem.Function(V)
given.interpolate(fem.Expression(exact_y, V.element.interpolation_points))
msh.topology.create_connectivity(dim - 1, dim)
dofs = fem.locate_dofs_topological(V, dim - 1, mesh.exterior_facet_indices(msh.topology))
problem = LinearProblem(
    a,
    L,
    u=[fem.Function(V, name="y"), fem.Function(W, name="z")],
    bcs=[fem.dirichletbc(given, dofs), fem.dirichletbc(0.0, dofs, W)],
    kind="nest",
    petsc_options=OPTIONS,
    petsc_options_prefix="continuous_",
    jit_options={"cffi_extra_compile_args": ["-O3", "-march=native"]},
)
state, _ = problem.solve()
seconds, memory = now() - start, peak_memory()

report(
    seconds=seconds,
    **memory,
    q=hdg.l2_norm(grad(state - exact_y), quadrature_degree=2 * degree + 2),
    y=hdg.l2_norm(state - exact_y, quadrature_degree=2 * degree + 2),
    iterations=problem.solver.getIterationNumber(),
)
