"""The figures of docs/performance.md, as Markdown tables. Leave the machine idle meanwhile."""

import argparse
import math
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

from precision import precision
from running import HERE, TIMEOUT, header, median, ngsolve_python, ours, python, row, run

CASES = [(3, 16, 1), (3, 12, 2), (1, 256, 1), (3, 32, 1)]
PHASES = ("mesh and problem", "set up", "eliminate", "precondition", "solve", "recover", "results")

SMALL_SOLVE = """
import hdg_ocp as hdg
from dolfinx import mesh
from mpi4py import MPI
msh = mesh.create_unit_square(MPI.COMM_WORLD, 32, 32)
hdg.solve(hdg.ControlProblem(msh, target=1, gamma=1e-4, velocity=(1, 1)))
"""


def peers(repeats: int) -> None:
    """This package and NGSolve, in turns."""
    header("example, n, k", "contender", "seconds", "times ours", "GiB", "iterations")
    phases = {}
    for case in CASES:
        contenders = {"hdg-ocp": partial(ours, *case)}
        # BDDC's coarse problem for the largest case takes too long.
        for solver in ("twolevel", "tuned", "bddc")[: 2 if case == CASES[-1] else 3]:
            contenders[f"NGSolve {solver}"] = partial(
                run, ngsolve_python(), "in_ngsolve", *case, solver
            )
        ours(case[0], 2, case[2])
        turns = [{name: go() for name, go in contenders.items()} for _ in range(repeats)]
        results = median(turns)
        own = results["hdg-ocp"]
        for name, result in results.items():
            if not all(math.isclose(result[field], own[field], rel_tol=0.01) for field in "qy"):
                sys.exit(f"{name} and hdg-ocp disagree on {case}: {result}, {own}")
            seconds = result["seconds"]
            row(case, name, seconds, seconds / own["seconds"], result["gib"], result["iterations"])
        phases[case] = own["phases"]
    header("example, n, k", *PHASES)
    for case, seconds in phases.items():
        row(case, *(f"{seconds[phase]:.2f}" for phase in PHASES))


def growth(repeats: int) -> None:
    """Example 3 with k = 1, up to 8 million trace unknowns."""
    header("n", "unknowns", "seconds", "GiB", "microseconds each", "KiB each", "iterations")
    ours(3, 2, 1)
    for n in (16, 24, 32, 48):
        result = median([ours(3, n, 1) for _ in range(repeats)])
        unknowns, seconds, gib = result["unknowns"], result["seconds"], result["gib"]
        each = (1e6 * seconds / unknowns, 2**20 * gib / unknowns)
        row(n, int(unknowns), seconds, gib, *each, result["iterations"])


def ranks(repeats: int) -> None:
    """Example 3 with n = 32 and k = 1, on more and more ranks."""
    header("ranks", "seconds", "iterations", "GiB on the largest rank, above that for n = 2")
    for count in (1, 2, 4, 8, 16):
        idle = ours(3, 2, 1, ranks=count)["largest_gib"]
        result = median([ours(3, 32, 1, ranks=count) for _ in range(repeats if count <= 4 else 1)])
        row(count, result["seconds"], result["iterations"], result["largest_gib"] - idle)


def waiting(repeats: int) -> None:
    """Cold and warm starts on one rank, and second solves on two."""

    def wall(cache: str) -> float:
        start, environment = time.perf_counter(), {**os.environ, "HDG_OCP_CACHE": cache}
        subprocess.run([sys.executable, "-c", SMALL_SOLVE], check=True, env=environment)
        return time.perf_counter() - start

    def cold_and_warm() -> dict[str, float]:
        with tempfile.TemporaryDirectory() as cache:
            return {"cold cache": wall(cache), "warm cache": wall(cache)}

    header("2D, n = 32, with imports", "seconds")
    for label, seconds in median([cold_and_warm() for _ in range(repeats)]).items():
        row(label, seconds)
    header("dimension, n", "Solver(...)", "first solve", "second solve", "second / first")
    for case in ((2, 256), (3, 24)):
        run(python(2), "again", case[0], 2)
        times = median([run(python(2), "again", *case) for _ in range(repeats)])
        row(case, *times.values(), times["second"] / times["first"])


def iterations(repeats: int) -> None:
    """Iteration counts, which need no repeats."""
    subprocess.run([*python(2), HERE / "iterations.py"], check=True, timeout=TIMEOUT)


def main() -> None:
    """Run the sections that the command line names."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=3, help="runs per median")
    parser.add_argument("--output", type=Path, default="results", help="the folder for the plot")
    sections: dict[str, Callable[[int], None]] = {
        section.__name__: section for section in (peers, growth, ranks, waiting, iterations)
    }
    sections["precision"] = lambda repeats: precision(repeats, arguments.output)
    parser.add_argument("--only", nargs="+", choices=sections, default=list(sections))
    arguments = parser.parse_args()
    for name in arguments.only:
        print(f"\n## {name}", flush=True)
        sections[name](arguments.repeats)


if __name__ == "__main__":
    main()
