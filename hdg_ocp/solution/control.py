"""The control that belongs to an adjoint, as an expression and as a function."""

import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from hdg_ocp.condensation.broken import assign, broken_space, nodes, values_of
from hdg_ocp.condensation.grid import Grid
from hdg_ocp.mesh.measures import Region
from hdg_ocp.mesh.point_values import FacetProjection, in_cells
from hdg_ocp.problem.resolved import ControlLaw
from hdg_ocp.runtime.parallel import anywhere


def indicator(grid: Grid, region: Region) -> fem.Function:
    """The function that is 1 on a region and 0 elsewhere."""
    msh = grid.facet_mesh if region.on_boundary else grid.mesh
    function = fem.Function(broken_space(msh, 0))
    cells = grid.facet_cells if region.on_boundary else slice(grid.num_cells)
    assign(function, cells, region.mask.astype(np.float64))
    return function


def control_expression(grid: Grid, law: ControlLaw, adjoint: Expr) -> Expr:
    """The law applied to an adjoint, and zero outside the control's region."""
    if not anywhere(grid.comm, ~law.region.mask):
        return law(adjoint)
    return ufl.conditional(ufl.gt(indicator(grid, law.region), 0.5), law(adjoint), 0)


def control_function(grid: Grid, law: ControlLaw, adjoint: fem.Function) -> fem.Function:
    """The values of that expression at the nodes of the adjoint's space, or of its trace's."""
    region, degree = law.region, adjoint.ufl_element().degree
    entities = np.flatnonzero(region.mask)
    cells = grid.facet_cells[entities] if region.on_boundary else entities

    def at_nodes(value: Expr) -> np.ndarray:
        if isinstance(value, fem.Constant):
            return value.value
        if region.on_boundary:
            return FacetProjection(grid, value, region, degree)()[entities]
        return in_cells(grid, value, entities, nodes(grid.cell_type, degree))

    space = adjoint.function_space
    if region.on_boundary and space.mesh is not grid.facet_mesh:
        space, z = broken_space(grid.facet_mesh, degree), at_nodes(adjoint)
    else:
        z = values_of(adjoint, cells)
    control = fem.Function(space, name="control")
    assign(control, cells, law.at_points(z, at_nodes))
    return control
