"""The constraints of a steady problem, as its Lagrangian holds them.

Each adds  multiplier * (quantity - limit)  to the Lagrangian. For bounds on the state the quantity
is the state at some points of each cell or facet, and the multiplier is a field there. For a budget
or an integral both are single numbers. Each bound has an entry for each point, and its *excess* is
positive where it is broken.
"""

from functools import cached_property

from mpi4py import MPI

import basix
import numpy as np
import ufl
from dolfinx import fem

from hdg_ocp.condensation.blocks import CELL, LOAD
from hdg_ocp.condensation.broken import nodes
from hdg_ocp.condensation.layout import Layout, Nodal
from hdg_ocp.condensation.local_solver import LocalSolver
from hdg_ocp.mesh.integrals import Integrals
from hdg_ocp.mesh.measures import Measures
from hdg_ocp.mesh.point_values import at_points
from hdg_ocp.mesh.pointwise import exact_form
from hdg_ocp.optimisation.projections import Projection
from hdg_ocp.problem.constraint_terms import (
    SIGNS,
    BudgetConstraint,
    IntegralConstraint,
    ScalarConstraint,
    StateConstraint,
)
from hdg_ocp.problem.conversion import substituted
from hdg_ocp.problem.fields import Fields
from hdg_ocp.runtime.arrays import Array
from hdg_ocp.runtime.parallel import lowest, sum_shared
from hdg_ocp.scheme.affine_models import AffineModel
from hdg_ocp.scheme.controls import Control
from hdg_ocp.scheme.expressions import FieldExpression, is_affine, symbols_for

# The duality gap to reach, as a share of the tolerance of bounds on the state.
GAP_SHARE = 3e-3


class StateAtPoints:
    """Where bounds on the state hold: at each entity's nodes, and above degree 1 between them too.

    Attributes:
        field: The name of the unknown that is bounded.
        rule: The reference points, with equal weights.
        basis: The unknown's basis functions, by point and function.
    """

    def __init__(self, term: StateConstraint, layout: Layout, measures: Measures) -> None:
        self.field, region = "trace" if term.region.on_boundary else "value", term.region
        unknown, cell = layout.unknowns[self.field], region.reference_cell(layout.grid)
        points = extreme_points(cell, unknown.degree)
        self.rule = points, np.full(len(points), basix.cell.volume(cell) / len(points))
        self.basis = unknown.element(layout.grid).tabulate(0, points)[0]
        self._bounds = [at_points(measures.plane, b, region, points) for b in term.bounds.values()]

    def bounds(self) -> Array:
        """The bounds' present values, by bound, entity and point."""
        return np.array([evaluate() for evaluate in self._bounds])


class Bounds:
    """The limits of one constraint, by bound and then like its quantity. All is after ``refresh``.

    Attributes:
        weights: Those of the quantity's entries in this rank's sums.
    """

    weights: Array

    def _take_limits(self, keys: list[str], limits: Array) -> None:
        self._signs = np.array([SIGNS[key] for key in keys]).reshape(-1, *[1] * (limits.ndim - 1))
        self._can_bind = np.isfinite(limits)
        self._limits = np.where(self._can_bind, limits, 0)

    @property
    def finite_limits(self) -> Array:
        """The limits that can bind."""
        return self._limits[self._can_bind]

    def projections(self) -> tuple[Projection, Array]:
        """The multiplier of each entry as a projection of its excess, and the entries' weights."""
        upper = np.where(self._can_bind, np.inf, 0).ravel()
        zero, weights = np.zeros(upper.size), np.broadcast_to(self.weights, self._limits.shape)
        return Projection(1 + zero, zero, zero, upper), weights.ravel()

    def excess(self, quantity: Array | float) -> Array:
        """The flat excess of each entry. It is 0 for an infinite limit."""
        return np.where(self._can_bind, self._signs * (quantity - self._limits), 0).ravel()

    def net(self, multipliers: Array) -> Array:
        """The upper bound's multipliers less the lower one's, from flat ones for all entries."""
        return (self._signs * multipliers.reshape(self._limits.shape)).sum(axis=0)


class PointwiseBounds(Bounds, AffineModel):
    """Bounds on the state, whose multiplier the forms hold as slope * y + offset.

    Attributes:
        density, measure: The integrand whose derivative that is, and its measure.
        multipliers: The flat multipliers that the solver has found.
    """

    def __init__(self, term: StateConstraint, layout: Layout, measures: Measures) -> None:
        self.term, self._points = term, StateAtPoints(term, layout, measures)
        AffineModel.__init__(self, layout.grid, term.region, self._points.rule, len(term.bounds))
        state = symbols_for(layout.grid, layout.unknowns)
        y = getattr(state, self._points.field)
        density, self._girth = self.slope * y**2 / 2 + self.offset * y, term.equation.number(1)
        # The bounds hold on an axis too, so the points' weights take a constant for 2 pi r.
        self.density = FieldExpression(
            self._girth * density if measures.axisymmetric else density, state
        )
        self.measure = measures.plane.at_points(term.region, self._points.rule[0])

    def refresh(self) -> None:
        """Take the bounds' present values at the points, and start without multipliers."""
        grid, region = self._grid, self.region
        self._take_limits(list(self.term.bounds), self._points.bounds())
        self.weights = region.weights(grid, *self._points.rule) * region.counted(grid)[:, None]
        self._girth.value = self.term.equation.girth()
        self.weights *= self._girth.value
        if region.on_boundary:  # The measure takes an interior facet from both sides.
            self.weights *= np.where(grid.on_boundary[region.entities], 1, 2)[:, None]
        self.multipliers = np.zeros(self.size)
        self.set(self.multipliers, self.multipliers)

    def quantity(self, state: Nodal) -> Array:
        """The state by entity and point."""
        return state[self._points.field][self.region.mask] @ self._points.basis.T

    def set(self, slope: Array, offset: Array) -> None:
        """Take each entry's multiplier as a straight line of its excess."""
        slope, offset = slope.reshape(self._shape), offset.reshape(self._shape)
        super().set(slope, self._signs * offset - slope * self._limits)

    def violation(self, state: Nodal) -> float:
        """The greatest excess on all ranks, or 0."""
        own = float(self.excess(self.quantity(state)).max(initial=0))
        return self._grid.comm.allreduce(own, op=MPI.MAX)

    def strongest_place(self) -> str:
        """The middle of the entity with the greatest multiplier, as text."""
        sizes = self.summed(self.multipliers)
        return lowest(self._grid.comm, -sizes, self.region.midpoints(self._grid))[1]

    def by_cell(self) -> Array:
        """The integral of the net multiplier in each owned cell. A facet gives it to its cells."""
        grid, region = self._grid, self.region
        sums = np.zeros(len(region.mask))
        sums[region.mask] = (self.net(self.multipliers) * self.weights).sum(axis=1)
        if not region.on_boundary:
            return sums
        sums = sum_shared(grid.facet_map, sums) / np.where(grid.on_boundary, 1, 2)
        return sums[grid.cell_facets].sum(axis=1)


class ScalarBounds(Bounds):
    """Bounds on one number, which all ranks hold.

    Attributes:
        multiplier: The net multiplier, as the forms hold it.
    """

    def __init__(self, term: ScalarConstraint) -> None:
        self.term = term
        self.multiplier: fem.Constant = term.equation.number(0)
        self.weights = np.array(1.0 if term.equation.grid.comm.rank == 0 else 0.0)

    def refresh(self) -> None:
        """Take the bounds' present values."""
        self._take_limits(self.term.keys, self.term.limits(0))


class BudgetBounds(ScalarBounds):
    """A budget. Its multiplier is taken off the switching function of each control that counts."""

    def __init__(self, term: BudgetConstraint, controls: list[Control]) -> None:
        super().__init__(term)
        self.controls = [control for control in controls if control.term in term.controls]


class IntegralOfState(ScalarBounds):
    """Bounds on an integral of the state.

    Args:
        term: The constraint.
        layout, measures: Those of the forms.
        state: The state at which ``quantity`` and ``gradient`` are taken.

    Attributes:
        density, measure: The integrand times the multiplier, and its measure.
        is_linear: Whether the integrand is linear in the state, up to a constant.
    """

    def __init__(
        self, term: IntegralConstraint, layout: Layout, measures: Measures, state: Fields
    ) -> None:
        super().__init__(term)
        self._layout, self._state = layout, state
        symbols = symbols_for(layout.grid, layout.unknowns)
        value = substituted(term.integrand, {term.symbol: symbols.value})
        self._integrand = FieldExpression(value, symbols)
        self.is_linear = is_affine(self._integrand.value, symbols)
        self.density = FieldExpression(self.multiplier * value, symbols)
        self.measure = measures.for_data(term.region)
        self._integral = Integrals(layout.grid, [[(self._integrand(state), self.measure)]])

    def quantity(self) -> float:
        """The integral."""
        return float(self._integral()[0])

    def gradient(self) -> Array:
        """The integral's derivatives by the state's nodal values, by owned cell."""
        layout = self._layout
        rows = np.zeros((layout.grid.num_cells, len(layout.indices("value"))))
        self._derivative.eliminate(solution=rows, loads_only=True)
        return rows

    @cached_property
    def _derivative(self) -> LocalSolver:
        grid, state = self._layout.grid, self._state
        element = self._layout.unknowns["value"].element(grid)
        test = ufl.TestFunction(ufl.FunctionSpace(grid.mesh.ufl_domain(), element))
        form = self._integrand.derivative(state, state._replace(value=test)) * self.measure
        return LocalSolver(grid, {(CELL, LOAD): exact_form(form)})


def extreme_points(cell: basix.CellType, degree: int) -> Array:
    """The nodes, and above degree 1 those of twice the degree too."""
    points = np.vstack([nodes(cell, degree), nodes(cell, 2 * degree if degree > 1 else degree)])
    return points[np.sort(np.unique(points.round(12) + 0.0, axis=0, return_index=True)[1])]
