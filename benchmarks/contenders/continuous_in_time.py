"""Control in time as one would write it in DOLFINx, on one rank.

It has continuous elements, the Crank-Nicolson scheme with one LU factorisation, a hand-written
adjoint, and conjugate gradients. The control is constant in each step.
"""

from typing import Any

import numpy as np
import ufl
from dolfinx import fem, mesh
from petsc4py import PETSc
from scipy import sparse


def optimal_cost(
    msh: mesh.Mesh, data: dict[str, Any], degree: int, steps: int, rtol: float
) -> float:
    """The cost for the duration 1, the initial state 0, and data as in ``time_peers.py``."""
    V, dim, gamma, dt = (
        fem.functionspace(msh, ("P", degree)),
        msh.topology.dim,
        data["gamma"],
        1 / steps,
    )
    y, w, t = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Constant(msh, 0.0)
    x, dx = ufl.SpatialCoordinate(msh), ufl.dx(degree=2 * degree + 2)
    controlled, observed = (fem.Function(fem.functionspace(msh, ("DG", 0))) for _ in range(2))
    controlled.interpolate(lambda x: 1.0 * data["controlled"](x))
    observed.interpolate(lambda x: 1.0 * data["observed"](x))

    def matrix(form: ufl.Form) -> sparse.csr_array:
        values = sparse.csr_array(fem.assemble_matrix(fem.form(form * dx)).to_scipy(), copy=True)
        values.eliminate_zeros()
        return values

    flow = ufl.dot(data["velocity"](x), ufl.grad(y)) * w
    A = matrix(data["diffusion"] * ufl.dot(ufl.grad(y), ufl.grad(w)) + flow)
    M, B, C = (matrix(factor * y * w) for factor in (1, controlled, observed))
    fixed = fem.locate_dofs_geometrical(V, data["fixed"])
    is_free = np.ones(M.shape[0])
    is_free[fixed] = 0
    free = sparse.diags_array(is_free)
    left = sparse.csr_array(free @ (M / dt + A / 2) + sparse.diags_array(1 - is_free))
    right = sparse.csr_array(free @ (M / dt - A / 2))
    operator = PETSc.Mat().createAIJ(left.shape, csr=(left.indptr, left.indices, left.data))
    lu = PETSc.PC().create(msh.comm)
    lu.setOperators(operator)
    lu.setType("lu")
    lu.setFactorSolverType("petsc" if dim == 2 or len(is_free) < 15_000 else "mumps")
    load, result = operator.createVecs()

    target = data["target"](x, t)
    forms = fem.form(observed * target * w * dx), fem.form(observed * target**2 * dx(msh))
    wanted, squares = np.zeros((steps, len(is_free))), 0.0
    for n in range(steps):
        t.value = (n + 0.5) * dt
        fem.assemble_vector(wanted[n], forms[0])
        squares += fem.assemble_scalar(forms[1])

    def sweeps(u: np.ndarray, with_data: bool) -> tuple[float, np.ndarray]:
        state, pulls, misfit = np.zeros(len(is_free)), np.empty_like(u), squares / 2
        for n in range(steps):
            load.array[:] = right @ state + is_free * (B @ u[n])
            load.array[fixed] = with_data * data["value"]((n + 1) * dt)
            lu.apply(load, result)
            middle, state = (state + result.array) / 2, result.array.copy()
            pulls[n] = with_data * wanted[n] - C @ middle
            misfit -= middle @ (wanted[n] + pulls[n]) / 2
        later, back = np.zeros(len(is_free)), right.T
        for n in reversed(range(steps)):
            load.array[:] = later + pulls[n] / 2
            lu.applyTranspose(load, result)
            later = back @ result.array + pulls[n] / 2
            pulls[n] = is_free * result.array
        return dt * misfit, pulls

    def dot(a: np.ndarray, b: np.ndarray) -> float:
        return dt * sum(row @ (B @ other) for row, other in zip(a, b, strict=True))

    cost, residual = sweeps(np.zeros_like(wanted), True)
    direction, size = residual, dot(residual, residual)
    while size / gamma > rtol * cost:
        product = gamma * direction - sweeps(direction, False)[1]
        alpha = size / dot(direction, product)
        cost, residual = cost - alpha * size / 2, residual - alpha * product
        size, last = dot(residual, residual), size
        direction = residual + size / last * direction
    lu.destroy()
    return cost
