"""Iterations of `multigrid` to 1e-10, and Newton steps: mpirun -n 2 python benchmarks/iterations.py"""

from collections.abc import Iterable
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import mesh

import hdg_ocp as hdg

COMM = MPI.COMM_WORLD
GAMMAS = (1, 1e-2, 1e-4, 1e-6, 1e-8, 1e-10)
DIFFUSIONS = (1, 1e-2, 1e-3, 1e-5, 1e-7, 1e-9)


def box(dim: int, n: int, height: float = 1, distortion: float = 0) -> mesh.Mesh:
    """Simplices in the unit box, squeezed along y, or with their vertices moved irregularly."""
    msh = mesh.create_unit_cube(COMM, n, n, n) if dim == 3 else mesh.create_unit_square(COMM, n, n)
    x = msh.geometry.x[:, :dim]
    noise = np.sin(1e4 * x @ np.array([[1, 2.3, 3.1], [4.7, 1.9, 2], [3, 5.3, 1.3]])[:dim, :dim])
    x += distortion / n * noise * (abs(x - 0.5) < 0.499)
    x[:, 1] *= height
    return msh


def solve(msh: mesh.Mesh, degree: int = 1, flow: str = "straight", **data: Any) -> hdg.Report:
    """A problem whose solution is not smooth."""
    x, dim = ufl.SpatialCoordinate(msh), msh.topology.dim
    velocity = (1, 0.6, 0.3) if flow == "straight" else (0.5 - x[1], x[0] - 0.5, 0)
    data = {"gamma": 1, "target": ufl.sin(3 * x[0]) + x[1], "velocity": velocity[:dim], **data}
    return hdg.solve(hdg.ControlProblem(msh, **data), degree=degree, method="multigrid").report


def row(label: str, entries: Iterable[Any]) -> None:
    """Print a row of a Markdown table. A solve that fails ends it."""
    cells = [label]
    try:
        for entry in entries:
            cells.append(str(getattr(entry, "iterations", entry)))
    except hdg.ConvergenceError:
        cells.append("fails")
    if COMM.rank == 0:
        print("| " + " | ".join(cells) + " |", flush=True)


def checkerboard(x: np.ndarray) -> np.ndarray:
    """A diffusion of 1 and 1e4 on 4^d boxes."""
    return np.where(np.floor(4 * x).sum(axis=0) % 2, 1e4, 1)


SIZES = {2: 128, 3: 16}
for dim, n in SIZES.items():
    row(f"**{dim}D, n = {n}; gamma**", GAMMAS)
    for k in range(4):
        msh = box(dim, n if k < 2 else n // 2)
        row(f"k = {k}" + ", n halved" * (k >= 2), (solve(msh, k, gamma=g) for g in GAMMAS))
    row("distorted", (solve(box(dim, n, distortion=0.25), gamma=g) for g in GAMMAS))
    row("jumps of 1e4", (solve(box(dim, n), gamma=g, diffusion=checkerboard) for g in GAMMAS))
    row("cells of 1:100", (solve(box(dim, n, height=0.01), gamma=g) for g in GAMMAS))
    row(f"**{dim}D, gamma = 1; diffusion**", DIFFUSIONS)
    for flow in ("straight", "rotating"):
        row(flow, (solve(box(dim, n), flow=flow, diffusion=d) for d in DIFFUSIONS))

row("**Newton steps (most iterations in one); gamma**", GAMMAS[1:5])
for n, diffusion in ((32, 1), (64, 1), (64, 1e-3)):
    bounds = {"control": hdg.DistributedControl(lower=0, upper=30 * diffusion**0.5)}
    reports = (solve(box(2, n), gamma=g, diffusion=diffusion, **bounds) for g in GAMMAS[1:5])
    entries = (f"{r.newton_steps} ({max(r.iterations_per_step)})" for r in reports)
    row(f"2D, n = {n}, diffusion {diffusion:g}", entries)
