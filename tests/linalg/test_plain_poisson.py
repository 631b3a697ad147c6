"""Condensation and the linear solvers, used alone for an HDG Poisson problem."""

from contextlib import closing

import numpy as np
import pytest
import ufl
from problem_samples import COMM, largest, shuffled
from ufl import div, dot, grad

from hdg_ocp.condensation.broken import nodes
from hdg_ocp.condensation.grid import Grid
from hdg_ocp.condensation.kernels import CELL, LOAD, TRACE
from hdg_ocp.condensation.spaces import Spaces
from hdg_ocp.linalg.condensed import CondensedSystem
from hdg_ocp.runtime.timing import Timer


def exact(x):
    """Its Laplacian is 6."""
    return x[..., 0] ** 2 + 2 * x[..., 1] ** 2 + x[..., 0] * x[..., 2]


@pytest.mark.parametrize("method", ["direct", "multigrid"])
@pytest.mark.parametrize("dim", [2, 3])
def test_a_quadratic_is_reproduced(dim, method):
    grid = Grid(shuffled(dim, 3))
    spaces = Spaces(grid, 2, ["temperature"])
    (*q, u), (*r, w) = ufl.TrialFunction(spaces.cells), ufl.TestFunction(spaces.cells)
    q, r, n = ufl.as_vector(q), ufl.as_vector(r), ufl.FacetNormal(grid.mesh)
    (u_hat,), (mu,) = ufl.TrialFunction(spaces.traces), ufl.TestFunction(spaces.traces)
    dx = ufl.dx(grid.mesh)
    ds = ufl.Measure("ds", grid.mesh, 1, subdomain_data=[(1, grid.all_sides().ravel())])
    blocks = {
        (CELL, CELL): (dot(q, r) - u * div(r) - dot(q, grad(w))) * dx + (dot(q, n) + u) * w * ds,
        (CELL, TRACE): u_hat * (dot(r, n) - w) * ds,
        (TRACE, CELL): -(dot(q, n) + u) * mu * ds,
        (TRACE, TRACE): u_hat * mu * ds,
        (CELL, LOAD): -6 * w * dx,
    }
    facets, cells = np.arange(grid.num_facets), np.arange(grid.num_cells)
    on_facets = exact(grid.push_forward(dim - 1, facets, nodes(grid.facet_type, 2)))
    in_cells = exact(grid.push_forward(dim, cells, nodes(grid.cell_type, 2)))

    system = CondensedSystem(spaces, blocks, grid.on_boundary, method, {}, Timer(COMM))
    with closing(system):
        system.assemble(on_facets * grid.on_boundary[:, None])
        cell_values, traces, outcome = system.solve(1e-13)
    assert outcome.method == method
    assert largest(abs(traces - on_facets)) < 1e-10
    assert largest(abs(spaces.without_fluxes(cell_values) - in_cells)) < 1e-10
