"""Tables of errors and orders for the paper's examples."""

import csv
import time
from pathlib import Path

import numpy as np
from common import Parser, say

import hdg_ocp as hdg

# y* and z* are postprocessed.
COLUMNS = ("q", "p", "y", "z", "u", "y*", "z*")


def main(description: str | None, examples: list[int], sizes: list[int], full: list[int]) -> None:
    """Print a table for each example and degree that the command line asks for."""
    parser = Parser(description)
    parser.add_argument("--examples", type=int, nargs="+", choices=examples, default=examples)
    parser.add_argument("--degrees", type=int, nargs="+", default=[0, 1], metavar="K")
    parser.add_argument("--sizes", type=int, nargs="+", metavar="N", help="cells along an edge")
    parser.add_argument("--method", choices=["auto", "multigrid", "fieldsplit", "direct"])
    parser.add_argument("--full", action="store_true", help="all the rows of the paper's tables")
    parser.add_argument("--paper", action="store_true", help="show the paper's errors too")
    parser.add_argument("--plot", action="store_true", help="draw the errors")
    parser.set_defaults(method="multigrid")
    arguments = parser.start()
    sizes = sorted(set(arguments.sizes or (full if arguments.full else sizes)))
    published = paper_errors() if arguments.paper else {}
    for number in arguments.examples:
        errors = {
            f"k = {degree}": table(number, degree, sizes, arguments.method, published)
            for degree in arguments.degrees
        }
        if arguments.plot:
            hdg.plot_convergence(sizes, errors, path := arguments.output / f"example{number}.png")
            say(f"Drew {path}")


def table(number: int, degree: int, sizes: list[int], method: str, published: dict) -> list[dict]:
    """Print each row as it finishes, and return the errors."""
    say(f"\nExample {number}, k = {degree}: L2 errors, and their orders")
    say("   n  unknowns" + "".join(f"  {name:13}" for name in COLUMNS) + "  its  seconds")
    rows = []
    for i, n in enumerate(sizes):
        start = time.perf_counter()
        example = hdg.paper_example(number, n)
        solution = hdg.solve(example.problem, degree=degree, tau=1, method=method)
        seconds = time.perf_counter() - start
        post = example.errors(hdg.postprocess(solution))
        rows.append(example.errors(solution) | {"y*": post["y"], "z*": post["z"]})

        line = f"{n:4}{solution.report.trace_unknowns:10}"
        for name in COLUMNS:
            gain = np.log(rows[i - 1][name] / rows[i][name])
            order = f"{gain / np.log(n / sizes[i - 1]):4.2f}" if i else ""
            line += f"  {rows[i][name]:.2e} {order:4}"
        say(f"{line}{solution.report.iterations:5}{seconds:9.2f}")
        if row := published.get((number, degree, n)):
            say(f"{'paper':>14}" + "".join(f"  {float(row[name]):.2e}     " for name in "qpyz"))
    return rows


def paper_errors() -> dict[tuple[int, int, int], dict[str, str]]:
    """The rows of the paper's tables, by example, degree and n."""
    lines = (Path(__file__).parent / "paper_errors.csv").read_text().splitlines()
    rows = csv.DictReader(lines[1:])
    return {(int(row["example"]), int(row["degree"]), int(row["n"])): row for row in rows}
