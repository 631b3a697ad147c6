"""Checks of output paths, and safe ways to write files, for the writers, pictures and command.

Under MPI, a failure on one rank is raised on all. A finished file replaces an earlier one in a
single step, so that an interrupted run never leaves half a result.
"""

import os
import secrets
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

from mpi4py import MPI

from hdg_ocp.errors import InputError
from hdg_ocp.runtime.disk import flush_to_disk
from hdg_ocp.runtime.parallel import collective
from hdg_ocp.runtime.paths import PathLike


def checked_path(given: Any, suffixes: Collection[str]) -> Path:
    """A user's argument as a ``Path``. It is refused unless it ends with one of the suffixes."""
    if not isinstance(given, str | os.PathLike) or not Path(given).name.isprintable():
        raise InputError(f"path must be a file name, as a string or a Path, not {given!r}.")
    path = Path(os.path.expanduser(given))
    if path.suffix.lower() not in suffixes:
        raise InputError(
            f"Cannot tell a format from the name '{path}'. End it with {' or '.join(suffixes)}."
        )
    return path


@contextmanager
def errors_prefixed(prefix: str) -> Iterator[None]:
    """Put a prefix, such as a file's or a key's name, before the message of an ``InputError``."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{prefix}{error}", argument=error.argument) from error.__cause__


@contextmanager
def writing_to(comm: MPI.Comm, path: PathLike | None) -> Iterator[None]:
    """Turn an ``OSError`` on any rank into an ``InputError`` on all, which names the path."""
    with collective(comm):
        try:
            yield
        except OSError as error:
            where = f" on rank {comm.rank}" if comm.size > 1 else ""
            raise InputError(
                f"Cannot write '{path}'{where}: {error}. "
                "Choose a path that can be written, on a disk with room."
            ) from error


def require_one_name(comm: MPI.Comm, file: Path) -> None:
    """Refuse an output file whose name differs between the ranks. Collective."""
    if len(names := set(comm.allgather(file.name))) > 1:
        raise InputError(
            f"The ranks write one result together: give one path, not {sorted(names)}."
        )


def require_unprotected(path: Path) -> None:
    """Refuse to replace a file that the user has protected, which a rename would ignore."""
    if path.exists() and not os.access(path, os.W_OK):
        raise PermissionError("it is write-protected")


def require_shared(file: Path) -> None:
    """Check that this rank sees a file that another one wrote."""
    if not file.exists():
        raise InputError(
            f"One rank does not see what another wrote to '{file.parent}'. Give all ranks the "
            "same path, on a file system that they share, and let no other run write to it."
        )


@contextmanager
def durable(path: Path) -> Iterator[IO[bytes]]:
    """Open a new binary file, and flush it to the disk when the block ends."""
    with path.open("xb") as file:
        yield file
        flush_to_disk(file)


@contextmanager
def replacing(path: Path, draft: Path | None = None) -> Iterator[IO[bytes]]:
    """Open a draft file, which replaces ``path`` in one step if the block ends without error."""
    path.parent.mkdir(parents=True, exist_ok=True)
    require_unprotected(path)
    draft = draft or path.with_name(f".{secrets.token_hex(6)}.draft")
    try:
        with durable(draft) as file:
            yield file
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
