"""The discrete optimality system, in UFL.

It takes a resolved problem and the forms of ``hdg_ocp/forms.py``. It gives an
``OptimalitySystem``: the unknowns, their residual, and the blocks of a Newton step.
"""
