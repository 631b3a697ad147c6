"""Damped Newton's method for a nonlinear state equation e(y) = 0, steady or in a stage in time.

    e'(y) d = -e(y),    y <- y + length d

The length comes from ``optimisation/damping.py``, whose correction c is a simplified Newton step.
The method ends with that once what would follow, about 2 |c|^2 / |d|, is below the tolerance.
"""

from functools import partial
from typing import Any

import numpy as np

from hdg_ocp.condensation.layout import Values
from hdg_ocp.condensation.local_solver import NotFiniteError
from hdg_ocp.errors import ConvergenceError
from hdg_ocp.linalg.krylov import ROUNDING, Outcome
from hdg_ocp.linalg.residual import Residual
from hdg_ocp.optimisation.damping import Damping
from hdg_ocp.runtime.parallel import anywhere
from hdg_ocp.scheme.discretisation import STATE, Discretisation

MAX_STEPS = 150
# A step of this relative size that no longer contracts is rounding.
NOISE = 1e-6


def defect_correction(
    discretisation: Discretisation,
    linear: Any,
    residual: Residual,
    loads: Values | None,
    before: Values,
    length: float,
    rtol: float,
) -> tuple[Values, Outcome] | None:
    """The correction for what the last matrix has missed of a step; None if that has no meaning.

    Args:
        discretisation: The problem, whose iterate has moved by the step.
        linear: The linear system of the step.
        residual: The forms' residual.
        loads: A further right-hand side.
        before: The residual before the step.
        length: The share of the step that was taken.
        rtol: The relative residual to reach.
    """
    if not discretisation.positivity.holds():
        return None
    try:
        cells, traces = (-part for part in residual(loads))
    except NotFiniteError:
        return None
    cells, traces = cells + (1 - length) * before[0], traces + (1 - length) * before[1]
    grid = discretisation.grid
    if anywhere(grid.comm, not all((np.abs(part) < 1e100).all() for part in (cells, traces))):
        return None
    for part, numbers in zip(
        (cells, traces), discretisation.layout.equation_numbers(), strict=True
    ):
        part[:, numbers != STATE] = 0  # A step of Gauss-Newton does not solve the adjoint's rows.
    traces[grid.facet_map.size_local :] = 0  # Each rank gives only its share.
    cells, traces, outcome = linear.solve_for(cells, traces, rtol)
    return (cells, traces), outcome


class StateNewton:
    """The method, for the forms of one equation.

    Args:
        discretisation: The problem, at whose iterate the forms are taken.
        residual: The forms' residual.
        rtol: The relative error to reach, if that is below 1e-6.
    """

    def __init__(self, discretisation: Discretisation, residual: Residual, rtol: float) -> None:
        self._discretisation, self._residual, self._rtol = discretisation, residual, min(rtol, 1e-6)

    def solve(self, linear: Any, failure: str, loads: Values | None = None) -> list[Outcome]:
        """Go from the iterate, which has the Dirichlet values, to the solution.

        Args:
            linear: The linear system of a step.
            failure: The error's message, should no solution be found.
            loads: A further right-hand side.

        Returns:
            The outcome of each step's linear solves.
        """
        with self._discretisation.positivity.watched():
            return self._iterate(linear, failure, loads)

    def _iterate(self, linear: Any, failure: str, loads: Values | None) -> list[Outcome]:
        problem, damping, outcomes = self._discretisation, Damping(), []
        for _ in range(MAX_STEPS):
            step = _Step(problem, linear, self._residual, loads, self._rtol**0.5)
            outcomes.append(step.outcome)
            variation = problem.variation(step.start[0])
            if step.is_rounding or step.size <= self._rtol * variation:
                step.move(1)
                return outcomes
            is_tiny, length = step.size <= NOISE * variation, 1.0
            if is_tiny:
                step.correct(1)
            else:
                length = damping(step.size, 1, step.correct)
            if step.correction is None:
                break
            (cells, traces), left = problem.iterate.get(), problem.state_norm(step.correction[0])
            is_exact = 20 * left**2 <= self._rtol * problem.variation(cells) * step.size
            if length == 1 and (is_exact or (is_tiny and left > step.size / 4)):
                problem.iterate.set(cells + step.correction[0], traces + step.correction[1])
                return outcomes
        raise ConvergenceError(failure)


class _Step:
    """One Newton step from the iterate. The arguments are those of ``defect_correction``.

    Attributes:
        start: The iterate before it.
        size: The norm of its change of the state.
        is_rounding: Whether the residual before it was all rounding.
        correction: That of the last ``correct``, or None.
    """

    def __init__(
        self,
        discretisation: Discretisation,
        linear: Any,
        residual: Residual,
        loads: Values | None,
        rtol: float,
    ) -> None:
        self._problem, self.start = discretisation, discretisation.iterate.get()
        self._corrected = partial(
            defect_correction, discretisation, linear, residual, loads, residual(loads), rtol=rtol
        )
        linear.assemble(None, loads=loads)
        rounding = 10 * ROUNDING * discretisation.state_norm(self.start[0])
        self.is_rounding = linear.load_size(discretisation.flux_weight) <= rounding
        *self._change, self.outcome = linear.solve(rtol)
        self.size = discretisation.state_norm(self._change[0])
        self.correction: Values | None = None

    def move(self, length: float) -> None:
        """Put the iterate some length along the step."""
        pairs = zip(self.start, self._change, strict=True)
        self._problem.iterate.set(*(x + length * dx for x, dx in pairs))

    def correct(self, length: float) -> float:
        """Move some length, find the correction there, and return its size or NaN."""
        self.move(length)
        self.correction, outcome = self._corrected(length) or (None, Outcome(""))
        self.outcome.iterations += outcome.iterations
        return np.nan if self.correction is None else self._problem.state_norm(self.correction[0])
