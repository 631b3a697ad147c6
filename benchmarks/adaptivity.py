"""The tables of docs/accuracy.md. Name some of ratios, times, loops and hard, or get all."""

import math
import sys
import time
from pathlib import Path
from typing import Any

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))

import accuracy_samples as samples
import running

import hdg_ocp as hdg

COMM = samples.COMM
# The largest uniform mesh that is solved; beyond it, the curve is extrapolated.
UNIFORM_UNKNOWNS = 400_000
REPEATS = 4


def row(*cells: object) -> None:
    """Print a row of a Markdown table, once."""
    if COMM.rank == 0:
        running.row(*cells)


def header(*cells: str) -> None:
    """Start a Markdown table."""
    if COMM.rank == 0:
        running.header(*cells)


def timed(function: Any, *arguments: Any, **options: Any) -> tuple[Any, float]:
    """A call's result, and its least seconds in a few runs. On one rank, those of the processor."""
    clock, seconds = time.process_time if COMM.size == 1 else time.perf_counter, []
    for _ in range(REPEATS):
        start = clock()
        result = function(*arguments, **options)
        seconds.append(clock() - start)
    return result, min(seconds)


def ratios() -> None:
    """The estimate over the true error, and in brackets the true error over the cost."""
    columns = [(1, 0), (1, 1), (1, 2), (2, 0), (2, 1), (2, 2)]
    header("Problem", *(f"k = {k}, n = {4 * 2**level}" for k, level in columns))
    for name, (make, cost) in samples.REFERENCES.items():
        entries = []
        for degree, level in columns:
            solution = hdg.solve(make((10 if "Graetz" in name else 4) * 2**level), degree=degree)
            error = cost - solution.cost
            ratio = hdg.estimate(solution).cost_error / error
            entries.append(f"{ratio:.2f} ({abs(error) / cost:.0e})".replace("e-0", "e-"))
        row(name, *entries)


def times() -> None:
    """The seconds of an estimate beside those of its solve."""
    header("Problem", "Degree", "Unknowns", "Solve", "Estimate", "Ratio")
    for make, n, degree in (
        (samples.l_shape, 48, 1),
        (samples.l_shape, 48, 2),
        (samples.sparse, 64, 2),
        (samples.fichera, 5, 1),
        (samples.fichera, 4, 2),
    ):
        solution, solving = timed(hdg.solve, make(n), degree=degree)
        seconds = timed(hdg.estimate, solution)[1]
        unknowns = solution.report.trace_unknowns
        row(make.__name__, degree, unknowns, solving, seconds, seconds / solving)


def loops() -> None:
    """Adaptive against uniform refinement at degree 2."""
    header(
        *("Problem", "Tolerance", "Meshes", "Unknowns", "True error", "Uniform unknowns"),
        *(
            "Seconds",
            "Over the last solve",
            "Over that by auto",
            "Iterations",
            "Uniform iterations",
        ),
    )
    for name, n, tolerances in (
        ("L shape", 4, (1e-6, 1e-8)),
        ("Graetz, flux control", 10, (1e-4,)),
    ):
        make, cost = samples.REFERENCES[name]
        even = [hdg.solve(make(n), degree=2, method="multigrid")]
        while 4 * even[-1].report.trace_unknowns < UNIFORM_UNKNOWNS:
            even.append(hdg.solve(make(n * 2 ** len(even)), degree=2, method="multigrid"))
        (few, large), (many, small) = (
            (s.report.trace_unknowns, 1 - s.cost / cost) for s in even[-2:]
        )
        exponent = math.log(many / few) / math.log(large / small)
        for tolerance in tolerances:
            solution, seconds = timed(hdg.adapt, make(n), degree=2, tolerance=tolerance)
            again, last = timed(hdg.solve, solution.problem, degree=2, method="multigrid")
            by_default = timed(hdg.solve, solution.problem, degree=2)[1]
            row(
                *(name, tolerance, len(solution.history), solution.report.trace_unknowns),
                *(abs(1 - solution.cost / cost), many * (small / tolerance) ** exponent),
                *(seconds, seconds / last, seconds / by_default),
                *(again.report.iterations, even[-1].report.iterations),
            )


def hard() -> None:
    """A boundary layer and a corner in 3D, each against a uniform mesh of the same size."""
    for make, n, tolerance, cost in (
        (samples.layers, 8, 1e-4, samples.layers_cost()),
        (samples.fichera, 2, 2e-4, None),
    ):
        solution = hdg.adapt(make(n), degree=2, tolerance=tolerance, method="multigrid")
        first, last = solution.history[0], solution.history[-1]
        cost = cost or last.cost + last.cost_error
        growth = (last.trace_unknowns / first.trace_unknowns) ** (
            1 / solution.problem.mesh.topology.dim
        )
        even = hdg.solve(make(math.ceil(n * growth)), degree=2, method="multigrid")
        header(make.__name__, "Unknowns", "Cost", "Estimated error", "Error", "Iterations")
        for level in solution.history:
            errors = (level.cost_error / cost, 1 - level.cost / cost)
            count = solution.report.iterations if level is last else ""
            row("adapted", level.trace_unknowns, f"{level.cost:.7g}", *errors, count)
        report = even.report
        row(
            "uniform",
            report.trace_unknowns,
            f"{even.cost:.7g}",
            "",
            1 - even.cost / cost,
            report.iterations,
        )
        hdg.plot_history(solution, f"results/{make.__name__}.png")


TABLES = {"ratios": ratios, "times": times, "loops": loops, "hard": hard}
for table in sys.argv[1:] or TABLES:
    TABLES[table]()
