"""Histories: arrays with a row for each time, which go to the disk once memory is spent."""

import io
import shutil
import tempfile
import weakref
from typing import Any, TypeAlias

from mpi4py import MPI

import numpy as np

from hdg_ocp.errors import InputError
from hdg_ocp.runtime import disk, memory
from hdg_ocp.runtime.arrays import Array
from hdg_ocp.runtime.parallel import collective, logger

GIB = 2**30
# The GiB that all ranks together keep in memory, unless the user says otherwise or fewer are free.
BUDGET = 2
# Work on a history takes as many rows at a time as have about this many numbers.
BLOCK = 2**15
# Work on all rows at once takes at least this many entities, so that reads are not too short.
LEAST_COLUMNS = 32
CURE = "Take fewer steps or a coarser mesh, raise memory=, or set TMPDIR to a larger disk."

# A row, some rows, or some columns of all rows, as in history[:, columns].
Key: TypeAlias = int | slice | tuple[slice, slice]


class DiskHistory:
    """Rows in a temporary file that has no name, and so is never left behind.

    A mapped file would count as the process's memory.
    """

    def __init__(self, rows: int, width: int) -> None:
        self._rows, self._width = rows, width
        file = tempfile.TemporaryFile()  # noqa: SIM115
        # Closing the buffer would try a failed write again.
        self._close = weakref.finalize(self, file.raw.close)
        self._file: Any = file
        disk.reserve(file, 8 * rows * width)  # So that the disk cannot run full in a sweep.

    def __len__(self) -> int:
        return self._rows

    def __getitem__(self, key: Key) -> Array:
        if isinstance(key, tuple):
            values = np.empty((self._rows, key[1].stop - key[1].start))
            for row, part in enumerate(values):
                self._file.seek(8 * (self._width * row + key[1].start))
                self._file.readinto(part.data)
            return values
        values = np.empty((*self._seek(key), self._width))
        self._file.readinto(values.reshape(-1).data)
        return values

    def __setitem__(self, key: Key, values: Any) -> None:
        try:
            self._write(key, values)
            self._file.flush()
        except OSError as error:
            # A disk that copies on writing can run full in spite of the reserved room. An error
            # would reach this rank alone, and leave the others waiting.
            _warn_of_full_disk(error)
            self._file.raw.seek(0)
            self._file = io.BytesIO(self._file.raw.readall())
            self._close()
            self._write(key, values)

    def _write(self, key: Key, values: Any) -> None:
        if isinstance(key, tuple):
            for row, part in enumerate(np.ascontiguousarray(values, dtype=np.float64)):
                self._file.seek(8 * (self._width * row + key[1].start))
                self._file.write(part.data)
            return
        values = np.broadcast_to(values, (*self._seek(key), self._width))
        self._file.write(np.ascontiguousarray(values, dtype=np.float64).reshape(-1).data)

    def _seek(self, rows: int | slice) -> tuple[int, ...]:
        chosen = range(self._rows)[rows]
        self._file.seek(8 * self._width * (chosen.start if isinstance(chosen, range) else chosen))
        return (len(chosen),) if isinstance(chosen, range) else ()


History: TypeAlias = Array | DiskHistory


def _warn_of_full_disk(error: OSError) -> None:
    logger.warning(
        f"A history stays in memory, since the disk has refused it ({error}). Set TMPDIR to a "
        "folder on a disk with room."
    )


class HistoryStore:
    """Hands out histories of zeros, in memory while the budget lasts. Collective.

    Args:
        comm: The communicator.
        budget: The GiB for all ranks together; None is the default.
        entries: The numbers that this rank will store in all. If they cannot fit, that is refused.

    Attributes:
        budget: The bytes that this rank keeps in memory.
    """

    def __init__(self, comm: MPI.Comm, budget: float | None, entries: int) -> None:
        self._comm = comm
        wanted = GIB * (BUDGET if budget is None else budget) / comm.size
        self._spare, self._held = memory.spare(comm, 0), 0
        self.budget = min(wanted, self._spare)
        needed, spilled = comm.allreduce(np.array([8 * entries, max(0, 8 * entries - self.left)]))
        with collective(comm):
            if spilled and spilled > (free := _free_on_disk()):
                raise InputError(
                    f"The histories of this problem take {needed / GIB:.3g} GiB, of which "
                    f"{spilled / GIB:.3g} GiB do not fit in memory, and the folder for temporary "
                    f"files has only {free / GIB:.3g} GiB free. {CURE}"
                )

    @property
    def left(self) -> float:
        """The bytes of this rank's budget that are not handed out."""
        return max(0, self.budget - self._held)

    def new(self, rows: int, width: int) -> History:
        """A history of zeros. If the disk refuses it, it takes spare memory beyond the budget."""
        with collective(self._comm):
            if (size := 8 * rows * width) > self.left:
                try:
                    return DiskHistory(rows, width)
                except OSError as error:
                    if size > self._spare - self._held:
                        raise InputError(
                            f"A history of {size / GIB:.3g} GiB fits neither in memory nor in the "
                            f"folder for temporary files ({error}). {CURE}"
                        ) from error
                    if self._held <= self.budget:
                        _warn_of_full_disk(error)
            history = np.zeros((rows, width))
        self._take(history.nbytes)
        weakref.finalize(history, self._take, -history.nbytes)
        return history

    def _take(self, size: int) -> None:
        self._held += size


def _free_on_disk() -> int:
    try:
        return shutil.disk_usage(tempfile.gettempdir()).free
    except OSError:  # No folder takes even a small file.
        return 0


def blocks(rows: int, width: int) -> list[slice]:
    """Slices that cover the rows of a history, with about ``BLOCK`` numbers in each."""
    count = 1 + BLOCK // (width + 1)
    return [slice(first, min(first + count, rows)) for first in range(0, rows, count)]


def column_blocks(height: int, count: int) -> list[slice]:
    """Slices that cover some entities, each of which has ``height`` numbers in a history."""
    width = max(BLOCK // height, LEAST_COLUMNS)
    return [slice(first, min(first + width, count)) for first in range(0, count, width)]


def combine(result: History, *terms: tuple[float, History]) -> None:
    """Set ``result``, which may be a term, to the sum of factor * history; without terms to 0."""
    for rows in blocks(len(result), len(result[0])):
        result[rows] = sum(factor * history[rows] for factor, history in terms)


class HistoryStack:
    """Up to ``capacity`` histories of one shape, which are read together.

    Attributes:
        count: The number of histories stored.
    """

    def __init__(self, store: HistoryStore, capacity: int, rows: int, width: int) -> None:
        self._history, self._shape = store.new(capacity * rows, width), (capacity, rows, width)
        self._blocks, self.count = blocks(rows, width), 0

    def __getitem__(self, rows: slice) -> Array:
        """A matrix with a row for each history: the chosen rows of it, flattened."""
        if isinstance(self._history, DiskHistory):
            return np.array([self._history[self._in(i, rows)].ravel() for i in range(self.count)])
        chosen = self._history.reshape(self._shape)[: self.count, rows]
        return chosen.reshape(self.count, chosen[0].size)

    def columns(self, columns: slice) -> Array:
        """Some columns of each history, by history, row and column."""
        capacity, rows, _ = self._shape
        return self._history[:, columns].reshape(capacity, rows, -1)[: self.count]

    def _in(self, number: int, rows: slice) -> slice:
        return slice(rows.start + number * self._shape[1], rows.stop + number * self._shape[1])

    def append(self, history: History) -> None:
        """Add a copy of a history."""
        for rows in self._blocks:
            self._history[self._in(self.count, rows)] = history[rows]
        self.count += 1

    def products(self, history: History, by_column: Array) -> Array:
        """The inner product of each stored history with another, with a weight for each column."""
        weighted = ((rows, by_column * history[rows]) for rows in self._blocks)
        return sum((self[rows] @ values.ravel() for rows, values in weighted), np.zeros(self.count))

    def combination(self, factors: Array, rows: slice) -> Array:
        """Some rows of the linear combination of the histories with these factors."""
        return (factors @ self[rows]).reshape(rows.stop - rows.start, self._shape[2])

    def add_to(self, history: History, factors: Array) -> None:
        """Add a sum of multiples of the histories to another history."""
        for rows in self._blocks:
            history[rows] += self.combination(factors, rows)

    def collapse(self, factors: Array) -> None:
        """Replace the histories by one: their linear combination with these factors."""
        for rows in self._blocks:
            self._history[rows] = self.combination(factors, rows)
        self.count = 1
