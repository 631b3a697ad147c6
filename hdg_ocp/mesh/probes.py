"""Finding points in the mesh, with a result that does not depend on the ranks."""

from typing import Any

from mpi4py import MPI

import basix
import numpy as np
from dolfinx import fem, geometry, mesh

from hdg_ocp.condensation.broken import tabulate, values_of
from hdg_ocp.condensation.grid import Grid
from hdg_ocp.errors import InputError
from hdg_ocp.mesh.region import Region
from hdg_ocp.runtime import compat
from hdg_ocp.runtime.arrays import Array, Indices
from hdg_ocp.runtime.parallel import collective, format_point

# Distances, as shares of a cell. Cells within the first of the nearest one touch a point too. The
# others are how far outside a point may lie: curved cells only approximate the true boundary.
TOUCHING, OUTSIDE_STRAIGHT, OUTSIDE_CURVED = 1e-8, 1e-6, 2e-3
NEWTON_STEPS = 20
# Facets whose normals differ by more than this many degrees meet at an edge, not on a round wall.
ROUND_DEGREES = 61


class PointsOutside(InputError):
    """Some points do not lie in the mesh. ``lost`` holds their numbers."""

    lost: Indices


def checked_points(grid: Grid, given: Any, name: str) -> Array:
    """A row of three coordinates for each point, which all ranks must give alike."""
    advice = f"Give a row of {grid.tdim} coordinates for each point."
    with collective(grid.comm):
        try:
            points = np.array(given, dtype=np.float64, ndmin=2)
        except (TypeError, ValueError):
            raise InputError(f"{name} is no array of numbers. {advice}") from None
        points = points.reshape(0, 3) if points.size == 0 else points
        if points.ndim != 2 or not grid.tdim <= points.shape[1] <= 3:
            raise InputError(f"{name} has the shape {np.shape(given)}. {advice}")
        if not np.isfinite(points).all():
            raise InputError(f"{name} holds NaN or infinity. {advice}")
        if points[:, grid.tdim :].any():
            raise InputError(f"{name} has a third coordinate, but the mesh is 2D. {advice}")
    points = np.pad(points, ((0, 0), (0, 3 - points.shape[1])))
    if not grid.comm.allreduce(np.array_equal(points, grid.comm.bcast(points)), op=MPI.LAND):
        raise InputError(f"{name} differs between the ranks. Give each of them all the points.")
    return points


class Probes:
    """Points, and the *contacts*: the pairs of a point and an owned cell that touches it.

    Args:
        grid: The mesh.
        points: A row of three coordinates for each point, the same on all ranks.
        name: The name of the points, for errors.
        facets: Look for the points on these facets, in place of the cells.

    Attributes:
        point, cell: The point and the cell of each contact.
        counts: For each point, its contacts on all ranks.
    """

    def __init__(self, grid: Grid, points: Array, name: str, facets: Region | None = None) -> None:
        self._comm = grid.comm
        grid.follow_geometry()
        cells: Indices = np.arange(grid.num_cells)
        msh = grid.mesh
        if facets is not None:
            msh, cells = grid.facet_mesh, facets.rows(grid)[facets.counted(grid)]
        is_curved = compat.coordinate_element(msh).degree > 1
        point, cell = _candidates(msh, cells.astype(np.int32), points, 0.25 if is_curved else 1e-5)
        reference, distance = _pull_back(msh, cell, points[point])
        nearest = np.full(len(points), np.inf)
        np.minimum.at(nearest, point, distance)
        grid.comm.Allreduce(MPI.IN_PLACE, nearest, op=MPI.MIN)
        lost = np.flatnonzero(nearest > (OUTSIDE_CURVED if is_curved else OUTSIDE_STRAIGHT))
        if lost.size:
            where = "outside the mesh" if facets is None else "on none of this field's facets"
            error = PointsOutside(
                f"{name}[{lost[0]}] = {format_point(points[lost[0], : grid.tdim])} lies {where}"
                + (f", as do {lost.size - 1} more" if lost.size > 1 else "")
                + f". The mesh spans {grid.describe_extent()}: check the point and its unit."
            )
            error.lost = lost
            raise error
        touches = distance <= nearest[point] + TOUCHING
        self.point, self.cell, self._reference = point[touches], cell[touches], reference[touches]
        self.counts = self._comm.allreduce(np.bincount(self.point, minlength=len(points)))

    def basis(self, element: Any) -> Array:
        """The values of a scalar Basix element's functions at each contact."""
        return tabulate(element, 0, self._reference)[0]

    def mean(self, values: Array) -> Array:
        """For each point, the mean of values that are given by contact."""
        sums = np.zeros((len(self.counts), *values.shape[1:]))
        np.add.at(sums, self.point, values)
        self._comm.Allreduce(MPI.IN_PLACE, sums)
        return (sums.T / self.counts).T

    def __call__(self, function: fem.Function) -> Array:
        """A broken function at the points."""
        basis = self.basis(function.ufl_element().basix_element)
        values = values_of(function, self.cell).reshape(*basis.shape, *function.ufl_shape)
        return self.mean(np.einsum("cn,cn...->c...", basis, values))


def onto_round_walls(grid: Grid, points: Array, lost: Indices) -> Array:
    """Some points, with those ``lost`` ones moved onto the mesh that a round wall may pass through.

    Such a wall bulges over a straight facet by about an eighth of the depth to which the facet's
    neighbours fall away behind it. Twice that is allowed, so nothing on a flat wall. Collective.
    """
    if compat.coordinate_element(grid.mesh).degree > 1:
        return points
    cells, sides = np.nonzero(grid.on_boundary[grid.cell_facets])
    facets = grid.cell_facets[cells, sides]
    corners = grid.corners(grid.tdim - 1, facets)
    normals = _normals(corners, corners[:, 0] - grid.corners(grid.tdim, cells).mean(axis=1))

    # For each point, this rank's nearest facet: the distance, the foot, the normal and the corners.
    msh, own = grid.facet_mesh, np.full((len(lost), 7 + 3 * corners.shape[1]), np.inf)
    rows = grid.facet_cells[facets].astype(np.int32)
    point, row = _candidates(msh, rows, points[lost], 0.25)
    if len(point):
        facet = np.argsort(rows)[np.searchsorted(np.sort(rows), row)]
        reference = _pull_back(msh, row, points[lost][point])[0].clip(0, 1)
        if corners.shape[1] == 3:
            reference /= np.maximum(reference.sum(axis=1, keepdims=True), 1)
        basis = tabulate(compat.coordinate_element(msh), 0, reference)[0]
        feet = np.einsum("cn,cnx->cx", basis, corners[facet])
        distances = np.linalg.norm(feet - points[lost][point], axis=1)
        found = np.column_stack(
            [distances, feet, normals[facet], corners[facet].reshape(len(facet), -1)]
        )
        order = np.lexsort((distances, point))
        near, first = np.unique(point[order], return_index=True)
        own[near] = found[order[first]]
    every = np.array(grid.comm.allgather(own))
    best = every[every[:, :, 0].argmin(axis=0), np.arange(len(lost))]
    lost, best = lost[is_near := np.isfinite(best[:, 0])], best[is_near]

    theirs = best[:, 7:].reshape(len(best), corners.shape[1], 3)
    depths = _fall_of_neighbours(theirs, best[:, 4:7], corners, normals)
    grid.comm.Allreduce(MPI.IN_PLACE, depths, op=MPI.MAX)
    moved, is_on_wall = points.copy(), best[:, 0] <= depths / 4
    moved[lost[is_on_wall]] = best[is_on_wall, 1:4]
    return moved


def _normals(corners: Array, outward: Array) -> Array:
    """The unit normals of some straight facets, on the side of some directions."""
    second = corners[:, 2] - corners[:, 0] if corners.shape[1] > 2 else np.array([0, 0, 1.0])
    normals = np.cross(corners[:, 1] - corners[:, 0], second)
    signs = np.sign((normals * outward).sum(axis=1))
    return normals * (signs / np.linalg.norm(normals, axis=1))[:, None]


def _fall_of_neighbours(corners: Array, normals: Array, others: Array, theirs: Array) -> Array:
    """For some facets, how far the ``others`` that continue each of them reach behind its plane.

    A neighbour shares a corner, and one that is smaller counts as if it were as large.
    """
    from scipy import sparse  # Slow to load.

    both, depths = np.concatenate([corners, others]), np.zeros(len(corners))
    if not (len(corners) and len(others)):
        return depths
    vertices = np.unique(both.reshape(-1, 3), axis=0, return_inverse=True)[1].ravel()
    starts = both.shape[1] * np.arange(len(both) + 1)
    incidence = sparse.csr_array((np.ones(len(vertices)), vertices, starts))
    facet, other = (incidence[: len(corners)] @ incidence[len(corners) :].T).nonzero()
    behind = np.einsum("cnx,cx->cn", corners[facet, :1] - others[other], normals[facet]).max(axis=1)
    sizes = np.linalg.norm(np.ptp(both, axis=1), axis=1)
    behind *= np.maximum(sizes[facet] / sizes[len(corners) + other], 1)
    is_round = (normals[facet] * theirs[other]).sum(axis=1) > np.cos(np.radians(ROUND_DEGREES))
    np.maximum.at(depths, facet[is_round], behind[is_round])
    return depths


def _candidates(msh: mesh.Mesh, cells: Any, points: Array, margin: float) -> tuple[Any, Any]:
    """The pairs of a point and a cell whose box, with a margin in cells, holds the point."""
    if len(cells) == 0 or len(points) == 0:
        return np.empty(0, dtype=np.int32), np.empty(0, dtype=np.int32)
    dim = msh.topology.dim
    tree = geometry.bb_tree(msh, dim, entities=cells, padding=margin * msh.h(dim, cells).max())
    found = geometry.compute_collisions_points(tree, points)
    return np.repeat(np.arange(len(points)), np.diff(found.offsets)), np.array(found.array)


def _pull_back(msh: mesh.Mesh, cells: Any, points: Array) -> tuple[Array, Array]:
    """Each point's reference coordinates in its cell, and its distance from that, in cells.

    DOLFINx's own pull-back takes one cell at a time, and raises for a point that is far away.
    """
    element = compat.coordinate_element(msh)
    corners = basix.geometry(msh.basix_cell())
    x = msh.geometry.x[compat.geometry_dofmap(msh)[cells]] - points[:, None]
    reference = np.tile(corners.mean(axis=0), (len(cells), 1))
    for _ in range(NEWTON_STEPS):
        gap, *tangents = np.einsum("dcn,cnx->dcx", tabulate(element, 1, reference), x)
        step = (np.linalg.pinv(np.stack(tangents, axis=2)) @ gap[..., None])[..., 0]
        reference = np.clip(reference - step, -1, 2)
        if not (np.abs(step) > 1e-13).any():
            break
    gap = np.einsum("cn,cnx->cx", tabulate(element, 0, reference)[0], x)
    is_simplex = len(corners) == corners.shape[1] + 1
    farthest = reference.sum(axis=1) if is_simplex else reference.max(axis=1)
    off_cell = np.linalg.norm(gap, axis=1) / np.ptp(x, axis=1).max(axis=1)
    return reference, np.max([-reference.min(axis=1), farthest - 1, off_cell], axis=0)
