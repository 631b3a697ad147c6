"""The same scheme in NGSolve, on two threads: EXAMPLE N K SOLVER. Prints JSON.

EXAMPLE is as for ours.py.
SOLVER is `bddc`, NGSolve's own; `twolevel`, facet-block Gauss-Seidel around an exact solve in
continuous P1, by UMFPACK; or `tuned`, the same with that solve by NGSolve's threaded LDL^T.
"""

import json
import resource
import sys
import time
from typing import Any

import ngsolve as ng
from ngsolve import dx, grad
from ngsolve.krylovspace import GMResSolver
from ngsolve_mesh import hexahedra, loaded, unit_mesh


class TwoLevel(ng.BaseMatrix):
    """The preconditioner for the condensed matrix."""

    def __init__(self, matrix: Any, space: Any, beta: Any, is_tuned: bool) -> None:
        super().__init__()
        self._matrix = matrix
        free, traces = space.FreeDofs(True), space.components[4]
        first, second = (space.Range(i).start for i in (4, 5))
        facets = (traces.GetDofNrs(facet) for facet in space.mesh.facets)
        self._smoother = matrix.CreateBlockSmoother(
            [
                [s + i for s in (first, second) for i in dofs]
                for dofs in facets
                if free[first + dofs[0]]
            ]
        )

        linear = ng.H1(space.mesh, order=1, dirichlet="boundary")
        pair = linear * linear
        (y, z), tests = pair.TnT()
        # With the equations swapped, the matrix is symmetric.
        rows = (1, 0) if is_tuned else (0, 1)
        v, w = (tests[row] for row in rows)
        state = grad(y) * grad(v) + beta * grad(y) * v - z * v
        adjoint = grad(z) * grad(w) + beta * grad(w) * z + y * w
        form = (state + adjoint) * dx
        coarse = ng.BilinearForm(form, symmetric=is_tuned).Assemble().mat
        inverse = coarse.Inverse(pair.FreeDofs(), "sparsecholesky" if is_tuned else "umfpack")

        trace, test = traces.TnT()
        sides = dx(element_boundary=True)
        mass = ng.BilinearForm(trace * test * sides).Assemble().mat
        mixed = ng.BilinearForm(linear.TrialFunction() * test * sides).Assemble().mat
        scaling = mass.CreateSmoother(traces.FreeDofs())
        up = [space.embeddings[4 + i] @ scaling @ mixed @ pair.restrictions[i] for i in (0, 1)]
        down = [
            pair.embeddings[row] @ mixed.T @ scaling @ space.restrictions[4 + i]
            for i, row in enumerate(rows)
        ]
        self._correction = (up[0] + up[1]) @ inverse @ (down[0] + down[1])

    def Mult(self, residual: Any, result: Any) -> None:
        """One cycle."""
        result[:] = 0
        self._smoother.Smooth(result, residual)
        result.data += self._correction * (residual - self._matrix * result).Evaluate()
        self._smoother.SmoothBack(result, residual)

    def Shape(self) -> tuple[int, int]:
        """That of the matrix."""
        return self._matrix.shape

    def CreateVector(self, column: bool) -> Any:
        """One that suits the matrix."""
        return self._matrix.CreateVector(column)


def operator(fields: Any, tests: Any, beta: Any, tau: Any, normal: Any) -> tuple[Any, Any]:
    """The paper's B1 in the cells and on their sides; with -beta and tau_2, its B2."""
    (q, y, y_hat), (r, w, mu) = fields, tests
    flux = q * normal + tau * (y - y_hat) + beta * normal * y_hat
    return q * r - y * ng.div(r) - (q + beta * y) * grad(w), y_hat * r * normal + flux * (w - mu)


def solve(example: str, n: int, degree: int, solver: str) -> dict[str, Any]:
    """The time, the memory and the errors."""
    start = time.perf_counter()
    dim = 2 if example == "1" else 3
    if example.isdigit():
        mesh = unit_mesh(dim, n)
    else:
        mesh = hexahedra(n) if example == "hexahedra" else loaded(example)
    axes = (ng.x, ng.y, ng.z)[:dim]
    beta, normal = ng.CF((1,) * dim), ng.specialcf.normal(dim)
    exact_y = exact_z = ng.sin(ng.pi * ng.x)
    for axis in axes[1:]:
        exact_z = exact_z * ng.sin(ng.pi * axis)
    exact_q, exact_p = (-ng.CF(tuple(map(f.Diff, axes))) for f in (exact_y, exact_z))
    source = ng.pi**2 * exact_y - beta * exact_q - exact_z
    target = dim * ng.pi**2 * exact_z + beta * exact_p + exact_y

    fluxes, values = ng.VectorL2(mesh, order=degree), ng.L2(mesh, order=degree)
    traces = ng.FacetFESpace(mesh, order=degree, dirichlet="boundary")
    space = fluxes * values * fluxes * values * traces * traces
    (q, y, p, z, y_hat, z_hat), (r1, w1, r2, w2, mu1, mu2) = space.TnT()
    state = operator((q, y, y_hat), (r1, w1, mu1), beta, 1, normal)
    adjoint = operator((p, z, z_hat), (r2, w2, mu2), -beta, 1 - beta * normal, normal)
    lhs = ng.BilinearForm(space, condense=True)
    lhs += (state[0] + adjoint[0] - z * w1 + y * w2).Compile() * dx
    lhs += (state[1] + adjoint[1]).Compile() * dx(element_boundary=True)
    cycle = ng.Preconditioner(lhs, "bddc", inverse="umfpack") if solver == "bddc" else None
    lhs.Assemble()
    data = source.Compile() * w1 + target.Compile() * w2
    load = ng.LinearForm(data * dx(bonus_intorder=2)).Assemble().vec
    if cycle is None:
        cycle = TwoLevel(lhs.mat, space, beta, is_tuned=solver == "tuned")

    result = ng.GridFunction(space)
    result.components[4].Set(exact_y, ng.BND, bonus_intorder=8)
    residual = (load + lhs.harmonic_extension_trans * load - lhs.mat * result.vec).Evaluate()
    krylov = GMResSolver(lhs.mat, pre=cycle, tol=1e-10, maxiter=300)
    result.vec.data += krylov * residual
    result.vec.data += lhs.harmonic_extension * result.vec
    result.vec.data += lhs.inner_solve * load
    seconds, gib = time.perf_counter() - start, resource.getrusage(0).ru_maxrss / 2**20

    errors = {"q": result.components[0] - exact_q, "y": result.components[1] - exact_y}
    norms = {
        name: ng.Integrate(ng.InnerProduct(error, error), mesh, order=2 * degree + 4) ** 0.5
        for name, error in errors.items()
    }
    return {"seconds": seconds, "gib": gib, "iterations": krylov.iterations, **norms}


if __name__ == "__main__":
    ng.SetNumThreads(2)
    ng.SetHeapSize(100_000_000)
    with ng.TaskManager():
        print(json.dumps(solve(sys.argv[1], *map(int, sys.argv[2:4]), sys.argv[4])))
