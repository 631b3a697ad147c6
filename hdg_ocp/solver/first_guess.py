"""The constant state from which Newton's method starts on a nonlinear equation.

In kelvin a start from zero is far off, and for radiation it is singular. So the state starts at
its Dirichlet values. Without any, an optimum starts at its target's level, and a state alone where
a constant balances the sources and the losses, as in a lumped model.
"""

import numpy as np

from hdg_ocp.condensation.local_solver import NotFiniteError
from hdg_ocp.linalg.residual import Residual
from hdg_ocp.problem import scales
from hdg_ocp.runtime.parallel import anywhere
from hdg_ocp.scheme.discretisation import Discretisation

# The balance is sought at distances from the data's level that grow by this factor.
GROWTH, DISTANCES, BISECTIONS = 10.0, range(-6, 13), 6


def first_level(system: Discretisation, residual: Residual, towards_target: bool) -> float:
    """The constant to start from. It may overwrite the system's iterate."""
    problem = system.resolved
    if anywhere(system.grid.comm, problem.boundary.has_value):
        return system.start_level
    level = scales.target_level(problem) if towards_target else None
    return _balanced_level(system, residual) if level is None else level


def _balanced_level(system: Discretisation, residual: Residual) -> float:
    """Roughly the nearest constant for which the equation's residual sums to zero."""
    grid, level = system.grid, system.level

    def sign_at(constant: float) -> float:
        system.iterate.set(*system.constant_state(constant, system.fixed_traces()))
        try:
            rows = system.layout.views(residual())
        except NotFiniteError:
            return np.nan
        total = rows["value"].sum() + rows["trace"][: grid.facet_map.size_local].sum()
        return float(np.sign(grid.comm.allreduce(total)))

    if (sign := sign_at(level)) not in (-1, 1):
        return system.start_level
    # Losses grow with the state, so the balance lies against the residual's sign.
    near = level
    for far in (level - sign * (abs(level) or 1) * GROWTH**power for power in DISTANCES):
        if sign_at(far) == -sign:
            for _ in range(BISECTIONS):
                middle = (near + far) / 2
                near, far = (middle, far) if sign_at(middle) == sign else (near, middle)
            return far
        near = far
    return system.start_level
