"""The lists of dependencies stay in step."""

import re
import runpy
import tomllib

import pytest
from processes import OPEN_MPI, ROOT

import hdg_ocp as hdg

pytestmark = pytest.mark.serial

PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
EXTRAS = PROJECT["optional-dependencies"]
CONDA_NAMES = {"matplotlib>=3.8": "matplotlib-base>=3.8", "vtk": "vtk-base"}


def test_the_conda_environment_has_every_dependency():
    listed = re.findall(r"^  - (\S+)$", (ROOT / "environment.yml").read_text(), re.MULTILINE)
    needed = [*PROJECT["dependencies"], *EXTRAS["test"], "python" + PROJECT["requires-python"]]
    assert {CONDA_NAMES.get(name, name) for name in needed} <= set(listed)
    version = re.search(r"==(\d+\.\d+)", EXTRAS["wheels"][0])[1]
    assert f"fenics-dolfinx={version}.*" in listed
    assert f"dolfinx/dolfinx:v{version}." in (ROOT / "Dockerfile").read_text()


def test_every_dependency_is_pinned():
    pins = (ROOT / "constraints.txt").read_text()
    assert set(EXTRAS["lint"]) <= set(pins.splitlines())
    pinned = re.findall(r"^([\w-]+)==", pins, re.MULTILINE)
    needed = [*PROJECT["dependencies"], *(name for names in EXTRAS.values() for name in names)]
    assert {re.match(r"[\w-]+", name)[0] for name in needed} <= set(pinned)


def test_make_looks_for_every_dependency():
    modules = runpy.run_path(str(ROOT / "scripts/environment.py"))["MODULES"]
    assert set(modules[""]) == {re.match(r"[\w-]+", name)[0] for name in PROJECT["dependencies"]}


def test_the_image_lifts_the_limits_of_open_mpi_as_make_does():
    variables = re.findall(r"((?:OMPI|PRTE)_\w+)=(\S+)", (ROOT / "Dockerfile").read_text())
    assert variables and set(variables) <= OPEN_MPI.items()


def test_a_plain_install_leaves_the_stack_alone():
    assert not re.search("dolfinx|fenics|petsc|mpi", " ".join(PROJECT["dependencies"]))


def test_the_citation_has_this_version():
    assert f"\nversion: {hdg.__version__}\n" in (ROOT / "CITATION.cff").read_text()
