"""Values of UFL expressions: at points, as traces, and as integrals."""

from collections.abc import Sequence
from typing import Any

from mpi4py import MPI

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from numpy.typing import NDArray
from ufl.algorithms import expand_derivatives, extract_coefficients
from ufl.core.expr import Expr
from ufl.corealg.traversal import traverse_unique_terminals

from hdg_ocp import compat, jit
from hdg_ocp.elimination import Array, LocalSolver
from hdg_ocp.errors import InputError
from hdg_ocp.grid import Grid
from hdg_ocp.kernels import LOAD, TRACE
from hdg_ocp.measures import Measures, Region
from hdg_ocp.parallel import sum_shared


def broken_element(cell: basix.CellType, degree: int, shape: tuple[int, ...] = ()) -> Any:
    """The discontinuous Lagrange element."""
    return basix.ufl.element("Lagrange", cell, degree, shape=shape or None, discontinuous=True)


def nodes(cell: basix.CellType, degree: int) -> Array:
    """The reference points of that element's unknowns."""
    return broken_element(cell, degree).basix_element.points


def broken_space(msh: mesh.Mesh, degree: int, shape: tuple[int, ...] = ()) -> fem.FunctionSpace:
    """The discontinuous Lagrange space, on a mesh or its facet mesh."""
    return fem.functionspace(msh, broken_element(msh.basix_cell(), degree, shape))


def assign(function: fem.Function, cells: Any, values: Array) -> None:
    """Set a broken function in some cells of its mesh, and update its ghosts."""
    dofmap = function.function_space.dofmap
    dofs = dofmap.list[cells]
    function.x.array.reshape(-1, dofmap.bs)[dofs] = values.reshape(*dofs.shape, dofmap.bs)
    function.x.scatter_forward()


def values_of(function: fem.Function, cells: Any) -> Array:
    """A broken function's values in some cells of its mesh, with a row per cell."""
    space = function.function_space
    values = function.x.array.reshape(-1, space.dofmap.bs)[space.dofmap.list[cells]]
    return values.reshape(-1, space.element.space_dimension)


def in_cells(grid: Grid, value: Expr, cells: NDArray[np.integer], points: Array) -> Array:
    """An expression at reference points of cells, by cell, point and component."""
    shape = (len(cells), len(points), *value.ufl_shape)
    if isinstance(value, fem.Constant):
        return np.broadcast_to(value.value, shape)
    return _evaluate(grid, value, cells.astype(np.int32), points).reshape(shape)


def on_sides(grid: Grid, value: Expr, sides: NDArray[np.int32], points: Array) -> Array:
    """An expression at reference points of the facets of (cell, local facet) pairs."""
    return _evaluate(grid, value, sides, points).reshape(len(sides), len(points), *value.ufl_shape)


def _evaluate(grid: Grid, value: Expr, entities: NDArray[np.int32], points: Array) -> Array:
    value = expand_derivatives(value)
    if not domains_of(value):  # FFCx needs a mesh.
        value = value + fem.Constant(grid.mesh, np.zeros(value.ufl_shape))
    compiled = jit.expression(grid.comm, value, points)
    if len(entities) == 0:
        return np.empty(0)
    return compiled.eval(grid.mesh, compat.expression_entities(entities))


class FacetProjection:
    """The L2 projection of a scalar onto the polynomials on each facet of a boundary region.

    Args:
        grid: The mesh.
        value: What to project. It is written with the coordinates of the mesh itself.
        region: The facets.
        degree: The degree of the polynomials.
        quadrature: The degree of the rule. None takes the element's nodes as the points of the
            rule, and so interpolates.
    """

    def __init__(
        self, grid: Grid, value: Expr, region: Region, degree: int, quadrature: int | None = None
    ) -> None:
        self._grid, self._value, self._region = grid, value, region
        element = broken_element(grid.facet_type, degree)
        self._size = element.dim
        self._local: LocalSolver | None = None
        if isinstance(value, fem.Constant):
            return
        ds = Measures(grid, quadrature or 0).over(region)
        if quadrature is None:
            rule = {
                "quadrature_rule": "custom",
                "quadrature_points": nodes(grid.facet_type, degree),
                "quadrature_weights": np.ones(element.dim),
            }
            ds = ds(metadata=rule)
        space = ufl.FunctionSpace(grid.facet_mesh.ufl_domain(), element)
        trial, test = ufl.TrialFunction(space), ufl.TestFunction(space)
        load = expand_derivatives(value * test * ds)
        blocks = {(TRACE, TRACE): trial * test * ds, (TRACE, LOAD): load}
        self._local = LocalSolver(grid, {at: f for at, f in blocks.items() if not f.empty()})

    def __call__(self) -> Array:
        """The nodal values on every facet, zero outside the region."""
        grid, mask, size = self._grid, self._region.mask, self._size
        values = np.zeros((grid.num_facets, size))
        if self._local is None:
            values[mask] = self._value.value
            return values
        cells = np.flatnonzero(self._region.cells(grid)).astype(np.int32)
        load = self._local.new_traces()

        # A boundary facet has one cell, so its load is complete once that cell is done.
        def solve(batch: NDArray[np.int32], matrices: Array) -> None:
            facets = grid.cell_facets[batch]
            rows, sides = np.nonzero(mask[facets])
            shape = (len(batch), facets.shape[1], size, facets.shape[1], size)
            mass = matrices.reshape(shape)[rows, sides, :, sides, :]
            facets = facets[rows, sides]
            values[facets] = np.linalg.solve(mass, load[facets, :, None])[..., 0]

        self._local.eliminate(schur=solve, load=load, cells=cells)
        return sum_shared(grid.facet_map, values)


class Integrals:
    """Several integrals over all ranks, compiled and assembled together.

    Args:
        grid: The mesh.
        terms: For each integral, the pairs of integrand and measure that add up to it.
    """

    def __init__(self, grid: Grid, terms: Sequence[Sequence[tuple[Expr, ufl.Measure]]]) -> None:
        self._comm, self._count = grid.comm, len(terms)
        # Each integral is a component of a piecewise constant test function.
        slot = ufl.TestFunction(broken_space(grid.mesh, 0, (len(terms),)))
        parts = [value * slot[i] * dx for i, pairs in enumerate(terms) for value, dx in pairs]
        self._form = jit.form(grid.comm, sum(parts[1:], parts[0]), grid.entity_maps)

    def __call__(self) -> Array:
        """The integrals' present values."""
        sums = fem.assemble_vector(self._form).array.reshape(-1, self._count).sum(axis=0)
        self._comm.Allreduce(MPI.IN_PLACE, sums)
        return sums


def l2_norm(expression: Expr, *, quadrature_degree: int | None = None) -> float:
    """The L2 norm of a scalar, vector or tensor over the whole mesh.

    Args:
        expression: A UFL expression or a ``Function``. One that holds a trace is integrated over
            the facets, each once.
        quadrature_degree: By default 2k + 8, for the highest degree k of any function in it.
    """
    if isinstance(expression, ufl.classes.Zero):
        return 0.0
    if not isinstance(expression, Expr) or not (domains := domains_of(expression)):
        raise InputError("l2_norm takes a Function, or a UFL expression that involves a mesh.")
    if quadrature_degree is None:
        degrees = [f.ufl_element().embedded_superdegree for f in extract_coefficients(expression)]
        quadrature_degree = 2 * max(degrees, default=2) + 8
    square = ufl.inner(expression, expression)
    if len(domains) == 1:
        (domain,) = domains
        comm = domain.ufl_cargo().comm
        form = jit.form(comm, square * ufl.dx(domain=domain, degree=quadrature_degree))
        return float(np.sqrt(comm.allreduce(fem.assemble_scalar(form))))
    grid = Grid.spanning(domains)
    if grid is None:
        raise InputError("l2_norm: the expression mixes meshes. Interpolate onto one of them.")
    measures = Measures(grid, quadrature_degree)
    outer = measures.over(Region(grid.on_boundary, on_boundary=True))
    return float(np.sqrt(Integrals(grid, [[(square, measures.ds), (square, outer)]])()[0] / 2))


def domains_of(expression: Expr) -> set[ufl.Mesh]:
    """The UFL meshes that an expression lives on."""
    return {d for terminal in traverse_unique_terminals(expression) for d in terminal.ufl_domains()}
