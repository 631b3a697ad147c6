"""The cache of compiled code."""

import errno
import os
import signal
import time
from pathlib import Path

import processes
import pytest
from problem_samples import COMM, constant, plain, unit

import hdg_ocp as hdg
from hdg_ocp.runtime import cache

SOLVE = """
import sys; sys.path.insert(0, 'tests'); from problem_samples import *
solution = hdg.solve(plain(unit(2, 4)), degree=0)
if COMM.rank == 0:
    print(solution.cost)
"""
NORM = """
import sys; sys.path.insert(0, 'tests'); from problem_samples import *
print(hdg.l2_norm(constant(unit(2, 1), 3)), hdg.runtime.cache.folder(), *hdg.runtime.cache.flags())
"""


def right_cost():
    return pytest.approx(hdg.solve(plain(unit(2, 4)), degree=0).cost)


@pytest.mark.serial
def test_two_jobs_share_a_cold_cache_after_a_killed_one(folder):
    env = {"HDG_OCP_CACHE": str(folder)}
    killed = processes.start("-c", SOLVE, env=env)
    while not list(folder.glob("*/draft-*/kernels.c")):
        assert killed.poll() is None
        time.sleep(0.005)
    os.killpg(killed.pid, signal.SIGKILL)
    processes.finish(killed)
    assert list(folder.glob("*/draft-*"))

    jobs = [processes.start("-c", SOLVE, env=env, ranks=ranks) for ranks in (4, 1)]
    for result in map(processes.finish, jobs):
        assert result.returncode == 0, result.stderr
        assert float(result.stdout) == right_cost()


@pytest.mark.serial
def test_no_compiler(folder):
    env = {"HDG_OCP_CACHE": str(folder), "CC": "no-such-cc"}
    result = processes.run("-c", SOLVE, env=env, ranks=2, check=False, timeout=60)
    assert result.returncode != 0
    assert "The C compiler 'no-such-cc' was not found" in result.stderr


@pytest.mark.serial
def test_a_home_that_cannot_be_written_and_a_compiler_without_native(folder):
    compiler = folder / "cc"
    compiler.write_text('#!/bin/sh\ncase "$*" in *-march=native*) exit 1;; esac\nexec cc "$@"\n')
    compiler.chmod(0o755)
    # Not even root can make a folder in /proc.
    env = {"HOME": "/proc/no-home", "TMPDIR": str(folder), "CC": str(compiler)}
    result = processes.run("-c", NORM, env={**env, "HDG_OCP_CACHE": "", "XDG_CACHE_HOME": ""})
    norm, place, *flags = result.stdout.split()
    assert float(norm) == pytest.approx(3)
    assert place.startswith(str(folder / "hdg-ocp-"))
    assert "-O3" in flags
    assert "-march=native" not in flags


def test_each_processor_has_its_own_cache(monkeypatch, folder):
    monkeypatch.setenv("HDG_OCP_CACHE", str(folder))
    here = cache.folder.__wrapped__()
    monkeypatch.setattr(cache, "processor", lambda: "another")
    assert cache.folder.__wrapped__() != here


def test_new_numbers_and_meshes_compile_nothing(monkeypatch):
    def solve(n, **numbers):
        control = hdg.DistributedControl(lower=-n, upper=n)
        return hdg.solve(plain(unit(2, n), control=control, **numbers), tau=10 * n)

    used = []
    prepare = hdg.runtime.jit.prepare
    monkeypatch.setattr(hdg.runtime.jit, "prepare", lambda *a: used.extend(r := prepare(*a)) or r)
    solve(2)
    first = set(used)
    for n in range(3, 8):
        solve(n, gamma=10.0**-n, diffusion=n, reaction=n, source=n, boundary=n, target=-n)
    assert COMM.allreduce(len(set(used) - first)) == 0 < len(first)


@pytest.fixture
def own_cache(monkeypatch, folder):
    """An empty cache for each rank, with its temporary folder beside it."""
    monkeypatch.setattr(cache, "folder", lambda: folder / f"cache-{COMM.rank}")
    monkeypatch.setattr(cache, "_temporary_folder", lambda: folder / f"temporary-{COMM.rank}")
    monkeypatch.setattr(cache, "_overflow", [])


@pytest.mark.parametrize("lost", [["a"], [cache.INVENTORY], ["a", "b", cache.INVENTORY]])
@pytest.mark.parametrize("damage", [Path.unlink, lambda file: file.write_text("")])
def test_an_entry_that_has_lost_files_is_built_once_more(own_cache, lost, damage):
    builds = []

    def build(draft):
        builds.append([(draft / name).write_text(name) for name in "ab"])

    path = cache.entry("key", build)
    for name in lost:
        damage(path / name)
    assert cache.entry("key", build) == cache.entry("key", build) == path
    assert [(path / name).read_text() for name in "ab"] == ["a", "b"]
    assert (len(builds), list(path.parent.iterdir())) == (2, [path])


@pytest.mark.serial
def test_a_form_whose_library_is_lost_is_compiled_again(own_cache):
    three = constant(unit(2, 1), 3)
    hdg.l2_norm(three)
    assert [library.unlink() for library in cache.folder().glob("*/libffcx*.so")]
    assert hdg.l2_norm(three) == pytest.approx(3)


@pytest.mark.parametrize("error", [OSError(errno.EDQUOT, "quota"), hdg.InstallationError("quota")])
def test_a_full_cache_overflows_into_a_temporary_folder(own_cache, error, caplog):
    full = [cache.folder()]

    def build(draft):
        (draft / "a").write_text("a")
        if draft.parent in full:
            raise error

    for key in ("one", "two", "one"):
        assert cache.entry(key, build) == cache._temporary_folder() / key
    assert caplog.text.count("HDG_OCP_CACHE") == 1
    full.append(cache._temporary_folder())
    with pytest.raises(hdg.InstallationError, match="quota"):
        cache.entry("three", build)
    assert {entry.name for place in full for entry in place.iterdir()} == {"one", "two"}
