"""NumPy-style callables as finite element functions."""

import textwrap
from collections.abc import Callable
from typing import Any

import numpy as np
from dolfinx import fem

from hdg_ocp.condensation.broken import assign, broken_element, broken_space, nodes
from hdg_ocp.condensation.grid import Grid
from hdg_ocp.errors import InputError
from hdg_ocp.mesh.measures import Region
from hdg_ocp.runtime.arrays import Array
from hdg_ocp.runtime.parallel import collective, format_point

# Samples are taken this share of the way from each node towards the midpoint, so that a jump along
# a facet leaves each cell on its own side.
INSET = 1e-6

Shape = tuple[int, ...]


class Sampler:
    """The interpolant of a callable on a region, which is never called outside it.

    Args:
        grid: The mesh.
        callback: Takes points of shape (3, n), and returns values with n as their last axis.
        name: The datum's name, for errors.
        region: The cells or facets.
        degree: The degree of the interpolant.
        shapes: The shapes that a value may have.
        positive: Take the mean in cells where a jump would make the interpolant undershoot.

    Attributes:
        function: The interpolant.
    """

    def __init__(
        self,
        grid: Grid,
        callback: Callable[[Array], Any],
        name: str,
        region: Region,
        degree: int,
        shapes: list[Shape],
        positive: bool = False,
    ) -> None:
        self._grid, self._callback, self._name, self._positive = grid, callback, name, positive
        self._entities = np.flatnonzero(region.mask)
        self._dim = grid.tdim - region.on_boundary
        msh = grid.facet_mesh if region.on_boundary else grid.mesh
        self._cells = grid.facet_cells[self._entities] if region.on_boundary else self._entities

        points = nodes(msh.basix_cell(), degree)
        self._points = points + INSET * (points.mean(axis=0) - points)
        element = broken_element(msh.basix_cell(), degree)
        self._to_nodes = np.linalg.inv(element.tabulate(0, self._points)[0])
        self._to_lattice = element.tabulate(0, nodes(msh.basix_cell(), 2 * degree))[0]

        samples = self._sample(shapes)
        found = [] if samples is None else [samples.shape[2:]]
        self._shape = max(grid.comm.allreduce(found), default=shapes[0])
        self.function = fem.Function(broken_space(msh, degree, self._shape), name=name)
        self._store(samples)

    def refresh(self) -> None:
        """Call the callable again."""
        self._store(self._sample([self._shape]))

    def _sample(self, shapes: list[Shape]) -> Array | None:
        """The values by entity, point and component; None on a rank without entities."""
        x = self._grid.push_forward(self._dim, self._entities, self._points)
        with collective(self._grid.comm):
            if x.size == 0:
                return None
            points = x.reshape(-1, 3)
            values = self._call(points, shapes)
            bad = ~np.isfinite(values).reshape(len(points), -1).all(axis=1)
            if bad.any():
                place = format_point(points[bad.argmax(), : self._grid.tdim])
                raise InputError(f"{self._name} is NaN or infinite at {place}. Correct it there.")
            return values.reshape(*x.shape[:2], *values.shape[1:])

    def _call(self, points: Array, shapes: list[Shape]) -> Array:
        # With very few points, a vector's components could be taken for the values at them.
        given = len(points)
        points = np.resize(points, (max(given, 10), 3))
        count = len(points)
        wanted = " or ".join(str((*shape, "n")).replace("'", "") for shape in shapes)
        advice = f"It must take NumPy points x of shape (3, n) and return an array {wanted}."
        try:
            values = _stacked(self._callback(points.T.copy()), count)
        except Exception as error:
            cause = f"{type(error).__name__}: {textwrap.shorten(str(error), 120)}"
            raise InputError(f"{self._name}: the callable raised {cause}. {advice}") from error
        if values.dtype.kind not in "biuf":
            raise InputError(f"{self._name}: the callable returned {values.dtype} values. {advice}")
        for shape in shapes:
            # DOLFINx's own convention is a tensor flattened to rows.
            if values.shape[:-1] in (shape, (int(np.prod(shape)),)):
                return np.moveaxis(values.reshape(*shape, count), -1, 0)[:given].astype(np.float64)
        raise InputError(
            f"{self._name}: the callable returned values of shape {values.shape[:-1]}. {advice}"
        )

    def _store(self, samples: Array | None) -> None:
        size = int(np.prod(self._shape))
        samples = np.empty(0) if samples is None else samples
        samples = samples.reshape(len(self._cells), len(self._points), size)
        values = self._to_nodes @ samples
        if self._positive:
            diagonal = np.s_[:, :, :: (self._shape[0] + 1 if self._shape else 1)]
            least = (self._to_lattice @ values[diagonal]).min(axis=1)
            dips = (least < samples[diagonal].min(axis=1) / 2).any(axis=1)
            values[dips] = samples[dips].mean(axis=1, keepdims=True)
        assign(self.function, self._cells, values)


def _stacked(values: Any, count: int) -> np.ndarray:
    """An array whose last axis is the points, from nested lists of arrays and plain numbers."""
    if isinstance(values, list | tuple) and len(values) != count:
        return np.stack([_stacked(item, count) for item in values])
    values = np.asarray(values)
    if values.shape[-1:] == (count,):
        return values
    return np.broadcast_to(values[..., None], (*values.shape, count))
