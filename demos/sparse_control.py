"""Stadler's bounded and sparse control, and the trade-off that gamma makes."""

from dataclasses import replace

from mpi4py import MPI

import ufl
from common import Parser, say
from dolfinx import mesh

import hdg_ocp as hdg

output = Parser(__doc__).start().output
msh = mesh.create_unit_square(MPI.COMM_WORLD, 32, 32)
x, y = ufl.SpatialCoordinate(msh)

bounded = hdg.ControlProblem(
    msh,
    target=ufl.sin(2 * ufl.pi * x) * ufl.sin(2 * ufl.pi * y) * ufl.exp(2 * x) / 6,
    gamma=1e-4,
    control=hdg.DistributedControl(lower=-30, upper=30),
)
sparse = replace(bounded, control=replace(bounded.control, sparsity=1e-3))

for name, problem in (("bounded", bounded), ("sparse", sparse)):
    solution = hdg.solve(problem, degree=2)
    say(f"{name} cost: {solution.cost:.6e}, in {solution.report.newton_steps} Newton steps")
    hdg.plot(solution, output / f"{name}.png")

solutions = hdg.sweep(bounded, [1e-2, 1e-3, 3e-4, 1e-4, 1e-5], degree=2)
hdg.plot_trade_off(solutions, output / "trade_off.png")
