"""A first solve, and a second one for another target: DIMENSION N. Prints JSON."""

import sys

from measuring import COMM, now, report

# isort: split
import ufl
from dolfinx import fem, mesh

import hdg_ocp as hdg

dim, n = map(int, sys.argv[1:3])
msh = mesh.create_unit_cube(COMM, n, n, n) if dim == 3 else mesh.create_unit_square(COMM, n, n)
frequency = fem.Constant(msh, 3.0)
target = ufl.sin(frequency * ufl.SpatialCoordinate(msh)[0])
problem = hdg.ControlProblem(msh, target=target, gamma=1e-4, velocity=(1,) * dim)

start = now()
with hdg.Solver(problem) as solver:
    built = now()
    solver.solve()
    first = now()
    frequency.value = 5
    solver.solve()
    report(build=built - start, first=first - built, second=now() - first)
