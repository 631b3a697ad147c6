"""A diffusion or a capacity that holds the state must stay positive on Newton's way.

A step that would break this is shortened. If no solution is found after that, or the solution
itself breaks it, the error says where.
"""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from ufl.core.expr import Expr

from hdg_ocp.condensation.local_solver import NotFiniteError
from hdg_ocp.errors import ConvergenceError, InputError
from hdg_ocp.mesh.point_values import sampler
from hdg_ocp.problem.checks import positive_data
from hdg_ocp.problem.equation import Equation
from hdg_ocp.problem.state_symbol import holds_state
from hdg_ocp.runtime.parallel import anywhere, lowest


class NotPositiveError(InputError, ConvergenceError):
    """A coefficient that holds the state is not positive where the solver had to go."""


class Positivity:
    """The test of these coefficients. The methods are collective.

    Args:
        equation: The problem.
        state: The state's value in the iterate.
        degree: That of the quadrature rule at whose points they are tested.
    """

    def __init__(self, equation: Equation, state: Expr, degree: int) -> None:
        self._grid, self._cells, self._state = equation.grid, equation.everywhere, state
        self._coefficients = {
            name: sampler(self._grid, equation.at_state(value, state), self._cells, degree)
            for name, value in positive_data(equation).items()
            if holds_state(value)
        }
        self._degree = degree
        self._error: NotPositiveError | None = None

    def holds(self) -> bool:
        """Whether they are positive at the iterate."""
        for name, evaluate in self._coefficients.items():
            values = np.nan_to_num(evaluate(), nan=0)
            if values.ndim > 2:
                values = np.linalg.eigvalsh(values)[..., 0]
            if anywhere(self._grid.comm, values <= 0):
                self._error = self._explained(name, values)
                return False
        return True

    def _explained(self, name: str, values: np.ndarray) -> NotPositiveError:
        grid = self._grid
        place = lowest(grid.comm, values, self._cells.midpoints(grid))[1]
        states, own = sampler(grid, self._state, self._cells, self._degree)(), (np.inf, 0.0)
        if values.size:
            own = values.min(), states.ravel()[values.argmin()]
        return NotPositiveError(
            f"{name} turns negative or zero near {place}, where the state reaches "
            f"{min(grid.comm.allgather(own))[1]:.6g}, and no solution was found that avoids this. "
            "Give a law that stays positive, as by a max with its least value, or keep the state "
            "within the law's range.",
            argument=name,
        )

    @contextmanager
    def watched(self) -> Iterator[None]:
        """Around a solve, which must leave its solution in the iterate."""
        self._error = None
        try:
            yield
        except (ConvergenceError, NotFiniteError) as error:
            if self._error is None and self.holds():
                raise
            raise self._error or error from error
        if not self.holds() and self._error is not None:
            raise self._error
