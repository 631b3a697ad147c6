"""NumPy-style callables as data.

A form gets a callable's own values at its quadrature points, just as it would a UFL expression's.
Its interpolant is used only where there are no such points, or a derivative is needed.
"""

import textwrap
import traceback
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import basix
import numpy as np
import ufl
from ufl.core.expr import Expr

from hdg_ocp.condensation import broken
from hdg_ocp.condensation.grid import Grid
from hdg_ocp.errors import InputError, concerning
from hdg_ocp.mesh.point_values import INSET
from hdg_ocp.mesh.pointwise import Pointwise
from hdg_ocp.mesh.region import Region
from hdg_ocp.runtime.arrays import Array, Indices
from hdg_ocp.runtime.parallel import collective, format_point

# A polynomial that misses the values by this share of their range in a cell is not used there.
ROUGH = 0.02

Shape = tuple[int, ...]


class Callback:
    """A user's callable, whose results are checked. It is never called outside its region.

    The methods are collective.

    Args:
        grid: The mesh.
        function: Takes points of shape (3, n), and returns values with n as their last axis.
        name: The datum's name, for errors.
        region: The cells or facets.
        shapes: The shapes that a value may have. The first call settles on one.
        takes_time: Whether the function has the time as a second argument.

    Attributes:
        is_boolean: Whether it has returned booleans, as a predicate would.
    """

    def __init__(
        self,
        grid: Grid,
        function: Callable[..., Any],
        name: str,
        region: Region,
        shapes: tuple[Shape, ...],
        takes_time: bool,
    ) -> None:
        self.grid, self.name, self.region, self.shapes = grid, name, region, shapes
        self._function, self.is_boolean, self.takes_time = function, False, takes_time

    def at(self, points: Array, t: float, entities: Any = None) -> Array:
        """The values at reference points at the time t, by entity, point and component."""
        grid, region = self.grid, self.region
        entities = region.entities if entities is None else entities
        cell = region.reference_cell(grid)
        if _are_inside(cell, points):
            return self.values(grid.push_forward(region.dim(grid), entities, points), t, entities)
        points = np.vstack([points, broken.nodes(cell, 0)])
        x = grid.push_forward(region.dim(grid), entities, points)
        return self.limits(x[:, :-1], x[:, -1:], t, entities)

    def limits(self, x: Array, inside: Array, t: float, entities: Indices) -> Array:
        """The limits of the values at points x, coming from points ``inside``."""
        near, far = (
            self.values(x + share * (inside - x), t, entities) for share in (INSET, 2 * INSET)
        )
        size = np.abs(near).max(axis=(1, 2), keepdims=True, initial=0)
        # A datum that vanishes at x must not change its sign there by rounding.
        limit = np.where((2 * near - far) * near > 0, 2 * near - far, 0)
        return np.where(np.abs(near - far) <= 100 * INSET * size, limit, near)

    def values(self, x: Array, t: float, entities: Indices) -> Array:
        """The values at coordinates in some entities, by entity, point and component."""
        comm, points, values = self.grid.comm, x.reshape(-1, 3), np.empty(0)
        with concerning(self.name), collective(comm):
            if len(points):
                values = self.call(points, t, np.repeat(entities, x.shape[1]))
                bad = ~np.isfinite(values).reshape(len(points), -1).all(axis=1)
                if bad.any():
                    place = format_point(points[bad.argmax(), : self.grid.tdim])
                    place += f" at the time {t:g}" if self.takes_time else ""
                    raise InputError(
                        f"{self.name} is NaN or infinite at {place}. Correct it there."
                    )
        if len(self.shapes) > 1:
            found = comm.allreduce([values.shape[1:]] if len(points) else [])
            self.shapes = (max(found, default=self.shapes[0]),)
        return values.reshape(*x.shape[:2], int(np.prod(self.shapes[0])))

    def call(self, points: Array, t: float, entities: Indices) -> Array:
        """The values, perhaps NaN, at points that each lie in an entity. This is not collective."""
        # With very few points, a vector's components could be taken for the values at them.
        given = len(points)
        points = points if given >= 10 else np.resize(points, (10, 3))
        count = len(points)
        wanted = " or ".join(str((*shape, "n")).replace("'", "") for shape in self.shapes)
        advice = f"It must take NumPy points x of shape (3, n) and return an array {wanted}."
        now = (np.float64(t),) if self.takes_time else ()
        try:
            values = _stacked(self._function(points.T.copy(), *now), count)
        except Exception as error:
            cause = f"{type(error).__name__}: {textwrap.shorten(str(error), 120)}"
            if Path(traceback.extract_tb(error.__traceback__)[-1].filename).parent.name == "ufl":
                cause, advice = "an error in UFL", f"Use np.sin for ufl.sin, and so on. {advice}"
            raise InputError(f"{self.name}: the callable raised {cause}. {advice}") from error
        if values.dtype.kind not in "biuf":
            raise InputError(f"{self.name}: the callable returned {values.dtype} values. {advice}")
        self.is_boolean = values.dtype == bool
        for shape in self.shapes:
            # DOLFINx's own convention is a tensor flattened to rows.
            if values.shape[:-1] in (shape, (int(np.prod(shape)),)):
                return np.moveaxis(values.reshape(*shape, count), -1, 0)[:given].astype(np.float64)
        raise InputError(
            f"{self.name}: the callable returned values of shape {values.shape[:-1]}. {advice}"
        )


class PiecewiseCallback(Callback):
    """Many callables as one, each of which is called only in its own entities.

    Args:
        name, region: As for ``Callback``.
        parts: The callables, by the number of their piece.
        piece_of: That number for each cell or facet.
    """

    def __init__(
        self, name: str, region: Region, parts: Mapping[int, Callback], piece_of: Indices
    ) -> None:
        self._parts, self._piece_of, first = parts, piece_of, next(iter(parts.values()))
        grid, takes_time = first.grid, any(part.takes_time for part in parts.values())
        shapes = [first.shapes[0]]
        with concerning(name), collective(grid.comm):
            if len(first.shapes) > 1:
                found = self._by_piece(
                    grid.corners(region.dim(grid), region.entities).mean(axis=1), 0, region.entities
                )
                shapes += [values.shape[1:] for _, values in found]
        shape = max(grid.comm.allreduce(shapes))
        super().__init__(grid, self.call, name, region, (shape,), takes_time)

    def _by_piece(self, points: Array, t: float, entities: Indices) -> list[tuple[Indices, Array]]:
        """For each piece that has any of some points, their rows and its values there."""
        order = np.argsort(self._piece_of[entities], kind="stable")
        pieces, starts = np.unique(self._piece_of[entities[order]], return_index=True)
        return [
            (rows, self._parts[piece].call(points[rows], t, entities[rows]))
            for piece, rows in zip(pieces.tolist(), np.split(order, starts[1:]), strict=False)
        ]

    def call(self, points: Array, t: float, entities: Indices) -> Array:
        """The values, perhaps NaN, at points that each lie in an entity. This is not collective."""
        values = np.empty((len(points), *self.shapes[0]))
        for rows, own in self._by_piece(points, t, entities):
            is_scalar_among_tensors = own.ndim < values.ndim
            values[rows] = (
                np.multiply.outer(own, np.eye(values.shape[1])) if is_scalar_among_tensors else own
            )
        return values


class Sampled(Pointwise):
    """A callable as a function: its interpolant, and its values for each quadrature rule."""

    def __init__(self, callback: Callback, degree: int) -> None:
        self.callback, self._degree, self.varies = callback, degree, callback.takes_time
        self._time = 0.0
        values = self._interpolate()
        space = broken.broken_space(callback.region.mesh(callback.grid), degree, callback.shapes[0])
        super().__init__(space, broken.shared_vector(space), callback.name)
        broken.assign(self, callback.region.rows(callback.grid), values)
        self._rules: dict[Any, _InEntities] = {}

    def refresh(self, t: float = 0) -> None:
        """Call the callable again at the time t, for the quadrature rules and the interpolant."""
        self._sample(t)
        broken.assign(self, self.callback.region.rows(self.callback.grid), self._interpolate())

    def follow(self, t: float) -> None:
        """Take the values at the time t in the quadrature rules. The interpolant stays."""
        if t != self._time:
            self._sample(t)

    def _sample(self, t: float) -> None:
        self._time = np.nan  # The callable may fail half-way.
        for samples in self._rules.values():
            samples.refresh(t)
        self._time = t

    def at_rule(self, on_sides: bool, points: Array, weights: Array) -> Expr:
        """The callable's own values at the points of a rule for the cells, or for their sides."""
        key = (on_sides, points.tobytes(), weights.tobytes())
        if key not in self._rules:
            kind = _OnSides if on_sides and not self.callback.region.on_boundary else _InEntities
            self._rules[key] = kind(self.callback, points, weights)
            self._rules[key].refresh(self._time)
        return self._rules[key].expression

    def _interpolate(self) -> Array:
        """The nodal values. A cell with a jump gets a linear function, which cannot overshoot."""
        callback, degree = self.callback, self._degree
        cell = callback.region.reference_cell(callback.grid)
        points, lattice = broken.nodes(cell, degree), broken.nodes(cell, 2 * degree)
        values = callback.at(points, self._time)
        if degree < 2:
            return values
        # Axes: node or point, entity, component.
        by_node = np.ascontiguousarray(values.swapaxes(0, 1))
        between = np.tensordot(
            broken.broken_element(cell, degree).tabulate(0, lattice)[0], by_node, 1
        )
        low, high = by_node.min(axis=0), by_node.max(axis=0)
        noise = 1e-12 * np.maximum(high, -low)
        leaves = (between.max(axis=0) > high + noise) | (between.min(axis=0) < low - noise)
        suspects = np.flatnonzero(leaves.any(axis=1))
        true = callback.at(lattice, self._time, callback.region.entities[suspects]).swapaxes(0, 1)
        miss = np.abs(between[:, suspects] - true).max(axis=0)
        rough = suspects[(miss > (ROUGH * (high - low) + noise)[suspects]).any(axis=1)]
        linear = broken.broken_element(cell, 1).tabulate(0, points)[0]
        values[rough] = linear @ values[rough][:, linear.argmax(axis=0)]
        return values


class _InEntities:
    """A callable's values at the points of a rule, in each cell or facet of its region."""

    def __init__(self, callback: Callback, points: Array, weights: Array) -> None:
        self._callback, self._points = callback, points
        msh = callback.region.mesh(callback.grid)
        self.expression = broken.quadrature_function(msh, points, weights, callback.shapes[0])

    def refresh(self, t: float) -> None:
        callback = self._callback
        rows = callback.region.rows(callback.grid)
        broken.assign(self.expression, rows, callback.at(self._points, t))


class _OnSides(_InEntities):
    """The values of a callable for cells on each facet, as seen from the cells on either side.

    Each rank fills in the sides of its own cells, so nothing is shared with ghosts.
    """

    def __init__(self, callback: Callback, points: Array, weights: Array) -> None:
        self._callback, self._points, grid = callback, points, callback.grid
        self._cells = np.repeat(callback.region.entities, grid.cell_facets.shape[1])
        self._facets = grid.cell_facets[callback.region.entities].ravel()
        first = np.full(grid.num_facets, -1.0)
        first[self._facets] = self._cells
        self._is_first = first[self._facets] == self._cells
        number, first_number = (broken.broken_function(m, 0) for m in (grid.mesh, grid.facet_mesh))
        broken.assign(number, slice(grid.num_cells), np.arange(float(grid.num_cells)), share=False)
        broken.assign(first_number, grid.facet_cells, first, share=False)
        self._sides = [
            broken.quadrature_function(grid.facet_mesh, points, weights, callback.shapes[0])
            for _ in range(2)
        ]
        self.expression = ufl.conditional(ufl.eq(number, first_number), *self._sides)

    def refresh(self, t: float) -> None:
        grid = self._callback.grid
        x = grid.push_forward(grid.tdim - 1, self._facets, self._points)
        middles = grid.push_forward(grid.tdim, self._cells, broken.nodes(grid.cell_type, 0))
        values = self._callback.limits(x, middles, t, self._cells)
        for side, chosen in zip(self._sides, (self._is_first, ~self._is_first), strict=True):
            broken.assign(side, grid.facet_cells[self._facets[chosen]], values[chosen], share=False)


def _are_inside(cell: basix.CellType, points: Array) -> bool:
    return bool(broken.broken_element(cell, 1).tabulate(0, points).min() > INSET**2)


def _stacked(values: Any, count: int) -> np.ndarray:
    """An array whose last axis is the points, from nested lists of arrays and plain numbers."""
    if isinstance(values, list | tuple) and len(values) != count:
        return np.stack([_stacked(item, count) for item in values])
    values = np.asarray(values)
    if values.shape[-1:] == (count,):
        return values
    return np.broadcast_to(values[..., None], (*values.shape, count))
