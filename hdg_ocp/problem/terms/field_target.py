"""Targets that are fields, in cells or on the boundary."""

from dataclasses import dataclass

import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from hdg_ocp.errors import InputError
from hdg_ocp.mesh.domain import Where
from hdg_ocp.mesh.integrals import Integrand
from hdg_ocp.mesh.measures import Measures
from hdg_ocp.problem import checks
from hdg_ocp.problem.clock import STEADY
from hdg_ocp.problem.conversion import Role
from hdg_ocp.problem.equation import Equation
from hdg_ocp.problem.fields import Fields
from hdg_ocp.problem.parts import Datum, Piece
from hdg_ocp.problem.terms.base import AnyTarget, Findings, TargetTerm
from hdg_ocp.runtime.parallel import anywhere


@dataclass(frozen=True, eq=False)
class Target(AnyTarget):
    """Adds ``weight``/2 |y - ``value``|^2, integrated over these cells, to the cost."""

    value: Datum
    on: Where = None
    weight: Datum = 1

    def resolve(self, equation: Equation, name: str) -> TargetTerm:
        """Its term."""
        region = equation.region(self.on, name, on_boundary=False)
        wanted = equation.piece(self.value, name, region, self.on is None)
        return FieldMisfit(equation, name, wanted, self.weight)


@dataclass(frozen=True, eq=False)
class BoundaryTarget(AnyTarget):
    """Adds ``weight``/2 |y - ``value``|^2, integrated over these boundary facets, to the cost."""

    value: Datum
    on: Where = None
    weight: Datum = 1

    def resolve(self, equation: Equation, name: str) -> TargetTerm:
        """Its term."""
        region = equation.region(self.on, name, on_boundary=True)
        if not anywhere(equation.grid.comm, region.mask & ~equation.fixed):
            equation.data.remarks.append(
                "A BoundaryTarget lies wholly on Dirichlet facets, so it only adds a constant to "
                "the cost. Give boundary= a list that leaves those facets out."
            )
        wanted = equation.piece(self.value, name, region, self.on is None)
        return FieldMisfit(equation, name, wanted, self.weight)


@dataclass(frozen=True, eq=False)
class FinalTarget(Target):
    """Adds ``weight``/2 |y - ``value``|^2 at the end of a ``TransientProblem`` to the cost."""

    def resolve(self, equation: Equation, name: str) -> TargetTerm:
        """Its term."""
        if equation.duration is None:
            raise InputError(f"{name} is a FinalTarget, which {STEADY}")
        term = super().resolve(equation, name)
        term.is_final = True
        return term


class FieldMisfit(TargetTerm):
    """The weighted square of the distance from a field. The boundary sees the trace.

    Attributes:
        wanted, weights: That field and the weight, in UFL.
    """

    def __init__(self, equation: Equation, name: str, wanted: Piece, weight: Datum) -> None:
        self.region, self.wanted = wanted.region, wanted.value
        self._equation, self._name = equation, f"{name}.weight"
        self.weights = equation.data.convert(weight, Role(self._name, self.region))

    def _seen(self, fields: Fields) -> Expr:
        return fields.trace if self.region.on_boundary else fields.value

    def check(self) -> None:
        """Refuse a negative weight."""
        self.weight = checks.value_range(self._equation, self.weights, self.region, self._name)[1]

    def gradient(self, state: Fields, tests: Fields, measures: Measures) -> ufl.Form:
        """(weight (y - wanted), w), with a rule for each part."""
        y, w = self._seen(state), self.weights * self._seen(tests)
        products = measures.for_products(self.region, isinstance(self.weights, fem.Constant))
        return y * w * products - self.wanted * w * measures.for_data(self.region)

    def curvature(self, step: Fields, measures: Measures) -> Integrand:
        """The weighted square of the step."""
        return [(self.weights * self._seen(step) ** 2, measures.for_data(self.region))]

    def cost_integrals(
        self, state: Fields, adjoint: Fields, measures: Measures
    ) -> dict[str, Integrand]:
        """The misfit."""
        misfit = self.weights * (self._seen(state) - self.wanted) ** 2 / 2
        return {"misfit": [(misfit, measures.for_data(self.region))]}

    def report(self, findings: Findings) -> None:
        """Add the wanted field."""
        findings.targets.append(Piece(self.region, findings.freeze(self.wanted)))
