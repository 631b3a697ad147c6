"""A small, dense, convex quadratic problem with bounds and an L1 term."""

from dataclasses import dataclass

import numpy as np

from hdg_ocp.runtime.arrays import Array


@dataclass(frozen=True)
class Limits:
    """The part of the problem that has kinks, with an entry for each unknown."""

    lower: Array
    upper: Array
    sparsity: Array


def minimise(matrix: Array, gradient: Array, centre: Array, limits: Limits, start: Array) -> Array:
    """The x that minimises d.matrix d / 2 + gradient.d + sparsity.|x|, where d = x - centre.

    This is an active-set method that may change many unknowns in one step. Each step lowers the
    value, and unknowns at a bound or at zero are there exactly.
    """
    lower, upper, sparsity = limits.lower, limits.upper, limits.sparsity
    x, is_settled = start.copy(), False
    for _ in range(50 + 20 * len(x)):
        slope = gradient + matrix @ (x - centre)
        rising = slope + np.where(x >= 0, sparsity, -sparsity)
        falling = slope + np.where(x > 0, sparsity, -sparsity)
        held = (x == lower) | (x == upper) | ((x == 0) & (sparsity > 0))
        # +1 or -1 for each held unknown that is let go, once the others can gain nothing.
        release = 1 * ((rising < 0) & (x < upper)) - ((falling > 0) & (x > lower))
        release *= held * is_settled
        while True:
            if is_settled and not release.any():
                return x
            free = ~held | (release != 0)
            own_slope = np.where(release < 0, falling, rising)
            step = np.zeros_like(x)
            step[free] = -np.linalg.solve(matrix[np.ix_(free, free)], own_slope[free])
            if not (wrong := release * step < 0).any():
                break
            release[wrong] = 0
        # Within these ends the value is quadratic.
        is_positive = (x > 0) | ((x == 0) & (step > 0))
        low = np.where((sparsity > 0) & is_positive, np.maximum(lower, 0), lower)
        high = np.where((sparsity > 0) & ~is_positive, np.minimum(upper, 0), upper)
        x, is_settled = _projected_search(matrix, own_slope, x, step, low, high)
    return x


def _projected_search(
    matrix: Array, slope: Array, x: Array, step: Array, low: Array, high: Array
) -> tuple[Array, bool]:
    """A lower point along the clipped step, and whether that is the whole, unclipped step."""
    end = np.where(step > 0, high, low)
    room = np.divide(end - x, step, out=np.full(len(x), np.inf), where=step != 0)
    if (first := room.min()) >= 1:
        return np.clip(x + step, low, high), True
    length = 1.0
    while length > max(first, 1e-6):
        trial = np.clip(x + length * step, low, high)
        move = trial - x
        if move @ matrix @ move / 2 + slope @ move < 0.1 * min(float(slope @ move), 0):
            return trial, False
        length /= 2
    return np.where(room <= first, end, np.clip(x + first * step, low, high)), False
