"""A control that is a combination of given shapes."""

from collections.abc import Callable
from copy import copy
from typing import Any

import numpy as np
import ufl
from ufl.core.expr import Expr
from ufl.corealg.map_dag import map_expr_dag
from ufl.corealg.multifunction import MultiFunction

from hdg_ocp.condensation.broken import assign, broken_element, broken_function, nodes
from hdg_ocp.errors import InputError
from hdg_ocp.mesh.measures import Measures
from hdg_ocp.mesh.point_values import FacetProjection, in_cells
from hdg_ocp.problem.clock import varying
from hdg_ocp.problem.conversion import Role, is_callable
from hdg_ocp.problem.equation import Equation
from hdg_ocp.problem.fields import Fields, Nodal
from hdg_ocp.problem.parts import Datum
from hdg_ocp.problem.terms.base import Findings
from hdg_ocp.problem.terms.channel import Channel
from hdg_ocp.problem.terms.control import Amplitudes, ControlTerm
from hdg_ocp.problem.terms.law import ControlResult
from hdg_ocp.runtime.arrays import Array

# The solver works with dense matrices of this size.
MAX_SHAPES = 1000
# Loads below this share of a shape's largest are rounding noise, and are not stored.
NEGLIGIBLE = 1e-17


class ShapeControl(ControlTerm, Amplitudes):
    """u = sum of a_i shape_i.

    The state equation sees only each shape's L2 projection onto the fields' polynomials. So the
    control is one function, however many shapes there are, and no form depends on their number.

    Args:
        equation: The state equation.
        channel: How it enters that.
        name: Its name in errors.
        stated: Anything with its ``shapes``, ``lower``, ``upper``, ``sparsity`` and ``weight``.

    Attributes:
        varying: What changes with time in the shapes.
        limits_vary: Whether the bounds, the sparsity or the weight may do so.
    """

    _held: Callable[[], Array]
    _direction: Array

    def __init__(self, equation: Equation, channel: Channel, name: str, stated: Any) -> None:
        super().__init__(channel, name)
        self._equation, self._stated, shapes = equation, stated, stated.shapes
        if not isinstance(shapes, tuple) or not shapes:
            raise InputError(f"{name}.shapes must be a list of one or more data, not {shapes!r}.")
        if len(shapes) > MAX_SHAPES:
            raise InputError(
                f"{name} has {len(shapes)} shapes, and the limit is {MAX_SHAPES}. Use fewer, or "
                "leave shapes out for a free field."
            )
        self.varying: list[Any] = []
        limits = [stated.lower, stated.upper, stated.sparsity, stated.weight]
        self.limits_vary = any(
            callable(part) for v in limits for part in (v if isinstance(v, tuple) else [v])
        )
        self._shapes = [self._prepare(s, f"{name}.shapes[{i}]") for i, s in enumerate(shapes)]
        self.values = np.zeros(len(shapes))
        self._function = broken_function(self.region.mesh(equation.grid), equation.degree)

    @property
    def amplitudes(self) -> Amplitudes:  # type: ignore[override]
        """It is its own."""
        return self

    def _prepare(self, shape: Datum, name: str) -> Callable[[Array, Array], Array]:
        """The shape's values by entity and point, for reference points and their coordinates."""
        equation, grid, region = self._equation, self._equation.grid, self.region
        if is_callable(shape):  # Without the functions that a converter would keep for each.
            callback = equation.data.callback(shape, Role(name, region))
            self.varying += varying(callback.clock)
            callback.at(nodes(region.reference_cell(grid), 0), region.entities[:10])
            return lambda _, x: callback.values(x)[..., 0]
        value = equation.data.convert(shape, Role(name, region))
        self.varying += varying(value)
        value = map_expr_dag(_LiteralsAsConstants(equation), value, compress=False)
        if not region.on_boundary:
            return lambda points, _: in_cells(grid, value, region.entities, points)

        def projected(points: Array, _: Array) -> Array:
            degree = equation.degree
            nodal = FacetProjection(grid, value, region, degree, self._rule_degree)()
            return nodal[region.entities] @ self._basis(points).T

        return projected

    @property
    def _rule_degree(self) -> int:
        return Measures(self._equation.grid, 0, self._equation.degree).data_degree

    def _basis(self, points: Array) -> Array:
        cell = self.region.reference_cell(self._equation.grid)
        return broken_element(cell, self._equation.degree).tabulate(0, points)[0]

    def _numbers(self, given: Any, name: str, absent: float = 0) -> Array:
        given = absent if given is None else given
        return self._equation.numbers(given, len(self.values), name, "shapes")

    def check(self) -> None:
        """Read the bounds, the sparsity and the weight, and refuse what has no meaning."""
        stated, name = self._stated, self.name
        self.lower = self._numbers(stated.lower, f"{name}.lower", -np.inf)
        self.upper = self._numbers(stated.upper, f"{name}.upper", np.inf)
        self.sparsity = self._numbers(stated.sparsity, f"{name}.sparsity")
        self.weights = self._numbers(stated.weight, f"{name}.weight")
        is_feasible = (self.lower <= self.upper) & (self.lower < np.inf) & (self.upper > -np.inf)
        faults = {
            "lower exceeds upper for {}. Give lower <= upper": ~is_feasible,
            "sparsity is negative or infinite for {}": ~np.isfinite(self.sparsity)
            | (self.sparsity < 0),
            "weight is not positive and finite for {}": ~np.isfinite(self.weights)
            | (self.weights <= 0),
        }
        for words, bad in faults.items():
            if bad.any():
                raise InputError(f"{name}.{words.format(f'shapes[{bad.argmax()}]')}.")

    def refresh(self) -> None:
        """Integrate each shape against the basis functions."""
        from scipy import sparse  # Slow to load, and only shapes need it.

        grid, region = self._equation.grid, self.region
        points, weights = Measures(grid, 0).rule(region, self._rule_degree)
        basis, weights = self._basis(points), region.weights(grid, points, weights)
        self._mass = (basis.T * weights[:, None]) @ basis
        self._counted = region.counted(grid)
        x = grid.midpoints(region.dim(grid), region.entities)[self._counted]
        x, rows, moments = np.column_stack([np.ones(len(x)), x]), [], []
        places = np.ascontiguousarray(grid.push_forward(region.dim(grid), region.entities, points))
        for shape in self._shapes:
            weighted = shape(points, places) * weights
            moments.append(np.abs(weighted[self._counted]).sum(axis=1) @ x)
            load = (weighted @ basis).reshape(1, -1)
            load[np.abs(load) < NEGLIGIBLE * np.abs(load).max(initial=0)] = 0
            rows.append(sparse.csr_array(load))
        self._loads = sparse.vstack(rows, format="csr")
        sizes, *sums = grid.comm.allreduce(np.array(moments)).T
        if self.varying:  # It may vanish for a while.
            sizes[sizes == 0] = 1
        for index in np.flatnonzero(~(np.isfinite(sizes) & (sizes > 0))):
            fault = (
                "NaN or infinite somewhere" if sizes[index] else "zero at every quadrature point"
            )
            raise InputError(
                f"{self.name}.shapes[{index}] is {fault} of the control's region. Correct it"
                + ("." if sizes[index] else ", move it there, or refine the mesh.")
            )
        self._marks = np.pad((sums / sizes).T, ((0, 0), (0, 3 - grid.tdim)))
        self.set(np.clip(self.values, self.lower, self.upper) if self.are_free else self._held())

    def set(self, values: Array) -> None:
        """Take new values, and let the control follow."""
        self.values = values.copy()
        nodal = np.linalg.solve(self._mass, self._combined(values)[..., None])
        assign(self._function, self.region.rows(self._equation.grid), nodal)

    def _combined(self, values: Array) -> Array:
        return (values @ self._loads).reshape(self._mass.shape[:2])

    def add_load(self, change: Array, load: Nodal) -> None:
        """Add the state equation's right-hand side for a change of the values."""
        rows = self.channel.factor() * self._combined(change) * self._counted[:, None]
        self.channel.pick(load)[self.region.entities] += rows

    def pull(self, adjoint: Nodal) -> Array:
        """The integral of each shape times the adjoint."""
        rows = self.channel.factor() * self.channel.pick(adjoint)[self.region.entities]
        return self._equation.grid.comm.allreduce(
            self._loads @ (rows * self._counted[:, None]).ravel()
        )

    def value(self, adjoint: Fields) -> Expr:
        """The control."""
        return self._function

    def cost_sums(self, state: Nodal) -> dict[str, float]:
        """The price of the amplitudes, and their sizes."""
        price = self._equation.gamma.value * self.weights @ self.values**2 / 2
        return {"control": float(price), "sparsity": float(self.sparsity @ np.abs(self.values))}

    def given(self, value: Any, direction: Any = None, step: Expr | None = None) -> ControlTerm:
        """The same control, with the amplitudes ``value + step * direction``."""
        held = copy(self)
        wave = 1 + np.sin(3.0 * np.arange(len(self.values)))
        start, held._direction = (
            self._amplitudes_in(given, name)
            for given, name in (
                (value, self.name),
                (wave if direction is None else direction, "direction"),
            )
        )
        held.are_free = False
        held._held = lambda: start + (0 if step is None else step.value) * held._direction
        return held

    def _amplitudes_in(self, given: Any, name: str) -> Array:
        """Those of a list, or of a solution's control."""
        values = self._numbers(getattr(given, "amplitudes", given), f"{name}, the amplitudes,")
        if not np.isfinite(values).all():
            raise InputError(f"{name} holds infinity. Give finite amplitudes.")
        return values

    def slope(self, adjoint: Fields, arrays: Nodal, measures: Measures) -> float:
        """The gradient weight gamma a - (shape, z), in the given direction."""
        gradient = self._equation.gamma.value * self.weights * self.values - self.pull(arrays)
        return float(gradient @ self._direction)

    def report(self, findings: Findings) -> None:
        """Add the optimal control."""
        if self.are_free:
            function = self._function.copy()
            function.name, function.amplitudes = "control", self.values.copy()
            result = ControlResult(
                self.region, function, amplitudes=function.amplitudes, marks=self._marks
            )
            findings.controls.append(result)


class _LiteralsAsConstants(MultiFunction):
    """So that shapes which differ only in their numbers are compiled once."""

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
