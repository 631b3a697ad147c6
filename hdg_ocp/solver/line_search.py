"""How far to go along a Newton step."""

from itertools import chain

import numpy as np
from dolfinx import fem, la

from hdg_ocp.condensation.broken import values_of
from hdg_ocp.condensation.kernels import CELL, LOAD, TRACE, Blocks
from hdg_ocp.condensation.spaces import Iterate
from hdg_ocp.mesh.integrals import Integrals
from hdg_ocp.runtime import jit
from hdg_ocp.runtime.arrays import Array
from hdg_ocp.runtime.parallel import norm
from hdg_ocp.scheme.optimality import OptimalitySystem

Step = tuple[Array, Array]

# The dual search ends when the slope is this share of that at the start.
FLAT_ENOUGH = 0.1
MAX_TRIALS = 40


class DualSearch:
    """The step length that minimises the dual cost, for bounds and sparsity.

    For a linear state equation, the optimality system says that the gradient of a convex, once
    differentiable dual cost vanishes. From an iterate that solves the adjoint equation, its slope
    along a step (dy, dz), at the length t, is

        (t - 1) |dy|^2 + (u(z + t dz) - u(z) - u'(z) dz, dz)

    with the norm of the targets' regions. The slope rises with t, so its root is easy to find.

    Attributes:
        gain: |dz|^2 / |dy|^2 for the last step: a lower bound on the squared norm of the map from
            control to state. For a gamma above that, Newton's method needs no help.
    """

    def __init__(self, system: OptimalitySystem) -> None:
        self._system, self._step = system, Iterate(system.spaces)
        self._length = system.resolved.number(1)
        self.gain = 0.0
        problem, measures = system.resolved, system.measures
        state_step, adjoint_step = system.fields_of(self._step)
        misfits = [pair for t in problem.misfits for pair in t.curvature(state_step, measures)]
        shares = [
            control.dual_slopes(system.adjoint, adjoint_step, self._length, measures)
            for control in problem.controls
        ]
        slopes = [list(chain(*parts)) for parts in zip(*shares, strict=True)]
        self._integrals = Integrals(system.grid, [misfits, *slopes])

    def _slope(self, length: float) -> float:
        """The slope, relative to its size at the start."""
        self._length.value = length
        misfit, predicted, actual, adjoint = self._integrals()
        misfit += self._point_misfit
        self.gain = adjoint / misfit if misfit > 0 else 0.0
        return ((length - 1) * misfit + actual - predicted) / ((misfit + predicted) or 1)

    def __call__(self, step: Step) -> float:
        """The length for a step from the system's iterate."""
        self._step.set(*step)
        self._point_misfit = self._system.points.curvature(step[0])
        (short, falling), (long, rising) = (0.0, -1.0), (1.0, self._slope(1.0))
        if not rising > FLAT_ENOUGH:
            return 1.0
        for trial in range(MAX_TRIALS):
            # The secant alone creeps where the slope has a sharp bend.
            length = short - falling * (long - short) / (rising - falling)
            if trial % 2 and short > 0:
                length = np.sqrt(short * long)
            slope = self._slope(length)
            if abs(slope) <= FLAT_ENOUGH:
                break
            if slope < 0:
                short, falling = length, slope
            else:
                long, rising = length, slope
        return length


class ResidualSize:
    """The Euclidean norm of the whole residual, which short Newton steps always lower."""

    def __init__(self, system: OptimalitySystem, blocks: Blocks, with_points: bool = False) -> None:
        self._with_points = with_points and bool(system.points)
        self._system, self._grid, grid = system, system.grid, system.grid
        self._forms = [
            jit.form(grid.comm, blocks[row, LOAD], grid.entity_maps) for row in (CELL, TRACE)
        ]
        self._rows = Iterate(system.spaces).functions
        owned = slice(grid.facet_map.size_local)
        free = grid.facet_cells[owned][~system.resolved.fixed[owned]]
        self._counted = (slice(grid.num_cells), free)

    def __call__(self) -> float:
        """Its value at the system's iterate."""
        for rows, form in zip(self._rows, self._forms, strict=True):
            rows.x.array[:] = 0
            fem.assemble_vector(rows.x.array, form)
            rows.x.scatter_reverse(la.InsertMode.add)
            rows.x.scatter_forward()
        cells, traces = map(values_of, self._rows, self._counted)
        if self._with_points:
            self._system.points.add_load(self._system.iterate.get()[0], cells)
        with np.errstate(over="ignore"):
            return norm(self._grid.comm, cells, traces)
