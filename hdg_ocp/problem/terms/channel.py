"""The way in which a control enters the state equation."""

from dataclasses import dataclass
from typing import Any

import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from hdg_ocp.mesh.measures import Measures
from hdg_ocp.mesh.region import Region
from hdg_ocp.problem.fields import Fields, Nodal
from hdg_ocp.problem.terms.base import Findings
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
