"""What every term offers to the later stages."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from hdg_ocp.mesh.integrals import Integrand
from hdg_ocp.mesh.measures import Measures
from hdg_ocp.mesh.probes import Probes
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

    def stabilisation(self, fields: Fields, tests: Fields, measures: Measures) -> ufl.Form:
        """What it adds to the numerical flux of both B1 and B2."""
        return ufl.Form([])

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


@dataclass(frozen=True)
class PointMisfit:
    """The sum of weight/2 (y(point) - value)^2, which UFL cannot express.

    Attributes:
        probes: The points.
        basis: The basis functions of a cell's value at each contact of the probes.
        values, weights: An entry for each point.
    """

    probes: Probes
    basis: Array
    values: Array
    weights: Array

    def at_contacts(self, value: Array) -> Array:
        """A field, given by cell and node, at each contact."""
        return np.einsum("cn,cn->c", self.basis, value[self.probes.cell])

    def readings(self, value: Array) -> Array:
        """That field at the points."""
        return self.probes.mean(self.at_contacts(value))


class TargetTerm(Term):
    """A misfit of the state.

    Attributes:
        at_points: The part of it that is no integral, once it is refreshed.
        has_points: Whether it has such a part.
        is_final: Whether it counts at the end of a problem in time, and not before.
    """

    has_points = is_final = False
    at_points: PointMisfit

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
