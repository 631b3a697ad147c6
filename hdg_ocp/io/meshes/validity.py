"""Geometric checks of a mesh from a file: flat, not degenerate, not tangled, not overlapping.

DOLFINx checks none of this: it builds a tangled or overlapping mesh without a word. No check
depends on the unit of length.
"""

from typing import Any

import basix
import numpy as np
from numpy.typing import NDArray

from hdg_ocp.errors import InputError
from hdg_ocp.io.meshes.rows import number_entities, number_rows, repeated, row_hashes
from hdg_ocp.runtime.arrays import Array, Indices
from hdg_ocp.runtime.parallel import format_point

# A mesh is flat, and two nodes coincide, up to this fraction of the mesh's size.
FLATNESS = 1e-7
COINCIDENCE = 1e-10
# A cell is degenerate if it is thinner than this fraction of its own size.
THINNESS = 1e-12
# The relative error of a coordinate after arithmetic and printing.
ROUNDING = 4e-15
CELLS_AT_ONCE = 5000


def size_of(points: Array) -> float:
    """The longest side of the bounding box."""
    return float(np.ptp(points, axis=0).max())


def rounding_of(points: Array) -> float:
    """The error of coordinates, which grows with their distance from the origin."""
    return ROUNDING * float(np.abs(points).max())


def check_coordinates(points: Array, tdim: int) -> None:
    """Refuse the nodes of cells of dimension ``tdim`` if they lack a finite coordinate."""
    if not (np.abs(points) < 1e150).all():
        point = points[~(np.abs(points) < 1e150).all(axis=1)][0]
        raise InputError(
            f"a cell uses a node whose coordinates are undefined or not finite, "
            f"{format_point(point)}. Mesh the geometry again."
        )
    if points.shape[1] < tdim:
        raise InputError("the cells are solids, but the nodes have no z. Export all coordinates.")


def flat_axes(points: Array) -> list[int] | None:
    """The two axes of a coordinate plane that the points are parallel to, or None."""
    if points.shape[1] == 2:
        return [0, 1]
    widths = np.ptp(points, axis=0) - ROUNDING * np.abs(points).max(axis=0)
    # A thin strip is within the tolerance in two directions.
    across = 2 - int(np.argmin(np.maximum(widths, 0)[::-1]))
    if widths[across] > FLATNESS * size_of(points):
        return None
    return [axis for axis in range(3) if axis != across]


def plane_of(points: Array) -> list[int]:
    """The two axes along a mesh in 2D. Any other surface in 3D is refused."""
    if (axes := flat_axes(points)) is not None:
        return axes
    z, tolerance = points[:, 2], FLATNESS * size_of(points)
    centred = points - points.mean(axis=0)
    normal = np.linalg.svd(centred, full_matrices=False)[2][-1]
    if np.ptp(centred @ normal) <= tolerance:
        raise InputError(
            f"the mesh is a flat surface in 3D with the normal {format_point(normal.round(6) + 0)}"
            ". Rotate it into a plane of constant x, y or z."
        )
    raise InputError(
        f"the mesh is a curved surface in 3D (z runs from {z.min():g} to {z.max():g}), which is "
        "not supported. For a solid, mesh with `gmsh -3` and give the volume a physical group. "
        "If the file holds the tags of facets, read the mesh's file, with this one as `tags`."
    )


def orientations(points: Array, cells: Indices, element: Any) -> NDArray[np.bool_]:
    """Which cells have a positive Jacobian. Degenerate and tangled cells are refused."""
    cell_type, tdim = element.cell_type, points.shape[1]
    samples = basix.geometry(cell_type).mean(axis=0, keepdims=True)
    if element.dim > tdim + 1:
        spacing = basix.LatticeType.equispaced
        lattice = basix.create_lattice(cell_type, 2 * element.degree, spacing, True)
        samples = np.concatenate([samples, lattice])
    derivatives = element.tabulate(1, samples)[1:, :, :, 0]
    edges = np.array(basix.topology(cell_type)[1])
    scaled = np.ascontiguousarray(points.T) / (size_of(points) or 1)
    positive, degenerate, tangled = np.empty((3, len(cells)), dtype=bool)
    for start in range(0, len(cells), CELLS_AT_ONCE):
        part = slice(start, start + CELLS_AT_ONCE)
        x = scaled.take(cells[part].T, axis=1)  # By coordinate, node and cell.
        lengths = np.sqrt(np.square(x[:, edges[:, 0]] - x[:, edges[:, 1]]).sum(axis=0))
        tolerance = THINNESS * lengths.max(axis=0) + ROUNDING * np.abs(x).max(axis=(0, 1))
        thickness = _signed_thickness(derivatives[:, None] @ (x - x[:, :1]))
        positive[part] = thickness[0] > 0
        degenerate[part] = np.minimum(np.abs(thickness[0]), lengths.min(axis=0)) <= tolerance
        # A Jacobian that only touches zero, as in a straight corner, does no harm.
        tangled[part] = np.minimum(thickness.max(axis=0), -thickness.min(axis=0)) > tolerance
    if tangled.any():
        raise InputError(
            f"{_which(points, cells[tangled], 'tangled cell')}: the Jacobian changes sign in it. "
            "Check the order of its nodes, or refine or optimise the mesh there."
        )
    if degenerate.any():
        raise InputError(
            f"{_which(points, cells[degenerate], 'degenerate cell')}: its "
            f"{'area' if tdim == 2 else 'volume'} or an edge vanishes. Mesh that place again."
        )
    return positive


def check_neighbours(points: Array, cells: Indices, cell_type: Any, positive: NDArray) -> None:
    """Refuse cells that lie on the same side of a facet that they share."""
    loops = cells.T[_facet_loops(cell_type).T]  # By vertex, facet and cell.
    ascending = loops[0] < loops[1]
    if len(loops) > 2:
        lowest = loops.min(axis=0)
        turns = [(loops[i - 1] == lowest) & (loops[i] < loops[i - 2]) for i in range(len(loops))]
        ascending = np.any(turns, axis=0)
    # Proper neighbours run through their common facet in opposite directions.
    facets = loops.reshape(len(loops), -1).T
    sides = np.where(ascending == positive, np.uint8(1), np.uint8(0)).ravel()
    suspects = repeated(row_hashes(facets) + sides)
    twins = repeated(2 * number_entities(facets[suspects])[0] + sides[suspects])
    crowded = np.unique(suspects[twins] % len(cells))
    if crowded.size:
        raise InputError(
            f"{_which(points, cells[crowded], 'overlapping cell')}: it lies on the same side of a "
            "facet as its neighbour. Remove doubled parts of the geometry, and mesh it again."
        )


def seam_warnings(points: Array) -> list[str]:
    """A warning if distinct vertices coincide, since the mesh is then cut there."""
    spacing = COINCIDENCE * size_of(points) + rounding_of(points)
    lattice = np.round((points - points[0]) / spacing).astype(np.int64)
    numbers, first = number_rows(lattice)
    doubled = first[np.bincount(numbers) > 1]
    if not doubled.size:
        return []
    return [
        f"distinct nodes coincide in {doubled.size} place(s), such as "
        f"{format_point(points[doubled[0]])}, so the mesh is cut there. Unless that is meant, "
        "join the parts, in Gmsh with Coherence or BooleanFragments."
    ]


def _which(points: Array, cells: Indices, what: str) -> str:
    """The start of an error message that locates the first of some faulty cells."""
    place = format_point(points[cells[0]].mean(axis=0))
    others = f" (one of {len(cells)})" if len(cells) > 1 else ""
    return f"there is {'an' if what[0] in 'aeiou' else 'a'} {what} at {place}{others}"


def _signed_thickness(tangents: Array) -> Array:
    """An estimate of each Jacobian's least singular value, with its determinant's sign."""
    if len(tangents) == 2:
        a, b = tangents
        determinant, cofactors = a[0] * b[1] - a[1] * b[0], tangents
    else:
        cofactors = np.cross(tangents[[1, 2, 0]], tangents[[2, 0, 1]], axis=1)
        determinant = (tangents[0] * cofactors[0]).sum(axis=0)
    norm = np.sqrt(np.square(cofactors).sum(axis=(0, 1)))
    return determinant / np.where(norm > 0, norm, 1)


def _facet_loops(cell_type: Any) -> Indices:
    """The vertices of each reference facet in cyclic order, oriented alike from outside."""
    corners, loops = basix.geometry(cell_type), []
    for vertices in basix.topology(cell_type)[-2]:
        spokes = corners[vertices[: corners.shape[1]]] - corners.mean(axis=0)
        loop = [vertices[i] for i in (0, 1, 3, 2)] if len(vertices) == 4 else vertices
        loops.append(loop if np.linalg.det(spokes) > 0 else loop[::-1])
    return np.array(loops)
