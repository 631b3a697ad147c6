"""The scheme in time: a Runge-Kutta method, with the forms of ``hdg_ocp/forms.py`` in each stage.

A step from y_n at t_n, of length dt, solves for one stage Y_i after the other, at t_n + c_i dt:

    (capacity (Y_i - history_i), w) / (DIAGONAL dt) + B1(Y_i; r, w, mu) = the loads at that time

    history_i = FROM_START_i y_n + sum of FROM_STAGES_ij Y_j
    y_(n+1) = sum of TO_END_i Y_i

The cost takes stage i with the weight dt b_i. The adjoint is the transpose of these three lines.

All stages have one operator. The method is L-stable and of order 3, and its stability function is
positive on the negative axis, so no decaying mode changes its sign. The weights are positive,
which keeps the cost convex. And sum_i b_i a_ij = b_j (1 - c_j), so the adjoint's stages lie at the
same times as the state's, and the optimal cost has order 3 too (Hager, Numer. Math. 87, 2000).
"""

from numbers import Integral
from typing import Any

import numpy as np
import ufl
from ufl.core.expr import Expr

from hdg_ocp.errors import InputError
from hdg_ocp.mesh.measures import Measures
from hdg_ocp.problem.fields import Fields
from hdg_ocp.problem.resolved import ResolvedProblem
from hdg_ocp.runtime.arrays import Array

DIAGONAL = 9 / 40
A = np.array([
    [DIAGONAL,        0,                0,          0],
    [5 / 8,           DIAGONAL,         0,          0],
    [101829 / 740000, -157329 / 740000, DIAGONAL,   0],
    [31993 / 80000,   101829 / 3760000, 185 / 1504, DIAGONAL],
])  # fmt: skip
B = np.array([188, 37, 37, 188]) / 450
C = A.sum(axis=1)
STAGES = len(B)

FROM_STAGES = np.tril(-DIAGONAL * np.linalg.inv(A), -1)
FROM_START = 1 - FROM_STAGES.sum(axis=1)
TO_END = B @ np.linalg.inv(A)
# The adjoint's stages give its value at t_n with these weights.
TO_START = B * FROM_START / DIAGONAL

MAX_STEPS = 10**6


def storage(
    problem: ResolvedProblem, rate: Expr, fields: Fields, tests: Fields, measures: Measures
) -> ufl.Form:
    """(capacity Y, w) rate, for the rate 1 / (DIAGONAL dt). The history enters as an array."""
    dx = measures.for_data(problem.everywhere)
    return rate * problem.capacity * fields.value * tests.value * dx


def loads(problem: ResolvedProblem, tests: Fields, measures: Measures) -> ufl.Form:
    """(f, w) + <g, mu>. The controls enter as arrays."""
    form = problem.source * tests.value * measures.for_data(problem.everywhere)
    for flux in problem.boundary_fluxes:
        form += flux.value * tests.trace * measures.for_data(flux.region)
    for control in problem.controls:
        form += control.channel.load(tests, measures)
    return form


class Steps:
    """The steps from 0 to a duration, given as their number or as the times between them.

    Attributes:
        times: The times from 0 to the duration.
        stage_times, weights, rates: For all stages in turn, t_n + c_i dt, dt b_i and
            1 / (DIAGONAL dt).
    """

    def __init__(self, given: Any, duration: float) -> None:
        self.times = _times(given, duration)
        lengths = np.diff(self.times)
        # Steps that differ only by rounding share their operator.
        is_new = np.abs(np.diff(lengths, prepend=0)) > 4 * np.spacing(self.times[1:])
        lengths = lengths[is_new][np.cumsum(is_new) - 1]
        self.stage_times = (self.times[:-1, None] + lengths[:, None] * C).ravel()
        self.weights = np.outer(lengths, B).ravel()
        self.rates = np.repeat(1 / (DIAGONAL * lengths), STAGES)

    def __len__(self) -> int:
        return len(self.times) - 1


def _times(given: Any, duration: float) -> Array:
    wanted = (
        f"A TransientProblem needs steps=: a number of equal steps from 1 to {MAX_STEPS:,}, or "
        f"increasing times from 0 to the duration {duration:g}."
    )
    if isinstance(given, Integral) and not isinstance(given, bool) and 0 < int(given) <= MAX_STEPS:
        return np.linspace(0, duration, int(given) + 1)
    try:
        times = np.array(given, dtype=np.float64)
    except (TypeError, ValueError):
        times = np.array(0.0)
    if times.ndim != 1 or not 1 < len(times) <= MAX_STEPS + 1:
        raise InputError(wanted + ("" if given is None else f" It cannot be {given!r:.60}."))
    if not np.allclose(times[[0, -1]] / duration, [0, 1], rtol=0, atol=1e-7):
        raise InputError(f"{wanted} These go from {times[0]:g} to {times[-1]:.10g}.")
    times[[0, -1]] = 0, duration
    if not (rises := np.diff(times) > 8 * np.spacing(times[1:])).all():
        raise InputError(f"{wanted} These do not increase after {times[rises.argmin()]:g}.")
    return times
