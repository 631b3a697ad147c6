"""Unknown numbers and fields in the data, as users state them.

Both are only symbols. Each resolved problem puts a copy of its own in their place, whose values the
solver moves. So a solve changes nothing that the user holds.
"""

import math
from numbers import Real
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import extract_type
from ufl.core.expr import Expr

from hdg_ocp.condensation.broken import broken_element
from hdg_ocp.errors import InputError, refusal
from hdg_ocp.mesh.domain import Where, as_domain
from hdg_ocp.problem.parts import Datum, frozen


class Parameter(fem.Constant):
    """An unknown number. Use it in any datum or changed form, and list it in ``control=``.

    It costs gamma ``weight``/2 (p - ``value``)^2. A solve leaves this object as it is, and puts
    what it finds into ``solution.parameters``.

    Args:
        domain: The ``Domain`` or the mesh.
        value: Where the search starts. If that is 0, the parameter's size is guessed.
        lower, upper: Its bounds.
        weight: A factor on gamma. With 0 the parameter is free of charge.
        name: Its name in messages, reports and pictures.
    """

    def __init__(
        self,
        domain: Any,
        value: float,
        lower: float | None = None,
        upper: float | None = None,
        *,
        weight: float = 0,
        name: str | None = None,
    ) -> None:
        label = _label("Parameter", name)
        numbers = {"value": value, "lower": lower, "upper": upper, "weight": weight}
        for key, number in numbers.items():
            is_bound = key in ("lower", "upper")
            is_number = isinstance(number, Real) and not isinstance(number, bool)
            if is_number and (math.isfinite(number) or (is_bound and math.isinf(number))):  # type: ignore[arg-type]
                continue
            if not (is_bound and number is None):
                raise refusal(f"{label}: {key}", f"must be a finite number, not {number!r}.")
        if weight < 0:
            raise refusal(f"{label}: weight", f"must not be negative, but it is {weight:g}.")
        super().__init__(as_domain(domain).mesh, np.float64(value))
        self.lower, self.upper, self.weight, self.name = lower, upper, weight, name

    def __repr__(self) -> str:
        return f"Parameter({self.count():012d})"  # UFL sorts terms by this text.


class ParameterField(ufl.Coefficient):
    """An unknown field m. Use it in any datum or changed form, and list it in ``control=``.

    It costs gamma ``weight``/2 times the integral of (m - ``value``)^2 + ``smoothing`` |grad m|^2,
    and is found among ``solution.controls``. Such a problem is not convex, so its optimum is local.

    Args:
        domain: The ``Domain`` or the mesh.
        value: A datum: where the search starts, and what m is outside ``on``.
        lower, upper: Data that bound m.
        on: The cells in which it is unknown, or the facets, as for a Robin coefficient.
        weight: A factor on gamma.
        smoothing: The square of the length over which m should be smooth. With any, m is
            continuous within ``on``.
    """

    def __init__(
        self,
        domain: Any,
        value: Datum,
        lower: Datum = None,
        upper: Datum = None,
        *,
        on: Where = None,
        weight: Datum = 1,
        smoothing: Datum = 0,
    ) -> None:
        msh = as_domain(domain).mesh
        # UFL would take the second derivatives of a lower degree for zero.
        super().__init__(ufl.FunctionSpace(msh.ufl_domain(), broken_element(msh.basix_cell(), 2)))
        self.value, self.lower, self.upper, self.on = map(frozen, (value, lower, upper, on))
        self.weight, self.smoothing = frozen(weight), frozen(smoothing)


class Sought:
    """A problem's own copy of a parameter or of a field. FFCx needs it as the second base.

    Attributes:
        changes: How often it has been set, so that what was computed from it can tell its age.
    """

    changes = 0


class SoughtNumber(Parameter, Sought):
    """The copy of a ``Parameter``."""


class SoughtField(fem.Function, Sought):
    """The copy of a ``ParameterField``: a broken function in the cells, or on the facets."""


def sought_in(*items: Any) -> list[Any]:
    """The copies of parameters in some expressions, integrals or forms, in a fixed order."""
    found = {
        terminal
        for item in items
        if isinstance(item, Expr | ufl.Integral | ufl.Form)
        for terminal in extract_type(item, (SoughtNumber, SoughtField))
    }
    return sorted(found, key=lambda own: (isinstance(own, SoughtField), own.count()))


def refuse_sought(name: str, *items: Any) -> None:
    """Refuse a parameter in a datum by which the cost is not differentiated."""
    for own in sought_in(*items):
        raise InputError(
            f"{name} holds the unknown {own.name}, which it may not. Unknowns may stand in the "
            "equation's data and forms, in boundary conditions, and in the values, weights and "
            "integrands of targets that are integrals. Write a heater that moves into the source.",
            argument=name,
        )


def is_zero(value: Datum) -> bool:
    """Whether a datum is the plain number 0."""
    return isinstance(value, Real) and value == 0


def _label(kind: str, name: Any) -> str:
    if not (name is None or (isinstance(name, str) and name)):
        raise refusal(f"{kind}: name", f"must be some text, not {name!r}.")
    return kind if name is None else f"{kind} {name!r}"
