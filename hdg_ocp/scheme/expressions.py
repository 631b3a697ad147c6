"""Expressions of one equation's fields, which can be differentiated and evaluated at any fields."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives, extract_coefficients, extract_type
from ufl.core.expr import Expr

from hdg_ocp.condensation.grid import Grid
from hdg_ocp.condensation.layout import Unknown
from hdg_ocp.errors import refusal
from hdg_ocp.problem.conversion import Role, substituted
from hdg_ocp.problem.fields import Fields
from hdg_ocp.problem.terms import Term


def symbol(grid: Grid, unknown: Unknown) -> Expr:
    """A new placeholder for an unknown, to be replaced before anything is compiled."""
    msh = grid.facet_mesh if unknown.on_facets else grid.mesh
    return ufl.Coefficient(ufl.FunctionSpace(msh.ufl_domain(), unknown.element(grid)))


def symbols_for(grid: Grid, unknowns: Mapping[str, Unknown]) -> Fields:
    """A new placeholder for each field. UFL differentiates only by such whole coefficients."""
    return Fields(**{name: symbol(grid, unknown) for name, unknown in unknowns.items()})


def adjoint_sign(unknown: Unknown) -> int:
    """The sign with which an adjoint field is the multiplier in the Lagrangian.

    The paper defines the adjoint's flux as p = -kappa grad z, like the state's. The multiplier of
    the equation for the flux is then -p.
    """
    return -1 if unknown.is_auxiliary else 1


def signed(fields: Fields, unknowns: Mapping[str, Unknown]) -> Fields:
    """The multipliers (-p, z, z_hat) for the adjoint (p, z, z_hat), or the reverse."""
    return Fields(
        **{name: adjoint_sign(unknowns[name]) * f for name, f in fields._asdict().items()}
    )


def differentiate(item: Any, symbols: Sequence[Expr], directions: Sequence[Expr]) -> Any:
    """The Gateaux derivative of an expression or a form by some placeholders, in a direction."""
    held = extract_coefficients(item)
    parts = [
        expand_derivatives(ufl.derivative(item, variable, direction))
        for variable, direction in zip(symbols, directions, strict=True)
        if variable in held
    ]
    return sum(parts[1:], parts[0]) if parts else 0 * item


def with_fields(form: ufl.Form, fields: Mapping[Expr, Fields]) -> ufl.Form:
    """A form with some fields for scalar symbols: their value in cells, their trace on facets."""
    if fields.keys().isdisjoint(form.coefficients()):
        return form

    def replaced(integral: ufl.Integral) -> ufl.Integral:
        name = "trace" if integral.integral_type() == "exterior_facet" else "value"
        mapping = {key: getattr(each, name) for key, each in fields.items()}
        return integral.reconstruct(substituted(integral.integrand(), mapping))

    return ufl.Form([replaced(integral) for integral in form.integrals()])


def is_affine(value: Expr, symbols: Sequence[Expr]) -> bool:
    """Whether an expression is linear in some placeholders, up to a term without them."""
    if value in symbols:
        return True
    directions = [ufl.Coefficient(variable.ufl_function_space()) for variable in symbols]
    # A switch such as sign(y) leaves no placeholder in the derivative.
    parts = [differentiate(value, symbols, directions), *extract_type(value, ufl.classes.Condition)]
    return all(set(symbols).isdisjoint(extract_coefficients(part)) for part in parts)


def is_linear(value: Expr, symbols: Sequence[Expr]) -> bool:
    """Whether an expression is linear in some placeholders."""
    return isinstance(at_zero(value, symbols), ufl.classes.Zero) and is_affine(value, symbols)


def at_zero(value: Expr, symbols: Sequence[Expr]) -> Expr:
    """An expression, whose derivatives are expanded, with zero for some placeholders."""
    return substituted(value, {variable: ufl.zero(*variable.ufl_shape) for variable in symbols})


def is_cellwise_constant(value: Expr) -> bool:
    """Whether an expression holds neither the coordinates nor a function of a degree above 0."""
    return not extract_type(value, ufl.SpatialCoordinate) and all(
        isinstance(f, fem.Function) and f.ufl_element().embedded_superdegree == 0
        for f in extract_coefficients(value)
    )


def stated_expression(
    term: Term, method: str, value: Any, shape: tuple[int, ...], fields: Fields, *others: Expr
) -> Expr:
    """Check what a method of a control or target has returned, and expand its derivatives.

    Args:
        term: The term of that control or target.
        method: The method's name.
        value: What it returned.
        shape: The shape that this must have.
        fields: The placeholders for the fields that the method was given.
        *others: Its other placeholders.
    """
    source = f"is a {type(term.stated).__name__}, whose method {method}"
    if not isinstance(value, Expr) or value.ufl_shape != shape:
        wanted = "a vector" if shape else "a scalar"
        hint = " For a vector, set is_vector = True in the class." if method == "observed" else ""
        raise refusal(term.name, f"{source} must return {wanted} in UFL, without a measure.{hint}")
    if not term.region.on_boundary and fields.trace in extract_coefficients(value):
        raise refusal(
            term.name,
            f"{source} uses a trace, which has no value in cells. Use .value, or set "
            "on_boundary = True in the class.",
        )
    role = Role(term.name, term.region)
    return _expanded(term.equation.data.adopt(value, role, [*fields, *others]))


def _expanded(value: Expr) -> Expr:
    """An expression whose derivatives are all gradients of terminals."""
    return expand_derivatives(value) if extract_type(value, ufl.classes.Derivative) else value


class FieldExpression:
    """A pointwise function of one equation's fields and their derivatives.

    Args:
        value: The expression, in terms of the ``symbols``.
        symbols: Placeholders for the fields.
        data: Further placeholders with their values, which UFL need then not differentiate.

    Attributes:
        names: Those of the fields that it holds.
    """

    def __init__(
        self, value: Expr, symbols: Fields, data: Mapping[Expr, Expr] | None = None
    ) -> None:
        self.value, self.symbols = _expanded(value), symbols
        self._data = dict(data or {})
        held = extract_coefficients(self.value)
        self.names = [name for name, variable in symbols._asdict().items() if variable in held]

    def __call__(self, fields: Fields) -> Expr:
        """The expression for some fields."""
        return substituted(self.value, self._data | dict(zip(self.symbols, fields, strict=True)))

    def derivative(self, fields: Fields, direction: Fields) -> Expr:
        """The first derivative at some fields, in a direction."""
        return self._at(self._first, fields, direction)

    def second_derivative(self, fields: Fields, direction: Fields) -> Expr:
        """The second derivative at some fields, twice in one direction."""
        second = differentiate(self._first, self.symbols, self._directions)
        return self._at(second, fields, direction)

    @cached_property
    def _directions(self) -> list[Expr]:
        return [ufl.Coefficient(variable.ufl_function_space()) for variable in self.symbols]

    @cached_property
    def _first(self) -> Expr:
        return differentiate(self.value, self.symbols, self._directions)

    def _at(self, value: Expr, fields: Fields, direction: Fields) -> Expr:
        pairs = zip([*self.symbols, *self._directions], [*fields, *direction], strict=True)
        return substituted(value, self._data | dict(pairs))
