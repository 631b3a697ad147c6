"""Parameters, parameter fields and smooth controls. Each file here uses only those below it.

No formula gives these from the adjoint, so the cost is minimised in the reduced space, by
``optimisation/descent/``. The sweeps are those of ``transient/``; a steady problem is one stage.

engine.py       from a problem to its solution
uncertainty.py  the parameters' standard errors
objective.py    the cost as a function of one vector
blocks.py       that vector's block for each control and parameter, with its price
sweeps.py       the sweeps, with the derivatives by the parameters
steady.py       the one stage of a steady problem, and its solution
"""
