"""Meshes and problems that several test files share."""

import csv
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh

import hdg_ocp as hdg
from hdg_ocp.runtime import compat

COMM = MPI.COMM_WORLD
FIELDS = ("state", "adjoint", "control", "flux", "adjoint_flux", "state_trace", "adjoint_trace")
CELLS = ("triangle", "quadrilateral", "tetrahedron", "hexahedron")
SIMPLEX = {2: "triangle", 3: "tetrahedron"}


def independent_errors():
    """The errors by (example, degree, n)."""
    lines = (Path(__file__).parent / "independent_errors.csv").read_text().splitlines()
    return {
        tuple(int(row.pop(key)) for key in ("example", "degree", "n")): {
            name: float(value) for name, value in row.items() if value
        }
        for row in csv.DictReader(lines[1:])
    }


def unit(cell, n, comm=COMM, **options):
    """The unit square or cube; `cell` is a cell's name, or the dimension for simplices."""
    cell = SIMPLEX.get(cell, cell)
    if cell.endswith("hedron"):
        return mesh.create_unit_cube(comm, n, n, n, getattr(mesh.CellType, cell), **options)
    return mesh.create_unit_square(comm, n, n, getattr(mesh.CellType, cell), **options)


def shuffled(cell, n, seed=0, distortion=0.25, comm=COMM):
    """That mesh with vertices moved, and with its vertices and cells numbered at random."""
    random, tidy = np.random.default_rng(seed), unit(cell, n, MPI.COMM_SELF)
    dim, cells = tidy.topology.dim, compat.geometry_dofmap(tidy).astype(np.int64)
    points = tidy.geometry.x[:, :dim].copy()
    is_free = (points > 1e-9) & (points < 1 - 1e-9)
    points += is_free * random.uniform(-distortion, distortion, points.shape) / n
    if cells.shape[1] == dim + 1:
        cells = random.permuted(cells, axis=1)
    else:  # A random symmetry of the square or cube for each cell.
        bits = np.arange(2**dim)[:, None] >> np.arange(dim) & 1
        weights = random.permuted(np.tile(2 ** np.arange(dim), (len(cells), 1)), axis=1)
        order = (weights @ bits.T) ^ random.integers(2**dim, size=(len(cells), 1))
        cells = np.take_along_axis(cells, order, axis=1)
    numbers = random.permutation(len(points))
    cells, points = random.permutation(numbers[cells]), points[np.argsort(numbers)]
    element = basix.ufl.element("Lagrange", SIMPLEX.get(cell, cell), 1, shape=(dim,))
    mine = slice(None if comm.rank == 0 else 0)
    return compat.create_mesh(comm, cells[mine], points[mine], element)


def side(axis, value):
    return lambda x: np.isclose(x[axis], value)


def everything(msh, **changes):
    """A manufactured problem with every coefficient and all three kinds of boundary."""
    x, dim = ufl.SpatialCoordinate(msh), msh.topology.dim
    lean = ufl.as_vector([1, x[0], 0.5][:dim])
    arguments = {
        "state": ufl.cos(2 * x[0] + x[1] - x[dim - 1] / 2),
        "adjoint": ufl.sin(2 * x[0]) * ufl.exp(x[1] - x[dim - 1] / 3),
        "gamma": 0.1,
        "diffusion": (1 + x[1]) * ufl.Identity(dim) + ufl.outer(lean, lean) / 2,
        "velocity": ufl.as_vector([1 + x[0], x[0] * x[1], 0.5][:dim]),
        "reaction": 1 + x[0],
        "boundary": [
            hdg.Dirichlet(on=side(0, 0)),
            hdg.Robin(2 + x[0], on=side(1, 0)),
            hdg.Neumann(on=side(0, 1)),
        ],
    }
    return hdg.manufacture(msh, **{**arguments, **changes})


def heated(msh, **changes):
    """Outflow, subdomains, a Robin wall and a velocity with divergence, and no known solution."""
    x, dim = ufl.SpatialCoordinate(msh), msh.topology.dim
    arguments = {
        "target": [
            hdg.Target(1 + x[1], on=lambda x: x[0] > 0.5),
            hdg.BoundaryTarget(2, on=side(0, 1)),
        ],
        "gamma": 1e-2,
        "diffusion": 0.2,
        "velocity": ufl.as_vector([1 + x[0], x[1] / 2, 0.2][:dim]),
        "reaction": 0.5,
        "source": 0.3,
        "boundary": [hdg.Dirichlet(x[1] ** 2, on=side(0, 0)), hdg.Robin(2, 1, on=side(1, 0))],
        "control": hdg.DistributedControl(on=lambda x: x[0] < 0.5),
    }
    return hdg.ControlProblem(msh, **{**arguments, **changes})


def plain(msh, **changes):
    """Constant data, so that many tests share one set of kernels."""
    velocity = (1, 0.5, 0.25)[: getattr(msh, "mesh", msh).topology.dim]
    return hdg.ControlProblem(msh, **{"target": 1, "gamma": 0.1, "velocity": velocity, **changes})


def orders(errors):
    """The orders between the last two of some dicts of errors, on meshes that halve."""
    return {name: np.log2(errors[-2][name] / errors[-1][name]) for name in errors[-1]}


def largest(values):
    return COMM.allreduce(float(np.max(values, initial=-np.inf)), op=MPI.MAX)


def difference(first, second, fields=FIELDS):
    """The largest relative difference between the fields of two solutions on one mesh."""
    pairs = [[getattr(s, name).x.array for s in (first, second)] for name in fields]
    return max(largest(abs(a - b)) / (largest(abs(b)) or 1) for a, b in pairs)


def constant(msh, value):
    return fem.Constant(msh, np.array(value, dtype=np.float64))


class Cubic(hdg.HDGForms):
    def state(self, fields, tests):
        return super().state(fields, tests) + fields.value**3 * tests.value * self.dx
