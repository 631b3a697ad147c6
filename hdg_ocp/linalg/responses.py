"""A shortcut for an operator that serves very many loads on the values and the traces."""

import numpy as np

from hdg_ocp.condensation.local_solver import LocalSolver
from hdg_ocp.condensation.spaces import Spaces
from hdg_ocp.linalg.traces import TraceSystem
from hdg_ocp.runtime.arrays import Array
from hdg_ocp.runtime.parallel import sum_shared


class Responses:
    """How each cell answers a load on its values, as small dense matrices without the fluxes.

    A solve is then two products and the solve for the traces. Finding the matrices takes as long as
    one ordinary solve for each value of a cell.
    """

    def __init__(self, spaces: Spaces, local: LocalSolver, traces: TraceSystem) -> None:
        self._grid = grid = spaces.grid
        self._traces, self._size = traces, spaces.facet_size
        places = grid.cell_facets[..., None] * self._size + np.arange(self._size)
        self._places = places.reshape(grid.num_cells, local.schur_size)
        self._count = count = local.cell_size // (grid.tdim + 1)
        # For the operator and its transpose: by cell and load, the values and the sides' loads.
        self._answers = np.empty((2, grid.num_cells, count, count + local.schur_size))
        for transposed, node in np.ndindex(2, count):
            unit, solution = local.new_cell_values(), local.new_cell_values()
            spaces.without_fluxes(unit)[:, node] = 1
            sides = np.zeros(self._places.shape)
            local.eliminate(
                solution=solution,
                load=sides,
                by_side=True,
                homogeneous=True,
                cell_load=unit,
                transposed=bool(transposed),
            )
            self._answers[transposed, :, node] = np.hstack([spaces.without_fluxes(solution), sides])

    def solve(
        self, values: Array, trace_load: Array, rtol: float, guess: Array | None, transposed: bool
    ) -> tuple[Array, Array]:
        """The values and the traces, for a load on the values. The rest is as for ``solve_for``."""
        count, places = self._count, self._places
        answer = (values[:, None] @ self._answers[int(transposed)])[:, 0]
        load = np.bincount(places.ravel(), answer[:, count:].ravel(), trace_load.size)
        load = sum_shared(self._grid.facet_map, load.reshape(trace_load.shape) + trace_load)
        traces = self._traces.solve(load, guess, rtol, transposed)[0]
        # The values answer the traces as the transposed operator's sides answer the values.
        recovery = self._answers[1 - transposed, :, :, count:]
        return answer[:, :count] + (recovery @ traces.ravel()[places, None])[..., 0], traces
