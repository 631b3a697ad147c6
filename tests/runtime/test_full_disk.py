"""A solve in time outlasts a full disk."""

import errno
import io
import os
import tempfile

import numpy as np
import pytest
from disks import room_for
from problem_samples import COMM, side, unit

import hdg_ocp as hdg
from hdg_ocp.runtime import disk, memory
from hdg_ocp.runtime.histories import DiskHistory, HistoryStore
from hdg_ocp.solver.transient.checkpoint import Checkpoint, Lasting

IS_LAST = COMM.rank == COMM.size - 1


def test_room_is_reserved_where_the_disk_has_no_call_for_that(monkeypatch):
    def not_offered(*_):
        raise OSError(errno.EOPNOTSUPP, "Operation not supported")

    monkeypatch.setattr(os, "posix_fallocate", not_offered, raising=False)
    monkeypatch.setattr(os, "fsync", not_offered)
    assert not DiskHistory(3, 2**16)[0:3].any()
    with room_for(5000):
        disk.require_room(tempfile.gettempdir(), 1000, start=4000)
        with pytest.raises(OSError, match="too large"):
            disk.require_room(tempfile.gettempdir(), 1001, start=4000)


@pytest.mark.parametrize("key", [7, slice(2, 9), (slice(None), slice(10, 20))])
def test_a_history_whose_write_fails_goes_on_in_memory(key):
    history, expected = DiskHistory(10, 100), np.random.default_rng(0).random((10, 100))
    history[0:10] = expected
    expected[key] += 1
    with room_for(3000):
        history[key] = expected[key]
    assert isinstance(history._file, io.BytesIO)
    np.testing.assert_array_equal(history[0:10], expected)


def test_a_history_that_the_disk_refuses_takes_spare_memory_or_is_refused(monkeypatch):
    monkeypatch.setattr(memory, "spare", lambda comm, needed: 12_000)
    store = HistoryStore(COMM, 0, 0)
    with room_for(3000, IS_LAST):
        history = store.new(10, 100)
        with pytest.raises(hdg.InputError, match=r"neither in memory nor .* TMPDIR"):
            store.new(10, 100)
    assert isinstance(history, np.ndarray) == IS_LAST


def in_time():
    data = {
        "gamma": 1e-3,
        "diffusion": 0.2,
        "target": lambda x: np.sin(3 * x[0]) * x[1],
        "boundary": [hdg.Dirichlet(0, on=side(0, 0))],
        "control": hdg.DistributedControl(lower=-3, upper=3),
    }
    return hdg.TransientProblem(unit(2, 3), duration=1, **data)


@pytest.mark.parametrize("good_writes", [0, 5, 6])
def test_a_solve_goes_on_when_its_checkpoint_has_no_room(folder, monkeypatch, caplog, good_writes):
    put, sizes = Checkpoint.put, []

    def put_until_full(*arguments, **options):
        sizes.append({file.name: file.stat().st_size for file in folder.glob(f"c.{COMM.rank}*")})
        with room_for(200, IS_LAST and len(sizes) > good_writes):
            put(*arguments, **options)

    expected = hdg.solve(problem := in_time(), steps=2).cost
    with monkeypatch.context() as patch:
        patch.setattr(Checkpoint, "put", put_until_full)
        found = hdg.solve(problem, steps=2, checkpoint=Lasting(folder / "c")).cost
    assert found == pytest.approx(expected, rel=1e-9)
    assert sizes[-1] == sizes[good_writes] and len(sizes) > good_writes + 1
    assert caplog.text.count("The solve goes on") == (COMM.rank == 0)
    resumed = hdg.solve(problem, steps=2, checkpoint=folder / "c")
    assert resumed.cost == pytest.approx(expected, rel=1e-9)


def test_a_checkpoint_that_can_never_be_written_is_refused():
    with pytest.raises(hdg.InputError, match="Cannot write the checkpoint"):
        hdg.solve(in_time(), steps=2, checkpoint=f"{__file__}/c")
