"""A problem in time as its optimiser sees it (``optimisation/least_squares.py``).

The optimiser's histories have a row for each of the steps' times. The schedules turn these rows
into the controls of each stage, and their transpose sums the stages' switching functions into rows.
"""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from hdg_ocp.optimisation.least_squares import Block, Preconditioner, ResponseModel
from hdg_ocp.optimisation.limits import Limit
from hdg_ocp.runtime.arrays import Array
from hdg_ocp.runtime.histories import History, HistoryStore, column_blocks, combine
from hdg_ocp.runtime.parallel import log
from hdg_ocp.scheme.in_time import STAGES
from hdg_ocp.scheme.schedules import ScheduledControl, later_shares
from hdg_ocp.solver.transient.recording import Recording
from hdg_ocp.solver.transient.sweeps import Sweeps

# A stage takes as long as about this many multiplications for each unknown, and as this many more.
UNKNOWN_WORK, STAGE_WORK = 1500, 1e7
# The blocks are kept if the controls have at most this many values in all.
KEPT_VALUES = 2**21


class ScheduledSweeps:
    """The misfit as a function of the controls' rows. The methods are those of the protocol.

    Args:
        sweeps: The sweeps.
        recording: Takes the state and the adjoint.
    """

    def __init__(self, sweeps: Sweeps, recording: Recording) -> None:
        self.sweeps, self._recording, controls = sweeps, recording, sweeps.controls
        self.comm, self.rows = sweeps.comm, len(sweeps.steps.times)
        self.columns, self.points, self.shares = (
            controls.size,
            len(controls.weights),
            controls.shares,
        )
        self.work = STAGES * (UNKNOWN_WORK * sweeps.stages.size + STAGE_WORK)
        self.is_linear, self.is_nonsmooth = sweeps.is_quadratic, controls.is_nonsmooth
        # By stage of a step and column, or point, the factor on the row at the step's end.
        each = np.reshape(
            [later_shares(p.term.stated.schedule) for p in controls.parts], (-1, STAGES)
        )
        self._later, self._later_values = (
            np.repeat(each, np.array(sizes, dtype=int), axis=0).T
            for sizes in (
                [p.rule.size for p in controls.parts],
                [p.rule.weights.size for p in controls.parts],
            )
        )
        self.limits: Sequence[Limit] = sweeps.limits.all
        self.natural_cost = sweeps.limits.natural_cost

    @property
    def magnitude(self) -> float:
        """About the misfit of the last state for targets of zero."""
        return self.sweeps.magnitude

    @property
    def pairs(self) -> int:
        """Half the sweeps so far."""
        return self.sweeps.count // 2

    def in_stages(self, rows: History, of_values: bool = False) -> Callable[[int], Array]:
        """The moments in each stage for a history of them, or likewise the values."""
        shares = self._later_values if of_values else self._later

        def moments(stage: int) -> Array:
            n, later = stage // STAGES, shares[stage % STAGES]
            return (1 - later) * rows[n] + later * rows[n + 1]

        return moments

    def summing_into(self, rows: History, of_values: bool = False) -> Callable[[int, Array], None]:
        """Clear a history, and return what adds a stage's share of the integrals over time."""
        combine(rows)
        shares = self._later_values if of_values else self._later

        def add(stage: int, values: Array) -> None:
            n, later = stage // STAGES, shares[stage % STAGES]
            weighted = self.sweeps.steps.weights[stage] * values
            rows[n] += (1 - later) * weighted
            rows[n + 1] += later * weighted

        return add

    def misfit(self, moments: History, keeps_residual: bool = False) -> float:
        """The misfit of some controls, whose state is recorded."""
        for limit in self.sweeps.limits.on_controls:
            limit.observe(moments)
        return self.sweeps.misfit(self.in_stages(moments), self._recording.state, keeps_residual)

    def linearised(self, moments: History) -> float:
        """Half the squared norm of what the targets observe of the linearised state."""
        for limit in self.sweeps.limits.on_controls:
            limit.multipliers[0 : limit.shape[0]] = limit.change(moments)
        return self.sweeps.linearised(self.in_stages(moments))

    def switching(self, result: History, is_solution: bool = False) -> None:
        """Sweep backward. The adjoint is recorded if it may be that of the solution."""
        record = self._recording.adjoint if is_solution else None
        self.sweeps.switching(self.summing_into(result), record)
        for limit in self.sweeps.limits.on_controls:
            limit.subtract_gradient(result)

    def show(self, cost: float) -> None:
        """Log the cost, and put it before the sweeps' progress."""
        words = f"iteration {self.pairs}, cost {cost:.8e}"
        self.sweeps.label = f"{words}: "
        log(self.comm, words)


class ReducedProblem(ScheduledSweeps):
    """The cost as a function of the controls alone: the misfit, and each control's proximal map.

    Args:
        sweeps, recording: As for ``ScheduledSweeps``.
        store: Gives room for the histories.

    Attributes:
        schedules: That of each control.
    """

    preconditioner: Preconditioner | None = None
    model: ResponseModel | None = None

    def __init__(self, sweeps: Sweeps, store: HistoryStore, recording: Recording) -> None:
        super().__init__(sweeps, recording)
        self.schedules = [ScheduledControl(p, sweeps.steps, store) for p in sweeps.controls.parts]
        self._kept: list[Block] | None = None
        if self.rows * self.points <= KEPT_VALUES:
            self._kept = list(self.blocks())

    def blocks(self) -> Iterator[Block]:
        """A few entities of one control at a time."""
        if self._kept is not None:
            yield from self._kept
            return
        column = point = 0
        for schedule in self.schedules:
            control, rule = schedule.control, schedule.control.rule
            points, functions = rule.basis.shape
            for entities in column_blocks(self.rows * points, len(rule.weights)):
                first, last = entities.start, entities.stop
                yield Block(
                    slice(column + first * functions, column + last * functions),
                    slice(point + first * points, point + last * points),
                    rule.basis,
                    rule.weights[entities],
                    control.share,
                    schedule.chains(slice(first * points, last * points)),
                )
            column, point = column + rule.size, point + rule.weights.size
