"""The command: what it prints and writes, and how it ends."""

import json
import math

from mpi4py import MPI

import meshio
import processes
import pytest
from case.test_case_files import MANUAL, WALL

import hdg_ocp as hdg
from hdg_ocp.cli import main, verify
from hdg_ocp.cli.init import TEMPLATES

COMM = MPI.COMM_WORLD


@pytest.fixture
def command(capsys):
    """Runs the command in this process, and gives all ranks the first one's output."""

    def run(*arguments, code=0):
        capsys.readouterr()
        returned = main([str(argument) for argument in arguments])
        outputs = COMM.allgather("".join(capsys.readouterr()))
        assert returned == code, outputs
        assert not any(outputs[1:])
        return outputs[0]

    return run


def put(path, text):
    COMM.barrier()
    if COMM.rank == 0:
        path.write_text(text)
    COMM.barrier()
    return path


def contents(folder):
    found = {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}
    COMM.barrier()
    return found


@pytest.fixture
def case(folder):
    return put(folder / "case.toml", MANUAL[0])


def test_help_and_version(command):
    assert command("--version") == f"hdg-ocp {hdg.__version__}\n"
    assert all(word in command("--help") for word in ("init", "solve", "mesh", "verify"))
    assert "--gamma" in command("solve", "--help")


def test_init_writes_a_case_that_runs_and_overwrites_nothing(command, folder):
    command("init", folder / "first.toml")
    summary = command("solve", folder / "first.toml")
    assert all(word in summary for word in ("solving", "misfit", "range", "iterations", "time"))
    for name in ("solution.pvd", "solution.png", "report.json"):
        assert (folder / "results/first" / name).stat().st_size > 0
    put(folder / "first.toml", "mine")
    assert "exists already" in command("init", folder / "first.toml", code=2)
    assert (folder / "first.toml").read_text() == "mine"


@pytest.mark.parametrize("kind", TEMPLATES)
def test_each_starting_case_is_solved_and_in_the_manual(command, folder, kind):
    command("init", folder / "case.toml", "--kind", kind)
    if kind in ("wall", "heaters", "limit"):  # Their estimates would only compile more forms.
        put(folder / "case.toml", (folder / "case.toml").read_text() + "estimate = false\n")
    command("solve", folder / "case.toml")
    report = json.loads((folder / "results/case/report.json").read_text())
    assert report["cost_parts"]["misfit"] > 0
    assert report["cost_parts"]["control"] > 0
    assert f"| `{kind}` " in (processes.ROOT / "docs/case-files.md").read_text("utf-8")


def test_amplitudes_readings_and_the_excess_are_printed_and_reported(command, folder):
    summary = " ".join(command("solve", put(folder / "case.toml", MANUAL[2])).split())
    report = json.loads((folder / "results/case/report.json").read_text())
    assert [control["amplitudes"] for control in report["controls"]] == [report["amplitudes"], []]
    assert report["controls"][0]["range"] == pytest.approx(sorted(report["amplitudes"]))
    assert report["sensors"] == [[0.3, 0.3], [0.7, 0.6]]
    first, second = report["readings"]
    misfit = ((first - 1) ** 2 + (second - 0.5) ** 2) / 2
    assert report["cost_parts"]["misfit"] == pytest.approx(misfit)
    assert report["report"]["violation"] < 2e-4
    assert (
        "control[0] amplitudes {:.6g}, {:.6g} control[0] integral".format(*report["amplitudes"])
        in summary
    )
    assert f"readings {first:.6g}, {second:.6g} excess over bounds" in summary


def test_the_error_is_estimated_and_a_tolerance_refines(command, case, folder):
    exact = 1e-3 / (8 * (1 + 4e-3 * math.pi**4))

    def solved(path, *flags):
        summary = command("solve", path, "-q", "-o", folder, *flags)
        return summary, json.loads((folder / "report.json").read_text())

    summary, report = solved(case, "--tolerance", "1e-4")
    assert report["cost"] == report["history"][-1]["cost"] == pytest.approx(exact, rel=1e-4)
    assert summary.count("trace unknowns, cost") == len(report["history"]) > 1
    assert (folder / report["files"]["history"]).exists()
    COMM.barrier()

    summary, report = solved(case)
    assert report["cost_error"] == pytest.approx(exact - report["cost"], rel=0.1)
    assert f"{report['cost_error']:+.1e} (estimated)" in summary
    assert not (folder / "history.png").exists()

    start = MANUAL[0] + "[solver]\n"
    assert "not estimated" in solved(put(case, start + "estimate = false"))[0]
    assert (
        "warning: adapt stopped"
        in solved(put(case, start + "tolerance = 1e-9\nmax_unknowns = 99"))[0]
    )
    assert "solver.tolerance is" in command("solve", put(case, start + "tolerance = 2"), code=2)


def test_flags_override_the_case_and_reach_the_report(command, case, folder):
    flags = ["--gamma", "1e-2", "--degree", "1", "--method", "multigrid", "-o", folder / "out"]
    summary = command("solve", case, *flags, "--quiet")
    report = json.loads((folder / "out/report.json").read_text())
    assert report["format"] == 1
    assert report["cost"] == pytest.approx(1e-2 / (8 * (1 + 4e-2 * 3.14159**4)), rel=1e-2)
    assert report["cost"] == pytest.approx(sum(report["cost_parts"].values()))
    assert summary.split()[:2] == ["cost", f"{report['cost']:.6e}"]
    assert (report["settings"]["gamma"], report["report"]["method"]) == (1e-2, "multigrid")
    assert (report["ranks"], report["mesh"]["cells"]) == (COMM.size, 512)
    assert {"hdg_ocp", "dolfinx", "petsc", "mpi"} <= report["versions"].keys()
    manual = (processes.ROOT / "docs/case-files.md").read_text("utf-8")
    assert all(f"`{key}`" in manual for key in [*report, *report["report"], *report["settings"]])


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--gamma", "0,1"], "decimal comma"),
        (["--degree", "1.5"], "--degree: expected a whole number"),
        (["--degree", "99"], "degree 99 is too high"),
        (["--method", "drect"], "Did you mean 'direct'"),
        (["--gam", "1"], "unrecognized"),
    ],
)
def test_bad_flags(command, case, flags, message):
    assert message in command("solve", case, *flags, code=2)


def test_files_that_are_no_case(command, folder):
    assert "none.toml: there is no such file" in command("solve", folder / "none.toml", code=2)
    assert "cannot read" in command("solve", folder, code=2)
    assert "a mesh, not a case" in command("solve", put(folder / "wall.msh", WALL), code=2)
    assert "COMMAND" in command(code=2)


def test_an_unwritable_folder_is_found_before_the_solve(command, case):
    message = command("solve", case, "--output", case / "below_a_file", code=2)
    assert message.startswith("hdg-ocp: error: --output: Cannot write")


def test_failures_leave_earlier_results_whole(command, case, folder, monkeypatch):
    command("solve", case)
    before = contents(folder / "results")
    weak = "[solver]\nmethod = 'multigrid'\npetsc_options = { ksp_max_it = 1 }"
    assert "case.toml: " in command("solve", put(case, MANUAL[0] + weak), code=3)
    assert contents(folder / "results") == before

    def full_disk(*_):
        raise hdg.InputError("No space left on device")

    monkeypatch.setattr(hdg, "write", full_disk)
    assert "output.folder: " in command("solve", put(case, MANUAL[0]), "--gamma", "1", code=2)
    assert contents(folder / "results") == before


def test_no_picture_of_an_earlier_solution_remains(command, case, folder):
    command("solve", case)
    command("solve", put(case, MANUAL[0] + "[output]\npicture = false"))
    assert not (folder / "results/case/solution.png").exists()


def test_a_field_from_a_file_and_the_fluxes_in_the_report(command, folder):
    # Between two cold walls, each wall takes half of the source.
    points = [(x, y, 0.0) for y in (0, 1) for x in (0, 2)]
    heat = meshio.Mesh(points, {"quad": [(0, 1, 3, 2)]}, {"heat": [3.0] * 4, "u": points})
    if COMM.rank == 0:
        heat.write(folder / "heat.vtu")
    put(folder / "wall.msh", WALL)
    text = (
        'format = 1\ntarget = 0\ngamma = 1e12\nsource = { file = "heat.vtu", name = "heat" }\n'
        '[domain]\nfile = "wall.msh"\n[output]\npicture = false\n[solver]\ndegree = 2\n'
        '[[boundary]]\ntype = "Dirichlet"\non = { where = "x == 0 or x == 2" }\n'
    )
    assert "flux out of inside" in command("solve", put(folder / "a.toml", text))
    report = json.loads((folder / "results/a/report.json").read_text())
    assert report["boundary_flux"]["inside"] == pytest.approx(3)
    assert report["boundary_flux_with_convection"] == report["boundary_flux"]
    for old, new, words in [
        ('name = "heat"', 'name = "cold"', "no field 'cold'"),
        ('name = "heat"', 'name = "heat", step = 4', "no step 4"),
        ("name =", "nmae =", "source.nmae: this key is unknown"),
        ("heat.vtu", "gone.vtu", "no such file"),
    ]:
        assert words in command("solve", put(folder / "a.toml", text.replace(old, new)), code=2)
    listing = " ".join(command("mesh", folder / "heat.vtu").split())
    assert '"heat" scalar, degree 1, continuous "u" 2 components' in listing


def test_mesh_lists_the_groups(command, folder):
    listing = " ".join(command("mesh", put(folder / "wall.msh", WALL)).split())
    for fact in ("cells 4 (triangle)", "9, of which 6", "[0, 2] x [0, 1]", '1 "steel" 2 cells'):
        assert fact in listing
    assert '3 "inside" 1 boundary facets' in listing


def test_verify_passes_and_can_fail(command, monkeypatch):
    assert "verified" in command("verify")
    monkeypatch.setattr(verify, "EXAMPLES", {1: verify.EXAMPLES[1]})
    solve = hdg.solve
    monkeypatch.setattr(hdg, "solve", lambda p, **options: solve(p, **options | {"tau": 2}))
    assert "verification failed" in command("verify", code=3)


@pytest.mark.serial
def test_petsc_options_pass_through_under_mpirun(case):
    arguments = ["-m", "hdg_ocp", "solve", case, "--method", "multigrid", "-ksp_max_it", "1"]
    result = processes.run(*arguments, ranks=2, check=False, timeout=120)
    assert result.returncode == 3
    assert result.stderr.count("hdg-ocp: error:") == 1
    assert "Traceback" not in result.stderr


@pytest.mark.serial
def test_the_module_prints_nothing_else():
    result = processes.run("-m", "hdg_ocp", "--version")
    assert (result.stdout, result.stderr) == (f"hdg-ocp {hdg.__version__}\n", "")


@pytest.mark.serial
def test_a_fault_on_one_rank_ends_all(case):
    script = (
        "import sys, hdg_ocp, hdg_ocp.cli; from mpi4py import MPI\n"
        "if MPI.COMM_WORLD.rank == 1: hdg_ocp.solve = None\n"
        "sys.exit(hdg_ocp.cli.main())"
    )
    result = processes.run("-c", script, "solve", case, ranks=2, check=False, timeout=60)
    assert result.returncode != 0
    assert "TypeError" in result.stderr
