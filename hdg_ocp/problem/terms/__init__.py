"""The kinds of control and target, a file each.

A kind is a dataclass that the user fills in. Given the ``Equation``, it resolves into a *term*
(``base.py``), which says what it adds to the optimality system and to the solution. Later stages
add up lists of terms, and ask none what kind it is.
"""
