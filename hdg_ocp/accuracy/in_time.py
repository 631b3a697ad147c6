"""The error of an optimal cost in time, from two more solves (Richardson's method).

    space error = J(degree + 1) - J            time error = 5/4 (J(halved steps) - J)

Halving the steps leaves between 1/8 and 1/4 of their error, since the cost has an order of 2 to 3.
The controls are optimised anew, so that the error of their schedule counts too.
"""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from hdg_ocp.errors import AccuracyWarning
from hdg_ocp.solution.trajectory import Trajectory
from hdg_ocp.solver.interface import solve

EXTRAPOLATION = 5 / 4
# The first solve has this tolerance. It is repeated until it is below this share of what it finds.
FIRST_RTOL, SHARE = 1e-6, 0.1


def errors_in_space_and_time(run: Trajectory, options: Any, richer: Any) -> tuple[float, float]:
    """The two errors, for the solver's options and those of one degree more. Collective."""
    times = np.sort(np.concatenate([run.times, (run.times[:-1] + run.times[1:]) / 2]))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", AccuracyWarning)  # The first solve has given these.
        space, time = change_of_cost(run, richer), change_of_cost(run, {**options, "steps": times})
        # What the optimiser has left is in both changes, and belongs to neither.
        is_rough = run.report.optimality * abs(run.cost) > SHARE * min(abs(space), abs(time))
        left = change_of_cost(run, options) if is_rough and options["rtol"] > FIRST_RTOL else 0
    return space - left, EXTRAPOLATION * (time - left)


def change_of_cost(run: Any, options: Mapping[str, Any]) -> float:
    """By how much the optimal cost changes with other options."""
    rtol, least, found = FIRST_RTOL, min(options["rtol"], FIRST_RTOL), run
    while True:
        found = solve(run.problem, found, **{**options, "rtol": rtol})
        change = found.cost - run.cost
        if rtol * abs(run.cost) <= SHARE * abs(change) or rtol == least:
            return change
        rtol = max(SHARE / 10 * abs(change / run.cost), least)
