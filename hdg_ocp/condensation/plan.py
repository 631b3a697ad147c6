"""The order in which a cell's unknowns are eliminated, and the zeros that this leaves."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hdg_ocp.condensation.blocks import CELL, TRACE
from hdg_ocp.condensation.kernels import Kernel

# Unknowns are eliminated up to this many at a time.
LARGEST_PANEL = 16


class Plan(NamedTuple):
    """The fields of these names in an ``hdg_system``."""

    position: NDArray[np.int32]
    component_size: int
    panel_size: int
    pattern: NDArray[np.uint8]


def plan_elimination(
    kernels: list[Kernel], order: NDArray[np.integer], sides: int, facet_size: int
) -> Plan:
    """The plan for the kernels of a matrix, and an order of the cell unknowns."""
    n, size = len(order), len(order) + sides * facet_size
    position = np.append(np.argsort(order), np.arange(n, size)).astype(np.int32)
    # A row for each side.
    places = {CELL: position[None, :n], TRACE: position[n:].reshape(sides, facet_size)}
    pattern, run = np.eye(size, dtype=bool), 1
    for kernel in kernels:
        for test, trial in kernel.couplings:
            rows, columns = places[kernel.row][:, test], places[kernel.column][:, trial]
            pattern[rows[:, :, None], columns[:, None, :]] = True
            if kernel.row == CELL:
                run = max(run, len(test))

    # The unknowns of a component have the same zeros, so no panel should straddle two.
    panel_size = max(count for count in range(1, LARGEST_PANEL + 1) if run % count == 0)
    for first in range(0, n, panel_size):
        rest, pivots = pattern[first:, first:], slice(min(panel_size, n - first))
        rest |= np.outer(rest[:, pivots].any(axis=1), rest[pivots].any(axis=0))
    return Plan(position, run, panel_size, pattern.view(np.uint8))
