"""Steady problems on uniform meshes of any fineness n, and their optimal costs.

The origins of the costs are given in ``control_samples.py`` and ``test_published.py``.
"""

from mpi4py import MPI

import basix.ufl
import control_samples
import numpy as np
import ufl
from control_samples import mode
from dolfinx import mesh
from problem_samples import COMM, side, unit

import hdg_ocp as hdg
from hdg_ocp.runtime import compat


def rectangle(length, columns, rows):
    return mesh.create_rectangle(COMM, [(0, 0), (length, 1)], (columns, rows))


def without(whole, is_removed):
    """A serial mesh without the cells whose midpoints a predicate picks, spread over the ranks."""
    dim, cells = whole.topology.dim, compat.geometry_dofmap(whole)
    cells = cells[~is_removed(whole.geometry.x[cells].mean(axis=1).T)]
    used, numbers = np.unique(cells, return_inverse=True)
    mine = slice(None if COMM.rank == 0 else 0)
    element = basix.ufl.element("Lagrange", whole.topology.cell_name(), 1, shape=(dim,))
    cells = numbers.reshape(cells.shape).astype(np.int64)
    return compat.create_mesh(COMM, cells[mine], whole.geometry.x[used, :dim][mine], element)


def l_shape(n):
    square = mesh.create_rectangle(MPI.COMM_SELF, [(-1, -1), (1, 1)], (2 * n, 2 * n))
    msh = without(square, lambda x: (x[0] > 0) & (x[1] < 0))
    return hdg.ControlProblem(msh, target=1, gamma=0.01)


def fichera(n):
    """A cube without one octant. Its optimal cost is not known."""
    cube = mesh.create_box(MPI.COMM_SELF, [(-1, -1, -1), (1, 1, 1)], (2 * n,) * 3)
    return hdg.ControlProblem(without(cube, lambda x: (x > 0).all(axis=0)), target=1, gamma=0.01)


def inside(left, right, bottom, top):
    return lambda x: (left < x[0]) & (x[0] < right) & (bottom < x[1]) & (x[1] < top)


def late_walls(x):
    return (side(1, 0)(x) | side(1, 1)(x)) & (x[0] > 1)


def channel(msh, speed=1):
    y = ufl.SpatialCoordinate(msh)[1]
    return ufl.as_vector([speed * y * (1 - y), 0])


def piecewise_target(n, msh=None):
    msh = msh or rectangle(4, 4 * n, n)
    target = [hdg.Target(1, on=lambda x: x[0] < 1), hdg.Target(0.6, on=lambda x: x[0] > 1)]
    return hdg.ControlProblem(msh, target=target, gamma=0.01, boundary=1)


def graetz_distributed(n, msh=None):
    """n is a multiple of 10, so that the mesh fits the regions."""
    msh = msh or rectangle(2.5, 5 * n // 2, n)
    return hdg.ControlProblem(
        msh,
        target=[
            hdg.Target(0.6, on=inside(0.2, 0.8, 0.3, 0.7)),
            hdg.Target(1.8, on=inside(1.2, 2.5, 0.3, 0.7)),
        ],
        gamma=0.01,
        diffusion=1 / 15,
        velocity=channel(msh),
        boundary=[hdg.Dirichlet(1, on=lambda x: x[0] < 1), hdg.Dirichlet(2, on=late_walls)],
    )


def graetz_flux(n, msh=None):
    """n is a multiple of 10 here too."""
    msh = msh or rectangle(3, 3 * n, n)
    return hdg.ControlProblem(
        msh,
        target=hdg.Target(2.5, on=[inside(1, 3, 0, 0.3), inside(1, 3, 0.7, 1)]),
        gamma=0.07,
        diffusion=1 / 12,
        velocity=channel(msh),
        boundary=[hdg.Dirichlet(1, on=lambda x: x[0] < 1)],
        control=hdg.FluxControl(on=late_walls),
    )


def sparse(n):
    msh = unit(2, n)
    target = mode(msh, 2, 2) * ufl.exp(2 * ufl.SpatialCoordinate(msh)[0]) / 6
    control = hdg.DistributedControl(lower=-30, upper=30, sparsity=1e-3)
    return hdg.ControlProblem(msh, target=target, gamma=1e-4, control=control)


def mother(n):
    msh = unit(2, n)
    return hdg.ControlProblem(msh, target=mode(msh, 1, 1) / (2 * np.pi**2), gamma=1e-3)


def inlet(n, **bounds):
    msh = rectangle(2, 2 * n, n)
    return hdg.ControlProblem(
        msh,
        target=ufl.SpatialCoordinate(msh)[1],
        gamma=0.05,
        diffusion=0.1,
        velocity=channel(msh, 4),
        boundary=[hdg.Dirichlet(0, on=[side(1, 0), side(1, 1)])],
        control=hdg.DirichletControl(on=side(0, 0), **bounds),
    )


def layers(n, diffusion=1e-3):
    """After Collis and Heinkenschloss: y = e(a) e(b), z = e(1 - a) e(1 - b), with layers in e."""

    def e(s):
        return s - (ufl.exp((s - 1) / diffusion) - small) / (1 - small)

    msh, small = unit(2, n), np.exp(-1 / diffusion)
    a, b = ufl.SpatialCoordinate(msh)
    data = {"diffusion": diffusion, "velocity": (0.5**0.5,) * 2, "gamma": 1}
    return hdg.manufacture(msh, state=e(a) * e(b), adjoint=e(1 - a) * e(1 - b), **data).problem


def layers_cost(diffusion=1e-3):
    """Half the squares of z and of y - target = diffusion laplace z + velocity . grad z."""
    s, weights = np.polynomial.legendre.leggauss(1000)
    s, weights = (s + 1) / 2, weights / 2
    layer = np.exp(-s / diffusion) / (1 - np.exp(-1 / diffusion))
    # z = f(a) f(b), and g = diffusion f'' + f' / sqrt 2.
    f = 1 - s - layer + np.exp(-1 / diffusion) / (1 - np.exp(-1 / diffusion))
    g = -layer / diffusion + (layer / diffusion - 1) / np.sqrt(2)
    ff, fg, gg = (weights @ product for product in (f * f, f * g, g * g))
    return ff * gg + fg**2 + ff**2 / 2


REFERENCES = {
    "mother problem": (mother, 1e-3 / (8 * (1 + 4e-3 * np.pi**4))),
    "piecewise target": (piecewise_target, 1.5831919e-1),
    "Graetz, distributed": (graetz_distributed, 1.784156e-3),
    "Graetz, flux control": (graetz_flux, 3.4795e-2),
    "sparse": (sparse, 2.50529e-2),
    "L shape": (l_shape, 0.986286653),
    "exact Dirichlet": (
        lambda n: control_samples.exact_dirichlet(unit(2, n))[0],
        np.pi**2 / 10 + np.pi**4 / 200,
    ),
    "inlet": (inlet, 0.183856112932),
    "bounded inlet": (lambda n: inlet(n, upper=0.9), 0.1863959),
    "plateau": (lambda n: control_samples.plateau(unit(2, n))[0], 0.03185568),
    "ceiling": (control_samples.ceiling, 0.078735),
    "three sensors": (control_samples.three_sensors, 0.0906681),
    "four heaters": (control_samples.four_heaters, 0.0692936923),
}
