"""The controls of a discretisation, derived from the forcing that each states in UFL.

The forcing is u B*(tests). For the multipliers z of the state equation, s = B* z is the *switching
function*, and the optimal control is the proximal map of s (``proximal.py``). A free field has its
values at the quadrature points of its region. The amplitudes of shapes are treated alike, as
entities with one point each, whose switching function is the integral of the shape times B* z.
"""

from functools import cached_property
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import extract_coefficients, extract_type
from ufl.core.expr import Expr

from hdg_ocp.condensation.broken import assign
from hdg_ocp.condensation.layout import Layout, Nodal, Unknown
from hdg_ocp.errors import concerning, refusal
from hdg_ocp.mesh.measures import Measures
from hdg_ocp.problem.control_terms import FreeField, Shapes
from hdg_ocp.problem.conversion import Role, substituted
from hdg_ocp.problem.fields import Fields
from hdg_ocp.problem.terms import Context
from hdg_ocp.problem.time_dependence import varying
from hdg_ocp.runtime.arrays import Array
from hdg_ocp.scheme.dirichlet import WeakDirichlet
from hdg_ocp.scheme.expressions import (
    FieldExpression,
    is_linear,
    stated_expression,
    symbol,
    symbols_for,
)
from hdg_ocp.scheme.pointwise_operators import PointwiseOperator
from hdg_ocp.scheme.prices import FieldPrice
from hdg_ocp.scheme.proximal import ProximalMap
from hdg_ocp.scheme.quadrature import InTime, RegionRule, Rule, point_data
from hdg_ocp.scheme.shapes import ShapeMoments


class Control:
    """One control, in UFL and on arrays. The methods are collective.

    Args:
        term: The control with its data.
        layout, measures: Those of the forms.
        weak_dirichlet: The condition that the control enters if it sets the state.

    Attributes:
        stated_switching: B* as the user's class states it.
        switching_expression: B* of the state equation's multipliers.
        operator: The same on arrays.
        degree: That of the polynomials by which the control is reported.
        share: The factor on this rank's sums over the control's values.
        is_nonsmooth: Whether the proximal map has kinks.
        prox_varies: Whether it changes with time.
        values: The values that ``hold`` took last.
    """

    share = 1.0
    is_nonsmooth: bool
    prox_varies: bool

    def __init__(
        self, term: Any, layout: Layout, measures: Measures, weak_dirichlet: WeakDirichlet | None
    ) -> None:
        self.term, self.region, self._layout, self._measures = term, term.region, layout, measures
        self.stated_switching = self.switching_expression = _switching(term, layout)
        if weak_dirichlet is not None and term.stated.sets_state:
            tests = self.stated_switching.symbols
            scaled = self.stated_switching(weak_dirichlet.scaled(tests))
            self.switching_expression = FieldExpression(scaled, tests)
        self.degree = layout.unknowns["trace" if self.region.on_boundary else "value"].degree
        self.operator, self.values = self._new_operator(), np.empty(0)

    def _new_operator(self) -> PointwiseOperator:
        arguments = self.region, self._layout, self._measures, self.term.name
        return PointwiseOperator.of(self.switching_expression, *arguments)

    def refresh(self) -> None:
        """Take in the present mesh and data."""
        self.operator = self._new_operator()

    def forcing(self, u: Expr, tests: Fields) -> ufl.Form:
        """A control u on the right-hand side of the state equation."""
        return u * self.switching_expression(tests) * self._measures.for_data(self.region)

    @cached_property
    def function(self) -> fem.Function:
        """The control that ``hold`` took last, as far as the state equation can see it."""
        return self.operator.new_function()

    def hold(self, values: Array) -> None:
        """Let ``function`` be the control with some values, at the time 0."""
        self.values, rows = values.copy(), self.region.rows(self._layout.grid)
        moments = self._field_moments(self.rule.moments(values), 0)
        assign(self.function, rows, self.operator.rule.mass_solve(1, moments))

    def add_load(self, moments: Array, load: Nodal, t: float) -> None:
        """Add B u at the time t to a load, for the control's ``rule.moments``."""
        self.operator.add_transposed(self._field_moments(moments, t), load, t)

    def roughness(self, values: Array) -> float:
        """This rank's share of the price that ``smoothing`` puts on the gradient of some values."""
        return 0.0

    @property
    def rule(self) -> Rule:
        """The points at which the control has values, and the basis of its switching function."""
        raise NotImplementedError

    def _field_moments(self, moments: Array, t: float) -> Array:
        """The moments of the control as a field on its region, for those in its own ``rule``."""
        raise NotImplementedError

    def switching(self, multipliers: Nodal, t: float) -> Array:
        """The coefficients of the switching function at the time t. It transposes ``add_load``."""
        raise NotImplementedError

    def prox(self, t: float) -> ProximalMap:
        """The proximal map at the time t, with data that broadcast to the control's values."""
        raise NotImplementedError

    def typical_prices(self) -> tuple[float, float]:
        """The least Tikhonov weight and the greatest sparsity, roughly, at the time 0."""
        raise NotImplementedError

    def prescribed(self, given: Any, name: str) -> InTime:
        """The values of a control that a user gives under the argument ``name``."""
        raise NotImplementedError


class FieldControl(Control):
    """A control that is a free field.

    Attributes:
        price: With smoothing, that of its nodal values, after ``refresh``; and else None.
    """

    term: FreeField

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.is_nonsmooth = not ProximalMap.of(self.term.cost).is_linear
        self.prox_varies = bool(varying(*self.term.cost.data))

    def refresh(self) -> None:
        """Take in the present mesh and data."""
        super().refresh()
        self._data: dict[Expr, InTime] = {}
        term, self.price = self.term, None
        if term.smoothing is not None:
            degree = max(self.degree, 1)
            self.price = FieldPrice(term, self._measures, degree, term.cost.weight, term.smoothing)

    def roughness(self, values: Array) -> float:
        """The price of the gradient of the polynomial that is nearest to the values."""
        return 0.0 if self.price is None else self.price.roughness(self.price.rule.fitted(values))

    @property
    def rule(self) -> RegionRule:
        """The quadrature rule of the control's region."""
        return self.operator.rule

    def _field_moments(self, moments: Array, t: float) -> Array:
        return moments

    def switching(self, multipliers: Nodal, t: float) -> Array:
        """The coefficients of B* z at the time t."""
        return self.operator.apply(multipliers, t).ravel()

    def prox(self, t: float) -> ProximalMap:
        """The proximal map at the time t, by entity and point."""
        term, infinities = self.term, {"lower": -np.inf, "upper": np.inf}
        self._data = self._data or {
            datum: point_data(
                self._measures, self.region, datum, f"{term.name}.{key}", infinities.get(key)
            )
            for key, datum in vars(term.cost).items()
            if datum is not None
        }
        return ProximalMap.of(term.cost, lambda datum: self._data[datum](t))

    def typical_prices(self) -> tuple[float, float]:
        """The least Tikhonov weight and the greatest sparsity that the term's checks have seen."""
        term = self.term
        return float(term.equation.gamma.value) * term.weight_scale, term.sparsity_scale

    def prescribed(self, given: Any, name: str) -> InTime:
        """The values of any datum at the points."""
        data = self.term.equation.data
        value = data.convert(given, Role(name, self.region))
        data.check_inputs()
        data.warn()
        return point_data(self._measures, self.region, value, name)


class ShapeControl(Control):
    """A control u = sum of a_i shape_i. Its values are the amplitudes, which all ranks hold.

    The forms hold it as one function, however many shapes there are.

    Attributes:
        shapes: The integrals of the shapes.
    """

    term: Shapes

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        count, self.prox_varies = len(self.term.shapes), self.term.limits_vary
        self._rule, self.values = Rule(np.ones((1, 1)), np.ones((count, 1))), np.zeros((count, 1))
        self.share = 1.0 if self._layout.grid.comm.rank == 0 else 0.0

    def refresh(self) -> None:
        """Take in the present mesh and data."""
        super().refresh()
        self.shapes = ShapeMoments(self.term, self.operator.rule, self._measures)
        _, lower, upper, sparsity = self.term.limits(0)
        has_limits = np.isfinite([lower, upper]).any() or sparsity.any()
        self.is_nonsmooth = bool(self.prox_varies or has_limits)

    @property
    def rule(self) -> Rule:
        """One point with the weight 1 for each shape."""
        return self._rule

    def _field_moments(self, moments: Array, t: float) -> Array:
        return moments.ravel() @ self.shapes.matrix(t)

    def switching(self, multipliers: Nodal, t: float) -> Array:
        """The integral of each shape times B* z, at the time t."""
        own = self.shapes.matrix(t) @ self.operator.apply(multipliers, t).ravel()
        return self._layout.grid.comm.allreduce(own)

    def prox(self, t: float) -> ProximalMap:
        """The proximal map of the amplitudes at the time t."""
        weight, *limits = (values[:, None] for values in self.term.limits(t))
        tikhonov = self.term.equation.gamma.value * weight
        if not self.is_nonsmooth:
            return ProximalMap(tikhonov, None, None, None)
        return ProximalMap(tikhonov, *limits)

    def typical_prices(self) -> tuple[float, float]:
        """The least Tikhonov weight and the greatest sparsity of the amplitudes."""
        tikhonov, _, _, sparsity = self.prox(0).completed()
        return float(np.min(tikhonov)), float(np.max(sparsity))

    def prescribed(self, given: Any, name: str) -> InTime:
        """The amplitudes in some numbers, a function of the time, or a solution's control."""
        given, equation = getattr(given, "amplitudes", given), self.term.equation

        def amplitudes(t: float) -> Array:
            values = equation.numbers(
                given, self.rule.size, f"{name}, the amplitudes,", "shapes", t
            )
            if not np.isfinite(values).all():
                raise refusal(name, "holds infinity. Give finite amplitudes.")
            return values[:, None]

        return amplitudes

    def rate_prices(self, times: Array) -> Array:
        """By step and shape, the factor on half the square of an amplitude's change."""
        term, gamma = self.term, self.term.equation.gamma.value
        middles = (times[:-1] + times[1:]) / 2
        prices = [gamma * term.limits(t)[0] * term.smoothings(t) for t in middles]
        return np.array(prices) / np.diff(times)[:, None]

    def polynomial(self, amplitudes: Array, t: float) -> Array:
        """The nodal values, by entity, of the control's L2 projection onto its ``degree``."""
        own = self.operator.rule
        coefficients = own.mass_solve(1, self._field_moments(amplitudes, t))
        if self.operator.degree == self.degree:
            return coefficients
        rule = RegionRule(self._measures, self.region, self.degree)
        return rule.mass_solve(1, rule.moments(own.at_points(coefficients)))


def _switching(term: FreeField | Shapes, layout: Layout) -> FieldExpression:
    """The factor of u in a control's forcing, which must be linear in u and in the tests."""
    tests, u = symbols_for(layout.grid, layout.unknowns), symbol(layout.grid, Unknown(1))
    with concerning(term.name):
        forcing = term.stated.forcing(u, tests, Context(term))
    forcing = stated_expression(term, "forcing", forcing, (), tests, u)
    switching = FieldExpression(substituted(forcing, {u: ufl.as_ufl(1)}), tests)
    derivatives = extract_type(forcing, ufl.classes.Derivative)
    is_pointwise = not any(u in extract_coefficients(node) for node in derivatives)
    is_multiple = bool(forcing == u * switching.value) or (is_pointwise and is_linear(forcing, [u]))
    if not (is_multiple and switching.names and is_linear(switching.value, tests)):
        raise refusal(
            term.name,
            f"is a {type(term.stated).__name__}, whose forcing must be u times an expression "
            "that is linear in the tests, as b * u * tests.value is. Put other terms into "
            "the source, or into changed forms.",
        )
    if term.stated.sets_state and not (term.region.on_boundary and switching.names == ["trace"]):
        raise refusal(
            term.name, "sets the state, so it must be on_boundary and use only tests.trace."
        )
    return switching
