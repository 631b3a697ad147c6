"""The laws of all controls with kinks, or the forces of all bounds on the state, as one list."""

from collections.abc import Callable, Iterable
from itertools import pairwise

import numpy as np

from hdg_ocp.problem.fields import Nodal
from hdg_ocp.problem.terms.ramps import RampModel, Ramps
from hdg_ocp.runtime.arrays import Array, Mask
from hdg_ocp.runtime.parallel import anywhere
from hdg_ocp.scheme.optimality import OptimalitySystem


class Kinks:
    """Ramps, and the linear models that the forms hold in their place.

    Args:
        system: The optimality system.
        models: The models.
        field: Picks the state or the adjoint, whichever they take, from values like the iterate's.

    Attributes:
        ramps: The functions themselves.
        slope, offset: The present models.
    """

    ramps: Ramps

    def __init__(
        self,
        system: OptimalitySystem,
        models: Iterable[RampModel],
        field: Callable[[Array, Array], Nodal],
    ) -> None:
        self._system, self._models, self._field = system, list(models), field
        ends = np.cumsum([0, *(model.size for model in self._models)])
        self._parts = [slice(*pair) for pair in pairwise(ends)]
        self.slope = self.offset = self._assembled = np.zeros(ends[-1])

    def refresh(self) -> None:
        """Take in the present values of the data."""
        each = [Ramps(*np.empty((5, 0))), *(model.ramps() for model in self._models)]
        self.ramps = Ramps(*map(np.concatenate, zip(*each, strict=True)))

    def argument(self, cells: Array, traces: Array) -> Array:
        """What the ramps take, for values like the iterate's."""
        if not self._models:
            return np.empty(0)
        field = self._field(cells, traces)
        return np.concatenate([model.argument(field) for model in self._models])

    def integral(self, values: Array) -> float:
        """The integral over all ranks of a value for each ramp."""
        return self._system.grid.comm.allreduce(float(self.ramps.weights @ values))

    def set(self, slope: Array, offset: Array) -> None:
        """Take a straight line for each ramp."""
        self.slope, self.offset = slope, offset
        for model, part in zip(self._models, self._parts, strict=True):
            model.set(slope[part], offset[part])

    def follow_iterate(self) -> bool:
        """Take the ramps' tangents at the iterate. Returns whether any has changed."""
        slope, offset = self.slope, self.offset
        self.set(*self.ramps.tangent(self.argument(*self._system.iterate.get())))
        return anywhere(self._system.grid.comm, (slope != self.slope) | (offset != self.offset))

    def changed_cells(self) -> Mask:
        """The owned cells in which a slope has changed since the last call."""
        differs, self._assembled = self.slope != self._assembled, self.slope
        pairs = zip(self._models, self._parts, strict=True)
        return np.any([model.cells_of(differs[part]) for model, part in pairs], axis=0)
