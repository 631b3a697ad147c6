"""What steady problems and those in time share: the unknowns, the state equation and the terms.

    e(y, u; tests) = B1(y; tests) - (f, w) - <g, mu> - the controls' forcing

Here g is the Neumann and Robin data. The controls' forcing is added by the caller: as a form when
steady, and as arrays in time. Data may hold the state as a symbol, which gives way to the value in
cells and to the trace on facets.
"""

from typing import Any

import numpy as np
import ufl

from hdg_ocp.condensation.layout import Iterate, Layout, Values, check_degree
from hdg_ocp.errors import refusal
from hdg_ocp.forms import HDGForms
from hdg_ocp.mesh.region import Region
from hdg_ocp.problem import checks, scales
from hdg_ocp.problem.control_terms import Shapes
from hdg_ocp.problem.conversion import substituted
from hdg_ocp.problem.equation import across
from hdg_ocp.problem.fields import Fields
from hdg_ocp.problem.resolved import ResolvedProblem
from hdg_ocp.problem.state_symbol import State, holds_state
from hdg_ocp.problem.statement import ControlProblem
from hdg_ocp.problem.targets import CostIntegral, Sensors
from hdg_ocp.problem.terms import Term
from hdg_ocp.runtime.arrays import Array
from hdg_ocp.runtime.parallel import anywhere, norm
from hdg_ocp.scheme.contact import on_own_side
from hdg_ocp.scheme.controls import Control, FieldControl, ShapeControl
from hdg_ocp.scheme.derivatives import substitute
from hdg_ocp.scheme.dirichlet import DirichletValues, WeakDirichlet
from hdg_ocp.scheme.expressions import differentiate, signed, symbols_for, with_fields
from hdg_ocp.scheme.observations import MisfitIntegral, SensorObservation
from hdg_ocp.scheme.positivity import Positivity
from hdg_ocp.scheme.stabilisation import SingleFaceStabilisation, is_slender
from hdg_ocp.scheme.written_forms import WrittenForms, check_arguments

STATE, ADJOINT = range(2)
# A flux counts only by this share in norms, since its rounding errors grow as the cells shrink.
FLUX_SHARE = 1e-3
# A change of the state by this share of its size is too close to rounding to be resolved.
NEGLIGIBLE = 1e-10
# Newton's method starts this share above the data's level, where a law such as that of natural
# convection, |y - ambient|^(1/4) (y - ambient), may have no derivative.
NUDGE = 1e-6


class Discretisation:
    """A problem with its forms, which is resolved here once and for all.

    Args:
        problem: The problem.
        degree, tau, tau_2, forms, quadrature_degree: As for ``Solver``.
        with_adjoint: Whether the layout holds the adjoint beside the state.

    Attributes:
        resolved: The problem's data in UFL.
        written: The forms as they are written.
        layout: The unknowns.
        iterate: Their values, at which nonlinear forms are evaluated.
        controls, misfits, sensors: The controls, the targets that are integrals, and the others.
        weak_dirichlet: The condition where controls set the state's value; None if none does.
        positivity: The test of a diffusion or a capacity that holds the state.
        coupled: The names of the unknowns that the controls, the parameters or the targets touch.
        flux_weight: The factor on the flux in the norms by which Newton's method stops.
        level: After ``refresh``, a constant that the data give the state. Adding one to the state
            and its data adds it here, so errors are measured against the state less this.
    """

    def __init__(
        self,
        problem: ControlProblem,
        *,
        degree: int = 1,
        tau: Any = None,
        tau_2: Any = None,
        forms: type[HDGForms] = HDGForms,
        quadrature_degree: int | None = None,
        with_adjoint: bool = False,
    ) -> None:
        check_arguments(degree, forms, quadrature_degree)
        self.problem, self.grid, self.degree = problem, problem.domain.grid, int(degree)
        check_degree(self.grid, self.degree)
        self.resolved = resolved = ResolvedProblem(problem, self.degree + 2, self.degree)
        resolved.data.warnings.clear()  # The problem has given these already.
        self.written = WrittenForms(resolved, self.degree, tau, tau_2, forms, quadrature_degree)
        if resolved.axisymmetric and self.written.unknowns["flux"].degree == 0:
            # UFL drops the divergence of a constant, and with it the cylinder's term q_r / r.
            raise refusal("degree", "0 does not work with axisymmetric. Use degree 1 or more.")
        if with_adjoint:
            self.written.refuse_unused_tau_2()
        self.measures = measures = self.written.measures
        equations = ("state", "adjoint") if with_adjoint else ("state",)
        self.layout = layout = Layout(self.grid, self.written.unknowns, equations)
        self.iterate, self._checked_x = Iterate(layout), np.empty(0)

        self.dirichlet_values = DirichletValues(
            self.grid, resolved.boundary.dirichlet, layout.trace_degree
        )
        self.weak_dirichlet = weak = None
        if anywhere(self.grid.comm, resolved.boundary.controlled):
            weak = self.weak_dirichlet = WeakDirichlet(resolved, layout.trace_degree, measures)
        self.controls: list[Control] = [
            (ShapeControl if isinstance(term, Shapes) else FieldControl)(
                term, layout, measures, weak
            )
            for term in resolved.controls
        ]
        targets = resolved.targets
        self.misfits = [
            MisfitIntegral(term, layout, measures)
            for term in targets
            if not isinstance(term, Sensors)
        ]
        self.sensors = [SensorObservation(t, layout) for t in targets if isinstance(t, Sensors)]
        self._single_face, self._axis, self._symbol = None, None, resolved.data.state
        in_all_cells = self.written.has_default_tau and is_slender(resolved)
        if self.sensors or in_all_cells:
            terms: list[Term] = [part.term for part in self.sensors]
            self._single_face = SingleFaceStabilisation(
                resolved, terms, layout.unknowns["value"].degree, in_all_cells
            )
        if resolved.axisymmetric and anywhere(self.grid.comm, resolved.axis):
            self._axis = Region(resolved.axis, on_boundary=True)
        value = self.fields(*self.iterate.functions).value
        self.positivity = Positivity(resolved, value, measures.degree)
        expressions = [control.switching_expression for control in self.controls]
        expressions += [misfit.density for misfit in self.misfits]
        self.coupled = {"value", *(name for each in expressions for name in each.names)}
        if resolved.parameters:  # A change of a coefficient loads all rows.
            self.coupled.update(layout.unknowns)
        self.flux_weight = 0.0
        resolved.data.warn()

    def fields(self, cells: Any, traces: Any, equation: int = STATE) -> Fields:
        """One equation's fields in UFL, from a function or a symbol in each of the two spaces."""
        return Fields(**self.layout.split(cells, traces, equation))

    def state_form(self, fields: Fields, tests: Fields) -> ufl.Form:
        """B1, with the weak Dirichlet condition, the contacts and the added stabilisation."""
        return with_fields(self._state_form(fields, tests), {self._symbol: fields})

    def _state_form(self, fields: Fields, tests: Fields) -> ufl.Form:
        """B1, in whose data the state is still a symbol."""
        weak = self.weak_dirichlet
        own_tests = tests if weak is None else weak.masked(tests)
        form = self._written_state(fields, own_tests)
        return form if weak is None else form + weak.form(fields, tests)

    def _written_state(self, fields: Fields, tests: Fields) -> ufl.Form:
        fields = self._across_contacts(fields, STATE)
        return self.written.state(fields, tests) + self._stabilised(fields, tests)

    def adjoint_form(self, fields: Fields, tests: Fields, state: Fields) -> ufl.Form:
        """B2, completed like B1, with the derivatives of all data that hold the state.

        It is derived if only the state form was changed.
        """
        if self.written.derives_adjoint:
            return self.derived_adjoint_form(fields, tests, state)
        weak = self.weak_dirichlet
        own = self._across_contacts(fields if weak is None else weak.masked(fields), ADJOINT)
        form = self.written.adjoint(own, tests, state) + self._stabilised(own, tests)
        if weak is not None:
            form += weak.form(fields, tests)
        change = State(self.grid)
        if holds_state(form, load := self._load(fields)) or self.written.changes_state:
            equation = self._state_form(state, signed(fields, self.layout.unknowns)) - load
            if holds_state(equation):
                form += differentiate(_parts_with_state(equation), [self._symbol], [change])
        return with_fields(form, {self._symbol: state, change: tests})

    def derived_adjoint_form(self, fields: Fields, tests: Fields, state: Fields) -> ufl.Form:
        """The derivative of e(y; -p, z, z_hat) by y at ``state``, in the direction (-r, w, mu)."""
        unknowns = self.layout.unknowns
        at, direction = (symbols_for(self.grid, unknowns) for _ in range(2))
        multipliers = signed(fields, unknowns)
        equation = self._state_form(at, multipliers) - _parts_with_state(self._load(multipliers))
        form = differentiate(with_fields(equation, {self._symbol: at}), at, direction)
        values = [*state, *signed(tests, unknowns)]
        return substitute(form, dict(zip([*at, *direction], values, strict=True)))

    def _across_contacts(self, fields: Fields, equation: int) -> Fields:
        """One equation's fields, with the trace that each cell has on its own side of a contact."""
        if (contact := self.resolved.boundary.contact) is None:
            return fields
        n, added = (
            ufl.FacetNormal(self.grid.mesh),
            self._single_face.tau if self._single_face else 0,
        )
        if equation == STATE:
            return on_own_side(fields, contact.value, n, self.written.tau_1() + added)
        inflow = ufl.dot(self.resolved.velocity, n)
        return on_own_side(fields, contact.value, n, self.written.tau_2() + added, inflow)

    def _stabilised(self, fields: Fields, tests: Fields) -> ufl.Form:
        jumps, form = (fields.value - fields.trace) * (tests.value - tests.trace), ufl.Form([])
        if self._single_face is not None:
            form += self._single_face.tau * jumps * self.measures.ds
        if self._axis is not None:
            # All else vanishes on the axis. This makes its trace that of the cell's value.
            diffusion = across(self.resolved.diffusion, ufl.FacetNormal(self.grid.mesh))
            form += diffusion * jumps * self.measures.plane.over(self._axis)
        return form

    def load(self, tests: Fields, state: Fields) -> ufl.Form:
        """The state equation's right-hand side at some state, without the controls."""
        return with_fields(self._load(tests), {self._symbol: state})

    def _load(self, tests: Fields) -> ufl.Form:
        problem, measures, weak = self.resolved, self.measures, self.weak_dirichlet
        form = problem.source * tests.value * measures.for_data(problem.everywhere)
        for flux in problem.boundary.fluxes:
            # Under one rule with the Robin term, an ambient state loses nothing at all.
            is_ambient = flux.region in problem.boundary.ambients
            measure = measures.over(flux.region) if is_ambient else measures.for_data(flux.region)
            form += flux.value * tests.trace * measure
        return form if weak is None else form + weak.load(tests)

    def numerical_fluxes(self, state: Fields) -> tuple[ufl.Form, ufl.Form]:
        """The outward numerical flux, and beta.n y_hat, as integrals over all cell boundaries.

        The first is whatever the state form tests with -mu there, so it follows changed forms.
        """
        ds, tests = self.measures.ds, symbols_for(self.grid, self.layout.unknowns)
        chosen = {test: ufl.zero(*test.ufl_shape) for test in tests} | {tests.trace: ufl.as_ufl(-1)}
        diffusive = [
            integral.reconstruct(substituted(integral.integrand(), chosen))
            for integral in self._written_state(state, tests).integrals_by_type("exterior_facet")
            if integral.subdomain_id() == ds.subdomain_id()
        ]
        forms, trace = self.written.instance, self._across_contacts(state, STATE).trace
        carried, at_state = ufl.dot(forms.beta, forms.n) * trace * ds, {self._symbol: state}
        return with_fields(ufl.Form(diffusive), at_state), with_fields(carried, at_state)

    def fixed_traces(self, t: float = 0) -> Array:
        """The traces that the Dirichlet conditions fix at the time t, by facet; zero elsewhere."""
        traces, fixed = (
            np.zeros((self.grid.num_facets, self.layout.facet_size)),
            self.resolved.boundary.fixed,
        )
        self.layout.view(traces, "trace", STATE)[fixed] = self.dirichlet_values(t)[fixed]
        return traces

    def refresh(self) -> bool:
        """Take in and check the present data at the time 0. Returns whether the mesh is new."""
        x = self.grid.mesh.geometry.x
        if has_moved := anywhere(self.grid.comm, not np.array_equal(x, self._checked_x)):
            checks.check_cells(self.grid)
            self._checked_x = x.copy()
        self.resolved.refresh()
        self.resolved.typical_state.value = self.level = self._level()
        checks.check_at_typical_state(self.resolved)
        for term in self.resolved.targets:
            if isinstance(term, CostIntegral):
                term.measure_curvature()
        parts = [self.weak_dirichlet, *self.controls, *self.sensors, self._single_face]
        for part in filter(None, parts):
            part.refresh()
        self.written.warn_if_unstable()
        # The flux follows from the value and the trace, unless a term loads it directly.
        if "flux" in self.coupled:
            self.flux_weight = FLUX_SHARE * scales.resistance(self.resolved)
        return has_moved

    def _level(self) -> float:
        """The mean of the initial state, else of the Dirichlet values, else the ambient value."""
        problem = self.resolved
        if problem.duration is not None:
            return scales.mean(problem, problem.initial, problem.everywhere)
        values = self.dirichlet_values(0)[problem.boundary.has_value]
        total, count = self.grid.comm.allreduce(np.array([values.sum(), values.size]))
        if count > 0:
            return float(total / count)
        level = scales.ambient_level(problem)
        return (scales.target_level(problem) or 0.0) if level is None else level

    @property
    def start_level(self) -> float:
        """The constant from which Newton's method starts, if nothing better is known."""
        return self.level + NUDGE * abs(self.level)

    def constant_state(self, level: float, fixed_traces: Array) -> Values:
        """Values in which the state is a constant but on the fixed facets, and the rest is zero."""
        cells = self.layout.zeros()[0]
        self.layout.view(cells, "value")[:] = level
        return cells, self.constant_traces(level, fixed_traces)

    def constant_traces(self, level: float, fixed_traces: Array) -> Array:
        """The traces of ``constant_state``."""
        traces = fixed_traces.copy()
        self.layout.view(traces, "trace")[~self.resolved.boundary.fixed] = level
        return traces

    def state_norm(self, cells: Array, level: float = 0) -> float:
        """The Euclidean norm of the state less a constant, in some values of the cells."""
        parts = [self.layout.view(cells, "value") - level]
        if self.flux_weight > 0:
            parts.append(self.flux_weight * self.layout.view(cells, "flux"))
        return norm(self.grid.comm, *parts)

    def variation(self, cells: Array) -> float:
        """The norm of the state less its level, but no less than a negligible share of it."""
        return self.state_norm(cells, self.level) + NEGLIGIBLE * self.state_norm(cells)


def _parts_with_state(form: ufl.Form) -> ufl.Form:
    """The integrals of a form that hold the symbol for the state."""
    return ufl.Form([integral for integral in form.integrals() if holds_state(integral)])
