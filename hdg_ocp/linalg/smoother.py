"""Incomplete block LU on a rank's rows and an overlap, as a PETSc preconditioner.

This is restricted additive Schwarz. PETSc's own would copy the matrix, and could not choose fill
by its size. The factors are kept in single precision, since a sweep takes as long as reading them.
The work is done in ``c/ilu.c``.
"""

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from hdg_ocp.errors import ConvergenceError
from hdg_ocp.linalg.native import LIBRARY
from hdg_ocp.linalg.subdomain import Subdomain
from hdg_ocp.runtime.native import Borrowed
from hdg_ocp.runtime.parallel import anywhere


class Smoother:
    """The factors, and the context of a ``PC`` of the type ``python``.

    Args:
        subdomain: The rows.
        equations: The number of equations, which are interleaved in a block.
        fill: About how many blocks the factors may add for each of the matrix's; 0 gives ILU(0).
        order: The order in which to eliminate the rows; None keeps their own.
    """

    def __init__(
        self, subdomain: Subdomain, equations: int, fill: float, order: NDArray[np.integer] | None
    ) -> None:
        comm, size = subdomain.matrix.getComm().tompi4py(), subdomain.size
        self._library, self._borrowed = LIBRARY.load(comm), Borrowed()
        subdomain.complete()
        rows, pointer = subdomain.owned + len(subdomain.overlap), self._borrowed.pointer
        blocks = sum(len(part.columns) for part in subdomain.parts)
        room = min(int((1 + 1.25 * fill) * blocks), np.iinfo(np.int32).max)
        order = (np.arange(rows) if order is None else order).astype(np.int32)
        place = np.empty_like(order)
        place[order] = np.arange(rows)
        # Memory that is never written is never taken from the system.
        entries = np.zeros(room * size**2 + self._library.HDG_ILU_RUN, np.float32)
        factor = {
            "rows": rows,
            "size": size,
            "equations": equations,
            "owned": subdomain.owned,
            "room": room,
            "fill": round(fill * blocks / max(rows, 1) / 2),
            "order": pointer(order, np.int32),
            "place": pointer(place, np.int32),
            "lower": pointer(np.empty(rows + 1, np.int32), np.int32),
            "upper": pointer(np.empty(rows + 1, np.int32), np.int32),
            "columns": pointer(np.empty(room, np.int32), np.int32),
            "blocks": pointer(entries, np.float32),
            "scales": pointer(np.empty(rows), np.float64),
            "work": pointer(np.zeros((rows + 1, size), np.float32), np.float32),
        }
        self._factor, borrowed = self._borrowed.structs("hdg_ilu", [factor]), Borrowed()
        status = self._library.hdg_ilu_factorise(self._factor, subdomain.describe(borrowed))
        if anywhere(comm, status == self._library.HDG_LINALG_NO_MEMORY):
            raise MemoryError("No memory is left for the smoother.")
        if anywhere(comm, status == self._library.HDG_LINALG_SINGULAR):
            raise ConvergenceError(
                "The smoother of the method multigrid met a singular block. Check that the problem "
                'has one solution, or try method="direct".'
            )
        vector = subdomain.matrix.createVecRight()
        self._scatter, self._overlap = subdomain.scatter(vector, size)
        vector.destroy()

    def apply(self, pc: PETSc.PC, residual: PETSc.Vec, correction: PETSc.Vec) -> None:
        """One sweep."""
        self._scatter(residual, self._overlap)
        borrowed, arrays = Borrowed(), (residual.array_r, self._overlap.array_r, correction.array)
        self._library.hdg_ilu_solve(
            self._factor, *(borrowed.pointer(a, np.float64) for a in arrays)
        )

    def destroy(self, pc: PETSc.PC) -> None:
        """PETSc calls this with the end of the ``PC``."""
        self._scatter.destroy()
        self._overlap.destroy()
