"""Semismooth Newton, for bounds, sparsity and nonlinear forms."""

import os
import numpy as np

from hdg_ocp.elimination import Array
from hdg_ocp.errors import ConvergenceError
from hdg_ocp.evaluation import Integrals
from hdg_ocp.optimality import OptimalitySystem, acting
from hdg_ocp.parallel import log
from hdg_ocp.spaces import Iterate
import ufl

MAX_STEPS = 80
MAX_HALVINGS = 12
ROUNDING = 100 * np.finfo(float).eps


class LineSearch:
    """The step length that minimises the dual cost along a Newton step.

    For a linear state equation, the optimality system says that the gradient of a convex, once
    differentiable dual cost vanishes. Its slope along a step (dy, dz), at the length t, is

        (t - 1) |dy|^2 + (u(z + t dz) - u(z) - u'(z) dz, dz)

    with the norm of the targets' regions. The slope rises with t, so its root is easy to find.
    """

    def __init__(self, system: OptimalitySystem) -> None:
        self._step = Iterate(system.spaces)
        self._length = system.coefficients.number(1)
        law = system.law
        state_step, adjoint_step = system.fields_of(self._step)
        z = ufl.variable(acting(system.adjoint, law.region))
        dz = acting(adjoint_step, law.region)
        controlled = system.measure(law.region, for_data=True)
        misfits = [
            (acting(state_step, t.region) ** 2, system.measure(t.region, for_data=True))
            for t in system.coefficients.targets
        ]
        predicted = [(ufl.diff(law(z), z) * dz**2, controlled)]
        actual = [((law(z + self._length * dz) - law(z)) * dz, controlled)]
        self._integrals = Integrals(system.grid, [misfits, predicted, actual])

    def _slope(self, length: float) -> tuple[float, float]:
        """The slope, relative to its size at the start."""
        self._length.value = length
        misfit, predicted, actual = self._integrals()
        return ((length - 1) * misfit + actual - predicted) / ((misfit + predicted) or 1)

    def __call__(self, step: tuple[Array, Array]) -> float:
        """The length for a step from the system's iterate."""
        self._step.set(*step)
        low, high = (0.0, -1.0), (1.0, self._slope(1.0))
        tol = float(os.environ.get("LT", 0.1))
        if high[1] <= tol:
            return 1.0
        for i in range(40):
            length = low[0] - low[1] * (high[0] - low[0]) / (high[1] - low[1])
            if i % 2:
                length = np.sqrt(low[0] * high[0]) if low[0] else length
            slope = self._slope(length)
            if abs(slope) <= tol:
                break
            low, high = ((length, slope), high) if slope < 0 else (low, (length, slope))
        return length


class Newton:
    def __init__(self, system, linear, timer):
        self._system, self._linear, self._timer = system, linear, timer
        self._search = (
            LineSearch(system) if system.is_optimal and not system.law.is_linear else None
        )

    def solve(self, boundary_values, rtol, warm):
        system, linear = self._system, self._linear
        iterate, comm = system.iterate, system.grid.comm
        cells, traces = iterate.get()
        iterate.set(0 * cells, boundary_values)
        linear.assemble(None)
        reference = linear.load_size()
        traces[system.coefficients.fixed] = boundary_values[system.coefficients.fixed]
        iterate.set(cells, traces)
        outcomes = []
        gamma = float(system.coefficients.gamma.value)
        g0 = float(os.environ.get("G0", 0))
        gf = float(os.environ.get("GF", 10))
        gt = float(os.environ.get("GT", 1e-2))
        g = max(g0, gamma)
        while True:
            system.coefficients.gamma.value = g
            system.rebalance()
            first = None
            while True:
                linear.assemble(None)
                residual = linear.load_size() / reference
                first = first or residual
                if residual < rtol or (g > gamma and residual < gt * first):
                    break
                *step, outcome = linear.solve(max(rtol, rtol / residual / 2))
                length = (
                    self._search(step)
                    if self._search and outcomes and not os.environ.get("NOLS")
                    else 1
                )
                outcomes.append(outcome)
                log(comm, f"{len(outcomes)} {g:g} {residual:.1e} {length:.2g} {outcome.iterations}")
                iterate.set(*(v + length * d for v, d in zip(iterate.get(), step)))
                if len(outcomes) > MAX_STEPS:
                    raise ConvergenceError("x")
            if g == gamma:
                return outcomes, residual
            g = max(g / gf, gamma) if g / gf > 1.01 * gamma else gamma
