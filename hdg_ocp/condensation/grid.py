"""A mesh and the submesh of its facets, as the arrays that cell-wise work needs."""

from typing import Any, ClassVar, Self
from weakref import WeakSet, ref

from mpi4py import MPI

import basix
import numpy as np
from dolfinx import mesh
from numpy.typing import NDArray

from hdg_ocp.condensation.broken import shared_parts
from hdg_ocp.runtime import compat
from hdg_ocp.runtime.parallel import sum_shared


def bind(msh: mesh.Mesh) -> None:
    """Let forms on a mesh's ``ufl.Mesh`` mean this mesh, should several share that object."""
    msh.ufl_domain()._ufl_cargo = msh._cpp_object


class Grid:
    """The cells that a rank owns, and all the facets that it knows.

    A *side* is a facet as seen from one cell: an entry of ``cell_facets``.

    Attributes:
        num_cells: The number of owned cells.
        num_facets: The number of facets, ghosts included.
        cell_facets: The facets of each owned cell.
        on_boundary: Which facets lie on the boundary of the whole mesh.
        facet_mesh: The submesh of all facets, on which the traces live.
        facet_cells: The cell of ``facet_mesh`` for each facet.
        entity_maps: What DOLFINx needs for a form on both meshes.
    """

    _alive: ClassVar["WeakSet[Grid]"] = WeakSet()

    def __init__(self, msh: mesh.Mesh) -> None:
        topology = msh.topology
        # A second wrapper of the same mesh: holding `msh`, which holds this grid, would leave
        # both, and their communicators, to the garbage collector.
        self.mesh = mesh.Mesh(msh._cpp_object, msh.ufl_domain())
        self.mesh._hdg_shared = shared_parts(msh)
        self._given = ref(msh)
        self.comm: MPI.Intracomm = msh.comm
        self.tdim: int = topology.dim
        topology.create_entities(self.tdim - 1)
        topology.create_connectivity(self.tdim, self.tdim - 1)
        topology.create_connectivity(self.tdim - 1, self.tdim)
        topology.create_entity_permutations()

        self.cell_type = msh.basix_cell()
        self.facet_type = basix.cell.subentity_types(self.cell_type)[self.tdim - 1][0]
        self.facet_map = topology.index_map(self.tdim - 1)
        self.num_cells: int = topology.index_map(self.tdim).size_local
        self.num_facets: int = self.facet_map.size_local + self.facet_map.num_ghosts
        self.cell_facets = self.connectivity(self.tdim, self.tdim - 1)[: self.num_cells]
        sides = np.bincount(self.cell_facets.ravel(), minlength=self.num_facets)
        self.on_boundary = sum_shared(self.facet_map, sides) == 1
        self.facet_mesh, self.facet_cells, self.entity_maps, self._facet_nodes = (
            compat.create_facet_mesh(msh)
        )
        self._alive.add(self)

    @classmethod
    def of(cls, msh: mesh.Mesh) -> Self:
        """The one grid of a mesh, so that all its solutions share a facet mesh."""
        if not hasattr(msh, "_hdg_grid"):
            msh._hdg_grid = cls(msh)
        bind(msh)
        return msh._hdg_grid

    @property
    def given_mesh(self) -> mesh.Mesh:
        """The user's own object for the mesh, which the functions that they get refer to."""
        return self._given() or self.mesh

    @classmethod
    def of_facets(cls, domain: Any) -> "Grid | None":
        """The grid whose facet mesh is this UFL mesh."""
        return next((g for g in cls._alive if g.facet_mesh.ufl_domain() == domain), None)

    def follow_geometry(self) -> None:
        """Move the facet mesh to where the mesh is now."""
        bind(self.mesh)
        self.facet_mesh.geometry.x[:] = self.mesh.geometry.x[self._facet_nodes]

    @property
    def is_affine(self) -> bool:
        """Whether the cells are straight simplices."""
        return compat.coordinate_element(self.mesh).dim == self.tdim + 1

    def connectivity(self, dim: int, to: int) -> NDArray[np.int32]:
        """The entities of dimension ``to`` in each cell or facet, ghosts included."""
        reference = self.cell_type if dim == self.tdim else self.facet_type
        width = len(basix.topology(reference)[to])
        return self.mesh.topology.connectivity(dim, to).array.reshape(-1, width)

    def all_sides(self) -> NDArray[np.int32]:
        """Every (cell, local facet) pair."""
        return np.indices(self.cell_facets.shape, dtype=np.int32).reshape(2, -1).T.copy()

    def _nodes(self, dim: int, entities: Any) -> tuple[mesh.Mesh, NDArray[np.int32]]:
        """The mesh of some entities, and their nodes in the whole mesh, which may have moved."""
        if dim == self.tdim:
            return self.mesh, compat.geometry_dofmap(self.mesh)[entities]
        nodes = compat.geometry_dofmap(self.facet_mesh)[self.facet_cells[entities]]
        return self.facet_mesh, self._facet_nodes[nodes]

    def corners(self, dim: int, entities: NDArray[np.integer]) -> NDArray[np.float64]:
        """The three coordinates of each vertex of some cells or facets."""
        msh, nodes = self._nodes(dim, entities)
        return self.mesh.geometry.x[nodes[:, : len(basix.geometry(msh.basix_cell()))]]

    def midpoints(self, dim: int, entities: NDArray[np.integer]) -> NDArray[np.float64]:
        """The mean of the vertices of some cells or facets."""
        return self.corners(dim, entities).mean(axis=1)[:, : self.tdim]

    def push_forward(
        self, dim: int, entities: NDArray[np.integer], points: NDArray[np.float64]
    ) -> NDArray[np.float64]:
        """The three coordinates of reference points in each of some cells or facets."""
        msh, nodes = self._nodes(dim, entities)
        basis = compat.coordinate_element(msh).tabulate(0, points)[0, :, :, 0]
        return np.tensordot(basis, self.mesh.geometry.x[nodes.T], 1).swapaxes(0, 1)

    def tangents(
        self, dim: int, entities: NDArray[np.integer], points: NDArray[np.float64]
    ) -> NDArray[np.float64]:
        """The Jacobian of the reference map, by entity, point, reference axis and coordinate."""
        msh, nodes = self._nodes(dim, entities)
        slopes = compat.coordinate_element(msh).tabulate(1, points)[1:, :, :, 0]
        corners = self.mesh.geometry.x.take(nodes.T, axis=0)
        return np.tensordot(slopes, corners, 1).transpose(2, 1, 0, 3)[..., : self.tdim]

    def extent(self) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """The corners of the whole mesh's bounding box."""
        x = self.mesh.geometry.x[:, : self.tdim]
        bounds = np.array([x.min(axis=0, initial=np.inf), -x.max(axis=0, initial=-np.inf)])
        self.comm.Allreduce(MPI.IN_PLACE, bounds, op=MPI.MIN)
        return bounds[0], -bounds[1]

    def describe_extent(self) -> str:
        """The bounding box, for a message."""
        return " x ".join(f"[{low:g}, {high:g}]" for low, high in zip(*self.extent(), strict=True))
