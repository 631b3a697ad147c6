"""Arrays with a row for each time, which go to the disk once a budget of memory is spent."""

import os
import shutil
import tempfile
import weakref
from typing import TypeAlias

from mpi4py import MPI

import numpy as np

from hdg_ocp.errors import InputError
from hdg_ocp.runtime import memory
from hdg_ocp.runtime.arrays import Array
from hdg_ocp.runtime.parallel import collective

GIB = 2**30
# The GiB that all ranks together keep in memory, unless the user says otherwise or fewer are free.
BUDGET = 2


class Spilled:
    """Rows in a temporary file that has no name, and so is never left behind.

    A mapped file would count as the process's memory.
    """

    def __init__(self, rows: int, width: int) -> None:
        self._rows, self._width = rows, width
        self._file = tempfile.TemporaryFile()  # noqa: SIM115
        weakref.finalize(self, self._file.close)
        self._file.truncate(8 * rows * width)
        if hasattr(os, "posix_fallocate"):  # So that the disk cannot run full in a sweep.
            os.posix_fallocate(self._file.fileno(), 0, 8 * rows * width)

    def __len__(self) -> int:
        return self._rows

    def __getitem__(self, row: int) -> Array:
        values = np.empty(self._width)
        self._file.seek(8 * self._width * range(self._rows)[row])
        self._file.readinto(values.data)
        return values

    def __setitem__(self, row: int, values: Array) -> None:
        self._file.seek(8 * self._width * range(self._rows)[row])
        self._file.write(np.ascontiguousarray(values, dtype=np.float64).data)


Tape: TypeAlias = Array | Spilled


class Tapes:
    """Hands out tapes of zeros, in memory while the budget lasts. Collective.

    Args:
        comm: The communicator.
        budget: The GiB for all ranks together; None is the default.
        entries: The numbers that this rank will store in all. If they cannot fit, that is refused.
    """

    def __init__(self, comm: MPI.Comm, budget: float | None, entries: int) -> None:
        self._comm = comm
        wanted = GIB * (BUDGET if budget is None else budget) / comm.size
        self.left = min(wanted, memory.spare(comm, 0))
        needed, spilled = comm.allreduce(np.array([8 * entries, max(0, 8 * entries - self.left)]))
        with collective(comm):
            folder = tempfile.gettempdir()
            if spilled > (free := shutil.disk_usage(folder).free):
                raise InputError(
                    f"The histories of this problem take {needed / GIB:.3g} GiB, of which "
                    f"{spilled / GIB:.3g} GiB do not fit in memory, and {folder} has only "
                    f"{free / GIB:.3g} GiB free. Take fewer steps or a coarser mesh, raise "
                    "memory=, or set TMPDIR to a larger disk."
                )

    def new(self, rows: int, width: int) -> Tape:
        """A tape."""
        with collective(self._comm):
            if 8 * rows * width > self.left:
                return Spilled(rows, width)
            self.left -= 8 * rows * width
            return np.zeros((rows, width))


def combine(result: Tape, *terms: tuple[float, Tape]) -> None:
    """Set a tape to a sum of multiples of tapes, of which it may be one."""
    for row in range(len(result)):
        result[row] = sum(factor * tape[row] for factor, tape in terms)  # type: ignore[assignment]
