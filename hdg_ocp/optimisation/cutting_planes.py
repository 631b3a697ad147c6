"""The cutting-plane method (Kelley, J. SIAM 8, 1960), for a quadratic program with very many rows.

A limit on the state has a row  excess + a.d <= 0  for each point and time, and few of them bind.
The program is solved with some, the model says which others its solution breaks most, and these
*cuts* are added, until it breaks none. Limits on the controls alone have all their rows at once.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from hdg_ocp.optimisation.dense_program import Minimum, Program
from hdg_ocp.optimisation.least_squares import LeastSquares, ResponseModel
from hdg_ocp.optimisation.limits import scale_multipliers
from hdg_ocp.optimisation.quadratic import Limits
from hdg_ocp.runtime.arrays import Array
from hdg_ocp.runtime.parallel import on_first_rank

MAX_ROUNDS = 60
# Only in this many first rounds are idle cuts dropped, so that none comes and goes for ever.
DROPPING_ROUNDS = 12
# A row may use the middle share of its limit's allowed excess, so that the mesh's own error does
# not distort the control. That room is set anew once it leaves the other two shares.
LEAST_SHARE, SHARE, MOST_SHARE = 0.02, 0.2, 0.4
# An entry becomes a cut above this share.
CUT_SHARE = 0.6
# The relative gap of a program's solution: in the first rounds, and at most in the last.
ROUGH, FINE = 1e-5, 1e-11


class Cut(NamedTuple):
    """One entry of a limit: the limit's number, its row, the rank that has it, and its column."""

    limit: int
    row: int
    rank: int
    column: int


class CuttingPlanes:
    """The rows of the programs of one solve, with their multipliers. The methods are collective.

    Attributes:
        are_hopeless: Whether the last program had no feasible point.
        natural: Roughly the most that it should have cost so far to meet the limits.
    """

    def __init__(self, problem: LeastSquares, model: ResponseModel, bounds: Limits) -> None:
        from scipy import sparse  # Slow to load.

        self._problem, self._model, self._bounds, self._comm = problem, model, bounds, problem.comm
        self._limits, count = problem.limits, len(bounds.lower)
        self._fixed: list[Cut] = []
        self._cut_limits: list[int] = []
        matrices = [sparse.csr_array((0, count))]
        for number, limit in enumerate(self._limits):
            if (matrix := model.control_rows(limit)) is None:
                self._cut_limits.append(number)
            else:
                rows, columns = np.nonzero(np.isfinite(limit.excess[0 : limit.shape[0]]))
                matrices.append(matrix[rows * limit.shape[1] + columns])
                pairs = zip(rows.tolist(), columns.tolist(), strict=True)
                self._fixed += [Cut(number, i, 0, j) for i, j in pairs]
        self._sparse_rows = sparse.vstack(matrices, format="csr")
        self._rows: dict[Cut, Array] = {}
        # Those that the limits hold, and those of the last program.
        self._applied: dict[Cut, float] = {}
        self._found: dict[Cut, float] = {}
        self._slack = np.zeros(len(self._limits))
        self.are_hopeless, self.natural = False, 0.0

    def force(self, is_model_new: bool) -> Array:
        """A* v by the model, for the multipliers that the limits hold."""
        cuts = [*{**self._rows, **self._applied}.keys() - set(self._fixed)]
        if is_model_new or not self._model.is_exact:
            self._rows = {}
        self._add(sorted(cuts))
        fixed = np.array([self._applied.get(cut, 0) for cut in self._fixed])
        rows = (self._applied.get(cut, 0) * row for cut, row in self._rows.items())
        return sum(rows, self._sparse_rows.T @ fixed)

    def apply_multipliers(self) -> None:
        """Give the limits the multipliers of the last program."""
        scale_multipliers(self._limits, 0)
        self._applied = self._found
        for cut, value in self._applied.items():
            limit = self._limits[cut.limit]
            if cut.rank == self._comm.rank or limit.is_on_all_ranks:
                row = limit.multipliers[cut.row]
                row[cut.column] = value
                limit.multipliers[cut.row] = row

    def minimum(
        self, hessian: Array, gradient: Array, x: Array, cost: float, rtol: float
    ) -> Minimum:
        """The minimum within all limits, around the unknowns x of the last ``misfit``."""
        natural = self._problem.natural_cost()
        self.natural, scale = max(self.natural, natural, cost), max(cost, natural)
        scale = scale or float(gradient**2 @ (1 / hessian.diagonal()))  # A cost may start at 0.
        has_cuts = bool(self._cut_limits)
        gap = ROUGH if has_cuts and not self._rows else min(rtol / 10, FINE)
        for count in range(MAX_ROUNDS):
            cuts = [*self._fixed, *self._rows]
            numbers = np.array([cut.limit for cut in cuts], dtype=int)
            excess = self._excess(cuts)
            allowed, sizes = self._fit_slack(numbers, excess)
            room, sizes, fixed = self._slack[numbers] - excess, sizes[numbers], len(self._fixed)
            # An entry that no control moves must not be forced below an excess that is allowed.
            may_stay = excess <= 0.95 * np.array([k.allowed for k in self._limits])[numbers]
            room[fixed:] = np.where(may_stay, np.maximum(room, 0), room)[fixed:]
            dense = np.array([*self._rows.values()]).reshape(-1, len(x))
            rows = self._sparse_rows.multiply(1 / sizes[:fixed, None]), dense / sizes[fixed:, None]
            program = Program(
                hessian,
                gradient,
                x,
                self._bounds,
                rows[0].tocsr(),
                rows[1],
                room / sizes,
                cost,
                scale,
            )
            found = on_first_rank(self._comm, partial(program.minimum, gap))
            self._found = dict(zip(cuts, found.multipliers / sizes, strict=True))
            reached = excess + np.concatenate(
                [self._sparse_rows @ (found.x - x), dense @ (found.x - x)]
            )
            noise = 1e-6 * (sizes + np.abs(reached - excess))
            self.are_hopeless = bool((reached > allowed[numbers] + noise).any())
            worst = self._model.worst_entries(found.x - x, CUT_SHARE * allowed) if has_cuts else []
            new = [cut for entry in worst if (cut := Cut(*entry)) not in self._rows]
            if self.are_hopeless or not (new or gap == ROUGH):
                break
            if count < DROPPING_ROUNDS:
                is_idle = reached < -np.maximum(1e-2 * sizes, 10 * allowed[numbers])
                for index in np.flatnonzero(is_idle[fixed:]):
                    del self._rows[cuts[fixed + index]]
            gap = gap if new else min(rtol / 10, FINE)
            self._add(new)
        return found

    def _add(self, cuts: list[Cut]) -> None:
        if cuts := [cut for cut in cuts if cut not in self._rows]:
            self._rows |= zip(cuts, self._model.state_rows(cuts), strict=True)

    def _excess(self, cuts: list[Cut]) -> Array:
        values = [
            self._limits[cut.limit].excess[cut.row][cut.column]
            if cut.rank == self._comm.rank
            else 0
            for cut in cuts
        ]
        return self._comm.allreduce(np.array(values, dtype=float))

    def _fit_slack(self, numbers: Array, excess: Array) -> tuple[Array, Array]:
        """Renew the rows' room. Returns each limit's allowed excess and size after the step.

        A quantity that is to reach a cut varies by at least its distance from there.
        """
        allowed, sizes = np.zeros((2, len(self._limits)))
        for number, limit in enumerate(self._limits):
            distances = np.abs(excess[numbers == number])
            distance = np.median(distances) if len(distances) else abs(limit.greatest)
            is_cut = number in self._cut_limits and distance < np.inf
            sizes[number] = max(limit.size, distance if is_cut else 0) or 1
            allowed[number] = limit.allowed_at(sizes[number])
        is_off = (self._slack < LEAST_SHARE * allowed) | (self._slack > MOST_SHARE * allowed)
        for number in self._cut_limits:
            self._slack[number] = SHARE * allowed[number] if is_off[number] else self._slack[number]
        return allowed, sizes
