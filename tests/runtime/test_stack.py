"""Loading the stack."""

import ctypes
import sys
from types import SimpleNamespace

import processes
import pytest

from hdg_ocp.runtime import cache, threads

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


@pytest.mark.serial
@pytest.mark.parametrize("name", ["scipy_openblas_{}_num_threads64_", "openblas_{}_num_threads"])
def test_a_blas_that_only_numpy_links_is_limited_too(folder, monkeypatch, name):
    get, put = name.format("get"), name.format("set")
    (source := folder / "blas.c").write_text(
        f"static int n = 8; int {get}(void) {{ return n; }} void {put}(int m) {{ n = m; }}"
    )
    cache.compile_library([source], folder / "blas.so", [])
    module = SimpleNamespace(__file__=str(folder / "blas.so"))
    monkeypatch.setitem(sys.modules, "numpy.linalg._umath_linalg", module)
    count = getattr(ctypes.CDLL(module.__file__), get)
    with threads.single_threaded_blas():
        assert count() == 1
    assert count() == 8
