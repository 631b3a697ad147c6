"""Cutting polygons into triangles: the faces of solids, or the cells of a flat mesh.

A polygon becomes the fan from its first vertex if that has no sliver, or else the fan around its
middle. If it does not surround its middle, ears are clipped (Meisters, Amer. Math. Monthly 82,
1975). The result depends on the polygon alone, so neighbouring solids agree.
"""

from collections.abc import Iterator

import numpy as np

from hdg_ocp.errors import InputError
from hdg_ocp.io.meshes.rows import first_occurrences, number_rows, ranges
from hdg_ocp.runtime.arrays import Array, Indices, Mask
from hdg_ocp.runtime.parallel import format_point

# A simplex is a sliver if it has under this share of the mean size of those in its fan or cone.
# A new node is added to avoid the first share, and the second is accepted once there is one.
SLIVER_FROM_VERTEX, SLIVER_FROM_MIDDLE = 0.1, 1e-3
# How far a face with a diagonal may leave its plane: on the boundary as a share of its size, and
# anywhere as a share of its distance from the middle of its cell.
WARPED, TWISTED = 1e-4, 0.5
# A vertex is on an ear's edge if they span less than this share of the ear's area.
ON_EDGE = 1e-6
MOST_CORNERS, ENTRIES_AT_ONCE = 300, 10**6


class Faces:
    """The distinct polygons among the *sides*, which are the faces as each cell lists them.

    Args:
        points: Three coordinates for each node.
        vertices: The vertices around all sides, in one list.
        sizes: The number of vertices of each side, which is at least three.

    Attributes:
        loops: The vertices around the faces, in an array for each size. Faces are numbered through.
        of_side: The face of each side.
        is_reversed: Whether each side runs against its face.
        is_alone: Whether each face has only one side, as on the boundary.
    """

    def __init__(self, points: Array, vertices: Indices, sizes: Indices) -> None:
        self._points, starts = points, np.cumsum(sizes) - sizes
        self.loops: dict[int, Indices] = {}
        self.of_side = np.empty(len(sizes), dtype=np.int64)
        self.is_reversed = np.empty(len(sizes), dtype=bool)
        for size in np.unique(sizes).tolist():
            sides = np.flatnonzero(sizes == size)
            loops = vertices[starts[sides, None] + np.arange(size)]
            turn = (loops.argmin(axis=1)[:, None] + np.arange(size)) % size
            loops = np.take_along_axis(loops, turn, axis=1)
            self.is_reversed[sides] = backwards = loops[:, 1] > loops[:, -1]
            loops[backwards, 1:] = loops[backwards, :0:-1]
            numbers, first = number_rows(loops)
            self.of_side[sides] = len(self) + numbers
            self.loops[size] = loops[first]
        self.is_alone = np.bincount(self.of_side) == 1
        self._is_fixed = np.zeros(len(self), dtype=bool)
        if 3 in self.loops and 4 in self.loops:
            self._follow_triangles()

    def __len__(self) -> int:
        return sum(map(len, self.loops.values()))

    def by_size(self) -> Iterator[tuple[Indices, Indices]]:
        """The numbers and the loops of the faces of each size."""
        start = 0
        for loops in self.loops.values():
            yield start + np.arange(len(loops)), loops
            start += len(loops)

    def _follow_triangles(self) -> None:
        """Give a quadrilateral the diagonal of the two triangles that lie against it, if any do."""
        triangles, quads = self.loops[3], self.loops[4]
        lone = np.flatnonzero(self.is_alone[len(triangles) :][: len(quads)])
        known = triangles[self.is_alone[: len(triangles)]]
        halves = np.concatenate([known, quads[lone, :3], quads[lone, 1:]])
        even, odd = (first_occurrences(halves)[len(known) :] < len(known)).reshape(2, -1)
        quads[lone[odd]] = np.roll(quads[lone[odd]], -1, axis=1)
        self._is_fixed[len(triangles) + lone[even | odd]] = True

    def warped(self, middles: Array) -> Mask:
        """Which faces are too far from flat for a diagonal, given the middle of each side's cell.

        On the boundary, a diagonal changes the volume of the domain, while the fan around the
        face's middle encloses the same volume as a bilinear face. In a thin, twisted cell, the
        diagonals of the top and the bottom may cross, while the fans stay parallel.
        """
        centres, normals = np.empty((2, len(self), 3))
        heights, sizes = np.empty((2, len(self)))
        for faces, loops in self.by_size():
            centres[faces] = self._points[loops].mean(axis=1)
            x, normals[faces] = _centred(self._points[loops])
            heights[faces] = np.abs(np.einsum("fvx,fx->fv", x, normals[faces])).max(axis=1)
            sizes[faces] = np.abs(x).max(axis=(1, 2))
        limits = np.where(self.is_alone, WARPED * sizes, np.inf)
        depths = np.einsum("sx,sx->s", middles - centres[self.of_side], normals[self.of_side])
        np.minimum.at(limits, self.of_side, TWISTED * np.abs(depths))
        return heights > limits

    def triangles(self, prefer_middle: Mask) -> tuple[Indices, Indices]:
        """All triangles, face after face, and how many each face has.

        The middle of face i is the node ``len(points) + i``.
        """
        parts: list[tuple[Indices, Indices]] = []
        for faces, loops in self.by_size():
            size = loops.shape[1]
            fan = np.array([(0, i, i + 1) for i in range(1, size - 1)])
            if size == 3:
                parts.append((faces, loops[:, fan]))
                continue
            x, normal = _centred(self._points[loops])
            areas = _areas(x[:, :1], x[:, 1:-1], x[:, 2:], normal)
            is_fan = areas.min(axis=1) > SLIVER_FROM_VERTEX * areas.mean(axis=1)
            areas = _areas(0 * x, x, np.roll(x, -1, axis=1), normal)
            is_star = areas.min(axis=1) > SLIVER_FROM_MIDDLE * areas.mean(axis=1)
            is_fan = (is_fan & ~(prefer_middle[faces] & is_star)) | self._is_fixed[faces]
            is_star &= ~is_fan
            parts.append((faces[is_fan], loops[is_fan][:, fan]))
            rim, middle = loops[is_star], len(self._points) + faces[is_star, None]
            star = np.broadcast_arrays(middle, rim, np.roll(rim, -1, axis=1))
            parts.append((faces[is_star], np.stack(star, axis=2)))
            rest, batch = np.flatnonzero(~is_fan & ~is_star), ENTRIES_AT_ONCE // size**2 + 1
            for some in (rest[start : start + batch] for start in range(0, len(rest), batch)):
                parts.append((faces[some], _ears(self._points, loops[some])))
        counts = np.empty(len(self), dtype=np.int64)
        for faces, own in parts:
            counts[faces] = own.shape[1]
        triangles, starts = np.empty((counts.sum(), 3), dtype=np.int64), np.cumsum(counts) - counts
        for faces, own in parts:
            triangles[ranges(starts[faces], counts[faces])] = own.reshape(-1, 3)
        return triangles, counts


def _centred(x: Array) -> tuple[Array, Array]:
    """The vertices of polygons relative to their mean, and each polygon's unit normal."""
    x = x - x.mean(axis=1, keepdims=True)
    normal = np.cross(x, np.roll(x, -1, axis=1)).sum(axis=1)
    length = np.linalg.norm(normal, axis=1, keepdims=True)
    return x, normal / np.where(length > 0, length, 1)


def _areas(a: Array, b: Array, c: Array, normal: Array) -> Array:
    """Twice the signed areas of triangles, seen along the normal of their polygon."""
    return np.einsum("f...x,fx->f...", np.cross(b - a, c - a), normal)


def _ears(points: Array, loops: Indices) -> Indices:
    """The triangles of polygons of one size, from clipping the best shaped ear in turn."""
    if loops.shape[1] > MOST_CORNERS:
        raise InputError(f"a polygon that is not convex has over {MOST_CORNERS} sides. Divide it.")
    (x, normal), rows, triangles = _centred(points[loops]), np.arange(len(loops)), []
    for size in range(loops.shape[1], 2, -1):
        before, after = np.roll(x, 1, axis=1), np.roll(x, -1, axis=1)
        edges, areas = ((before, x), (x, after), (after, before)), _areas(before, x, after, normal)
        depths = [_areas(a[:, :, None], b[:, :, None], x[:, None], normal) for a, b in edges]
        is_inside = np.min(depths, axis=0) >= -ON_EDGE * areas[..., None]  # By ear and vertex.
        is_other = (np.arange(size) - np.arange(size)[:, None] + 1) % size > 2
        is_ear = (areas > 0) & ~(is_inside & is_other).any(axis=2)
        if not (has_ear := is_ear.any(axis=1)).all():
            place = format_point(points[loops[~has_ear][0]].mean(axis=0))
            raise InputError(
                f"there is a tangled cell at {place}: its edges cross, or enclose no area. Check "
                "the order of its nodes."
            )
        squares = sum(np.square(b - a).sum(axis=2) for a, b in edges)
        best = np.where(is_ear, areas / np.where(is_ear, squares, 1), 0).argmax(axis=1)
        triangles.append(loops[rows[:, None], (best[:, None] + np.arange(-1, 2)) % size])
        kept = np.arange(size) != best[:, None]
        loops, x = loops[kept].reshape(len(rows), -1), x[kept].reshape(len(rows), -1, 3)
    return np.stack(triangles, axis=1)
