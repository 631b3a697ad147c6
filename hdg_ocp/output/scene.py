"""What a figure of a result shows: images of the cells, and lines on the boundary.

Each rank fills the pixels of its own cells, so neither the data that are gathered nor the time to
draw them grows with the mesh.
"""

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from hdg_ocp.errors import InputError
from hdg_ocp.output.fields import Indices, ResultFields
from hdg_ocp.output.planes import Plane
from hdg_ocp.output.raster import cut_triangles, pixels_in, subdivide
from hdg_ocp.runtime import compat
from hdg_ocp.runtime.arrays import Array
from hdg_ocp.runtime.parallel import anywhere

PIXELS = 400_000
# A longer domain is drawn compressed.
MAX_ASPECT = 12
# Cells up to these sizes in pixels, and those above, are cut into so many parts along an edge.
CELL_SIZES, LEVELS = (5, 30), {2: (1, 4, 24), 3: (1, 4, 10)}
# The parts of two curved cells do not meet exactly, so each reaches this share further.
OVERLAP = 0.05
# Off the middle of a pixel, which would often lie on a facet.
PIXEL_CENTRE = np.array([0.50001, 0.500027])


@dataclass(frozen=True)
class Scene:
    """All that is drawn. A field is NaN where it has no value.

    Attributes:
        plane: The coordinates.
        bounds: The lower left and the upper right corner of the images.
        images: The fields by row and column.
        outline: The boundary, by segment, end and coordinate.
        on_outline: The fields that live on the boundary, by segment.
    """

    plane: Plane
    bounds: Array
    images: dict[str, Array]
    outline: Array
    on_outline: dict[str, Array]


def scene_of(fields: ResultFields, plane: Plane) -> Scene | None:
    """The scene on rank 0, and None elsewhere."""
    grid, comm = fields.grid, fields.grid.comm
    outline, on_outline = _boundary(fields, plane)
    bounds = np.stack([outline, -outline]).min(axis=(1, 2), initial=np.inf)
    comm.Allreduce(MPI.IN_PLACE, bounds, op=MPI.MIN)
    bounds[1] *= -1
    extent = bounds[1] - bounds[0]
    if not (extent > 0).all():
        raise InputError(
            f"The {plane.title} misses the mesh, which lies in {grid.describe_extent()}. "
            "Give an origin inside it."
        )
    aspect = np.clip(extent[0] / extent[1], 1 / MAX_ASPECT, MAX_ASPECT)
    shape = np.sqrt([PIXELS * aspect, PIXELS / aspect]).astype(int)
    names, depth, values = _paint(fields, plane, bounds, shape)
    painted = np.flatnonzero(np.isfinite(depth))
    parts = comm.gather((painted, depth[painted], values[painted], outline, on_outline))
    if parts is None:
        return None
    for pixels, their_depth, their_values, *_ in parts[1:]:
        _keep_deepest(depth, values, pixels, their_depth, their_values)
    return Scene(
        plane,
        bounds,
        dict(zip(names, values.T.reshape(-1, *shape[::-1]), strict=True)),
        np.concatenate([part[3] for part in parts]),
        {name: np.concatenate([part[4][name] for part in parts]) for name in on_outline},
    )


def _drawn(
    fields: ResultFields, entities: Indices, points: Array, on_facets: bool
) -> dict[str, Array]:
    """The fields of the figure that live on cells, or on facets."""
    arrays = {"target": fields.target(entities, points, on_facets)}
    for name in fields.names(on_facets):
        if name == "control":
            arrays[name] = fields.exact_control(name, entities, points)
        elif name in ("state", "adjoint"):
            arrays[name] = fields.function(name, entities, points)
    return arrays


def _boundary(fields: ResultFields, plane: Plane) -> tuple[Array, dict[str, Array]]:
    """This rank's segments of the boundary, and the fields at their midpoints."""
    grid = fields.grid
    facets = grid.cell_facets[grid.on_boundary[grid.cell_facets]]
    if grid.tdim == 3:
        facets = facets[_near_plane(fields, plane.coordinates(grid.corners(2, facets)))]
    level = int(np.clip(2000 // max(grid.comm.allreduce(len(facets)), 1), 2, 16))
    points, simplices = subdivide(grid.facet_type, level)
    arrays = _drawn(fields, facets, points, on_facets=True)
    x = plane.coordinates(grid.push_forward(grid.tdim - 1, facets, points))
    table = np.concatenate([x, *arrays.values()], axis=2)
    segments = table[:, simplices].reshape(-1, grid.tdim, table.shape[2])
    if grid.tdim == 3:
        segments = cut_triangles(segments)
    return segments[..., :2], dict(zip(arrays, segments[..., 3:].mean(axis=1).T, strict=True))


def _near_plane(fields: ResultFields, corners: Array) -> Indices:
    """The cells or facets that the plane may cut. Curved ones bulge beyond their vertices."""
    is_straight = compat.coordinate_element(fields.grid.mesh).degree == 1
    bulge = 0 if is_straight else np.ptp(corners, axis=1).max(axis=1) / 2
    heights = corners[..., 2]
    return np.flatnonzero((heights.min(axis=1) <= bulge) & (heights.max(axis=1) >= -bulge))


def _paint(
    fields: ResultFields, plane: Plane, bounds: Array, shape: Indices
) -> tuple[list[str], Array, Array]:
    """The fields' names, how deep inside a simplex each pixel lies, and the fields there."""
    grid, dim = fields.grid, fields.grid.tdim
    scale = shape / (bounds[1] - bounds[0])
    corners = plane.coordinates(grid.corners(dim, np.arange(grid.num_cells)))
    cells = _near_plane(fields, corners) if dim == 3 else np.arange(grid.num_cells)
    sizes = (np.ptp(corners[cells, :, :2], axis=1) * scale).max(axis=1)
    levels = np.array(LEVELS[dim])[np.searchsorted(CELL_SIZES, sizes)]

    names = ["target", *(n for n in fields.names(False) if n in ("state", "adjoint", "control"))]
    depth, values = np.full(shape.prod(), -np.inf), np.full((shape.prod(), len(names)), np.nan)
    for level in LEVELS[dim]:
        if not anywhere(grid.comm, levels == level):
            continue
        alike = cells[levels == level]
        points, simplices = subdivide(grid.cell_type, level)
        arrays = _drawn(fields, alike, points, on_facets=False)
        table = np.concatenate([arrays[name] for name in names], axis=2)
        x = plane.coordinates(grid.push_forward(dim, alike, points))[..., :dim]
        x[..., :2] = (x[..., :2] - bounds[0]) * scale - PIXEL_CENTRE
        slack = 1e-9 if grid.is_affine else OVERLAP
        for pixels, found, weights in pixels_in(
            x[:, simplices].reshape(-1, dim + 1, dim), shape, slack
        ):
            cell, part = np.divmod(found, len(simplices))
            convex = np.maximum(weights, 0)
            convex /= convex.sum(axis=1, keepdims=True)
            mixed = np.einsum("pv,pvf->pf", convex, table[cell[:, None], simplices[part]])
            _keep_deepest(depth, values, pixels, weights.min(axis=1), mixed)
    return names, depth, values


def _keep_deepest(
    depth: Array, values: Array, pixels: Indices, new_depth: Array, new: Array
) -> None:
    """Give a pixel that several simplices claim to the one that it lies deepest in."""
    np.maximum.at(depth, pixels, new_depth)
    wins = depth[pixels] == new_depth
    values[pixels[wins]] = new[wins]
