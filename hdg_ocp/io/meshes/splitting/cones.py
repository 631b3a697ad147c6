"""Filling solids with tetrahedra: each is the cone from an apex over the triangles of its faces.

The apex is the solid's first vertex if that leaves no sliver. This is the pulling triangulation,
which gives three tetrahedra for a prism and six for a cube (Dompierre et al., 8th International
Meshing Roundtable, 1999). Otherwise it is the solid's middle, or else the centre of the largest
ball in its kernel, the set of points that see all faces.
"""

import numpy as np

from hdg_ocp.errors import InputError
from hdg_ocp.io.meshes.rows import number_rows
from hdg_ocp.io.meshes.splitting.faces import SLIVER_FROM_MIDDLE, SLIVER_FROM_VERTEX
from hdg_ocp.runtime.arrays import Array, Indices, Mask
from hdg_ocp.runtime.parallel import format_point

TRIANGLES_AT_ONCE = 100_000
# A kernel is empty if its largest ball has under this share of the solid's size.
NO_ROOM = 1e-9


def sides_to_reverse(points: Array, vertices: Indices, sizes: Indices, cells: Indices) -> Mask:
    """Which sides of polyhedra to reverse, so that those of each cell are all turned alike.

    ``vertices`` lists the vertices around all sides, and ``cells`` has the cell of each side.
    """
    from scipy.sparse import coo_array, csgraph  # Slow to load.

    side, ends = np.repeat(np.arange(len(sizes)), sizes), following(vertices, sizes)
    edges = np.column_stack([np.minimum(vertices, ends), np.maximum(vertices, ends), cells[side]])
    numbers = number_rows(edges)[0]
    if (is_open := np.bincount(numbers)[numbers] != 2).any():
        raise InputError(
            f"the faces of a polyhedron do not close up at "
            f"{format_point(points[vertices[is_open][0]])}: each of its edges must belong to two "
            "of them. Export the mesh again."
        )
    one, other = np.argsort(numbers).reshape(-1, 2).T
    # A graph of each side turned both ways. Those that agree run through their edge oppositely.
    clash = vertices[one] == vertices[other]
    rows, columns = 2 * side[one], 2 * side[other] + clash
    links = np.append(rows, rows ^ 1), np.append(columns, columns ^ 1)
    graph = coo_array((np.ones(len(links[0])), links), shape=(2 * len(sizes),) * 2)
    labels = csgraph.connected_components(graph, directed=False)[1]
    return labels[::2] > labels[1::2]


def following(vertices: Indices, sizes: Indices) -> Indices:
    """The next vertex after each, in a list of the vertices around polygons of these sizes."""
    ends, after = np.cumsum(sizes), np.roll(vertices, -1)
    after[ends - 1] = vertices[ends - sizes]
    return after


class Surfaces:
    """The closed surfaces of solids.

    Args:
        points: The coordinates of the nodes.
        triangles: The triangles of one solid after the other, in each solid all turned alike.
        cells: The solid of each triangle, counted from 0.

    Attributes:
        triangles: The same, with their normals pointing outwards.
        first_vertices: The lowest node of each solid.
        is_cone_from_vertex: Whether each solid's cone from that node is free of slivers.
    """

    def __init__(self, points: Array, triangles: Indices, cells: Indices) -> None:
        self._points, self.triangles, self.cells = points, triangles, cells
        self._starts = np.flatnonzero(np.diff(cells, prepend=-1))
        self.first_vertices = np.minimum.reduceat(triangles.min(axis=1), self._starts)
        volumes = self._volumes(points[self.first_vertices], self.away_from(self.first_vertices))
        is_inverted = (np.add.reduceat(np.nan_to_num(volumes), self._starts) < 0)[cells]
        triangles[is_inverted] = triangles[is_inverted, ::-1]
        volumes[is_inverted] *= -1
        self.is_cone_from_vertex = self._have_no_sliver(volumes, SLIVER_FROM_VERTEX)

    def away_from(self, apexes: Indices) -> Mask:
        """Which triangles do not touch the node that is the apex of their solid."""
        return (self.triangles != apexes[self.cells, None]).all(axis=1)

    def are_cones(self, apexes: Array) -> Mask:
        """Whether each solid is a cone from its first vertex, or from its point in ``apexes``."""
        volumes = self._volumes(apexes, ~self.is_cone_from_vertex[self.cells])
        return self.is_cone_from_vertex | self._have_no_sliver(volumes, SLIVER_FROM_MIDDLE)

    def _volumes(self, apexes: Array, chosen: Mask) -> Array:
        """Six times the signed volume of the cone over each chosen triangle, and else NaN."""
        volumes, rows = np.full(len(chosen), np.nan), np.flatnonzero(chosen)
        for start in range(0, len(rows), TRIANGLES_AT_ONCE):
            some = rows[start : start + TRIANGLES_AT_ONCE]
            a, b, c = self._points[self.triangles[some].T] - apexes[self.cells[some]]
            volumes[some] = np.einsum("tx,tx->t", a, np.cross(b - a, c - a))
        return volumes

    def _have_no_sliver(self, volumes: Array, share: float) -> Mask:
        """Whether all of each solid's tetrahedra have at least a share of their mean volume."""
        counts = np.add.reduceat(~np.isnan(volumes), self._starts, dtype=np.int64)
        total = np.add.reduceat(np.nan_to_num(volumes), self._starts)
        return counts * np.fmin.reduceat(volumes, self._starts) >= share * total

    def kernel_centres(self, chosen: Mask, middles: Array) -> tuple[Array, Mask]:
        """The Chebyshev centre of each chosen solid's kernel, and whether it has a kernel.

        One linear program maximises the sum of the radii r, with n . (a - centre) >= r for each
        triangle's unit normal n and vertex a.
        """
        from scipy.optimize import linprog  # Slow to load.
        from scipy.sparse import csr_array

        rows, count = chosen[self.cells], np.count_nonzero(chosen)
        solid = (np.cumsum(chosen) - 1)[self.cells[rows]]
        x = self._points[self.triangles[rows].T] - middles[self.cells[rows]]
        sizes = np.zeros(count)
        np.maximum.at(sizes, solid, np.abs(x).max(axis=(0, 2)))
        a, b, c = x / np.where(sizes > 0, sizes, 1)[solid, None]
        normals = np.cross(b - a, c - a)
        normals /= np.maximum(np.linalg.norm(normals, axis=1, keepdims=True), np.finfo(float).tiny)
        entries = np.column_stack([normals, np.ones(len(solid))]).ravel()
        columns = (4 * solid[:, None] + np.arange(4)).ravel()
        matrix = csr_array((entries, columns, 4 * np.arange(len(solid) + 1)))
        limits = (normals * a).sum(axis=1)
        found = linprog(np.tile([0, 0, 0, -1], count), matrix, limits, bounds=(-4, 4)).x
        centres, radii = found.reshape(-1, 4)[:, :3], found[3::4]
        return middles[chosen] + sizes[:, None] * centres, radii > NO_ROOM
