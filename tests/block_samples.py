"""Block forms that know nothing of control, for the tests of condensation."""

import ufl
from ufl import div, dot, grad

from hdg_ocp.condensation.blocks import CELL, LOAD, TRACE
from hdg_ocp.condensation.grid import Grid
from hdg_ocp.condensation.spaces import Spaces


def poisson(msh, degree, quadrature=None):
    """The grid, the spaces, the HDG blocks of "the Laplacian of u is 6", and their measures."""
    grid = Grid(msh)
    spaces = Spaces(grid, degree, ["temperature"])
    (*q, u), (*r, w) = ufl.TrialFunction(spaces.cells), ufl.TestFunction(spaces.cells)
    q, r, n = ufl.as_vector(q), ufl.as_vector(r), ufl.FacetNormal(grid.mesh)
    (u_hat,), (mu,) = ufl.TrialFunction(spaces.traces), ufl.TestFunction(spaces.traces)
    rule = {"quadrature_degree": quadrature or 2 * degree}
    dx = ufl.Measure("dx", grid.mesh, metadata=rule)
    ds = ufl.Measure("ds", grid.mesh, 1, rule, [(1, grid.all_sides().ravel())])
    blocks = {
        (CELL, CELL): (dot(q, r) - u * div(r) - dot(q, grad(w))) * dx + (dot(q, n) + u) * w * ds,
        (CELL, TRACE): u_hat * (dot(r, n) - w) * ds,
        (TRACE, CELL): -(dot(q, n) + u) * mu * ds,
        (TRACE, TRACE): u_hat * mu * ds,
        (CELL, LOAD): -6 * w * dx,
    }
    return grid, spaces, blocks, (dx, ds)
