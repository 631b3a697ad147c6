"""Whether cells form a mesh that can be solved on. No test depends on the unit of length.

DOLFINx checks none of this: it builds a tangled or overlapping mesh without a word.
"""

from typing import Any

import basix
import numpy as np
from numpy.typing import NDArray

from hdg_ocp.errors import InputError
from hdg_ocp.mesh.files.rows import Indices, number_rows
from hdg_ocp.runtime.parallel import format_point

Points = NDArray[np.float64]

# A mesh is flat, and two nodes coincide, up to this share of the mesh's size.
FLATNESS = 1e-7
COINCIDENCE = 1e-10
# A cell is degenerate if it is thinner than this share of its own size.
THINNESS = 1e-12
# What printing and arithmetic leave uncertain of a coordinate, as a share of its magnitude.
ROUNDING = 4e-15
CELLS_AT_ONCE = 20_000


def size_of(points: Points) -> float:
    """The longest side of the bounding box."""
    return float(np.ptp(points, axis=0).max())


def flattened(points: Points, tdim: int) -> Points:
    """The points with as many coordinates as the cells have dimensions."""
    if not (np.abs(points) < 1e150).all():
        point = points[~(np.abs(points) < 1e150).all(axis=1)][0]
        raise InputError(
            f"a cell uses a node whose coordinates are undefined or not finite, "
            f"{format_point(point)}. Mesh the geometry again."
        )
    if points.shape[1] < tdim:
        raise InputError("the cells are solids, but the nodes have no z. Export all coordinates.")
    if points.shape[1] == tdim:
        return points
    z, tolerance = points[:, 2], FLATNESS * size_of(points)
    if np.ptp(z) <= tolerance + ROUNDING * np.abs(z).max():
        return points[:, :2]
    centred = points - points.mean(axis=0)
    normal = np.linalg.svd(centred, full_matrices=False)[2][-1]
    if np.ptp(centred @ normal) <= tolerance:
        raise InputError(
            f"the mesh is a flat surface in 3D with the normal {format_point(normal.round(6) + 0)}"
            ". Rotate it into a plane of constant z."
        )
    raise InputError(
        f"the mesh is a curved surface in 3D (z runs from {z.min():g} to {z.max():g}), which is "
        "not supported. For a solid, mesh with `gmsh -3` and give the volume a physical group."
    )


def orientations(points: Points, cells: Indices, element: Any) -> NDArray[np.bool_]:
    """Which cells have a positive Jacobian. Degenerate and tangled cells are refused."""
    cell_type, tdim = element.cell_type, points.shape[1]
    samples = basix.geometry(cell_type).mean(axis=0, keepdims=True)
    if element.dim > tdim + 1:
        spacing = basix.LatticeType.equispaced
        lattice = basix.create_lattice(cell_type, 2 * element.degree, spacing, True)
        samples = np.concatenate([samples, lattice])
    derivatives = element.tabulate(1, samples)[1:, :, :, 0]
    edges = np.array(basix.topology(cell_type)[1])
    scaled = points / (size_of(points) or 1)
    positive, degenerate, tangled = np.empty((3, len(cells)), dtype=bool)
    for start in range(0, len(cells), CELLS_AT_ONCE):
        part = slice(start, start + CELLS_AT_ONCE)
        x = scaled[cells[part]]
        lengths = np.linalg.norm(x[:, edges[:, 0]] - x[:, edges[:, 1]], axis=2)
        tolerance = THINNESS * lengths.max(axis=1) + ROUNDING * np.abs(x).max(axis=(1, 2))
        thickness = _signed_thickness(derivatives[:, None] @ (x - x[:, :1]))
        positive[part] = thickness[:, 0] > 0
        degenerate[part] = np.minimum(np.abs(thickness[:, 0]), lengths.min(axis=1)) <= tolerance
        # A Jacobian that only touches zero, as in a straight corner, does no harm.
        tangled[part] = np.minimum(thickness.max(axis=1), -thickness.min(axis=1)) > tolerance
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


def check_neighbours(
    points: Points, cells: Indices, cell_type: Any, positive: NDArray[np.bool_], facets: Indices
) -> None:
    """Refuse cells that lie on the same side of a facet that they share.

    Args:
        points: The coordinates of the nodes.
        cells: The nodes of each cell.
        cell_type: The Basix cell type.
        positive: Which cells have a positive Jacobian.
        facets: The number of each facet of each cell.
    """
    loops = cells[:, _facet_loops(cell_type)]
    if loops.shape[2] == 2:
        ascending = loops[..., 0] < loops[..., 1]
    else:
        lowest = loops.argmin(axis=2, keepdims=True)
        around = np.take_along_axis(loops, (lowest + np.array([1, -1])) % loops.shape[2], axis=2)
        ascending = around[..., 0] < around[..., 1]
    # Proper neighbours run through their common facet in opposite directions.
    sides = 2 * facets + (ascending == positive[:, None])
    crowded = (np.bincount(sides.ravel())[sides] > 1).any(axis=1)
    if crowded.any():
        raise InputError(
            f"{_which(points, cells[crowded], 'overlapping cell')}: it lies on the same side of a "
            "facet as its neighbour. Remove doubled parts of the geometry, and mesh it again."
        )


def remark_on_seams(boundary: Points) -> list[str]:
    """A remark if some of the vertices of the boundary coincide."""
    lattice = np.round((boundary - boundary[0]) / (COINCIDENCE * size_of(boundary)))
    numbers, first = number_rows(lattice.astype(np.int64))
    doubled = first[np.bincount(numbers) > 1]
    if not doubled.size:
        return []
    return [
        f"distinct nodes coincide in {doubled.size} place(s), such as "
        f"{format_point(boundary[doubled[0]])}, so the mesh is cut there. Unless that is meant, "
        "join the parts, in Gmsh with Coherence or BooleanFragments."
    ]


def _which(points: Points, cells: Indices, what: str) -> str:
    place = format_point(points[cells[0]].mean(axis=0))
    others = f" (one of {len(cells)})" if len(cells) > 1 else ""
    return f"there is {'an' if what[0] in 'aeiou' else 'a'} {what} at {place}{others}"


def _signed_thickness(tangents: Points) -> Points:
    """About the least singular value of Jacobians, given by columns, with their sign."""
    if len(tangents) == 2:
        a, b = tangents
        determinant, cofactors = a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0], tangents
    else:
        cofactors = np.cross(tangents[[1, 2, 0]], tangents[[2, 0, 1]])
        determinant = (tangents[0] * cofactors[0]).sum(axis=-1)
    norm = np.sqrt(np.einsum("icsj,icsj->cs", cofactors, cofactors))
    return determinant / np.where(norm > 0, norm, 1)


def _facet_loops(cell_type: Any) -> Indices:
    """The vertices of each reference facet, in a loop that turns alike seen from outside."""
    corners, loops = basix.geometry(cell_type), []
    for vertices in basix.topology(cell_type)[-2]:
        spokes = corners[vertices[: corners.shape[1]]] - corners.mean(axis=0)
        loop = [vertices[i] for i in (0, 1, 3, 2)] if len(vertices) == 4 else vertices
        loops.append(loop if np.linalg.det(spokes) > 0 else loop[::-1])
    return np.array(loops)
