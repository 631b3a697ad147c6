"""Recovering the mesh from a file of results, for the VTK readers and ``read_field``.

Such a file may repeat a vertex in each cell or in each rank's piece, and may give straight cells
the polynomial degree of the field.
"""

import numpy as np

from hdg_ocp.io.meshes.contents import Block, Contents, cells_of, check_nodes, dimension
from hdg_ocp.io.meshes.rows import number_rows
from hdg_ocp.io.meshes.splitting import needs_splitting
from hdg_ocp.io.meshes.stored_fields import Nodes, lagrange, shares_no_nodes
from hdg_ocp.io.meshes.validity import COINCIDENCE, FLATNESS, rounding_of, size_of
from hdg_ocp.runtime.arrays import Array, Indices

# A cell that bends by this share of its size is curved, however small it is in the mesh.
BENT = 1e-4


def recover(contents: Contents, has_pieces: bool) -> None:
    """Join the cells if the file has them apart, and lower their order if it is needless."""
    if dimension(contents.blocks) > 1:
        if has_pieces or shares_no_nodes(contents.blocks):
            join(contents)
        lower_order(contents)


def lower_order(contents: Contents) -> None:
    """Give the cells the lowest degree, 1 or 2, that keeps their shape, if there is one."""
    check_nodes(contents.blocks, len(contents.points))
    if needs_splitting(contents.blocks):
        return
    kind, cells = cells_of(contents.blocks)
    if kind.num_nodes == kind.num_vertices or kind.dim < 2:
        return
    nodes, x = Nodes.found_in(contents.points, Block(kind, cells)), contents.points[cells]
    tolerance = np.minimum(
        FLATNESS * size_of(contents.points), BENT * np.ptp(x, axis=1).max(axis=1)
    )
    for degree in range(1, min(nodes.degree, 3)):
        low_kind = kind._replace(num_nodes=lagrange(kind.shape, degree).dim)
        low_nodes = Nodes.of(low_kind)
        low = nodes.weights(low_nodes.points) @ x
        apart = np.abs(low_nodes.weights(nodes.points) @ low - x).max(axis=(1, 2))
        if (apart <= tolerance + rounding_of(x)).all():
            middles = low[:, kind.num_vertices :]
            added = np.arange(middles[..., 0].size).reshape(middles.shape[:2])
            added += len(contents.points)
            contents.points = np.concatenate([contents.points, middles.reshape(-1, x.shape[2])])
            contents.blocks = [Block(low_kind, np.hstack([cells[:, : kind.num_vertices], added]))]
            return


def join(contents: Contents) -> None:
    """Merge the vertices that coincide, so that neighbouring cells share them."""
    check_nodes(contents.blocks, len(contents.points))
    same = np.arange(len(contents.points))
    vertices = [nodes[:, : kind.num_vertices].ravel() for kind, nodes in contents.blocks]
    used = np.flatnonzero(np.bincount(np.concatenate(vertices)))
    if np.isfinite(contents.points[used]).all():
        same[used] = used[_first_at_each_place(contents.points[used])]
    contents.blocks = [Block(kind, same[nodes]) for kind, nodes in contents.blocks]
    contents.tagged = [
        part._replace(block=Block(part.block.kind, same[part.block.nodes]))
        for part in contents.tagged
    ]


def _first_at_each_place(points: Array) -> Indices:
    """For each point, the index of the first point that coincides with it up to rounding."""
    from scipy.spatial import KDTree  # Slow to load.

    # Equal points are found fast, and few are left that differ by rounding.
    numbers, first = number_rows(points)
    reach = COINCIDENCE * size_of(points) + rounding_of(points)
    pairs = KDTree(points[first]).query_pairs(reach, output_type="ndarray")
    lowest = first.copy()
    np.minimum.at(lowest, pairs.ravel(), first[pairs[:, ::-1].ravel()])
    return lowest[numbers]
