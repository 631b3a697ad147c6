"""This package: EXAMPLE N K ROUTE. Prints JSON.

EXAMPLE is the paper's 1 or 3, or the data of 3 on other cells: `hexahedra`, or a file from pipe.py.
ROUTE is `multigrid`; `post`, which also postprocesses; or `whole`, for the uncondensed system with
MUMPS.
"""

import sys

from measuring import COMM, now, peak_memory, report

# isort: split
import basix.ufl
import numpy as np
import ufl
from dolfinx import mesh

import hdg_ocp as hdg
from hdg_ocp.runtime import compat


def other_mesh(name: str, n: int) -> mesh.Mesh:
    """The cube of hexahedra, or the mesh in a file."""
    if name == "hexahedra":
        cell, ghosts = mesh.CellType.hexahedron, mesh.GhostMode.none
        return mesh.create_unit_cube(COMM, n, n, n, cell, ghost_mode=ghosts)
    arrays, mine = np.load(name), slice(None if COMM.rank == 0 else 0)
    element = basix.ufl.element("Lagrange", "tetrahedron", 1, shape=(3,))
    cells = arrays["cells"][mine].astype(np.int64)
    return compat.create_mesh(COMM, cells, arrays["points"][mine], element)


def example_3_on(msh: mesh.Mesh) -> tuple[hdg.ControlProblem, ufl.core.expr.Expr]:
    """The problem, and the state that solves it if the domain is the unit cube."""
    sines = [ufl.sin(ufl.pi * coordinate) for coordinate in ufl.SpatialCoordinate(msh)]
    y, z = sines[0], ufl.product(sines)
    source = ufl.pi**2 * y + y.dx(0) - z
    target = 3 * ufl.pi**2 * z - z.dx(0) - z.dx(1) - z.dx(2) + y
    data = {"target": target, "source": source, "boundary": y}
    return hdg.ControlProblem(msh, gamma=1, velocity=(1, 1, 1), **data), y


name, (n, degree), route = sys.argv[1], map(int, sys.argv[2:4]), sys.argv[4]
options = {"condense": False} if route == "whole" else {"method": "multigrid"}

start = now()
if name.isdigit():
    example = hdg.paper_example(int(name), n)
    problem, state = example.problem, example.state
else:
    problem, state = example_3_on(other_mesh(name, n))
phases = {"mesh and problem": now() - start}
solution = hdg.solve(problem, degree=degree, tau=1, **options)
solved = now()
post = hdg.postprocess(solution) if route == "post" else solution
end, memory = now(), peak_memory()

report(
    seconds=end - start,
    **memory,
    q=hdg.l2_norm(solution.flux + ufl.grad(state), quadrature_degree=2 * degree + 4),
    y=hdg.l2_norm(post.state - state, quadrature_degree=2 * degree + 4),
    iterations=solution.report.iterations,
    unknowns=solution.report.trace_unknowns,
    phases={**phases, **solution.report.seconds, "postprocess": end - solved},
)
