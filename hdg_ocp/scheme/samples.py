"""The misfit of sensors that are sampled at some times, anywhere in the steps.

    misfit = sum over samples j and sensors s of  weight_js / 2 ((P r)_js - value_js)^2

Here r has a row of readings for the initial state and one for each stage, and the sparse matrix P
is the scheme's dense output (``in_time.py``). Its transpose gives the stages of the adjoint their
loads. All ranks hold all of these arrays.
"""

from typing import Any

import numpy as np

from hdg_ocp.condensation.layout import Nodal
from hdg_ocp.runtime.arrays import Array
from hdg_ocp.scheme.in_time import STAGES, TO_END, Steps, dense_output
from hdg_ocp.scheme.observations import SensorObservation


class SampledMisfit:
    """The misfit of one ``PointTarget`` with ``times``, as the sweeps meet it.

    Attributes:
        sensors: Their observation operator.
        readings: The state at each sample and sensor, as ``misfit`` saw it last.
    """

    def __init__(self, sensors: SensorObservation, steps: Steps) -> None:
        self.sensors, self._steps = sensors, steps
        times, values, self._weights = sensors.term.samples
        self._values = np.nan_to_num(values)  # A missing sample has the weight 0.
        step = np.clip(np.searchsorted(steps.times, times) - 1, 0, len(steps) - 1)
        self._factors = dense_output((times - steps.times[step]) / np.diff(steps.times)[step])
        self._order = np.argsort(step, kind="stable")
        self._firsts = np.searchsorted(step[self._order], np.arange(len(steps) + 1))
        self._output = _output_matrix(step, self._factors, len(steps))
        self._rows = np.zeros((1 + len(steps.weights), sensors.size))
        self._loads = np.zeros_like(self._rows)
        self.readings = np.zeros_like(values)

    def take_start(self, value: Array) -> None:
        """Read the value of the initial state, or of its change. Collective."""
        self._rows[0] = self.sensors.observe({"value": value}, 0)

    def take_stage(self, stage: int, state: Nodal) -> None:
        """Read a stage's state. Collective."""
        self._rows[1 + stage] = self.sensors.observe(state, 0)

    def misfit(self, subtract: bool) -> tuple[float, float]:
        """The misfit of the last sweep, and that for values of zero.

        The adjoint's loads become minus its gradient; if asked, less the present ones.
        """
        self.readings = self._output @ self._rows
        shortfall, before = self._values - self.readings, self._loads
        self._loads = self._pulled_back(shortfall) - (before if subtract else 0)
        return self._half_square(shortfall), self._half_square(self.readings)

    def linearised(self) -> float:
        """|e|^2 / 2 for the samples e of a linearised sweep. The adjoint's loads become -W e."""
        change = self._output @ self._rows
        self._loads = self._pulled_back(-change)
        return self._half_square(change)

    def _half_square(self, samples: Array) -> float:
        return float(np.vdot(self._weights * samples, samples)) / 2

    def _pulled_back(self, samples: Array) -> Array:
        """P* W times some samples. Each stage of the adjoint is divided by its weight."""
        weights = np.append(1, self._steps.weights)
        return self._output.T @ (self._weights * samples) / weights[:, None]

    def add_load(self, stage: int, load: Nodal) -> None:
        """Add the samples' sources to a stage of the adjoint equation. The start is stage -1."""
        self.sensors.add_load(self._loads[1 + stage], load, 0)

    def hessian(self, step: int, derivatives: Array) -> Array:
        """The Hessian of the misfit of one step's samples, by some unknowns.

        ``derivatives`` are those of the readings: by the step's start or stage, sensor and unknown.
        """
        own = self._order[self._firsts[step] : self._firsts[step + 1]]
        factors = self._factors[own]
        grams = np.tensordot(self._weights[own].T, factors[:, :, None] * factors[:, None], 1)
        by_sensor = derivatives.swapaxes(0, 1)
        return np.tensordot(by_sensor, grams @ by_sensor, ([0, 1], [0, 1]))


def _output_matrix(step: np.ndarray, factors: Array, count: int) -> Any:
    """P, for each sample's step and factors. A later step starts with the end of the one before."""
    from scipy import sparse  # Slow to load.

    ends = sparse.kron(sparse.eye_array(count), TO_END[None])
    at_times = sparse.csr_array(sparse.block_diag([np.ones((1, 1)), ends]))
    columns = 1 + STAGES * step[:, None] + np.arange(STAGES)
    from_stages = sparse.csr_array(
        (factors[:, 1:].ravel(), columns.ravel(), STAGES * np.arange(len(step) + 1)),
        shape=(len(step), at_times.shape[1]),
    )
    return from_stages + sparse.diags_array(factors[:, 0]) @ at_times[step]
