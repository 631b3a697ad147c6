"""Reading HDF5 files with h5py, for the XDMF and MED readers and for saved solutions.

h5py's failures become errors that name the file and say what to do.
"""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from numpy.typing import NDArray

from hdg_ocp.errors import InputError, InstallationError

# gzip packs at most 1032 bytes into one, so a larger dataset has a false size.
GREATEST_COMPRESSION = 2000
LOCKING = "HDF5_USE_FILE_LOCKING"
FAULTS = (OSError, LookupError, ValueError, TypeError, RuntimeError, AttributeError)


def load_h5py(path: Path) -> Any:
    """The module h5py, which is slow to load. ``path`` is the file that needs it."""
    try:
        import h5py
    except ImportError as error:
        raise InstallationError(f"{path.name} needs h5py ({error}). Install it.") from error
    return h5py


@contextmanager
def opened(path: Path) -> Iterator[Any]:
    """Open an ``h5py.File`` to read. Any failure while reading it is reported as damage."""
    try:
        with _open(path) as file:
            yield file
    except FAULTS as error:
        if isinstance(error, InputError | PermissionError):
            raise
        raise InputError(
            f"the data in {path.name} is cut off, damaged, compressed otherwise than with gzip, "
            f"or still open for writing ({error}). Close it, or export or copy it again."
        ) from error


def _open(path: Path) -> Any:
    """Open a file with a lock, which shows that no one is writing it, where the disk has locks."""
    h5py = load_h5py(path)
    try:
        return h5py.File(path, "r")
    except OSError as error:
        if isinstance(error, BlockingIOError) or "unable to lock" not in str(error).lower():
            raise
        # The variable overrides the argument, and an old HDF5 knows only the variable.
        is_demanded = os.environ.get(LOCKING, "").upper() in ("TRUE", "1", "BEST_EFFORT")
        if is_demanded or h5py.version.hdf5_version_tuple < (1, 12, 1):
            raise InputError(
                f"the disk of {path.name} has no file locks ({error}). Set {LOCKING}=FALSE."
            ) from error
    return h5py.File(path, "r", locking=False)


def dataset(group: Any, name: str) -> Any:
    """A numeric dataset of a group. One that claims more than the file can hold is refused."""
    found, file = group.get(name or "."), Path(group.file.filename).name
    if not hasattr(found, "dtype") or found.dtype.base.kind not in "biuf":
        raise InputError(f"the file {file} has no dataset {name!r} of numbers. Export it again.")
    if found.nbytes > GREATEST_COMPRESSION * group.file.id.get_filesize():
        raise ValueError(f"{name!r} announces {found.size} numbers")
    return found


def read_dataset(path: Path, name: str, slab: tuple[slice, ...] = ()) -> NDArray:
    """The values of a dataset, or of the hyperslab ``slab``, as a flat array."""
    with opened(path) as file:
        return dataset(file, name)[(*slab, ...)].ravel()
