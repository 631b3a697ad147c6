"""Fields for a mesh in 2D: from any coordinate plane, and from a flow that is one cell thick."""

import basix
import numpy as np

from hdg_ocp.errors import InputError
from hdg_ocp.io.meshes.contents import Block, Kind
from hdg_ocp.io.meshes.stored_fields import Nodes, StoredField, lagrange, reoriented
from hdg_ocp.io.meshes.validity import check_coordinates, flat_axes, plane_of
from hdg_ocp.runtime.arrays import Array

# A component below this fraction of the greatest counts as zero: single precision leaves as much.
NEGLIGIBLE = 1e-7
# A vertex lies on the front or the back of a layer up to this fraction of its thickness.
ON_A_SIDE = 1e-3


def in_its_plane(
    stored: StoredField, shape: tuple[int, ...]
) -> tuple[StoredField, tuple[int, ...]]:
    """A field with two coordinates, and its value shape, for one whose shape in 3D is ``shape``.

    VTK and XDMF pad vectors and tensors to three dimensions. The components across the plane are
    dropped if they are zero, and else come last.
    """
    used = stored.points[np.bincount(stored.cells.nodes.ravel()).nonzero()]
    check_coordinates(used, stored.cells.kind.dim)
    if stored.cells.kind.dim == 3:
        stored, axes = _layer(stored)
    elif stored.cells.kind.dim == 2:
        axes = plane_of(used)
    else:
        axes = flat_axes(used) or [0, 1]
    values, size = stored.values, stored.values.shape[2]
    if size in (3, 9):
        order = np.array([*axes, 3 - sum(axes)])
        values = values[..., order if size == 3 else (3 * order[:, None] + order).ravel()]
        # DOLFINx pads a 2 x 2 tensor with five zeros at its end, and others pad each row.
        is_padded_at_end = axes == [0, 1] and not values[..., 4:].any()
        flat = [0, 1] if size == 3 else [0, 1, 2, 3] if is_padded_at_end else [0, 1, 3, 4]
        rest, greatest = np.delete(values, flat, axis=2), np.nanmax(np.abs(values), initial=0)
        if not (np.abs(rest) > NEGLIGIBLE * greatest).any():
            values, shape = values[..., flat], (2,) * len(shape)
    return stored._replace(points=stored.points[:, axes], values=values), shape


def _layer(stored: StoredField) -> tuple[StoredField, list[int]]:
    """The field on the front of a layer of solids, and the axes along the layer.

    Point data are the mean of the front and the back.
    """
    x = stored.points[stored.cells.nodes]
    geometry = Nodes.found_in(stored.points, stored.cells)
    corners = geometry.weights(basix.geometry(basix.CellType[geometry.shape])) @ x
    for across in (2, 1, 0):
        depth, axes = corners[..., across], [axis for axis in range(3) if axis != across]
        tolerance = ON_A_SIDE * np.ptp(depth)
        is_front, is_back = depth <= depth.min() + tolerance, depth >= depth.max() - tolerance
        if not _is_one_layer(stored, across):
            continue
        front, places = _on_facets(stored, geometry, x, is_front)
        back, back_places = _on_facets(stored, geometry, x, is_back)
        if not stored.is_discontinuous and len(front.values) and len(back.values):
            from scipy.spatial import KDTree  # Slow to load.

            behind = KDTree(back_places[..., axes].reshape(-1, 2)).query(places[..., axes])[1]
            opposite = back.values.reshape(-1, back.values.shape[2])[behind]
            front = front._replace(values=(front.values + opposite) / 2)
        if len(front.values):
            return front, axes
    raise InputError(
        "the field lives on cells of dimension 3, and the mesh has two. A field in 3D is read onto "
        "it only if its mesh is one cell thick along x, y or z. Export a slice, as from ParaView."
    )


def _is_one_layer(stored: StoredField, across: int) -> bool:
    """Whether each vertex that the file gave lies on one of two planes across an axis."""
    kind, cells = stored.cells
    vertices = cells[:, : kind.num_vertices].ravel()
    depth = stored.points[vertices[vertices < len(stored.points) - stored.num_added], across]
    from_a_side = np.minimum(depth - depth.min(), depth.max() - depth)
    return bool(from_a_side.max() <= ON_A_SIDE * np.ptp(depth))


def _on_facets(
    stored: StoredField, geometry: Nodes, x: Array, is_chosen: np.ndarray
) -> tuple[StoredField, Array]:
    """The field on the facets whose vertices are all chosen, and the coordinates of its nodes."""
    cell = basix.CellType[geometry.shape]
    shape, name = (
        ("triangle",) * 2 if geometry.shape == "tetrahedron" else ("quadrilateral", "quad")
    )
    kind = Kind.named(f"{name}{lagrange(shape, geometry.degree).dim}")
    nodes = Nodes(shape, stored.nodes.degree, lagrange(shape, stored.nodes.degree).points)
    points, values, places = [], [], []
    for facet in basix.topology(cell)[2]:
        cells, images = is_chosen[:, facet].all(axis=1), basix.geometry(cell)[facet]
        of_geometry = reoriented(shape, Nodes.of(kind).points, images)
        of_field = reoriented(shape, nodes.points, images)
        points.append(geometry.weights(of_geometry) @ x[cells])
        places.append(geometry.weights(of_field) @ x[cells])
        values.append(stored.nodes.apply(of_field, stored.values[cells]))
    own = np.concatenate(points).reshape(-1, 3)
    facets = Block(kind, np.arange(len(own)).reshape(-1, kind.num_nodes))
    field = stored._replace(points=own, cells=facets, nodes=nodes, values=np.concatenate(values))
    return field, np.concatenate(places)
