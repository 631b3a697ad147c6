"""A write that fails, is refused or is killed leaves earlier results and other files whole."""

import errno
import json
import signal
import tempfile
from pathlib import Path

import dolfinx
import numpy as np
import pytest
from disks import room_for
from processes import run
from result_samples import COMM, box, contents, made_up, needs_bp, prepare, solved

import hdg_ocp as hdg
from hdg_ocp.cli import main
from hdg_ocp.io.paraview import bp, vtu
from hdg_ocp.solution.sampling import ResultFields

FORMATS = [".pvd", pytest.param(".bp", marks=needs_bp)]


def full_disk(*_):
    raise OSError(errno.ENOSPC, "No space left on device")


@pytest.mark.parametrize("suffix", FORMATS)
def test_overwriting_leaves_nothing_stale_and_spares_neighbours(folder, suffix):
    hdg.write(solved(), folder / f"a.1{suffix}")
    prepare(lambda: (folder / "a_p0_000000.vtu").write_text("mine"))
    before = contents(folder)
    hdg.write(solved(), folder / f"a{suffix}")
    once = contents(folder)
    hdg.write(solved(), folder / f"a{suffix}")
    assert len(contents(folder)) == len(once)
    assert before.items() <= contents(folder).items()


def test_a_file_among_the_pieces_is_spared(folder):
    hdg.write(solved(), folder / "a.pvd")
    prepare((folder / "a.pvd.pieces" / "notes.vtu").touch)
    hdg.write(solved(), folder / "a.pvd")
    assert (folder / "a.pvd.pieces" / "notes.vtu").exists()


@pytest.mark.parametrize("step", ["write_piece", "index_of_pieces", "index_of_blocks"])
def test_a_full_disk_leaves_the_earlier_result(folder, monkeypatch, step):
    hdg.write(solved(), folder / "a.pvd")
    before = contents(folder)
    if COMM.rank == (COMM.size - 1 if step == "write_piece" else 0):
        monkeypatch.setattr(vtu, step, full_disk)
    with pytest.raises(hdg.InputError, match="No space left"):
        hdg.write(solved(), folder / "a.pvd")
    assert contents(folder) == before


@pytest.mark.parametrize("share", [0, 0.5, 0.99])
@pytest.mark.parametrize("suffix", FORMATS)
def test_a_write_that_the_system_refuses_leaves_the_earlier_result(folder, suffix, share):
    path = hdg.write(solved(), folder / f"a{suffix}")
    before = contents(folder)
    largest = max(len(data or b"") for data in before.values())
    with pytest.raises(hdg.InputError, match="too large"), room_for(share * largest):
        hdg.write(solved(), path)
    assert contents(folder) == before


@needs_bp
@pytest.mark.parametrize("cell", ["triangle", "hexahedron"])
def test_bp_asks_for_the_room_that_each_step_takes(folder, monkeypatch, cell):
    asked = []
    monkeypatch.setattr(bp, "require_room", lambda _, size, start: asked.append((start, size)))
    fields = ResultFields(made_up(box(cell, 4), 2), "write")
    bp.write_bp(COMM, [(t, fields) for t in range(3)], folder / "a.bp")
    starts, sizes = np.transpose(COMM.bcast(asked))
    written = sum(len(data or b"") for data in contents(folder).values())
    assert written <= sizes.sum() < 2 * written + len(sizes) * COMM.size * bp.METADATA_BYTES
    assert 0 == starts[0] < starts[2] < starts[4]


@pytest.mark.parametrize("suffix", [".png", ".pdf", ".svg", ".tiff"])
def test_a_picture_without_room_leaves_nothing(folder, suffix):
    hdg.plot_convergence([1], [{"y": 1}])  # matplotlib may yet have to list its fonts.
    with pytest.raises(hdg.InputError, match="too large"), room_for(1000):
        hdg.plot_convergence([1], [{"y": 1}], folder / f"a{suffix}")
    assert not contents(folder)


CASE = """
format = 1
target = 1
gamma = 1e-2
domain = { rectangle = [[0, 0], [1, 1]], n = 4 }
output = { picture = false }
"""


def test_the_command_puts_results_elsewhere_if_its_disk_runs_full(folder, monkeypatch, capsys):
    def write_piece(path, block, write=vtu.write_piece):
        return full_disk() if folder / "out" in path.parents else write(path, block)

    prepare(lambda: ((folder / "case.toml").write_text(CASE), (folder / "spare").mkdir()))
    arguments = ["solve", str(folder / "case.toml"), "--output", str(folder / "out")]
    with room_for(1000):
        assert main(arguments) == 2
    assert "no file can be made" in COMM.bcast(capsys.readouterr().err)

    monkeypatch.setattr(tempfile, "tempdir", str(folder / "spare"))
    monkeypatch.setattr(vtu, "write_piece", write_piece)
    assert main(arguments) == 2
    (rescued,) = (folder / "spare").iterdir()
    assert f"are in '{rescued}'" in COMM.bcast(capsys.readouterr().err)
    assert json.loads((rescued / "report.json").read_text())["cost"] == pytest.approx(solved().cost)
    assert (rescued / "solution.pvd").exists() and not contents(folder / "out")

    before = contents(folder)
    monkeypatch.setattr(vtu, "write_piece", full_disk)
    assert main(arguments) == 2
    assert contents(folder) == before


KILLED = """
import os, signal, sys
import hdg_ocp as hdg
from hdg_ocp.io.paraview import bp
from hdg_ocp.io.paraview import vtu
from result_samples import solved

def die(*_):
    os.kill(os.getpid(), signal.SIGKILL)

write = bp._write
bp._write, vtu.index_of_blocks = lambda *arguments: die(write(*arguments)), die
hdg.write(solved(), sys.argv[1])
"""


@pytest.mark.serial
@pytest.mark.parametrize("suffix", FORMATS)
def test_a_killed_run_spoils_nothing(folder, suffix):
    path = hdg.write(solved(), folder / f"a{suffix}")
    before = contents(folder)
    result = run("-c", KILLED, path, check=False, cwd=Path(__file__).parents[1])
    assert result.returncode == -signal.SIGKILL, result.stderr
    assert before.items() < contents(folder).items()
    hdg.write(solved(), path)
    assert len(contents(folder)) == len(before)


@pytest.mark.three_ranks
@pytest.mark.parametrize("suffix", FORMATS)
def test_a_path_that_one_rank_cannot_write(folder, suffix):
    prepare((folder / "file").touch)
    parent = folder / "file" if COMM.rank == COMM.size - 1 else folder
    with pytest.raises(hdg.InputError, match=r"Cannot write|does not see"):
        hdg.write(solved(), parent / f"a{suffix}")
    assert list(contents(folder)) == [Path("file")]


@pytest.mark.skipif(COMM.size == 1, reason="needs several ranks")
@pytest.mark.parametrize("suffix", FORMATS)
@pytest.mark.parametrize("name", ["{}", "{}/a"])
def test_ranks_must_share_the_path(folder, name, suffix):
    with pytest.raises(hdg.InputError, match=r"one path|same path"):
        hdg.write(solved(), folder / (name.format(COMM.rank) + suffix))
    assert not any(contents(folder).values())


@needs_bp
def test_bp_puts_back_a_result_that_a_killed_run_had_moved_aside(folder, monkeypatch):
    path = hdg.write(solved(), folder / "a.bp")
    before = contents(folder)
    prepare((folder / ".a.bp.hdg-draft").mkdir)
    prepare(lambda: path.rename(folder / ".a.bp.hdg-draft/old.bp"))
    monkeypatch.setattr(bp.io, "VTXWriter", full_disk)
    with pytest.raises(hdg.InputError, match="No space left"):
        hdg.write(solved(), path)
    assert contents(folder) == before


def test_refusals(folder):
    for name in ("a.xdmf", "a"):
        with pytest.raises(hdg.InputError, match=r"End it with \.pvd or \.bp"):
            hdg.write(solved(), folder / name)
    with pytest.raises(hdg.InputError, match="path must be a file name"):
        hdg.write(solved(), None)
    with pytest.raises(hdg.InputError, match="not a Function"):
        hdg.write(solved().state, folder / "a.pvd")
    prepare((folder / "a.pvd").mkdir)
    with pytest.raises(hdg.InputError, match="directory"):
        hdg.write(solved(), folder / "a.pvd")
    assert list(contents(folder)) == [Path("a.pvd")]


def test_bp_needs_adios2(folder, monkeypatch):
    monkeypatch.setattr(dolfinx.common, "has_adios2", False)
    with pytest.raises(hdg.InputError, match=r"ADIOS2\. Write a \.pvd"):
        hdg.write(solved(), folder / "a.bp")


@needs_bp
def test_bp_spares_a_folder_with_other_files(folder):
    path = hdg.write(solved(), folder / "a.bp")
    prepare((path / "notes.txt").touch)
    before = contents(folder)
    with pytest.raises(hdg.InputError, match=r"would delete .*notes\.txt"):
        hdg.write(solved(), path)
    assert contents(folder) == before
