"""The local solver: elimination of the cell unknowns from any 2x2 block form.

    [ A00  A01 ] [ cell unknowns ]   [ b0 ]
    [ A10  A11 ] [    traces     ] = [ b1 ]

A00 couples only the unknowns of one cell, so each cell contributes the Schur complement
A11 - A10 inv(A00) A01 to a system for the traces alone. The work is done in ``c/eliminate.c``.
"""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hdg_ocp.condensation.grid import Grid
from hdg_ocp.condensation.kernels import CELL, LOAD, TRACE, Blocks, compile_blocks
from hdg_ocp.condensation.terms import CellTerms
from hdg_ocp.errors import InputError
from hdg_ocp.runtime import compat
from hdg_ocp.runtime.arrays import Array
from hdg_ocp.runtime.native import Borrowed, Library, ffi
from hdg_ocp.runtime.parallel import collective, format_point

LIBRARY = Library(Path(__file__).parent / "c")

Consumer = Callable[[NDArray[np.int32], Array], None]

# Cells are handled in batches whose Schur complements fit in the processor's cache.
BATCH_BYTES = 2**20


class NotFiniteError(InputError):
    """A form gave NaN or infinity."""


class LocalSolver:
    """The compiled blocks of a form, and the cell-wise work on them.

    Cell unknowns are arrays with a row per owned cell; traces have a row per facet.

    Args:
        grid: The mesh.
        blocks: The forms. Either kind of unknown may be absent.
        order: The order in which to eliminate a cell's unknowns. It affects speed alone.
    """

    def __init__(
        self, grid: Grid, blocks: Blocks, order: NDArray[np.integer] | None = None
    ) -> None:
        self.grid = grid
        self.kernels = compile_blocks(grid, blocks)
        self._library = LIBRARY.load(grid.comm)
        sizes = {
            kind: argument.ufl_element().dim
            for block, form in blocks.items()
            for kind, argument in zip(block, form.arguments(), strict=False)
        }
        self.cell_size: int = sizes.get(CELL, 0)
        self.facet_size: int = sizes.get(TRACE, 0)
        order = np.arange(self.cell_size) if order is None else order
        self._position = np.argsort(order).astype(np.int32)
        self.terms = CellTerms.none(self.cell_size)

    def new_cell_values(self) -> Array:
        """Zero cell unknowns."""
        return np.zeros((self.grid.num_cells, self.cell_size))

    def new_traces(self) -> Array:
        """Zero traces."""
        return np.zeros((self.grid.num_facets, self.facet_size))

    def eliminate(
        self,
        traces: Array | None = None,
        *,
        schur: Consumer | None = None,
        row_sums: Array | None = None,
        load: Array | None = None,
        solution: Array | None = None,
        homogeneous: bool = False,
        cell_load: Array | None = None,
        cells: NDArray[np.int32] | None = None,
    ) -> None:
        """Solve the local problems, and produce whichever outputs are given.

        Args:
            traces: The traces t that move to the right-hand side; None is zero.
            schur: Receives batches of cells and their Schur complements, which it must not keep.
            row_sums: Is increased by the absolute row sums of the Schur complements.
            load: Is increased by b1 - A11 t - A10 inv(A00) (b0 - A01 t).
            solution: Is increased by inv(A00) (b0 - A01 t).
            homogeneous: Take b0 and b1 as zero.
            cell_load: Is added to b0, even so.
            cells: The cells to visit; None is all that the rank owns.
        """
        grid, borrowed = self.grid, Borrowed()
        cells = np.arange(grid.num_cells, dtype=np.int32) if cells is None else cells
        size = grid.cell_facets.shape[1] * self.facet_size
        batch_size = max(1, BATCH_BYTES // (8 * max(size, self.cell_size) ** 2 or 1))
        per_facet = (grid.num_facets, self.facet_size)
        with collective(grid.comm):
            matrices = np.empty((batch_size, size, size))
            system = self._describe(borrowed, homogeneous, cell_load)
            given = borrowed.pointer(traces, np.float64, per_facet)
            pointers = {
                "schur": borrowed.pointer(matrices if schur else None, np.float64),
                "row_sums": borrowed.pointer(row_sums, np.float64, per_facet),
                "load": borrowed.pointer(load, np.float64, per_facet),
                "solution": borrowed.pointer(
                    solution, np.float64, (grid.num_cells, self.cell_size)
                ),
            }
            output = borrowed.structs("hdg_output", [pointers])
            failed, all_cells = ffi.new("int32_t*"), borrowed.pointer(cells, np.int32)
            for first in range(0, len(cells), batch_size):
                batch = cells[first : first + batch_size]
                status = self._library.hdg_eliminate(
                    system, all_cells + first, len(batch), given, output, failed
                )
                if status != self._library.HDG_OK:
                    raise self._failure(status, failed[0])
                if schur:
                    schur(batch, matrices[: len(batch)])

    def _describe(self, borrowed: Borrowed, homogeneous: bool, cell_load: Array | None) -> Any:
        grid, terms = self.grid, self.terms
        places = None
        if len(terms.cells):
            places = np.full(grid.num_cells, -1, dtype=np.int32)
            places[terms.cells] = np.arange(len(terms.cells))
            if not homogeneous:
                cell_load = self.new_cell_values() if cell_load is None else cell_load.copy()
                cell_load[terms.cells] += terms.loads
        kernels = [k for k in self.kernels if not (homogeneous and k.column == LOAD)]
        x_dofmap = compat.geometry_dofmap(grid.mesh)
        system = {
            "x": borrowed.pointer(grid.mesh.geometry.x, np.float64),
            "x_dofmap": borrowed.pointer(x_dofmap, np.int32),
            "x_nodes": x_dofmap.shape[1],
            "sides": grid.cell_facets.shape[1],
            "facets": borrowed.pointer(grid.cell_facets, np.int32),
            "facet_cells": borrowed.pointer(grid.facet_cells, np.int32, (grid.num_facets,)),
            "permutations": borrowed.pointer(grid.mesh.topology.get_facet_permutations(), np.uint8),
            "cell_size": self.cell_size,
            "facet_size": self.facet_size,
            "position": borrowed.pointer(self._position, np.int32, (self.cell_size,)),
            "kernels": borrowed.structs(
                "hdg_kernel", [k.describe(grid, borrowed) for k in kernels]
            ),
            "num_kernels": len(kernels),
            "coefficient_size": max((kernel.coefficient_size for kernel in kernels), default=0),
            "terms": borrowed.pointer(places, np.int32),
            "term_matrices": borrowed.pointer(terms.matrices, np.float64),
            "cell_load": borrowed.pointer(cell_load, np.float64, (grid.num_cells, self.cell_size)),
        }
        return borrowed.structs("hdg_system", [system])

    def _failure(self, status: int, cell: int) -> Exception:
        place = format_point(self.grid.midpoints(self.grid.tdim, np.array([cell]))[0])
        if status == self._library.HDG_NOT_FINITE:
            return NotFiniteError(
                f"The forms are NaN or infinite on the cell at {place}. "
                "Check the data there. A changed form and its derivative must be finite for all "
                "fields, zero included."
            )
        if status == self._library.HDG_SINGULAR:
            return InputError(
                f"The local problem is singular on the cell at {place}, so it cannot be "
                "condensed. Check that tau is positive there, that the cell is not degenerate, "
                "and that changed forms determine flux and state from the traces."
            )
        return MemoryError("No memory is left for a cell's matrix. Lower the degree.")
