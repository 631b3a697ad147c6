"""The optimisation algorithms, which know no equation, no mesh and no UFL.

Newton on all conditions of optimality at once, for steady problems:
    newton.py           semismooth Newton, on the protocol in conditions.py
    projections.py      the bounds, sparsity and constraints that it deals with
    line_search.py      its step length at kinks
    damping.py          its step length for a nonlinear equation
    interior_point.py   its path for constraints and for a tiny gamma
    feasibility.py      the proof that constraints cannot be met

A dense method, for the amplitudes within each such step:
    dense.py            a quasi-Newton model of the Hessian
    quadratic.py        the minimum of that model

Methods in the reduced space, for problems in time:
    reduced_space.py    the choice of one, for the protocols in least_squares.py and limits.py
    few_inputs.py       SQP on a model of a few controls' responses
    cutting_planes.py, dense_program.py     its rows, and the minimum of its programs
    augmented_lagrangian.py     limits for any other controls
    linear_least_squares.py     a linear problem without limits, by the next three
    dual.py             minimising the Fenchel dual
    subspace.py         its directions, and the best step along all of them
    primal.py           its form for a problem that has a preconditioner
    gauss_newton.py     the steps around it for a nonlinear equation
    iterate.py          the controls that all these move
    keeping.py          what they keep for a checkpoint
    chains.py           the proximal map of a control that is continuous in time

Descent methods in the reduced space, for parameters and smooth controls:
    descent/            a trust region for few unknowns, and Newton-CG for many
"""
