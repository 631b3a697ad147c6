"""The coarse space of the two-level method: continuous P1 on the same mesh.

The prolongation P interpolates a P1 function at the nodes of the facets, and the coarse operator
is the Galerkin product P^T A P. See Cockburn, Dubois, Gopalakrishnan and Tan, IMA J. Numer. Anal.
34 (2014). For coefficients that jump, a vertex may be split into several coarse nodes, so that
two regions of large diffusion that touch only there are not tied together. It is split along a
contact too.
"""

from functools import partial

import basix.ufl
import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from hdg_ocp.condensation.broken import nodes
from hdg_ocp.condensation.layout import Layout
from hdg_ocp.linalg.native import fill, library_for
from hdg_ocp.linalg.numbering import BlockNumbering
from hdg_ocp.linalg.subdomain import Subdomain, scatter_from
from hdg_ocp.runtime.arrays import Array
from hdg_ocp.runtime.native import Borrowed
from hdg_ocp.runtime.parallel import collective, sum_shared

# At degree 0 some coarse functions have no trace at all, so the operator needs this shift.
SHIFT = 1e-12
# A cell joins no two groups of facets if it is below this share of the strongest cells in both.
WEAK = 0.2


class CoarseSpace:
    """A coarse node for each corner of the owned facets, and the transfer to the traces.

    Args:
        layout: The unknowns.
        numbering: The rows of the trace system.
        subdomain: This rank's rows of the trace matrix A.
        constrained: The facets whose diagonal block is a saddle point; see ``Hints``.
        cell_sizes: The size of each cell's matrix, by which to split the nodes. None gives
            continuous P1.
        cuts: Facets along which the split nodes are not joined, if there are any.

    Attributes:
        matrix: The Galerkin operator.
    """

    def __init__(
        self,
        layout: Layout,
        numbering: BlockNumbering,
        subdomain: Subdomain,
        constrained: NDArray[np.bool_] | None,
        cell_sizes: Array | None = None,
        cuts: NDArray[np.bool_] | None = None,
    ) -> None:
        self._grid = grid = layout.grid
        self._equations, self._numbering, self._degree = (
            layout.trace_components,
            numbering,
            layout.trace_degree,
        )
        self._library, self._borrowed = library_for(layout), Borrowed()
        linear = basix.ufl.element("Lagrange", grid.facet_type, 1)
        basis = linear.tabulate(0, nodes(grid.facet_type, layout.trace_degree))[0].round(14)
        self._facet_vertices = grid.connectivity(grid.tdim - 1, 0)
        vertices = self._facet_vertices[numbering.order]
        numbers, owned = (
            self._continuous(vertices)
            if cell_sizes is None
            else self._split(vertices, np.abs(cell_sizes), cuts)
        )
        # A constrained facet's second component does not extend into the domain, and nor does
        # the test function of its constraint.
        omitted = np.zeros(numbers.shape, dtype=np.uint8)
        if constrained is not None:
            omitted[:] = self._touches(constrained)[vertices] & ~constrained[numbering.order, None]

        numbers, pointer = subdomain.extend(numbers), self._borrowed.pointer
        names = np.unique(numbers[numbers >= 0])
        local = np.where(numbers < 0, -1, np.searchsorted(names, numbers)).astype(np.int32)
        space = {
            "count": len(names),
            "facets": subdomain.owned,
            "nodes": pointer(local, np.int32),
            "omitted": pointer(subdomain.extend(omitted), np.uint8),
            "basis": pointer(np.ascontiguousarray(basis), np.float64),
        }
        self._space, count = self._borrowed.structs("hdg_coarse", [space]), layout.trace_components
        self._load = PETSc.Vec().createMPI((owned * count, None), count, comm=grid.comm)
        self._solution = self._load.duplicate()
        self._scatter, self._local = scatter_from(self._load, names, count)
        self.matrix = self._galerkin(subdomain, names)

    def _touches(self, facets: NDArray[np.bool_]) -> NDArray[np.bool_]:
        """Which vertices belong to some of these facets."""
        vertex_map = self._grid.mesh.topology.index_map(0)
        marks = np.zeros(vertex_map.size_local + vertex_map.num_ghosts)
        marks[self._facet_vertices[facets]] = 1
        return sum_shared(vertex_map, marks) > 0

    def _continuous(self, vertices: NDArray[np.int32]) -> tuple[NDArray[np.integer], int]:
        """A node for each vertex that is not on a fixed facet."""
        vertex_map = self._grid.mesh.topology.index_map(0)
        is_free = ~self._touches(self._numbering.fixed)
        owned = np.flatnonzero(is_free[: vertex_map.size_local])
        numbers = np.zeros(len(is_free))
        numbers[owned] = 1 + (self._grid.comm.exscan(len(owned)) or 0) + np.arange(len(owned))
        return sum_shared(vertex_map, numbers).astype(PETSc.IntType)[vertices] - 1, len(owned)

    def _split(
        self, vertices: NDArray[np.int32], cell_sizes: Array, cuts: NDArray[np.bool_] | None
    ) -> tuple[NDArray[np.integer], int]:
        """A node for each group of facets around a vertex that no much weaker cell separates.

        Two good conductors that touch at a corner each get a node there. So does each rank, each
        side of a cut, and each facet of the cut itself.
        """
        grid, order, borrowed = self._grid, self._numbering.order, Borrowed()
        rows, peaks = np.full(grid.num_facets, -1, dtype=np.int32), np.zeros(grid.num_facets)
        rows[order] = np.arange(len(order))
        if cuts is not None:
            rows[cuts] = -1
        # A facet belongs to the stronger of its cells, which may be another rank's.
        for facets in grid.cell_facets.T:
            np.maximum.at(peaks, facets, cell_sizes)
        groups, cells = np.empty(vertices.shape, dtype=np.int32), np.argsort(-cell_sizes)
        peaks = np.repeat(sum_shared(grid.facet_map, peaks)[order], groups.shape[1])
        self._library.hdg_join_corners(
            *groups.shape,
            borrowed.pointer(vertices, np.int32),
            *grid.cell_facets.shape,
            borrowed.pointer(rows[grid.cell_facets[cells]], np.int32),
            borrowed.pointer(cell_sizes[cells], np.float64),
            WEAK,
            borrowed.pointer(peaks, np.float64),
            borrowed.pointer(groups, np.int32),
        )
        is_free = ~self._numbering.fixed[self._numbering.order]
        names, numbers = np.unique(groups[is_free], return_inverse=True)
        found = np.full(groups.shape, -1, dtype=PETSc.IntType)
        first = self._grid.comm.exscan(len(names)) or 0
        found[is_free] = first + numbers.reshape(-1, groups.shape[1])
        return found, len(names)

    def _galerkin(self, subdomain: Subdomain, names: NDArray[np.integer]) -> PETSc.Mat:
        count, borrowed = self._equations, Borrowed()
        room, total = -1, 32 * len(names) + 1000
        with collective(self._grid.comm):
            while total > room:
                room = 2 * total
                places, blocks = np.empty((2, room), np.int32), np.zeros((room, count, count))
                found = [borrowed.pointer(a, a.dtype.type) for a in (*places, blocks)]
                given = subdomain.describe(borrowed), self._space
                if (total := self._library.hdg_galerkin(*given, room, *found)) < 0:
                    raise MemoryError("No memory is left for the coarse operator.")
        (rows, columns), blocks = names[places[:, :total, None]], blocks[:total]
        if self._degree == 0:
            blocks[(rows == columns)[:, 0]] *= 1 + SHIFT
        sizes, within = self._load.getSizes(), np.arange(count)
        matrix = PETSc.Mat().createAIJ((sizes, sizes), count, comm=self._grid.comm)
        rows, columns = np.broadcast_arrays(
            (count * rows + within)[:, :, None], (count * columns + within)[:, None, :]
        )
        # This adds the ranks' shares in a fixed order, and `setValues` in that of their arrival.
        fill(matrix, rows, columns, blocks)
        return matrix

    def _gather(self) -> PETSc.Vec:
        self._load.zeroEntries()
        self._scatter(self._local, self._load, addv=True, mode=PETSc.ScatterMode.REVERSE)
        return self._load

    def correct(self, solver: PETSc.KSP, load: PETSc.Vec, solution: PETSc.Vec) -> None:
        """Restrict a load on the traces, solve with the coarse operator, and prolong the result."""
        pointer = partial(Borrowed().pointer, dtype=np.float64)
        self._local.zeroEntries()
        self._library.hdg_restrict(self._space, pointer(load.array_r), pointer(self._local.array))
        solver.solve(self._gather(), self._solution)
        self._scatter(self._solution, self._local)
        self._library.hdg_prolong(
            self._space, pointer(self._local.array_r), pointer(solution.array)
        )

    def destroy(self) -> None:
        """Destroy the PETSc objects."""
        for item in (self.matrix, self._scatter, self._local, self._load, self._solution):
            item.destroy()
