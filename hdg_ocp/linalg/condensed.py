"""A block system solved in three phases: eliminate, solve for the traces, recover."""

import numpy as np
from numpy.typing import NDArray

from hdg_ocp.condensation.kernels import LOAD, Blocks
from hdg_ocp.condensation.local_solver import LocalSolver
from hdg_ocp.condensation.spaces import Spaces
from hdg_ocp.condensation.terms import CellTerms
from hdg_ocp.linalg.krylov import Outcome
from hdg_ocp.linalg.options import Options
from hdg_ocp.linalg.traces import Hints, TraceSystem
from hdg_ocp.runtime.arrays import Array
from hdg_ocp.runtime.parallel import anywhere, norm, sum_shared
from hdg_ocp.runtime.timing import Timer


class CondensedSystem:
    """The global system for the traces alone.

    Args:
        spaces: The spaces of the unknowns.
        blocks: The forms.
        fixed: The facets whose traces are given.
        method: The name of the method.
        options: The user's PETSc options.
        timer: Takes the times.
        reused: Whether the operator will serve many right-hand sides. Its local factors are then
            kept, if memory allows.
    """

    def __init__(
        self,
        spaces: Spaces,
        blocks: Blocks,
        fixed: NDArray[np.bool_],
        method: str,
        options: Options,
        timer: Timer,
        reused: bool = False,
    ) -> None:
        self._spaces, self._grid, self._timer = spaces, spaces.grid, timer
        self._traces = TraceSystem(spaces, fixed, method, options, timer)
        self._local = LocalSolver(spaces.grid, blocks, spaces.elimination_order())
        matrix_forms = [form for (_, column), form in blocks.items() if column != LOAD]
        self._constants = list({c: None for form in matrix_forms for c in form.constants()})
        self._functions = list({f: None for form in matrix_forms for f in form.coefficients()})
        self._assembled_from: list[NDArray] | None = None
        self._terms = self._local.terms

    @property
    def method(self) -> str:
        """The name of the method that the last ``assemble`` prepared."""
        return self._traces.solver.method.name

    def advise(self, hints: Hints) -> None:
        """Take hints for the next ``assemble``."""
        self._traces.advise(hints)

    def set_cell_terms(self, cells: NDArray[np.integer], matrices: Array, loads: Array) -> None:
        """Add to A00 and b0 of some owned cells in each later ``assemble``, until the next call."""
        self._terms = CellTerms.copied(self._local.cell_size, cells, matrices, loads)

    def _matrix_inputs(self) -> list[NDArray]:
        return [
            self._grid.mesh.geometry.x,
            self._terms.cells,
            self._terms.matrices,
            *(constant.value for constant in self._constants),
            *(function.x.array for function in self._functions),
        ]

    def assemble(
        self, boundary_values: Array | None, changed: NDArray[np.bool_] | None = None
    ) -> None:
        """Eliminate the cell unknowns. The matrix is kept if nothing in it has changed.

        Args:
            boundary_values: The traces on the fixed facets; None is zero.
            changed: The owned cells whose matrices may differ from those of the last call. With
                None, the data are compared.
        """
        self._local.terms = self._terms
        local, before = self._local, self._assembled_from
        is_stale = before is None or not all(map(np.array_equal, before, self._matrix_inputs()))
        with self._timer.phase("eliminate"):
            self._boundary_values = boundary_values
            self._cell_values, load = local.new_cell_values(), local.new_traces()
            if anywhere(self._grid.comm, is_stale or not self._traces.is_allocated):
                self._assemble_matrix(load)
            else:
                local.eliminate(boundary_values, load=load, solution=self._cell_values)
            self._load = sum_shared(self._grid.facet_map, load)

    def _assemble_matrix(self, load: Array) -> None:
        self._assembled_from = None
        row_sums = self._local.new_traces()
        self._traces.begin()
        try:
            self._local.eliminate(
                self._boundary_values,
                schur=self._traces.add,
                row_sums=row_sums,
                load=load,
                solution=self._cell_values,
            )
        except BaseException:
            # The matrix is half filled, and its pattern incomplete.
            self.close()
            raise
        self._traces.finish(row_sums)
        self._assembled_from = [values.copy() for values in self._matrix_inputs()]

    def load_size(self) -> float:
        """The size of the right-hand side, in the units of the values."""
        values = self._spaces.without_fluxes(self._cell_values)
        return norm(self._grid.comm, self._traces.scaled(self._load), values)

    def solve(self, rtol: float, guess: Array | None = None) -> tuple[Array, Array, Outcome]:
        """The cell unknowns and the traces. Each ``assemble`` allows one solve."""
        traces, outcome = self._traces.solve(self._load, guess, rtol)
        with self._timer.phase("recover"):
            cell_values = self._cell_values
            del self._cell_values
            self._local.eliminate(traces, solution=cell_values, homogeneous=True)
            if self._boundary_values is not None:
                traces += self._boundary_values
        return cell_values, traces, outcome

    def solve_for(
        self,
        cell_load: Array | None,
        trace_load: Array | None,
        rtol: float,
        guess: Array | None = None,
    ) -> tuple[Array, Array, Outcome]:
        """Solve with the operator of the last ``assemble``, without the forms' loads.

        Args:
            cell_load: A row per owned cell; None is zero.
            trace_load: A row per facet: this rank's share of the sum. None is zero.
            rtol: The relative residual to reach.
            guess: Traces to start from.

        Returns:
            The cell unknowns, the traces, which are zero on the fixed facets, and the outcome.
        """
        local = self._local
        with self._timer.phase("eliminate"):
            cell_values, load = local.new_cell_values(), local.new_traces()
            given = cell_values.copy() if cell_load is None else np.ascontiguousarray(cell_load)
            local.eliminate(load=load, solution=cell_values, homogeneous=True, cell_load=given)
            if trace_load is not None:
                load += trace_load
        traces, outcome = self._traces.solve(sum_shared(self._grid.facet_map, load), guess, rtol)
        with self._timer.phase("recover"):
            local.eliminate(traces, solution=cell_values, homogeneous=True)
        return cell_values, traces, outcome

    def close(self) -> None:
        """Destroy the PETSc objects."""
        self._traces.close()
