"""A control that is a flux through a wall."""

from dataclasses import dataclass

from hdg_ocp.mesh.region import Region
from hdg_ocp.problem.equation import Equation
from hdg_ocp.problem.terms.any_control import AnyControl
from hdg_ocp.problem.terms.channel import Channel
from hdg_ocp.runtime.parallel import anywhere


@dataclass(frozen=True, eq=False)
class FluxControl(AnyControl):
    """A control that adds to kappa dy/dn on these boundary facets.

    With ``on=None`` it acts on all that have no Dirichlet condition.
    """

    def channel(self, equation: Equation, name: str) -> Channel:
        """It is tested with mu."""
        region = equation.region(self.on, name, on_boundary=True)
        free = region.mask & ~equation.has_value
        if self.on is None and anywhere(equation.grid.comm, free):
            region = Region(free, on_boundary=True)
        equation.refuse_overlap(
            region.mask & equation.has_value,
            "The FluxControl and a Dirichlet condition",
            "A flux has no effect there: give boundary= a list that leaves those facets out. "
            "By default the state is 0 on the whole boundary.",
        )
        return Channel(region)
