"""Arrays from HDF5 files, through the library that DOLFINx is linked with.

DOLFINx's own reader gives no arrays of tags, and opens no other file than the one named like
the XDMF file.
"""

import ctypes
import itertools
import os
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from ctypes import byref, c_char_p, c_int, c_int64, c_size_t, c_uint, c_uint64, c_void_p
from functools import cache
from pathlib import Path

import numpy as np
from dolfinx import cpp
from numpy.typing import NDArray

from hdg_ocp.errors import InputError, InstallationError

Handle = c_int64
DEFAULT = READ_ONLY = WHOLE = 0
GZIP, SHUFFLE = 1, 2
MOST_DIMENSIONS = 32

# The result and the arguments of each function in use.
SIGNATURES: dict[str, tuple[type, list[type]]] = {
    "H5open": (c_int, []),
    "H5Eget_auto2": (c_int, [Handle, c_void_p, c_void_p]),
    "H5Eset_auto2": (c_int, [Handle, c_void_p, c_void_p]),
    "H5Fopen": (Handle, [c_char_p, c_uint, Handle]),
    "H5Dopen2": (Handle, [Handle, c_char_p, Handle]),
    "H5Dget_space": (Handle, [Handle]),
    "H5Dread": (c_int, [Handle, Handle, Handle, Handle, Handle, c_void_p]),
    "H5Dget_type": (Handle, [Handle]),
    "H5Dget_create_plist": (Handle, [Handle]),
    "H5Dget_chunk_info_by_coord": (c_int, [Handle, *4 * [c_void_p]]),
    "H5Sget_simple_extent_dims": (c_int, [Handle, c_void_p, c_void_p]),
    "H5Pget_chunk": (c_int, [Handle, c_int, c_void_p]),
    "H5Pget_nfilters": (c_int, [Handle]),
    "H5Pget_filter2": (c_int, [Handle, c_uint, *3 * [c_void_p], c_size_t, c_void_p, c_void_p]),
    "H5Tget_size": (c_size_t, [Handle]),
    "H5Tconvert": (c_int, [Handle, Handle, c_size_t, c_void_p, c_void_p, Handle]),
    "H5Tclose": (c_int, [Handle]),
    "H5Pclose": (c_int, [Handle]),
    "H5Sclose": (c_int, [Handle]),
    "H5Dclose": (c_int, [Handle]),
    "H5Fclose": (c_int, [Handle]),
}


def read_dataset(path: Path, name: str) -> NDArray[np.float64]:
    """All values of a dataset, in one row."""
    library = _library()
    with _silenced(library), ExitStack() as stack:
        file = library.H5Fopen(os.fsencode(path), READ_ONLY, DEFAULT)
        if file < 0:
            raise InputError(
                f"its data file {path.name} is cut off, damaged, or still open for writing. "
                "Close it, or copy it again."
            )
        stack.callback(library.H5Fclose, file)
        dataset = library.H5Dopen2(file, name.encode(), DEFAULT)
        if dataset < 0:
            raise InputError(
                f"its data file {path.name} has no dataset {name!r}. Export both files again."
            )
        stack.callback(library.H5Dclose, dataset)
        space = library.H5Dget_space(dataset)
        stack.callback(library.H5Sclose, space)
        sizes = (c_uint64 * MOST_DIMENSIONS)()
        values = np.zeros(sizes[: library.H5Sget_simple_extent_dims(space, sizes, None)])
        double = Handle.in_dll(library, "H5T_NATIVE_DOUBLE_g")
        try:
            if library.H5Dread(dataset, double, WHOLE, WHOLE, DEFAULT, values.ctypes.data) < 0:
                _inflate(library, path, dataset, double, values)
        except (ValueError, zlib.error) as error:
            raise InputError(
                f"the dataset {name!r} in {path.name} is damaged, or compressed otherwise than "
                "with gzip. Export it again without compression."
            ) from error
        return values.ravel()


def _inflate(
    library: ctypes.CDLL, path: Path, dataset: int, double: Handle, values: NDArray[np.float64]
) -> None:
    """Fill ``values`` chunk by chunk: meshio compresses, and some builds of HDF5 lack gzip."""
    with ExitStack() as stack:
        file = stack.enter_context(path.open("rb"))
        layout, stored = library.H5Dget_create_plist(dataset), library.H5Dget_type(dataset)
        stack.callback(library.H5Pclose, layout)
        stack.callback(library.H5Tclose, stored)
        filters = [
            library.H5Pget_filter2(layout, position, None, None, None, 0, None, None)
            for position in range(library.H5Pget_nfilters(layout))
        ]
        width, sides = library.H5Tget_size(stored), (c_uint64 * values.ndim)()
        chunked = library.H5Pget_chunk(layout, values.ndim, sides) == values.ndim
        if not chunked or filters not in ([GZIP], [SHUFFLE, GZIP]) or width > 8:
            raise ValueError(f"filters {filters} on numbers of {width} bytes")
        chunk = np.empty(sides[:])
        for corner in itertools.product(*map(range, [0] * values.ndim, values.shape, sides)):
            skipped, address, length = c_uint(), c_uint64(), c_uint64()
            library.H5Dget_chunk_info_by_coord(
                dataset, type(sides)(*corner), byref(skipped), byref(address), byref(length)
            )
            if skipped.value or not length.value:
                raise ValueError(f"no compressed chunk at {corner}")
            file.seek(address.value)
            raw = np.frombuffer(zlib.decompress(file.read(length.value)), dtype=np.uint8)
            raw = raw.reshape(width, chunk.size).T.ravel() if SHUFFLE in filters else raw
            chunk.ravel().view(np.uint8)[: width * chunk.size] = raw
            if library.H5Tconvert(stored, double, chunk.size, chunk.ctypes.data, None, DEFAULT) < 0:
                raise ValueError("not numbers")
            target = values[tuple(map(slice, corner, np.add(corner, chunk.shape)))]
            target[...] = chunk[tuple(map(slice, target.shape))]


@cache
def _library() -> ctypes.CDLL:
    # A library's handle also finds the symbols of those that it depends on.
    library = ctypes.CDLL(cpp.__file__)
    for name, (result, arguments) in SIGNATURES.items():
        if not hasattr(library, name):
            raise InstallationError(
                f"DOLFINx's HDF5 library does not offer {name}. Use a .msh file, or XDMF with "
                "its data in XML."
            )
        function = getattr(library, name)
        function.restype, function.argtypes = result, arguments
    library.H5open()
    return library


@contextmanager
def _silenced(library: ctypes.CDLL) -> Iterator[None]:
    """Keep HDF5 from printing its error stack."""
    handler, argument = c_void_p(), c_void_p()
    library.H5Eget_auto2(DEFAULT, byref(handler), byref(argument))
    library.H5Eset_auto2(DEFAULT, None, None)
    try:
        yield
    finally:
        library.H5Eset_auto2(DEFAULT, handler, argument)
