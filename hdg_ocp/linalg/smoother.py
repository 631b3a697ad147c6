"""Block ILU(0) on all the facets of a rank's cells, as a PETSc preconditioner.

Neighbouring ranks overlap in the facets between them, so no coupling is dropped. PETSc's block
Jacobi drops some, and needs more iterations; its ASM copies the matrix. The factors are kept in
single precision, since a sweep takes as long as reading them. The work is done in ``c/ilu.c``.
"""

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from hdg_ocp.condensation.grid import Grid
from hdg_ocp.linalg.layout import BlockLayout, pairs_in
from hdg_ocp.linalg.native import LIBRARY
from hdg_ocp.runtime.arrays import Array
from hdg_ocp.runtime.native import Borrowed
from hdg_ocp.runtime.parallel import anywhere, sum_shared


class Smoother:
    """The factors, and the context of a ``PC`` of the type ``python``.

    Args:
        grid: The mesh.
        layout: The rows of the trace system. The facets are eliminated in its order.
    """

    def __init__(self, grid: Grid, layout: BlockLayout) -> None:
        self._grid, self._size = grid, layout.block_size
        self._library, self._borrowed = LIBRARY.load(grid.comm), Borrowed()
        is_used = np.zeros(grid.num_facets, dtype=bool)
        is_used[grid.cell_facets] = True
        is_used &= ~layout.fixed
        facets = layout.full_order[is_used[layout.full_order]]
        self._rows = np.full(grid.num_facets, -1, dtype=np.int32)
        self._rows[facets] = np.arange(len(facets))
        # A facet's slot is its block in this rank's part of a vector.
        slots = np.full(grid.num_facets, -1, dtype=np.int32)
        slots[layout.order] = np.arange(len(layout.order))
        self._allocate(slots[facets])

        shared = np.flatnonzero(is_used & (sum_shared(grid.facet_map, is_used) > 1))
        owned = shared[slots[shared] >= 0]
        self._shared_rows, self._shared_slots = self._rows[shared], slots[owned]
        numbers = np.zeros(grid.num_facets)
        numbers[owned] = (grid.comm.exscan(len(owned)) or 0) + np.arange(len(owned))
        ghosts = sum_shared(grid.facet_map, numbers)[shared[len(owned) :]].astype(PETSc.IntType)
        self._exchanges = {
            size: PETSc.Vec().createGhost(ghosts, (len(owned) * size, None), size, grid.comm)
            for size in {self._size, self._size**2}
        }

    def _allocate(self, slots: NDArray[np.int32]) -> None:
        """Lay the blocks out as ``c/ilu.c`` describes."""
        rows, pointer = len(slots), self._borrowed.pointer
        low, high = pairs_in(self._rows[self._grid.cell_facets], rows)
        lower = np.sort(high * rows + low) % max(rows, 1)
        # The pairs are sorted, so U is their reverse, with a diagonal block after each row.
        lengths = np.bincount(low, minlength=rows)
        upper = np.insert(high, np.cumsum(lengths) - lengths, np.arange(rows))[::-1]
        lengths = np.concatenate([[0], np.bincount(high, minlength=rows), lengths[::-1] + 1])
        starts = np.cumsum(lengths, dtype=np.int32)
        self._diagonals = starts[:rows:-1] - 1

        room = np.zeros(int(starts[-1]) * self._size**2 + self._library.HDG_ILU_RUN, np.float32)
        self._blocks = room[: -self._library.HDG_ILU_RUN].reshape(-1, self._size**2)
        self._work = np.zeros((rows + 1, self._size), np.float32)
        factor = {
            "rows": rows,
            "size": self._size,
            "starts": pointer(starts, np.int32),
            "columns": pointer(np.concatenate([lower, upper], dtype=np.int32), np.int32),
            "slots": pointer(slots, np.int32),
            "blocks": pointer(room, np.float32),
            "work": pointer(self._work, np.float32),
        }
        self._factor = self._borrowed.structs("hdg_ilu", [factor])
        self._scale = 0.0

    def begin(self) -> None:
        """A new matrix is about to be assembled."""
        if self._scale:
            self._blocks[:] = 0
        self._scale = 0.0

    def add(self, cells: NDArray[np.int32], matrices: Array) -> None:
        """Add the matrices of some cells, scaled into the range of single precision."""
        self._scale = self._scale or 1 / (np.abs(matrices).max() or 1)
        rows, borrowed = self._rows[self._grid.cell_facets[cells]], Borrowed()
        self._library.hdg_ilu_add(
            self._factor,
            borrowed.pointer(rows, np.int32),
            *rows.shape,
            borrowed.pointer(matrices, np.float64),
            self._scale,
        )

    def factorise(self) -> bool:
        """Complete the shared facets' diagonal blocks, and factorise. False if that fails."""
        shared = self._diagonals[self._shared_rows]
        sums = self._sum_over_ranks(self._blocks[shared].astype(float) / (self._scale or 1))
        self._blocks[shared] = sums * self._scale
        status = self._library.hdg_ilu_factorise(self._factor)
        return not anywhere(self._grid.comm, status != self._library.HDG_LINALG_OK)

    def _sum_over_ranks(self, values: Array) -> Array:
        """Add up the rows of the shared facets; the owned ones come first."""
        exchange = self._exchanges[values.shape[1]]
        with exchange.localForm() as local:
            local.array[:] = values.ravel()
            exchange.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
            exchange.ghostUpdate(PETSc.InsertMode.INSERT, PETSc.ScatterMode.FORWARD)
            return local.array_r.reshape(values.shape).copy()

    def apply(self, pc: PETSc.PC, residual: PETSc.Vec, correction: PETSc.Vec) -> None:
        """One sweep. A shared facet gets the mean of its two ranks' values."""
        slots, borrowed = self._shared_slots, Borrowed()
        size = residual.norm(PETSc.NormType.INFINITY) or 1.0
        given, result = (v.reshape(-1, self._size) for v in (residual.array_r, correction.array))
        shared = np.zeros((len(self._shared_rows), self._size))
        shared[: len(slots)] = given[slots]
        self._work[self._shared_rows] = self._sum_over_ranks(shared) / size
        result[:] = 0
        vectors = [borrowed.pointer(vector, np.float64) for vector in (given, result)]
        self._library.hdg_ilu_solve(self._factor, *vectors, 1 / size, size * self._scale)
        shared = self._work[self._shared_rows].astype(float) * (size * self._scale / 2)
        result[slots] = self._sum_over_ranks(shared)[: len(slots)]

    def close(self) -> None:
        """Destroy the PETSc objects."""
        for exchange in self._exchanges.values():
            exchange.destroy()
