"""What the linear solver is told about the coefficients."""

import numpy as np
from dolfinx import fem

from hdg_ocp.linalg.hints import Hints
from hdg_ocp.problem.equation import flow_and_diffusion
from hdg_ocp.problem.resolved import ResolvedProblem
from hdg_ocp.runtime.arrays import Array
from hdg_ocp.runtime.parallel import anywhere


def hints_for(problem: ResolvedProblem) -> Hints:
    """The hints for the present values of the coefficients."""
    contact = problem.boundary.contact
    return Hints(
        _outflows(problem),
        is_anisotropic=bool(problem.diffusion.ufl_shape),
        cuts=None if contact is None else contact.region.mask,
    )


def _outflows(problem: ResolvedProblem) -> Array | None:
    """beta.n on each side where the cell's Peclet number is above 1, and zero on the others.

    None if that is zero on all ranks.
    """
    grid, velocity, diffusion = problem.grid, problem.velocity, problem.diffusion
    cells = np.arange(grid.num_cells, dtype=np.int32)
    sizes = grid.mesh.h(grid.tdim, cells)
    if all(isinstance(c, fem.Constant) for c in (velocity, diffusion)) and not diffusion.ufl_shape:
        speed = np.linalg.norm(velocity.value)
        if not anywhere(grid.comm, speed * sizes > diffusion.value):
            return None
    values = flow_and_diffusion(problem, grid.all_sides())
    flow, resistance = values.reshape(2, *grid.cell_facets.shape)
    convects = (np.abs(flow) * sizes[:, None] > resistance).any(axis=1) & np.isfinite(flow).all(1)
    return np.where(convects[:, None], flow, 0) if anywhere(grid.comm, convects) else None
