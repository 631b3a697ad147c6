"""Copying a file's field onto a DOLFINx mesh that has the same cells, for ``read_field``.

The file and the mesh may number the cells differently, and list a cell's vertices in another order.
Each rank asks the first for the file's cells that match its own, finds the permutation of the
vertices, and evaluates the file's polynomials at its own nodes.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from mpi4py import MPI

import basix
import basix.ufl
import numpy as np
from dolfinx import fem, mesh
from numpy.typing import NDArray

from hdg_ocp.condensation.broken import broken_function
from hdg_ocp.io.meshes.rows import equal_rows
from hdg_ocp.io.meshes.stored_fields import Nodes, StoredField, lagrange, reoriented
from hdg_ocp.runtime import compat
from hdg_ocp.runtime.arrays import Array, Indices
from hdg_ocp.runtime.parallel import anywhere, collective

# Two nodes coincide if their distance is within both of these fractions: of their cell's shortest
# edge, and of the largest coordinate, which some writers round to six digits.
OF_AN_EDGE, OF_A_COORDINATE = 1e-2, 1e-5
# A jump below this fraction of a field's greatest value is a rounding error.
NO_JUMP = 1e-12


class FieldDescription(NamedTuple):
    """A ``StoredField`` without its arrays, which the first rank sends to all.

    Attributes:
        nodes: The reference points at which the field is given.
        geometry: The reference points at which the cells' coordinates are given.
        value_shape: The field's shape in UFL.
        is_discontinuous: Whether each cell has values of its own.
    """

    nodes: Nodes
    geometry: Nodes
    value_shape: tuple[int, ...]
    is_discontinuous: bool


def on_same_cells(
    stored: StoredField | None, description: FieldDescription, msh: mesh.Mesh
) -> fem.Function | None:
    """The first rank's field as a function on ``msh``, or None if the cells differ. Collective."""
    if msh.topology.cell_name() != description.nodes.shape:
        return None
    comm, dofmap = msh.comm, compat.geometry_dofmap(msh)
    x = msh.geometry.x[:, : msh.geometry.dim].take(dofmap, axis=0)
    vertices = basix.geometry(msh.basix_cell())
    # If the mesh came from such a file, it remembers the place of each cell there.
    places = _original_cells(msh)
    for by_place in (True, False):
        if by_place and anywhere(comm, len(places) != len(x)):
            continue
        request = places if by_place else x[:, : len(vertices)].mean(axis=1)
        theirs, values = _ask(comm, request, lambda asked: _answers(stored, asked))
        orientations = _orientations(
            x, theirs[..., : x.shape[2]], vertices, msh, description.geometry
        )
        if not anywhere(comm, orientations is None):
            assert orientations is not None
            return _function(msh, description, values, orientations)
    return None


def _original_cells(msh: mesh.Mesh) -> Indices:
    """The index that each of this rank's cells had in the input to ``create_mesh``."""
    try:
        return np.asarray(msh.topology.original_cell_index)
    except RuntimeError:  # A submesh has none.
        return np.empty(0, dtype=np.int64)


def _ask(comm: MPI.Intracomm, request: NDArray, answer: Callable[[list], list]) -> Any:
    """Send a request to the first rank, and return its answer. Collective.

    ``answer`` runs on the first rank, and maps the list of all requests to the list of answers.
    That rank's own request and answer bypass MPI, which would copy them.
    """
    requests, answers, own = comm.gather(request if comm.rank else None), None, None
    with collective(comm):
        if requests is not None:
            own, *others = answer([request, *requests[1:]])
            answers = [None, *others]
    return comm.scatter(answers) or own


def _answers(stored: StoredField | None, requests: list[NDArray]) -> list[tuple[Array, Array]]:
    """The coordinates and the values of the file's cells, requested by index or by midpoint."""
    assert stored is not None
    kind, cells = stored.cells
    if requests[0].ndim == 2:
        from scipy.spatial import KDTree  # Slow to load.

        points = np.nan_to_num(stored.points[:, : requests[0].shape[1]])
        tree = KDTree(points[cells[:, : kind.num_vertices]].mean(axis=1), balanced_tree=False)
        requests = [tree.query(midpoints)[1] for midpoints in requests]
    return [
        (
            stored.points.take(cells.take(places, axis=0, mode="clip"), axis=0),
            stored.values.take(places, axis=0, mode="clip"),
        )
        for places in requests
    ]


def _orientations(
    ours: Array, theirs: Array, vertices: Array, msh: mesh.Mesh, geometry: Nodes
) -> list[tuple[Any, Array]] | None:
    """How the mesh's cells (coordinates ``ours``) are oriented in the file (``theirs``).

    Returns a pair for each permutation of the vertices that occurs: the cells that have it, and
    where their vertices lie in the file's reference cell. Returns None unless all cells have the
    same position and shape in the mesh and the file.
    """
    count = len(vertices)
    # Which of the file's nodes are the reference vertices.
    upright = geometry.weights(vertices).argmax(axis=1)
    corners, their_corners = ours[:, :count], theirs.take(upright, axis=1)
    if geometry.degree == 1 and np.array_equal(corners, their_corners):
        return [(slice(None), vertices)]
    nearest = np.column_stack(
        [
            np.square(their_corners - corners[:, [i]]).sum(axis=2).argmin(axis=1)
            for i in range(count)
        ]
    )
    edges = np.array(basix.topology(msh.basix_cell())[1])
    shortest = np.linalg.norm(corners[:, edges[:, 0]] - corners[:, edges[:, 1]], axis=2).min(axis=1)
    tolerance = np.minimum(OF_AN_EDGE * shortest, OF_A_COORDINATE * np.abs(ours).max(initial=0))
    samples = lagrange(geometry.shape, geometry.degree).points
    our_samples = compat.coordinate_element(msh).tabulate(0, samples)[0, :, :, 0] @ ours
    orientations = []
    for alike in equal_rows(nearest):
        images = vertices[nearest[alike[0]]]
        weights = geometry.weights(reoriented(geometry.shape, samples, images))
        their_samples = weights @ theirs[alike]
        if not (np.abs(their_samples - our_samples[alike]) <= tolerance[alike, None, None]).all():
            return None
        orientations.append((alike, images))
    return orientations


def _function(
    msh: mesh.Mesh,
    description: FieldDescription,
    values: Array,
    orientations: list[tuple[Any, Array]],
) -> fem.Function:
    """A Lagrange function with the file's values by cell; continuous if they allow it."""
    nodes, shape = description.nodes, description.value_shape

    def fill(function: fem.Function) -> bool:
        """Set a function in all cells, and return whether it represents the field exactly."""
        space = function.function_space
        points = space.ufl_element().basix_element.points
        own = np.empty((len(values), len(points), values.shape[2]))
        for cells, images in orientations:
            own[cells] = nodes.apply(reoriented(nodes.shape, points, images), values[cells])
        array = function.x.array.reshape(-1, space.dofmap.bs)
        array[space.dofmap.list] = own
        function.x.scatter_forward()
        kept = array.take(space.dofmap.list, axis=0)
        tolerance = NO_JUMP * np.nanmax(np.abs(array), initial=0)
        return np.array_equal(kept, own) or np.allclose(kept, own, 0, tolerance, equal_nan=True)

    # Cells that share a node here may have separate nodes in the file, so even point data can jump.
    if not description.is_discontinuous:
        function = fem.Function(fem.functionspace(msh, ("Lagrange", nodes.degree, shape or None)))
        if not anywhere(msh.comm, not fill(function)):
            return function
    fill(function := broken_function(msh, nodes.degree, shape))
    return function
