"""What the user states, and its translation into UFL.

It takes a ``Domain`` with data of any kind, as a ``ControlProblem``. It gives a
``ResolvedProblem``: checked UFL expressions on known regions, and a list of terms (``terms/``).
"""

from hdg_ocp.problem.statement import ControlProblem

__all__ = ["ControlProblem"]
