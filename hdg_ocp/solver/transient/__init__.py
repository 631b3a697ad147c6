"""Control in time. The scheme is in ``scheme/in_time.py``; each file here uses those below it.

engine.py       from a ``TransientProblem`` to a ``Trajectory``
recording.py    the fields at the ends of the steps
optimiser.py    the search for the optimal duals
directions.py   the directions that it has found, and the best step along them
feedback.py     a preconditioner for a small gamma
given.py        given controls, starts and checkpoints
sweeps.py       the state forward and the adjoint backward
stages.py       the equation of one stage
systems.py      the linear systems that are kept
controls.py, targets.py, rules.py     the terms, as arrays at quadrature points
"""
