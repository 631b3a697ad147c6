"""From a problem to its solution.

``interface`` holds what users call. The ``Engine`` behind it joins an ``OptimalitySystem`` to a
linear system, and solves it in one step or by Newton's method.
"""

from hdg_ocp.solver.interface import Solver, solve, solve_state, sweep

__all__ = ["Solver", "solve", "solve_state", "sweep"]
