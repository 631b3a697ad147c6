"""The residual of an optimality system at its iterate."""

import numpy as np
from dolfinx import fem, la

from hdg_ocp.condensation.blocks import CELL, LOAD, TRACE, Blocks, loads_of, outline
from hdg_ocp.condensation.local_solver import LocalSolver, NotFiniteError
from hdg_ocp.condensation.spaces import Iterate
from hdg_ocp.runtime import jit
from hdg_ocp.runtime.arrays import Array
from hdg_ocp.runtime.parallel import norm, sum_shared
from hdg_ocp.scheme.optimality import OptimalitySystem


class Residual:
    """Minus the loads of a Newton step, for each test function.

    Args:
        system: The optimality system.
        blocks: The forms of a step.
        with_points: Whether the misfits at points count.
    """

    def __init__(self, system: OptimalitySystem, blocks: Blocks, with_points: bool = True) -> None:
        self._system, self._with_points = system, with_points and bool(system.points)
        grid, loads = system.grid, loads_of(blocks)
        kinds = {i.integral_type() for block in loads for i in outline(loads, block).integrals}
        self._local = LocalSolver(grid, loads) if kinds <= {"cell", "exterior_facet"} else None
        # With condense=False, a form may couple the cells directly.
        rows = () if self._local else (CELL, TRACE)
        self._forms = [jit.form(grid.comm, loads[row, LOAD], grid.entity_maps) for row in rows]

    def __call__(self) -> tuple[Array, Array]:
        """Its values by owned cell, and by facet."""
        system, (cells, traces) = self._system, self._loads()
        if self._with_points:
            system.points.add_load(system.iterate.get()[0], cells)
        return -cells, -traces

    def size(self) -> float:
        """The Euclidean norm of its free rows, which short Newton steps always lower."""
        grid, owned = self._system.grid, slice(self._system.grid.facet_map.size_local)
        try:
            cells, traces = self()
        except NotFiniteError:
            return np.nan
        with np.errstate(over="ignore"):
            return norm(grid.comm, cells, traces[owned][~self._system.resolved.fixed[owned]])

    def _loads(self) -> tuple[Array, Array]:
        if local := self._local:
            cells, traces = local.new_cell_values(), local.new_traces()
            local.eliminate(load=traces, solution=cells, loads_only=True)
            return cells, sum_shared(local.grid.facet_map, traces)
        rows = Iterate(self._system.spaces)
        for function, form in zip(rows.functions, self._forms, strict=True):
            fem.assemble_vector(function.x.array, form)
            function.x.scatter_reverse(la.InsertMode.add)
            function.x.scatter_forward()
        return rows.get()
