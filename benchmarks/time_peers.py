"""CPU seconds to a given error in the optimal cost of a problem in time, beside plain DOLFINx.

Both run on one rank with compiled forms at hand. Each tries several degrees, meshes and steps, and
its fastest run counts whose error stays within the goal with more steps too. Name some kinds of
cell to run only those.
"""

import sys
import time
from collections.abc import Callable
from functools import partial
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from contenders.continuous_in_time import optimal_cost
from dolfinx import mesh
from running import header, row
from scipy.integrate import solve_ivp
from ufl import pi, sin

import hdg_ocp as hdg

GOALS = (1e-3, 1e-4, 1e-5)
RTOL = 1e-6
HEATER = {
    "gamma": 0.01,
    "diffusion": 0.05,
    "velocity": lambda x: ufl.as_vector([4 * x[1] * (1 - x[1]), 0]),
    "fixed": lambda x: x[0] < 1e-9,
    "value": lambda t: np.sin(np.pi * t) ** 2,
    "controlled": lambda x: (abs(x[0] - 0.375) < 0.125) & (abs(x[1] - 0.5) < 0.25),
    "observed": lambda x: x[0] > 0.5,
    "target": lambda x, t: t,
}
CUBE = {
    "gamma": 0.01,
    "diffusion": 0.1,
    "velocity": lambda x: ufl.as_vector([0, 0, 0]),
    "fixed": lambda x: abs(x - 0.5).max(axis=0) > 0.5 - 1e-9,
    "value": lambda t: 0.0,
    "controlled": lambda x: x[0] > -1,
    "observed": lambda x: x[0] > -1,
    "target": lambda x, t: sin(pi * t) * sin(pi * x[0]) * sin(pi * x[1]) * sin(pi * x[2]),
}
# The pairs of a degree and the cells along an axis: ours, then the continuous elements'.
SPACES = {
    "triangle": (
        [(2, 4), (3, 4), (4, 4), (3, 8)],
        [(2, 4), (3, 4), (4, 4), (5, 4), (3, 8), (4, 8)],
    ),
    "quadrilateral": ([(2, 4), (3, 4), (4, 4)], [(2, 4), (3, 4), (4, 4), (5, 4), (3, 8)]),
    "tetrahedron": ([(3, 2), (4, 2), (5, 2), (4, 3)], [(4, 2), (5, 2), (4, 3), (6, 2), (5, 3)]),
    "hexahedron": ([(3, 2), (3, 3)], [(3, 2), (4, 1), (4, 2), (6, 1)]),
}
STEPS = ((2, 3, 4, 5, 6, 8, 12, 16, 24, 32), (12, 16, 24, 32, 48, 64, 96, 128, 192, 256, 384))


def cube_cost() -> float:
    """The cube's target is one mode, whose Riccati equation gives the cost."""
    decay, gamma = 0.3 * np.pi**2, CUBE["gamma"]

    def rates(t: float, values: np.ndarray) -> list[float]:
        (a, b, _), wanted = values, np.sin(np.pi * t)
        return [
            2 * decay * a + a**2 / gamma - 1,
            (decay + a / gamma) * b + wanted,
            (b**2 / gamma - wanted**2) / 2,
        ]

    return solve_ivp(rates, (1, 0), [0, 0, 0], rtol=1e-11, atol=1e-14).y[2, -1] / 8


def ours(msh: mesh.Mesh, data: dict[str, Any], degree: int, steps: int, rtol: float) -> float:
    """This package's cost."""
    x = ufl.SpatialCoordinate(msh)
    value = (lambda x, t: data["value"](t)) if data["value"](0.5) else 0
    problem = hdg.TransientProblem(
        msh,
        duration=1,
        gamma=data["gamma"],
        diffusion=data["diffusion"],
        velocity=data["velocity"](x),
        boundary=[hdg.Dirichlet(value, on=data["fixed"])],
        control=hdg.DistributedControl(on=data["controlled"]),
        target=hdg.Target(data["target"](x, hdg.time(msh)), on=data["observed"]),
    )
    return hdg.solve(problem, degree=degree, steps=steps, rtol=rtol).cost


def fastest(cell: str, dim: int, contender: Callable[..., float], exact: float) -> list[str]:
    """For each goal, the least seconds, and the degree, the mesh and the steps that took them."""
    create = mesh.create_unit_square if dim == 2 else mesh.create_unit_cube
    create = partial(create, cell_type=getattr(mesh.CellType, cell))
    data, which, runs = HEATER if dim == 2 else CUBE, contender is not ours, []
    for degree, n in SPACES[cell][which]:
        contender(create(MPI.COMM_SELF, *[n] * dim), data, degree, 1, 0.5)
        last = (np.inf, 0.0, "")
        for steps in STEPS[which]:
            start = time.process_time()
            cost = contender(create(MPI.COMM_SELF, *[n] * dim), data, degree, steps, RTOL)
            now = (
                cost / exact - 1,
                time.process_time() - start,
                f"k = {degree}, n = {n}, {steps} steps",
            )
            print(f"{now[2]}: error {now[0]:.1e}, {now[1]:.2f} s", file=sys.stderr)
            runs.append((last[1], max(abs(last[0]), abs(now[0])), last[2]))
            if runs[-1][1] < min(GOALS) or abs(now[0] - last[0]) < abs(now[0]) / 20:
                break
            last = now
    best = (min((run for run in runs if run[1] <= goal), default=None) for goal in GOALS)
    return [f"{run[0]:.2f} ({run[2]})" if run else "not reached" for run in best]


header("cells", "solver", *(f"seconds to {goal:g}" for goal in GOALS))
for cell in sys.argv[1:] or SPACES:
    dim, exact = (3, cube_cost()) if cell.endswith("hedron") else (2, 0.025304905)
    row(cell, "hdg-ocp", *fastest(cell, dim, ours, exact))
    row(cell, "continuous", *fastest(cell, dim, optimal_cost, exact))
