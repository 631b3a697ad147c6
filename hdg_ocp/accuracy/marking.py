"""Choosing the next mesh.

A pass marks in bulk (Dörfler): it splits the fewest cells that hold half the error. That gains one
level at a corner, which needs many, and a solve for each would be slow. So the children get a
predicted share of their ancestor's error, and passes repeat until the mesh has grown enough.
"""

from mpi4py import MPI

import numpy as np
from dolfinx import mesh

from hdg_ocp.accuracy.refinement import Refinement, corners_of, split, sum_at_vertices
from hdg_ocp.accuracy.smoothness import Roughness
from hdg_ocp.condensation.grid import Grid
from hdg_ocp.runtime.arrays import Array, Mask
from hdg_ocp.runtime.parallel import anywhere

BULK = 0.5
# From one solve to the next, the mesh grows by a factor within this range.
LEAST_GROWTH, MOST_GROWTH = 1.1, 4
MAX_PASSES = 14
# No cell is split that is smaller than this share of its coordinates: rounding would distort it.
SMALLEST = 1e-8


def refined(
    grid: Grid, errors: Array, rough: Roughness, degree: int, goal: float, max_facets: float
) -> Refinement | None:
    """A finer mesh on which the errors may add up to the goal. None if there is no room for one.

    Args:
        grid: The mesh.
        errors: The indicator of each owned cell.
        rough: Where the solution is singular.
        degree: That of the fields.
        goal: The sum to aim at.
        max_facets: The most facets that the new mesh may have.
    """
    comm, dim, first = grid.comm, grid.tdim, grid.facet_map.size_global
    if max_facets < LEAST_GROWTH * first:
        return None
    wanted = min(MOST_GROWTH * first, max_facets)
    predict = _Prediction(grid, errors, rough, degree)
    msh, ancestors, facets = grid.given_mesh, np.arange(grid.num_cells), first
    # About so many facets come with a marked cell, with those of its neighbours.
    added = 4**dim
    for _ in range(MAX_PASSES):
        corners = corners_of(msh)
        shares = predict(corners, ancestors)
        is_enough = comm.allreduce(shares.sum()) <= goal and facets >= LEAST_GROWTH * first
        room = (wanted - facets) / added
        if is_enough or facets - first > 0.85 * (wanted - first):
            break
        shares[np.ptp(corners, axis=1).max(axis=1) < SMALLEST * abs(corners).max(axis=(1, 2))] = 0
        if not anywhere(comm, marked := _bulk(comm, shares, room)):
            break
        finer, parents = split(msh, marked)
        if _facets(finer) > max_facets:
            added *= 3
            continue
        msh, ancestors, facets = finer, ancestors[parents], _facets(finer)
    return None if facets == first else Refinement(grid, msh, ancestors)


class _Prediction:
    """The errors of cells within those of a mesh.

    A smooth cell's error falls as h^(2k + 2), and a rough one's at most as h^4. At a singular
    point it gathers in the children there, which keep as much as at the tip of a crack.
    """

    def __init__(self, grid: Grid, errors: Array, rough: Roughness, degree: int) -> None:
        corners, is_rough = corners_of(grid.mesh), rough.decay > 0
        self._peaks = corners[np.arange(grid.num_cells), rough.vertex]
        at_point = is_rough & _is_agreed(grid, errors, rough)
        order = 2 * degree + 2
        self._power = grid.tdim + np.where(is_rough & ~at_point, min(order, 4), order)
        self._focus = np.where(at_point, self._power - (grid.tdim - 1), 0)
        self._errors, (self._sizes, self._distances) = errors, self._measure(corners, slice(None))

    def _measure(self, corners: Array, ancestors: np.ndarray | slice) -> tuple[Array, Array]:
        sizes = abs(np.linalg.det(corners[:, 1:] - corners[:, :1])) ** (1 / corners.shape[2])
        return sizes, np.linalg.norm(corners - self._peaks[ancestors, None], axis=2).max(axis=1)

    def __call__(self, corners: Array, ancestors: np.ndarray) -> Array:
        sizes, distances = self._measure(corners, ancestors)
        nearer = (self._distances[ancestors] / distances) ** self._focus[ancestors]
        smaller = (sizes / self._sizes[ancestors]) ** self._power[ancestors]
        return self._errors[ancestors] * smaller * nearer


def _is_agreed(grid: Grid, errors: Array, rough: Roughness) -> Mask:
    """Whether the cells around a cell's peak have theirs there too, unlike along a layer."""
    vertices = grid.connectivity(grid.tdim, 0)[: grid.num_cells]
    peaks = vertices[np.arange(grid.num_cells), rough.vertex]
    around = sum_at_vertices(grid, vertices, errors[:, None, None])
    return (sum_at_vertices(grid, peaks, errors[:, None]) > 0.9 * around)[peaks, 0]


def _bulk(comm: MPI.Comm, shares: Array, room: float) -> Mask:
    """The cells with the largest shares, until they hold the bulk or are too many."""
    largest = comm.allreduce(shares.max(initial=0), op=MPI.MAX)
    # Classes of nearly equal shares take the place of sorting across the ranks.
    classes = (-16 * np.log2(np.maximum(shares / (largest or 1), 2.0**-60)) + 0.5).astype(int)
    sums, counts = (comm.allreduce(np.bincount(classes, w, 961)).cumsum() for w in (shares, None))
    last = min(np.searchsorted(sums, BULK * sums[-1]), max(np.searchsorted(counts, room) - 1, 0))
    return (classes <= last) & (shares > 0)


def _facets(msh: mesh.Mesh) -> int:
    msh.topology.create_entities(msh.topology.dim - 1)
    return msh.topology.index_map(msh.topology.dim - 1).size_global
