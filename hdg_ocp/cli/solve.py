"""``hdg-ocp solve``: read a case file, solve its problem, and write the results."""

import time
from dataclasses import replace
from pathlib import Path

from mpi4py import MPI

import hdg_ocp as hdg
from hdg_ocp.case import Case, build_problem, naming_keys, read_case, solver_options, values
from hdg_ocp.case.reading import SOLVER
from hdg_ocp.cli.accuracy import cost_errors, solve_to_tolerance
from hdg_ocp.cli.report import make_report
from hdg_ocp.cli.results import check_folder, write_results
from hdg_ocp.cli.summary import summarise
from hdg_ocp.problem.statement import is_inverse
from hdg_ocp.runtime.parallel import log
from hdg_ocp.solver.transient.checkpoint import Lasting


def solve(path: Path, output: str | None, no_memory_check: bool, **overrides: str | None) -> None:
    """Solve the case at ``path``. Each of ``overrides`` that is not None replaces its key."""
    comm, start = MPI.COMM_WORLD, time.perf_counter()
    case = _overridden(read_case(path), output, **overrides)
    folder_label = f"{path}: output.folder" if output is None else "--output"
    check_folder(comm, case, folder_label)

    log(comm, f"setting up {path} on {comm.size} {'ranks' if comm.size > 1 else 'rank'}")
    problem = build_problem(case, check_memory=not no_memory_check)
    options = solver_options(case, problem.domain)
    checkpoint = Lasting(case.folder / "checkpoint")
    if case.in_time and not is_inverse(problem):
        options["checkpoint"] = checkpoint
    log(comm, "solving")
    try:
        with naming_keys(case):
            if "tolerance" in case.accuracy:
                solution = solve_to_tolerance(case, problem, options, not no_memory_check)
            else:
                solution = hdg.solve(problem, **options)
    except hdg.ConvergenceError as error:
        raise hdg.ConvergenceError(f"{path}: {error}") from error

    seconds = time.perf_counter() - start
    report = make_report(case, solution, seconds, cost_errors(case, solution))
    log(comm, f"writing to {case.folder}")
    write_results(case, solution, report, folder_label)
    if case.in_time:
        checkpoint.remove(comm)
    summarise(case, report)


def _overridden(
    case: Case, output: str | None, gamma: str | None, tolerance: str | None, **options: str | None
) -> Case:
    """The case with the values of the command line's flags in place of its own."""
    if tolerance is not None:
        if case.in_time:
            raise hdg.InputError("--tolerance: a mesh is refined only in a case without [time].")
        wanted = {"tolerance": values.positive(tolerance, "--tolerance")}
        case = replace(case, accuracy=case.accuracy | wanted)
    if gamma is not None:
        case = replace(case, problem={**case.problem, "gamma": values.positive(gamma, "--gamma")})
    if output is not None:
        case = replace(case, folder=values.located(values.path(output, "--output"), Path()))
    given = {
        key: SOLVER[key](text, f"--{key}") for key, text in options.items() if text is not None
    }
    return replace(case, solver=case.solver | given)
