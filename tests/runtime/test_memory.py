"""The memory that may go to kept factors."""

import mmap
import resource

import numpy as np
import pytest
from problem_samples import COMM

from hdg_ocp.runtime import memory

GIB = 2**30


def test_spare_memory_is_half_of_what_is_left(monkeypatch):
    monkeypatch.setattr(memory, "available", lambda comm: 100 * GIB * COMM.size)
    monkeypatch.setattr(memory, "_in_use", lambda: (30 * GIB, 10 * GIB))
    monkeypatch.setattr(resource, "getrlimit", lambda kind: (resource.RLIM_INFINITY,) * 2)
    assert memory.spare(COMM, 20 * GIB) == 35 * GIB
    assert memory.spare(COMM, 95 * GIB) == 0
    monkeypatch.setattr(resource, "getrlimit", lambda kind: (60 * GIB,) * 2)
    assert memory.spare(COMM, 20 * GIB) == 5 * GIB


def test_memory_in_use_is_seen():
    before = memory._in_use()
    if before == (0, 0):
        pytest.skip("This system has no /proc.")
    # The heap might serve an array from pages that the process already has.
    filled = np.frombuffer(mmap.mmap(-1, 2**27))
    filled[:] = 1
    assert np.subtract(memory._in_use(), before) == pytest.approx(filled.nbytes, rel=0.5)
