"""Keeping the ranks in step: errors, reductions, progress and interrupts."""

import logging
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

from mpi4py import MPI

import numpy as np
from dolfinx import common, la
from numpy.typing import NDArray

from hdg_ocp.errors import HDGError
from hdg_ocp.runtime.threads import single_threaded_blas

logger = logging.getLogger("hdg_ocp")
Result = TypeVar("Result")

# How long a rank with an uncaught exception waits for the others to raise too.
GRACE_SECONDS = 2


@contextmanager
def collective(comm: MPI.Comm) -> Iterator[None]:
    """Raise on every rank if the block raises on any.

    The block itself must not communicate. Other exceptions than the package's become an
    ``HDGError`` with the original as its cause.
    """
    failure: Exception | None = None
    try:
        yield
    except Exception as error:
        failure = error
    first = comm.allreduce(comm.size if failure is None else comm.rank, op=MPI.MIN)
    if first == comm.size:
        return
    foreign = HDGError(f"{type(failure).__name__} on rank {first}: {failure}")
    shared = comm.bcast(failure if isinstance(failure, HDGError) else foreign, root=first)
    if failure is not None and type(failure) is type(shared) and str(failure) == str(shared):
        raise failure
    raise shared from failure


def on_first_rank(comm: MPI.Comm, work: Callable[[], Result]) -> Result:
    """The result of some work that one rank does, so that all have the same bits. Collective."""
    with collective(comm):
        result = work() if comm.rank == 0 else None
    return comm.bcast(result)


def anywhere(comm: MPI.Comm, condition: NDArray[np.bool_] | np.bool_ | bool) -> bool:
    """Whether a condition holds for any entry on any rank."""
    return bool(comm.allreduce(bool(np.any(condition)), op=MPI.LOR))


def norm(comm: MPI.Comm, *owned: NDArray[np.float64]) -> float:
    """The Euclidean norm of arrays whose entries each belong to one rank."""
    squares = sum(float(np.vdot(values, values)) for values in owned)
    return float(np.sqrt(comm.allreduce(squares)))


def lowest(
    comm: MPI.Comm, values: NDArray[np.float64], places: NDArray[np.float64]
) -> tuple[float, str]:
    """The lowest value on all ranks, and its place as text. NaN counts as minus infinity.

    Args:
        comm: The communicator.
        values: One row of values per place.
        places: One row of coordinates per place.
    """
    local = (np.inf, "")
    if values.size:
        rows = np.where(np.isnan(values), -np.inf, values).reshape(len(places), -1).min(axis=1)
        local = (float(rows.min()), format_point(places[rows.argmin()]))
    return comm.allreduce(local, op=MPI.MIN)


def format_point(point: NDArray[np.float64]) -> str:
    """Coordinates for a message."""
    return "(" + ", ".join(f"{coordinate:.4g}" for coordinate in point) + ")"


def sum_shared(index_map: common.IndexMap, values: NDArray) -> NDArray[np.float64]:
    """Add up the rows that several ranks hold of one entity, and give each of them the sum."""
    if MPI.COMM_WORLD.size == 1:
        return np.array(values, dtype=np.float64, order="C")
    vector = la.vector(index_map, int(np.prod(values.shape[1:])))
    vector.array[:] = values.ravel()
    vector.scatter_reverse(la.InsertMode.add)
    vector.scatter_forward()
    return vector.array.reshape(values.shape).copy()


def log(comm: MPI.Comm, message: str, level: int = logging.INFO) -> None:
    """Report progress, once for all ranks."""
    if comm.rank == 0:
        logger.log(level, message)


@contextmanager
def quiet() -> Iterator[None]:
    """Leave out the progress of an inner solve, unless all details are wanted."""

    def shows(record: logging.LogRecord) -> bool:
        return record.levelno > logging.INFO or logger.isEnabledFor(logging.DEBUG)

    logger.addFilter(shows)
    try:
        yield
    finally:
        logger.removeFilter(shows)


def warn(comm: MPI.Comm, messages: Iterable[str]) -> None:
    """Log each of some messages once, as a warning."""
    for message in dict.fromkeys(messages):
        log(comm, message, logging.WARNING)


def end_all_ranks_on_exceptions() -> None:
    """Let an exception that ends one rank's script end the others', which would wait for ever."""
    comm, show = MPI.COMM_WORLD, sys.excepthook

    def hook(kind: type[BaseException], error: BaseException, trace: Any) -> None:
        show(kind, error, trace)
        if MPI.Is_finalized() or sys.flags.inspect or hasattr(sys, "ps1"):
            return
        sys.stdout.flush()
        sys.stderr.flush()
        # Most exceptions are raised on all ranks, which can then end in good order.
        others, deadline = comm.Ibarrier(), time.monotonic() + GRACE_SECONDS
        while not others.Test():
            if time.monotonic() > deadline:
                comm.Abort(1)
            time.sleep(0.01)

    if comm.size > 1:
        sys.excepthook = hook


@contextmanager
def on_interrupt(handler: Any) -> Iterator[None]:
    """Within the block, give Ctrl-C a handler, unless it has another than Python's own already."""
    applies = (
        threading.current_thread() is threading.main_thread()
        and signal.getsignal(signal.SIGINT) is signal.default_int_handler
    )
    if applies:
        signal.signal(signal.SIGINT, handler)
    try:
        yield
    finally:
        if applies:
            signal.signal(signal.SIGINT, signal.default_int_handler)


@contextmanager
def parallel_work(comm: MPI.Comm) -> Iterator[None]:
    """Around long collective work: one thread per rank, and an end to all ranks on Ctrl-C."""
    if comm.size == 1:
        yield
        return
    # Python acts on a signal only between statements, so a rank that waits in MPI for an
    # interrupted one would wait for ever.
    with on_interrupt(signal.SIG_DFL), single_threaded_blas():
        yield
