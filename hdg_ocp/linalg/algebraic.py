"""GAMG for coupled equations that need not be symmetric."""

import numpy as np
from petsc4py import PETSc

from hdg_ocp.linalg.options import add_defaults


def set_up_gamg(ksp: PETSc.KSP, matrix: PETSc.Mat, equations: int, upwinds: bool) -> PETSc.Mat:
    """Build the levels, and return the new matrix that they come from.

    GAMG's aggregates and prolongations fail where the coupling of the equations is strong. So they
    are made for the symmetric part of each equation alone, and then applied to the whole.

    Args:
        ksp: A solver whose preconditioner is GAMG.
        matrix: An AIJ matrix with a symmetric pattern, in which the equations are interleaved.
        equations: Their number.
        upwinds: Add as much diffusion between each two nodes as there is convection between them.
    """
    add_defaults({ksp.getOptionsPrefix() + "pc_gamg_reuse_interpolation": True})
    ksp.getPC().setFromOptions()
    starts, columns, values = matrix.getValuesCSR()
    changed = matrix.transpose(PETSc.Mat())
    mirrored = changed.getValuesCSR()[2]
    rows = np.repeat(np.arange(*matrix.getOwnershipRange(), dtype=columns.dtype), np.diff(starts))
    is_same = (rows - columns) % equations == 0
    added = np.zeros_like(values)
    if upwinds and len(rows):
        added = -np.abs(values - mirrored) / 2 * is_same
        added[rows == columns] = -np.add.reduceat(added, starts[:-1])
    for entries in (is_same * (values + mirrored) / 2, values):
        changed.setValuesCSR(starts, columns, entries + added)
        changed.assemble()
        ksp.setOperators(matrix, changed)
        ksp.setUp()
    return changed
