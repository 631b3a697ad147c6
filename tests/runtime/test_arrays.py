"""The algebra for many small matrices, against LAPACK."""

import numpy as np
import pytest

from hdg_ocp.runtime.arrays import solve_definite, spanned


@pytest.mark.parametrize(("count", "size"), [(0, 3), (5, 1), (5, 3), (2, 28)])
def test_solve_definite(count, size):
    random = np.random.default_rng(size)
    roots, loads = random.normal(size=(count, size, 2 * size)), random.normal(size=(count, size))
    matrices = roots @ roots.swapaxes(1, 2)
    right = np.linalg.solve(matrices, loads[..., None])[..., 0]
    assert solve_definite(matrices, loads) == pytest.approx(right, rel=1e-10)


@pytest.mark.parametrize("shape", [(1, 2), (2, 2), (2, 3), (3, 3)])
def test_spanned(shape):
    edges = np.random.default_rng(0).normal(size=(7, *shape))
    right = np.sqrt(np.linalg.det(edges @ edges.swapaxes(1, 2)))
    assert spanned(np.moveaxis(edges, 0, -1)) == pytest.approx(right, rel=1e-10)
