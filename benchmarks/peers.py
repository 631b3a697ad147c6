"""This package beside NGSolve, run in turns so that both meet the same machine."""

import math
import sys
import tempfile
from functools import partial
from pathlib import Path

from running import Figures, header, median, ngsolve_python, ours, python, row, run

# The example, n and k. For the pipe, n is the number of refinements.
CASES: dict[str, tuple[str, int, int]] = {
    "cube16": ("3", 16, 1),
    "cube12-k2": ("3", 12, 2),
    "square256": ("1", 256, 1),
    "hexahedra20": ("hexahedra", 20, 1),
    "gmsh": ("pipe", 1, 1),
    "cube32": ("3", 32, 1),
}
LARGEST = "cube32"
SOLVERS = ("twolevel", "tuned", "bddc")
PHASES = ("mesh and problem", "set up", "eliminate", "precondition", "solve", "recover", "results")


def take_turns(case: str, solvers: list[str], repeats: int, tiny: bool) -> list[Figures]:
    """For each turn, the figures of each contender. A first, small run fills the cache."""
    example, n, degree = CASES[case]
    smallest = 0 if example == "pipe" else 4
    with tempfile.TemporaryDirectory() as folder:

        def arguments(n: int) -> tuple[str, int, int]:
            if example != "pipe":
                return example, n, degree
            run(python(1), "pipe", n, path := str(Path(folder) / f"pipe{n}.npz"))
            return path, n, degree

        ours(*arguments(smallest))
        given = arguments(smallest if tiny else n)
        contenders = {"hdg-ocp": partial(ours, *given)}
        for solver in solvers:
            contenders[f"NGSolve {solver}"] = partial(
                run, ngsolve_python(), "in_ngsolve", *given, solver
            )
        return [{name: go() for name, go in contenders.items()} for _ in range(repeats)]


def peers(cases: list[str], solvers: list[str], repeats: int, largest: int, tiny: bool) -> None:
    """Print the medians, and the range over the turns of the ratio to our seconds."""
    header("case", "contender", "seconds", "times ours", "GiB", "iterations", "error of y")
    phases = {}
    for case in cases:
        # BDDC's coarse problem for the largest case takes too long.
        its_solvers = [solver for solver in solvers if (case, solver) != (LARGEST, "bddc")]
        turns = take_turns(case, its_solvers, largest if case == LARGEST else repeats, tiny)
        results = median(turns)
        own = results["hdg-ocp"]
        for name, result in results.items():
            if not all(math.isclose(result[field], own[field], rel_tol=0.01) for field in "qy"):
                sys.exit(f"{name} and hdg-ocp disagree on {case}: {result}, {own}")
            ratios = [turn[name]["seconds"] / turn["hdg-ocp"]["seconds"] for turn in turns]
            spread = f"{min(ratios):.1f} to {max(ratios):.1f}" if result is not own else ""
            row(case, name, result["seconds"], spread, *map(result.get, ("gib", "iterations", "y")))
        phases[case] = own
    header("case", "trace unknowns", *PHASES)
    for case, own in phases.items():
        row(case, int(own["unknowns"]), *(f"{own['phases'][phase]:.2f}" for phase in PHASES))
