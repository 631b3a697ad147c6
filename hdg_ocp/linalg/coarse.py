"""The coarse space: continuous P1, or P1 that is split at a vertex where materials touch."""

import basix.ufl
import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from hdg_ocp.condensation.broken import nodes
from hdg_ocp.condensation.spaces import Spaces
from hdg_ocp.linalg.layout import BlockLayout
from hdg_ocp.linalg.native import LIBRARY, fill
from hdg_ocp.linalg.subdomain import Subdomain
from hdg_ocp.runtime.arrays import Array
from hdg_ocp.runtime.native import Borrowed
from hdg_ocp.runtime.parallel import anywhere, collective, sum_shared

# At degree 0 some coarse functions have no trace at all, so the operator needs this shift.
SHIFT = 1e-12
# A cell joins no two groups of facets if it is below this share of the strongest cells in both.
WEAK = 0.2


class CoarseSpace:
    """A coarse node for each corner of the owned facets, and the transfer to the traces.

    Args:
        spaces: The spaces of the unknowns.
        layout: The rows of the trace system.
        multipliers: As in ``Hints``.
        cell_sizes: The size of each cell's matrix, by which to split the nodes. None gives
            continuous P1.

    Attributes:
        trial, test: The prolongations of the solutions and of the test functions.
    """

    def __init__(
        self,
        spaces: Spaces,
        layout: BlockLayout,
        multipliers: NDArray[np.bool_] | None,
        cell_sizes: Array | None = None,
    ) -> None:
        self._grid = grid = spaces.grid
        self._equations, self._layout, self._degree = spaces.equations, layout, spaces.degree
        self._library = LIBRARY.load(grid.comm)
        linear = basix.ufl.element("Lagrange", grid.facet_type, 1)
        self._basis = linear.tabulate(0, nodes(grid.facet_type, spaces.degree))[0].round(14)
        self._facet_vertices = grid.connectivity(grid.tdim - 1, 0)
        self._vertices = self._facet_vertices[layout.order]
        self._nodes, self._count = (
            self._continuous() if cell_sizes is None else self._split(np.abs(cell_sizes))
        )

        # A multiplier does not extend into the domain, and nor does the test of its condition.
        self._omitted = np.zeros(self._nodes.shape, dtype=np.uint8)
        if multipliers is not None:
            is_inner = ~multipliers[layout.order, None]
            self._omitted[:] = self._touches(multipliers)[self._vertices] & is_inner
        self.trial = self.test = self._prolongation(omitted_equation=1)
        if anywhere(grid.comm, self._omitted > 0):
            self.test = self._prolongation(omitted_equation=0)

    def _touches(self, facets: NDArray[np.bool_]) -> NDArray[np.bool_]:
        """Which vertices belong to some of these facets."""
        vertex_map = self._grid.mesh.topology.index_map(0)
        marks = np.zeros(vertex_map.size_local + vertex_map.num_ghosts)
        marks[self._facet_vertices[facets]] = 1
        return sum_shared(vertex_map, marks) > 0

    def _continuous(self) -> tuple[NDArray[np.integer], int]:
        """A node for each vertex that is not on a fixed facet."""
        vertex_map = self._grid.mesh.topology.index_map(0)
        is_free = ~self._touches(self._layout.fixed)
        owned = np.flatnonzero(is_free[: vertex_map.size_local])
        numbers = np.zeros(len(is_free))
        numbers[owned] = 1 + (self._grid.comm.exscan(len(owned)) or 0) + np.arange(len(owned))
        return sum_shared(vertex_map, numbers).astype(PETSc.IntType)[self._vertices] - 1, len(owned)

    def _split(self, cell_sizes: Array) -> tuple[NDArray[np.integer], int]:
        """A node for each group of facets around a vertex that hold together more than apart.

        Two good conductors that touch at a corner each get a node there. So does each rank.
        """
        grid, order, borrowed = self._grid, self._layout.order, Borrowed()
        rows, peaks = np.full(grid.num_facets, -1, dtype=np.int32), np.zeros(grid.num_facets)
        rows[order] = np.arange(len(order))
        # A facet belongs to the stronger of its cells, which may be another rank's.
        for facets in grid.cell_facets.T:
            np.maximum.at(peaks, facets, cell_sizes)
        groups, cells = np.empty(self._vertices.shape, dtype=np.int32), np.argsort(-cell_sizes)
        peaks = np.repeat(sum_shared(grid.facet_map, peaks)[order], groups.shape[1])
        self._library.hdg_join_corners(
            *groups.shape,
            borrowed.pointer(self._vertices, np.int32),
            *grid.cell_facets.shape,
            borrowed.pointer(rows[grid.cell_facets[cells]], np.int32),
            borrowed.pointer(cell_sizes[cells], np.float64),
            WEAK,
            borrowed.pointer(peaks, np.float64),
            borrowed.pointer(groups, np.int32),
        )
        is_free = ~self._layout.fixed[self._layout.order]
        names, numbers = np.unique(groups[is_free], return_inverse=True)
        found = np.full(groups.shape, -1, dtype=PETSc.IntType)
        first = self._grid.comm.exscan(len(names)) or 0
        found[is_free] = first + numbers.reshape(-1, groups.shape[1])
        return found, len(names)

    def _prolongation(self, omitted_equation: int) -> PETSc.Mat:
        count, fine = self._equations, self._layout
        # Axes: facet, point, equation, and the facet's corners on which the point depends.
        width = np.count_nonzero(self._basis, axis=1).max()
        support = np.argsort(self._basis == 0, axis=1, kind="stable")[:, :width]
        weights = np.take_along_axis(self._basis, support, axis=1)[:, None, :]
        columns = np.empty((len(self._nodes), len(support), count, width), dtype=PETSc.IntType)
        for equation in range(count):
            kept = np.where(self._omitted & (equation == omitted_equation), -1, self._nodes)
            columns[:, :, equation] = (kept * count + equation)[:, support]
        present = (columns >= 0) & (weights != 0)
        starts = np.zeros(fine.sizes[0] + 1, dtype=PETSc.IntType)
        np.cumsum(present.sum(axis=-1, dtype=PETSc.IntType), out=starts[1:])
        csr = (starts, columns[present], np.broadcast_to(weights, present.shape)[present])
        sizes = (fine.sizes, (self._count * count, None))
        return PETSc.Mat().createAIJ(sizes, csr=csr, comm=fine.comm)

    def project(self, subdomain: Subdomain) -> PETSc.Mat:
        """The Galerkin operator, test^T A trial."""
        count, borrowed = self._equations, Borrowed()
        numbers, omitted = subdomain.extend(self._nodes), subdomain.extend(self._omitted)
        names, local = np.unique(np.append(numbers, -1), return_inverse=True)
        coarse = {
            "count": len(names) - 1,
            "corners": numbers.shape[1],
            "equations": count,
            "nodes": borrowed.pointer(local.astype(np.int32) - 1, np.int32),
            "omitted": borrowed.pointer(omitted, np.uint8),
            "basis": borrowed.pointer(np.ascontiguousarray(self._basis), np.float64),
        }
        given = (
            subdomain.describe(borrowed),
            subdomain.owned,
            borrowed.structs("hdg_coarse", [coarse]),
        )
        room, total = -1, 64 * len(names)
        with collective(self._grid.comm):
            while total > room:
                room = total
                places, blocks = np.empty((2, room), np.int32), np.empty((room, count, count))
                found = [borrowed.pointer(a, a.dtype.type) for a in (*places, blocks)]
                if (total := self._library.hdg_galerkin(*given, room, *found)) < 0:
                    raise MemoryError("No memory is left for the coarse operator.")
        rows, columns = names[1:][places[:, :total]].astype(PETSc.IntType)
        blocks, equation = blocks[:total], np.arange(count, dtype=PETSc.IntType)
        if self._degree == 0:
            blocks[rows == columns] *= 1 + SHIFT
        matrix = PETSc.Mat().createAIJ(
            ((self._count * count, None),) * 2, count, comm=self._grid.comm
        )
        rows = np.broadcast_to((rows[:, None] * count + equation)[:, :, None], blocks.shape)
        columns = np.broadcast_to((columns[:, None] * count + equation)[:, None, :], blocks.shape)
        fill(matrix, rows, columns, blocks)
        return matrix

    def destroy(self) -> None:
        """Destroy the PETSc objects."""
        self.trial.destroy()
        self.test.destroy()
