"""The optimiser's iterate on the disk, so that a stopped solve in time can go on."""

import hashlib
import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from hdg_ocp.errors import InputError
from hdg_ocp.optimisation.keeping import Keeper
from hdg_ocp.runtime.disk import NO_ROOM
from hdg_ocp.runtime.histories import History, combine
from hdg_ocp.runtime.parallel import anywhere, collective, log, warn
from hdg_ocp.runtime.paths import as_path
from hdg_ocp.solver.transient.reduced import ReducedProblem

CHECKPOINT_FORMAT = 2


class Checkpoint(Keeper):
    """The switching function of the last iteration, in a file for each rank.

    A file has a line that names its format and the discretisation, then a row of doubles for
    each of the steps' times. Format 1 has one for each stage instead. Further files hold the
    records of a method, after a second line with their name and their size in bytes. The files only
    give a start, so those from changed data do no harm. A path of None keeps nothing.
    """

    def __init__(self, problem: ReducedProblem, path: Any) -> None:
        self._problem, sweeps = problem, problem.sweeps
        self._comm, self._path = sweeps.comm, None
        self._is_lasting, self._is_resumed = isinstance(path, Lasting), False
        self._has_failed = False
        self._counts: dict[str, int] = {}  # The records that count in each file.
        if (path := path.path if self._is_lasting else path) is None:
            return
        x, rank = sweeps.stages.discretisation.grid.mesh.geometry.x, self._comm.rank
        digest = hashlib.sha256(x.tobytes() + sweeps.steps.times.tobytes())
        self._size = sweeps.controls.size
        self._headers = {
            version: f"hdg-ocp checkpoint {version} {self._size} {digest.hexdigest()}\n".encode()
            for version in (1, CHECKPOINT_FORMAT)
        }
        with collective(self._comm):
            self._path = Path(f"{as_path(path, 'checkpoint')}.{rank}")

    def read(self, switching: History) -> bool:
        """Fill a history from the files, if all ranks have a file that fits."""
        if self._path is None:
            return False
        with collective(self._comm):
            exists = self._path.is_file()
            fits = exists and self._read_file(self._path, switching)
        if not anywhere(self._comm, not fits):
            log(self._comm, f"going on from the last iteration, in {self._path}")
            self._is_resumed = True
            return True
        if anywhere(self._comm, exists):
            log(self._comm, f"starting anew: {self._path} is for another mesh, steps or ranks")
            combine(switching)
        return False

    def _read_file(self, path: Path, switching: History) -> bool:
        """Read this rank's file, as far as it fits. Returns whether all of it did."""
        with path.open("rb") as file:
            if (header := file.readline(200)) not in self._headers.values():
                return False
            count, take = len(switching), switching.__setitem__
            if header == self._headers[1]:
                count = len(self._problem.sweeps.steps.weights)
                take = self._problem.summing_into(switching)  # type: ignore[assignment]
            if path.stat().st_size != len(header) + 8 * self._size * count:
                return False
            for number in range(count):
                if not np.isfinite(row := np.frombuffer(file.read(8 * self._size))).all():
                    return False
                take(number, row)
        return True

    def write(self, switching: History) -> None:
        """Replace this rank's first file by one with a history."""
        self.put("", [switching])

    def put(self, name: str, histories: Sequence[History], is_added: bool = False) -> None:
        """Add a record to this rank's file of some name, or replace the file by one with it.

        A path that has never worked is refused. After any other failure, such as that of a full
        disk, the files stay as they were and nothing more is written.
        """
        if self._path is None or self._has_failed:
            return
        path, count = _beside(self._path, name), self._counts.get(name, 0) if is_added else 0
        draft = path if is_added else _beside(self._path, "draft")
        header = self._header(name, histories)
        start = len(header) + count * _bytes(histories)

        def write() -> None:
            draft.parent.mkdir(parents=True, exist_ok=True)
            with draft.open("r+b" if is_added else "wb") as file:
                file.write(header)
                file.truncate(file.seek(start))
                for history in histories:
                    for n in range(len(history)):
                        file.write(history[n].tobytes())

        # No rank replaces its file before all have a draft, so that the files stay of one age.
        failure = self._failure_of(write) or self._failure_of(lambda: os.replace(draft, path))
        if failure is None:
            self._counts[name] = count + 1
            return
        with suppress(OSError):
            if is_added:
                os.truncate(path, start)
            else:
                draft.unlink()
        if failure.errno not in NO_ROOM and not self._counts:
            raise InputError(
                f"Cannot write the checkpoint: {failure}. Choose another path.",
                argument="checkpoint",
            ) from failure
        # A checkpoint only saves time, and is not worth the solve.
        self._has_failed = True
        warn(self._comm, [f"Cannot write {path}: {failure}. The solve goes on, and keeps no more."])

    def _failure_of(self, action: Callable[[], None]) -> OSError | None:
        """Do some work on the files, and give all ranks the first rank's error that it meets."""
        failure = None
        with collective(self._comm):
            try:
                action()
            except OSError as error:
                failure = error
        return next(filter(None, self._comm.allgather(failure)), None)

    def _header(self, name: str, histories: Sequence[History]) -> bytes:
        header = self._headers[CHECKPOINT_FORMAT]
        return header + f"{name} {_bytes(histories)}\n".encode() if name else header

    def records(self, name: str, histories: Sequence[History]) -> Iterator[int]:
        """Read the whole and finite records that the files of all ranks have."""
        if self._path is None or not self._is_resumed:
            return
        path, header, size = (
            _beside(self._path, name),
            self._header(name, histories),
            _bytes(histories),
        )
        while True:
            number, record = self._counts.get(name, 0), np.empty(0)
            with suppress(OSError), path.open("rb") as file:
                if file.read(len(header)) == header:
                    record = np.fromfile(file, count=size // 8, offset=number * size)
            is_whole = record.nbytes == size and np.isfinite(record).all()
            if anywhere(self._comm, not is_whole) or not anywhere(self._comm, size > 0):
                return
            for history in histories:
                own, record = np.split(record, [len(history) * len(history[0])])
                history[0 : len(history)] = own.reshape(len(history), len(history[0]))
            self._counts[name] = number + 1
            yield number

    def end(self, switching: History) -> None:
        """Remove the files, or keep the solution in them if they are ``Lasting``."""
        if self._is_lasting:
            self.write(switching)
        elif self._path is not None:
            _remove(self._path)


@dataclass(frozen=True)
class Lasting:
    """The path of a checkpoint that outlasts its solve, until the caller has used the result."""

    path: Path

    def remove(self, comm: MPI.Comm) -> None:
        """Remove this rank's files."""
        _remove(Path(f"{self.path}.{comm.rank}"))


def _beside(path: Path, name: str) -> Path:
    return path.with_name(f"{path.name}.{name}") if name else path


def _remove(path: Path) -> None:
    for name in ("dual", "directions", "multipliers", "draft", ""):
        with suppress(OSError):  # A file that stays does no harm.
            _beside(path, name).unlink()


def _bytes(histories: Sequence[History]) -> int:
    return 8 * sum(len(history) * len(history[0]) for history in histories)
