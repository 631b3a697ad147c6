"""How much of a cell's error one degree more leaves, judged by how fast its polynomials decay."""

import basix
import numpy as np

from hdg_ocp.condensation.broken import broken_element
from hdg_ocp.runtime.arrays import Array
from hdg_ocp.scheme.optimality import OptimalitySystem


def remaining_shares(system: OptimalitySystem) -> Array:
    """By owned cell, the error of the iterate's cost over that with one degree less.

    The cost's error is a product of those of the two fluxes. Each falls from degree to degree as
    the flux's parts of the two highest degrees do: fast where it is smooth, and slowly at a corner.
    The limit is the known rate at the tip of a crack, which is the worst corner.
    """
    grid, degree = system.grid, system.spaces.degree
    points, weights = basix.make_quadrature(
        grid.cell_type, 2 * degree, rule=basix.QuadratureType.gauss_jacobi
    )
    bases = [
        np.sqrt(weights)[:, None] * broken_element(grid.cell_type, k).tabulate(0, points)[0]
        for k in range(degree + 1)
    ]
    # The L2 projections onto each degree, after the one onto nothing.
    levels = [0 * bases[-1], *(basis @ np.linalg.pinv(basis) @ bases[-1] for basis in bases)]
    shape = (grid.num_cells, bases[-1].shape[1], 2, grid.tdim + 1)
    fluxes = system.iterate.get()[0].reshape(shape)[..., :-1]

    def size(part: Array) -> Array:
        values = np.tensordot(np.linalg.qr(part, mode="r"), fluxes, (1, 1))
        return np.sqrt(np.square(values).sum(axis=(0, 3))).prod(axis=1)

    highest, next_highest = size(levels[-1] - levels[-2]), size(levels[-2] - levels[-3])
    ratios = highest / np.maximum(next_highest, np.finfo(float).tiny + highest)
    return np.minimum(ratios, (degree / (degree + 1)) ** 2)
