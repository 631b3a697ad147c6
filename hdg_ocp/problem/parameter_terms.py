"""A parameter or a parameter field with its data converted and checked."""

from collections.abc import Mapping

import numpy as np
from ufl.core.expr import Expr

from hdg_ocp.condensation.broken import assign, broken_space, shared_vector
from hdg_ocp.errors import InputError, refusal
from hdg_ocp.mesh.point_values import interpolant
from hdg_ocp.mesh.region import Region
from hdg_ocp.problem import checks
from hdg_ocp.problem.conversion import Role
from hdg_ocp.problem.equation import Equation
from hdg_ocp.problem.parameters import (
    Parameter,
    ParameterField,
    SoughtField,
    SoughtNumber,
    is_zero,
)
from hdg_ocp.problem.parts import Datum
from hdg_ocp.problem.terms import Term
from hdg_ocp.problem.time_dependence import varying
from hdg_ocp.runtime.arrays import Array


class NumberTerm(Term):
    """The term of a ``Parameter``. Its arrays have one row with one entry.

    Attributes:
        own: The problem's copy, which the data hold.
        centre: The stated value, after ``refresh``.
        values: What ``hold`` took last; None follows the ``centre``.
    """

    values: Array | None = None

    def __init__(self, equation: Equation, name: str, stated: Parameter) -> None:
        super().__init__(equation, name, stated)
        self.own = SoughtNumber(equation.domain, 0, name=stated.name or name)

    def refresh(self) -> None:
        """Take the stated value as it is now."""
        self.centre = np.full((1, 1), float(self.stated.value))
        self.hold(self.values)

    def hold(self, values: Array | None) -> None:
        """Let the data see some values, or with None the ``centre``."""
        self.values, self.own.value = values, (self.centre if values is None else values).item()
        self.own.changes += 1

    def bounds(self) -> tuple[float, float]:
        """The lower and the upper bound, which may be infinite."""
        lower, upper = self.stated.lower, self.stated.upper
        return -np.inf if lower is None else lower, np.inf if upper is None else upper

    def converted(self, given: Datum, name: str) -> Array:
        """The values for what a user gives under the argument ``name``."""
        values = self.equation.numbers(given, 1, name, "parameters", 0)
        if not np.isfinite(values).all():
            raise refusal(name, f"is infinite. Give {self.own.name} a finite value.")
        return values[:, None]

    def check(self, t: float) -> None:
        """Refuse a start outside the bounds."""
        (lower, upper), value = self.bounds(), self.centre.item()
        if not lower <= value <= upper:
            raise InputError(
                f"{self.own.name} starts at {value:g}, outside its bounds {lower:g} and {upper:g}. "
                "Give lower <= value <= upper.",
                argument=self.name,
            )


class FieldTerm(Term):
    """The term of a ``ParameterField``. Its arrays have the nodal values of each of its entities.

    Args:
        equation, name, stated: As for ``Term``.
        degree: That of the solution.

    Attributes:
        own, centre, values: As for ``NumberTerm``.
        degree: That of the field.
        weight, smoothing: Those of its price in UFL. The second is None if it has none.
    """

    values: Array | None = None

    def __init__(self, equation: Equation, name: str, stated: ParameterField, degree: int) -> None:
        super().__init__(equation, name, stated)
        grid, self.region = equation.grid, equation.cells_or_facets(stated.on, name)
        self.degree = degree if is_zero(stated.smoothing) else max(degree, 1)
        space = broken_space(self.region.mesh(grid), self.degree)
        self.own = SoughtField(space, shared_vector(space), name)
        self._all = Region(np.ones(len(self.region.mask), dtype=bool), self.region.on_boundary)
        self._value = equation.data.convert(stated.value, Role(f"{name}.value", self._all))
        self.weight = self._checked("weight")
        self.smoothing = None if is_zero(stated.smoothing) else self._checked("smoothing")
        self._bounds = {
            key: self._checked(key, infinity)
            for key, infinity in (("lower", -np.inf), ("upper", np.inf))
            if getattr(stated, key) is not None
        }
        if varying(self._value, *self.checked_data):
            raise refusal(
                name, "is one field for all times, so its own data may not hold the time."
            )

    def _at_nodes(self, value: Expr, region: Region) -> Array:
        return interpolant(self.equation.grid, value, region, self.degree)()

    def refresh(self) -> None:
        """Take the stated value as it is now, in the region and outside it."""
        everywhere = self._at_nodes(self._value, self._all)
        assign(self.own, self._all.rows(self.equation.grid), everywhere)
        self.centre = everywhere[self.region.mask]
        self.hold(self.values)

    def hold(self, values: Array | None) -> None:
        """Let the data see some values, or with None the ``centre``."""
        rows, self.values = self.region.rows(self.equation.grid), values
        assign(self.own, rows, self.centre if values is None else values)
        self.own.changes += 1

    def bounds(self) -> tuple[Array | float, Array | float]:
        """The lower and the upper bound at the nodes, which may be infinite."""
        return nodal_bounds(self, self._bounds, self.degree)

    def converted(self, given: Datum, name: str) -> Array:
        """The values for any datum that a user gives under the argument ``name``."""
        return self._at_nodes(
            self.equation.data.convert(given, Role(name, self.region)), self.region
        )

    def check(self, t: float) -> None:
        """Refuse a weight, a smoothing or bounds that have no meaning."""
        equation, region, name = self.equation, self.region, self.name
        checks.value_range(equation, self.weight, region, f"{name}.weight", positive=True)
        if self.smoothing is not None:
            checks.value_range(equation, self.smoothing, region, f"{name}.smoothing")
        if len(self._bounds) == 2:
            lower, upper = self._bounds.values()
            checks.check_order(equation, lower, upper, region, name, "field")


ParameterTerm = NumberTerm | FieldTerm


def nodal_bounds(
    term: Term, bounds: Mapping[str, Expr | None], degree: int
) -> tuple[Array | float, Array | float]:
    """The ``"lower"`` and the ``"upper"`` of some bounds, at the nodes of a term's entities."""

    def at_nodes(key: str, absent: float) -> Array | float:
        if (bound := bounds.get(key)) is None or hasattr(bound, "value"):
            return absent if bound is None else float(bound.value)
        with np.errstate(invalid="ignore"):
            values = interpolant(term.equation.grid, bound, term.region, degree)()
        return np.where(np.isfinite(values), values, absent)

    return at_nodes("lower", -np.inf), at_nodes("upper", np.inf)
