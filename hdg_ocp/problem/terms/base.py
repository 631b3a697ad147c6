"""What every term offers to the later stages."""

from collections.abc import Callable
from dataclasses import dataclass, field

import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from hdg_ocp.mesh.integrals import Integrand
from hdg_ocp.mesh.measures import Measures
from hdg_ocp.mesh.region import Region
from hdg_ocp.problem.equation import Equation
from hdg_ocp.problem.fields import Fields, Nodal
from hdg_ocp.problem.parts import Immutable, Piece
from hdg_ocp.problem.terms.law import ControlResult
from hdg_ocp.runtime.arrays import Array


@dataclass
class Findings:
    """What the terms add to a solution.

    Attributes:
        fields: The solution's functions by name, for the terms to read.
        freeze: Gives a copy of an expression that later changes of the data leave alone.
        controls: The optimal controls.
        targets: What the state is steered towards.
        sensors, readings: Points, and the state there.
        multipliers: For each bound on the state, its multiplier.
        violations: For each, the greatest excess.
    """

    fields: dict[str, fem.Function]
    freeze: Callable[[Expr], Expr]
    controls: list[ControlResult] = field(default_factory=list)
    targets: list[Piece] = field(default_factory=list)
    sensors: list[Array] = field(default_factory=list)
    readings: list[Array] = field(default_factory=list)
    multipliers: list[fem.Function] = field(default_factory=list)
    violations: list[float] = field(default_factory=list)


class Term:
    """A part of the cost. Each method is collective, and by default adds nothing.

    Attributes:
        region: Where it acts or observes.
        weight: The size of its weight, by which the two equations are balanced.
    """

    region: Region
    weight: float = 1.0

    def check(self) -> None:
        """Refuse present values of the data that have no meaning."""

    def refresh(self) -> None:
        """Take in the present values of the data, before a solve."""

    def cost_integrals(
        self, state: Fields, adjoint: Fields, measures: Measures
    ) -> dict[str, Integrand]:
        """Its shares of the cost's parts that are integrals."""
        return {}

    def cost_sums(self, state: Nodal) -> dict[str, float]:
        """Its other shares."""
        return {}

    def report(self, findings: Findings) -> None:
        """Add to the solution."""


class TargetTerm(Term):
    """A misfit of the state."""

    def gradient(self, state: Fields, tests: Fields, measures: Measures) -> ufl.Form:
        """The derivative of its integrals in the direction of the tests."""
        return ufl.Form([])

    def curvature(self, step: Fields, measures: Measures) -> Integrand:
        """Their second derivative in the direction of a step."""
        return []


@dataclass(frozen=True, eq=False)
class AnyTarget(Immutable):
    """The base of the kinds of target."""

    def resolve(self, equation: Equation, name: str) -> TargetTerm:
        """Its term. ``name`` stands for it in errors."""
        raise NotImplementedError
