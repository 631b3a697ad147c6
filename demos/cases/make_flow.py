"""Make `flow.vtu`: Stokes flow in a cavity whose lid moves, by Taylor-Hood elements in DOLFINx.

It stands for a flow solver's output, which `cavity.toml` reads. Run it on one rank.
"""

from pathlib import Path

from mpi4py import MPI

import basix.ufl
import meshio
import numpy as np
import ufl
from dolfinx import fem, mesh, plot
from scipy.sparse.linalg import spsolve

msh = mesh.create_unit_square(MPI.COMM_SELF, 12, 12)
parts = [basix.ufl.element("P", "triangle", 2, shape=(2,)), basix.ufl.element("P", "triangle", 1)]
W = fem.functionspace(msh, basix.ufl.mixed_element(parts))
V, in_W = W.sub(0).collapse()
(u, p), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
# The small last term fixes the level of the pressure.
a = ufl.inner(ufl.grad(u), ufl.grad(v)) - p * ufl.div(v) - q * ufl.div(u) - 1e-9 * p * q
matrix = fem.assemble_matrix(fem.form(a * ufl.dx)).to_scipy().tocsr()

x, y, _ = V.tabulate_dof_coordinates().T
velocity_dofs, values = np.reshape(in_W, (-1, 2)), np.zeros(matrix.shape[0])
values[velocity_dofs[:, 0]] = np.isclose(y, 1) * 16 * x**2 * (1 - x) ** 2
free = np.ones(len(values), dtype=bool)
free[velocity_dofs[np.isclose(x * (1 - x) * y * (1 - y), 0)]] = False
values[free] = spsolve(matrix[free][:, free], -(matrix @ values)[free])

cells, _, points = plot.vtk_mesh(V)
data = {"velocity": np.pad(values[velocity_dofs], ((0, 0), (0, 1)))}
flow = meshio.Mesh(points, {"triangle6": cells.reshape(-1, 7)[:, 1:]}, data)
flow.write(Path(__file__).with_name("flow.vtu"))
