"""Iterations of `multigrid` to 1e-10, and Newton steps. Run it under mpirun."""

import argparse
import time
from collections.abc import Callable, Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

from mpi4py import MPI

import ufl
from hard_problems import MATERIALS_AND_MESHES, TERMS, box, plain, uniform

import hdg_ocp as hdg

SIZES = {2: 128, 3: 16}
UNSTRUCTURED = {2: "demos/channel.msh", 3: "tests/pipe.msh"}
GAMMAS = (1, 1e-4, 1e-6, 1e-8)
DIFFUSIONS = (1e-2, 1e-5, 1e-9)


def row(label: str, entries: Iterable[Any]) -> None:
    """Print a row of a Markdown table. A solve that fails ends it."""
    cells = [label]
    try:
        cells.extend(map(str, entries))
    except hdg.ConvergenceError:
        cells.append("fails")
    if MPI.COMM_WORLD.rank == 0:
        print("| " + " | ".join(cells) + " |", flush=True)


def solve(problem: hdg.ControlProblem, degree: int = 1, **changes: Any) -> hdg.Report:
    """From a cold start."""
    return hdg.solve(replace(problem, **changes), degree=degree, method="multigrid").report


def by_gamma(label: str, problems: Iterable[hdg.ControlProblem], degree: int = 1) -> None:
    """The most iterations of one linear solve, for each problem and gamma."""
    reports = (solve(problem, degree, gamma=gamma) for problem in problems for gamma in GAMMAS)
    row(label, (max(report.iterations_per_step) for report in reports))


def gammas() -> None:
    """By degree and gamma."""
    row("gamma in 2D, then in 3D", GAMMAS * 2)
    for k in range(4):
        by_gamma(f"k = {k}", (uniform(dim, n if k < 2 else n // 2) for dim, n in SIZES.items()), k)
    paths = (Path(__file__).parents[1] / path for path in UNSTRUCTURED.values())
    by_gamma("Gmsh mesh", (plain(hdg.read_mesh(path).mesh) for path in paths))


def terms() -> None:
    """Other controls, targets and constraints, at half the size."""
    row("gamma in 2D, then in 3D", GAMMAS * 2)
    for name in given.problems or TERMS:
        by_gamma(name, (TERMS[name](dim, n // 2) for dim, n in SIZES.items()))


def flows() -> None:
    """By diffusion."""
    row("diffusion in 2D, then in 3D", DIFFUSIONS * 2)
    straight, rotating = [uniform(dim, n) for dim, n in SIZES.items()], []
    for dim, n in SIZES.items():
        x = ufl.SpatialCoordinate(msh := box(*[n] * dim))
        rotating.append(plain(msh, velocity=(0.5 - x[1], x[0] - 0.5, 0)[:dim]))
    for name, problems in {"straight": straight, "rotating": rotating}.items():
        row(name, (solve(p, diffusion=d).iterations for p in problems for d in DIFFUSIONS))


def hard() -> None:
    """At half and full size, with the time over that of the plain problem, per unknown."""

    def measure(make: Callable, dim: int) -> tuple[str, float]:
        half = solve(make(dim, SIZES[dim] // 2), given.degree)
        problem, start = make(dim, SIZES[dim]), time.perf_counter()
        full = solve(problem, given.degree)
        seconds = time.perf_counter() - start
        return f"{half.iterations}, {full.iterations}", seconds / full.trace_unknowns

    row(f"k = {given.degree}", ("2D", "time", "3D", "time"))
    usual = {dim: min(measure(uniform, dim)[1] for _ in range(2)) for dim in SIZES}
    for name in given.problems or MATERIALS_AND_MESHES:
        found = ((dim, *measure(MATERIALS_AND_MESHES[name], dim)) for dim in SIZES)
        row(name, (f"{counts} | {seconds / usual[dim]:.1f}" for dim, counts, seconds in found))


def newton() -> None:
    """With bounds on the control."""
    row("Newton steps (most iterations in one); gamma", GAMMAS[1:])
    for n, diffusion in ((32, 1), (64, 1), (64, 1e-3)):
        control = hdg.DistributedControl(lower=0, upper=30 * diffusion**0.5)
        problem = uniform(2, n, diffusion=diffusion, control=control)
        reports = (solve(problem, gamma=gamma) for gamma in GAMMAS[1:])
        entries = (f"{r.newton_steps} ({max(r.iterations_per_step)})" for r in reports)
        row(f"2D, n = {n}, diffusion {diffusion:g}", entries)


TABLES = {table.__name__: table for table in (gammas, terms, flows, hard, newton)}
parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--only", nargs="+", choices=TABLES, default=list(TABLES), help="the tables")
parser.add_argument("--degree", type=int, default=1, help="that of the hard problems")
parser.add_argument("--problems", nargs="+", help="some rows of the table hard or terms")
given = parser.parse_args()
for chosen in given.only:
    TABLES[chosen]()
