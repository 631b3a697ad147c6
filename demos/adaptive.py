"""Refine towards the corner of an L until the cost has six right digits."""

from mpi4py import MPI

import numpy as np
import ufl
from basix.ufl import element
from common import Parser, say
from dolfinx import mesh

import hdg_ocp as hdg

EXACT = 0.986286653  # By continuous elements of high degree on graded meshes.

output, comm = Parser(__doc__).start().output, MPI.COMM_WORLD

# Six triangles around the corner, which the first rank gives.
points = np.array([(0, 0), (1, 0), (1, 1), (0, 1), (-1, 1), (-1, 0), (-1, -1), (0, -1)], float)
cells = np.array([(0, i, i + 1) for i in range(1, 7)], np.int64)
mine = slice(None if comm.rank == 0 else 0)
triangle = ufl.Mesh(element("Lagrange", "triangle", 1, shape=(2,)))
msh = mesh.create_mesh(comm, cells[mine], x=points[mine], e=triangle)

solution = hdg.adapt(hdg.ControlProblem(msh, target=1, gamma=0.01), tolerance=1e-6, degree=2)

say("unknowns         cost  estimated error  true error")
for level in solution.history:
    errors = f"{level.cost_error:15.1e}  {EXACT - level.cost:10.1e}"
    say(f"{level.trace_unknowns:8}  {level.cost:.9f}  {errors}")
hdg.plot_history(solution, output / "adaptive.png")
