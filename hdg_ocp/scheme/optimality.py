"""The optimality system of a steady problem: the derivatives of its Lagrangian.

    L(y, u, z) = J(y) + g(u) + B1(y; z) - (load, z) - (u, B* z)

    by z:   B1(y; tests) = (load, tests) + (u, B* tests)
    by y:   B2(z; tests) = -J'(y) tests
    by u:   u = prox(B* z)

J is the sum of the targets' misfits and of the constraints on the state times their multipliers.
g is the controls' cost, with the budgets times their multipliers. The last line eliminates each
free field. Amplitudes and prescribed controls are *explicit*: the forms hold them as functions,
which the solver sets.
"""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from ufl.core.expr import Expr

from hdg_ocp.condensation.blocks import Blocks
from hdg_ocp.condensation.layout import Iterate, Nodal, Values
from hdg_ocp.mesh.integrals import Integrals, Integrand
from hdg_ocp.mesh.pointwise import exact_form
from hdg_ocp.problem import well_posedness
from hdg_ocp.problem.constraint_terms import BudgetConstraint, StateConstraint
from hdg_ocp.problem.fields import Fields
from hdg_ocp.problem.statement import ControlProblem, check_problem
from hdg_ocp.problem.terms import Term
from hdg_ocp.runtime.arrays import Array
from hdg_ocp.runtime.parallel import warn
from hdg_ocp.scheme.affine_models import ProxModel
from hdg_ocp.scheme.constraints import BudgetBounds, IntegralOfState, PointwiseBounds, ScalarBounds
from hdg_ocp.scheme.control_rows import Controls
from hdg_ocp.scheme.controls import Control, FieldControl
from hdg_ocp.scheme.derivatives import linearise
from hdg_ocp.scheme.discretisation import ADJOINT, STATE, Discretisation
from hdg_ocp.scheme.expressions import adjoint_sign, signed
from hdg_ocp.scheme.prices import price_of_parameters
from hdg_ocp.scheme.proximal import ProximalMap
from hdg_ocp.scheme.sensors import SensorTerms
from hdg_ocp.scheme.sizes import ProblemSizes

COST_PARTS = ("misfit", "control", "sparsity")


class OptimalitySystem(Discretisation):
    """The state and the adjoint equation of a steady problem as one system, in UFL.

    Args:
        problem: The problem.
        is_optimal: False if the controls are prescribed.
        with_adjoint: False leaves the state equation alone.
        options: The other arguments of ``Discretisation``.

    Attributes:
        adjoint_scale: The iterate holds the adjoint divided by this, to be as large as the state.
        sizes: Rough sizes of the controls and the costs, after ``refresh`` with an adjoint.
        state, adjoint: The fields of the iterate, in their own units.
        eliminated: The controls that are the proximal map of the adjoint.
        prox_models: The model of each such map that has kinks, or that a budget counts.
        constraints: All constraints.
        scalar_constraints: Those on a single number, if the controls are to be optimal.
        explicit: The other controls, after ``refresh``.
        shapes: Those of them whose amplitudes are to be optimal.
        field_values: The values of eliminated controls that the solver has found otherwise than as
            their proximal maps.
        sensor_terms: What the sensors add to the forms, after ``refresh``; None if nothing.
        cell_costs: Each owned cell's share of the integrals in the last ``cost_parts``.
    """

    def __init__(
        self,
        problem: ControlProblem,
        *,
        is_optimal: bool = True,
        with_adjoint: bool = True,
        **options: Any,
    ) -> None:
        check_problem(problem, steady_for="This function")
        super().__init__(problem, with_adjoint=with_adjoint, **options)
        self.is_optimal, self.with_adjoint = is_optimal, with_adjoint
        self.eliminated = [c for c in self.controls if is_optimal and isinstance(c, FieldControl)]
        self.adjoint_scale = self.resolved.number(1)
        self.state, self.adjoint = self.fields_of(self.iterate)
        self.constraints = [self._constraint(term) for term in self.resolved.constraints]
        held = self.constraints if is_optimal else []
        self.scalar_constraints = [part for part in held if isinstance(part, ScalarBounds)]
        self._budgets = [part for part in held if isinstance(part, BudgetBounds)]
        self._integrals = [*self.misfits, *(p for p in held if not isinstance(p, BudgetBounds))]
        self.prox_models = {
            control: ProxModel(control, self.measures)
            for control in self.eliminated
            if control.is_nonsmooth or any(control in part.controls for part in self._budgets)
        }

    def _constraint(self, term: Any) -> PointwiseBounds | BudgetBounds | IntegralOfState:
        if isinstance(term, StateConstraint):
            return PointwiseBounds(term, self.layout, self.measures)
        if isinstance(term, BudgetConstraint):
            return BudgetBounds(term, self.controls)
        return IntegralOfState(term, self.layout, self.measures, self.state)

    def fields_of(self, iterate: Iterate) -> tuple[Fields, Fields]:
        """The state and the adjoint in an iterate. Without an adjoint, that is the state again."""
        state = self.fields(*iterate.functions, STATE)
        scaled = self.fields(*iterate.functions, ADJOINT) if self.with_adjoint else state
        return state, Fields(*(self.adjoint_scale * field for field in scaled))

    def multipliers(self, values: Values) -> Nodal:
        """Those entries of (-p, z, z_hat) that the controls read, in values like the iterate's."""
        views, unknowns = self.layout.views(values, ADJOINT), self.layout.unknowns
        names = {name for control in self.controls for name in control.switching_expression.names}
        return {n: adjoint_sign(unknowns[n]) * self.adjoint_scale.value * views[n] for n in names}

    def adjoint_part(self, values: Values) -> Values:
        """Some values like the iterate's, with zeros in place of the state."""
        in_cell, on_facet = self.layout.equation_numbers()
        return np.where(in_cell == ADJOINT, values[0], 0), np.where(
            on_facet == ADJOINT, values[1], 0
        )

    def residual(self, state_tests: Fields, adjoint_tests: Fields | None) -> ufl.Form:
        """The left-hand sides minus the right-hand sides at the iterate, with the affine models."""
        form = self.state_form(self.state, state_tests)
        form -= self.load(state_tests, self.state)
        for control in self.controls:
            form -= control.forcing(self._control(control), state_tests)
        if adjoint_tests is not None:
            form += self.adjoint_form(self.adjoint, adjoint_tests, self.state)
            direction = signed(adjoint_tests, self.layout.unknowns)
            for part in self._integrals:
                form += part.density.derivative(self.state, direction) * part.measure
        return exact_form(form)

    def _control(self, control: Control) -> Expr:
        """A control as the forms hold it."""
        if not (isinstance(control, FieldControl) and control in self.eliminated):
            return control.function
        prox = self.prox_models.get(control) or ProximalMap.of(control.term.cost)
        return prox(self._switching(control, self.adjoint) - self.budget_prices(control))

    def budget_prices(self, control: Control) -> Expr | int:
        """The sum of the multipliers of the budgets that count a control, for a form."""
        return sum(part.multiplier for part in self._budgets if control in part.controls)

    def _switching(self, control: Control, adjoint: Fields) -> Expr:
        return control.switching_expression(signed(adjoint, self.layout.unknowns))

    def curvature(self, step: Iterate) -> Integrand:
        """J''(dy, dy) + (u'(B* dz), B* dz) for a step, without sensors and affine models."""
        dy, dz = self.fields_of(step)
        terms = [
            (part.density.second_derivative(self.state, dy), part.measure) for part in self.misfits
        ]
        for control in self.eliminated:
            if control not in self.prox_models:
                change = self._switching(control, dz)
                du = ProximalMap.of(control.term.cost)(change)
                terms.append((du * change, self.measures.for_data(control.region)))
        return terms

    def linearise(self, as_step: bool = False) -> tuple[Blocks, bool]:
        """The blocks of a Newton step, and whether the system is linear for fixed affine models.

        The loads are those at the iterate. But for a linear system they are those at zero, unless
        ``as_step``, so that one solve gives the solution.
        """
        residual, symbols = self._residual
        return linearise(residual, self.iterate.functions, symbols, as_step)

    @cached_property
    def _residual(self) -> tuple[ufl.Form, tuple[ufl.Coefficient, ufl.Coefficient]]:
        symbols, adjoint_tests = self.layout.symbols(), None
        if self.with_adjoint:
            tests = self.fields(*symbols, ADJOINT)
            adjoint_tests = Fields(*(test / self.adjoint_scale for test in tests))
        return self.residual(self.fields(*symbols, STATE), adjoint_tests), symbols

    def refresh(self) -> bool:
        """Take in and check the present data. Returns whether the mesh is new."""
        has_moved, problem = super().refresh(), self.resolved
        for part in self.constraints:
            part.refresh()
        if not self.written.changes_state:
            free = [c.region for c in self.eliminated if not c.is_nonsmooth]
            seeing: list[Term] = [part.term for part in self.misfits if part.observes_state]
            seeing += [part.term for part in self.sensors]
            observed = [term.region for term in seeing if term.weight_scale > 0]
            well_posedness.check_anchored(problem, free, observed)
            if has_moved:
                warn(self.grid.comm, well_posedness.open_inlets(problem))
        self.explicit = Controls([c for c in self.controls if c not in self.eliminated])
        self.shapes = self.explicit if self.is_optimal else Controls([])
        self.field_values: dict[Control, Array] = {}
        self.sensor_terms = None
        if self.with_adjoint:
            self.sizes = ProblemSizes(self)
            self.rescale_adjoint()
            if self.sensors:
                self.sensor_terms = SensorTerms(self.sensors, self.layout, self.adjoint_scale)
        return has_moved

    @property
    def gamma(self) -> float:
        """The problem's gamma."""
        return float(self.resolved.gamma.value)

    def rescale_adjoint(self, stiffness: float = 0) -> None:
        """Fit the adjoint's scale to the problem's sizes, and keep the iterate's adjoint.

        ``stiffness`` is the integral of the slopes that the bounds on the state have.
        """
        scale = self.sizes.adjoint_scale(list(self.eliminated), stiffness)
        if scale == self.adjoint_scale.value:
            return
        for function, numbers in zip(
            self.iterate.functions, self.layout.equation_numbers(), strict=True
        ):
            factors = np.where(numbers == ADJOINT, self.adjoint_scale.value / scale, 1)
            function.x.array.reshape(-1, len(factors))[:] *= factors
        self.adjoint_scale.value = scale

    def hold_amplitudes(self, amplitudes: Array) -> None:
        """Let the explicit controls have the nearest amplitudes that keep their bounds."""
        _, lower, upper, _ = self.explicit.prox(0).completed()
        self.explicit.hold(np.clip(amplitudes, lower, upper))

    def scalar_multipliers(self) -> Array:
        """The net multiplier of each of the ``scalar_constraints``."""
        return np.array([float(part.multiplier.value) for part in self.scalar_constraints])

    def set_scalar_multipliers(self, multipliers: Array) -> None:
        """Give each of the ``scalar_constraints`` a net multiplier."""
        for part, value in zip(self.scalar_constraints, multipliers, strict=True):
            part.multiplier.value = value

    def budget_shift(self, control: Control, multipliers: Array) -> float:
        """``budget_prices`` as a number, for some multipliers of the ``scalar_constraints``."""
        pairs = zip(self.scalar_constraints, multipliers, strict=True)
        return sum(
            v for part, v in pairs if isinstance(part, BudgetBounds) and control in part.controls
        )

    def counted_amplitudes(self, part: ScalarBounds) -> Array:
        """For each amplitude of the ``shapes``, 1 if a constraint counts it, and else 0."""
        counted = part.controls if isinstance(part, BudgetBounds) else []
        return self.shapes.joined([float(control in counted) for control in self.shapes.parts])

    def quantity(self, part: ScalarBounds, fields: Mapping[Control, Array] | None = None) -> float:
        """The number that a constraint bounds, at the iterate.

        ``fields`` may give the values of eliminated controls, in place of their proximal maps.
        """
        if isinstance(part, IntegralOfState):
            return part.quantity()
        assert isinstance(part, BudgetBounds)
        total, fields = 0.0, fields or self.field_values
        for control in part.controls:
            values = fields.get(control, control.values)
            if control in self.eliminated and control not in fields:
                s = control.rule.at_points(
                    control.switching(self.multipliers(self.iterate.get()), 0)
                )
                values = control.prox(0)(s - self.budget_shift(control, self.scalar_multipliers()))
            total += control.share * float(np.vdot(control.rule.weights, values))
        return self.grid.comm.allreduce(total)

    def quantities(self, fields: Mapping[Control, Array] | None = None) -> Array:
        """The ``quantity`` of each of the ``scalar_constraints``."""
        return np.array([self.quantity(part, fields) for part in self.scalar_constraints])

    def violations(self) -> Array:
        """For each constraint, the iterate's greatest excess, or 0."""
        state = self.layout.views(self.iterate.get()) if self.constraints else {}
        return np.array([
            part.violation(state)
            if isinstance(part, PointwiseBounds)
            else part.excess(self.quantity(part)).max(initial=0)
            for part in self.constraints
        ])  # fmt: skip

    def sensor_loads(self) -> Values | None:
        """The sensors' share of a Newton step's right-hand side, which the forms leave out."""
        if self.sensor_terms is None:
            return None
        loads = self.layout.zeros()
        self.sensor_terms.add_sources(self.sensor_terms.shortfalls(self.iterate.get()[0]), loads[0])
        return loads

    def cost_parts(self, values: Values | None = None) -> dict[str, float]:
        """The three terms of the cost at the iterate, whose ``values`` may be at hand.

        A modelled control counts as its present model gives it.
        """
        shares = self._cost_integrals.by_cell()
        self.cell_costs, sums = shares.sum(axis=1), shares.sum(axis=0)
        if self.explicit.parts:
            sums[1:] += self.explicit.costs(self.explicit.held(), 0)
        sums[1] += price_of_parameters(self.resolved, self.measures)
        for sensors in self.sensors:
            readings = sensors.observe(self.layout.views(values or self.iterate.get()), 0)
            sums[0] += sensors.share * sensors.misfit(readings, 0)[1]
        return dict(zip(COST_PARTS, self.grid.comm.allreduce(sums).tolist(), strict=True))

    @cached_property
    def _cost_integrals(self) -> Integrals:
        misfit = [(part.density(self.state), part.measure) for part in self.misfits]
        quadratic, l1 = [], []
        for control in self.eliminated:
            prox, measure = (
                ProximalMap.of(control.term.cost),
                self.measures.for_data(control.region),
            )
            densities = prox.costs(self._control(control))
            quadratic.append((densities[0], measure))
            if prox.sparsity is not None:
                l1.append((densities[1], measure))
        return Integrals(self.grid, [misfit, quadratic, l1])
