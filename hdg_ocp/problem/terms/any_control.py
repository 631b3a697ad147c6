"""The arguments that every kind of control takes."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

from hdg_ocp.mesh.domain import Where
from hdg_ocp.problem.equation import Equation
from hdg_ocp.problem.parts import Datum, Immutable
from hdg_ocp.problem.terms.channel import Channel
from hdg_ocp.problem.terms.control import ControlTerm
from hdg_ocp.problem.terms.field_control import FieldControl
from hdg_ocp.problem.terms.shape_control import ShapeControl


@dataclass(frozen=True, eq=False)
class AnyControl(Immutable):
    """The base of the kinds of control.

    Attributes:
        on: Where it acts.
        lower, upper: Its bounds.
        sparsity: The factor on its L1 norm in the cost.
        weight: A factor on gamma.
        shapes: Data of which the control is a combination; None leaves it a free field. The four
            arguments before then apply to the amplitudes, with one number or one for each.
    """

    on: Where = None
    lower: Datum = None
    upper: Datum = None
    sparsity: Datum = 0
    weight: Datum = 1
    shapes: Sequence[Datum] | None = None

    # Kinds that change the boundary conditions are resolved before those that depend on them.
    precedence: ClassVar[int] = 1

    def channel(self, equation: Equation, name: str) -> Channel:
        """How it enters the state equation."""
        raise NotImplementedError

    def resolve(self, equation: Equation, name: str) -> ControlTerm:
        """Its term. ``name`` stands for it in errors."""
        kind = FieldControl if self.shapes is None else ShapeControl
        return kind(equation, self.channel(equation, name), name, self)
