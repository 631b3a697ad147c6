"""The shapes of a control, integrated against a basis once, as the rows of a sparse matrix."""

from typing import Any

import numpy as np
import ufl
from ufl.core.expr import Expr
from ufl.corealg.map_dag import map_expr_dag
from ufl.corealg.multifunction import MultiFunction

from hdg_ocp.errors import refusal
from hdg_ocp.mesh.measures import Measures
from hdg_ocp.mesh.point_values import at_quadrature
from hdg_ocp.problem.callables import Callback
from hdg_ocp.problem.control_terms import Shapes
from hdg_ocp.problem.equation import Equation
from hdg_ocp.problem.time_dependence import follow, varying
from hdg_ocp.runtime.arrays import Array, Mask
from hdg_ocp.scheme.quadrature import RegionRule

# Moments below this share of a shape's largest are rounding noise, and are not stored.
NEGLIGIBLE = 1e-17
# An integral below this share of the L1 norm is only the error of the quadrature.
CANCELLED = 1e-4


class ShapeMoments:
    """The moments of each shape, for the present mesh and data.

    Args:
        term: The control.
        rule: The quadrature rule on its region, with the basis.
        measures: Those of the forms.

    Attributes:
        varies: Whether any shape changes with time.
        sizes: The L1 norm of each shape, at the last ``matrix``'s time.
        centres: The three coordinates of each shape's centroid, at the last ``matrix``'s time.
    """

    def __init__(self, term: Shapes, rule: RegionRule, measures: Measures) -> None:
        self._term, self._rule, self._measures, self._grid = term, rule, measures, measures.grid
        lift = _LiteralsAsConstants(term.equation)
        self._shapes = [
            shape if isinstance(shape, Callback) else map_expr_dag(lift, shape, compress=False)
            for shape in term.shapes
        ]
        self._changing = varying(*self._shapes)
        callbacks = [shape for shape in self._shapes if isinstance(shape, Callback)]
        self.varies = bool(self._changing) or any(shape.takes_time for shape in callbacks)
        self._integrate(0)

    def matrix(self, t: float) -> Any:
        """A row for each shape at the time t, with its moments on all entities."""
        if self.varies and t != self._time:
            self._integrate(t)
        return self._matrix

    def _integrate(self, t: float) -> None:
        from scipy import sparse  # Slow to load, and only shapes need it.

        grid, region, rule = self._grid, self._term.region, self._rule
        follow(self._changing, t)
        places = grid.push_forward(region.dim(grid), region.entities, rule.points)
        places, rows, masses, integrals = np.ascontiguousarray(places), [], [], []
        one_and_x = np.column_stack([np.ones(len(places)), region.midpoints(grid)])
        for shape in self._shapes:
            if isinstance(shape, Callback):
                values = shape.values(places, t, region.entities)[..., 0]
            else:
                values = at_quadrature(self._measures.plane, shape, region)()
            masses.append(np.abs(values * rule.weights).sum(axis=1) @ one_and_x)
            integrals.append((values * rule.weights).sum())
            row = rule.moments(values).reshape(1, -1)
            row[np.abs(row) < NEGLIGIBLE * np.abs(row).max(initial=0)] = 0
            rows.append(sparse.csr_array(row))
        self._matrix, self._time = sparse.vstack(rows, format="csr"), t
        sizes, *first_moments = grid.comm.allreduce(np.array(masses)).T
        vanish = (sizes == 0) & self.varies  # A shape may do so for a while.
        sizes[vanish] = 1
        self._refuse_void(sizes)
        self.sizes = sizes
        self.centres = np.pad((first_moments / sizes).T, ((0, 0), (0, 3 - grid.tdim)))
        if self._term.stated.normalise:
            self._normalise(grid.comm.allreduce(np.array(integrals)), vanish)

    def _normalise(self, integrals: Array, vanish: Mask) -> None:
        """Divide each shape by its integral, but for those that vanish at present."""
        integrals[vanish] = 1
        for index in np.flatnonzero(np.abs(integrals) < CANCELLED * self.sizes):
            raise refusal(
                f"{self._term.name}.shapes[{index}]",
                "has the integral 0, so it cannot be normalised. Scale it yourself.",
            )
        self._matrix.data /= np.repeat(integrals, np.diff(self._matrix.indptr))
        self.sizes = self.sizes / np.abs(integrals)

    def _refuse_void(self, sizes: Array) -> None:
        """Refuse a shape whose L1 norm is zero or not finite."""
        for index in np.flatnonzero(~(np.isfinite(sizes) & (sizes > 0))):
            complaint = "is NaN or infinite somewhere in the control's region. Correct it."
            if sizes[index] == 0:
                complaint = (
                    "is zero at every quadrature point of the control's region. Correct it, move "
                    "it there, or refine the mesh."
                )
            raise refusal(f"{self._term.name}.shapes[{index}]", complaint)


class _LiteralsAsConstants(MultiFunction):
    """Turns numbers into constants, so that shapes which differ only in those are compiled once."""

    def __init__(self, equation: Equation) -> None:
        super().__init__()
        self._equation = equation

    def terminal(self, value: Expr) -> Expr:
        return value

    def expr(self, value: Expr, *operands: Expr) -> Expr:
        # An exponent stays, since it decides how the power is computed.
        lifted = 1 if isinstance(value, ufl.classes.Power) else len(operands)
        new = [
            self._equation.number(float(part))
            if index < lifted and isinstance(part, ufl.classes.RealValue)
            else part
            for index, part in enumerate(operands)
        ]
        return value._ufl_expr_reconstruct_(*new)
