"""Iterations of `multigrid` to 1e-10, and Newton steps. Run it under mpirun."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import mesh

import hdg_ocp as hdg

COMM = MPI.COMM_WORLD
SIZES = {2: 128, 3: 16}
UNSTRUCTURED = {2: "demos/channel.msh", 3: "tests/pipe.msh"}
GAMMAS = (1, 1e-2, 1e-4, 1e-6, 1e-8, 1e-10)
DIFFUSIONS = (1, 1e-2, 1e-3, 1e-5, 1e-7, 1e-9)


def box(dim: int, n: int, height: float = 1) -> mesh.Mesh:
    """Simplices in the unit box, squeezed along y."""
    msh = mesh.create_unit_cube(COMM, n, n, n) if dim == 3 else mesh.create_unit_square(COMM, n, n)
    msh.geometry.x[:, 1] *= height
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


def inclusion(x: np.ndarray) -> np.ndarray:
    """A diffusion of 1e4 in the middle, and of 1 around it."""
    return np.where(((abs(x - 0.5) < 0.25) | (x == 0)).all(axis=0), 1e4, 1)


def checkerboard(x: np.ndarray) -> np.ndarray:
    """A diffusion of 1 and 1e4 on 4^d boxes."""
    return np.where(np.floor(4 * x).sum(axis=0) % 2, 1e4, 1)


for dim, n in SIZES.items():
    row(f"**{dim}D, n = {n}; gamma**", GAMMAS)
    for k in range(4):
        msh = box(dim, n if k < 2 else n // 2)
        row(f"k = {k}" + ", n halved" * (k >= 2), (solve(msh, k, gamma=g) for g in GAMMAS))
    msh = hdg.read_mesh(Path(__file__).parents[1] / UNSTRUCTURED[dim]).mesh
    for k in (1, 3):
        row(f"Gmsh mesh, k = {k}", (solve(msh, k, gamma=g) for g in GAMMAS))
    for jumps in (inclusion, checkerboard):
        row(jumps.__name__, (solve(box(dim, n), gamma=g, diffusion=jumps) for g in GAMMAS))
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
