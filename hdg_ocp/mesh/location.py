"""Finding each rank's own points in a mesh that is spread over the ranks, and values there.

A point belongs to the cell that it lies deepest in, by its reference coordinates. DOLFINx's search
does not serve: it takes the first cell whose convex hull is within an absolute distance of 5e-8,
which is the wrong one if cells are small or curved.
"""

import itertools

import basix
import numpy as np
from dolfinx import fem, geometry, mesh

from hdg_ocp.condensation.broken import tabulate, values_of
from hdg_ocp.runtime import compat
from hdg_ocp.runtime.arrays import Array, Indices, Mask, solve_definite

# How far outside a cell a point may lie, as a share of the cell's diameter: by rounding, and
# because two meshes of one curved domain do not quite cover each other.
TOUCHING, NEAR = 1e-10, 0.2
# A polynomial is extrapolated by at most this share of its cell, which may be very thin.
EXTRAPOLATION = 0.5
# The relative error of a coordinate.
ROUNDING = 1e-14
NEWTON_STEPS, NEWTON_TOLERANCE = 20, 1e-9
POINTS_AT_ONCE = 10_000


class Location:
    """The cell, on any rank, of each of this rank's points. All methods are collective.

    Args:
        msh: The mesh, which may consist of facets.
        cells: The cells of this rank to search in.
        points: Three coordinates for each point.
        reach: How far outside a cell a point may lie, as a share of the cell's diameter.

    Attributes:
        is_found: Whether each point has a cell.
    """

    def __init__(self, msh: mesh.Mesh, cells: Indices, points: Array, reach: float = NEAR) -> None:
        self._mesh, self._points, self._cells = msh, points, cells.astype(np.int32)
        self._nodes = compat.geometry_dofmap(msh)
        self._ranks, self._found = np.full((2, len(points)), -1)
        self._distances = np.full(len(points), np.inf)
        x = msh.geometry.x[self._nodes[cells]]
        low, high = x.min(axis=1), x.max(axis=1)
        self._sizes = np.linalg.norm(high - low, axis=1)
        box = low.min(axis=0, initial=np.inf), high.max(axis=0, initial=-np.inf)
        self._boxes = msh.comm.allgather((*box, self._sizes.max(initial=0)))
        self._reach = reach
        self._rounding = ROUNDING * max(msh.comm.allgather(np.abs(x).max(initial=0)))
        self._search(np.arange(len(points)), TOUCHING)
        # The few points that lie in no cell so far get a wider search. Whatever the reach, a
        # curved cell may bulge out of the box of its nodes.
        is_curved = compat.coordinate_element(msh).degree > 1
        pending = np.flatnonzero(self._distances > self._rounding)
        self._search(pending, max(reach, NEAR) if is_curved else reach)
        self.is_found: Mask = self._ranks >= 0

    def values(self, function: fem.Function, points: Array | None = None) -> Array:
        """A broken function by point and component, and zero at points that have no cell.

        ``points`` replaces the points by others close to them, which keep their cells.
        """
        comm, size = self._mesh.comm, function.function_space.dofmap.bs
        points = self._points if points is None else points
        shares = [np.flatnonzero(self._ranks == rank) for rank in range(comm.size)]
        element, answers = function.ufl_element().basix_element, []
        for cells, x in comm.alltoall([(self._found[share], points[share]) for share in shares]):
            nodal, own = values_of(function, cells), np.empty((len(cells), size))
            for part in _batches(len(cells)):
                reference = _limited(self._mesh, self._pull_back(cells[part], x[part])[0])
                basis = tabulate(element, 0, reference)[0]
                own[part] = np.einsum("pn,pnc->pc", basis, nodal[part].reshape(*basis.shape, size))
            answers.append(own)
        values = np.zeros((len(points), size))
        for share, answer in zip(shares, comm.alltoall(answers), strict=True):
            values[share] = answer
        return values

    def _search(self, pending: Indices, margin: float) -> None:
        """Keep the best cell for each pending point, of those whose bounding box holds it.

        Each box is widened by ``margin`` times its diameter.
        """
        comm, x, shares = self._mesh.comm, self._points[pending], []
        for low, high, largest in self._boxes:
            padding = margin * largest + self._rounding
            shares.append(pending[((low - padding <= x) & (x <= high + padding)).all(axis=1)])
        requests = comm.alltoall([self._points[share] for share in shares])
        trees = self._trees(margin) if any(map(len, requests)) else []
        answers = comm.alltoall([self._nearest(trees, points) for points in requests])
        for rank, (share, (cells, distances)) in enumerate(zip(shares, answers, strict=True)):
            is_better = distances < self._distances[share]
            better = share[is_better]
            self._ranks[better], self._found[better] = rank, cells[is_better]
            self._distances[better] = distances[is_better]

    def _trees(self, margin: float) -> list[geometry.BoundingBoxTree]:
        """A bounding box tree for each class of cells, whose sizes differ by a factor of two.

        A tree has one padding. That of a graded mesh's largest cell would take in very many of
        its small ones.
        """
        msh, levels, trees = self._mesh, np.frexp(self._sizes)[1], []
        for level in np.unique(levels):
            cells, sizes = self._cells[levels == level], self._sizes[levels == level]
            padding = margin * sizes.max() + self._rounding
            trees.append(geometry.bb_tree(msh, msh.topology.dim, entities=cells, padding=padding))
        return trees

    def _nearest(
        self, trees: list[geometry.BoundingBoxTree], points: Array
    ) -> tuple[Indices, Array]:
        """This rank's best cell for each point, and the distance, infinite if none is in reach."""
        cells, distances = np.full(len(points), -1), np.full(len(points), np.inf)
        for tree, part in itertools.product(trees, _batches(len(points))):
            hits = geometry.compute_collisions_points(tree, points[part])
            candidates = np.array(hits.array)
            if not len(candidates):
                continue
            point = np.repeat(np.arange(part.start, part.stop), np.diff(hits.offsets))
            distance = self._pull_back(candidates, points[point])[1]
            np.minimum.at(distances, point, distance)
            is_best = distance == distances[point]
            cells[point[is_best]] = candidates[is_best]
        return cells, distances

    def _pull_back(self, cells: Indices, points: Array) -> tuple[Array, Array]:
        """Each point's reference coordinates, by Gauss-Newton, and its distance from its cell.

        The distance is negative inside a cell, and infinite if the cell is out of reach.
        """
        msh, gdim = self._mesh, self._mesh.geometry.dim
        element, corners = compat.coordinate_element(msh), basix.geometry(msh.basix_cell())
        x = msh.geometry.x[:, :gdim].take(self._nodes[cells].T, axis=0) - points[:, :gdim]
        low, high = x.min(axis=0), x.max(axis=0)  # x is by node, point and coordinate.
        tdim = corners.shape[1]
        if len(x) == tdim + 1:
            inverse = _inverse((x[1:] - x[0]).swapaxes(0, 1))
            reference = -np.einsum("pdx,px->pd", inverse, x[0])
            gap = x[0] + np.einsum("pd,dpx->px", reference, x[1:] - x[0])
        else:
            reference = np.tile(corners.mean(axis=0), (len(cells), 1))
            inverse, gap = np.empty((len(cells), tdim, gdim)), np.empty((len(cells), gdim))
            active = np.arange(len(cells))
            for _ in range(NEWTON_STEPS):
                table = tabulate(element, 1, reference[active]).swapaxes(0, 1)
                mapped = table @ x[:, active].swapaxes(0, 1)
                inverse[active] = own = _inverse(mapped[:, 1:])
                step = np.einsum("pdx,px->pd", own, mapped[:, 0])
                # Far outside, the map need not be one to one.
                moved = np.clip(reference[active] - step, -1, 2) - reference[active]
                gap[active] = mapped[:, 0] + np.einsum("pd,pdx->px", moved, mapped[:, 1:])
                reference[active] += moved
                is_moving = np.abs(moved).max(axis=1) > NEWTON_TOLERANCE
                if not (active := active[is_moving]).size:
                    break
            gap[active] = mapped[is_moving, 0]
        normals, offsets = _half_spaces(corners)
        slopes = np.linalg.norm(normals @ inverse, axis=2)
        with np.errstate(divide="ignore", invalid="ignore"):
            distance = np.nan_to_num((reference @ normals.T - offsets) / slopes, nan=np.inf)
        distance, off = distance.max(axis=1), np.linalg.norm(gap, axis=1)
        sizes = np.linalg.norm(high - low, axis=1)
        is_off = off > TOUCHING * sizes + self._rounding
        distance[is_off] = (np.maximum(distance, 0) + off)[is_off]
        # Beyond a sharp corner, the planes of the facets are nearer than the cell.
        from_box = np.maximum(low, -high).max(axis=1)
        distance = np.where(distance > self._rounding, np.maximum(distance, from_box), distance)
        return reference, np.where(
            distance <= self._reach * sizes + self._rounding, distance, np.inf
        )


def _batches(count: int) -> list[slice]:
    starts = range(0, count, POINTS_AT_ONCE)
    return [slice(start, min(start + POINTS_AT_ONCE, count)) for start in starts]


def _inverse(tangents: Array) -> Array:
    """The gradients of the reference coordinates, for tangents by point, axis and coordinate."""
    if tangents.shape[1] < tangents.shape[2]:
        return solve_definite(tangents @ tangents.swapaxes(1, 2), tangents)
    if tangents.shape[1] == 2:
        cofactors = tangents[:, ::-1, ::-1] * np.array([[1, -1], [-1, 1]])
    else:
        cofactors = np.cross(tangents[:, [1, 2, 0]], tangents[:, [2, 0, 1]])
    determinant = np.einsum("px,px->p", tangents[:, 0], cofactors[:, 0])
    return cofactors / np.where(determinant == 0, np.inf, determinant)[:, None, None]


def _half_spaces(corners: Array) -> tuple[Array, Array]:
    """The rows n and numbers c for which a reference cell is the set where n . X <= c."""
    tdim = corners.shape[1]
    upper = np.ones((1, tdim)) if len(corners) == tdim + 1 else np.eye(tdim)
    return np.vstack([-np.eye(tdim), upper]), np.append(np.zeros(tdim), np.ones(len(upper)))


def _limited(msh: mesh.Mesh, reference: Array) -> Array:
    """Reference points, with those far outside the cell moved towards its middle."""
    corners = basix.geometry(msh.basix_cell())
    (normals, offsets), middle = _half_spaces(corners), corners.mean(axis=0)
    shares = (reference - middle) @ normals.T / (offsets + EXTRAPOLATION - normals @ middle)
    return middle + (reference - middle) / shares.max(axis=1, initial=1, keepdims=True)
