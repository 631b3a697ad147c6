"""Time against error, beside what a FEniCSx user would write without this package."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from running import Figures, header, median, ours, python, row, run

# The errors at which the times are compared, for the flux and for the state.
ERRORS = {"q": (1e-3, 1e-4, 1e-5), "y": (1e-5, 1e-6, 1e-7)}
TITLES = {"q": "flux", "y": "state"}


def continuous(n: int, degree: int) -> Figures:
    """Continuous elements."""
    return run(python(2), "continuous", 3, n, degree)


CONTENDERS: dict[str, tuple[Callable[[int], Figures], tuple[int, ...]]] = {
    "hdg-ocp, k = 1": (partial(ours, 3, degree=1, route="post"), (8, 16, 28)),
    "hdg-ocp, k = 2": (partial(ours, 3, degree=2, route="post"), (5, 10, 20)),
    "hdg-ocp, k = 3": (partial(ours, 3, degree=3, route="post"), (3, 6, 12)),
    "uncondensed HDG, MUMPS, k = 2": (partial(ours, 3, degree=2, route="whole"), (3, 5, 7)),
    "continuous P2": (partial(continuous, degree=2), (8, 16, 32)),
    "continuous P3": (partial(continuous, degree=3), (5, 10, 20)),
}


def precision(repeats: int, output: Path) -> None:
    """Example 3: print the time to given errors, and draw the curves."""
    figure = Figure(figsize=(10, 4), layout="constrained")
    panels = dict(zip(ERRORS, figure.subplots(1, 2, sharey=True), strict=True))
    header("seconds to an error of", *(f"{TITLES[f]} {e:.0e}" for f in ERRORS for e in ERRORS[f]))
    for label, (contender, sizes) in CONTENDERS.items():
        contender(2)
        runs = [median([contender(n) for _ in range(repeats)]) for n in sizes]
        seconds, cells = np.array([r["seconds"] for r in runs]), []
        for field, axes in panels.items():
            errors = np.array([r[field] for r in runs])
            axes.loglog(errors, seconds, "o-" if "hdg-ocp" in label else "s--", label=label)
            # Between the runs, never beyond them.
            found = np.interp(-np.log(ERRORS[field]), -np.log(errors), np.log(seconds), -99, 99)
            cells += [
                f"< {seconds[0]:.2g}"
                if t == -99
                else f"> {seconds[-1]:.2g}"
                if t == 99
                else f"{np.exp(t):.2g}"
                for t in found
            ]
        row(label, *cells)
    for field, axes in panels.items():
        axes.set(xlabel=f"L2 error of the {TITLES[field]}")
        axes.invert_xaxis()
        axes.grid(alpha=0.3)
    panels["q"].set(ylabel="seconds on 2 ranks")
    figure.legend(*panels["q"].get_legend_handles_labels(), loc="outside right center")
    output.mkdir(parents=True, exist_ok=True)
    figure.savefig(output / "work_precision.png", dpi=100)
