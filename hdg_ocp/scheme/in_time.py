"""The time scheme: a singly diagonally implicit Runge-Kutta (SDIRK) method with four stages.

With the Butcher tableau (A, B, C), a step from y_n at t_n, of length dt, solves for one stage Y_i
after the other, at the time t_n + c_i dt, with the forms of ``hdg_ocp/forms.py``:

    (capacity (Y_i - history_i), w) / (DIAGONAL dt) + B1(Y_i; r, w, mu) = the loads at that time

    history_i = FROM_START_i y_n + sum of FROM_STAGES_ij Y_j
    y_(n+1) = sum of TO_END_i Y_i

This is Y = y_n + dt A Y', multiplied by inv(A), so that no derivative is stored. The cost takes
stage i with the weight dt b_i. The adjoint is the transpose of these three lines.

The tableau is our own: a rational solution of the following conditions, which the tests check.
All stages have one operator. The method is L-stable and of order 3, and its stability function is
positive on the negative axis, so no decaying mode changes its sign. The weights are positive,
which keeps the cost convex. And sum_i b_i a_ij = b_j (1 - c_j), so the adjoint's stages lie at the
same times as the state's, and the optimal cost has order 3 too (Hager, Numer. Math. 87, 2000).
"""

from numbers import Integral
from typing import Any

import numpy as np

from hdg_ocp.errors import InputError, concerning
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

# From this share of a step on, the stages alone give the state, and no mode changes its sign there.
SETTLED = 0.25


def dense_output(shares: Array) -> Array:
    """For the state at each of some shares of a step, the factors on y_n and on the four stages.

    The combination is y_n at 0 and y_(n+1) at 1. Its own error is O(dt^3), as is the scheme's. It
    is that of the stages alone, plus a fading multiple of what this misses of y_n at the start.
    """
    c = np.append(0, shares)
    moments = np.column_stack([c**0, c, c**2 / 2, c**2 * (TO_END @ C**2)])
    factors = moments @ np.linalg.inv(np.array([C**0, C, A @ C, C**2]).T)
    fading = np.maximum(1 - shares / SETTLED, 0) ** 2
    return np.column_stack([fading, factors[1:] - np.outer(fading, factors[0])])


# Limits on the state hold at these shares of a step.
SAMPLE_SHARES = np.linspace(SETTLED, 1, 6)
TO_SAMPLES = dense_output(SAMPLE_SHARES)[:, 1:]

MAX_STEPS = 10**6


class Steps:
    """The steps from 0 to a duration, given as their number or as the times between them.

    Attributes:
        times: The times from 0 to the duration.
        stage_times, weights, rates: For all stages in turn, t_n + c_i dt, dt b_i and
            1 / (DIAGONAL dt).
        sample_times: The times at the ``SAMPLE_SHARES`` of all steps in turn.
        stages, from_start, from_stages, to_end, to_start, to_samples: The scheme's constants.
    """

    stages, from_start, from_stages = STAGES, FROM_START, FROM_STAGES
    to_end, to_start, to_samples = TO_END, TO_START, TO_SAMPLES

    def __init__(self, given: Any, duration: float) -> None:
        with concerning("steps"):
            self.times = _times(given, duration)
        lengths = np.diff(self.times)
        # Steps that differ only by rounding share their operator.
        is_new = np.abs(np.diff(lengths, prepend=0)) > 4 * np.spacing(self.times[1:])
        lengths = lengths[is_new][np.cumsum(is_new) - 1]
        self.stage_times = (self.times[:-1, None] + lengths[:, None] * C).ravel()
        self.sample_times = (self.times[:-1, None] + lengths[:, None] * SAMPLE_SHARES).ravel()
        self.weights = np.outer(lengths, B).ravel()
        self.rates = np.repeat(1 / (DIAGONAL * lengths), STAGES)

    def __len__(self) -> int:
        return len(self.times) - 1


class SteadyStep(Steps):
    """A steady problem as one step of length 1, whose only stage has the rate 0."""

    stages, from_start, from_stages = 1, np.zeros(1), np.zeros((1, 1))
    to_end, to_start, to_samples = np.ones(1), np.ones(1), np.ones((1, 1))

    def __init__(self) -> None:
        self.times, self.weights = np.array([0.0, 1.0]), np.ones(1)
        self.stage_times, self.sample_times, self.rates = np.zeros((3, 1))


def _times(given: Any, duration: float) -> Array:
    wanted = (
        f"A problem in time needs steps=: a number of equal steps from 1 to {MAX_STEPS:,}, or "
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
