"""What all controls share. A kind of control is a ``Channel``: a way into the state equation."""

from dataclasses import dataclass
from typing import Any

import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from hdg_ocp.mesh.integrals import Integrand
from hdg_ocp.mesh.measures import Measures
from hdg_ocp.mesh.region import Region
from hdg_ocp.problem.fields import Fields, Nodal
from hdg_ocp.problem.terms.base import Findings, Term
from hdg_ocp.runtime.arrays import Array


@dataclass(eq=False)
class Channel:
    """How a control u enters: as (u, ``acting(tests)``) over a region, on the right-hand side.

    Attributes:
        follows_adjoint: Whether the law takes the adjoint itself, so that postprocessing helps.
    """

    region: Region
    follows_adjoint = True

    def acting(self, fields: Fields) -> Expr:
        """What the control is tested with, and what its law takes."""
        return self.pick(fields)

    def pick(self, fields: Any) -> Any:
        """The value or the trace, of ``Fields`` or of ``Nodal``."""
        return fields.trace if self.region.on_boundary else fields.value

    def factor(self) -> Array | float:
        """By entity of the region, the factor by which ``acting`` differs from ``pick``."""
        return 1.0

    def dual(self, findings: Findings) -> fem.Function:
        """What the law takes, as a function."""
        fields = findings.fields
        return self.pick(Nodal(fields["adjoint"], fields["adjoint_trace"]))

    def screened(self, fields: Fields) -> Fields:
        """The adjoint, or the state's tests, as the forms are to see them."""
        return fields

    def operator(self, fields: Fields, tests: Fields, measures: Measures) -> ufl.Form:
        """What it adds to both B1 and B2."""
        return ufl.Form([])

    def load(self, tests: Fields, measures: Measures) -> ufl.Form:
        """What it adds to the state equation's right-hand side, beside the control."""
        return ufl.Form([])

    def refresh(self) -> None:
        """Take in the present values of the data."""

    def guess(self, adjoint: Nodal, normal_flux: Array) -> None:
        """Complete a first guess of the adjoint, given p.n by facet."""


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

    def dual_slopes(
        self, adjoint: Fields, step: Fields, length: Expr, measures: Measures
    ) -> tuple[Integrand, Integrand, Integrand]:
        """Its shares of the integrals of ``DualSearch``."""
        return [], [], []

    def given(self, value: Any, direction: Any = None, step: Expr | None = None) -> "ControlTerm":
        """The same control, held at ``value + step * direction`` whatever its law."""
        raise NotImplementedError

    def slope(self, adjoint: Fields, arrays: Nodal, measures: Measures) -> float:
        """For a given control, the derivative of the reduced cost in its direction."""
        raise NotImplementedError
