"""Break each term of the forms in turn, and count how often the tests notice.

python3 scripts/environment.py --extra test python scripts/check_mutations.py
"""

import ast
import copy
import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

ROOT = Path(__file__).parents[1]
# The functions that hold the terms of the optimality system.
FUNCTIONS = {
    "forms.py": ("tau_1", "tau_2", "state", "adjoint"),
    "scheme/optimality.py": ("residual",),
    "scheme/derivatives.py": ("_flip",),
}
# The quickest tests that between them see every term. Any failure ends the run.
TESTS = [
    "tests/scheme/test_identities.py::test_the_written_adjoint_is_the_derived_one[triangle]",
    "tests/scheme/test_identities.py::test_the_default_tau_is_upwind",
    "tests/scheme/test_equations.py::test_order_with_all_coefficients_and_boundaries[2-0]",
    "tests/verification/test_paper.py::test_errors_match[(1, 1, 8)]",
]


def faults(node: ast.AST) -> Iterator[ast.AST]:
    """A node with its sign flipped, and with a term dropped."""
    if isinstance(node, ast.AugAssign | ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub):
        flipped = copy.deepcopy(node)
        flipped.op = ast.Sub() if isinstance(node.op, ast.Add) else ast.Add()
        yield flipped
        yield node.left if isinstance(node, ast.BinOp) else ast.Pass()
    elif isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub):
        yield node.operand
    elif isinstance(node, ast.Assign) and ast.unparse(node.targets[0]) == "form":
        yield ast.parse(f"form = -({ast.unparse(node.value)})").body[0]


def mutants() -> Iterator[tuple[str, str, str]]:
    """A file's name, its broken text, and a description."""
    for name, functions in FUNCTIONS.items():
        text = (ROOT / "hdg_ocp" / name).read_text()
        chosen = [f for f in ast.walk(ast.parse(text)) if getattr(f, "name", "") in functions]
        for node in (node for function in chosen for node in ast.walk(function)):
            for fault in faults(node):
                lines, new = text.splitlines(), ast.unparse(fault)
                line = lines[node.lineno - 1]
                new = f"({new})" if isinstance(fault, ast.expr) else new
                lines[node.lineno - 1] = line[: node.col_offset] + new + line[node.end_col_offset :]
                yield name, "\n".join(lines), f"{name}:{node.lineno}: {ast.unparse(node)} -> {new}"


def is_noticed(name: str, text: str, description: str) -> bool:
    """Whether a test fails in a copy of the project with this text."""
    with tempfile.TemporaryDirectory() as folder:
        for part in ("hdg_ocp", "tests", "scripts"):
            shutil.copytree(ROOT / part, Path(folder, part))
        shutil.copy(ROOT / "pyproject.toml", folder)
        Path(folder, "hdg_ocp", name).write_text(text)
        command = [sys.executable, "-m", "pytest", "-x", "-q", *TESTS]
        environment = {**os.environ, "PYTHONPATH": folder}
        code = subprocess.run(command, cwd=folder, env=environment, capture_output=True).returncode
    if code not in (0, 1):
        sys.exit(f"pytest could not run for {description}")
    print("noticed" if code else "passes ", description, flush=True)
    return code == 1


if is_noticed("forms.py", (ROOT / "hdg_ocp/forms.py").read_text(), "no fault"):
    sys.exit("The tests fail as they are.")
with ThreadPoolExecutor(os.cpu_count()) as pool:
    noticed = list(pool.map(lambda mutant: is_noticed(*mutant), mutants()))
print(f"The tests notice {sum(noticed)} of {len(noticed)} faults.")
sys.exit(not all(noticed))
