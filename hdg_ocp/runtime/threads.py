"""The threads of BLAS and OpenMP, which would compete with the ranks for the cores.

A process may hold several BLAS libraries: PyPI's NumPy and SciPy each bring their own, with other
names for its functions. threadpoolctl would find them too, but DOLFINx's installations lack it.
"""

import ctypes
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

# Compiled modules, through which the functions of the libraries that they link can be found.
MODULES = ("petsc4py.PETSc", "basix._basixcpp", "numpy.linalg._umath_linalg", "scipy.linalg._fblas")
# The functions that get and set the number of threads.
OPENMP = [("omp_get_max_threads", "omp_set_num_threads")]
BLAS = [
    *(
        (f"{prefix}openblas_get_num_threads{suffix}", f"{prefix}openblas_set_num_threads{suffix}")
        for prefix in ("", "scipy_")
        for suffix in ("", "64_")
    ),
    ("MKL_Get_Max_Threads", "MKL_Set_Num_Threads"),
    ("flexiblas_get_num_threads", "flexiblas_set_num_threads"),
]


@cache
def _functions(file: str, names: tuple[str, str]) -> list[Any]:
    """Those of some functions that a compiled module can reach."""
    try:
        library = ctypes.CDLL(file)
    except OSError:
        return []
    return [getattr(library, name) for name in names if hasattr(library, name)]


def limit_to_one(kinds: Iterable[tuple[str, str]]) -> list[tuple[Any, int]]:
    """Give each loaded library of some kinds one thread. Returns the setters and the old counts."""
    files = [getattr(sys.modules.get(name), "__file__", None) for name in MODULES]
    found = [_functions(file, names) for names in kinds for file in files if file]
    before = [(pair[1], pair[0]()) for pair in found if len(pair) == 2]
    for set_count, _ in before:
        set_count(1)
    return before


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """Within the block, each BLAS library has one thread."""
    before = limit_to_one(BLAS)
    try:
        yield
    finally:
        for set_count, count in before:
            set_count(count)
