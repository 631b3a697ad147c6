"""A log-conductivity by inexact Newton-CG in plain DOLFINx, on one rank.

    minimise  1/2 |y - data|^2 + gamma/2 |grad m|^2,    -div(exp(m) grad y) = 1

The state has continuous quadratic elements, and m linear ones. One factorisation serves all the
products of a step. The first steps are those of Gauss-Newton.
"""

from typing import Any

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import assemble_matrix
from petsc4py import PETSc
from scipy import sparse
from ufl import derivative, dx, exp, grad, inner

GAUSS_NEWTON_STEPS = 5


def matrix(form: Any) -> Any:
    """An assembled bilinear form, as SciPy's."""
    return fem.assemble_matrix(form).to_scipy().tocsr()


def factorised(form: Any, conditions: list[Any]) -> Any:
    """The function that solves with a symmetric form, by Cholesky's factors."""
    operator = assemble_matrix(form, conditions)
    operator.assemble()
    factors = PETSc.PC().create(operator.comm)
    factors.setOperators(operator)
    factors.setType("cholesky")
    factors.setFactorSolverType("mumps")
    load, solution = operator.createVecs()

    def solve(values: Any) -> Any:
        load.array[:] = values
        for condition in conditions:
            condition.set(load.array)
        factors.apply(load, solution)
        return solution.array.copy()

    return solve


def fit(msh: Any, data: Any, gamma: float, start: float, rtol: float) -> tuple[float, int, int]:
    """The least cost, the Newton steps, and the pairs of solves."""
    states, fields = (fem.functionspace(msh, ("Lagrange", degree)) for degree in (2, 1))
    y, z, m = fem.Function(states), fem.Function(states), fem.Function(fields)
    msh.topology.create_connectivity(1, 2)
    wall = fem.locate_dofs_topological(states, 1, mesh.exterior_facet_indices(msh.topology))
    conditions = [fem.dirichletbc(0.0, wall, states)]
    price = gamma / 2 * (inner(grad(m), grad(m)) + 1e-6 * (m - start) ** 2) * dx
    cost = (y - data) ** 2 / 2 * dx + price
    equation = (exp(m) * inner(grad(y), grad(z)) - z) * dx(degree=4)
    by_z, by_y, by_m = (derivative(equation, each) for each in (z, y, m))
    stiffness, total, *vectors = fem.form(
        [derivative(by_z, y), cost, derivative(cost, y), by_m + derivative(price, m)]
    )
    blocks = fem.form([derivative(each, m) for each in (by_z, by_y, by_m)])
    mass = matrix(fem.form(derivative(derivative(cost, y), y)))
    prior = fem.form(derivative(derivative(price, m), m))
    precondition, prior = factorised(prior, []), matrix(prior)
    source = fem.assemble_vector(fem.form(ufl.TestFunction(states) * dx)).array

    def move(values: Any) -> tuple[float, Any]:
        m.x.array[:] = values
        solve = factorised(stiffness, conditions)
        y.x.array[:] = solve(source)
        return fem.assemble_scalar(total), solve

    (value, solve), pairs = move(start), 0
    for step in range(50):
        z.x.array[:] = solve(-fem.assemble_vector(vectors[0]).array)
        gradient, pairs = fem.assemble_vector(vectors[1]).array, pairs + 1
        coupling = matrix(blocks[0])
        mixed, second = sparse.csr_array(coupling.shape), prior
        if step >= GAUSS_NEWTON_STEPS:
            mixed, second = matrix(blocks[1]), prior + matrix(blocks[2])
        change, residual = np.zeros_like(gradient), -gradient
        direction = precondition(residual)
        square = initial = residual @ direction
        if step == 0:
            first = np.linalg.norm(gradient)
        while square > min(0.25, np.linalg.norm(gradient) / first) * initial:
            state = solve(-(coupling @ direction))
            adjoint = solve(-(mass @ state) - mixed @ direction)
            product, pairs = second @ direction + coupling.T @ adjoint + mixed.T @ state, pairs + 1
            length = square / (direction @ product)
            change, residual = change + length * direction, residual - length * product
            preconditioned = precondition(residual)
            square, before = residual @ preconditioned, square
            direction = preconditioned + square / before * direction
        if -(gradient @ change) / 2 < rtol * value:
            return value, step, pairs
        old, before = m.x.array.copy(), value
        for length in 0.5 ** np.arange(20):
            value, solve = move(old + length * change)
            if value < before + 1e-4 * length * (gradient @ change):
                break
    raise RuntimeError("Newton's method did not converge.")
