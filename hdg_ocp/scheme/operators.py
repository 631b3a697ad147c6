"""B1 and B2 of a problem: the forms as a researcher wrote them, checked and completed."""

import difflib
from numbers import Integral
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import extract_coefficients, extract_type
from ufl.core.expr import Expr
from ufl.corealg.traversal import traverse_unique_terminals

from hdg_ocp.condensation.grid import Grid
from hdg_ocp.condensation.spaces import Spaces
from hdg_ocp.errors import InputError
from hdg_ocp.forms import HDGForms
from hdg_ocp.mesh.measures import Measures
from hdg_ocp.mesh.point_values import domains_of
from hdg_ocp.mesh.pointwise import exact_form
from hdg_ocp.mesh.region import Region
from hdg_ocp.problem import checks
from hdg_ocp.problem.conversion import Number, Role, substituted
from hdg_ocp.problem.fields import Fields, split
from hdg_ocp.problem.inputs import inputs_of
from hdg_ocp.problem.resolved import ResolvedProblem
from hdg_ocp.runtime import compat
from hdg_ocp.scheme.derivatives import derive_adjoint

METHODS = ("state", "adjoint", "tau_1", "tau_2")


class Operators:
    """The left-hand sides of the state equation and of the adjoint equation.

    Args:
        resolved: The problem.
        spaces: The spaces of the unknowns.
        tau, tau_2, forms, quadrature_degree: As for ``Solver``.

    Attributes:
        forms: The instance of the forms.
        measures: Those that all terms use.
        is_changed: Whether the forms are a subclass.
        changes_state: Whether that has a state form of its own.
        derives_adjoint: Whether the adjoint form is derived from the state form.
        inputs: The Constants and Functions that changed forms have used so far.
    """

    def __init__(
        self,
        resolved: ResolvedProblem,
        spaces: Spaces,
        tau: Any,
        tau_2: Any,
        forms: type[HDGForms],
        quadrature_degree: int | None,
    ) -> None:
        self._resolved, self._spaces, self.grid = resolved, spaces, resolved.grid
        sides = Region(np.ones(self.grid.num_facets, dtype=bool), on_boundary=True)
        self._tau, self._tau_2 = (
            None if value is None else resolved.data.convert(value, Role(name, sides))
            for name, value in (("tau", tau), ("tau_2", tau_2))
        )
        self.is_changed = forms is not HDGForms
        self.inputs: set[Expr] = set()
        self.changes_state = _overrides(forms, "state", HDGForms)
        self.derives_adjoint = _overrides(forms, "state", _definer(forms, "adjoint"))
        if spaces.equations > 1 and self.derives_adjoint:
            _refuse_unused_tau_2(forms, tau_2)
        if quadrature_degree is None:
            quadrature_degree = self._default_degree()
        self.measures = Measures(self.grid, quadrature_degree, spaces.degree)
        self.forms = forms(resolved, self.measures, spaces.degree, self._tau, self._tau_2)
        if self.is_changed:
            self._refuse_partial_forms()
            resolved.data.remarks += [*_misspelt_methods(forms), *self._unused_data()]

    def _data(self) -> dict[str, Expr]:
        """The data that the state form is given, by name."""
        resolved = self._resolved
        data = {name: getattr(resolved, name) for name in ("diffusion", "velocity", "reaction")}
        data |= {f"the Robin coefficient {i}": part.value for i, part in enumerate(resolved.robin)}
        return data if self._tau is None else {**data, "tau": self._tau}

    def _default_degree(self) -> int:
        """2k where that is exact, and more for variable coefficients or curved cells."""
        values = [*self._data().values(), *([] if self._tau_2 is None else [self._tau_2])]
        is_exact = self.grid.is_affine and not self.is_changed
        if is_exact and all(map(_is_cellwise_constant, values)):
            return 2 * self._spaces.degree
        return 2 * self._spaces.degree + 1 + compat.coordinate_element(self.grid.mesh).degree

    def _refuse_partial_forms(self) -> None:
        """Refuse a form that does not couple cells and traces, as when it is only the new term."""
        symbols = [self._spaces.symbols() for _ in range(2)]
        fields, tests = (split(*pair)[0] for pair in symbols)
        arguments = {"state": (fields, tests), "adjoint": (fields, tests, fields)}
        for name in ["state"] if self.derives_adjoint else arguments:
            if not _overrides(type(self.forms), name, HDGForms):
                continue
            used = self._written(name, *arguments[name]).coefficients()
            if not {symbol for pair in symbols for symbol in pair} <= set(used):
                raise InputError(
                    f"{type(self.forms).__name__}.{name} leaves out the traces or the cells' "
                    f"fields, so it is no whole equation. Add your term to super().{name}(...)."
                )

    def _unused_data(self) -> list[str]:
        """A remark on each datum that was given, and that the changed forms leave out."""
        fields, tests = (split(*self._spaces.symbols())[0] for _ in range(2))
        uses = [(self._written("state", fields, tests), self._data())]
        if self._tau_2 is not None and not self.derives_adjoint:
            uses.append((self._written("adjoint", fields, tests, fields), {"tau_2": self._tau_2}))
        remarks = []
        for form, data in uses:
            used = {t for i in form.integrals() for t in traverse_unique_terminals(i.integrand())}
            for name, value in data.items():
                default = {"diffusion": 1, "velocity": 0, "reaction": 0}.get(name)
                is_default = isinstance(value, Number) and np.all(value.value == default)
                own = extract_type(value, (ufl.Constant, ufl.Coefficient, ufl.SpatialCoordinate))
                if not is_default and not used.issuperset(own):
                    remarks.append(
                        f"{name} has no effect: the forms {type(self.forms).__name__} do not use "
                        "it. Call super() in their methods, or leave it out."
                    )
        return remarks

    def warn_if_unstable(self) -> None:
        """Warn if a stabilisation of the user's own breaks (A3)."""
        if self._tau is not None or _overrides(type(self.forms), "tau_1", HDGForms):
            tau = self._resolved.domain.adopted(ufl.as_ufl(self.forms.tau_1()))
            checks.warn_if_unstable(self.grid, tau, self._resolved.velocity)

    def state(self, fields: Fields, tests: Fields) -> ufl.Form:
        """B1."""
        return self._stabilised("state", fields, self.screened(tests)) + self._added(fields, tests)

    def adjoint(self, fields: Fields, tests: Fields, state: Fields) -> ufl.Form:
        """B2: as written, unless only the state form was changed."""
        if self.derives_adjoint:
            return self.exact_adjoint(fields, tests, state)
        form = self._stabilised("adjoint", self.screened(fields), tests, state)
        return form + self._added(fields, tests)

    def exact_adjoint(self, fields: Fields, tests: Fields, state: Fields) -> ufl.Form:
        """The adjoint of B1, linearised at ``state``."""
        return derive_adjoint(self._spaces, self.state, fields, tests, state)

    def screened(self, fields: Fields) -> Fields:
        """The adjoint, or the state's tests, as the controls let the forms see them."""
        for control in self._resolved.controls:
            fields = control.channel.screened(fields)
        return fields

    def _added(self, fields: Fields, tests: Fields) -> ufl.Form:
        channels = (control.channel for control in self._resolved.controls)
        return sum((c.operator(fields, tests, self.measures) for c in channels), ufl.Form([]))

    def fluxes(self, state: Fields) -> tuple[list[ufl.Integral], list[ufl.Integral]]:
        """The outward numerical flux, and beta.n y_hat, as integrals over all cell boundaries.

        The first is whatever the state form tests with -mu there, so it follows changed forms.
        """
        cells, traces = self._spaces.symbols()
        ds, tests = self.measures.ds, split(cells, traces)[0]
        one = {cells: ufl.zero(*cells.ufl_shape), traces: ufl.as_vector([-1] * len(traces))}
        diffusive = [
            integral.reconstruct(substituted(integral.integrand(), one))
            for integral in self._stabilised("state", state, tests).integrals_by_type(
                "exterior_facet"
            )
            if integral.subdomain_id() == ds.subdomain_id()
        ]
        carried = ufl.dot(self.forms.beta, self.forms.n) * state.trace * ds
        return [*exact_form(ufl.Form(diffusive)).integrals()], [*exact_form(carried).integrals()]

    def _stabilised(self, name: str, fields: Fields, tests: Fields, *state: Fields) -> ufl.Form:
        added = (term.stabilisation(fields, tests, self.measures) for term in self._resolved.terms)
        return sum(added, self._written(name, fields, tests, *state))

    def _written(self, name: str, *fields: Fields) -> ufl.Form:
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
        if self.is_changed:
            adopted = self._resolved.domain.adopted
            form = ufl.Form([i.reconstruct(adopted(i.integrand())) for i in form.integrals()])
            _refuse_other_meshes(form, self.grid)
            self.inputs |= inputs_of([i.integrand() for i in form.integrals()]) - inputs_of(fields)
        region = self._resolved.region
        return self.measures.adopt(form, lambda tag, facets: region(tag, "A form", facets))


def check_arguments(degree: Any, forms: Any, quadrature_degree: Any) -> None:
    """Refuse a degree or forms of the wrong kind."""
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


def _misspelt_methods(forms: type) -> list[str]:
    """A remark on each new method that seems meant to override one which stays as it was."""
    kept = [name for name in METHODS if not _overrides(forms, name, HDGForms)]
    return [
        f"{forms.__name__}.{name} is never called by the solver. Did you mean {meant}?"
        for name in sorted(set(dir(forms)) - set(dir(HDGForms)))
        if callable(getattr(forms, name))
        for meant in difflib.get_close_matches(name.lower(), kept, n=1, cutoff=0.75)
        if not name.startswith("_")
    ]


def _refuse_unused_tau_2(forms: type, tau_2: Expr | None) -> None:
    if tau_2 is not None or _overrides(forms, "tau_2", _definer(forms, "adjoint")):
        raise InputError(
            f"tau_2 would have no effect: {forms.__name__} changes only the state form, so its "
            "adjoint is derived from that. Override adjoint too, or leave tau_2 out."
        )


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
