"""Loading the stack."""

import processes
import pytest

THREADS = """
import ctypes, numpy, hdg_ocp
from petsc4py import PETSc
count = getattr(ctypes.CDLL(PETSc.__file__), "openblas_get_num_threads", None)
print(count() if count else "unknown", end=" ")
"""


@pytest.mark.serial
def test_each_rank_has_one_thread_even_if_numpy_comes_first(monkeypatch):
    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
        monkeypatch.delenv(name, raising=False)
    counts = processes.run("-c", THREADS, ranks=2).stdout.split()
    if "unknown" in counts:
        pytest.skip("PETSc's BLAS is not OpenBLAS.")
    assert counts == ["1", "1"]
