"""Checks of the scheme against the mathematics.

It takes an exact solution and gives the problem that has it, with the errors of a solution. For
changed forms, it tells whether the adjoint is the true one.
"""
