"""The figures of docs/performance.md, as Markdown tables. Leave the machine idle meanwhile."""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

from peers import CASES, SOLVERS, peers
from precision import precision
from running import HERE, TIMEOUT, header, median, ours, python, row, run

SMALL_SOLVE = """
import hdg_ocp as hdg
from dolfinx import mesh
from mpi4py import MPI
msh = mesh.create_unit_square(MPI.COMM_WORLD, 32, 32)
hdg.solve(hdg.ControlProblem(msh, target=1, gamma=1e-4, velocity=(1, 1)))
"""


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
    """Cold and warm starts on one rank."""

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


def again(repeats: int, tiny: bool) -> None:
    """A second solve for another target, and a solve with bounds, beside the first."""
    titles = ("second", "its Krylov solve", "the rest, % of the first")
    header("dimension, n", "first", *titles, "with bounds", "Newton steps", "times the first")
    for dim, n in ((2, 256), (3, 24)):
        run(python(2), "again", dim, 2)
        times = median([run(python(2), "again", dim, 4 if tiny else n) for _ in range(repeats)])
        first, second, krylov, bounded = map(times.get, ("first", "second", "krylov", "bounded"))
        rest = 100 * (second - krylov) / first
        row((dim, n), first, second, krylov, rest, bounded, times["steps"], bounded / first)


def iterations() -> None:
    """Iteration counts, which need no repeats."""
    subprocess.run([*python(2), HERE / "iterations.py"], check=True, timeout=TIMEOUT)


def main() -> None:
    """Run the sections that the command line names."""
    sections: dict[str, Callable[[], None]] = {
        "peers": lambda: peers(
            given.cases, given.solvers, given.repeats, given.largest or given.repeats, given.tiny
        ),
        "again": lambda: again(given.repeats, given.tiny),
        "growth": lambda: growth(given.repeats),
        "ranks": lambda: ranks(given.repeats),
        "waiting": lambda: waiting(given.repeats),
        "iterations": iterations,
        "precision": lambda: precision(given.repeats, given.output),
    }
    parser = argparse.ArgumentParser(description=__doc__)
    option = parser.add_argument
    option("--only", nargs="+", choices=sections, default=list(sections), help="the sections")
    option("--repeats", type=int, default=3, help="runs per median")
    option("--cases", nargs="+", choices=CASES, default=list(CASES), help="those of peers")
    option("--solvers", nargs="*", choices=SOLVERS, default=list(SOLVERS), help="NGSolve's")
    option("--largest", type=int, help="runs of the largest case of peers, if not --repeats")
    option("--tiny", action="store_true", help="only check that peers and again work")
    option("--output", type=Path, default="results", help="the folder for the plot")
    given = parser.parse_args()
    for name in given.only:
        print(f"\n## {name}", flush=True)
        sections[name]()


if __name__ == "__main__":
    main()
