"""GAMG for coupled equations that need not be symmetric."""

import numpy as np
from petsc4py import PETSc

from hdg_ocp.linalg.options import add_defaults

# Flat cells make lines of nodes that are linked by more than this share of the diagonal.
LINE = 0.4
# From this many such links for each node, they shape the levels.
MANY = 0.2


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
    starts, columns, values = matrix.getValuesCSR()
    changed = matrix.transpose(PETSc.Mat())
    mirrored = changed.getValuesCSR()[2]
    rows = np.repeat(np.arange(*matrix.getOwnershipRange(), dtype=columns.dtype), np.diff(starts))
    is_same = (rows - columns) % equations == 0
    added = np.zeros_like(values)
    if upwinds and len(rows):
        added = -np.abs(values - mirrored) / 2 * is_same
        added[rows == columns] = -np.add.reduceat(added, starts[:-1])
    guide, prefix = is_same * (values + mirrored) / 2, ksp.getOptionsPrefix()
    add_defaults({prefix + "pc_gamg_reuse_interpolation": True})
    # If every level were coarsened along the lines alone, the last ones would be nearly dense.
    diagonal = np.repeat(guide[rows == columns], np.diff(starts))
    links = matrix.getComm().tompi4py().allreduce(np.count_nonzero(-guide > LINE * diagonal))
    if links > MANY * matrix.getSize()[0]:
        add_defaults({prefix + "pc_gamg_threshold_scale": 0})
    ksp.getPC().setFromOptions()
    for entries in (guide, values):
        changed.setValuesCSR(starts, columns, entries + added)
        changed.assemble()
        ksp.setOperators(matrix, changed)
        ksp.setUp()
    return changed
