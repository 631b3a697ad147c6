"""Descent methods for a cost that need not be convex, and whose price is any sparse matrix.

    minimise  misfit(x) + price(x) + sparsity.|x|,    lower <= x <= upper

The cost falls over every few steps, so they end at a local minimum.

    objective.py            the protocol, and what both methods share
    trust_region.py         the method for few unknowns, with a dense Hessian
    newton_cg.py            the method for many, with products by the Hessian
    conjugate_gradients.py  its linear solver
    barrier.py              its treatment of bounds and sparsity
"""
