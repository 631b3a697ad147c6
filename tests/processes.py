"""Starting Python in processes of its own, on any number of ranks."""

import os
import runpy
import shutil
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[1]
OPEN_MPI = runpy.run_path(str(ROOT / "scripts/environment.py"))["OPEN_MPI"]


def start(*arguments, ranks=1, env=None, cwd=ROOT, capture=True):
    """Start `python *arguments`, under mpirun for more than one rank."""
    command = [sys.executable, *map(str, arguments)]
    if ranks > 1:
        search = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
        command = [shutil.which("mpirun", path=search), "-n", str(ranks), *command]
    path = os.pathsep.join(filter(None, [str(ROOT), os.environ.get("PYTHONPATH")]))
    return subprocess.Popen(
        command,
        env={**os.environ, **OPEN_MPI, "PYTHONPATH": path, **(env or {})},
        cwd=cwd,
        text=True,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE if capture else None,
        stderr=subprocess.PIPE if capture else None,
        process_group=0 if capture else None,
    )


def finish(process, timeout=300):
    """Wait for a process; a hang ends it and fails the test."""
    try:
        out, err = process.communicate(timeout=timeout)
    except subprocess.TimeoutExpired:
        process.terminate()  # mpirun passes it on to its ranks.
        output = "\n".join(text[-4000:] for text in process.communicate() if text)
        raise AssertionError(f"No end after {timeout} s:\n{output}") from None
    return subprocess.CompletedProcess(process.args, process.returncode, out, err)


def run(*arguments, check=True, timeout=300, **options):
    """Run `python *arguments` to its end; the options are those of `start`."""
    result = finish(start(*arguments, **options), timeout)
    assert not check or result.returncode == 0, f"{result.stdout[-8000:]}\n{result.stderr[-8000:]}"
    return result
