"""How far to go along a Newton step."""

from itertools import chain

import numpy as np

from hdg_ocp.condensation.spaces import Iterate
from hdg_ocp.mesh.integrals import Integrals
from hdg_ocp.runtime.arrays import Array
from hdg_ocp.scheme.optimality import OptimalitySystem
from hdg_ocp.solver.kinks import Kinks

Step = tuple[Array, Array]

# The dual search ends when the slope is this share of that at the start.
FLAT_ENOUGH = 0.1
MAX_TRIALS = 40
# A step overshoots if it leaves the laws by this factor, and weighs that much more in the misfit
# than in the controls' cost.
FAR = 10


class DualSearch:
    """The step length that minimises the dual cost, for bounds and sparsity.

    For a linear state equation, the optimality system says that the gradient of a convex, once
    differentiable dual cost vanishes. From an iterate that solves the adjoint equation, its slope
    along a step (dy, dz), at the length t, is

        (t - 1) |dy|^2 + (u(z + t dz) - u(z) - u'(z) dz, dz)

    with the norm of the targets' regions. The slope rises with t, so its root is easy to find.
    """

    def __init__(self, system: OptimalitySystem, kinks: Kinks) -> None:
        self._system, self._kinks, self._step = system, kinks, Iterate(system.spaces)
        problem, measures = system.resolved, system.measures
        state_step, adjoint_step = system.fields_of(self._step)
        curvatures = [
            *(term.curvature(state_step, measures) for term in problem.misfits),
            *(term.curvature(adjoint_step, measures) for term in problem.controls),
        ]
        self._curvature = Integrals(system.grid, [list(chain(*curvatures))])

    def _take(self, step: Step) -> tuple[Array, Array, float, float]:
        """The laws' argument and its change; the curvature of the smooth terms and the models."""
        system, kinks = self._system, self._kinks
        self._step.set(*step)
        z, dz = kinks.argument(*system.iterate.get()), kinks.argument(*step)
        smooth = self._curvature()[0] + system.points.curvature(step[0])
        return z, dz, smooth, kinks.integral(kinks.slope * dz**2)

    def overshoots(self, step: Step) -> bool:
        """Whether a whole step shows that the kinks will take many more."""
        kinks, (z, dz, smooth, predicted) = self._kinks, self._take(step)
        law = kinks.ramps(z + dz)
        miss = kinks.integral((kinks.slope * (z + dz) + kinks.offset - law) ** 2)
        return 0 < FAR**2 * kinks.integral(law**2) < miss and smooth > FAR * predicted

    def __call__(self, step: Step) -> float:
        """The length for a step from the system's iterate."""
        kinks, (z, dz, smooth, predicted) = self._kinks, self._take(step)
        start = kinks.ramps(z)

        def slope_at(length: float) -> float:
            """The slope, relative to its size at the start."""
            actual = kinks.integral((kinks.ramps(z + length * dz) - start) * dz)
            return ((length - 1) * smooth + actual - predicted) / ((smooth + predicted) or 1)

        (short, falling), (long, rising) = (0.0, -1.0), (1.0, slope_at(1.0))
        if not rising > FLAT_ENOUGH:
            return 1.0
        for trial in range(MAX_TRIALS):
            # The secant alone creeps where the slope has a sharp bend.
            length = short - falling * (long - short) / (rising - falling)
            if trial % 2 and short > 0:
                length = np.sqrt(short * long)
            slope = slope_at(length)
            if abs(slope) <= FLAT_ENOUGH:
                break
            if slope < 0:
                short, falling = length, slope
            else:
                long, rising = length, slope
        return length
