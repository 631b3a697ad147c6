"""Block Arnoldi with shift and invert: a small space that holds the responses to a few inputs.

Let R solve the stage's equation at one rate s, for frozen coefficients, and let M be the mass
matrix of the capacity. The *columns* are the solutions R b_j for the inputs' loads, and R (s M v_k)
for an M-orthonormal basis v_k of the values of the columns before. In that basis their values are
the matrices G and H. A stage with any rate r then is the combination of the columns with

    coefficients (u, c),    s c = r history - (r - s) y,    y = G u + H c,

so flux, trace and wall controls need no care of their own. If no mode of the equation grows, none
of H's does. See Grimme, Krylov Projection Methods for Model Reduction (thesis, Illinois, 1997).
"""

from collections.abc import Callable

import numpy as np

from hdg_ocp.condensation.layout import Nodal
from hdg_ocp.runtime.arrays import Array
from hdg_ocp.solver.transient.sweeps import Sweeps

# A column whose values lie in the space up to this share adds nothing to it.
DEFLATION = 1e-9
# The space is tested at this many frequencies.
FREQUENCIES = 4


class KrylovSpace:
    """The space for one frozen operator. The methods are collective.

    Args:
        sweeps: The problem.
        stage: The stage whose coefficients, and whose last state, are frozen.
        inputs: The controls' moments for each input.
        most: The most vectors in the basis.
        take: Takes each column.

    Attributes:
        shift: s, the geometric mean of the slowest rate that matters and the fastest.
        size: The vectors whose columns are known.
    """

    def __init__(
        self, sweeps: Sweeps, stage: int, inputs: Array, most: int, take: Callable[[Nodal], None]
    ) -> None:
        self._sweeps, self._stage, self._take, self._inputs = sweeps, stage, take, len(inputs)
        self._time, steps = sweeps.steps.stage_times[stage], sweeps.steps
        self._rates = 1 / steps.times[-1], float(np.median(steps.rates))
        self.shift, self.size, self._count = float(np.sqrt(np.prod(self._rates))), 0, 0
        self._basis = np.empty((most + len(inputs), sweeps.rule.size))
        self._values = np.zeros((most + len(inputs), most + len(inputs)))
        self._most, self._capacity = most, sweeps.stages.capacity(self._time, sweeps.state(stage))
        sweeps.stages.freeze(stage, self.shift, sweeps.state(stage))
        for column, moments in enumerate(inputs):
            sweeps.controls.add_load(moments, load := sweeps.no_load(), self._time)
            self._solve(column, load)

    @property
    def vectors(self) -> Array:
        """The basis in which a state has its coordinates: by vector, cell and function."""
        return self._basis[: self.size].reshape(self.size, *self._sweeps.rule.shape)

    def _mass_times(self, values: Array) -> Array:
        return self._sweeps.rule.mass_times(self._capacity, values)

    def _solve(self, column: int, load: Nodal) -> None:
        """Find a column, and orthogonalise its values against the basis, twice."""
        comm, known = self._sweeps.comm, self._basis[: self._count]
        self._take(solution := self._sweeps.stages.solve_frozen(load))
        values, coordinates = solution["value"].flatten(), self._values[:, column]
        for _ in range(2):
            products = comm.allreduce(known @ self._mass_times(values).ravel())
            values -= products @ known
            coordinates[: self._count] += products
        norm = comm.allreduce(float(values @ self._mass_times(values).ravel())) ** 0.5
        if norm > DEFLATION * np.linalg.norm(coordinates):
            self._basis[self._count], coordinates[self._count] = values / norm, norm
            self._count += 1

    def enlarge(self, rtol: float) -> bool:
        """Add blocks until the residual is small, or the room is spent. Returns whether any."""
        before = self.size
        while self.size < self._count <= self._most and (self.size == 0 or self._residual() > rtol):
            for vector in self._basis[self.size : self._count]:
                load = self._sweeps.stages.new_load(self.shift * self._mass_times(vector))
                self._solve(self._inputs + self.size, load)
                self.size += 1
        return self.size > before

    def _residual(self) -> float:
        """The greatest share of an input's response, at some frequencies, that leaves the space."""
        worst, (slowest, fastest) = 0.0, self._rates
        outside = self._values[self.size : self._count, self._inputs : self._inputs + self.size]
        for frequency in np.geomspace(slowest, fastest, FREQUENCIES):
            rate = slowest + 1j * frequency
            y = self.stage(rate)[0]
            lost = abs(1 - rate / self.shift) * np.linalg.norm(outside @ y, axis=0)
            whole = np.linalg.norm(y, axis=0)
            worst = max(worst, (lost[whole > 0] / whole[whole > 0]).max())
        return self._sweeps.comm.bcast(worst)

    def stage(self, rate: complex) -> tuple[np.ndarray, np.ndarray]:
        """The matrices that give a stage's y from the inputs u, and from the history."""
        values, ratio = self._values[: self.size, : self._inputs + self.size], rate / self.shift
        matrix = np.eye(self.size) + (ratio - 1) * values[:, self._inputs :]
        from_inputs, from_history = np.hsplit(np.linalg.solve(matrix, values), [self._inputs])
        return from_inputs, ratio * from_history
