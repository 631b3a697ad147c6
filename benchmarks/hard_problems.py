"""Ordinary problems that are hard for an iterative solver. The tests solve small versions of them.

Each is a function of the dimension and of n, the number of cells along a side of a square
or cube. Other shapes have about as many cells.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import hdg_ocp as hdg
from hdg_ocp import ControlProblem

Pointwise = Callable[[np.ndarray], np.ndarray]
CUBES = {2: mesh.CellType.quadrilateral, 3: mesh.CellType.hexahedron}


def box(*counts: int, cubes: bool = False) -> mesh.Mesh:
    """The unit square or cube."""
    create = mesh.create_unit_square if len(counts) == 2 else mesh.create_unit_cube
    return create(MPI.COMM_WORLD, *counts, *[CUBES[len(counts)]] * cubes)


def wall(axis: int, place: float = 0) -> Pointwise:
    """A side of a box."""
    return lambda x: abs(x[axis] - place) < 1e-13


def by_cell(msh: mesh.Mesh, values: Pointwise) -> fem.Function:
    """A material that is constant in each cell."""
    material = fem.Function(fem.functionspace(msh, ("DG", 0)))
    material.interpolate(values)
    return material


def plain(msh: mesh.Mesh, **data: Any) -> ControlProblem:
    """A straight flow, and a target that does not vanish on the boundary."""
    x, velocity = ufl.SpatialCoordinate(msh), (1, 0.6, 0.3)[: msh.topology.dim]
    usual = {"gamma": 1, "target": ufl.sin(3 * x[0]) + x[1], "velocity": velocity}
    return ControlProblem(msh, **usual | data)


def uniform(dim: int, n: int, **data: Any) -> ControlProblem:
    """That problem on a regular mesh."""
    return plain(box(*[n] * dim), **data)


def channel(dim: int, n: int, cubes: bool = False) -> ControlProblem:
    """A channel or duct that is heated through its floor, on cells graded towards its walls."""
    counts = (2 * n, n // 2) if dim == 2 else (3 * n // 2, 3 * n // 4, 3 * n // 4)
    msh = box(*counts, cubes=cubes)
    points, grading = msh.geometry.x, 3 if dim == 2 else 2.5
    points[:, 0] *= 4
    points[:, 1:dim] = (1 + np.tanh(grading * (2 * points[:, 1:dim] - 1)) / np.tanh(grading)) / 2
    x = ufl.SpatialCoordinate(msh)
    speed = ufl.product([4 * x[i] * (1 - x[i]) for i in range(1, dim)])
    data = {"target": hdg.Target(1, on=lambda x: x[0] > 2), "gamma": 1e-2, "diffusion": 0.1}
    return ControlProblem(
        msh,
        velocity=ufl.as_vector([speed] + [0] * (dim - 1)),
        boundary=[hdg.Dirichlet(0, on=wall(0))],
        control=hdg.FluxControl(on=wall(1)),
        **(data if dim == 2 else {"target": 1, "gamma": 1e-3, "diffusion": 1e-2}),
    )


def board(dim: int, n: int) -> ControlProblem:
    """Copper pads that touch at their corners in a laminate, in SI units."""
    msh = box(*[n] * dim)
    pads = by_cell(msh, lambda x: np.where(np.floor(8 * x).sum(axis=0) % 2, 400, 0.3))
    msh.geometry.x[:] *= 0.1
    return ControlProblem(msh, target=20, gamma=1e-12, diffusion=pads, boundary=[hdg.Robin(50, 0)])


def checkerboard(dim: int, n: int) -> ControlProblem:
    """A diffusion of 1 and 1e4 on 4^d boxes."""
    msh = box(*[n] * dim)
    return plain(msh, diffusion=by_cell(msh, lambda x: 1e4 ** (np.floor(4 * x).sum(axis=0) % 2)))


def conductor(msh: mesh.Mesh, conductivity: Pointwise) -> ControlProblem:
    """A body that is cooled through one side."""
    cold, material = hdg.Dirichlet(0, on=wall(0)), by_cell(msh, conductivity)
    return ControlProblem(msh, target=1, gamma=1e-2, diffusion=material, boundary=[cold])


def rock(dim: int, n: int, seed: int = 7) -> ControlProblem:
    """A log-normal conductivity on 32^2 or 8^3 boxes, with a deviation of 3 in its logarithm."""
    boxes = 32 if dim == 2 else 8
    values = np.exp(3 * np.random.default_rng(seed).standard_normal((boxes,) * 3))
    return conductor(box(*[n] * dim), lambda x: values[tuple((boxes * x).astype(int))])


def coat(dim: int, n: int) -> ControlProblem:
    """A quarter of the cells make a coat of thickness 0.001 that conducts 1000 times better."""
    msh = box(*[n] * dim)
    msh.geometry.x[:, 1] = np.interp(msh.geometry.x[:, 1], [0, 0.75, 1], [0, 1, 1.001])
    return conductor(msh, lambda x: np.where(x[1] > 1, 1e3, 1))


def fibres(dim: int, n: int) -> ControlProblem:
    """Fibres at an angle to the mesh conduct 1000 times better along than across."""
    direction = np.array([2, -1, 1])[:dim]
    along = np.outer(direction, direction) / (direction @ direction)
    tensor = ufl.as_matrix((along + (np.eye(dim) - along) / 1000).tolist())
    return ControlProblem(box(*[n] * dim), target=1, gamma=1e-2, diffusion=tensor)


def flat_cells(dim: int, n: int) -> ControlProblem:
    """Cells of 1:100."""
    msh = box(*[n] * dim)
    msh.geometry.x[:, 1] /= 100
    return plain(msh)


def distorted(dim: int, n: int) -> ControlProblem:
    """Quadrilaterals or hexahedra whose inner vertices are moved by up to a quarter of a cell."""
    msh = box(*[n] * dim, cubes=True)
    points, steps = msh.geometry.x, np.random.default_rng(1).uniform(-1, 1, ((n + 1) ** dim, 3))
    points += steps[msh.geometry.input_global_indices] * (abs(points - 0.5) < 0.499) / (4 * n)
    return plain(msh)


def refined(dim: int, n: int) -> ControlProblem:
    """The cells around the centre are halved 12 or 6 times."""
    msh = box(*[n // 2] * dim)
    for level in range(12 if dim == 2 else 6):
        msh.topology.create_entities(1)
        near = partial(lambda r, x: np.linalg.norm(x[:dim] - 0.5, axis=0) < r, 0.2 / 2**level)
        msh = mesh.refine(msh, mesh.locate_entities(msh, 1, near))[0]
    return plain(msh, gamma=1e-3)


def apart(dim: int, n: int) -> ControlProblem:
    """A cheap heater at one end, and the target at the other."""
    return ControlProblem(
        box(*[n] * dim),
        gamma=1e-8,
        target=hdg.Target(1, on=lambda x: x[0] > 0.75),
        control=hdg.DistributedControl(on=lambda x: x[0] < 0.25),
        boundary=[hdg.Robin(1, 0)],
    )


def cheap_wall(dim: int, n: int) -> ControlProblem:
    """A cheap flux control."""
    msh = box(*[n] * dim)
    return ControlProblem(
        msh,
        gamma=1e-8,
        target=1 + ufl.sin(3 * ufl.SpatialCoordinate(msh)[1]),
        control=hdg.FluxControl(on=wall(0)),
        boundary=[hdg.Dirichlet(0, on=wall(0, 1))],
    )


def sensors(dim: int, n: int) -> ControlProblem:
    """Three sensors, of which one is on a vertex."""
    points = np.array([(0.25, 0.25, 0.5), (0.7, 0.4, 0.31), (0.4, 0.8, 0.77)])[:, :dim]
    return uniform(dim, n, target=hdg.PointTarget(points, [1, -0.5, 0.5]))


def three_controls(dim: int, n: int) -> ControlProblem:
    """The value on one wall, the flux through another, and the amplitudes of two heaters."""
    controls = [
        hdg.DirichletControl(on=wall(0)),
        hdg.FluxControl(on=wall(1)),
        hdg.DistributedControl(shapes=[1, lambda x: x[0]]),
    ]
    return uniform(dim, n, control=controls, boundary=[hdg.Dirichlet(0, on=wall(0, 1))])


def ceiling(dim: int, n: int) -> ControlProblem:
    """A bound on the state below the target."""
    return uniform(dim, n, source=20, constraints=hdg.StateBounds(upper=1))


Builder = Callable[[int, int], ControlProblem]

MATERIALS_AND_MESHES: dict[str, Builder] = {
    "channel": channel,
    "channel, quadrilaterals or hexahedra": partial(channel, cubes=True),
    "board": board,
    "checkerboard": checkerboard,
    "rock": rock,
    "coat": coat,
    "fibres": fibres,
    "flat cells": flat_cells,
    "distorted": distorted,
    "refined": refined,
    "apart": apart,
    "cheap wall": cheap_wall,
}
# These are solved for each gamma.
TERMS: dict[str, Builder] = {
    "Dirichlet control": partial(uniform, control=hdg.DirichletControl()),
    "three controls": three_controls,
    "sensors": sensors,
    "bound on the state": ceiling,
}
