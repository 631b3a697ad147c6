"""A control in the cells."""

from dataclasses import dataclass

from hdg_ocp.problem.equation import Equation
from hdg_ocp.problem.terms.any_control import AnyControl
from hdg_ocp.problem.terms.channel import Channel


@dataclass(frozen=True, eq=False)
class DistributedControl(AnyControl):
    """A control that adds to the source in these cells."""

    def channel(self, equation: Equation, name: str) -> Channel:
        """It is tested with w."""
        return Channel(equation.region(self.on, name, on_boundary=False))
