"""The memory that is available, and that which may go to kept factors."""

import contextlib
import mmap
import resource
from pathlib import Path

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


def imitated(folder, groups, files):
    """The GiB available on a node with 256. Each rank has its own copy of the kernel's files."""
    root = folder / str(COMM.rank)
    texts = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    texts["proc/meminfo"] = f"MemTotal: 1 kB\nMemAvailable: {256 * 2**20} kB"
    texts["proc/self/status"] = f"Name:\tpython\nRssAnon:\t {2**20} kB"
    for name, text in {**texts, "proc/self/cgroup": groups}.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(f"{text}\n")
    # The ranks are in the group of the same name only if they see it under the same path.
    with contextlib.chdir(root):
        return memory.available(COMM, Path()) / GIB


@pytest.mark.parametrize(
    ("groups", "prefix", "hard", "soft", "used", "cached"),
    [
        ("0::/job/step", "job", "max", "high", "current", "inactive_file"),
        (
            "5:cpu:/\n4:memory:/job/step",
            "memory/job",
            *("limit_in_bytes", "soft_limit_in_bytes", "usage_in_bytes", "total_active_file"),
        ),
    ],
)
def test_soft_limits_and_other_processes_count(folder, groups, prefix, hard, soft, used, cached):
    def free(files):
        return imitated(folder, groups, {f"{prefix}/memory.{k}": v for k, v in files.items()})

    assert free({hard: "max", soft: "max", used: 9 * GIB}) == 256
    assert free({hard: 64 * GIB, soft: 32 * GIB, used: 0}) == 32
    # Each rank holds 1 GiB of what is in use, and files in the page cache give way.
    assert free({used: 20 * GIB}) == 12 + COMM.size
    assert free({"stat": f"shmem {GIB}\n{cached} {5 * GIB}"}) == 17 + COMM.size
    assert free({used: 60 * GIB}) == 0


def test_ranks_with_limits_of_their_own_share_that_of_the_job(folder):
    files = {f"job/{COMM.rank}/memory.max": 8 * GIB}
    assert imitated(folder, f"0::/job/{COMM.rank}", files) == 8 * COMM.size
    files["job/memory.max"] = 10 * GIB
    assert imitated(folder, f"0::/job/{COMM.rank}", files) == min(8 * COMM.size, 10)


@pytest.mark.parametrize("kind", [resource.RLIMIT_AS, resource.RLIMIT_DATA])
def test_the_soft_limits_of_the_process_count(folder, monkeypatch, kind):
    none = resource.RLIM_INFINITY
    monkeypatch.setattr(resource, "getrlimit", lambda k: (100 * GIB if k == kind else none, none))
    assert 70 < imitated(folder, "0::/", {}) / COMM.size <= 101
