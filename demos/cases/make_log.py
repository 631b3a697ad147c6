"""Write quench.csv, the log that quench.toml fits: made-up readings of three thermocouples.

They come from a finer mesh and shorter steps than the fit has, with a noise of 0.5 K.
"""

from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx import mesh

import hdg_ocp as hdg

CONDUCTIVITY, TRANSFER, NOISE = 16.2, 850.0, 0.5
POINTS = [(0.0, 0.02), (0.012, 0.02), (0.018, 0.036)]
times = np.arange(2.0, 121.0, 2.0)

half = mesh.create_rectangle(MPI.COMM_WORLD, [(0, 0), (0.02, 0.04)], (24, 48))
problem = hdg.TransientProblem(
    half,
    axisymmetric=True,
    duration=120,
    capacity=3.95e6,
    initial=500,
    diffusion=CONDUCTIVITY,
    target=hdg.PointTarget(POINTS, 0, times=times),
    boundary=[
        hdg.Robin(TRANSFER, ambient=25, on=[lambda x: x[0] > 0.01999, lambda x: x[1] > 0.03999])
    ],
)
readings = hdg.solve_state(problem, degree=2, steps=120).samples[0].readings
readings = readings + np.random.default_rng(1).normal(0, NOISE, readings.shape)
if MPI.COMM_WORLD.rank == 0:
    np.savetxt(
        Path(__file__).with_name("quench.csv"),
        np.column_stack([times, readings]),
        fmt=["%g", "%.1f", "%.1f", "%.1f"],
        delimiter=",",
        header="time (s),core (degC),middle (degC),edge (degC)",
        comments="",
    )
