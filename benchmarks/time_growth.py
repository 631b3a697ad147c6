"""How the seconds and the memory of a problem in time grow: `steps` or `memory`, on one rank."""

import logging
import resource
import sys
import time
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import mesh

import hdg_ocp


def measure(msh: mesh.Mesh, gamma: float, **options: Any) -> None:
    """Print the work for a control and a target that fill the domain."""
    problem = hdg_ocp.TransientProblem(
        msh, duration=1, gamma=gamma, diffusion=0.1, target=lambda x, t: np.sin(3 * t) * x[0]
    )
    start = time.process_time()
    report = hdg_ocp.solve(problem, **options).report
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    print(
        f"{report.trace_unknowns} trace unknowns, {options['steps']} steps: {report.iterations} "
        f"pairs of sweeps, {time.process_time() - start:.1f} CPU seconds, {peak:.2f} GiB at most"
    )


if sys.argv[1:] == ["memory"]:
    # More iterations and tighter solves would take longer, and no more memory.
    logging.basicConfig(level=logging.INFO)
    cube = mesh.create_unit_cube(MPI.COMM_WORLD, 20, 20, 21)
    measure(cube, gamma=1, steps=200, rtol=0.01, petsc_options={"ksp_rtol": 1e-3})
else:
    for steps in (1, 100, 1000):  # The first run compiles.
        measure(mesh.create_unit_square(MPI.COMM_WORLD, 8, 8), gamma=0.01, steps=steps, rtol=1e-3)
