"""An order of the facets along the flow.

Where convection dominates, the state's matrix is nearly lower triangular in this order and the
adjoint's nearly upper triangular, so that ILU nearly solves both.
"""

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray
from ufl.core.expr import Expr

from hdg_ocp import jit
from hdg_ocp.coefficients import across
from hdg_ocp.elimination import Array
from hdg_ocp.evaluation import nodes, on_sides
from hdg_ocp.grid import Grid
from hdg_ocp.kernels import Borrowed
from hdg_ocp.parallel import anywhere, collective


def outflows(grid: Grid, velocity: Expr, diffusion: Expr) -> Array | None:
    """beta.n on each side where the cell's Peclet number is above 1, and zero on the others.

    None if that is zero on all ranks.
    """
    cells = np.arange(grid.num_cells, dtype=np.int32)
    sizes = grid.mesh.h(grid.tdim, cells)
    if all(isinstance(c, fem.Constant) for c in (velocity, diffusion)) and not diffusion.ufl_shape:
        speed = np.linalg.norm(velocity.value)
        if not anywhere(grid.comm, speed * sizes > diffusion.value):
            return None
    n = ufl.FacetNormal(grid.mesh)
    pair = ufl.as_vector([ufl.dot(velocity, n), across(diffusion, n)])
    values = on_sides(grid, pair, grid.all_sides(), nodes(grid.facet_type, 0))
    flow, resistance = np.moveaxis(values.reshape(*grid.cell_facets.shape, 2), -1, 0)
    convects = (np.abs(flow) * sizes[:, None] > resistance).any(axis=1) & np.isfinite(flow).all(1)
    return np.where(convects[:, None], flow, 0) if anywhere(grid.comm, convects) else None


def flow_order(grid: Grid, outflow: Array) -> NDArray[np.intp]:
    """The owned facets, each after the facets that feed it, as far as loops allow."""
    facets, count = grid.cell_facets, grid.num_cells
    cells = np.broadcast_to(np.arange(count, dtype=np.int32)[:, None], facets.shape)
    enters = outflow < 0
    inflow = np.maximum(-outflow, 0)
    shares = inflow / np.maximum(inflow.sum(axis=1, keepdims=True), np.finfo(float).tiny)
    fed = np.full(grid.num_facets, -1, dtype=np.int32)
    fed[facets[enters]] = cells[enters]
    share = np.zeros(grid.num_facets)
    share[facets[enters]] = shares[enters]
    downstream = np.where(outflow > 0, fed[facets], -1).astype(np.int32)

    library, borrowed = jit.library(grid.comm), Borrowed()
    position = np.empty(count, dtype=np.int32)
    with collective(grid.comm):
        status = library.hdg_order_cells(
            *facets.shape,
            borrowed.pointer(downstream, np.int32, facets.shape),
            borrowed.pointer(share[facets], np.float64, facets.shape),
            borrowed.pointer(position, np.int32, (count,)),
        )
        if status != library.HDG_OK:
            raise MemoryError("No memory is left to order the cells.")

    # A facet comes right after the cell that it leaves, or else right before its first cell.
    places = 2 * position[cells].astype(np.int64)
    key = np.full(grid.num_facets, 2 * count)
    np.minimum.at(key, facets, places)
    key[facets[outflow > 0]] = places[outflow > 0] + 1
    return np.argsort(key[: grid.facet_map.size_local], kind="stable")
