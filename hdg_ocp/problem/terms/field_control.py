"""A control that is a free field."""

from copy import copy
from numbers import Real
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from hdg_ocp.mesh.integrals import Integrals, Integrand
from hdg_ocp.mesh.measures import Measures
from hdg_ocp.problem import checks
from hdg_ocp.problem.conversion import Role
from hdg_ocp.problem.equation import Equation
from hdg_ocp.problem.fields import Fields, Nodal
from hdg_ocp.problem.terms.base import Findings
from hdg_ocp.problem.terms.channel import Channel
from hdg_ocp.problem.terms.control import ControlTerm
from hdg_ocp.problem.terms.law import ControlLaw, ControlResult
from hdg_ocp.problem.terms.law_model import LawModel


class FieldControl(ControlTerm):
    """It has no space of its own: at each quadrature point it is the law of the adjoint.

    Args:
        equation: The state equation.
        channel: How it enters that.
        name: Its name in errors.
        stated: Anything with its ``lower``, ``upper``, ``sparsity`` and ``weight``.
    """

    follows_law = True
    _direction: Expr

    def __init__(self, equation: Equation, channel: Channel, name: str, stated: Any) -> None:
        super().__init__(channel, name)
        self._equation, self._prefix = equation, "" if name == "control" else f"{name}."
        self._given: Expr | None = None

        def optional(key: str, absent: float) -> Expr | None:
            value = getattr(stated, key)
            if value is None or (isinstance(value, Real) and value == absent):
                return None
            role = Role(self._prefix + key, self.region, infinity=absent or None)
            return equation.data.convert(value, role)

        weight = equation.data.convert(stated.weight, Role(f"{name}.weight", self.region))
        bounds = optional("lower", -np.inf), optional("upper", np.inf)
        self.law = ControlLaw(equation.gamma, weight, *bounds, optional("sparsity", 0))
        self.has_kinks = not self.law.is_linear

    def check(self) -> None:
        """Refuse a weight, a sparsity or bounds that have no meaning."""
        equation, law, region = self._equation, self.law, self.region
        name = f"{self.name}.weight"
        self.weight = checks.value_range(equation, law.weight, region, name, positive=True)[0]
        if law.sparsity is not None:
            checks.value_range(equation, law.sparsity, region, f"{self._prefix}sparsity")
        if law.lower is not None and law.upper is not None:
            checks.check_order(equation, law.lower, law.upper, region, self._prefix, "control")

    def value(self, adjoint: Fields) -> Expr:
        """The control."""
        if self._given is not None:
            return self._given
        return self.law(self.channel.acting(adjoint))

    def load(self, adjoint: Fields, tests: Fields, measures: Measures) -> ufl.Form:
        """The control, on the right-hand side of the state equation."""
        is_polynomial = self.follows_law and not self.has_kinks
        is_polynomial &= isinstance(self.law.weight, fem.Constant)
        measure = measures.for_products(self.region, is_polynomial)
        return self.value(adjoint) * self.channel.acting(tests) * measure

    def cost_integrals(
        self, state: Fields, adjoint: Fields, measures: Measures
    ) -> dict[str, Integrand]:
        """Its price and its L1 norm."""
        law, u, measure = self.law, self.value(adjoint), measures.for_data(self.region)
        return {
            "control": [(law.weight * law.gamma * u**2 / 2, measure)],
            "sparsity": [] if law.sparsity is None else [(law.sparsity * abs(u), measure)],
        }

    def law_model(self, measures: Measures) -> LawModel | None:
        """For a law with kinks, a new linear model of it."""
        degree = self._equation.degree
        return LawModel(self.law, self.channel, measures, degree) if self.has_kinks else None

    def curvature(self, step: Fields, measures: Measures) -> Integrand:
        """For a linear law, its change times the adjoint's, in a step of the adjoint."""
        if self.has_kinks or not self.follows_law:
            return []
        return [(self.value(step) * self.channel.acting(step), measures.for_data(self.region))]

    def given(self, value: Any, direction: Any = None, step: Expr | None = None) -> ControlTerm:
        """The same control, held at ``value + step * direction`` whatever its law."""
        held, convert = copy(self), self._equation.data.convert
        held.follows_law = held.has_kinks = False
        held._given = convert(value, Role(self.name, self.region))
        if step is not None:
            direction = self._wave() if direction is None else direction
            held._direction = convert(direction, Role("direction", self.region))
            held._given += step * held._direction
        return held

    def _wave(self) -> Expr:
        """A smooth direction that has no symmetry."""
        equation, grid = self._equation, self._equation.grid
        wave_vector = equation.number(np.array([3, 5, 7])[: grid.tdim] / equation.length.value)
        return 1 + ufl.sin(ufl.dot(wave_vector, ufl.SpatialCoordinate(grid.mesh)))

    def slope(self, adjoint: Fields, arrays: Nodal, measures: Measures) -> float:
        """The gradient weight gamma u - z, in the given direction."""
        gradient = self.law.weight * self.law.gamma * self._given - self.channel.acting(adjoint)
        integrand = [(gradient * self._direction, measures.for_data(self.region))]
        return float(Integrals(measures.grid, [integrand])()[0])

    def report(self, findings: Findings) -> None:
        """Add the optimal control."""
        if self.follows_law:
            dual = self.channel.dual(findings)
            function = self.law.function(self._equation.grid, self.region, dual)
            law, follows = self.law.mapped(findings.freeze), self.channel.follows_adjoint
            findings.controls.append(ControlResult(self.region, function, law, dual, follows))
