"""How make picks a stack, in a small checkout with stand-ins for DOLFINx and the installers."""

import platform
import shutil
import subprocess
import sys

import pytest
from processes import ROOT

pytestmark = pytest.mark.serial
needs_wheels = pytest.mark.skipif(
    (sys.platform, platform.machine()) != ("linux", "x86_64"), reason="There are no wheels here."
)

STACK = 'import os\nif "DOLFINX" not in os.environ: raise ImportError("No DOLFINx.")'
# As `TOOL env ACTION --prefix FOLDER ...` and `TOOL run --prefix FOLDER COMMAND...`.
CONDA = """
if [ $1 = run ]; then shift 3; DOLFINX=conda exec "$@"; fi
echo "${0##*/} $2" >> log
mkdir -p "$4/conda-meta" "$4/bin"
cp tools/interpreter "$4/bin/python"
eval "$MISHAP"
"""
PYTHON = f"""
case "$2 $3" in
  "venv "*) mkdir -p "$3/bin"; cp "$0" "$3/bin/python" ;;
  "pip install") for last; do :; done; echo "pip $last" >> log; eval "$MISHAP" ;;
  "pip "* | *ensurepip*) ;;
  *) exec "{sys.executable}" "$@" ;;
esac
"""


class Checkout:
    def __init__(self, root):
        self.root = root
        for folder in ("scripts", "tools", "hdg_ocp/runtime"):
            (root / folder).mkdir(parents=True)
        for name in ("environment.yml", "pyproject.toml", "constraints.txt"):
            shutil.copy(ROOT / name, root)
        shutil.copy(ROOT / "scripts/environment.py", root / "scripts")
        (root / "hdg_ocp/runtime/stack.py").write_text(STACK)
        for name in ("mkdir", "cp"):
            (root / "tools" / name).symlink_to(shutil.which(name))
        self.add("interpreter", "python3", script=PYTHON)

    def add(self, *names, script=CONDA):
        for name in names:
            (self.root / "tools" / name).write_text(f"#!/bin/sh{script}")
            (self.root / "tools" / name).chmod(0o755)

    def make(self, *options, **variables):
        """Run a command that prints its DOLFINx, and return what was installed for it."""
        log = self.root / "log"
        log.write_text("")
        command = [*options, "python", "-c", "import os; print(os.environ.get('DOLFINX'))"]
        self.result = subprocess.run(
            [sys.executable, self.root / "scripts/environment.py", *command],
            env={"PATH": str(self.root / "tools"), **variables},
            capture_output=True,
            text=True,
            timeout=60,
        )
        return log.read_text().splitlines()


@pytest.fixture
def checkout(tmp_path):
    return Checkout(tmp_path / "checkout")


def test_an_active_dolfinx_comes_first(checkout):
    checkout.add("micromamba")
    assert checkout.make(DOLFINX="mine") == []
    assert checkout.result.stdout == "mine\n"
    assert "Using the active DOLFINx" in checkout.result.stderr


@pytest.mark.parametrize("tools", [["micromamba", "mamba", "conda"], ["mamba", "conda"], ["conda"]])
def test_conda_comes_second_and_is_made_once_and_activated(checkout, tools):
    checkout.add(*tools)
    assert checkout.make() == [f"{tools[0]} create"]
    assert checkout.make() == []
    assert checkout.result.stdout == "conda\n"
    assert f"{tools[0]} activate {checkout.root / '.conda'}" in checkout.result.stderr


def test_a_conda_that_is_a_shell_function_is_found(checkout):
    checkout.add("hidden")
    assert checkout.make(CONDA_EXE=str(checkout.root / "tools/hidden")) == ["hidden create"]


def test_conda_follows_its_file_and_keeps_what_the_user_added(checkout):
    checkout.add("conda")
    checkout.make()
    (checkout.root / ".conda/added").touch()
    (checkout.root / "environment.yml").write_text("changed")
    assert checkout.make("--stack", "conda", MISHAP="exit 1") == ["conda update"]
    assert checkout.make() == ["conda update"]
    assert checkout.make() == []
    assert (checkout.root / ".conda/added").exists()


def test_the_linters_are_added_to_conda_once(checkout):
    checkout.add("conda")
    assert checkout.make("--extra", "lint") == ["conda create", "pip .[lint]"]
    assert checkout.make("--extra", "lint") == []


@pytest.mark.parametrize("mishap", ["exit 1", "kill -INT $PPID", "kill -KILL $PPID"])
def test_a_half_made_conda_is_made_again(checkout, mishap):
    checkout.add("conda")
    assert checkout.make("--stack", "conda", MISHAP=mishap) == ["conda create"]
    assert checkout.result.stdout == "" and "Traceback" not in checkout.result.stderr
    assert checkout.result.returncode != 0
    assert checkout.make() == ["conda create"]
    assert checkout.result.stdout == "conda\n"


def test_a_moved_conda_is_made_again(checkout):
    checkout.add("conda")
    checkout.make()
    checkout.root = checkout.root.rename(checkout.root.with_name("moved"))
    assert checkout.make() == ["conda create"]


def test_another_folder_of_that_name_is_left_alone(checkout):
    checkout.add("conda")
    (checkout.root / ".conda").mkdir()
    assert checkout.make("--stack", "conda") == checkout.make("--stack", "conda") == []
    assert "is no conda environment" in checkout.result.stderr


@needs_wheels
def test_the_wheels_come_last_and_a_failed_install_is_repeated(checkout):
    assert checkout.make(MISHAP="exit 1") == ["pip .[wheels]"]
    assert checkout.result.returncode == 1
    assert checkout.make() == ["pip .[wheels]"]
    assert checkout.make("--extra", "test") == ["pip .[test,wheels]"]
    assert checkout.make() == []
    assert "Using the wheels" in checkout.result.stderr


@needs_wheels
def test_the_wheels_stand_in_for_a_conda_that_fails(checkout):
    checkout.add("conda", script="\nexit 1")
    assert checkout.make() == ["pip .[wheels]"]
    assert "Cannot use the conda stack" in checkout.result.stderr


@needs_wheels
def test_a_path_with_spaces_takes_the_wheels(tmp_path):
    checkout = Checkout(tmp_path / "my work")
    checkout.add("conda")
    assert checkout.make() == ["pip .[wheels]"]
