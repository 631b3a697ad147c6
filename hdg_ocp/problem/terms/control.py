"""What all controls share. A kind of control is a ``Channel``: a way into the state equation."""

from typing import Any

import ufl
from ufl.core.expr import Expr

from hdg_ocp.mesh.integrals import Integrand
from hdg_ocp.mesh.measures import Measures
from hdg_ocp.problem.fields import Fields, Nodal
from hdg_ocp.problem.terms.base import Term
from hdg_ocp.problem.terms.channel import Channel
from hdg_ocp.problem.terms.law_model import LawModel
from hdg_ocp.runtime.arrays import Array


class Amplitudes:
    """Finitely many numbers a on which a control depends linearly. All ranks hold all of them.

    They cost the sum of gamma/2 ``weights`` a^2 + ``sparsity`` |a|.

    Attributes:
        values: Their present values.
        lower, upper, sparsity, weights: An entry for each.
        are_free: Whether the solver is to choose them.
    """

    values: Array
    lower: Array
    upper: Array
    sparsity: Array
    weights: Array
    are_free = True

    def set(self, values: Array) -> None:
        """Take new values, and let the control follow."""
        raise NotImplementedError

    def add_load(self, change: Array, load: Nodal) -> None:
        """Add the state equation's right-hand side for a change of the values."""
        raise NotImplementedError

    def pull(self, adjoint: Nodal) -> Array:
        """The transpose of that: minus the misfit's gradient, for an adjoint."""
        raise NotImplementedError


class ControlTerm(Term):
    """A control: how it enters (its channel), what it costs, and its law.

    Attributes:
        follows_law: Whether it is a function of the adjoint within the optimality system.
        has_kinks: Whether that function has kinks.
        amplitudes: The numbers that it consists of, if it is no free field.
    """

    follows_law = has_kinks = False
    amplitudes: Amplitudes | None = None

    def __init__(self, channel: Channel, name: str) -> None:
        self.channel, self.region, self.name = channel, channel.region, name

    def value(self, adjoint: Fields) -> Expr:
        """The control."""
        raise NotImplementedError

    def load(self, adjoint: Fields, tests: Fields, measures: Measures) -> ufl.Form:
        """The control, on the right-hand side of the state equation."""
        measure = measures.for_data(self.region)
        return self.value(adjoint) * self.channel.acting(tests) * measure

    def law_model(self, measures: Measures) -> LawModel | None:
        """For a law with kinks, a new linear model of it."""
        return None

    def curvature(self, step: Fields, measures: Measures) -> Integrand:
        """For a linear law, its change times the adjoint's, in a step of the adjoint."""
        return []

    def given(self, value: Any, direction: Any = None, step: Expr | None = None) -> "ControlTerm":
        """The same control, held at ``value + step * direction`` whatever its law."""
        raise NotImplementedError

    def slope(self, adjoint: Fields, arrays: Nodal, measures: Measures) -> float:
        """For a given control, the derivative of the reduced cost in its direction."""
        raise NotImplementedError
