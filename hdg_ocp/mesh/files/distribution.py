"""Spreading a mesh and its groups from the first rank over all.

DOLFINx's ``distribute_entity_data`` gives an entity one tag, while groups may overlap.
"""

from mpi4py import MPI

import numpy as np
from dolfinx import mesh

from hdg_ocp.mesh.domain import Domain, Group
from hdg_ocp.mesh.files.rows import Indices
from hdg_ocp.mesh.files.serial_mesh import SerialMesh, geometry_element
from hdg_ocp.runtime import compat


def distribute(whole: SerialMesh | None, comm: MPI.Intracomm) -> Domain:
    """The domain for a mesh that the first rank gives; the others give ``None``."""
    outline = None
    if whole is not None:
        outline = SerialMesh(
            whole.shape, whole.degree, whole.points[:0], whole.cells[:0], whole.groups
        )
    outline = comm.bcast(outline)
    own = whole or outline
    assert own is not None
    msh = compat.create_mesh(comm, own.cells, own.points, geometry_element(own.shape, own.degree))

    tdim = msh.topology.dim
    msh.topology.create_entities(tdim - 1)
    msh.topology.create_connectivity(tdim, tdim - 1)
    msh.topology.create_connectivity(tdim - 1, tdim)
    cell_facets = msh.topology.connectivity(tdim, tdim - 1)

    members = _scatter_members(whole, msh, comm)
    members = members[np.argsort(members[:, 0])]
    bounds = np.searchsorted(members[:, 0], np.arange(len(own.groups) + 1))
    cells = members[:, 1]
    # DOLFINx keeps the order of the vertices in a cell, and so that of its facets.
    facets = cell_facets.array[cell_facets.offsets[cells] + members[:, 2]]
    groups = []
    for (dim, tag, name), start, end in zip(own.groups, bounds[:-1], bounds[1:], strict=True):
        entities = (cells if dim == tdim else facets)[start:end]
        groups.append(Group(dim, tag, name, np.unique(entities).astype(np.int32)))
    return Domain.from_groups(msh, groups)


def _scatter_members(whole: SerialMesh | None, msh: mesh.Mesh, comm: MPI.Intracomm) -> Indices:
    """The rows of ``whole.members`` for this rank's cells, with local cell numbers."""
    originals = comm.gather(np.array(msh.topology.original_cell_index))
    shares = None
    if whole is not None and originals is not None:
        starts = np.cumsum([0] + [len(cells) for cells in originals])
        position = np.empty(len(whole.cells), dtype=np.int64)
        position[np.concatenate(originals)] = np.arange(starts[-1])
        members = whole.members.copy()
        members[:, 1] = position[members[:, 1]]
        members = members[np.argsort(members[:, 1])]
        shares = np.split(members, np.searchsorted(members[:, 1], starts[1:-1]))
        for share, start in zip(shares, starts, strict=False):
            share[:, 1] -= start
    return comm.scatter(shares)
