"""The global matrix for the traces, summed from the cells' matrices, and its solver."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from hdg_ocp.condensation.spaces import Spaces
from hdg_ocp.linalg.krylov import LinearSolver, Outcome
from hdg_ocp.linalg.layout import BlockLayout
from hdg_ocp.linalg.methods import GAMG, FieldSplit, Method
from hdg_ocp.linalg.multigrid import Multigrid
from hdg_ocp.linalg.options import Options
from hdg_ocp.linalg.ordering import flow_order
from hdg_ocp.runtime.arrays import Array
from hdg_ocp.runtime.parallel import anywhere, sum_shared
from hdg_ocp.runtime.timing import Timer

METHODS = ("auto", "multigrid", "fieldsplit", "direct")

# `auto` factorises up to this many trace unknowns, by dimension; and up to the second number when
# the iteration has failed.
DIRECT_LIMIT = {2: 10_000, 3: 3_000}
FALLBACK_LIMIT = {2: 2_000_000, 3: 350_000}


@dataclass(frozen=True)
class Hints:
    """What is known of the equation before its matrix is. It affects speed alone.

    Attributes:
        outflow: The normal velocity on each side of the cells where convection dominates, and
            zero on the others. None if diffusion dominates on all ranks.
        multipliers: The facets on which the second unknown is no trace, but the Lagrange
            multiplier of a weak Dirichlet condition on the first. None if there are none.
    """

    outflow: Array | None = None
    multipliers: NDArray[np.bool_] | None = None


class TraceSystem:
    """A matrix with a block row for each facet, which is filled by ``begin``, ``add``, ``finish``.

    Args:
        spaces: The spaces of the unknowns.
        fixed: The facets whose traces are given.
        method: The name of the method.
        options: The user's PETSc options.
        timer: Takes the times.
    """

    def __init__(
        self, spaces: Spaces, fixed: NDArray[np.bool_], method: str, options: Options, timer: Timer
    ) -> None:
        self._spaces, self._grid, self._fixed = spaces, spaces.grid, fixed
        self._method, self._options, self._timer = method, options, timer
        self._matrix: PETSc.Mat | None = None
        self._order: NDArray[np.integer] | None = None

    @property
    def is_allocated(self) -> bool:
        """False before the first ``begin``, after ``close``, and when hints drop the matrix."""
        return self._matrix is not None

    def advise(self, hints: Hints) -> None:
        """Choose the order of the rows: along the flow, unless diffusion dominates."""
        order = None if hints.outflow is None else flow_order(self._grid, hints.outflow)
        same = np.array_equal(order, self._order) if order is not None else self._order is None  # type: ignore[arg-type]
        if anywhere(self._grid.comm, not same):
            self.close()
        self._order = order

    def _allocate(self) -> PETSc.Mat:
        spaces, grid = self._spaces, self._grid
        self._layout = layout = BlockLayout(
            grid.comm, grid.facet_map, spaces.facet_size, self._fixed, self._order
        )
        name, may_fall_back = self._method, False
        if name == "auto":
            name = "direct" if spaces.trace_unknowns <= DIRECT_LIMIT[grid.tdim] else "multigrid"
            may_fall_back = name != "direct" and spaces.trace_unknowns <= FALLBACK_LIMIT[grid.tdim]
        method = Method()
        if name == "multigrid":
            method = Multigrid(spaces, layout, is_convective=self._order is not None)
        elif name == "fieldsplit":
            equation = np.arange(layout.sizes[0]) % spaces.equations
            method = FieldSplit(equation, spaces.names, GAMG)
        self.solver = LinearSolver(grid.comm, method, self._options, self._timer, may_fall_back)
        return layout.create_matrix(grid.cell_facets)

    def begin(self) -> None:
        """Start from a zero matrix."""
        if self._matrix is None:
            self._matrix = self._allocate()
        else:
            self.solver.release()
            self._matrix.zeroEntries()
        self.solver.method.begin()

    def add(self, cells: NDArray[np.int32], matrices: Array) -> None:
        """Add the matrices of some cells."""
        self._layout.add(self._matrix, self._grid.cell_facets[cells], matrices)
        self.solver.method.add(cells, matrices)

    def finish(self, row_sums: Array) -> None:
        """Assemble. ``row_sums`` are the absolute row sums of this rank's cells, by facet."""
        self._layout.finish(self._matrix)
        self.solver.method.finish()
        sums = sum_shared(self._grid.facet_map, row_sums)
        self._row_sizes = self._layout.to_rows(sums, at_fixed=1)
        self._row_sizes[self._row_sizes == 0] = 1

    def scaled(self, load: Array) -> Array:
        """The owned entries of a load by facet, each divided by the size of its row."""
        return self._layout.to_rows(load) / self._row_sizes

    def solve(self, load: Array, guess: Array | None, rtol: float) -> tuple[Array, Outcome]:
        """The traces, zero on the fixed facets, for a load that is summed over the ranks."""
        rows = self._layout.to_rows
        start = None if guess is None else rows(guess)
        entries, outcome = self.solver.solve(self._matrix, self._row_sizes, rows(load), start, rtol)
        return self._layout.from_rows(entries), outcome

    def close(self) -> None:
        """Destroy the PETSc objects."""
        if self._matrix is not None:
            self.solver.release()
            self.solver.method.destroy()
            self._matrix.destroy()
        self._matrix = None
