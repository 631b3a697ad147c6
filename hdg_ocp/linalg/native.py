"""This stage's C code, and the few functions of PETSc that petsc4py does not wrap."""

import ctypes
from pathlib import Path
from typing import Any

from petsc4py import PETSc

from hdg_ocp.runtime.native import Library

LIBRARY = Library(Path(__file__).parent / "c")

_PETSC = ctypes.CDLL(PETSc.__file__)


def call_petsc(name: str, *arguments: Any) -> None:
    """Call a function of PETSc's C interface."""
    if code := getattr(_PETSC, name)(*arguments):
        raise PETSc.Error(code)
