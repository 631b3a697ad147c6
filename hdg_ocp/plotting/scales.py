"""Scales and labels that stay legible where values or points nearly coincide."""

from typing import TYPE_CHECKING

import numpy as np

from hdg_ocp.runtime.arrays import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Curves that vary by less than this share of their size are flat, as far as a solve can tell.
FLAT = 1e-6


def widened(low: float, high: float, flat: float) -> tuple[float, float]:
    """A range of values, or a tenth more on each side if it spans only the share ``flat``."""
    if high - low > flat * max(-low, high):
        return low, high
    spread = abs(high) / 10 or 1
    return low - spread, high + spread


def make_legible(axes: "Axes") -> None:
    """Keep a panel of curves from magnifying rounding, and let its ticks show whole values."""
    from matplotlib.ticker import ScalarFormatter

    formatter = axes.yaxis.get_major_formatter()
    is_graph = axes.name == "rectilinear" and axes.get_aspect() == "auto"
    if is_graph and isinstance(formatter, ScalarFormatter):
        formatter.set_useOffset(False)
        if (limits := widened(*axes.get_ylim(), FLAT)) != axes.get_ylim():
            axes.set_ylim(limits)


def stacked(heights: Array, gap: float) -> Array:
    """Increasing heights, each raised as little as leaves a gap to the one below."""
    rungs = gap * np.arange(len(heights))
    return np.maximum.accumulate(heights - rungs) + rungs
