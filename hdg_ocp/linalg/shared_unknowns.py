"""A vector of unknowns that the ranks share, and a sparse definite matrix on it.

Each rank has *local values*, such as the nodal values of its cells. Several of these, on any ranks,
may be the same unknown, which one rank owns.
"""

from collections.abc import Callable, Sequence
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import common
from petsc4py import PETSc

from hdg_ocp.runtime.arrays import Array, Indices
from hdg_ocp.runtime.parallel import anywhere, sum_shared

# A matrix that couples its cells is factorised up to this many entries, and else gets multigrid.
MOST_FACTORISED = 5_000_000


def compact_numbers(index_map: common.IndexMap, indices: Indices) -> tuple[Indices, int]:
    """Number those indices of a map that any rank uses, rank after rank.

    Returns:
        The new global number for each of this rank's ``indices``, and how many of them it owns.
    """
    owned, comm = index_map.size_local, index_map.comm
    marks = np.bincount(indices.ravel(), minlength=owned + index_map.num_ghosts)
    is_used, numbers = sum_shared(index_map, marks)[:owned] > 0, np.zeros(len(marks))
    count = int(is_used.sum())
    numbers[:owned][is_used] = (comm.exscan(count) or 0) + np.arange(count)
    return sum_shared(index_map, numbers).astype(np.int64)[indices], count


class SharedUnknowns:
    """The map between the owned unknowns and the local values. The methods are collective.

    Args:
        comm: The ranks.
        blocks: For each block of unknowns, the global number within it of each local value, and
            how many this rank owns. Each rank owns a range of each block, rank after rank.
    """

    def __init__(self, comm: MPI.Intracomm, blocks: Sequence[tuple[Indices, int]]) -> None:
        self._comm, counts = comm, np.array(comm.allgather([count for _, count in blocks]))
        firsts = (np.cumsum(counts) - counts.ravel()).reshape(counts.shape)
        numbers = []
        for index, (own, _) in enumerate(blocks):
            ends = np.cumsum(counts[:, index])
            owners = np.searchsorted(ends, own, side="right")
            numbers.append(own + (firsts[:, index] - ends + counts[:, index])[owners])
        self._numbers = np.concatenate(numbers).astype(PETSc.IntType)
        self.block_of: Indices = np.repeat(np.arange(len(blocks)), counts[comm.rank])
        self._owned = PETSc.Vec().createMPI((len(self.block_of), None), comm=comm)
        self._local = PETSc.Vec().createSeq(len(self._numbers), comm=PETSc.COMM_SELF)
        places = PETSc.IS().createGeneral(self._numbers, comm=PETSc.COMM_SELF)
        self._scatter = PETSc.Scatter().create(self._owned, places, self._local, None)
        places.destroy()
        self._objects: list[Any] = [self._owned, self._local, self._scatter]
        self._of_inverse: list[Any] = []
        self._multiplicity = self.summed(np.ones(len(self._numbers)))

    def spread(self, owned: Array) -> Array:
        """The local values."""
        self._owned.array[:] = owned
        self._scatter(self._owned, self._local)
        return self._local.array.copy()

    def _reduced(self, local: Array, mode: Any, neutral: float) -> Array:
        self._local.array[:], self._owned.array[:] = local, neutral
        self._scatter(self._local, self._owned, addv=mode, mode=PETSc.ScatterMode.REVERSE)
        return self._owned.array.copy()

    def summed(self, local: Array) -> Array:
        """For each owned unknown, the sum of its local values: the transpose of ``spread``."""
        return self._reduced(local, PETSc.InsertMode.ADD_VALUES, 0)

    def greatest(self, local: Array) -> Array:
        """For each owned unknown, the greatest of its local values."""
        return self._reduced(local, PETSc.InsertMode.MAX_VALUES, -np.inf)

    def mean(self, local: Array) -> Array:
        """For each owned unknown, the mean of its local values. It is exact if they are equal."""
        greatest = self.greatest(local)
        return greatest + self.summed(local - self.spread(greatest)) / self._multiplicity

    def assemble(self, local: Any) -> None:
        """Take the matrix, as the sum over the ranks of a SciPy matrix on the local values."""
        entries, (first, last) = local.tocoo(), self._owned.getOwnershipRange()
        own = np.arange(first, last, dtype=PETSc.IntType)
        rows, columns = (np.append(self._numbers[each], own) for each in (entries.row, entries.col))
        self._matrix = matrix = PETSc.Mat().create(self._comm)
        self._objects.append(matrix)
        matrix.setSizes([(len(own), None)] * 2)
        matrix.setType("aij")
        matrix.setPreallocationCOO(rows, columns)
        matrix.setValuesCOO(np.append(entries.data, np.zeros(len(own))))
        self._is_coupled = anywhere(self._comm, self._multiplicity > self._comm.size)
        self._entries = self._comm.allreduce(
            int(matrix.getInfo(PETSc.Mat.InfoType.LOCAL)["nz_used"])
        )

    def inverse(self, diagonal: Array) -> Callable[[Array], Array]:
        """Solves with the matrix plus a diagonal, until the next call. Infinity fixes an entry."""
        _destroy(self._of_inverse)
        matrix, ksp, right = self._matrix.copy(), PETSc.KSP().create(self._comm), self._owned
        self._of_inverse += [matrix, ksp, left := right.duplicate()]
        self._matrix.getDiagonal(left)
        # With a diagonal of ones, no tolerance depends on the units.
        scales = left.array[:] = (left.array + diagonal) ** -0.5
        matrix.diagonalScale(left, left)
        left.set(1)
        matrix.setDiagonal(left)
        ksp.setOperators(matrix)
        ksp.setOptionsPrefix("price_")
        ksp.setType("preonly")
        if self._is_coupled and self._entries > MOST_FACTORISED:
            ksp.setType("cg")
            ksp.getPC().setType("gamg")
            ksp.setTolerances(rtol=1e-8)
        elif self._comm.size == 1:
            ksp.getPC().setType("lu")
        else:
            ksp.getPC().setType("lu")
            ksp.getPC().setFactorSolverType("mumps")
        ksp.setFromOptions()

        def solve(load: Array) -> Array:
            right.array[:] = scales * load
            ksp.solve(right, left)
            return scales * left.array

        return solve

    def close(self) -> None:
        """Destroy the PETSc objects."""
        _destroy(self._of_inverse)
        _destroy(self._objects)


def _destroy(objects: list[Any]) -> None:
    while objects:
        objects.pop().destroy()
