"""Run a command in an environment that has DOLFINx and hdg-ocp, making one if need be.

    python3 scripts/environment.py [--extra test] COMMAND...

In the command, the word `python` stands for that environment's interpreter. This script runs on
any Python 3.8 or later, with the standard library alone.
"""

from __future__ import annotations

import argparse
import hashlib
import json
import os
import platform
import shutil
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
VENV = ROOT / ".venv"
VENV_PYTHON = str(VENV / "bin" / "python")

# The modules that the package and its extras need, beside DOLFINx.
MODULES = {
    "": ["numpy", "scipy", "h5py", "matplotlib", "meshio"],
    "test": ["pytest", "xdist", "hypothesis"],
    "lint": ["ruff", "mypy", "importlinter"],
}

# Open MPI refuses root, and more ranks than cores, unless told.
OPEN_MPI = {
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
}

# Prints the modules that are missing and the search path, if the stack suits the package.
PROBE = """
import importlib.util, json, sys
import hdg_ocp.stack
print(json.dumps([[m for m in sys.argv[1:] if not importlib.util.find_spec(m)], sys.path[2:]]))
"""
STACK_ALONE = """
import sys, types
sys.modules["hdg_ocp"] = package = types.ModuleType("hdg_ocp")
package.__path__ = ["hdg_ocp"]
"""


def attempt(*command: str) -> subprocess.CompletedProcess[str]:
    """Run a command quietly."""
    return subprocess.run(command, capture_output=True, text=True, cwd=ROOT)


def must(*command: str, advice: str) -> None:
    """Run a command, or end with advice."""
    if subprocess.run(command, cwd=ROOT).returncode != 0:
        sys.exit(f"This failed: {' '.join(command)}\n{advice}")


def newer_python() -> str | None:
    """A Python 3.12 or later, on the path or under pyenv."""
    names = ["python3", *(f"python3.{minor}" for minor in range(12, 16))]
    pyenv = Path(os.environ.get("PYENV_ROOT", os.path.expanduser("~/.pyenv")))
    candidates = [*map(shutil.which, names), *sorted(pyenv.glob("versions/3.*/bin/python"))]
    check = "import sys, venv, ensurepip; assert sys.version_info >= (3, 12)"
    found = (str(c) for c in candidates if c and attempt(str(c), "-c", check).returncode == 0)
    return next(found, None)


def install(base: str, extras: list[str], search_path: list[str] | None) -> None:
    """Make .venv: with pinned wheels, or on top of the DOLFINx in a search path."""
    settings = [(ROOT / name).read_text() for name in ("pyproject.toml", "constraints.txt")]
    recipe = hashlib.sha256(repr((str(ROOT), settings, search_path)).encode()).hexdigest()
    stamp = VENV / "hdg-ocp.json"
    done = json.loads(stamp.read_text()) if stamp.exists() else {}
    had = done.get("extras", []) if done.get("recipe") == recipe else None
    if had is not None and set(extras) <= set(had):
        return
    if done.get("search_path", search_path) != search_path:
        sys.exit(f"{VENV} was made for another DOLFINx. Remove it, and run this again.")
    print(f"Installing into {VENV}", file=sys.stderr, flush=True)
    if not Path(VENV_PYTHON).exists():
        must(base, "-m", "venv", str(VENV), advice="On Debian or Ubuntu, install python3-venv.")
    extras, options = sorted({*extras, *(had or [])}), []
    if search_path is None:
        options = ["--constraint", "constraints.txt"]
    else:
        links = "".join(f"import site; site.addsitedir({path!r})\n" for path in search_path)
        (next(VENV.glob("lib/python*/site-packages")) / "dolfinx.pth").write_text(links)
    wanted = ",".join(extras + ["wheels"] * (search_path is None))
    command = [VENV_PYTHON, "-m", "pip", "install", "--quiet", *options, "--editable"]
    must(*command, f".[{wanted}]" if wanted else ".", advice="It needs access to a package index.")
    stamp.write_text(json.dumps({"recipe": recipe, "extras": extras, "search_path": search_path}))


def choose_python(extras: list[str]) -> str:
    """The active Python if it has all that is needed, and that of .venv otherwise."""
    modules = [module for extra in ["", *extras] for module in MODULES[extra]]
    probe = attempt(sys.executable, "-c", STACK_ALONE + PROBE, *modules)
    if probe.returncode == 0:
        missing, search_path = json.loads(probe.stdout.splitlines()[-1])
        if not missing:
            return sys.executable
        if Path(sys.prefix).resolve() != VENV.resolve():
            print(f"Using .venv: this environment has no {', '.join(missing)}.", file=sys.stderr)
            install(sys.executable, extras, [p for p in search_path if Path(p).is_dir()])
            return VENV_PYTHON
    stamp = VENV / "hdg-ocp.json"
    if stamp.exists():
        install(sys.executable, extras, json.loads(stamp.read_text())["search_path"])
        return VENV_PYTHON
    reason = "The active environment will not do: " + "".join(probe.stderr.splitlines()[-1:])
    if (sys.platform, platform.machine()) != ("linux", "x86_64"):
        sys.exit(f"{reason}\nThere are no wheels for this platform. See docs/installing.md.")
    base = newer_python()
    if base is None:
        sys.exit(f"{reason}\nThe wheels need Python 3.12 or later with venv, and none was found.")
    install(base, extras, None)
    return VENV_PYTHON


def main() -> None:
    """Replace this process by the command."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--extra", action="append", default=[], choices=["test", "lint"])
    parser.add_argument("command", nargs=argparse.REMAINDER)
    arguments = parser.parse_args()
    python = choose_python(arguments.extra)
    environment = {**OPEN_MPI, **os.environ}
    for name, first in (("PATH", Path(python).parent), ("PYTHONPATH", ROOT)):
        environment[name] = os.pathsep.join(filter(None, [str(first), os.environ.get(name)]))
    command = [python if word == "python" else word for word in arguments.command]
    if command and not shutil.which(command[0], path=environment["PATH"]):
        sys.exit(f"{command[0]} was not found. Install the launcher of the MPI that DOLFINx uses.")
    if command:
        os.execvpe(command[0], command, environment)


if __name__ == "__main__":
    main()
