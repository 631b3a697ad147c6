"""Problems with other controls, sensors and bounds on the state, and their optimal costs.

The costs are exact, or were computed by continuous Gauss-Lobatto elements of degree 3 to 10 on
graded tensor meshes, with a code that shares nothing with this package.
"""

import numpy as np
import ufl
from dolfinx import mesh
from problem_samples import COMM, side, unit
from ufl import pi, sin

import hdg_ocp as hdg


def mode(msh, m, n):
    a, b = ufl.SpatialCoordinate(msh)
    return sin(m * pi * a) * sin(n * pi * b)


def exact_dirichlet(msh):
    """The problem, with its exact state, which is the control too, and its adjoint."""
    a, b = ufl.SpatialCoordinate(msh)
    w, bump = sin(pi * a) + sin(pi * b), mode(msh, 1, 1)
    data = {"source": pi**3 * w, "target": pi * w + 0.2 * pi**2 * bump, "gamma": 0.1}
    return hdg.ControlProblem(msh, control=hdg.DirichletControl(), **data), pi * w, 0.1 * bump


def inlet(n, **bounds):
    """The mesh is graded towards the corners, at which the control meets the walls."""
    msh = mesh.create_rectangle(COMM, [(0, 0), (2, 1)], (n, n))
    x = msh.geometry.x
    x[:, 0], x[:, 1] = x[:, 0] ** 3 / 4, np.sin(np.pi / 2 * x[:, 1]) ** 2
    b = ufl.SpatialCoordinate(msh)[1]
    return hdg.ControlProblem(
        msh,
        target=b,
        gamma=0.05,
        diffusion=0.1,
        velocity=(4 * b * (1 - b), 0),
        boundary=[hdg.Dirichlet(0, on=[side(1, 0), side(1, 1)])],
        control=hdg.DirichletControl(on=side(0, 0), **bounds),
    )


def plateau(msh):
    a = ufl.SpatialCoordinate(msh)[0]
    r = ufl.min_value(1, 3 * ufl.min_value(a, 1 - a))
    state, walls = 2 * r - 2 * r**3 + r**4, hdg.Dirichlet(0, on=[side(0, 0), side(0, 1)])
    data = {"gamma": 1e-4, "boundary": [walls], "constraints": hdg.StateBounds(upper=1)}
    return hdg.ControlProblem(msh, target=state + 0.1944, **data), state


def ceiling(n):
    msh, limit = unit(2, n), hdg.StateBounds(upper=1)
    return hdg.ControlProblem(msh, target=2 * mode(msh, 1, 1), gamma=1e-4, constraints=limit)


def three_sensors(n):
    sensors = hdg.PointTarget([(0.25, 0.25), (0.7, 0.4), (0.4, 0.8)], [1, -0.5, 0.5], [1, 2, 0.5])
    data = {"diffusion": 0.2, "velocity": (1, 0.5), "gamma": 0.01}
    return hdg.ControlProblem(unit(2, n), target=sensors, **data)


def bell(centre, sharpness=40):
    return lambda x: np.exp(-sharpness * sum((x[i] - c) ** 2 for i, c in enumerate(centre)))


def four_heaters(n):
    msh = unit(2, n)
    shapes = [bell(c) for c in [(0.25, 0.3), (0.75, 0.3), (0.25, 0.7), (0.75, 0.7)]]
    return hdg.ControlProblem(
        msh,
        target=mode(msh, 2, 1) + ufl.SpatialCoordinate(msh)[1] / 2,
        gamma=1e-4,
        diffusion=0.1,
        velocity=(1, 0.5),
        control=hdg.DistributedControl(shapes=shapes, lower=-9, upper=7),
    )
