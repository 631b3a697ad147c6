"""The misfits at points, as arrays beside the UFL forms.

A point that one cell touches adds to that cell's matrix, and is condensed with it. A point on a
facet or a vertex reads the mean over several cells, which couples them directly. The cells'
matrices then get the mean of the squares in place of the square of the mean. What that adds too
much is the *spread* of the cells' values around their mean, which the solver takes away again.
"""

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray

from hdg_ocp.condensation.spaces import Spaces
from hdg_ocp.problem.terms.base import PointMisfit, TargetTerm
from hdg_ocp.runtime.arrays import Array


class PointMisfits:
    """Those of all targets, in the rows of the adjoint equation. False if there are none.

    Args:
        targets: The targets, of any kinds.
        spaces: The spaces of the unknowns.
        balance: What the adjoint equation is divided by.
    """

    def __init__(self, targets: list[TargetTerm], spaces: Spaces, balance: fem.Constant) -> None:
        self._targets = [t for t in targets if t.has_points and spaces.equations > 1]
        self._balance, self._size = balance, spaces.cells.element.space_dimension
        width = spaces.grid.tdim + 1
        self._state = np.arange(width - 1, self._size, 2 * width)
        self._adjoint = self._state + width

    def __bool__(self) -> bool:
        return bool(self._targets)

    @property
    def _parts(self) -> list[PointMisfit]:
        return [target.at_points for target in self._targets]

    @property
    def are_shared(self) -> bool:
        """Whether several cells touch any point."""
        return any((part.probes.counts > 1).any() for part in self._parts)

    def weights(self) -> Array:
        """Each contact's share of its point's weight."""
        shares = [(p.weights / p.probes.counts)[p.probes.point] for p in self._parts]
        return np.concatenate(shares)

    def cell_terms(self, cell_values: Array | None) -> tuple[NDArray, Array, Array]:
        """The cells with points, their matrices, and their loads at some unknowns or at zero."""
        cells, place = np.unique(self._cells, return_inverse=True)
        basis = np.concatenate([part.basis for part in self._parts])
        weighted = basis * (self.weights() / self._balance.value)[:, None]
        blocks = np.zeros((len(cells), basis.shape[1], basis.shape[1]))
        np.add.at(blocks, place, weighted[:, :, None] * basis[:, None])
        matrices = np.zeros((len(cells), self._size, self._size))
        matrices[:, self._adjoint[:, None], self._state] = blocks
        loads = np.zeros((len(cells), self._size))
        self._spread_out(self._shortfalls(cell_values), loads, place)
        return cells, matrices, loads

    def add_load(self, cell_values: Array, load: Array) -> None:
        """Add minus the gradient at some unknowns to a load for all owned cells."""
        self.add_forces(self._shortfalls(cell_values), load)

    def add_forces(self, amounts: Array, load: Array) -> None:
        """Add the weighted load of an amount at each contact."""
        self._spread_out(amounts, load, self._cells)

    def at_contacts(self, cell_values: Array) -> tuple[Array, Array]:
        """The state at each contact, and its mean over the point's contacts."""
        state = cell_values[:, self._state]
        own = [part.at_contacts(state) for part in self._parts]
        means = [p.probes.mean(v)[p.probes.point] for p, v in zip(self._parts, own, strict=True)]
        return np.concatenate(own), np.concatenate(means)

    def curvature(self, cell_values: Array) -> float:
        """The second derivative in the direction of a step."""
        state = cell_values[:, self._state]
        return float(sum(part.weights @ part.readings(state) ** 2 for part in self._parts))

    @property
    def _cells(self) -> NDArray:
        return np.concatenate([part.probes.cell for part in self._parts])

    def _shortfalls(self, cell_values: Array | None) -> Array:
        wanted = np.concatenate([part.values[part.probes.point] for part in self._parts])
        return wanted if cell_values is None else wanted - self.at_contacts(cell_values)[1]

    def _spread_out(self, amounts: Array, load: Array, rows: NDArray) -> None:
        basis = np.concatenate([part.basis for part in self._parts])
        forces = amounts * self.weights() / self._balance.value
        np.add.at(load, (rows[:, None], self._adjoint), forces[:, None] * basis)
