"""Break each term of the forms, the controls, the targets and the time scheme, one at a time.

A fault flips a sign, drops a term or drops a factor. The tests must notice every one. Arguments
choose the files whose names hold them.

    python3 scripts/environment.py --extra test python scripts/check_mutations.py [FILE ...]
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
# A test that takes this many seconds has failed to converge.
TIMEOUT = 150

# The quickest tests that between them see every term. Any failure ends the run.
FORMS = [
    "scheme/test_identities.py::test_the_written_adjoint_is_the_derived_one[triangle]",
    "scheme/test_identities.py::test_the_default_tau_is_upwind",
    "scheme/test_equations.py::test_order_with_all_coefficients_and_boundaries[2-0]",
    "verification/test_paper.py::test_errors_match[(1, 1, 8)]",
]
STEADY = [
    "solver/test_terms.py::test_the_checks_of_the_adjoint_cover_all_kinds",
    "verification/test_control_costs.py::test_an_exact_dirichlet_control",
    "verification/test_control_costs.py::test_four_heaters",
    *FORMS,
]
IN_TIME = [
    "transient/test_time_truths.py::test_a_polynomial_optimum_is_reproduced",
    "transient/test_time_truths.py::test_a_final_target_alone_is_approached_at_a_constant_rate",
    "transient/test_time_truths.py::test_the_middle_of_a_long_run_is_the_steady_optimum"
    "[DistributedControl-free-sensors]",
    "transient/test_time_terms.py::test_the_adjoint_is_exact_for_all_kinds_of_term",
    "transient/test_time_costs.py::test_the_sweeps_are_few_and_level_off_with_the_mesh_and_the_steps",
]
FOREIGN = [
    "scheme/test_conformance.py::test_a_kind_agrees_with_its_equivalent[Target-2-free-in time]",
    "scheme/test_foreign_kinds.py::test_a_flux_through_a_slab_is_tracked_exactly",
    "scheme/test_foreign_kinds.py::test_a_final_target_may_see_the_flux_and_the_trace",
    "scheme/test_foreign_kinds.py::test_operators_with_derivatives_and_fluxes",
]
VALUES = ["scheme/test_term_values.py"]
TERMS = [*VALUES, *IN_TIME, *STEADY, *FOREIGN]
INVERSE = [
    "inverse/test_fields.py::test_the_hessian_is_the_derivative_of_the_gradient",
    "inverse/test_fields.py::test_the_reference_costs",
    "inverse/test_fields.py::test_all_unknowns_together_are_saved_drawn_and_played_back[2]",
]
# By file, the functions and the constants that hold the terms, and their tests.
PLACES = {
    "forms.py": ("tau_1 tau_2 state adjoint", FORMS),
    "problem/controls.py": ("forcing", TERMS),
    "problem/targets.py": ("loss", STEADY),
    "scheme/expressions.py": ("adjoint_sign signed", [*FORMS, *FOREIGN]),
    "scheme/discretisation.py": ("state_form adjoint_form load", TERMS),
    "scheme/dirichlet.py": ("masked scaled form load", TERMS),
    "scheme/optimality.py": ("residual multipliers", [*VALUES, *STEADY, *IN_TIME, *FOREIGN]),
    "scheme/proximal.py": ("of __call__ costs", TERMS),
    "scheme/controls.py": ("forcing prox", TERMS),
    "scheme/control_rows.py": ("costs slope", TERMS),
    "scheme/observations.py": (
        "__init__ observations misfit weighted homogeneous_misfit add_load",
        TERMS,
    ),
    "scheme/prices.py": ("__init__ distance roughness", INVERSE),
    "scheme/sensors.py": ("shortfalls add_sources", [*STEADY, *IN_TIME]),
    "scheme/pointwise_operators.py": ("_scaled apply add_transposed", TERMS),
    "scheme/in_time.py": ("FROM_STAGES FROM_START TO_START stage_times rates", IN_TIME),
    "scheme/schedules.py": ("row_durations _to_rows _squares _products", IN_TIME),
    "solver/transient/stages.py": ("left right _blocks", IN_TIME),
    "solver/transient/sweeps.py": ("heat forward backward misfit", [*IN_TIME, *FOREIGN]),
}


def faults(node: ast.AST, drops_factors: bool) -> Iterator[ast.AST]:
    """A node with its sign flipped, with a term dropped, and with a factor dropped."""
    if isinstance(node, ast.AugAssign | ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub):
        flipped = copy.deepcopy(node)
        flipped.op = ast.Sub() if isinstance(node.op, ast.Add) else ast.Add()
        yield flipped
        yield node.left if isinstance(node, ast.BinOp) else ast.Pass()
    elif isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub):
        yield node.operand
    elif isinstance(node, ast.Assign) and ast.unparse(node.targets[0]) == "form":
        yield ast.parse(f"form = -({ast.unparse(node.value)})").body[0]
    elif drops_factors and isinstance(node, ast.BinOp) and isinstance(node.op, ast.Mult | ast.Div):
        yield node.left
        if isinstance(node.op, ast.Mult):
            yield node.right


def names_of(node: ast.AST) -> set[str]:
    """The name of a function, or the names that a statement assigns to."""
    if isinstance(node, ast.FunctionDef):
        return {node.name}
    if not isinstance(node, ast.Assign | ast.AugAssign):
        return set()
    target = node.targets[0] if isinstance(node, ast.Assign) else node.target
    return {getattr(part, "attr", getattr(part, "id", "")) for part in ast.walk(target)}


class Replacement(ast.NodeTransformer):
    """Puts a fault in the place of the node that covers the same text."""

    def __init__(self, node: ast.AST, fault: ast.AST) -> None:
        self._place, self._fault = ast.dump(node, include_attributes=True), fault

    def visit(self, node: ast.AST) -> ast.AST:
        """The fault, or the node with its parts visited."""
        is_it = ast.dump(node, include_attributes=True) == self._place
        return self._fault if is_it else self.generic_visit(node)


def mutants(name: str) -> Iterator[tuple[str, str, str]]:
    """For each fault in a file, the file's name, its broken text, and a description."""
    text = (ROOT / "hdg_ocp" / name).read_text()
    chosen = [n for n in ast.walk(ast.parse(text)) if names_of(n) & set(PLACES[name][0].split())]
    for node in dict.fromkeys(node for place in chosen for node in ast.walk(place)):
        # Without one of its factors, a term of the forms is seldom valid UFL.
        for fault in faults(node, drops_factors=name != "forms.py"):
            broken = ast.unparse(Replacement(node, fault).visit(ast.parse(text)))
            yield name, broken, f"{name}:{node.lineno}: {ast.unparse(node)} -> {ast.unparse(fault)}"


def is_noticed(name: str, text: str, description: str, tests: list[str] | None = None) -> bool:
    """Whether a test fails in a copy of the project where a file has this text."""
    with tempfile.TemporaryDirectory() as folder:
        for part in ("hdg_ocp", "tests", "scripts"):
            shutil.copytree(ROOT / part, Path(folder, part))
        shutil.copy(ROOT / "pyproject.toml", folder)
        Path(folder, "hdg_ocp", name).write_text(text)
        paths = [f"tests/{test}" for test in tests or PLACES[name][1]]
        command = [sys.executable, "-m", "pytest", "-x", "-q", *paths]
        environment = {**os.environ, "PYTHONPATH": folder, "OMP_NUM_THREADS": "1"}
        options = {"cwd": folder, "env": environment, "timeout": None if tests else TIMEOUT}
        try:
            code = subprocess.run(command, capture_output=True, **options).returncode
        except subprocess.TimeoutExpired:
            print("stalls ", description, flush=True)
            return True
    print("noticed" if code else "passes ", description, flush=True)
    return code != 0


files = [name for name in PLACES if any(part in name for part in sys.argv[1:] or [""])]
# This run also fills the cache of compiled forms, so that no later one waits long for it.
every_test = list(dict.fromkeys(test for name in files for test in PLACES[name][1]))
if is_noticed("forms.py", (ROOT / "hdg_ocp/forms.py").read_text(), "no fault", every_test):
    sys.exit("The tests fail as they are.")
with ThreadPoolExecutor(os.cpu_count()) as pool:
    noticed = list(pool.map(lambda m: is_noticed(*m), [m for name in files for m in mutants(name)]))
print(f"The tests notice {sum(noticed)} of {len(noticed)} faults.")
sys.exit(not all(noticed))
