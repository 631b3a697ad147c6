"""The heated channel of Negri, Rozza, Manzoni and Quarteroni, controlled through its walls."""

from dataclasses import replace

from mpi4py import MPI

import numpy as np
import ufl
from common import Parser, say
from dolfinx import mesh

import hdg_ocp as hdg

output = Parser(__doc__).start().output
msh = mesh.create_rectangle(MPI.COMM_WORLD, [(0, 0), (3, 1)], [90, 50])

# The state is singular where the control begins, at (1, 0) and (1, 1): grade the mesh there.
along, across = msh.geometry.x[:, 0] - 1, msh.geometry.x[:, 1] - 0.5
msh.geometry.x[:, 0] = 1 + np.where(along < 0, -(abs(along) ** 3), along**3 / 4)
from_wall = np.clip((0.5 - abs(across)) / 0.3, 0, 1)
msh.geometry.x[:, 1] += 0.3 * np.sign(across) * (from_wall - from_wall**3)

y = ufl.SpatialCoordinate(msh)[1]
heaters = hdg.FluxControl(on=lambda x: (x[0] > 1) & (abs(x[1] - 0.5) > 0.5 - 1e-9))
problem = hdg.ControlProblem(
    msh,
    target=hdg.Target(2.5, on=lambda x: (x[0] > 1) & (abs(x[1] - 0.5) > 0.2)),
    gamma=0.07,
    diffusion=1 / 12,
    velocity=(y * (1 - y), 0),
    boundary=[hdg.Dirichlet(1, on=lambda x: x[0] < 1)],
    control=heaters,
)
say(f"optimal cost: {hdg.solve(problem, degree=2).cost:.6e}")

limited = hdg.solve(replace(problem, control=replace(heaters, lower=0, upper=0.5)), degree=2)
say(f"with 0 <= u <= 0.5: {limited.cost:.6e}")
hdg.write(limited, output / "flux_control.pvd")
hdg.plot(limited, output / "flux_control.png")
