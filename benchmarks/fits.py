"""The problem of hIPPYlib's tutorial on a log-conductivity, beside plain DOLFINx, on one rank.

Times are CPU seconds of a second run, when the forms are compiled.
"""

import time
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from contenders.log_conductivity import fit
from dolfinx import fem, mesh
from running import header, row

import hdg_ocp as hdg

GAMMA, START, RTOL = 1e-8, float(np.log(2)), 1e-10


def noisy_data(msh: Any) -> Any:
    """The state for a disc of low conductivity, with a noise of 5 % of its greatest value."""
    x = ufl.SpatialCoordinate(msh)
    disc = ufl.conditional((x[0] - 0.5) ** 2 + (x[1] - 0.5) ** 2 < 0.04, 2, 9)
    state = hdg.solve_state(hdg.ControlProblem(msh, source=1, diffusion=disc)).state
    noise = fem.Function(fem.functionspace(msh, ("Lagrange", 1)))
    deviation = 0.05 * state.x.array.max()
    noise.x.array[:] = np.random.default_rng(1).normal(0, deviation, noise.x.array.size)
    return state + noise


def ours(msh: Any, data: Any, gamma: float, start: float, rtol: float) -> tuple[float, int, int]:
    """The least cost, the Newton steps, and the pairs of solves."""
    m = hdg.ParameterField(msh, start, weight=1e-6, smoothing=1e6)
    problem = hdg.ControlProblem(
        msh, source=1, diffusion=ufl.exp(m), target=data, gamma=gamma, control=m
    )
    found = hdg.solve(problem, rtol=rtol)
    return found.cost, found.report.newton_steps, found.report.iterations


header("n", "solver", "cost", "Newton steps", "pairs of solves", "seconds")
for n in (16, 32, 64, 128):
    square = mesh.create_unit_square(MPI.COMM_SELF, n, n)
    measured = noisy_data(square)
    for name, solver in (("hdg-ocp", ours), ("plain DOLFINx", fit)):
        for _ in range(2):
            began = time.process_time()
            cost, steps, pairs = solver(square, measured, GAMMA, START, RTOL)
        row(n, name, f"{cost:.5e}", steps, pairs, f"{time.process_time() - began:.2f}")
