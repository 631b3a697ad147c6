"""Bounds on the state, as a penalty on the excess (Moreau-Yosida).

The excess is taken at the nodes of each cell, and for a degree above 1 between them too. The
forms hold a linear model of its force, which ``solver/penalty_path.py`` sets.
"""

from dataclasses import dataclass
from numbers import Real

import basix
import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from hdg_ocp.condensation.broken import nodes, values_of
from hdg_ocp.errors import InputError
from hdg_ocp.mesh.domain import Where
from hdg_ocp.mesh.integrals import Integrand
from hdg_ocp.mesh.measures import Measures
from hdg_ocp.mesh.point_values import FacetProjection, in_cells
from hdg_ocp.mesh.region import Region
from hdg_ocp.problem import checks
from hdg_ocp.problem.conversion import Role
from hdg_ocp.problem.equation import Equation
from hdg_ocp.problem.fields import Fields, Nodal
from hdg_ocp.problem.parts import Datum, Immutable
from hdg_ocp.problem.terms.base import Findings, TargetTerm
from hdg_ocp.problem.terms.ramps import RampModel, Ramps
from hdg_ocp.runtime.arrays import Array
from hdg_ocp.runtime.parallel import lowest, sum_shared

# The sign of the excess y - bound that breaks each bound.
SIGNS = {"lower": -1, "upper": 1}


@dataclass(frozen=True, eq=False)
class StateBounds(Immutable):
    """Keeps the state between ``lower`` and ``upper`` in these cells.

    Attributes:
        lower, upper: Any data.
        on: The cells.
        tolerance: The excess that may remain, as a share of the state's range.
    """

    lower: Datum = None
    upper: Datum = None
    on: Where = None
    tolerance: float = 1e-4

    def resolve(self, equation: Equation, name: str) -> "Penalty":
        """Its term. ``name`` stands for it in errors."""
        return Penalty(equation, name, self)


class Penalty(TargetTerm, RampModel):
    """stiffness/2 times the squared excess. It is no part of the reported cost.

    Attributes:
        stiffness: A constant, which is zero until the solver raises it.
        weights: Those of the points, by cell of the region and point.
    """

    weight = 0.0

    def __init__(self, equation: Equation, name: str, stated: StateBounds) -> None:
        self._equation, self.name, self.tolerance = equation, name, stated.tolerance
        if not isinstance(self.tolerance, Real) or not 1e-10 <= float(self.tolerance) < 1:
            raise InputError(f"{name}.tolerance must lie in [1e-10, 1), not {self.tolerance!r}.")
        if stated.lower is None and stated.upper is None:
            raise InputError(f"{name} has no bound. Give lower=, upper= or both.")
        grid, degree = equation.grid, equation.degree
        self.region = equation.region(stated.on, name, on_boundary=False)
        self._bounds: dict[str, Expr] = {
            key: equation.data.convert(
                value, Role(f"{name}.{key}", self.region, infinity=sign * np.inf)
            )
            for key, sign in SIGNS.items()
            if (value := getattr(stated, key)) is not None
        }
        self._points: Array = _points(grid.cell_type, degree)
        share = basix.cell.volume(grid.cell_type) / len(self._points)
        rule = (self._points, np.full(len(self._points), share))
        RampModel.__init__(self, grid, self.region, degree, rule, len(self._bounds))
        self.stiffness: fem.Constant = equation.number(0)

    def check(self) -> None:
        """Refuse bounds that contradict each other."""
        if len(self._bounds) > 1:
            bounds = (self._bounds["lower"], self._bounds["upper"])
            checks.check_order(self._equation, *bounds, self.region, f"{self.name}.", "state")

    def refresh(self) -> None:
        """Take the bounds' values at the points, and start without a penalty."""
        grid, region, points = self._equation.grid, self.region, self._points
        self._limits = {
            key: in_cells(grid, bound, region.entities, points)
            for key, bound in self._bounds.items()
        }
        self.weights = region.weights(grid, *self._rule)
        self.stiffness.value = 0

    def check_walls(self, allowed: float) -> None:
        """Refuse Dirichlet values that break a bound by more than is allowed."""
        equation, grid = self._equation, self._equation.grid
        touching = np.zeros(grid.num_facets, dtype=bool)
        touching[grid.cell_facets[self.region.mask]] = True
        for piece in equation.dirichlet:
            mask = sum_shared(grid.facet_map, touching) * piece.region.mask * equation.fixed > 0
            wall = Region(mask, on_boundary=True)
            for key, bound in self._bounds.items():
                excess = ufl.max_value(SIGNS[key] * (piece.value - bound), 0)
                values = FacetProjection(grid, excess, wall, 0, 2)()[wall.entities]
                room, place = lowest(grid.comm, -values, wall.midpoints(grid))
                if -room > allowed:
                    raise InputError(
                        f"{self.name}: the bounds on the state cannot be met, since its Dirichlet "
                        f"value breaks {key} by {-room:.3g} on the facet at {place}. Change the "
                        "bound or that value, or keep the bound's region (on=) off this wall."
                    )

    def ramps(self) -> Ramps:
        """The force of each bound, as a function of the state."""
        limits = np.array(list(self._limits.values()))
        signs = np.array([SIGNS[key] for key in self._limits])[:, None, None]
        reach = np.where(np.isfinite(limits), signs * np.inf, 0)
        shift, lower, upper = np.where(reach, limits, 0), np.minimum(reach, 0), np.maximum(reach, 0)
        return Ramps(
            *map(self._flat, (1 / self.stiffness.value, shift, lower, upper, self.weights))
        )

    def argument(self, fields: Nodal) -> Array:
        """The state."""
        return self._flat(fields.value[self.region.mask] @ self._basis.T)

    def set(self, slope: Array, offset: Array) -> None:
        """Take a straight line for each force. The forms multiply it by the stiffness."""
        super().set(slope / self.stiffness.value, offset / self.stiffness.value)

    def excess(self, state: Array) -> Array:
        """The state minus the bound that it breaks, by cell and point."""
        y = state[self.region.mask] @ self._basis.T
        lower, upper = (self._limits.get(key, sign * np.inf) for key, sign in SIGNS.items())
        return y - np.clip(y, lower, upper)

    def violation(self, state: Array) -> tuple[float, str]:
        """The greatest excess on all ranks, and its cell's place."""
        grid = self._equation.grid
        least, place = lowest(grid.comm, -np.abs(self.excess(state)), self.region.midpoints(grid))
        return abs(least), place

    def gradient(self, state: Fields, tests: Fields, measures: Measures) -> ufl.Form:
        """(stiffness (y - bound), w) where a bound is active."""
        measure = measures.at_points(self.region, self._points)
        return self.stiffness * self.line(state.value) * tests.value * measure

    def curvature(self, step: Fields, measures: Measures) -> Integrand:
        """The stiffness times the squared step, where a bound is active."""
        measure = measures.at_points(self.region, self._points)
        return [(self.stiffness * self._slope * step.value**2, measure)]

    def report(self, findings: Findings) -> None:
        """Add the greatest excess, and the multiplier's mean in each cell."""
        grid = self._equation.grid
        state = values_of(findings.fields["state"], slice(grid.num_cells))
        findings.violations.append(self.violation(state)[0])
        means = (self.excess(state) * self.weights).sum(axis=1) / self.weights.sum(axis=1)
        findings.multipliers.append(
            self.region.function(grid, 0, self.stiffness.value * means, "multiplier")
        )


def _points(cell: basix.CellType, degree: int) -> Array:
    """The nodes, and above degree 1 those of twice the degree too."""
    points = np.vstack([nodes(cell, degree), nodes(cell, 2 * degree if degree > 1 else degree)])
    return points[np.sort(np.unique(points.round(12) + 0.0, axis=0, return_index=True)[1])]
