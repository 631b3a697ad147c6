"""The command of the first release, e0c7b9d. Later ones may only add to it.

That release wrote init.toml, and each report from the case of the same name. Only the folder was
taken out of the reports' `case.path`.
"""

import json
import re
import shutil
import tomllib
from pathlib import Path

import pytest
from processes import ROOT, run

import hdg_ocp as hdg
from hdg_ocp.cli import main

pytestmark = pytest.mark.serial

HERE = Path(__file__).parent
FLAGS = {
    "": "-h --help --version init solve mesh verify",
    "init": "-h --help",
    "solve": "-h --help --degree --gamma --method -o --output --no-memory-check "
    "-q --quiet -v --verbose",
    "mesh": "-h --help",
    "verify": "-h --help",
}
# Of these entries only the type is kept: they depend on the machine or the solver's tuning.
VARYING = re.compile(r"seconds|versions\..*|case\.path|report\.(method|iter.*|newton.*|resid.*)")


@pytest.fixture(autouse=True)
def cases(tmp_path, monkeypatch):
    for case in HERE.glob("*.toml"):
        shutil.copy(case, tmp_path)
    monkeypatch.chdir(tmp_path)


def assert_contains(present, released, key=""):
    if key == "report.seconds":  # The phases may be renamed.
        assert {type(seconds) for seconds in present.values()} == {float}
    elif isinstance(released, dict):
        for name, value in released.items():
            assert_contains(present[name], value, f"{key}.{name}".lstrip("."))
    elif VARYING.fullmatch(key):
        assert type(present) is type(released), key
    elif key.startswith(("cost", "control_range")):
        assert present == pytest.approx(released, rel=1e-7), key
    else:
        assert present == released, key


@pytest.mark.parametrize(("name", "folder"), [("init", "results/init"), ("every_key", "out")])
def test_a_released_case_gives_its_report(name, folder):
    assert main(["solve", f"{name}.toml"]) == 0
    released = json.loads((HERE / f"{name}.json").read_text())
    assert_contains(json.loads(Path(folder, "report.json").read_text()), released)
    assert all(Path(folder, file).is_file() for file in released["files"].values())


@pytest.mark.parametrize(
    ("domain", "cell_type"),
    [
        (f"file = {json.dumps(str(ROOT / 'demos/channel.msh'))}", "triangle"),
        ("box = [[0, 0, 0], [1, 1, 1]]\nn = 2", "tetrahedron"),
    ],
    ids=["file", "box"],
)
def test_the_other_domains(domain, cell_type):
    text = f"format = 1\ntarget = 1\ngamma = 1\n[domain]\n{domain}\n[output]\npicture = false"
    Path("case.toml").write_text(text)
    assert main(["solve", "case.toml", "--degree", "0"]) == 0
    report = json.loads(Path("results/case/report.json").read_text())
    assert report["mesh"]["cell_type"] == cell_type


@pytest.mark.parametrize("command", FLAGS)
def test_every_flag_is_offered(command, capsys):
    assert main([*command.split(), "--help"]) == 0
    assert set(FLAGS[command].split()) <= set(re.findall(r"[\w-]+", capsys.readouterr().out))


def test_flags_override_the_case():
    flags = "--degree 1 --gamma 0.5 --method fieldsplit -o there --no-memory-check -q"
    assert main(["solve", "every_key.toml", *flags.split()]) == 0
    settings = json.loads(Path("there/report.json").read_text())["settings"]
    assert (settings["degree"], settings["gamma"], settings["method"]) == (1, 0.5, "fieldsplit")


def test_init_and_mesh():
    assert main(["init"]) == main(["init", "other.toml"]) == 0
    assert Path("case.toml").read_text() == Path("other.toml").read_text()
    assert main(["mesh", str(ROOT / "demos/channel.msh")]) == 0


def test_bad_input_exits_with_2():
    assert main(["solve", "missing.toml"]) == main(["solve", "init.toml", "--unknown"]) == 2


def test_a_failed_solve_exits_with_3():
    arguments = ["solve", "init.toml", "--method", "fieldsplit", "-ksp_max_it", "1"]
    assert run("-m", "hdg_ocp", *arguments, cwd=Path.cwd(), check=False).returncode == 3


@pytest.mark.parametrize(("error", "code"), [(ZeroDivisionError, 1), (KeyboardInterrupt, 130)])
def test_the_other_exit_codes(error, code):
    def failing():  # A command line that raises as it is read.
        raise error
        yield

    assert main(failing()) == code


def test_the_entry_point_and_the_version(capsys):
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    assert project["scripts"]["hdg-ocp"] == "hdg_ocp.cli:main"
    assert main(["--version"]) == 0
    assert capsys.readouterr().out == f"hdg-ocp {hdg.__version__}\n"
