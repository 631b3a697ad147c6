"""An optimal control as functions, from its values at the quadrature points.

That is how a control is known in time, and where it has kinks beside a binding constraint.
With bounds, sparsity or a weight that varies, these values are no polynomial of the solution's
degree. So beside its nodal values, such a control is kept as a polynomial of a higher degree that
takes exactly these values. That can be saved, drawn, and played back on any mesh.
"""

from functools import cache
from itertools import count

import basix
import numpy as np

from hdg_ocp.condensation.broken import assign, broken_element, broken_function
from hdg_ocp.mesh.measures import Measures, rule_of
from hdg_ocp.problem.control_terms import ControlCost
from hdg_ocp.problem.parameter_terms import nodal_bounds
from hdg_ocp.problem.time_dependence import Time, follow, varying
from hdg_ocp.runtime.arrays import Array
from hdg_ocp.scheme.controls import FieldControl
from hdg_ocp.scheme.expressions import is_cellwise_constant
from hdg_ocp.solution.controls import ControlResult, prox_at_nodes

# The higher degree is the least whose polynomials have at most this many times the squared norm
# that the rule gives their values. Lower ones would swing between the points.
MOST_GROWTH = 1.5


class PointControl:
    """The functions of one free control, which ``take`` sets for one time after another.

    Attributes:
        result: The control, with the functions that ``take`` sets.
        functions: These functions.
    """

    def __init__(self, control: FieldControl, measures: Measures) -> None:
        rule = measures.rule(control.region, measures.data_degree)
        self._control, self._grid = control, control.term.equation.grid
        region, cost, number = control.region, control.term.cost, control.term.equation.number
        cell, msh = region.reference_cell(self._grid), region.mesh(self._grid)
        # A smooth control is a polynomial itself.
        self._is_smooth = control.price is not None
        self._degree = degree = max(control.degree, 1) if self._is_smooth else control.degree
        self._nodal = broken_function(msh, degree, name="control")
        self._fit, higher, self._interpolate = _maps(cell, degree, *(a.tobytes() for a in rule))
        self.functions, is_steady = [self._nodal], control.term.equation.duration is None
        schedule = None if is_steady else control.term.stated.schedule
        self.result = ControlResult(region, self._nodal, schedule=schedule)
        is_plain = not control.is_nonsmooth and is_cellwise_constant(cost.weight)
        if not self._is_smooth and not (
            is_plain and not varying(cost.weight) and control.operator.degree == control.degree
        ):
            self.functions.append(broken_function(msh, higher))
            # Only a formula can be evaluated after the solve.
            lower, upper = (
                bound if all(isinstance(part, Time) for part in varying(bound)) else None
                for bound in (cost.lower, cost.upper)
            )
            clip = ControlCost(number(1), number(1), lower, upper, None)
            self.result = ControlResult(
                region, self._nodal, clip, self.functions[1], schedule=schedule
            )

    def take(self, values: Array, switching: Array, t: float) -> None:
        """Set the functions for the time t.

        Args:
            values: The control's values, by entity and point.
            switching: The coefficients of a switching function whose proximal map is about that.
            t: The time.
        """
        control, grid = self._control, self._grid
        rows, nodal = control.region.rows(grid), values @ self._fit.T
        if self._is_smooth:
            bounds = vars(control.term.cost)
            follow(varying(bounds["lower"], bounds["upper"]), t)
            nodal = np.clip(nodal, *nodal_bounds(control.term, bounds, self._degree))
        elif control.is_nonsmooth:
            nodal = self._with_kinks(values, switching.reshape(control.rule.shape), t)
        # A control that is at a bound in a whole entity is there to the last bit.
        is_flat = np.ptp(values, axis=1, keepdims=True) == 0
        assign(self._nodal, rows, np.where(is_flat, values[:, :1], nodal))
        for function in self.functions[1:]:
            assign(function, rows, np.where(is_flat, values[:, :1], values @ self._interpolate.T))

    def _with_kinks(self, values: Array, switching: Array, t: float) -> Array:
        """The nodal values, within the bounds.

        A projection would blur a kink inside an entity. So where the proximal map of the switching
        function explains the kink, only the rest is projected.
        """
        control, cost, nodal = self._control, self._control.term.cost, values @ self._fit.T
        at_points = control.prox(t)(control.rule.at_points(switching))
        follow(varying(*cost.data), t)
        prox = prox_at_nodes(self._grid, control.region, cost, control.degree).completed()
        if control.operator.degree == control.degree:
            at_nodes, rest = prox(switching), values - at_points
            misses = (
                np.ptp(v - control.rule.at_points(v @ self._fit.T), axis=1) for v in (rest, values)
            )
            is_on_kink = (at_nodes == prox.lower) | (at_nodes == prox.upper) | (at_nodes == 0)
            better = at_nodes + np.where(is_on_kink, 0, rest @ self._fit.T)
            is_explained = (2 * next(misses) < next(misses)) & (
                np.abs(rest).max(axis=1) < np.ptp(values, axis=1) / 4
            )
            nodal = np.where(is_explained[:, None], better, nodal)
        return np.clip(nodal, prox.lower, prox.upper)


@cache
def _maps(
    cell: basix.CellType, degree: int, points: bytes, weights: bytes
) -> tuple[Array, int, Array]:
    """For a rule, the matrices from its values to their projection and to their interpolant.

    The second has the higher degree that is returned between them. It adds to the projection the
    polynomial of least norm that takes the remaining values.
    """
    w = np.frombuffer(weights)
    x = np.frombuffer(points).reshape(len(w), -1)
    basis = broken_element(cell, degree).tabulate(0, x)[0]
    fit = np.linalg.solve(basis.T * w @ basis, basis.T * w)
    for higher in count(degree + 1):
        element = broken_element(cell, higher)
        fine_points, fine_weights = rule_of(cell, {"quadrature_degree": 2 * higher})
        fine, at_points = (element.tabulate(0, p)[0] for p in (fine_points, x))
        spread = np.linalg.solve(fine.T * fine_weights @ fine, at_points.T)
        kernel = at_points @ spread
        if np.linalg.eigvalsh(np.sqrt(w)[:, None] * kernel * np.sqrt(w))[0] * MOST_GROWTH >= 1:
            break
    embedded = broken_element(cell, degree).tabulate(0, element.basix_element.points)[0] @ fit
    return fit, higher, embedded + spread @ np.linalg.solve(kernel, np.eye(len(w)) - basis @ fit)
