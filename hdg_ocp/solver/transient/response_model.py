"""The responses to a few inputs, by the time scheme in a Krylov space (``krylov_space.py``).

An *input* is one amplitude, or one point of a small free field. The unknowns x are their values at
all the steps' times, and all ranks hold them. A step is linear in its *start* z: the coordinates
of the state at its first time, and the inputs at both of its times.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np

from hdg_ocp.condensation.layout import Nodal
from hdg_ocp.optimisation.limits import Limit
from hdg_ocp.runtime.arrays import Array
from hdg_ocp.runtime.histories import HistoryStore
from hdg_ocp.runtime.parallel import log
from hdg_ocp.scheme.control_rows import Controls
from hdg_ocp.scheme.controls import ShapeControl
from hdg_ocp.scheme.in_time import FROM_STAGES, FROM_START, STAGES, TO_END, TO_SAMPLES
from hdg_ocp.scheme.limits_in_time import ControlLimit, StateLimit
from hdg_ocp.scheme.observations import Observation
from hdg_ocp.scheme.samples import SampledMisfit
from hdg_ocp.scheme.schedules import later_shares
from hdg_ocp.solver.transient.krylov_space import KrylovSpace
from hdg_ocp.solver.transient.sweeps import Sweeps, TargetsInTime

# The most inputs, unknowns and vectors. The dense work grows with the cubes of the last two.
MAX_INPUTS, MAX_UNKNOWNS, MAX_VECTORS = 48, 1700, 500
# The memory must hold this many vectors for each input.
LEAST_DEPTH = 6
# The residuals to which the space is enlarged, one after the other.
RESIDUALS = (1e-4, 1e-6, 1e-8)
# A nonlinear operator is frozen anew after a step that has changed the cost by this share.
FAR = 0.1


class _Step(NamedTuple):
    """The matrices that take a step's start to the columns' coefficients, by stage, and its end."""

    stages: Array
    end: Array


def input_numbers(controls: Controls, comm: MPI.Intracomm) -> tuple[Any, int]:
    """The number of the input for each of this rank's values in a row, and their count."""
    numbers, count = [], 0
    for part in controls.parts:
        size = part.rule.weights.size
        sizes = [size] if isinstance(part, ShapeControl) else comm.allgather(size)
        numbers.append(count + sum(sizes[: comm.rank % len(sizes)]) + np.arange(size))
        count += sum(sizes)
    return np.concatenate(numbers), count


def model_for(sweeps: Sweeps, store: HistoryStore) -> "KrylovModel | None":
    """A model, if the inputs are few enough and it takes no more than the store's budget again."""
    inputs = input_numbers(sweeps.controls, sweeps.comm)[1]
    unknowns, steps = inputs * len(sweeps.steps.times), len(sweeps.steps)
    per_vector = 3 * sweeps.rule.size + sweeps.running.size + steps * unknowns / 2
    room = sweeps.comm.allreduce(int(store.budget // (8 * per_vector)), op=MPI.MIN)
    if inputs > MAX_INPUTS or unknowns > MAX_UNKNOWNS or room < LEAST_DEPTH * inputs:
        return None
    return KrylovModel(sweeps, min(room, MAX_VECTORS))


class KrylovModel:
    """The model, with at most some number of vectors. The methods are those of the protocol."""

    def __init__(self, sweeps: Sweeps, most: int) -> None:
        self._sweeps, self._comm, self._most, controls = sweeps, sweeps.comm, most, sweeps.controls
        self._numbers, self._inputs = input_numbers(controls, sweeps.comm)
        units = (np.arange(self._inputs)[:, None] == self._numbers).astype(float)
        self._moments = controls.moments(units)
        each = [later_shares(part.term.stated.schedule) for part in controls.parts]
        later = np.repeat(each, [part.rule.weights.size for part in controls.parts], axis=0).T
        self._later = self.gathered(later).reshape(STAGES, -1)
        shapes = [part.shapes for part in controls.parts if isinstance(part, ShapeControl)]
        self.is_exact = sweeps.stages.is_constant and not any(each.varies for each in shapes)
        self._is_curved = any(
            [*(targets.losses for targets in sweeps.targets), sweeps.limits.curved]
        )
        self.is_exact &= not self._is_curved
        self.is_exact &= all(limit.is_linear for limit in sweeps.limits.all)
        self._residuals = list(RESIDUALS)
        self._space: KrylovSpace | None = None
        self._stage = int(0.6 * len(sweeps.steps.weights))

    def gathered(self, values: Array) -> Array:
        """The flat values of all inputs, from this rank's rows of values."""
        is_own, whole = self._sweeps.controls.weights > 0, np.zeros((len(values), self._inputs))
        whole[:, self._numbers[is_own]] = values[:, is_own]
        return self._comm.allreduce(whole).ravel()

    def scattered(self, x: Array) -> Array:
        """This rank's rows of values."""
        return x.reshape(-1, self._inputs)[:, self._numbers]

    def improve(self, change: float) -> bool:
        """Freeze a nonlinear operator anew after a large step, or else enlarge the space."""
        if not self._sweeps.stages.is_linear and change > FAR:
            self._space = None
            return True
        while self._sweeps.stages.is_constant and self._space and len(self._residuals) > 1:
            del self._residuals[0]
            if self._space.enlarge(self._residuals[0]):
                return True
        return self._is_curved  # That curvature has moved with the state and the multipliers.

    def _take_column(self, column: Nodal) -> None:
        t = self._sweeps.steps.stage_times[self._stage]
        for targets, observed in zip(self._sweeps.targets, self._observed, strict=True):
            observed.append(
                targets.observe(column, t if targets is self._sweeps.running else targets.times[0])
            )
        for part, readings in zip(self._sweeps.sampled, self._readings, strict=True):
            readings.append(part.sensors.observe(column, t))
        for name, columns in self._columns.items():
            columns.append(column[name].copy())

    def build(self) -> Array:
        """Take the model through all steps, and return the misfit's Hessian."""
        sweeps, m = self._sweeps, self._inputs
        if self._space is None:
            self._observed: list[list[Array]] = [[], []]
            self._readings: list[list[Array]] = [[] for _ in sweeps.sampled]
            self._columns: dict[str, list[Array]] = {k.field: [] for k in sweeps.limits.on_state}
            self._space = KrylovSpace(
                sweeps, self._stage, self._moments, self._most, self._take_column
            )
            self._space.enlarge(self._residuals[0])
        space, rates = self._space, sweeps.steps.rates[::STAGES].tolist()
        log(self._comm, f"modelling {m} inputs in a space of {space.size} vectors")
        by_rate = {rate: self._step(space, rate) for rate in set(rates)}
        self._steps = [by_rate[rate] for rate in rates]
        self._fields = {name: np.array(columns) for name, columns in self._columns.items()}
        self._columns = {name: list(columns) for name, columns in self._fields.items()}
        # For each step, the state's coordinates at its start by the unknowns up to then.
        self._states = [np.zeros((space.size, m))]
        hessian = np.zeros((m * (len(rates) + 1),) * 2)
        for n, parts in enumerate(zip(self._weights(), *self._sample_weights(space), strict=True)):
            start, weight = self._start(n), sum(parts) + self._limits_weight(n)
            hessian[: start.shape[1], : start.shape[1]] += start.T @ (weight @ start)
            self._states.append(self._steps[n].end @ start)
        return (hessian + hessian.T) / 2

    def _step(self, space: KrylovSpace, rate: float) -> _Step:
        (from_inputs, from_history), m = space.stage(rate), self._inputs
        state, first, second = np.vsplit(np.eye(space.size + 2 * m), [space.size, space.size + m])
        values, coefficients = np.zeros((STAGES, *state.shape)), []
        for i, later in enumerate(self._later[:, :, None]):
            u = (1 - later) * first + later * second
            history = FROM_START[i] * state + np.tensordot(FROM_STAGES[i], values, 1)
            values[i] = from_inputs @ u + from_history @ history
            c = values[i] + rate / space.shift * (history - values[i])
            coefficients.append(np.vstack([u, c]))
        return _Step(np.array(coefficients), np.tensordot(TO_END, values, 1))

    def _start(self, n: int) -> Array:
        """The start of a step, by the unknowns up to its end."""
        m, (size, known) = self._inputs, self._states[n].shape
        start = np.zeros((size + 2 * m, known + m))
        start[:size, :known], start[size:, -2 * m :] = self._states[n], np.eye(2 * m)
        return start

    def _weights(self) -> Iterator[Array]:
        """For each step, the Hessian of its misfit by its start."""
        running, final = (
            list(self._grams(targets, observed))
            for targets, observed in zip(self._sweeps.targets, self._observed, strict=True)
        )
        last, weight = None, np.empty(0)
        for n, step in enumerate(self._steps):
            factors = [own[n * STAGES : (n + 1) * STAGES] for _, own in running]
            if last is None or step is not last[0] or not np.array_equal(factors, last[1]):
                last, weight = (step, factors), np.zeros((step.end.shape[1],) * 2)
                for i, stage in enumerate(step.stages if running else ()):
                    pairs = zip(factors, running, strict=True)
                    if grams := [own[i] * g for own, (g, _) in pairs if own[i]]:
                        weight += stage.T @ sum(grams) @ stage
            end = np.tensordot(TO_END, step.stages, 1)
            is_last = n + 1 == len(self._steps)
            yield sum((own * end.T @ g @ end for g, own in final if is_last), weight)

    def _limits_weight(self, n: int) -> Array | float:
        """The Hessian of the nonlinear limits times their multipliers in a step, by its start."""
        weight: Array | float = 0.0
        for limit in self._sweeps.limits.curved:
            columns = self._fields["value"]
            for row, factors in enumerate(TO_SAMPLES, start=n * len(TO_SAMPLES)):
                if limit.forces[row]:
                    bends = np.array([limit.curvature(row, column) for column in columns])
                    gram = self._comm.allreduce(np.tensordot(columns, bends, ([1, 2], [1, 2])))
                    sample = np.tensordot(factors, self._steps[n].stages, 1)
                    weight = weight + sample.T @ gram @ sample
        return weight

    def _sample_weights(self, space: KrylovSpace) -> list[Iterator[Array]]:
        """For each target with samples and each step, the Hessian of its misfit by the start."""

        def by_step(part: SampledMisfit, of_columns: Array) -> Iterator[Array]:
            at_start = np.zeros((1, part.sensors.size, space.size + 2 * self._inputs))
            for k, vector in enumerate(space.vectors):
                at_start[0, :, k] = part.sensors.observe({"value": vector}, 0)
            for n, step in enumerate(self._steps):
                yield part.hessian(n, np.vstack([at_start, of_columns @ step.stages]))

        pairs = zip(self._sweeps.sampled, self._readings, strict=True)
        return [by_step(part, np.transpose(readings)) for part, readings in pairs]

    def _grams(
        self, targets: TargetsInTime, observed: list[Array]
    ) -> Iterator[tuple[Array, Array]]:
        """For each target, the Gram matrix of the columns, and its factor at each of the times.

        A weight that changes with time is taken to keep the shape that it has at its greatest.
        Only the curvature of a cost that is no square gets a matrix for each time.
        """
        rows = [[own for _, own in targets.split(row)] for row in observed]
        for part, columns in zip(targets.parts, zip(*rows, strict=True), strict=True):
            if part in targets.losses:
                for t, unit in zip(targets.times, np.diag(targets.weights), strict=True):
                    yield self._gram(part, columns, t), unit
                continue
            times = targets.times if part.weight_varies else targets.times[:1]
            totals = [part.share * part.weighted(np.ones(part.size), t).sum() for t in times]
            totals = self._comm.allreduce(np.array(totals))
            factors = targets.weights * totals / (totals.max() or 1)
            yield self._gram(part, columns, times[totals.argmax()]), factors

    def _gram(self, part: Observation, columns: Sequence[Array], t: float) -> Array:
        weighted = np.array([part.weighted(own, t) for own in columns])
        return self._comm.allreduce(part.share * np.array(columns) @ weighted.T)

    def control_rows(self, limit: Limit) -> Any:
        """The derivatives of all entries of a limit on the controls. None for one on the state."""
        from scipy import sparse  # Slow to load.

        if not isinstance(limit, ControlLimit):
            return None
        sums = sparse.kron(
            sparse.eye_array(len(self._sweeps.steps.times)), limit.summed(self._moments).T
        )
        signs = sparse.kron(limit.signs, sparse.eye_array(limit.shape[1] // len(limit.signs)))
        by_bound = sparse.kron(sparse.eye_array(limit.shape[0]), signs)
        return sparse.csr_array(by_bound @ limit.in_time @ sums)

    def state_rows(self, entries: Sequence[tuple[int, int, int, int]]) -> Array:
        """The derivatives of some entries of limits on the state."""
        by_columns = np.zeros((len(entries), self._steps[0].stages.shape[1]))
        for own, (number, row, rank, column) in zip(by_columns, entries, strict=True):
            limit = self._sweeps.limits.all[number]
            if isinstance(limit, StateLimit) and (rank == self._comm.rank or limit.is_on_all_ranks):
                unit = np.eye(1, limit.shape[1], column)[0]
                gradient = limit.gradient(row, unit)
                touched = np.flatnonzero(gradient.any(axis=1))
                own[:] = np.tensordot(self._fields[limit.field][:, touched], gradient[touched], 2)
        by_columns = self._comm.allreduce(by_columns)
        steps, samples = np.divmod([entry[1] for entry in entries], len(TO_SAMPLES))
        rows = np.zeros((len(entries), self._inputs * len(self._states)))
        for n in np.unique(steps).tolist():
            own, start = steps == n, self._start(n)
            by_stage = by_columns[own] @ self._steps[n].stages
            by_start = np.einsum("ei,iez->ez", TO_SAMPLES[samples[own]], by_stage)
            rows[own, : start.shape[1]] = by_start @ start
        return rows

    def worst_entries(self, step: Array, most: Array) -> list[tuple[int, int, int, int]]:
        """For each step, limit and zone, the entry of greatest excess.

        An input's *zone* holds the entries at which its relative response is the strongest of all.
        """
        limits, comm, found = self._sweeps.limits, self._comm, []
        inputs, state, samples = step.reshape(-1, self._inputs), 0 * self._states[0][:, 0], []
        for n, matrices in enumerate(self._steps):
            start = np.concatenate([state, inputs[n], inputs[n + 1]])
            samples.append(TO_SAMPLES @ (matrices.stages @ start))
            state = matrices.end @ start
        for limit in limits.on_state:
            number, columns = limits.all.index(limit), self._fields[limit.field]
            responses = np.abs([limit.change(0, column) for column in columns[: self._inputs]])
            greatest = np.max(comm.allgather(responses.max(axis=1, initial=0)), axis=0)
            zones = (responses / np.where(greatest > 0, greatest, 1)[:, None]).argmax(axis=0)
            for n, coefficients in enumerate(samples):
                rows = range(n * len(TO_SAMPLES), (n + 1) * len(TO_SAMPLES))
                changes = map(limit.change, rows, np.tensordot(coefficients, columns, 1))
                excess = limit.excess[rows.start : rows.stop] + np.array([*changes])
                peak = excess.max(axis=0)
                broken = np.flatnonzero(peak > most[number])
                broken = broken[np.argsort(-peak[broken], kind="stable")]
                for column in broken[np.unique(zones[broken], return_index=True)[1]].tolist():
                    entry = number, rows[excess[:, column].argmax()], comm.rank, column
                    found.append(((number, n, zones[column]), (peak[column], -comm.rank), entry))
        # Sorted, the greatest excess of each group comes last and replaces the others.
        return [*{group: entry for group, _, entry in sorted(comm.allreduce(found))}.values()]
