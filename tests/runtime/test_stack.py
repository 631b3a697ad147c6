"""Loading the stack."""

import processes
import pytest

THREADS = """
import ctypes
from petsc4py import PETSc
import hdg_ocp
names = ("omp_get_max_threads", "openblas_get_num_threads")
library = ctypes.CDLL(PETSc.__file__)
print("", *(getattr(library, name)() for name in names if hasattr(library, name)), "")
"""


@pytest.mark.serial
def test_each_rank_has_one_thread_even_if_petsc_comes_first(monkeypatch):
    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
        monkeypatch.delenv(name, raising=False)
    counts = processes.run("-c", THREADS, ranks=2).stdout.split()
    if not counts:
        pytest.skip("PETSc has neither OpenMP nor OpenBLAS.")
    assert set(counts) == {"1"}
