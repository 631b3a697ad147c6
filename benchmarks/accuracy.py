"""The figures of docs/verification.md that are too slow for the tests. Run it under mpirun."""

import sys
from collections import defaultdict
from pathlib import Path

sys.path.append(str(Path(__file__).parents[1] / "tests"))
sys.path.append(str(Path(__file__).parents[1] / "demos"))

from common import say
from problem_samples import everything, independent_errors, orders, shuffled, unit
from tables import paper_errors

import hdg_ocp as hdg


def errors_of(example: hdg.Manufactured, **options: object) -> dict[str, float]:
    """The errors before and after postprocessing."""
    solution = hdg.solve(example.problem, **options)
    post = example.errors(hdg.postprocess(solution))
    return example.errors(solution) | {"y_post": post["y"], "z_post": post["z"]}


def row(*cells: object) -> None:
    """Print a row of a Markdown table."""
    say("| " + " | ".join(map(str, cells)) + " |")


reference, published = independent_errors(), paper_errors()
ours = {
    (number, k, n): errors_of(hdg.paper_example(number, n), degree=k, tau=1)
    for number, k, n in reference
}
differences = defaultdict(list)
for key, errors in reference.items():
    for name, value in errors.items():
        kind = "postprocessed" if "post" in name else "n <= 4" if key[2] <= 4 else "n > 4"
        differences[kind].append(abs(ours[key][name] / value - 1))
for kind, values in differences.items():
    say(f"Largest relative difference from the independent errors, {kind}: {max(values):.1e}")

say("\nErrors of q, p, y and z, ours and the paper's")
for key, theirs in published.items():
    row(*key, *(f"{ours[key][name]:.2e} ({float(theirs[name]):.2e})" for name in "qpyz"))

say("\nOrders of q, p, y, z, u, y* and z* between the two finest meshes")
for number, k in dict.fromkeys(key[:2] for key in ours):
    sizes = [key[2] for key in ours if key[:2] == (number, k)]
    found = orders([ours[number, k, n] for n in sizes])
    row(number, k, sizes[-1], *(f"{order:.2f}" for order in found.values()))

say("\nOrders of q, y and y* with all coefficients and boundaries, on regular and distorted cells")
for cell, degrees, n in (
    ("triangle", (0, 1, 2), 64),
    ("quadrilateral", (0, 1, 2), 64),
    ("tetrahedron", (1,), 16),
    ("hexahedron", (1,), 16),
):
    for k in degrees:
        cells = []
        for make in (unit, shuffled):
            found = orders([errors_of(everything(make(cell, m)), degree=k) for m in (n // 2, n)])
            cells.append(", ".join(f"{found[f]:.2f}" for f in ("q", "y", "y_post")))
        row(cell, k, n, *cells)
