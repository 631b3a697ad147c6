"""Interpolating from one mesh to another, in parallel."""

from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh
from ufl.algorithms import extract_coefficients
from ufl.core.expr import Expr

from hdg_ocp.condensation.broken import (
    assign,
    broken_element,
    broken_function,
    nodes,
    values_of,
)
from hdg_ocp.condensation.grid import Grid, bind
from hdg_ocp.errors import InputError
from hdg_ocp.mesh.location import TOUCHING, Location
from hdg_ocp.mesh.point_values import inset
from hdg_ocp.mesh.region import Region
from hdg_ocp.runtime import jit
from hdg_ocp.runtime.arrays import Array, Mask
from hdg_ocp.runtime.parallel import anywhere, lowest

# Samples are taken this share of the way from each node to the cell's middle, so that a jump along
# facets of both meshes stays sharp, even if a file has rounded the coordinates.
INSET = 1e-3


class Transfer:
    """An expression on another mesh, as a broken function on ours.

    Args:
        value: An expression of functions on one other mesh.
        grid: Our mesh.
        name: The expression's name, for errors.
        cells: The cells that need a value; None is all.
        degree: The degree of the result; by default the highest of the functions.
        must_cover: False leaves zero where the other mesh does not reach.

    Attributes:
        function: The result.
    """

    def __init__(
        self,
        value: Expr,
        grid: Grid,
        name: str,
        cells: Mask | None = None,
        degree: int | None = None,
        must_cover: bool = True,
    ) -> None:
        self._value, self._grid, self._name, self._must_cover = value, grid, name, must_cover
        self._sources = extract_coefficients(value)
        self._mesh = other = self._sources[0].function_space.mesh
        _check_meshes(other, grid, name, grid.tdim)
        self._cells = np.arange(grid.num_cells, dtype=np.int32)[... if cells is None else cells]
        self._own_degree = max(f.ufl_element().embedded_superdegree for f in self._sources)
        degree = self._own_degree if degree is None else degree
        self._points = inset(nodes(grid.cell_type, degree), INSET)
        element = broken_element(grid.cell_type, degree)
        self._to_nodes = np.linalg.inv(element.tabulate(0, self._points)[0])
        self.function = broken_function(grid.given_mesh, degree, value.ufl_shape, name)
        self.refresh()

    def refresh(self) -> None:
        """Interpolate again, with the present values and the present geometry of both meshes."""
        grid, other = self._grid, self._mesh
        source = self._flattened()
        points = grid.push_forward(grid.tdim, self._cells, self._points)
        found = Location(other, np.arange(_owned_cells(other)), points.reshape(-1, 3))
        if self._must_cover:
            places = grid.midpoints(grid.tdim, self._cells)
            _check_covered(grid, places, found.is_found.reshape(points.shape[:2]), self._name)
        samples = found.values(source).reshape(*points.shape[:2], source.function_space.dofmap.bs)
        assign(self.function, self._cells, self._to_nodes @ samples)
        bind(grid.mesh)

    def _flattened(self) -> fem.Function:
        """The components as a broken function on their own mesh."""
        other, size = self._mesh, int(np.prod(self._value.ufl_shape))
        bind(other)
        for function in self._sources:
            function.x.scatter_forward()
        cells = np.arange(_owned_cells(other), dtype=np.int32)
        points = nodes(other.basix_cell(), self._own_degree)
        expression = jit.expression(other.comm, self._value, points)
        flat = broken_function(other, self._own_degree, (size,))
        assign(flat, cells, expression.eval(other, cells) if len(cells) else np.empty(0))
        return flat


def transferred(function: fem.Function, grid: Grid, name: str) -> fem.Function:
    """A function of another mesh, interpolated onto the grid's mesh with the same degree."""
    return Transfer(function, grid, name).function


def rows_at_points(
    pattern: fem.Function,
    rows: Any,
    inside: fem.Function,
    grid: Grid,
    region: Region,
    points: Array,
    name: str,
) -> Array:
    """Several broken functions of another mesh, by row, entity of a region of ours, and point.

    Args:
        pattern: A scalar function of their space, on cells or on facets like the region.
        rows: The vector of each.
        inside: The indicator of the entities outside which they are zero.
        grid: Our mesh.
        region: Our entities.
        points: The reference points in each.
        name: The functions' name, for errors.
    """
    other, count = pattern.function_space.mesh, len(rows)
    _check_meshes(other, grid, name, region.dim(grid))
    every = slice(len(pattern.function_space.dofmap.list))
    dofs = pattern.function_space.dofmap.list
    source = broken_function(other, pattern.ufl_element().degree, (count,))
    assign(source, every, np.stack([rows[n][dofs] for n in range(count)], axis=2))
    entities = np.arange(_owned_cells(other))
    if (its_grid := Grid.of_facets(other.ufl_domain())) is not None:
        its_grid.follow_geometry()
        entities = np.intersect1d(entities, its_grid.facet_cells[its_grid.on_boundary])
    # A point on the border of our entity takes its value from our side.
    x, guides = (
        grid.push_forward(region.dim(grid), region.entities, own).reshape(-1, 3)
        for own in (points, inset(points))
    )
    # One on the border of their region belongs to the region.
    found = Location(other, entities[values_of(inside, entities)[:, 0] > 0], guides, TOUCHING)
    values, is_covered = found.values(source, x), found.is_found.copy()
    rest = Location(other, entities, guides[~found.is_found])
    values[~found.is_found] = rest.values(source, x[~found.is_found])
    is_covered[~found.is_found] = rest.is_found
    _check_covered(grid, region.midpoints(grid), is_covered.reshape(-1, len(points)), name)
    bind(grid.mesh)
    return values.T.reshape(count, -1, len(points))


def _check_covered(grid: Grid, places: Array, is_covered: Mask, name: str) -> None:
    """Refuse a mesh that misses a point of one of our entities, which lie at ``places``."""
    uncovered = places[~is_covered.all(axis=1)]
    if place := lowest(grid.comm, uncovered[:, 0], uncovered)[1]:
        raise InputError(
            f"{name} is defined on another mesh, which does not cover the cell at {place} of ours. "
            "Check that both meshes have the same place and unit of length."
        )


def _owned_cells(msh: mesh.Mesh) -> int:
    return msh.topology.index_map(msh.topology.dim).size_local


def _check_meshes(other: mesh.Mesh, grid: Grid, name: str, dim: int) -> None:
    if (other.topology.dim, other.geometry.dim) != (dim, grid.tdim):
        raise InputError(
            f"{name} is defined on another mesh, of {other.topology.dim}D cells in "
            f"{other.geometry.dim}D. Give it on a mesh that fills the {grid.tdim}D domain."
        )
    if anywhere(grid.comm, MPI.Comm.Compare(other.comm, grid.comm) > MPI.CONGRUENT):
        raise InputError(
            f"{name} is defined on another mesh, which other ranks share. Make both meshes with "
            "the same communicator."
        )
