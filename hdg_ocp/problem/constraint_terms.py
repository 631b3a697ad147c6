"""A constraint with its data converted and checked."""

from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np
import ufl
from ufl.algorithms import extract_coefficients
from ufl.core.expr import Expr

from hdg_ocp.errors import InputError, refusal
from hdg_ocp.mesh.point_values import FacetProjection
from hdg_ocp.mesh.region import Region
from hdg_ocp.problem import checks
from hdg_ocp.problem.boundary import Boundary
from hdg_ocp.problem.constraints import Budget, IntegralBounds, StateBounds
from hdg_ocp.problem.conversion import Role
from hdg_ocp.problem.equation import Equation
from hdg_ocp.problem.state_symbol import state
from hdg_ocp.problem.terms import Term
from hdg_ocp.runtime.arrays import Array
from hdg_ocp.runtime.parallel import lowest, sum_shared

# The sign of the excess, value - bound, that breaks each bound.
SIGNS = {"lower": -1, "upper": 1}


def _stated_bounds(name: str, stated: Any) -> list[str]:
    """The keys of the bounds that a constraint has."""
    if stated.lower is None and stated.upper is None:
        raise refusal(name, "has no bound. Give lower, upper or both.")
    return [key for key in SIGNS if getattr(stated, key) is not None]


class StateConstraint(Term):
    """The term of ``StateBounds``.

    Attributes:
        bounds: The bounds that it has, in UFL, under the keys of ``SIGNS``.
    """

    def __init__(self, equation: Equation, name: str, stated: StateBounds) -> None:
        super().__init__(equation, name, stated)
        if not isinstance(stated.tolerance, Real) or not 1e-10 <= float(stated.tolerance) < 1:
            raise refusal(f"{name}.tolerance", f"must lie in [1e-10, 1), not {stated.tolerance!r}.")
        if not (
            stated.atol is None or (isinstance(stated.atol, Real) and 0 < stated.atol < np.inf)
        ):
            raise refusal(f"{name}.atol", f"must be a positive number, not {stated.atol!r}.")
        keys = _stated_bounds(name, stated)
        self.region = equation.cells_or_facets(stated.on, name)
        self.bounds: dict[str, Expr] = {
            key: self._checked(key, infinity=SIGNS[key] * np.inf) for key in keys
        }

    def check(self, t: float) -> None:
        """Refuse bounds that contradict each other."""
        if len(self.bounds) > 1:
            lower, upper = self.bounds["lower"], self.bounds["upper"]
            checks.check_order(self.equation, lower, upper, self.region, self.name, "state")

    def check_walls(self, boundary: Boundary, allowed: float) -> None:
        """Refuse Dirichlet values that break a bound by more than is ``allowed``."""
        grid = self.equation.grid
        touching = self.region.mask
        if not self.region.on_boundary:
            touching = np.zeros(grid.num_facets, dtype=bool)
            touching[grid.cell_facets[self.region.mask]] = True
        fixed = (sum_shared(grid.facet_map, touching) > 0) & boundary.fixed
        for piece in boundary.dirichlet:
            wall = Region(fixed & piece.region.mask, on_boundary=True)
            for key, bound in self.bounds.items():
                excess = ufl.max_value(SIGNS[key] * (piece.value - bound), 0)
                values = FacetProjection(grid, excess, wall, 0, 2)()[wall.entities]
                room, place = lowest(grid.comm, -values, wall.midpoints(grid))
                if -room > allowed:
                    raise InputError(
                        f"{self.name}: the bounds on the state cannot be met, since its Dirichlet "
                        f"value breaks {key} by {-room:.3g} on the facet at {place}. Change the "
                        "bound or that value, or keep the bound's region (on=) off this wall.",
                        argument=self.name,
                    )


class ScalarConstraint(Term):
    """The term of a constraint on one number.

    Attributes:
        keys: The bounds that it has, as keys of ``SIGNS``.
    """

    def __init__(self, equation: Equation, name: str, stated: Budget | IntegralBounds) -> None:
        super().__init__(equation, name, stated)
        self.keys = _stated_bounds(name, stated)

    def limits(self, t: float) -> Array:
        """The value of each of its bounds at the time t."""
        numbers, name = self.equation.numbers, self.name
        values = [numbers(getattr(self.stated, k), 1, f"{name}.{k}", "sums", t) for k in self.keys]
        return np.concatenate(values)

    def check(self, t: float) -> None:
        """Refuse bounds that no number meets."""
        limits = {"lower": -np.inf, "upper": np.inf} | dict(
            zip(self.keys, self.limits(t), strict=True)
        )
        lower, upper = limits["lower"], limits["upper"]
        if lower > upper or lower == np.inf or upper == -np.inf:
            raise refusal(
                f"{self.name}.lower",
                f"is {lower:g} and upper is {upper:g}, so no value is feasible. "
                "Give lower <= upper.",
            )


class BudgetConstraint(ScalarConstraint):
    """The term of a ``Budget``.

    Attributes:
        controls: The terms of the controls that count.
    """

    def __init__(
        self, equation: Equation, name: str, stated: Budget, controls: Sequence[Term]
    ) -> None:
        super().__init__(equation, name, stated)
        self.region, self.controls = equation.everywhere, list(controls)
        if stated.control is None:
            return
        given = stated.control if isinstance(stated.control, tuple) else (stated.control,)

        def is_meant(part: Any, place: int) -> bool:
            is_place = isinstance(part, Integral) and not isinstance(part, bool)
            names = [f"control[{part}]", *(["control"] if part == 0 else [])] if is_place else []
            return part is controls[place].stated or controls[place].name in names

        places = [[i for i in range(len(controls)) if is_meant(part, i)] for part in given]
        if not places or not all(places):
            raise refusal(
                f"{name}.control",
                "must hold the same objects as the problem's control, or their places in its "
                "list, from 0 on. Leave it out to count all controls. Parameters do not count.",
            )
        self.controls = [controls[i] for i in sorted({i for found in places for i in found})]


class IntegralConstraint(ScalarConstraint):
    """The term of ``IntegralBounds``.

    Attributes:
        integrand: The integrand in UFL.
        symbol: What stands for the state in it.
    """

    def __init__(self, equation: Equation, name: str, stated: IntegralBounds) -> None:
        super().__init__(equation, name, stated)
        self.region = equation.region(stated.on, name, on_boundary=False)
        self.symbol, role = state(equation.domain), Role(f"{name}.integrand", self.region)
        self.integrand = integrand = stated.integrand
        if isinstance(integrand, Expr):
            self.integrand = integrand = equation.data.adopt(integrand, role, [self.symbol])
        if not (
            isinstance(integrand, Expr)
            and not integrand.ufl_shape
            and self.symbol in extract_coefficients(integrand)
        ):
            raise refusal(
                role.name,
                "must be a scalar that depends on the state. Write it in UFL with "
                "y = state(domain), or in a case file with the name state.",
            )
