"""The targets of a discretisation, derived from the cost that each states.

A steady problem differentiates that cost in UFL. In time, and beside parameters, it must be a
function at each point of what a linear observation operator C gives, and C is applied to arrays.
Sensors always work on arrays.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
import ufl
from ufl.algorithms import expand_derivatives, extract_type
from ufl.core.expr import Expr

from hdg_ocp.condensation.broken import assign
from hdg_ocp.condensation.layout import Layout, Nodal, Unknown
from hdg_ocp.condensation.local_solver import NotFiniteError
from hdg_ocp.errors import ConvergenceError, refusal
from hdg_ocp.mesh.measures import Measures
from hdg_ocp.mesh.point_values import at_quadrature
from hdg_ocp.problem.fields import Fields
from hdg_ocp.problem.state_symbol import holds_state
from hdg_ocp.problem.targets import CostIntegral, FieldMisfit, Sensors
from hdg_ocp.problem.terms import Context, Term
from hdg_ocp.problem.time_dependence import follow, varying
from hdg_ocp.runtime.arrays import Array
from hdg_ocp.runtime.histories import History, HistoryStore
from hdg_ocp.runtime.parallel import anywhere, lowest
from hdg_ocp.scheme.expressions import (
    FieldExpression,
    at_zero,
    is_affine,
    stated_expression,
    symbol,
    symbols_for,
)
from hdg_ocp.scheme.pointwise_operators import PointwiseOperator
from hdg_ocp.scheme.quadrature import point_data, side_by_side, spans


class CostNotFinite(NotFiniteError, ConvergenceError):
    """A cost has no value for some state. A line search then takes a shorter step."""


class MisfitIntegral:
    """A target whose cost is an integral, in UFL.

    Attributes:
        density, measure: The cost's integrand, as a function of the state, and its measure.
        observed: The quantity on which it depends.
        observes_state: Whether that is the state itself or its trace, and has a desired value.
        is_square: Whether the integrand is the weighted square of a deviation.
    """

    def __init__(self, term: Any, layout: Layout, measures: Measures) -> None:
        self.term, self._layout, self._measures = term, layout, measures
        self.measure, state = (
            measures.for_data(term.region),
            symbols_for(layout.grid, layout.unknowns),
        )
        self.observes_state = self.is_square = False
        if isinstance(term, CostIntegral):
            value = state.trace if term.region.on_boundary else state.value
            self.observed = FieldExpression(value, state)
            self.density = FieldExpression(self._loss(value), state)
            return
        value = term.stated.observed(state, Context(term))
        value = stated_expression(term, "observed", value, term.desired.ufl_shape, state)
        self.observed = FieldExpression(value, state)
        self.observes_state = value in (state.value, state.trace)
        desired = symbol(layout.grid, Unknown(1, term.desired.ufl_shape))
        weight, deviation = symbol(layout.grid, Unknown(1)), value - desired
        loss = term.stated.loss(deviation)
        self.is_square = isinstance(loss, Expr) and bool(loss == deviation**2 / 2)
        if not self.is_square:
            loss = stated_expression(term, "loss", loss, (), state, desired)
        self.density = FieldExpression(
            weight * loss, state, {desired: term.desired, weight: term.weight}
        )
        if not self.density.names:
            kind = type(term.stated).__name__
            raise refusal(term.name, f"is a {kind}, whose cost must depend on the state.")

    def _loss(self, observed: Expr) -> Expr:
        """The integrand, for a value of what is observed."""
        term = self.term
        if isinstance(term, CostIntegral):
            return term.equation.at_state(term.integrand, observed)
        return term.weight * term.equation.data.with_own_copies(
            term.stated.loss(observed - term.desired)
        )

    @cached_property
    def is_pointwise(self) -> bool:
        """Whether the cost is a function of a linear observation at each point."""
        integrand, value = getattr(self.term, "integrand", ufl.zero()), self.observed.value
        if holds_state(*extract_type(integrand, ufl.classes.Derivative)):
            return False
        return is_affine(value, self.observed.symbols) and (self.is_square or not value.ufl_shape)

    def is_convex_at(self, state: Fields) -> bool:
        """Whether a pointwise cost curves upwards at all points of a state. Others are trusted."""
        if self.is_square or not self.is_pointwise:
            return True
        observed = ufl.variable(self.observed(state))
        second = expand_derivatives(ufl.diff(ufl.diff(self._loss(observed), observed), observed))
        values = at_quadrature(self._measures.plane, second, self.term.region)()
        return not anywhere(self._layout.grid.comm, values < 0)

    def observations(self) -> list["FieldObservation"]:
        """The target on arrays, with an observation for each component of a vector."""
        term = self.term
        if not self.is_pointwise:
            raise refusal(
                term.name,
                f"is a {type(term.stated).__name__} that works only in a steady problem without "
                "parameters or smoothing. Else a cost must be a function of one scalar that is "
                "linear in the state, or the square of such a vector, as for a FieldTarget that "
                "observes state.flux.",
            )
        state, value, found = self.observed.symbols, self.observed.value, []
        for index in np.ndindex(value.ufl_shape):
            linear = FieldExpression(value[index] if index else value, state)
            # A constant part of what is observed moves into the desired value.
            if not isinstance(offset := at_zero(linear.value, state), ufl.classes.Zero):
                linear = FieldExpression(linear.derivative(state, state), state)
            operator = PointwiseOperator.of(
                linear, term.region, self._layout, self._measures, term.name
            )
            if self.is_square:
                desired = (term.desired[index] if index else term.desired) - offset
                found.append(FieldObservation(term, operator, desired, self._measures))
            else:
                loss = partial(lambda offset, observed: self._loss(observed + offset), offset)
                found.append(LossObservation(term, operator, loss, self._measures))
        return found


class FieldObservation:
    """The misfit 1/2 |C y - desired|^2 of a scalar field on a region, on arrays.

    Attributes:
        operator: C.
        size: The number of coefficients of C y on this rank.
        share: The factor on this rank's sums: 1, since each rank has its own entities.
        weight: Gives the weight at the quadrature points, for a time.
        weight_varies: Whether that changes with time.
    """

    share = 1.0

    def __init__(
        self, term: FieldMisfit, operator: PointwiseOperator, desired: Expr, measures: Measures
    ) -> None:
        self.term, self.operator, region = term, operator, term.region
        self.rule, self.size = self.operator.rule, self.operator.rule.size
        self._desired = point_data(measures, region, desired, term.name)
        self.weight = point_data(measures, region, term.weight, f"{term.name}.weight")
        self.weight_varies = bool(varying(term.weight))

    def observe(self, state: Nodal, t: float) -> Array:
        """The coefficients of C y at the time t."""
        return self.operator.apply(state, t).ravel()

    def mean_desired(self, t: float) -> float:
        """The mean of the desired value over the region, at the time t. Collective."""
        sums = np.array([(self.rule.weights * value).sum() for value in (self._desired(t), 1)])
        return float(np.divide(*self.term.equation.grid.comm.allreduce(sums)))

    def weighted(self, observed: Array, t: float) -> Array:
        """The misfit's Hessian times some coefficients: their weighted moments."""
        return self.rule.mass_times(self.weight(t), observed).ravel()

    def misfit(self, observed: Array, t: float) -> tuple[Array, float]:
        """Minus the misfit's gradient by the coefficients of C y, and this rank's misfit."""
        shortfall = self._desired(t) - self.rule.at_points(observed)
        weighted = self.weight(t) * self.rule.weights * shortfall
        return (weighted @ self.rule.basis).ravel(), float(np.vdot(weighted, shortfall)) / 2

    def add_load(self, moments: Array, load: Nodal, t: float) -> None:
        """Add the transpose of C, times some moments, to the adjoint equation's load."""
        self.operator.add_transposed(moments, load, t)


class LossObservation(FieldObservation):
    """The misfit that integrates any smooth function f(C y), on arrays.

    Its ``weight`` is f'' at the last ``misfit`` for that time. Where that is negative it is 0, so
    that each step minimises a convex model.

    Args:
        term, operator, measures: As for ``FieldObservation``.
        loss: Gives f in UFL, for a value of C y.
    """

    def __init__(
        self,
        term: Term,
        operator: PointwiseOperator,
        loss: Callable[[Expr], Expr],
        measures: Measures,
    ) -> None:
        self.term, self.operator, self.weight_varies = term, operator, True  # type: ignore[assignment]
        self.rule, self.size, self._observed = (
            operator.rule,
            operator.rule.size,
            operator.new_function(),
        )
        value = loss(observed := ufl.variable(self._observed))
        slope = ufl.diff(value, observed)
        self._changing = varying(value)
        self._evaluators = [
            at_quadrature(measures.plane, expand_derivatives(each), term.region)
            for each in (value, slope, ufl.diff(slope, observed))
        ]
        self._rows: dict[float, int] = {}
        self._curvatures: History = np.zeros((1, self.rule.weights.size))

    def keep(self, store: HistoryStore, times: Array) -> None:
        """Make room for f'' at each of some times, and not only at the last."""
        self._rows = {t: row for row, t in enumerate(times.tolist())}
        self._curvatures = store.new(len(times), self.rule.weights.size)

    def weight(self, t: float) -> Array:
        """The positive part of f'' at the quadrature points."""
        return self._curvatures[self._rows.get(t, 0)].reshape(self.rule.weights.shape)

    def misfit(self, observed: Array, t: float) -> tuple[Array, float]:
        """Minus the misfit's gradient by the coefficients of C y, and this rank's misfit."""
        grid, region, weights = self.term.equation.grid, self.term.region, self.rule.weights
        assign(self._observed, region.rows(grid), observed)
        follow(self._changing, t)
        values = np.array([evaluate() for evaluate in self._evaluators])
        if anywhere(grid.comm, is_lost := ~np.isfinite(values).all(axis=(0, 2))):
            place = lowest(grid.comm, np.where(is_lost, 0.0, 1.0), region.midpoints(grid))[1]
            raise CostNotFinite(
                f"{self.term.name}: the cost or one of its first two derivatives is NaN or "
                f"infinite near {place}. Define it for every state, the first one included.",
                argument=self.term.name,
            )
        self._curvatures[self._rows.get(t, 0)] = np.maximum(values[2], 0).ravel()
        return -self.rule.moments(values[1]).ravel(), float(np.vdot(weights, values[0]))


class SensorObservation:
    """The misfit of sensors, which UFL cannot express. All ranks hold all readings.

    It has the methods of a ``FieldObservation``. A *contact* is a pair of a sensor and an owned
    cell that touches it, and a sensor reads the mean over its contacts.

    Attributes:
        basis: The basis functions of the state's value at each contact.
    """

    weight_varies = True

    def __init__(self, term: Sensors, layout: Layout) -> None:
        self.term, self.size = term, len(term.points)
        self.share = 1.0 if layout.grid.comm.rank == 0 else 0.0
        self._element = layout.unknowns["value"].element(layout.grid).basix_element

    def refresh(self) -> None:
        """Evaluate the basis where the sensors lie now, since the mesh may have moved."""
        self.probes = self.term.probes
        self.basis = self.probes.basis(self._element)

    def at_contacts(self, state: Nodal) -> Array:
        """The state at each contact."""
        return np.einsum("cn,cn->c", self.basis, state["value"][self.probes.cell])

    def observe(self, state: Nodal, t: float) -> Array:
        """The readings."""
        return self.probes.mean(self.at_contacts(state))

    def weighted(self, observed: Array, t: float) -> Array:
        """Some readings times the weights at the time t."""
        return self.term.read(t)[1] * observed

    def misfit(self, observed: Array, t: float) -> tuple[Array, float]:
        """Minus the misfit's gradient by the readings, and the misfit."""
        values, weights = self.term.read(t)
        return weights * (values - observed), float(weights @ (values - observed) ** 2) / 2

    def add_load(self, moments: Array, load: Nodal, t: float) -> None:
        """Add a point source of some strength at each sensor to the adjoint equation's load."""
        strengths = (moments / self.probes.counts)[self.probes.point]
        np.add.at(load["value"], self.probes.cell, strengths[:, None] * self.basis)


Observation = FieldObservation | SensorObservation


class Observations:
    """Several observations as one. A *row* joins the coefficients of all.

    Attributes:
        size: The length of a row.
        shares: For each of its entries, the factor on it in this rank's sums.
        losses: Those of them that are no squares.
    """

    def __init__(self, parts: Sequence[Observation]) -> None:
        self.parts, self._spans = list(parts), spans(part.size for part in parts)
        self.shares = side_by_side([np.full(part.size, part.share) for part in parts])
        self.size = len(self.shares)
        self.losses = [part for part in parts if isinstance(part, LossObservation)]

    def split(self, row: Array) -> Iterator[tuple[Observation, Array]]:
        """Each observation, with its entries of a row."""
        return zip(self.parts, (row[span] for span in self._spans), strict=True)

    def observe(self, state: Nodal, t: float) -> Array:
        """The row C y at the time t."""
        return side_by_side([part.observe(state, t) for part in self.parts])

    def misfit(self, observed: Array, t: float) -> tuple[Array, float]:
        """Minus the misfit's gradient at a row, and this rank's share of the misfit."""
        found = [(part.share, *part.misfit(own, t)) for part, own in self.split(observed)]
        cost = sum(share * value for share, _, value in found)
        return side_by_side([moments for _, moments, _ in found]), cost

    def homogeneous_misfit(self, observed: Array, t: float) -> tuple[Array, float]:
        """The two results of ``misfit`` if zero is desired: -W e and |e|^2 / 2, for a row e."""
        gradient = side_by_side([part.weighted(own, t) for part, own in self.split(observed)])
        return -gradient, float((self.shares * gradient) @ observed) / 2

    def add_load(self, moments: Array, load: Nodal, t: float) -> None:
        """Add the transpose of C, times a row of moments, to the adjoint equation's load."""
        for part, own in self.split(moments):
            part.add_load(own, load, t)
