"""Two heaters keep a channel's outlet at 20 degrees while a cold pulse passes through its inlet."""

from mpi4py import MPI

import numpy as np
from common import Parser, say
from dolfinx import mesh

import hdg_ocp as hdg

output = Parser(__doc__).start().output
msh = mesh.create_rectangle(MPI.COMM_WORLD, [(0, 0), (4, 1)], [24, 6])

# Each heater is a shape in space, so the unknowns are two curves in time.
heaters = [lambda x, a=a: np.exp(-8 * (x[0] - a) ** 2) for a in (1, 2.5)]
inlet = hdg.Dirichlet(lambda x, t: 20 - 5 * np.exp(-4 * (t - 1.25) ** 2), on=lambda x: x[0] < 1e-9)
problem = hdg.TransientProblem(
    msh,
    duration=6,
    initial=20,
    diffusion=0.1,
    velocity=lambda x: (6 * x[1] * (1 - x[1]), 0),
    boundary=[inlet],
    control=hdg.DistributedControl(shapes=heaters, lower=0, upper=4),
    target=hdg.PointTarget([(4, 0.5), (4, 0.1)], values=20),
    gamma=1e-2,
)

unheated = hdg.solve_state(problem, 0, steps=24)
heated = hdg.solve(problem, steps=24, rtol=1e-4)
for name, run in (("without", unheated), ("with", heated)):
    say(f"greatest miss at the outlet {name} the heaters: {abs(run.readings - 20).max():.3f}")
say(f"greatest powers: {heated.amplitudes.max(axis=0).round(2)}")

hdg.write(heated, output / "cold_pulse.pvd")
hdg.plot(heated, output / "cold_pulse.png", units={"state": "°C", "readings": "°C"})
