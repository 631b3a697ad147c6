"""A saved solution opens on any number of ranks, and gives what the original gave."""

import io
import json
import signal
import sys
import tempfile
from pathlib import Path

from mpi4py import MPI

import h5py
import numpy as np
import pytest
from disks import room_for
from dolfinx import mesh
from hypothesis import given
from hypothesis import strategies as st
from mesh_samples import measures, plate, read
from processes import run
from result_samples import (
    CELLS,
    COMM,
    box,
    contents,
    curved,
    made_up,
    polynomial,
    prepare,
    solved,
    with_every_term,
    with_flux_control,
)

import hdg_ocp as hdg
from hdg_ocp import load, save
from hdg_ocp.io.meshes import read_field
from hdg_ocp.io.saved.guarded_file import GuardedFile
from hdg_ocp.runtime import cache

POINTS = np.random.default_rng(0).uniform(0, 1, (9, 3))


def assert_same(loaded, solution, points, names=("state", "flux", "adjoint", "control")):
    for name in names:
        np.testing.assert_allclose(loaded.probe(points, name), solution.probe(points, name), 1e-10)


@pytest.mark.three_ranks
@pytest.mark.parametrize("cell", CELLS)
def test_fields_on_other_numbers_of_ranks(folder, cell):
    solution = made_up(box(cell, 2), 3)
    alone = load(save(solution, folder / "new" / "a.h5"), MPI.COMM_SELF)
    prepare(lambda: save(alone, folder / "b.h5"))
    for loaded in (alone, load(folder / "new" / "a.h5"), load(folder / "b.h5")):
        assert_same(loaded, solution, POINTS[:, : loaded.domain.grid.tdim])
        x = loaded.state_trace.function_space.tabulate_dof_coordinates()
        np.testing.assert_allclose(loaded.state_trace.x.array, polynomial(x.T, 3), atol=1e-12)


@pytest.mark.three_ranks
def test_groups_curved_cells_and_empty_ranks(folder):
    domain = read(folder, plate())
    solution = hdg.solve(hdg.ControlProblem(domain, target=1, gamma=1e-2))
    loaded = load(save(solution, folder / "a.h5"))
    assert measures(loaded.domain) == pytest.approx(measures(domain))
    better = load(save(hdg.postprocess(solution), folder / "b.h5"))
    assert measures(better.domain) == pytest.approx(measures(domain))
    assert loaded.boundary_flux(8) == pytest.approx(solution.boundary_flux(8), rel=1e-12)
    solution = made_up(curved("triangle"), 1)
    assert_same(load(save(solution, folder / "a.h5")), solution, [(0.3, 0.3)])


@pytest.mark.parametrize("make", [solved, with_flux_control])
def test_a_loaded_solution_is_written_drawn_and_started_from(folder, make):
    solution = make()
    loaded = load(save(solution, folder / "a.h5"))
    assert type(loaded) is hdg.Solution
    assert (loaded.cost, loaded.cost_parts) == (solution.cost, solution.cost_parts)
    assert loaded.report.iterations_per_step == solution.report.iterations_per_step
    assert loaded.boundary_flux() == pytest.approx(solution.boundary_flux(), rel=1e-10)
    paths = [hdg.write(s, folder / f"{i}.pvd") for i, s in enumerate((solution, loaded))]
    for name in ("target", "control"):
        found = [read_field(path, solution.problem.domain, name).x.array for path in paths]
        np.testing.assert_allclose(*found, atol=1e-9)
    hdg.plot(loaded, folder / "a.png")
    assert hdg.solve(solution.problem, start=loaded).cost == pytest.approx(solution.cost)


@pytest.mark.three_ranks
def test_several_controls_sensors_and_a_multiplier_reach_every_file(folder):
    solution = with_every_term()
    loaded = load(save(solution, folder / "a.h5"), MPI.COMM_SELF)
    np.testing.assert_array_equal(loaded.amplitudes, solution.amplitudes)
    np.testing.assert_array_equal(loaded.readings, solution.readings)
    assert loaded.report.violation == solution.report.violation > 0
    assert_same(loaded, solution, POINTS[:, :2] * (1, 0), ["controls[1]"])
    better = load(save(hdg.postprocess(solution), folder / "b.h5"))
    for result in (solution, load(folder / "a.h5"), better):
        path = hdg.write(result, folder / "a.pvd")
        for name, field in (("multiplier", solution.multiplier), ("control", solution.control)):
            found = read_field(path, solution.problem.domain, name)
            assert hdg.l2_norm(found - field) < 1e-10 * hdg.l2_norm(field)
        wall = read_field(path, solution.problem.domain, "control_1")
        largest = [COMM.allreduce(f.x.array.max(), MPI.MAX) for f in (wall, solution.controls[1])]
        assert largest[0] == pytest.approx(largest[1])
    hdg.plot(better)


def test_other_kinds_of_result(folder):
    for result in (hdg.solve_state(solved().problem, control=1), hdg.postprocess(solved())):
        loaded = load(save(result, folder / "a.h5"))
        assert (type(loaded), loaded.degree) == (type(result), result.degree)
        assert_same(loaded, result, POINTS[:, :2], ["state"])


def test_a_file_of_format_1_still_opens():
    # Saved on two ranks from this problem, with the group "left" at x = 0.
    msh = mesh.create_unit_square(COMM, 2, 2)
    control = hdg.DistributedControl(upper=2)
    solution = hdg.solve(hdg.ControlProblem(msh, target=1, gamma=1e-2, control=control))
    loaded = load(Path(__file__).with_name("format_1.h5"))
    assert loaded.cost == pytest.approx(solution.cost, rel=1e-8)
    np.testing.assert_allclose(loaded.probe(POINTS[:, :2]), solution.probe(POINTS[:, :2]), 1e-7)
    left = solution.boundary_flux(lambda x: x[0] < 1e-9)
    assert loaded.boundary_flux("left") == pytest.approx(left, rel=1e-7)


def test_a_trajectory_of_format_1_still_opens():
    # Saved on two ranks: two steps with one shape, whose amplitude is at most 2.
    loaded = load(Path(__file__).with_name("format_1_in_time.h5"))
    assert loaded.cost == 0.45231230113610177
    assert loaded.times.tolist() == [0, 0.5, 1]
    assert loaded.amplitudes.tolist() == [[2], [2], [0]]
    states = [[0], [0.0633556820085721], [0.0733192282209929]]
    np.testing.assert_allclose(loaded.probe([[0.3, 0.6]]), states, 1e-12)
    for field in ("state", "adjoint", "flux", "control"):
        one_by_one = [loaded.at(t).probe(POINTS[:, :2], field) for t in loaded.times]
        np.testing.assert_allclose(loaded.probe(POINTS[:, :2], field), one_by_one, atol=1e-15)


def test_damage_is_refused_or_changes_nothing(folder):
    whole = save(solved(), folder / "a.h5").read_bytes()
    expected, damaged, refused = solved().probe(POINTS[:, :2]), folder / "b.h5", 0
    for place in range(0, len(whole), len(whole) // 40):
        flipped = whole[:place] + bytes([whole[place] ^ 0x55]) + whole[place + 1 :]
        prepare(lambda raw=flipped: damaged.write_bytes(raw))
        try:
            np.testing.assert_allclose(load(damaged).probe(POINTS[:, :2]), expected, 1e-10)
        except hdg.InputError:
            refused += 1
        prepare(lambda raw=whole[:place]: damaged.write_bytes(raw))
        with pytest.raises(hdg.InputError, match="cut off, damaged"):
            load(damaged)
    assert refused > 20


def test_other_files_are_refused(folder):
    def write(name, data):
        with h5py.File(folder / "a.h5", "w") as file:
            file[name] = np.frombuffer(json.dumps(data).encode(), np.uint8)

    for name, words in (("hdg_ocp", "format 3.*Upgrade"), ("other", "save did not write")):
        prepare(lambda name=name: write(name, {"format": 3}))
        with pytest.raises(hdg.InputError, match=words):
            load(folder / "a.h5")
    with pytest.raises(hdg.InputError, match="no such file"):
        load(folder / "b.h5")


@pytest.mark.parametrize("share", [0, 0.01, 0.12, 0.46, 0.9])
def test_a_full_disk_leaves_the_earlier_file_and_the_solution(folder, share):
    size = save(with_flux_control(), folder / "b.h5").stat().st_size
    save(solved(), folder / "a.h5")
    before = contents(folder)
    refusal = pytest.raises(hdg.InputError, match=r"Cannot write .*a\.h5.*too large")
    with refusal, room_for(share * size, COMM.rank == COMM.size - 1):
        save(with_flux_control(), folder / "a.h5")
    assert contents(folder) == before
    assert load(save(with_flux_control(), folder / "a.h5")).cost == with_flux_control().cost


@pytest.mark.serial
@given(
    st.lists(st.tuples(st.integers(0, 60), st.binary(min_size=1)), min_size=1), st.integers(0, 80)
)
def test_a_guarded_file_reads_back_what_the_disk_has_refused(writes, room):
    expected = io.BytesIO()
    with tempfile.NamedTemporaryFile() as name, GuardedFile(name.name, "r+") as file:
        with room_for(room):
            for place, data in writes:
                for target in (file, expected):
                    target.seek(place)
                    target.write(data)
        file.seek(0)
        file.readinto(found := bytearray(len(expected.getvalue())))
    assert found == expected.getvalue()
    assert (file.failure is not None) == (len(found) > room)


@pytest.mark.serial
def test_ctrl_c_within_a_write_leaves_nothing(folder, monkeypatch):
    def interrupted(file, data, write=GuardedFile.write):
        signal.raise_signal(signal.SIGINT)
        return write(file, data)

    monkeypatch.setattr(GuardedFile, "write", interrupted)
    with pytest.raises(KeyboardInterrupt):
        save(solved(), folder / "a.h5")
    assert not contents(folder)


WITHOUT_LOCKS = """
import sys, hdg_ocp as hdg
print(hdg.load(hdg.save(hdg.load(sys.argv[1]), sys.argv[1])).cost)
"""


@pytest.mark.serial
@pytest.mark.skipif(sys.platform != "linux", reason="preloads a library")
@pytest.mark.parametrize("locking", ["", "TRUE"])
def test_a_disk_without_locks(folder, locking):
    (source := folder / "flock.c").write_text(
        "#include <errno.h>\nint flock(int file, int how) { errno = ENOLCK; return -1; }"
    )
    cache.compile_library([source], folder / "flock.so", [])
    env = {"LD_PRELOAD": str(folder / "flock.so"), "HDF5_USE_FILE_LOCKING": locking}
    result = run("-c", WITHOUT_LOCKS, save(solved(), folder / "a.h5"), env=env, check=not locking)
    if locking:
        assert "Set HDF5_USE_FILE_LOCKING=FALSE" in result.stderr
    else:
        assert float(result.stdout) == solved().cost
