"""The cost and its gradient as a plain function of an array, for optimisers outside the package."""

from typing import Any, Self

import numpy as np

from hdg_ocp.errors import InputError, refusal
from hdg_ocp.problem.parameters import Parameter
from hdg_ocp.problem.resolved import listed_controls
from hdg_ocp.problem.statement import ControlProblem, check_problem
from hdg_ocp.runtime.arrays import Array
from hdg_ocp.runtime.parallel import anywhere
from hdg_ocp.solver.interface import check_option_names, inverse_engine


class ReducedCost:
    """The cost as a function of a problem's parameters and amplitudes, with its exact gradient.

    Call it with a flat array, and it returns the cost and the gradient, as
    ``scipy.optimize.minimize(cost, cost.start, jac=True, bounds=cost.bounds)`` wants. The array
    follows the order of ``control=``. In time, a control has a row of amplitudes for each time.
    A call takes one forward and one backward solve. All ranks make it with the same array.

    Args:
        problem: A problem without free fields and without constraints.
        options: The options of ``Solver``.

    Attributes:
        start: The parameters' stated values, and amplitudes as near to 0 as their bounds allow.
        bounds: A lower and an upper bound for each entry, which may be infinite.
    """

    def __init__(self, problem: ControlProblem, **options: Any) -> None:
        check_problem(problem)
        check_option_names(options)
        for name, part in listed_controls(problem).items():
            if not (isinstance(part, Parameter) or getattr(part, "shapes", None)):
                raise refusal(
                    name, "is a free field, which ReducedCost does not take. Give it shapes."
                )
            if getattr(part, "rate", None) is not None:
                raise refusal(f"{name}.rate", "is a constraint, which ReducedCost does not take.")
        if problem.constraints:
            raise refusal(
                "constraints", "are not taken by ReducedCost. Give them to your optimiser."
            )
        self._comm, self._engine = problem.mesh.comm, inverse_engine(problem, **options)
        with self._engine.working():
            self._objective = objective = self._engine.prepare()
            # The objective has all times of an amplitude together.
            sizes = [block.numbers.size for block in objective.blocks]
            pairs = zip(objective.blocks, np.cumsum(sizes) - sizes, strict=True)
            self._places = np.concatenate([first + block.numbers.ravel() for block, first in pairs])
        self.start: Array = self._shared(objective.x)
        lower, upper = (
            self._shared(bound).tolist() for bound in (objective.lower, objective.upper)
        )
        self.bounds: list[tuple[float, float]] = list(zip(lower, upper, strict=True))

    def _shared(self, own: Array) -> Array:
        """The first rank's entries, on all ranks and in the user's order."""
        return self._comm.bcast(own)[self._places]

    def __call__(self, values: Any) -> tuple[float, Array]:
        """The cost and its gradient. At an amplitude of 0, the L1 term has its slope from above."""
        objective, x = self._objective, np.empty(len(self.start))
        try:
            given = np.asarray(values, dtype=np.float64).reshape(x.shape)
        except (TypeError, ValueError):
            given = np.full(x.shape, np.nan)
        if anywhere(self._comm, ~np.isfinite(given)):
            raise InputError(f"ReducedCost takes {len(x)} finite numbers, as in its start.")
        x[self._places] = given
        with self._engine.working():
            objective.x = x[: len(objective.x)]
            objective.evaluate()
            is_negative = (objective.x < 0) | (objective.upper <= 0)
            gradient = objective.gradient() + np.where(is_negative, -1, 1) * objective.sparsity
        return objective.cost, self._shared(gradient)

    def close(self) -> None:
        """Free the PETSc objects."""
        self._engine.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()
