"""The discrete optimality system, from a problem and its forms.

    B1(q, y, y_hat; r, w, mu) = (f + u, w) + <g, mu>        g: Neumann and Robin data
    B2(p, z, z_hat; r, w, mu) = (y_d - y, w)                on each target's region
                            u = law(z)                      on the control's region

Whatever acts or is observed on the boundary does so through the traces, and is tested with mu.
"""

from dataclasses import replace
from functools import cached_property
from numbers import Integral
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import extract_coefficients, extract_type
from ufl.core.expr import Expr

from hdg_ocp.condensation.grid import Grid
from hdg_ocp.condensation.kernels import Blocks
from hdg_ocp.condensation.spaces import Iterate, Spaces
from hdg_ocp.errors import InputError
from hdg_ocp.forms import HDGForms
from hdg_ocp.mesh.integrals import Integrals
from hdg_ocp.mesh.measures import Measures, Region
from hdg_ocp.mesh.point_values import FacetProjection, domains_of
from hdg_ocp.problem import checks
from hdg_ocp.problem.conversion import Role
from hdg_ocp.problem.fields import Fields, split
from hdg_ocp.problem.resolved import ResolvedProblem
from hdg_ocp.problem.statement import ControlProblem
from hdg_ocp.runtime import compat
from hdg_ocp.runtime.arrays import Array
from hdg_ocp.scheme.derivatives import derive_adjoint, linearise


def acting(fields: Fields, region: Region) -> Expr:
    """The field through which a region acts or is observed."""
    return fields.trace if region.on_boundary else fields.value


class OptimalitySystem:
    """The unknowns and the UFL forms of a problem.

    Args:
        problem: The problem.
        degree, tau, tau_2, forms, quadrature_degree: As for ``Solver``.
        control: A datum to use in place of the optimal control.
        with_adjoint: False leaves the state equation alone.

    Attributes:
        iterate: The unknowns. They hold the adjoint divided by ``balance``.
        gamma: The problem's gamma, or a larger one while Newton's method is on its way.
        balance: sqrt(gamma), which makes the two coupling terms equal and opposite.
        state, adjoint: The fields of the iterate.
        control: The control, as an expression.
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
        control: Any = None,
        with_adjoint: bool = True,
    ) -> None:
        check_problem(problem)
        _check_arguments(degree, forms, quadrature_degree)
        self.problem, self.grid = problem, problem.domain.grid
        self.spaces = Spaces(self.grid, int(degree), ("state", "adjoint")[: 1 + with_adjoint])
        degree = self.spaces.degree
        self.coefficients = data = ResolvedProblem(problem.domain, problem, degree + 2)
        self.gamma, self._deciding_gamma, self.balance = (data.number(1) for _ in range(3))
        self.law = replace(data.control, gamma=self.gamma)

        sides = Region(np.ones(self.grid.num_facets, dtype=bool), on_boundary=True)
        self._tau, tau_2 = (
            None if value is None else data.data.convert(value, Role(name, sides))
            for name, value in (("tau", tau), ("tau_2", tau_2))
        )
        self.changes_state = _overrides(forms, "state", HDGForms)
        self.derives_adjoint = _overrides(forms, "state", _definer(forms, "adjoint"))
        if with_adjoint and self.derives_adjoint:
            _refuse_unused_tau_2(forms, tau_2)
        if quadrature_degree is None:
            quadrature_degree = self._operator_degree(forms, [self._tau, tau_2])
        self.measures = Measures(self.grid, quadrature_degree)
        self.data_degree = max(quadrature_degree, 2 * degree + 3, 5)
        self.forms = forms(data, self.measures, degree, self._tau, tau_2)

        self.iterate = Iterate(self.spaces)
        self.state, self.adjoint = self.fields_of(self.iterate)
        self.is_optimal = control is None
        if self.is_optimal:
            self.control = self.law(acting(self.adjoint, self.law.region), self._deciding_gamma)
        else:
            self.control = data.data.convert(control, Role("control", self.law.region))
        self._projections = [
            FacetProjection(self.grid, piece.value, piece.region, degree, 2 * degree + 8)
            for piece in data.dirichlet
        ]

    def _operator_degree(self, forms: type[HDGForms], taus: list[Expr | None]) -> int:
        """2k where that is exact, and more for variable coefficients or curved cells."""
        data, degree = self.coefficients, self.spaces.degree
        values = [data.diffusion, data.velocity, data.reaction, *(p.value for p in data.robin)]
        values += [tau for tau in taus if tau is not None]
        if self.grid.is_affine and forms is HDGForms and all(map(_is_cellwise_constant, values)):
            return 2 * degree
        return 2 * degree + 1 + compat.coordinate_element(self.grid.mesh).degree

    def fields_of(self, iterate: Iterate) -> tuple[Fields, Fields]:
        """The state and the adjoint in an iterate. Without an adjoint, that is the state again."""
        fields = split(*iterate.functions)
        return fields[0], Fields(*(self.balance * field for field in fields[-1]))

    def measure(self, region: Region, *, for_data: bool) -> ufl.Measure:
        """A region's measure, with the finer quadrature if it is for data."""
        degree = self.data_degree if for_data else self.measures.degree
        if region is self.coefficients.everywhere:
            return self.measures.cells(degree)
        return self.measures.over(region, degree)

    def state_form(self, fields: Fields, tests: Fields) -> ufl.Form:
        """B1."""
        return self._adopt("state", fields, tests)

    def adjoint_form(self, fields: Fields, tests: Fields, state: Fields) -> ufl.Form:
        """B2: as written, unless only the state form was changed."""
        if self.derives_adjoint:
            return derive_adjoint(self.spaces, self.state_form, fields, tests, state)
        return self._adopt("adjoint", fields, tests, state)

    def _adopt(self, name: str, *fields: Fields) -> ufl.Form:
        """Call a method of the forms, and check what it returns."""
        try:
            form = getattr(self.forms, name)(*fields)
        except ValueError as error:
            if "Multiple domains" not in str(error):
                raise
            raise InputError(
                "A term with a trace has a measure without a mesh, such as ufl.ds. Use self.ds "
                "for all cell boundaries, or self.ds_on(None) for the domain's boundary."
            ) from error
        if not isinstance(form, ufl.Form) or form.empty() or form.arguments():
            raise InputError(
                f"{type(self.forms).__name__}.{name} must return a UFL form, made of the fields "
                "and the tests that it is given, times self.dx or self.ds."
            )
        if type(self.forms) is not HDGForms:
            _refuse_other_meshes(form, self.grid)
        region = self.coefficients.region
        return self.measures.adopt(form, lambda tag, facets: region(tag, "A form", facets))

    def residual(self, state_tests: Fields, adjoint_tests: Fields | None) -> ufl.Form:
        """The left-hand sides minus the right-hand sides, at the iterate."""
        data, law, measure = self.coefficients, self.law, self.measure

        form = self.state_form(self.state, state_tests)
        form -= data.source * state_tests.value * measure(data.everywhere, for_data=True)
        for flux in data.boundary_fluxes:
            form -= flux.value * state_tests.trace * measure(flux.region, for_data=True)
        is_polynomial = self.is_optimal and law.is_linear and self._is_exact
        controlled = measure(law.region, for_data=not is_polynomial)
        form -= self.control * acting(state_tests, law.region) * controlled
        if adjoint_tests is None:
            return form

        form += self.adjoint_form(self.adjoint, adjoint_tests, self.state)
        for target in data.targets:
            y, w = acting(self.state, target.region), acting(adjoint_tests, target.region)
            form += y * w * measure(target.region, for_data=not self._is_exact)
            form -= target.value * w * measure(target.region, for_data=True)
        return form

    @property
    def _is_exact(self) -> bool:
        """Whether the coarser rule integrates products of two fields as the cost's rule does."""
        return self.grid.is_affine and self.measures.degree >= 2 * self.spaces.degree

    def linearise(self) -> tuple[Blocks, bool]:
        """The blocks of a Newton step, and whether one step is all that it takes."""
        symbols = self.spaces.symbols()
        state_tests, *others = split(*symbols)
        adjoint_tests = Fields(*(test / self.balance for test in others[0])) if others else None
        return linearise(self.residual(state_tests, adjoint_tests), self.iterate.functions, symbols)

    def forms_are_linear(self) -> bool:
        """Whether B1 and B2 are linear in the fields."""
        if type(self.forms) is HDGForms:
            return True
        symbols = self.spaces.symbols()
        state_tests, *others = split(*symbols)
        form = self.state_form(self.state, state_tests)
        for tests in others:
            form += self.adjoint_form(self.adjoint, tests, self.state)
        return linearise(form, self.iterate.functions, symbols)[1]

    def refresh(self) -> None:
        """Take in and check the present values of the data."""
        self.grid.follow_geometry()
        checks.check_cells(self.grid)
        self.coefficients.refresh()
        checks.check_values(self.coefficients)
        if self._tau is not None or _overrides(type(self.forms), "tau_1", HDGForms):
            tau = ufl.as_ufl(self.forms.tau_1())
            checks.warn_if_unstable(self.grid, tau, self.coefficients.velocity)
        is_determined = self.changes_state or (self.is_optimal and self.law.is_linear)
        if not is_determined and not checks.fixes_the_level(self.coefficients):
            raise InputError(
                "With no Dirichlet or Robin condition and no reaction, the state equation fixes "
                "the state only up to a constant, and has no solution for most controls. Add one "
                "of the three. Only an optimal control without bounds and sparsity needs none."
            )
        self.set_gamma(float(self.coefficients.gamma.value))

    def set_gamma(self, gamma: float, deciding: float | None = None) -> None:
        """Change gamma, and keep the iterate's adjoint. ``deciding`` is as in ``ControlLaw``."""
        self.gamma.value, self._deciding_gamma.value = gamma, deciding or gamma
        balance = np.sqrt(gamma)
        for function in self.iterate.functions:
            width = function.function_space.dofmap.bs
            adjoint = function.x.array.reshape(-1, width)[:, width // self.spaces.equations :]
            adjoint *= self.balance.value / balance
        self.balance.value = balance

    def boundary_values(self) -> Array:
        """The traces that the Dirichlet conditions fix, by facet; zero elsewhere."""
        traces = np.zeros((self.grid.num_facets, self.spaces.facet_size))
        for project in self._projections:
            traces[:, :: self.spaces.equations] += project()
        return traces

    def cost_parts(self) -> dict[str, float]:
        """The three terms of the cost at the iterate."""
        return dict(zip(("misfit", "control", "sparsity"), self._cost().tolist(), strict=True))

    @cached_property
    def _cost(self) -> Integrals:
        law, u = self.law, self.control
        misfits = [
            (
                (acting(self.state, t.region) - t.value) ** 2 / 2,
                self.measure(t.region, for_data=True),
            )
            for t in self.coefficients.targets
        ]
        controlled = self.measure(law.region, for_data=True)
        l1_norm = [] if law.sparsity is None else [(law.sparsity * abs(u), controlled)]
        return Integrals(self.grid, [misfits, [(law.gamma * u**2 / 2, controlled)], l1_norm])


def check_problem(problem: Any) -> None:
    """Refuse anything but a ``ControlProblem``."""
    if not isinstance(problem, ControlProblem):
        raise InputError(
            f"Expected a ControlProblem, not a {type(problem).__name__}. "
            "Of a manufactured example, pass its .problem."
        )


def _check_arguments(degree: Any, forms: Any, quadrature_degree: Any) -> None:
    degrees = {"degree": degree, "quadrature_degree": quadrature_degree or 0}
    for name, value in degrees.items():
        if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < 0:
            raise InputError(f"{name} must be a whole number, 0 or more, not {value!r}.")
    if not (isinstance(forms, type) and issubclass(forms, HDGForms)):
        raise InputError(f"forms must be HDGForms or a subclass (the class itself), not {forms!r}.")


def _definer(forms: type, method: str) -> type:
    return next(cls for cls in forms.__mro__ if method in vars(cls))


def _overrides(forms: type, method: str, base: type) -> bool:
    """Whether a method is defined later than ``base`` was."""
    return forms.__mro__.index(_definer(forms, method)) < forms.__mro__.index(base)


def _refuse_unused_tau_2(forms: type, tau_2: Expr | None) -> None:
    if tau_2 is not None or _overrides(forms, "tau_2", _definer(forms, "adjoint")):
        raise InputError(
            f"tau_2 would have no effect: {forms.__name__} changes only the state form, so its "
            "adjoint is derived from that. Override adjoint too, or leave tau_2 out."
        )


def _refuse_other_meshes(form: ufl.Form, grid: Grid) -> None:
    facet_domain = grid.facet_mesh.ufl_domain()
    found = {d for i in form.integrals() for d in {i.ufl_domain(), *domains_of(i.integrand())}}
    if not found <= {grid.mesh.ufl_domain(), facet_domain}:
        raise InputError(
            "A form holds something that is defined on another mesh than the problem's. Build it "
            "on self.mesh, or interpolate it there (Function.interpolate_nonmatching)."
        )
    for node in extract_type(form, (ufl.classes.Derivative, ufl.classes.GeometricQuantity)):
        if facet_domain in domains_of(node):
            raise InputError(
                "A form differentiates a trace or uses the facet mesh's geometry, which FFCx gets "
                "wrong on cell boundaries. Use the cell fields and the geometry of self.mesh."
            )


def _is_cellwise_constant(value: Expr) -> bool:
    return not extract_type(value, ufl.SpatialCoordinate) and all(
        isinstance(f, fem.Function) and f.ufl_element().embedded_superdegree == 0
        for f in extract_coefficients(value)
    )
