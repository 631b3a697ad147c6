"""A control law with kinks, as a Newton step sees it."""

import numpy as np
import ufl

from hdg_ocp.mesh.measures import Measures
from hdg_ocp.mesh.point_values import at_quadrature
from hdg_ocp.problem.fields import Fields, Nodal
from hdg_ocp.problem.terms.channel import Channel
from hdg_ocp.problem.terms.law import ControlLaw
from hdg_ocp.problem.terms.ramps import RampModel, Ramps
from hdg_ocp.runtime.arrays import Array


class LawModel(RampModel):
    """The ramps of a law.

    Args:
        law: The law.
        channel: How its control enters the state equation.
        measures: Those of the forms.
        degree: That of the fields.
    """

    def __init__(self, law: ControlLaw, channel: Channel, measures: Measures, degree: int) -> None:
        self._law, self._channel, self._measures = law, channel, measures
        rule = measures.rule(channel.region, measures.data_degree)
        super().__init__(
            measures.grid, channel.region, degree, rule, 1 + (law.sparsity is not None)
        )

    def load(self, adjoint: Fields, tests: Fields, measures: Measures) -> ufl.Form:
        """The model's control, on the right-hand side of the state equation."""
        acting = self._channel.acting
        return self.line(acting(adjoint)) * acting(tests) * measures.for_data(self.region)

    def ramps(self) -> Ramps:
        """The law, with the present values of its data."""
        grid, region = self._grid, self.region
        law = self._law.on_arrays(lambda datum: at_quadrature(self._measures, datum, region))
        weights = region.weights(grid, *self._rule) * region.counted(grid)[:, None]
        each = [np.broadcast_arrays(*ramp._replace(weights=weights)) for ramp in law.ramps()]
        return Ramps(*map(np.ravel, zip(*each, strict=True)))

    def argument(self, fields: Nodal) -> Array:
        """What the law takes from the adjoint."""
        nodal = self._channel.factor() * self._channel.pick(fields)[self.region.entities]
        return self._flat(nodal @ self._basis.T)
