"""How accurate a solution is, and refinement until that is enough.

It takes a ``Solution`` and gives an ``Estimate``, or takes a problem and solves it on finer meshes.
"""
