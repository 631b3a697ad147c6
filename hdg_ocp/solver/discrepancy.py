"""Morozov's discrepancy principle: the gamma for which the misfit is what the noise explains.

For a linear problem, the optimal cost over gamma is f(gamma) = b.inv(A + gamma) b, and the misfit
is -gamma^2 f'. So each solve gives f and f'. The rational function that has these at the solves so
far (Loewner's interpolation) predicts the next gamma. Bisection guards it.
"""

from dataclasses import replace
from math import inf
from numbers import Real
from typing import Any

import numpy as np

from hdg_ocp.errors import ConvergenceError, refusal
from hdg_ocp.problem.conversion import Number
from hdg_ocp.problem.parts import unchecked_copy
from hdg_ocp.problem.statement import ControlProblem, check_problem
from hdg_ocp.runtime.arrays import Array
from hdg_ocp.runtime.parallel import log, on_first_rank
from hdg_ocp.solver.interface import Solver, check_option_names

# The misfit is met to this share of itself.
TOLERANCE = 1e-3
MAX_SOLVES = 30
# The greatest factors by which gamma falls and rises at a time. A small gamma is dear.
MOST_FALL, MOST_RISE = 1e3, 1e6
# The misfit has reached a limit if the cost's other part is below this share of the distance left.
SETTLED = 1e-4


def choose_gamma(problem: ControlProblem, *, misfit: float, **options: Any) -> Any:
    """The solution whose misfit is that which the noise explains (the discrepancy principle).

    Its ``gamma`` is the one that was found.

    Args:
        problem: The problem. Its own gamma is the first guess.
        misfit: The value that ``cost_parts["misfit"]`` is to have, to 0.1 %. If each weight is one
            over its measurement's variance, that is half the number of measurements.
        options: The options of ``Solver``.
    """
    check_problem(problem)
    check_option_names(options)
    if isinstance(misfit, bool) or not (isinstance(misfit, Real) and 0 < misfit < inf):
        raise refusal("misfit", f"must be a positive number, not {misfit!r}.")
    if problem.target is None:
        raise refusal("target", "is missing, so there is no misfit to choose gamma by.")
    first = getattr(problem.gamma, "value", problem.gamma)
    gamma, solved = Number(problem.domain.grid, first or 1), list[tuple[float, float, float]]()
    with Solver(replace(problem, gamma=gamma), **options) as solver:
        for _ in range(MAX_SOLVES):
            solution = solver.solve()
            value, parts = solution.gamma, solution.cost_parts
            log(problem.mesh.comm, f"gamma {value:.4g}: misfit {parts['misfit']:.6g}")
            if abs(parts["misfit"] - misfit) <= TOLERANCE * misfit:
                return replace(solution, problem=unchecked_copy(problem, gamma=value))
            solved.append((value, parts["misfit"], parts["control"]))
            _check_reachable(np.array(solved), misfit)
            gamma.value = on_first_rank(problem.mesh.comm, lambda: _next(np.array(solved), misfit))
    raise ConvergenceError(
        f"choose_gamma found no gamma with the misfit {misfit:g} in {MAX_SOLVES} solves. It "
        f"may jump near gamma = {value:.3g}, as between two local optima. Look there with sweep."
    )


def _check_reachable(solved: Array, wanted: float) -> None:
    """Refuse a misfit beyond the limit that two solves in a row, far apart, have settled at."""
    _, misfits, controls = solved[-2:].T
    is_one_sided = len(set(solved[:, 1] > wanted)) == 1
    if len(solved) > 1 and is_one_sided and controls.max() <= SETTLED * abs(misfits[-1] - wanted):
        if misfits[-1] < wanted:
            cause = "above the misfit without any control. The data may be all noise"
        elif controls[-1] < controls[0] or controls[0] == 0:
            cause = (
                "below the least that the model reaches. The noise or the model's error is larger"
            )
        else:
            return  # Gamma is so large that the control has hardly begun.
        raise refusal(
            "misfit", f"is {wanted:g}, which is {cause}: that misfit is {misfits[-1]:.6g}."
        )


def _next(solved: Array, wanted: float) -> float:
    """The next gamma, from rows of a gamma, its misfit and its control's cost."""
    gammas, misfits = solved[:, 0], solved[:, 1]
    below, above = gammas[misfits < wanted], gammas[misfits > wanted]
    low = below.max() if len(below) else gammas.min() / MOST_FALL
    high = above.min() if len(above) else gammas.max() * MOST_RISE
    candidates = np.geomspace(low, high, 2001)
    nearest = solved[np.argsort(np.abs(np.log(misfits.clip(1e-300) / wanted)))[:4]]
    predicted = _predicted_misfits(nearest, candidates)
    is_rising = (np.diff(predicted) >= 0).all() and predicted[0] > 0
    if is_rising and predicted[0] < wanted < predicted[-1]:
        return float(np.exp(np.interp(np.log(wanted), np.log(predicted), np.log(candidates))))
    if not (len(below) and len(above)):
        return low if len(above) else high
    ends = np.log(np.maximum([misfits[gammas == end][0] for end in (low, high)], 1e-300))
    share = np.clip((np.log(wanted) - ends[0]) / (ends[1] - ends[0]), 0.05, 0.95)
    return float(low * (high / low) ** share)


def _predicted_misfits(solved: Array, candidates: Array) -> Array:
    """The misfit at some gammas, by the Hermite interpolant of f."""
    gammas, misfits, controls = solved.T
    f, slopes = (misfits + controls) / gammas, misfits / gammas**2
    with np.errstate(all="ignore"):
        mass = np.where(np.eye(len(f)), slopes, -(f[:, None] - f) / (gammas[:, None] - gammas))
        scales = np.outer(slopes, slopes) ** -0.5
        mass, stiffness, load = (
            mass * scales,
            (f[:, None] - gammas * mass) * scales,
            f / slopes**0.5,
        )
        try:
            x = np.linalg.solve(stiffness + candidates[:, None, None] * mass, load[None, :, None])[
                ..., 0
            ]
        except np.linalg.LinAlgError:
            return np.nan * candidates
        return candidates**2 * np.einsum("gi,ij,gj->g", x, mass, x)
