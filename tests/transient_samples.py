"""Problems in time, with optimal costs from continuous elements of high degree and Radau IIA."""

from mpi4py import MPI

import numpy as np
from dolfinx import mesh
from numpy import pi, sin

import hdg_ocp as h


def square(n, grading=1, cell=mesh.CellType.triangle):
    """The unit square. With a grading above 1, its cells shrink towards the boundary."""
    msh = mesh.create_unit_square(MPI.COMM_WORLD, n, n, cell)
    x = msh.geometry.x[:, :2]
    x[:] = 0.5 + np.sign(x - 0.5) * (1 - (1 - abs(2 * x - 1)) ** grading) / 2
    return msh


def s(m, n, x):
    return sin(m * pi * x[0]) * sin(n * pi * x[1])


def problem(msh, **data):
    return h.TransientProblem(msh, **{"duration": 1, "gamma": 0.01, "diffusion": 0.1, **data})


def tracking(msh, **data):
    def target(x, t):
        return t * s(1, 1, x) + sin(pi * t) * s(2, 1, x)

    return problem(
        msh, **{"capacity": 2, "initial": lambda x: s(1, 1, x), "target": target, **data}
    )


def final(msh, **data):
    return tracking(msh, target=h.FinalTarget(lambda x: s(2, 1, x), weight=3), **data)


def heater(msh, **data):
    def is_heated(x):
        return (abs(x[0] - 0.375) < 0.125 + 1e-9) & (abs(x[1] - 0.5) < 0.25 + 1e-9)

    return problem(
        msh,
        diffusion=0.05,
        velocity=lambda x: (4 * x[1] * (1 - x[1]), 0),
        boundary=[h.Dirichlet(lambda x, t: sin(pi * t) ** 2, on=lambda x: x[0] < 1e-9)],
        control=h.DistributedControl(on=is_heated),
        target=h.Target(lambda x, t: t, on=lambda x: x[0] > 0.5 - 1e-9),
        **data,
    )


def bounded(msh, **data):
    control = h.DistributedControl(lower=-2, upper=3)
    return problem(msh, target=lambda x, t: sin(2 * pi * t) * s(1, 1, x), control=control, **data)


def layer(msh, **data):
    return problem(msh, initial=1, target=0, **data)


def bump(x):
    return np.cos(pi * x[0] / 2) * np.cos(pi * x[1] / 2)


EIGENVALUE, PRICE = pi**2 / 2, 0.05


def exact_state(t):
    """After Güttel and Pearson. This and the adjoint are multiples of the bump."""
    return (np.e / EIGENVALUE - np.exp(t) / (1 + EIGENVALUE)) / PRICE


def exact_adjoint(t):
    return np.e - np.exp(t)


def exact(msh):
    """It stretches the unit square to (-1, 1)^2."""
    msh.geometry.x[:, :2] = 2 * msh.geometry.x[:, :2] - 1

    def target(x, t):
        return bump(x) * (exact_state(t) + EIGENVALUE * np.e + (1 - EIGENVALUE) * np.exp(t))

    data = {"initial": lambda x: bump(x) * exact_state(0), "target": target}
    return problem(msh, diffusion=1, gamma=PRICE, **data)


COSTS = {
    tracking: 0.04094271281,
    final: 0.02485297946,
    heater: 0.025304905,
    bounded: 0.0192748,
    layer: 0.0309731338,
    exact: 36.425798143,
}
