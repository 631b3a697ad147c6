"""``Split``: a file's cells as simplices, with the means to carry over its groups and fields."""

from collections import Counter
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hdg_ocp.errors import InputError
from hdg_ocp.io.meshes.contents import Block, Contents, Kind, Tagged, highest
from hdg_ocp.io.meshes.polyhedra import loops_of
from hdg_ocp.io.meshes.rows import first_occurrences, number_entities, ranges
from hdg_ocp.io.meshes.splitting import curves
from hdg_ocp.io.meshes.splitting.cones import Surfaces, following, sides_to_reverse
from hdg_ocp.io.meshes.splitting.faces import Faces
from hdg_ocp.io.meshes.validity import check_coordinates
from hdg_ocp.runtime.arrays import Array, Indices, Mask
from hdg_ocp.runtime.parallel import format_point

SOLVABLE = ("triangle", "quadrilateral", "tetrahedron", "hexahedron")
SIMPLICES = {2: "triangle", 3: "tetra"}
# How often the faces of solids that cannot be filled are cut anew.
ROUNDS = 4


def needs_splitting(blocks: list[Block]) -> bool:
    """Whether the cells are of several kinds, or of one that DOLFINx cannot solve on."""
    cells = highest(blocks)
    if not cells or (kind := cells[0].kind).dim < 2:
        return False
    if kind.shape not in SOLVABLE or any(block.kind != kind for block in cells):
        return True
    if kind.num_vertices == kind.dim + 1:
        return False
    # Some programs write the prisms among hexahedra as hexahedra with repeated nodes.
    vertices = np.sort(np.concatenate([nodes[:, : kind.num_vertices] for _, nodes in cells]))
    is_collapsed = (vertices[:, 1:] == vertices[:, :-1]).any(axis=1)
    return bool(is_collapsed.any() and not is_collapsed.all())


def split_contents(contents: Contents) -> None:
    """Replace the cells and the members of the groups by simplices, and say so."""
    split = Split(contents.points, contents.blocks)
    contents.points, contents.blocks = split.at_nodes(contents.points), [split.simplices]
    contents.tagged = split.tagged(contents.tagged)
    found = ", ".join(f"{count} of type {shape}" for shape, count in split.shapes.items())
    contents.warnings.append(
        f"its cells ({found}) were split into {len(split.simplices.nodes)} of type "
        f"{split.simplices.kind.shape}, which keep their groups and fields."
    )


class Split:
    """The elements of the highest dimension, split into triangles or tetrahedra.

    Attributes:
        simplices: The new cells. Their nodes are the file's, followed by added ones.
        parents: The position of each simplex's cell among the cells of all blocks.
        shapes: How many cells there were of each shape.
    """

    def __init__(self, points: Array, blocks: list[Block]) -> None:
        self._cells, places = _distinct(highest(blocks))
        self._dim = self._cells[0].kind.dim
        self._starts = np.cumsum([0] + [len(block.nodes) for block in self._cells])
        self.shapes: Counter[str] = Counter()
        for kind, nodes in self._cells:
            check_coordinates(points[nodes[:, : kind.num_vertices].ravel()], self._dim)
            self.shapes[kind.shape] += len(nodes)
        # Within this class, nodes are numbered in the order of their coordinates.
        order = np.lexsort(points.T[::-1])
        self._ranks = np.argsort(order)
        self._x = np.pad(points[order].astype(np.float64), ((0, 0), (0, 3 - points.shape[1])))
        simplices, self._owners, weights = self._straight()
        if any(kind.num_nodes > kind.num_vertices for kind, _ in self._cells):
            simplices, weights = self._curved(simplices, weights)
        added = len(order) + np.flatnonzero(np.bincount(simplices.ravel())[len(order) :])
        self._numbers = np.append(order, np.full(weights.shape[0] - len(order), -1))
        self._numbers[added] = len(order) + np.arange(len(added))
        self._added = weights[added][:, self._ranks]
        kind = Kind.named(f"{SIMPLICES[self._dim]}{simplices.shape[1]}")
        self.simplices, self.parents = Block(kind, self._numbers[simplices]), places[self._owners]

    def at_nodes(self, values: NDArray) -> Array:
        """Rows of values at the file's nodes, followed by those at the added nodes."""
        return np.concatenate([values, self._added @ values.astype(np.float64, copy=False)])

    def tagged(self, parts: list[Tagged]) -> list[Tagged]:
        """Members of groups, with cells and faces replaced by their simplices."""
        result, alike = [], dict[tuple[int, int], list[Tagged]]()
        for part in parts:
            kind = part.block.kind
            if kind.dim < 2:
                result.append(part)
            else:
                alike.setdefault((kind.dim, kind.num_vertices), []).append(part)
        for (dim, width), some in alike.items():
            rows = np.concatenate([part.block.nodes[:, :width] for part in some])
            tags = np.concatenate([part.tags for part in some])
            counts: Indices
            if dim == self._dim:
                found, counts = self._find_cells(rows), np.bincount(self._owners)
                simplices = self.simplices.nodes[:, : dim + 1]
            else:
                found, counts = self._find_faces(self._ranks[rows]), self._triangle_counts
                simplices = self._numbers[self._triangles]
            known, starts = found[found >= 0], np.cumsum(counts) - counts
            block = Block(
                Kind.named(SIMPLICES[dim]), simplices[ranges(starts[known], counts[known])]
            )
            result.append(Tagged(block, tags[found >= 0].repeat(counts[known])))
            result.append(Tagged(Block(some[0].block.kind, rows[found < 0]), tags[found < 0]))
        return result

    def _find_cells(self, rows: Indices) -> Indices:
        """The number of the cell that has each row of vertices, or -1."""
        found = np.full(len(rows), -1)
        for start, (kind, nodes) in zip(self._starts, self._cells, strict=False):
            if kind.num_vertices == rows.shape[1]:
                places = _look_up(rows, nodes[:, : kind.num_vertices])
                found[places >= 0] = start + places[places >= 0]
        return found

    def _find_faces(self, rows: Indices) -> Indices:
        """The number of the face that has each row of vertices, or -1."""
        found, is_new = np.full(len(rows), -1), rows != np.roll(rows, -1, axis=1)
        for faces, loops in self._faces.by_size():
            fits = is_new.sum(axis=1) == loops.shape[1]
            places = _look_up(rows[fits][is_new[fits]].reshape(-1, loops.shape[1]), loops)
            found[fits] = np.where(places >= 0, faces[places], -1)
        return found

    def _sides(self) -> tuple[Indices, Indices, Indices, Mask]:
        """The vertices around all sides, and each side's size, cell, and whether to reverse it."""
        parts = []
        for start, block in zip(self._starts, self._cells, strict=False):
            vertices, sizes, cells = loops_of(block)
            vertices, side = self._ranks[vertices], np.repeat(np.arange(len(sizes)), sizes)
            # In a collapsed cell, some edges and faces vanish.
            keep = vertices != following(vertices, sizes)
            sizes = np.bincount(side[keep], minlength=len(sizes))
            is_lost = np.bincount(cells, sizes > 2) < (4 if self._dim == 3 else 1)
            if is_lost.any():
                place = format_point(self._x[self._ranks[block.nodes[is_lost][0, 0]]])
                raise InputError(f"there is a degenerate cell at {place}. Mesh that place again.")
            vertices, cells = vertices[keep & (sizes > 2)[side]], cells[sizes > 2]
            sizes, reverse = sizes[sizes > 2], np.zeros(len(cells), dtype=bool)
            if block.kind.shape == "polyhedron":
                reverse = sides_to_reverse(self._x, vertices, sizes, cells)
            parts.append((vertices, sizes, start + cells, reverse))
        vertices, sizes, cells, reverse = map(np.concatenate, zip(*parts, strict=True))
        return vertices, sizes, cells, reverse

    def _straight(self) -> tuple[Indices, Indices, Any]:
        """The vertices and the cell of each simplex, and each node as weights of the file's.

        The file's nodes are followed by the middles of all faces, and then of all solids.
        """
        from scipy import sparse  # Slow to load.

        vertices, sizes, cells, reverse = self._sides()
        faces = self._faces = Faces(self._x, vertices, sizes)
        size = len(self._x)
        of_faces = _means(np.repeat(faces.of_side, sizes), vertices, size)
        weights = sparse.vstack([sparse.identity(size), of_faces], format="csr")

        def cut(prefer_middle: Mask) -> tuple[Indices, Indices]:
            self._triangles, self._triangle_counts = faces.triangles(prefer_middle)
            counts = self._triangle_counts[faces.of_side]
            starts = np.cumsum(self._triangle_counts)[faces.of_side] - counts
            triangles = self._triangles[ranges(starts, counts)]
            backwards = (reverse != faces.is_reversed).repeat(counts)
            triangles[backwards] = triangles[backwards, ::-1]
            return triangles, cells.repeat(counts)

        if self._dim == 2:
            return *cut(np.zeros(len(faces), dtype=bool)), weights
        of_cells = _means(cells.repeat(sizes), vertices, size)
        x, middles = weights @ self._x, of_cells @ self._x
        prefer_middle = faces.warped(middles[cells])
        for _ in range(ROUNDS):
            surfaces = Surfaces(x, *cut(prefer_middle))
            is_concave = ~surfaces.are_cones(middles)
            their_faces = faces.of_side[is_concave[cells]]
            if prefer_middle[their_faces].all():
                break
            prefer_middle[their_faces] = True
        if is_concave.any():
            of_cells = _shifted(of_cells, self._x, _into_kernels(surfaces, is_concave, middles))
        apexes = np.where(
            surfaces.is_cone_from_vertex, surfaces.first_vertices, len(x) + np.arange(len(middles))
        )
        keep = surfaces.away_from(apexes)
        simplices = np.column_stack([apexes[surfaces.cells[keep]], surfaces.triangles[keep]])
        return simplices, surfaces.cells[keep], sparse.vstack([weights, of_cells], format="csr")

    def _curved(self, simplices: Indices, weights: Any) -> tuple[Indices, Any]:
        """Simplices with a node on each edge, and all nodes placed by their cell's own map."""
        from scipy import sparse  # Slow to load.

        edges = curves.MIDDLES["triangle" if self._dim == 2 else "tetrahedron"].split()
        # A vertex counts as the edge from it to itself.
        pairs = [[i, i] for i in range(self._dim + 1)] + [list(map(int, edge)) for edge in edges]
        ends = simplices[:, pairs].reshape(-1, 2)
        numbers, first = number_entities(ends)
        # Curved cells come first, so they decide the edges that they share with straight ones.
        owners, parts = self._owners[first // len(pairs)], []
        straight = sparse.csr_array(weights[ends[first, 0]] + weights[ends[first, 1]]) / 2
        for start, (kind, nodes) in zip(self._starts, self._cells, strict=False):
            own = np.flatnonzero((start <= owners) & (owners < start + len(nodes)))
            if kind.num_nodes == kind.num_vertices or not own.size:
                part = straight[own].tocoo()
                parts.append((part.data, own[part.row], part.col))
                continue
            rows = self._ranks[nodes[owners[own] - start]]
            vertices = rows[:, : kind.num_vertices]
            shares = straight[own.repeat(kind.num_vertices), vertices.ravel()].reshape(len(own), -1)
            shares /= (vertices[:, :, None] == vertices[:, None]).sum(axis=2)  # If it is collapsed.
            values = curves.shape_functions(kind, shares)
            parts.append((values.ravel(), own.repeat(kind.num_nodes), rows.ravel()))
        values, rows, columns = map(np.concatenate, zip(*parts, strict=True))
        bent = sparse.csr_array((values, (rows, columns)), shape=straight.shape)
        bent.eliminate_zeros()
        # Vertices keep their numbers, and so do the nodes that the file has on edges.
        is_vertex, is_known = ends[first, 0] == ends[first, 1], np.diff(bent.indptr) == 1
        nodes = weights.shape[0] + np.arange(len(first))
        nodes[is_known] = bent.indices[bent.indptr[:-1][is_known]]
        nodes[is_vertex] = ends[first[is_vertex], 0]
        source = np.arange(weights.shape[0] + len(first))
        source[nodes[is_vertex]] = weights.shape[0] + np.flatnonzero(is_vertex)
        weights = sparse.vstack([weights, bent], format="csr")[source]
        return nodes[numbers].reshape(len(simplices), -1), weights


def _distinct(blocks: list[Block]) -> tuple[list[Block], Indices]:
    """One block for each kind, curved kinds first, with each cell once; and the cells' places."""
    members: dict[Kind, list[tuple[Indices, Indices]]] = {}
    start = 0
    for kind, nodes in blocks:
        if kind.num_nodes not in (kind.num_vertices, *curves.QUADRATIC.get(kind.shape, ())):
            raise InputError(
                f"cells of type {kind} cannot be split into simplices. Mesh with first or second "
                "order."
            )
        members.setdefault(kind, []).append((nodes, start + np.arange(len(nodes))))
        start += len(nodes)
    cells, places = [], []
    for kind in sorted(members, key=lambda kind: (kind.num_nodes == kind.num_vertices, kind)):
        nodes, own = map(np.concatenate, zip(*members[kind], strict=True))
        is_first = first_occurrences(nodes[:, : kind.num_vertices]) == np.arange(len(nodes))
        cells.append(Block(kind, nodes[is_first]))
        places.append(own[is_first])
    return cells, np.concatenate(places)


def _look_up(wanted: Indices, rows: Indices) -> Indices:
    """The position in ``rows`` of each wanted set of vertices, or -1."""
    found = first_occurrences(np.concatenate([rows, wanted]))[len(rows) :]
    return np.where(found < len(rows), found, -1)


def _means(owners: Indices, vertices: Indices, num_nodes: int) -> Any:
    """The sparse matrix that takes the mean over the distinct vertices of each owner."""
    from scipy.sparse import csr_array  # Slow to load.

    means = csr_array((np.ones(len(owners)), (owners, vertices)), (owners.max() + 1, num_nodes))
    means.sum_duplicates()
    counts = np.diff(means.indptr)
    means.data = np.repeat(1 / counts, counts)
    return means


def _into_kernels(surfaces: Surfaces, chosen: Mask, middles: Array) -> Array:
    """The shifts that take the middles of some solids to points that see all their faces."""
    centres, has_kernel = surfaces.kernel_centres(chosen, middles)
    if not has_kernel.all():
        raise InputError(
            f"the cell at {format_point(middles[chosen][~has_kernel][0])} cannot be split into "
            "tetrahedra: it is tangled, or no point in it sees all its faces. Mesh that place "
            "again."
        )
    shifts = np.zeros_like(middles)
    shifts[chosen] = centres - middles[chosen]
    return shifts


def _shifted(means: Any, points: Array, shifts: Array) -> Any:
    """The least change of ``means`` that moves the mean points by ``shifts``.

    The weights still add up to one, so linear fields stay exact.
    """
    cells = np.repeat(np.arange(len(shifts)), np.diff(means.indptr))
    moves = shifts.any(axis=1)
    entries = np.flatnonzero(moves[cells])
    spokes = points[means.indices[entries]] - (means @ points)[cells[entries]]
    solid, moments = (np.cumsum(moves) - 1)[cells[entries]], np.zeros((moves.sum(), 3, 3))
    np.add.at(moments, solid, spokes[:, :, None] * spokes[:, None])
    slopes = np.linalg.solve(moments, shifts[moves, :, None])[..., 0]
    shifted = means.copy()
    shifted.data[entries] += (spokes * slopes[solid]).sum(axis=1)
    return shifted
