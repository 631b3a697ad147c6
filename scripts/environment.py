"""Run a command in an environment that has DOLFINx and hdg-ocp, making one if need be.

    python3 scripts/environment.py [--stack wheels] [--extra test] COMMAND...

It takes the first stack that works: the active DOLFINx, conda-forge's in .conda, or the wheels in
.venv. In the command, the word `python` stands for that environment's interpreter. This script
runs on any Python 3.8 or later, with the standard library alone.
"""

from __future__ import annotations

import argparse
import fcntl
import hashlib
import json
import os
import platform
import shutil
import subprocess
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

ROOT = Path(__file__).resolve().parents[1]
CONDA, VENV = ROOT / ".conda", ROOT / ".venv"
CONDA_PYTHON, VENV_PYTHON = (str(prefix / "bin" / "python") for prefix in (CONDA, VENV))
# Beside .conda, because conda creates no environment in a folder that holds something.
UNFINISHED = ROOT / ".conda.unfinished"
# In each environment: what has been installed there to the end.
STAMP = "hdg-ocp.json"

# The modules that the package and its extras need, beside DOLFINx.
MODULES = {
    "": ["numpy", "scipy", "h5py", "matplotlib", "meshio"],
    "test": ["pytest", "xdist", "hypothesis"],
    "lint": ["ruff", "mypy", "importlinter"],
    "docs": ["mkdocs"],
}

# Open MPI refuses root, and more ranks than cores, unless told.
OPEN_MPI = {
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
}

# Prints the modules that are missing and the search path, if the stack suits the package.
# It skips the package's __init__.py, which needs those modules.
PROBE = """
import importlib.util, json, sys, types
sys.modules["hdg_ocp"] = package = types.ModuleType("hdg_ocp")
package.__path__ = ["hdg_ocp"]
try:
    import hdg_ocp.runtime.stack
except ImportError as error:
    sys.exit(str(error.__cause__ or error))
print(json.dumps([[m for m in sys.argv[1:] if not importlib.util.find_spec(m)], sys.path[2:]]))
"""
PRINT_VARIABLES = "import json, os; print(); print(json.dumps(dict(os.environ)))"


class Unavailable(Exception):
    """A stack cannot be used, for the reason given."""


class Environment(NamedTuple):
    """An interpreter, the variables to run it with, and a description for the user."""

    python: str
    variables: dict[str, str]
    description: str


def say(text: str) -> None:
    """Tell the user, and leave standard output to the command."""
    print(text, file=sys.stderr, flush=True)


def call(command: list[str], **options: Any) -> subprocess.CompletedProcess[str]:
    """Run a command in the checkout. One that cannot start counts as failed."""
    try:
        return subprocess.run(command, cwd=ROOT, text=True, errors="replace", **options)
    except OSError as error:
        return subprocess.CompletedProcess(command, 127, "", str(error))


def succeeds(*command: str) -> bool:
    """Try a command quietly."""
    return call(list(command), capture_output=True).returncode == 0


def ask(command: list[str], variables: dict[str, str]) -> Any:
    """The JSON that a command prints last."""
    result = call(command, env=variables, capture_output=True)
    answers = [line for line in result.stdout.splitlines() if line.startswith(("[[", '{"'))]
    if result.returncode != 0 or not answers:
        raise Unavailable("".join(result.stderr.strip().splitlines()[-1:]) or "It did not start.")
    return json.loads(answers[-1])


def must(command: list[str], variables: dict[str, str], advice: str) -> None:
    """Run an installer, and show its progress."""
    if call(command, env=variables, stdin=subprocess.DEVNULL, stdout=sys.stderr).returncode != 0:
        raise Unavailable(f"`{' '.join(command)}` failed. {advice}")


def probe(python: str, variables: dict[str, str], extras: list[str]) -> list[list[str]]:
    """The missing modules and the search path of an interpreter with a supported DOLFINx."""
    modules = [module for extra in ["", *extras] for module in MODULES[extra]]
    return ask([python, "-c", PROBE, *modules], variables)


def digest(*names: str) -> str:
    """A fingerprint of some files of the checkout."""
    return hashlib.sha256(b"".join((ROOT / name).read_bytes() for name in names)).hexdigest()


def read_stamp(prefix: Path) -> dict[str, Any]:
    """What an environment is known to hold."""
    try:
        return json.loads((prefix / STAMP).read_text())
    except (OSError, ValueError):
        return {}


def stamp(prefix: Path, **entries: Any) -> None:
    """Add to what an environment is known to hold."""
    (prefix / STAMP).write_text(json.dumps({**read_stamp(prefix), **entries}))


def running_in(prefix: Path) -> bool:
    """Whether this is the active environment."""
    return Path(sys.prefix).resolve() == prefix.resolve()


def isolated() -> dict[str, str]:
    """The variables, without those that would mix another Python's packages into a stack."""
    variables = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    return {**variables, "PYTHONNOUSERSITE": "1"}


def pip_install(python: str, variables: dict[str, str], extras: list[str], *options: str) -> None:
    """Install the checkout itself, with some extras."""
    wanted = f".[{','.join(extras)}]" if extras else "."
    command = [python, "-m", "pip", "install", *options, "--editable", wanted]
    must(command, variables, "It needs access to a package index.")


def make_venv(base: str, extras: list[str], search_path: list[str] | None) -> None:
    """Make or update .venv: with pinned wheels, or on top of the DOLFINx in a search path."""
    done, recipe = read_stamp(VENV), f"{ROOT} {digest('pyproject.toml', 'constraints.txt')}"
    if done.get("search_path", search_path) != search_path:
        sys.exit(f"{VENV} was made for another DOLFINx. Remove it, and run this again.")
    extras = sorted({*extras, *done.get("extras", [])})
    if (done.get("recipe"), done.get("extras")) == (recipe, extras):
        return
    say(f"Installing into {VENV}.")
    variables = isolated() if search_path is None else dict(os.environ)
    if not succeeds(VENV_PYTHON, "-m", "pip", "--version"):
        must([base, "-m", "venv", str(VENV)], variables, "On Debian, install python3-venv.")
    stamp(VENV, search_path=search_path, recipe=None)
    if search_path is None:
        pip_install(VENV_PYTHON, variables, [*extras, "wheels"], "--constraint", "constraints.txt")
    else:
        links = "".join(f"import site; site.addsitedir({path!r})\n" for path in search_path)
        (next(VENV.glob("lib/python*/site-packages")) / "dolfinx.pth").write_text(links)
        pip_install(VENV_PYTHON, variables, extras)
    stamp(VENV, recipe=recipe, extras=extras)


def active(extras: list[str]) -> Environment:
    """The DOLFINx of this interpreter, with .venv on top for any modules that it lacks."""
    if running_in(CONDA) and conda_tool():  # Activated by the user, but ours to keep up to date.
        return conda(extras)
    variables = dict(os.environ)
    missing, search_path = probe(sys.executable, variables, extras)
    if not missing:
        return Environment(sys.executable, variables, f"the active DOLFINx, of {sys.executable}.")
    search_path = [path for path in search_path if Path(path).is_dir()]
    if running_in(VENV):
        search_path = read_stamp(VENV).get("search_path", [])
    try:
        make_venv(sys.executable, extras, search_path)
    except Unavailable as error:  # The user chose this DOLFINx, so take no other.
        sys.exit(f"The active DOLFINx lacks {', '.join(missing)}, and {error}")
    description = f"the active DOLFINx, of {sys.executable}, with .venv for {', '.join(missing)}."
    return Environment(VENV_PYTHON, variables, description)


def conda_tool() -> str | None:
    """The quickest installer of conda packages. Those that are shell functions set a variable."""
    names = ["micromamba", os.environ.get("MAMBA_EXE"), "mamba", "conda"]
    names.append(os.environ.get("CONDA_EXE"))
    return next(filter(None, (shutil.which(name) for name in names if name)), None)


def make_conda(tool: str) -> None:
    """Create .conda, or update it. The only one ever removed is a broken one of our own."""
    moved = read_stamp(CONDA).get("root", str(ROOT)) != str(ROOT)  # It holds absolute paths.
    if CONDA.exists() and (UNFINISHED.exists() or moved):
        say(f"Removing {CONDA}, which was {'moved' if moved else 'left unfinished'}.")
        UNFINISHED.touch()
        shutil.rmtree(CONDA)
    if (CONDA / "conda-meta").is_dir():
        action = "update"
        say(f"Updating {CONDA} from environment.yml.")
        stamp(CONDA, recipe=None, lint=None, docs=None)
    elif CONDA.exists():
        raise Unavailable(f"{CONDA} is no conda environment. Move it away.")
    else:
        action = "create"
        say(f"Creating {CONDA} from environment.yml. This takes a few minutes and 3 GB, once.")
        UNFINISHED.touch()
    # Not --yes, which some versions of `env create` and `env update` refuse.
    variables = {**isolated(), "CONDA_ALWAYS_YES": "true", "MAMBA_ALWAYS_YES": "true"}
    command = [tool, "env", action, "--prefix", str(CONDA), "--file", "environment.yml"]
    must(command, variables, "It needs access to conda-forge and to a package index.")
    UNFINISHED.unlink(missing_ok=True)


def conda(extras: list[str]) -> Environment:
    """conda-forge's DOLFINx in .conda, activated as the installer would do it."""
    tool = conda_tool()
    if tool is None:
        raise Unavailable("None of micromamba, mamba and conda was found.")
    if len(str(CONDA).split()) > 1:
        raise Unavailable(f"Its compiler does not work in a path with spaces, such as {CONDA}.")
    done, wanted = read_stamp(CONDA), {"root": str(ROOT), "recipe": digest("environment.yml")}
    is_ready = wanted.items() <= done.items()
    if not is_ready:
        make_conda(tool)
    try:
        command = [tool, "run", "--prefix", str(CONDA), CONDA_PYTHON, "-c", PRINT_VARIABLES]
        variables = ask(command, isolated())
        if not is_ready and (missing := probe(CONDA_PYTHON, variables, ["test"])[0]):
            raise Unavailable(f"It lacks {', '.join(missing)}.")
    except Unavailable as error:
        raise Unavailable(f"{CONDA} is broken; remove it. {error}") from None
    stamp(CONDA, **wanted)
    # environment.yml has all but these tools, which come from pip at the same versions everywhere.
    for extra in sorted({"lint", "docs"} & {*extras}):
        if read_stamp(CONDA).get(extra) != digest("pyproject.toml"):
            pip_install(CONDA_PYTHON, variables, [extra])
            stamp(CONDA, **{extra: digest("pyproject.toml")})
    description = f"conda-forge's DOLFINx. Without make: {Path(tool).name} activate {CONDA}"
    return Environment(CONDA_PYTHON, variables, description)


def python_for_wheels() -> str:
    """A Python that the wheels were built for, on the path or under pyenv."""
    if (sys.platform, platform.machine()) != ("linux", "x86_64"):
        raise Unavailable("There are wheels for Linux on x86-64 only.")
    names = ["python3", *(f"python3.{minor}" for minor in range(12, 16))]
    pyenv = Path(os.environ.get("PYENV_ROOT", os.path.expanduser("~/.pyenv")))
    check = "import sys, venv, ensurepip; assert sys.version_info >= (3, 12)"
    for candidate in [*map(shutil.which, names), *sorted(pyenv.glob("versions/3.*/bin/python"))]:
        if candidate and succeeds(str(candidate), "-c", check):
            return str(candidate)
    raise Unavailable("They need Python 3.12 or later with venv, and none was found.")


def wheels(extras: list[str]) -> Environment:
    """A third party's build of DOLFINx in .venv."""
    make_venv(python_for_wheels(), extras, None)
    description = f"the wheels. Without make: source {VENV / 'bin' / 'activate'}"
    return Environment(VENV_PYTHON, isolated(), description)


STACKS = {"active": active, "conda": conda, "wheels": wheels}


def choose(stack: str, extras: list[str]) -> Environment:
    """The stack of this name, or for `auto` the first that works."""
    with open(__file__) as lock:  # Two makes at once must not install into the same folder.
        with suppress(OSError):  # Some network file systems have no locks.
            fcntl.flock(lock, fcntl.LOCK_EX)
        for name in STACKS if stack == "auto" else [stack]:
            try:
                return STACKS[name](extras)
            except Unavailable as reason:
                say(f"Cannot use the {name} stack: {reason}")
    sys.exit("There is no DOLFINx to run on. See docs/installing.md.")


def main() -> None:
    """Replace this process by the command."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--stack", default="auto", choices=["auto", *STACKS])
    parser.add_argument("--extra", action="append", default=[], choices=["test", "lint", "docs"])
    parser.add_argument("command", nargs=argparse.REMAINDER)
    arguments = parser.parse_args()
    try:
        python, variables, description = choose(arguments.stack, arguments.extra)
    except KeyboardInterrupt:
        say("Interrupted. Run this again to finish the installation.")
        sys.exit(130)
    say(f"Using {description}")
    variables = {**OPEN_MPI, **variables}
    for name, first in (("PATH", Path(python).parent), ("PYTHONPATH", ROOT)):
        variables[name] = os.pathsep.join(filter(None, [str(first), variables.get(name)]))
    command = [python if word == "python" else word for word in arguments.command]
    if command and not shutil.which(command[0], path=variables["PATH"]):
        advice = " Install the launcher of the MPI that DOLFINx uses." * (command[0] == "mpirun")
        sys.exit(f"{command[0]} was not found.{advice}")
    if command:
        os.execvpe(command[0], command, variables)


if __name__ == "__main__":
    main()
