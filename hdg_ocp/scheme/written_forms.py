"""B1 and B2 as a researcher wrote them in a subclass of ``HDGForms``, with checks for mistakes."""

import difflib
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import extract_coefficients, extract_type
from ufl.core.expr import Expr
from ufl.corealg.traversal import traverse_unique_terminals

from hdg_ocp.condensation.grid import Grid
from hdg_ocp.condensation.layout import Unknown
from hdg_ocp.errors import InputError, refusal
from hdg_ocp.forms import HDGForms
from hdg_ocp.mesh.axisymmetry import revolved
from hdg_ocp.mesh.interfaces import picks_only_interior_facets
from hdg_ocp.mesh.measures import Measures
from hdg_ocp.mesh.point_values import domains_of
from hdg_ocp.mesh.region import Region
from hdg_ocp.problem import checks
from hdg_ocp.problem.conversion import Number, Role
from hdg_ocp.problem.fields import Fields
from hdg_ocp.problem.inputs import inputs_of
from hdg_ocp.problem.parameters import ParameterField
from hdg_ocp.problem.resolved import ResolvedProblem
from hdg_ocp.problem.state_symbol import holds_state
from hdg_ocp.runtime import compat
from hdg_ocp.scheme.expressions import is_cellwise_constant, symbols_for

METHODS = ("state", "adjoint", "tau_1", "tau_2")


class WrittenForms:
    """An instance of the forms for one problem.

    Args:
        resolved: The problem.
        degree, tau, tau_2, forms, quadrature_degree: As for ``Solver``.

    Attributes:
        instance: The instance of ``forms``.
        measures: Those that all terms use.
        unknowns: Those that the forms declare.
        is_changed: Whether the forms are a subclass.
        changes_state: Whether that has a state form of its own.
        has_default_tau: Whether the state's stabilisation is neither given nor changed.
        derives_adjoint: Whether the state form was changed later than the adjoint form, so that
            the adjoint must be derived.
    """

    def __init__(
        self,
        resolved: ResolvedProblem,
        degree: int,
        tau: Any,
        tau_2: Any,
        forms: type[HDGForms],
        quadrature_degree: int | None,
    ) -> None:
        self._resolved, self._grid, self._name = resolved, resolved.grid, forms.__name__
        sides = Region(np.ones(self._grid.num_facets, dtype=bool), on_boundary=True)
        self._tau, self._tau_2 = (
            None
            if value is None
            else resolved.data.convert(value, Role(name, sides, may_be_sought=True))
            for name, value in (("tau", tau), ("tau_2", tau_2))
        )
        self.is_changed = forms is not HDGForms
        self.changes_state = _overrides(forms, "state", HDGForms)
        self.derives_adjoint = _overrides(forms, "state", _definer(forms, "adjoint"))
        self.has_default_tau = tau is None and not _overrides(forms, "tau_1", HDGForms)
        if quadrature_degree is None:
            quadrature_degree = self._default_quadrature(degree) + int(resolved.axisymmetric)
        self.measures = Measures(self._grid, quadrature_degree, degree, resolved.axisymmetric)
        self.instance = forms(resolved, self.measures.plane, degree, self._tau, self._tau_2)
        self.unknowns = self.instance.unknowns()
        if self.is_changed:
            self._check_unknowns(degree)
            resolved.data.warnings += [*_misspelt_methods(forms), *self._check_methods()]

    def _data(self) -> dict[str, Expr]:
        """The data that the state form is given, by name."""
        resolved = self._resolved
        data = {name: getattr(resolved, name) for name in ("diffusion", "velocity", "reaction")}
        for index, piece in enumerate(resolved.boundary.robin):
            data[f"the Robin coefficient {index}"] = piece.value
        return data if self._tau is None else {**data, "tau": self._tau}

    def _default_quadrature(self, degree: int) -> int:
        """2k where that is exact, and more for variable coefficients or curved cells."""
        values = [*self._data().values(), *([] if self._tau_2 is None else [self._tau_2])]
        values += [
            *self._resolved.boundary.checked_data,
            *self._resolved.boundary.ambients.values(),
        ]
        if self._grid.is_affine and not self.is_changed and all(map(is_cellwise_constant, values)):
            return 2 * degree
        return 2 * degree + 1 + compat.coordinate_element(self._grid.mesh).degree

    def _check_unknowns(self, degree: int) -> None:
        """Refuse unknowns that the terms, the results or the quadrature cannot take."""
        usual = HDGForms.unknowns(self.instance)

        def fits(name: str, unknown: Any) -> bool:
            if not isinstance(unknown, Unknown) or not 0 <= unknown.degree <= degree + 1:
                return False
            return replace(unknown, degree=degree) == usual[name]

        if list(self.unknowns) != list(usual) or not all(fits(*p) for p in self.unknowns.items()):
            raise InputError(
                f"{self._name}.unknowns may change only the degrees of flux, value and trace, each "
                "up to k + 1. Start from super().unknowns()."
            )

    def _check_methods(self) -> list[str]:
        """Refuse a form that is no whole equation, and warn of each datum that one leaves out."""
        fields, tests = (symbols_for(self._grid, self.unknowns) for _ in range(2))
        uses = {"state": (self.state(fields, tests), self._data())}
        if not self.derives_adjoint:
            data = {} if self._tau_2 is None else {"tau_2": self._tau_2}
            uses["adjoint"] = self.adjoint(fields, tests, fields), data
        warnings = []
        for method, (form, data) in uses.items():
            used = {t for i in form.integrals() for t in traverse_unique_terminals(i.integrand())}
            for *in_cells, trace in (fields, tests):
                if trace not in used or used.isdisjoint(in_cells):
                    raise InputError(
                        f"{self._name}.{method} leaves out the traces or the cells' fields, so it "
                        f"is no whole equation. Add your term to super().{method}(...)."
                    )
            warnings += [
                f"{name} has no effect: the forms {self._name} do not use it. Call super() in "
                "their methods, or leave it out."
                for name, value in data.items()
                if _is_left_out(name, value, used)
            ]
        return warnings

    def refuse_unused_tau_2(self) -> None:
        """Refuse a stabilisation of the adjoint if the adjoint is derived."""
        forms = type(self.instance)
        is_given = self._tau_2 is not None or _overrides(forms, "tau_2", _definer(forms, "adjoint"))
        if is_given and self.derives_adjoint:
            raise refusal(
                "tau_2",
                f"would have no effect: {self._name} changes only the state form, so its "
                "adjoint is derived from that. Override adjoint too, or leave tau_2 out.",
            )

    def warn_if_unstable(self) -> None:
        """Warn if a stabilisation of the user's own breaks (A3)."""
        if not self.has_default_tau:
            data = map(self._resolved.typical, (self.tau_1(), self._resolved.velocity))
            checks.warn_if_unstable(self._grid, *data)

    def tau_1(self) -> Expr:
        """The state's stabilisation, as it is written."""
        return self._adopted(ufl.as_ufl(self.instance.tau_1()))

    def tau_2(self) -> Expr:
        """The adjoint's stabilisation, as it is written."""
        return self._adopted(ufl.as_ufl(self.instance.tau_2()))

    def state(self, fields: Fields, tests: Fields) -> ufl.Form:
        """B1, as it is written."""
        return self._checked("state", fields, tests)

    def adjoint(self, fields: Fields, tests: Fields, state: Fields) -> ufl.Form:
        """B2, as it is written."""
        return self._checked("adjoint", fields, tests, state)

    def _adopted(self, value: Expr) -> Expr:
        return self._resolved.data.with_own_copies(self._resolved.domain.adopted(value))

    def _checked(self, method: str, *fields: Fields) -> ufl.Form:
        """Call a method of the forms, and check what it returns."""
        try:
            form = getattr(self.instance, method)(*fields)
        except ValueError as error:
            if "Multiple domains" not in str(error):
                raise
            raise InputError(
                "A term with a trace has a measure without a mesh, such as ufl.ds. Use self.ds "
                "for all cell boundaries, or self.ds_on(None) for the domain's boundary."
            ) from error
        if not isinstance(form, ufl.Form) or form.empty() or form.arguments():
            raise InputError(
                f"{self._name}.{method} must return a UFL form, made of the fields "
                "and the tests that it is given, times self.dx or self.ds."
            )
        if self.is_changed:
            form = ufl.Form([i.reconstruct(self._adopted(i.integrand())) for i in form.integrals()])
            _refuse_other_meshes(form, self._grid)
            if extract_type(form, ParameterField):
                raise InputError(
                    f"{self._name}.{method} holds a ParameterField that control= does not list."
                )
            inputs = inputs_of([i.integrand() for i in form.integrals()]) - inputs_of(fields)
            self._resolved.data.adopted_inputs |= inputs
        form = self.measures.adopt(form, self._tagged)
        if not self._resolved.axisymmetric:
            return form
        in_cells = [field for each in fields for field in (each.flux, each.value)]
        return revolved(form, {c for field in in_cells for c in extract_coefficients(field)})

    def _tagged(self, tag: int, on_facets: bool) -> Region:
        """The region of a measure such as ``self.ds(3)``."""
        if on_facets and picks_only_interior_facets(self._resolved.domain, tag, "A form"):
            return self._resolved.interface(tag, "A form")
        return self._resolved.region(tag, "A form", on_facets)


def check_arguments(degree: Any, forms: Any, quadrature_degree: Any) -> None:
    """Refuse a degree or forms of the wrong kind."""
    degrees = {"degree": degree, "quadrature_degree": quadrature_degree or 0}
    for name, value in degrees.items():
        if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < 0:
            raise refusal(name, f"must be a whole number, 0 or more, not {value!r}.")
    if not (isinstance(forms, type) and issubclass(forms, HDGForms)):
        raise refusal("forms", f"must be HDGForms or a subclass (the class itself), not {forms!r}.")


def _definer(forms: type, method: str) -> type:
    return next(cls for cls in forms.__mro__ if method in vars(cls))


def _overrides(forms: type, method: str, base: type) -> bool:
    """Whether a method is defined later than ``base`` was."""
    return forms.__mro__.index(_definer(forms, method)) < forms.__mro__.index(base)


def _misspelt_methods(forms: type) -> list[str]:
    """A warning for each new method that seems meant to override one which stays as it was."""
    kept = [name for name in METHODS if not _overrides(forms, name, HDGForms)]
    return [
        f"{forms.__name__}.{name} is never called by the solver. Did you mean {meant}?"
        for name in sorted(set(dir(forms)) - set(dir(HDGForms)))
        if callable(getattr(forms, name))
        for meant in difflib.get_close_matches(name.lower(), kept, n=1, cutoff=0.75)
        if not name.startswith("_")
    ]


def _is_left_out(name: str, datum: Expr, used: set[Expr]) -> bool:
    """Whether a datum differs from its default, and yet is not among some terminals."""
    default = {"diffusion": 1, "velocity": 0, "reaction": 0}.get(name)
    if isinstance(datum, Number) and np.all(datum.value == default):
        return False
    own = extract_type(datum, (ufl.Constant, ufl.Coefficient, ufl.SpatialCoordinate))
    return not used.issuperset(own)


def _refuse_other_meshes(form: ufl.Form, grid: Grid) -> None:
    facet_domain = grid.facet_mesh.ufl_domain()
    found = {d for i in form.integrals() for d in {i.ufl_domain(), *domains_of(i.integrand())}}
    meshes = {
        id(f.function_space.mesh._cpp_object)
        for f in form.coefficients()
        if isinstance(f, fem.Function)
    }
    meshes -= {id(grid.mesh._cpp_object), id(grid.facet_mesh._cpp_object)}
    if meshes or not found <= {grid.mesh.ufl_domain(), facet_domain}:
        raise InputError(
            "A form holds something that is defined on another mesh than the problem's. Build it "
            "on self.mesh, or interpolate it there (Function.interpolate_nonmatching)."
        )
    on_facets = ufl.Form(form.integrals_by_type("exterior_facet"))
    for node in extract_type(on_facets, (ufl.classes.Derivative, ufl.classes.GeometricQuantity)):
        if facet_domain in domains_of(node) or holds_state(node):
            raise InputError(
                "A form differentiates a trace or uses the facet mesh's geometry, which FFCx gets "
                "wrong on cell boundaries. Use the cell fields and the geometry of self.mesh."
            )
