"""What a picture shows of a fit: the parameters found, and the readings beside the measurements."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from hdg_ocp.runtime.arrays import Array
from hdg_ocp.solution.results import Solution, with_error

if TYPE_CHECKING:
    from matplotlib.axes import Axes

PER_LINE, MOST_SHOWN = 3, 12


class Fit(NamedTuple):
    """The lines of a title, and each sensor's reading and measurement."""

    parameters: list[str]
    readings: Array
    measurements: Array


NO_FIT = Fit([], np.empty(0), np.empty(0))


def fit_of(result: Any) -> Fit:
    """The fit of a steady optimum with parameters or parameter fields."""
    if not isinstance(result, Solution):
        return NO_FIT
    if len(result.parameters) or any(c.is_coefficient for c in result.snapshot.controls):
        return Fit(parameter_lines(result), result.readings, result.snapshot.measurements)
    return NO_FIT


def parameter_lines(result: Any) -> list[str]:
    """An optimum's first parameters with their standard errors, as lines of a title."""
    if not isinstance(result, Solution):
        return []
    rows = zip(result.parameter_names, result.parameters, result.parameter_errors, strict=True)
    # Matplotlib would take a name between dollar signs for a formula.
    texts = [f"{name} = {with_error(*numbers)}".replace("$", r"\$") for name, *numbers in rows]
    texts = [text.replace("+/-", "±") for text in texts[:MOST_SHOWN]]
    return [",   ".join(texts[i : i + PER_LINE]) for i in range(0, len(texts), PER_LINE)]


def draw_fit(axes: "Axes", fit: Fit, unit: str) -> None:
    """Mark each sensor's reading and its measurement."""
    axes.plot(fit.measurements, "o", color="0.3", mfc="none", label="measured")
    axes.plot(fit.readings, "+", color="C3", label="fitted")
    axes.set(title="readings", xlabel="sensor", ylabel=unit)
    axes.locator_params(axis="x", integer=True)
    axes.grid(alpha=0.3)
    axes.legend(fontsize="small")
