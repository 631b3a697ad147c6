"""Writing an HDF5 file so that HDF5 never sees a write fail, which would crash the process.

h5py writes through a Python object, which holds the first error back until the caller asks for it.
HDF5 then takes no lock either, which some disks do not offer.
"""

import io
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from hdg_ocp.io.meshes.hdf5 import load_h5py
from hdg_ocp.runtime.disk import flush_to_disk
from hdg_ocp.runtime.parallel import on_interrupt


class GuardedFile(io.FileIO):
    """A file whose writes go to memory from the first failure on, so that they still read back."""

    def __init__(self, path: Path, mode: str) -> None:
        super().__init__(path, mode)
        self.failure: BaseException | None = None
        self._unwritten: list[tuple[int, bytes]] = []

    def check(self) -> None:
        """Raise the failure that was held back, if there is one."""
        if self.failure is not None:
            raise self.failure

    def interrupt(self, *_: object) -> None:
        """Hold Ctrl-C back as a failure, since Python would raise it within a write."""
        self.failure = KeyboardInterrupt()

    def write(self, data: Any) -> int:
        """Write all of some bytes."""
        start, whole = self.tell(), memoryview(data).cast("B")
        rest = whole
        try:
            while rest and self.failure is None:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.failure = error
        if rest:
            self._unwritten.append((start, bytes(whole)))
            self.seek(start + len(whole))
        return len(whole)

    def readinto(self, buffer: Any) -> int:
        """Fill a buffer, with zeros past the file's end."""
        start, view = self.tell(), memoryview(buffer).cast("B")
        count, end = super().readinto(view) or 0, start + len(view)
        view[count:] = bytes(len(view) - count)
        for place, data in self._unwritten:
            first, last = max(place, start), min(place + len(data), end)
            if first < last:
                view[first - start : last - start] = data[first - place : last - place]
        self.seek(end)
        return len(view)

    def truncate(self, size: int | None = None) -> int:
        """Set the file's size."""
        try:
            super().truncate(size)
        except OSError as error:
            self.failure = self.failure or error
        return os.fstat(self.fileno()).st_size


@contextmanager
def written(path: Path, is_new: bool) -> Iterator[tuple[Any, Callable[[], None]]]:
    """Open an ``h5py.File`` to write, and flush it to the disk when the block ends.

    With it comes a function that raises the error of any write so far. Call it after large writes,
    which would else pile up in memory.
    """
    h5py = load_h5py(path)
    with GuardedFile(path, "x+" if is_new else "r+") as guarded:
        # From this version on, HDF5 keeps checksums of its own structures.
        options = {"mode": "w" if is_new else "r+", "libver": ("v110", "v110")}
        with on_interrupt(guarded.interrupt), h5py.File(guarded, **options) as file:
            yield file, guarded.check
        guarded.check()
        flush_to_disk(guarded)
