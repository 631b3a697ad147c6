"""A first solve, a second for another target, and one with bounds: DIMENSION N. Prints JSON."""

import sys
from dataclasses import replace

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
    solver.solve()
    first = now()
    frequency.value = 5
    phases = solver.solve().report.seconds
    second = now()

bounded = replace(problem, control=hdg.DistributedControl(lower=-10, upper=30))
before = now()
steps = hdg.solve(bounded).report.newton_steps
report(
    first=first - start,
    second=second - first,
    krylov=phases["solve"],
    bounded=now() - before,
    steps=steps,
    phases=phases,
)
