"""The global linear systems and their PETSc solvers."""
