"""A control with its data converted and checked: a free field, or a combination of shapes."""

from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real
from typing import Self

import numpy as np
from ufl.core.expr import Expr

from hdg_ocp.condensation.broken import nodes
from hdg_ocp.errors import refusal
from hdg_ocp.mesh.region import Region
from hdg_ocp.problem import checks
from hdg_ocp.problem.callables import Callback
from hdg_ocp.problem.controls import AnyControl
from hdg_ocp.problem.conversion import Role, is_callable
from hdg_ocp.problem.equation import Equation
from hdg_ocp.problem.parts import Datum
from hdg_ocp.problem.terms import Term
from hdg_ocp.problem.time_dependence import varying
from hdg_ocp.runtime.arrays import Array

# The solver works with dense matrices of this size.
MAX_SHAPES = 1000


@dataclass(frozen=True)
class ControlCost:
    """The data, in UFL, of gamma weight/2 u^2 + sparsity |u| for lower <= u <= upper.

    A bound or a sparsity that the control does not have is None.
    """

    gamma: Expr
    weight: Expr
    lower: Expr | None
    upper: Expr | None
    sparsity: Expr | None

    @property
    def data(self) -> tuple[Expr | None, ...]:
        """All five data."""
        return self.gamma, self.weight, self.lower, self.upper, self.sparsity

    def mapped(self, change: Callable[[Expr], Expr]) -> Self:
        """The cost with a change made to each datum."""
        return type(self)(*(None if value is None else change(value) for value in self.data))


class FreeField(Term):
    """The term of a control without shapes.

    Attributes:
        cost: What it costs at each point.
        smoothing: The factor on its gradient's price in UFL, or None.
        sparsity_scale: Its greatest sparsity, after ``check``.
    """

    sparsity_scale = 0.0

    def __init__(self, equation: Equation, name: str, stated: AnyControl, region: Region) -> None:
        super().__init__(equation, name, stated)
        self.region = region

        def optional(key: str, absent: float) -> Expr | None:
            value = getattr(stated, key)
            if value is None or (isinstance(value, Real) and value == absent):
                return None
            return self._checked(key, infinity=absent or None)

        weight = self._checked("weight")
        bounds = optional("lower", -np.inf), optional("upper", np.inf)
        self.cost = ControlCost(equation.gamma, weight, *bounds, optional("sparsity", 0))
        self.smoothing = optional("smoothing", 0)
        if self.smoothing is not None and self.cost.sparsity is not None:
            raise refusal(name, "has both smoothing and sparsity, which a free field cannot.")
        if self.smoothing is not None and varying(weight, self.smoothing):
            raise refusal(name, "has smoothing, so that and its weight may not hold the time.")

    def check(self, t: float) -> None:
        """Refuse a weight, a sparsity or bounds that have no meaning."""
        equation, cost, region, name = self.equation, self.cost, self.region, self.name
        weights = checks.value_range(equation, cost.weight, region, f"{name}.weight", positive=True)
        self.weight_scale = weights[0]
        if cost.sparsity is not None:
            sparsities = checks.value_range(equation, cost.sparsity, region, f"{name}.sparsity")
            self.sparsity_scale = sparsities[1]
        if self.smoothing is not None:
            checks.value_range(equation, self.smoothing, region, f"{name}.smoothing")
        if cost.lower is not None and cost.upper is not None:
            checks.check_order(equation, cost.lower, cost.upper, region, name, "control")


class Shapes(Term):
    """The term of a control u = sum of a_i shape_i, whose unknowns are the amplitudes a_i.

    Attributes:
        shapes: Each in UFL, or as the user's callable.
        limits_vary: Whether the weight, the bounds or the sparsity may change with time.
    """

    def __init__(self, equation: Equation, name: str, stated: AnyControl, region: Region) -> None:
        super().__init__(equation, name, stated)
        self.region, shapes = region, stated.shapes
        if not isinstance(shapes, tuple) or not shapes:
            raise refusal(f"{name}.shapes", f"must be a list of one or more data, not {shapes!r}.")
        if len(shapes) > MAX_SHAPES:
            raise refusal(
                name,
                f"has {len(shapes)} shapes, and the limit is {MAX_SHAPES}. Use fewer, or "
                "leave shapes out for a free field.",
            )
        self.shapes = [
            self._converted(shape, Role(f"{name}.shapes[{i}]", region))
            for i, shape in enumerate(shapes)
        ]
        limits = [stated.weight, stated.lower, stated.upper, stated.sparsity]
        parts = [part for v in limits for part in (v if isinstance(v, tuple) else [v])]
        self.limits_vary = any(map(callable, parts))

    def _converted(self, shape: Datum, role: Role) -> Expr | Callback:
        if not is_callable(shape):
            return self.equation.data.convert(shape, role)
        # As a datum, each of up to 1000 callables would take the memory of several fields.
        callback, region = self.equation.data.callback(shape, role), self.region
        callback.at(nodes(region.reference_cell(self.equation.grid), 0), 0, region.entities[:10])
        return callback

    def check(self, t: float) -> None:
        """Refuse a weight, a sparsity or bounds that have no meaning."""
        self.limits(t)
        if self.stated.rate is not None:
            self.rates(t)
        self.smoothings(t)

    def smoothings(self, t: float) -> Array:
        """The factor on the price of each amplitude's time derivative, at the time t."""
        name = f"{self.name}.smoothing"
        values = self.equation.numbers(self.stated.smoothing, len(self.shapes), name, "shapes", t)
        if not (holds := _is_size(values)).all():
            raise refusal(name, f"is negative or infinite for shapes[{holds.argmin()}].")
        return values

    def rates(self, t: float) -> Array:
        """The bound on the size of each amplitude's time derivative, at the time t."""
        name = f"{self.name}.rate"
        rates = self.equation.numbers(self.stated.rate, len(self.shapes), name, "shapes", t)
        if not (rates >= 0).all():
            raise refusal(name, f"is negative for shapes[{rates.argmin()}]. It bounds a size.")
        return rates

    def limits(self, t: float) -> tuple[Array, Array, Array, Array]:
        """The weight, the two bounds and the sparsity of each amplitude, at the time t."""

        def read(key: str, absent: float) -> Array:
            given, name = getattr(self.stated, key), f"{self.name}.{key}"
            given = absent if given is None else given
            return self.equation.numbers(given, len(self.shapes), name, "shapes", t)

        lower, upper = read("lower", -np.inf), read("upper", np.inf)
        sparsity, weight = read("sparsity", 0), read("weight", 0)
        is_feasible = (lower <= upper) & (lower < np.inf) & (upper > -np.inf)
        demands = [
            ("lower", is_feasible, "exceeds upper for shapes[{}]. Give lower <= upper."),
            ("sparsity", _is_size(sparsity), "is negative or infinite for shapes[{}]."),
            (
                "weight",
                _is_size(weight) & (weight > 0),
                "is not positive and finite for shapes[{}].",
            ),
        ]
        for key, holds, complaint in demands:
            if not holds.all():
                raise refusal(f"{self.name}.{key}", complaint.format(holds.argmin()))
        return weight, lower, upper, sparsity


def _is_size(values: Array) -> np.ndarray:
    return np.isfinite(values) & (values >= 0)
