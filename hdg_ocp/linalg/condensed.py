"""A block system solved in three phases: eliminate, solve for the traces, recover."""

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from hdg_ocp.elimination import Array, LocalSolver
from hdg_ocp.kernels import LOAD, Blocks
from hdg_ocp.linalg.krylov import LinearSolver, Outcome
from hdg_ocp.linalg.layout import BlockLayout
from hdg_ocp.linalg.multigrid import Multigrid
from hdg_ocp.linalg.options import Options
from hdg_ocp.linalg.preconditioners import GAMG, FieldSplit, Method
from hdg_ocp.parallel import anywhere, norm, sum_shared
from hdg_ocp.spaces import Spaces
from hdg_ocp.timing import Timer

# `auto` factorises up to this many trace unknowns, by dimension; and up to the second number when
# the iteration has failed.
DIRECT_LIMIT = {2: 10_000, 3: 3_000}
FALLBACK_LIMIT = {2: 2_000_000, 3: 350_000}


class CondensedSystem:
    """The global system for the traces alone.

    Args:
        spaces: The spaces of the unknowns.
        blocks: The forms.
        fixed: The facets whose traces are given.
        method: The name of the method.
        options: The user's PETSc options.
        timer: Takes the times.
    """

    def __init__(
        self,
        spaces: Spaces,
        blocks: Blocks,
        fixed: NDArray[np.bool_],
        method: str,
        options: Options,
        timer: Timer,
    ) -> None:
        self._spaces, self._grid, self._fixed = spaces, spaces.grid, fixed
        self._method, self._options, self._timer = method, options, timer
        self._local = LocalSolver(spaces.grid, blocks, spaces.elimination_order())
        matrix_forms = [form for (_, column), form in blocks.items() if column != LOAD]
        self._constants = list({c: None for form in matrix_forms for c in form.constants()})
        self._functions = list({f: None for form in matrix_forms for f in form.coefficients()})
        self._assembled_from: list[Array] | None = None
        self._matrix: PETSc.Mat | None = None
        self._order: NDArray[np.integer] | None = None

    def order_facets(self, order: NDArray[np.integer] | None) -> None:
        """Choose the order of the rows: along the flow, or None if diffusion dominates."""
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
            method = FieldSplit(equation, spaces.equations, GAMG)
        self.solver = LinearSolver(grid.comm, method, self._options, self._timer, may_fall_back)
        return layout.create_matrix(grid.cell_facets)

    def _matrix_inputs(self) -> list[Array]:
        return [
            self._grid.mesh.geometry.x,
            *(constant.value for constant in self._constants),
            *(function.x.array for function in self._functions),
        ]

    def assemble(self, boundary_values: Array | None) -> None:
        """Eliminate the cell unknowns. The matrix is kept if nothing in it has changed."""
        local, before = self._local, self._assembled_from
        is_stale = before is None or not all(map(np.array_equal, before, self._matrix_inputs()))
        with self._timer.phase("eliminate"):
            self._boundary_values = boundary_values
            self._cell_values, load = local.new_cell_values(), local.new_traces()
            if anywhere(self._grid.comm, is_stale):
                self._assemble_matrix(load)
            else:
                local.eliminate(boundary_values, load=load, solution=self._cell_values)
            self._load = self._layout.to_rows(sum_shared(self._grid.facet_map, load))

    def _assemble_matrix(self, load: Array) -> None:
        self._assembled_from = None
        if self._matrix is None:
            self._matrix = self._allocate()
        else:
            self.solver.release()
            self._matrix.zeroEntries()
        grid, layout, matrix, method = self._grid, self._layout, self._matrix, self.solver.method
        row_sums = self._local.new_traces()

        def add(cells: NDArray[np.int32], matrices: Array) -> None:
            layout.add(matrix, grid.cell_facets[cells], matrices)
            method.add(cells, matrices)

        method.begin()
        try:
            self._local.eliminate(
                self._boundary_values,
                schur=add,
                row_sums=row_sums,
                load=load,
                solution=self._cell_values,
            )
        except BaseException:
            # The matrix is half filled, and its pattern incomplete.
            self.close()
            raise
        layout.finish(matrix)
        method.finish()
        self._row_sizes = layout.to_rows(sum_shared(grid.facet_map, row_sums), at_fixed=1)
        self._row_sizes[self._row_sizes == 0] = 1
        self._assembled_from = [values.copy() for values in self._matrix_inputs()]

    def load_size(self) -> float:
        """The size of the right-hand side, in the units of the state."""
        values = self._spaces.without_fluxes(self._cell_values)
        return norm(self._grid.comm, self._load / self._row_sizes, values)

    def solve(self, rtol: float, guess: Array | None = None) -> tuple[Array, Array, Outcome]:
        """The cell unknowns and the traces. Each ``assemble`` allows one solve."""
        start = None if guess is None else self._layout.to_rows(guess)
        entries, outcome = self.solver.solve(self._matrix, self._row_sizes, self._load, start, rtol)
        with self._timer.phase("recover"):
            traces, cell_values = self._layout.from_rows(entries), self._cell_values
            del self._cell_values
            self._local.eliminate(traces, solution=cell_values, homogeneous=True)
            if self._boundary_values is not None:
                traces += self._boundary_values
        return cell_values, traces, outcome

    def close(self) -> None:
        """Destroy the PETSc objects."""
        if self._matrix is not None:
            self.solver.release()
            self.solver.method.destroy()
            self._matrix.destroy()
        self._matrix = self._assembled_from = None
