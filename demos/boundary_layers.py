"""Layers far thinner than a cell, after Collis and Heinkenschloss. They do not pollute the rest."""

from mpi4py import MPI

import numpy as np
import ufl
from common import Parser, say
from dolfinx import fem, mesh
from ufl.core.expr import Expr

import hdg_ocp as hdg

parser = Parser(__doc__)
parser.add_argument("--diffusion", type=float, default=1e-7)
arguments = parser.start()


def layer(s: Expr, kappa: Expr) -> Expr:
    """Nearly s, with a fall to zero at s = 1."""
    return s - (ufl.exp((s - 1) / kappa) - ufl.exp(-1 / kappa)) / (1 - ufl.exp(-1 / kappa))


say("   n  errors of y and z in (1/8, 7/8)^2, and their orders")
before = None
for n in (8, 16, 32, 64):
    msh = mesh.create_unit_square(MPI.COMM_WORLD, n, n)
    (x, y), kappa = ufl.SpatialCoordinate(msh), fem.Constant(msh, arguments.diffusion)
    example = hdg.manufacture(
        msh,
        state=layer(x, kappa) * layer(y, kappa),
        adjoint=layer(1 - x, kappa) * layer(1 - y, kappa),
        gamma=1,
        diffusion=kappa,
        velocity=(0.5**0.5, 0.5**0.5),
    )
    solution = hdg.solve(example.problem, degree=1)

    away = ufl.conditional(ufl.max_value(abs(x - 0.5), abs(y - 0.5)) < 0.375, 1, 0)
    differences = (solution.state - example.state, solution.adjoint - example.adjoint)
    errors = np.array([hdg.l2_norm(away * difference) for difference in differences])
    orders = "" if before is None else "  {:.2f}  {:.2f}".format(*np.log2(before / errors))
    say(f"{n:4}  {errors[0]:.3e}  {errors[1]:.3e}{orders}")
    before = errors

hdg.plot(solution, arguments.output / "boundary_layers.png")
