"""What sensors at points add to the discretisation, and to a steady optimality system."""

import numpy as np
from dolfinx import fem

from hdg_ocp.condensation.layout import Layout
from hdg_ocp.runtime.arrays import Array, Indices
from hdg_ocp.scheme.observations import SensorObservation


class SensorTerms:
    """The sensors' terms in the rows of the adjoint equation, as arrays beside the UFL forms.

    A sensor that one cell touches adds to that cell's matrix, and is condensed with it. One on a
    facet or a vertex reads the mean over several cells, which couples them directly. The cells'
    matrices then get the mean of the squares in place of the square of the mean. That is too much
    by the *spread* of the cells' values around their mean, which the solver takes away again.

    Args:
        sensors: One or more sets of sensors, in the present mesh.
        layout: The unknowns of the state and the adjoint.
        adjoint_scale: The adjoint equation is divided by this.

    Attributes:
        are_shared: Whether several cells touch any sensor.
        weights: Each contact's share of its sensor's weight.
    """

    def __init__(
        self, sensors: list[SensorObservation], layout: Layout, adjoint_scale: fem.Constant
    ) -> None:
        self._sensors, self._layout, self._scale = sensors, layout, adjoint_scale
        self._state, self._adjoint = (layout.indices("value", equation) for equation in range(2))
        self.are_shared = any((part.probes.counts > 1).any() for part in sensors)
        self._cells = np.concatenate([part.probes.cell for part in sensors])
        self._basis = np.concatenate([part.basis for part in sensors])
        data = [(part.probes, *part.term.read(0)) for part in sensors]
        self._desired = np.concatenate([values[probes.point] for probes, values, _ in data])
        self.weights = np.concatenate([(w / probes.counts)[probes.point] for probes, _, w in data])

    def cell_terms(self, cell_values: Array | None) -> tuple[Indices, Array, Array]:
        """The cells with sensors, their matrices, and their loads at some unknowns or at zero."""
        (cells, place), basis = np.unique(self._cells, return_inverse=True), self._basis
        weighted = basis * (self.weights / self._scale.value)[:, None]
        blocks = np.zeros((len(cells), basis.shape[1], basis.shape[1]))
        np.add.at(blocks, place, weighted[:, :, None] * basis[:, None])
        size = self._layout.cell_size
        matrices, loads = np.zeros((len(cells), size, size)), np.zeros((len(cells), size))
        matrices[:, self._adjoint[:, None], self._state] = blocks
        self.add_sources(self.shortfalls(cell_values), loads, place)
        return cells, matrices, loads

    def shortfalls(self, cell_values: Array | None) -> Array:
        """At each contact, the desired value minus the reading for some unknowns or for zero."""
        if cell_values is None:
            return self._desired
        return self._desired - self.at_contacts(cell_values)[1]

    def at_contacts(self, cell_values: Array) -> tuple[Array, Array]:
        """The state at each contact, and its mean over the sensor's contacts."""
        state = {"value": self._layout.view(cell_values, "value")}
        own = np.concatenate([part.at_contacts(state) for part in self._sensors])
        return own, self.means(own)

    def means(self, at_contacts: Array) -> Array:
        """At each contact, the mean of some values over all contacts of its sensor."""
        ends = np.cumsum([len(part.probes.point) for part in self._sensors])
        pairs = zip(self._sensors, np.split(at_contacts, ends[:-1]), strict=True)
        return np.concatenate([part.probes.mean(own)[part.probes.point] for part, own in pairs])

    def add_sources(self, amounts: Array, load: Array, rows: Indices | None = None) -> None:
        """Add a weighted source at each contact to its cell's row of a load, or to ``rows``."""
        strengths = amounts * self.weights / self._scale.value
        rows = self._cells if rows is None else rows
        np.add.at(load, (rows[:, None], self._adjoint), strengths[:, None] * self._basis)

    def curvature(self, cell_step: Array) -> float:
        """The misfit's second derivative in the direction of a step."""
        own = float(self.weights @ self.at_contacts(cell_step)[1] ** 2)
        return self._layout.grid.comm.allreduce(own)
