"""Values of UFL expressions at points of cells and of facets."""

from collections.abc import Callable
from typing import TypeAlias

import basix
import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray
from ufl.algorithms import expand_derivatives
from ufl.core.expr import Expr
from ufl.corealg.traversal import traverse_unique_terminals

from hdg_ocp.condensation.blocks import LOAD, TRACE
from hdg_ocp.condensation.broken import (
    assemble_into,
    broken_element,
    is_broken,
    nodes,
    quadrature_function,
    values_of,
)
from hdg_ocp.condensation.grid import Grid
from hdg_ocp.condensation.local_solver import LocalSolver
from hdg_ocp.mesh.measures import Measures
from hdg_ocp.mesh.pointwise import Pointwise, exact_at, exact_form
from hdg_ocp.mesh.region import Region
from hdg_ocp.runtime import compat, jit
from hdg_ocp.runtime.arrays import Array, Indices, solve_definite
from hdg_ocp.runtime.parallel import sum_shared

# Data are checked at the points of a quadrature rule of this degree.
SAMPLE_DEGREE = 3
# On a cell's boundary, values are limits from inside, so that a jump along a facet leaves each cell
# on its own side. They are taken this share of the way to the cell's middle.
INSET = 1e-6

# An expression that is compiled once, and gives its present values in each call.
Evaluator: TypeAlias = Callable[[], Array]


def in_cells(grid: Grid, value: Expr, cells: NDArray[np.integer], points: Array) -> Array:
    """An expression at reference points of cells, by cell, point and component."""
    return _cell_evaluator(grid, value, cells, points)()


def on_sides(grid: Grid, value: Expr, sides: NDArray[np.int32], points: Array) -> Array:
    """An expression at reference points of the facets of (cell, local facet) pairs."""
    return _evaluator(grid, value, sides, points)()


def _cell_evaluator(grid: Grid, value: Expr, cells: Indices, points: Array) -> Evaluator:
    shape = len(cells), len(points), *value.ufl_shape
    if isinstance(value, fem.Constant):
        return lambda: np.broadcast_to(value.value, shape)
    exact = exact_at(value, False, points, np.ones(len(points)))
    if isinstance(value, Pointwise):  # It has just been sampled there, so no kernel is needed.
        return lambda: values_of(exact, cells).reshape(shape)
    return _evaluator(grid, exact, cells.astype(np.int32), points)


def _evaluator(grid: Grid, value: Expr, entities: NDArray[np.int32], points: Array) -> Evaluator:
    value, shape = expand_derivatives(value), (len(entities), len(points), *value.ufl_shape)
    if not domains_of(value):  # FFCx needs a mesh.
        value = value + fem.Constant(grid.mesh, np.zeros(value.ufl_shape))
    compiled = jit.expression(grid.comm, value, points)
    if len(entities) == 0:
        return lambda: np.empty(shape)
    return lambda: compiled.eval(grid.mesh, compat.expression_entities(entities)).reshape(shape)


class FacetProjection:
    """The L2 projection of a scalar onto the polynomials on each facet of a region.

    An interior facet gets the mean of its two sides.

    Args:
        grid: The mesh.
        value: The scalar to project, written with the coordinates of the mesh itself.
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
        measures = Measures(grid, quadrature or 0)
        ds = measures.over(region)
        if quadrature is None:
            ds = measures.at_points(region, nodes(grid.facet_type, degree))
        space = ufl.FunctionSpace(grid.facet_mesh.ufl_domain(), element)
        trial, test = ufl.TrialFunction(space), ufl.TestFunction(space)
        load = expand_derivatives(exact_form(value * test * ds))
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

        # The last of a facet's cells on this rank sees the load of all of them.
        def solve(batch: NDArray[np.int32], matrices: Array) -> None:
            facets = grid.cell_facets[batch]
            rows, sides = np.nonzero(mask[facets])
            shape = (len(batch), facets.shape[1], size, facets.shape[1], size)
            mass = matrices.reshape(shape)[rows, sides, :, sides, :]
            facets = facets[rows, sides]
            values[facets] = solve_definite(mass, load[facets])

        self._local.eliminate(schur=solve, load=load, cells=cells)
        return sum_shared(grid.facet_map, values) / np.where(grid.on_boundary, 1, 2)[:, None]


def at_nodes(grid: Grid, value: Expr, region: Region, degree: int) -> Array:
    """A scalar at the nodes of some degree, with a row for each of a region's entities."""
    if is_polynomial_on(grid, value, region) and value.ufl_element().degree == degree:
        return region.values(grid, value)
    if region.on_boundary:
        return FacetProjection(grid, value, region, degree)()[region.entities]
    return in_cells(grid, value, region.entities, nodes(grid.cell_type, degree))


def is_polynomial_on(grid: Grid, value: Expr, region: Region) -> bool:
    """Whether an expression is just a broken function on a region's mesh, so needs no kernel."""
    if not is_broken(value) or isinstance(value, Pointwise):
        return False
    return value.function_space.mesh._cpp_object is region.mesh(grid)._cpp_object


def inset(points: Array, share: float = INSET) -> Array:
    """Reference points moved inwards, so that data that jump on a facet keep to their side."""
    return points + share * (points.mean(axis=0) - points)


def interpolant(grid: Grid, value: Expr, region: Region, degree: int) -> Evaluator:
    """Evaluates the nodal values of a polynomial that is close to a scalar on each entity.

    In cells it interpolates just inside the nodes, and on facets it is the L2 projection.
    """
    if region.on_boundary:
        project = FacetProjection(grid, value, region, degree, 2 * degree + 2)
        return lambda: project()[region.entities]
    points = inset(nodes(grid.cell_type, degree))
    to_nodes = np.linalg.inv(broken_element(grid.cell_type, degree).tabulate(0, points)[0]).T
    evaluate = _cell_evaluator(grid, value, region.entities, points)
    return lambda: evaluate() @ to_nodes


def at_quadrature(measures: Measures, value: Expr, region: Region) -> Evaluator:
    """Evaluates a scalar at the points of ``measures.for_data(region)``, by entity and point."""
    rule = measures.rule(region, measures.data_degree)
    return _rule_evaluator(measures.grid, value, region, rule, measures.for_data(region))


def at_points(measures: Measures, value: Expr, region: Region, points: Array) -> Evaluator:
    """Evaluates a scalar at reference points of a region's entities, by entity and point."""
    measure = measures.at_points(region, points)
    rule = points, measure.metadata()["quadrature_weights"]
    return _rule_evaluator(measures.grid, value, region, rule, measure)


def _rule_evaluator(
    grid: Grid, value: Expr, region: Region, rule: tuple[Array, Array], measure: ufl.Measure
) -> Evaluator:
    points, weights = rule
    if is_polynomial_on(grid, value, region):
        basis = value.ufl_element().tabulate(0, points)[0]
        return lambda: region.values(grid, value) @ basis.T
    if isinstance(value, fem.Constant) or not region.on_boundary:
        return _cell_evaluator(grid, value, region.entities, points)
    # A form knows how each facet is turned in its cell. It gives value * weight, and the weight.
    sums = quadrature_function(grid.facet_mesh, points, weights, (2,))
    test = ufl.TestFunction(sums.function_space)
    form = exact_form((value * test[0] + test[1]) * measure)
    compiled = jit.form(grid.comm, form, grid.entity_maps)

    def evaluate() -> Array:
        assemble_into(sums, compiled)
        pairs = region.values(grid, sums)
        return pairs[:, ::2] / pairs[:, 1::2]

    return evaluate


def sample(
    grid: Grid, value: Expr, region: Region, degree: int = SAMPLE_DEGREE
) -> tuple[Array, Array]:
    """A datum's values by entity and sample point, and the midpoints of a region's entities."""
    entities = region.entities[: 1 if isinstance(value, fem.Constant) else None]
    return sampler(grid, value, region, degree)(), grid.midpoints(region.dim(grid), entities)


def sampler(grid: Grid, value: Expr, region: Region, degree: int = SAMPLE_DEGREE) -> Evaluator:
    """Evaluates a datum by entity and sample point. A constant has only one entity."""
    entities = region.entities[: 1 if isinstance(value, fem.Constant) else None]
    if region.on_boundary:
        project = FacetProjection(grid, value, region, degree=0, quadrature=None)
        return lambda: project()[entities]
    return _cell_evaluator(grid, value, entities, basix.make_quadrature(grid.cell_type, degree)[0])


def domains_of(expression: Expr) -> set[ufl.Mesh]:
    """The UFL meshes that an expression lives on."""
    return {d for terminal in traverse_unique_terminals(expression) for d in terminal.ufl_domains()}
