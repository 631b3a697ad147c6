"""A heated channel, after Negri, Rozza, Manzoni and Quarteroni (SIAM J. Sci. Comput. 35, 2013)."""

from mpi4py import MPI

import numpy as np
import ufl
from common import Parser, say
from dolfinx import mesh

import hdg_ocp as hdg

output = Parser(__doc__).start().output
msh = mesh.create_rectangle(MPI.COMM_WORLD, [(0, 0), (2.5, 1)], [100, 40])
y = ufl.SpatialCoordinate(msh)[1]

problem = hdg.ControlProblem(
    msh,
    target=[
        hdg.Target(0.6, on=lambda x: (abs(x[0] - 0.5) < 0.3) & (abs(x[1] - 0.5) < 0.2)),
        hdg.Target(1.8, on=lambda x: (x[0] > 1.2) & (abs(x[1] - 0.5) < 0.2)),
    ],
    gamma=0.01,
    diffusion=1 / 15,
    velocity=(y * (1 - y), 0),
    # The outlet is left out, so no heat diffuses through it.
    boundary=[
        hdg.Dirichlet(1, on=lambda x: x[0] < 1),
        hdg.Dirichlet(2, on=lambda x: (x[0] > 1) & np.isclose(abs(x[1] - 0.5), 0.5)),
    ],
)
solution = hdg.solve(problem, degree=2)

say(f"cost without control: {hdg.solve_state(problem, degree=2).cost:.6e}")
say(f"optimal cost: {solution.cost:.6e}")
hdg.write(solution, output / "graetz.pvd")
hdg.plot(solution, output / "graetz.png")
