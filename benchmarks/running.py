"""Running the contenders, each as a process of its own."""

import json
import os
import statistics
import subprocess
import sys
from pathlib import Path
from typing import Any

HERE = Path(__file__).parent
NGSOLVE = HERE.parent / ".venv-ngsolve"
NGSOLVE_VERSION = "6.2.2608"
TIMEOUT = 1800

Figures = dict[str, Any]


def python(ranks: int) -> list[str]:
    """The command that starts Python on some ranks."""
    return ["mpirun", "-n", str(ranks), sys.executable]


def ngsolve_python() -> list[str]:
    """NGSolve has an environment of its own, because it brings its own BLAS."""
    interpreter = os.environ.get("NGSOLVE_PYTHON") or str(NGSOLVE / "bin" / "python")
    if "NGSOLVE_PYTHON" not in os.environ and not (NGSOLVE / "complete").exists():
        subprocess.run([sys.executable, "-m", "venv", NGSOLVE], check=True)
        packages = [f"ngsolve=={NGSOLVE_VERSION}", "numpy"]
        subprocess.run([interpreter, "-m", "pip", "install", "--quiet", *packages], check=True)
        (NGSOLVE / "complete").touch()
    return [interpreter]


def run(launcher: list[str], contender: str, *arguments: object) -> Figures:
    """The figures that a contender prints."""
    command = [*launcher, str(HERE / "contenders" / f"{contender}.py"), *map(str, arguments)]
    output = subprocess.run(command, check=True, stdout=subprocess.PIPE, timeout=TIMEOUT).stdout
    return json.loads(output.splitlines()[-1])


def ours(
    example: int | str, n: int, degree: int, route: str = "multigrid", ranks: int = 2
) -> Figures:
    """This package's figures."""
    return run(python(ranks), "ours", example, n, degree, route)


def median(runs: list[Figures]) -> Figures:
    """The median of each figure."""
    return {
        name: (median if isinstance(value, dict) else statistics.median)([r[name] for r in runs])
        for name, value in runs[0].items()
    }


def row(*cells: object) -> None:
    """Print a row of a Markdown table."""
    texts = (f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in cells)
    print("| " + " | ".join(texts) + " |", flush=True)


def header(*cells: str) -> None:
    """Start a Markdown table."""
    print()
    row(*cells)
    row(*["---"] * len(cells))
