"""PETSc's failures, options and objects."""

import logging
import signal

import processes
import pytest
from petsc4py import PETSc
from problem_samples import COMM, difference, plain, unit

import hdg_ocp as hdg


@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("multigrid", {"ksp_max_it": 1}),
        ("fieldsplit", {"ksp_max_it": 1}),
        ("direct", {"ksp_type": "preonly", "pc_type": "jacobi"}),
        ("multigrid", {"ksp_convergence_test": "skip", "ksp_max_it": 1}),
    ],
)
def test_a_solve_is_judged_by_its_true_residual(method, options):
    with pytest.raises(hdg.ConvergenceError, match=r"true relative residual of .*rtol"):
        hdg.solve(plain(unit(2, 16)), method=method, petsc_options=options)


def test_auto_picks_by_size_and_falls_back_with_a_warning(caplog):
    assert hdg.solve(plain(unit(2, 4))).report.method == "direct"
    problem = plain(unit(2, 40))
    iterated = hdg.solve(problem)
    assert iterated.report.method == "multigrid"
    fallen_back = hdg.solve(problem, petsc_options={"ksp_max_it": 1})
    assert fallen_back.report.method == "direct"
    assert difference(fallen_back, iterated) < 1e-7
    assert ("Falling back to the direct method" in caplog.text) == (COMM.rank == 0)


def test_options_stay_with_their_solver():
    problem, before = plain(unit(2, 16)), PETSc.Options().getAll()
    weak = {"mg_levels_pc_type": "pbjacobi", "mg_levels_ksp_richardson_scale": 0.5}
    with (
        hdg.Solver(problem, method="multigrid", petsc_options=weak) as first,
        hdg.Solver(problem, method="multigrid") as second,
    ):
        slow, usual = first.solve().report.iterations, second.solve().report.iterations
    assert slow > usual == hdg.solve(problem, method="multigrid").report.iterations
    assert PETSc.Options().getAll() == before


def test_progress_is_logged_by_one_rank(caplog):
    with caplog.at_level(logging.DEBUG, logger="hdg_ocp"):
        report = hdg.solve(plain(unit(2, 8)), method="multigrid").report
    for word in ("eliminate", "iteration 1: residual", "recover"):
        assert (word in caplog.text) == (COMM.rank == 0)
    assert {"eliminate", "solve", "recover"} <= report.seconds.keys()


SAMPLES = "import sys; sys.path.insert(0, 'tests'); from problem_samples import *\n"


@pytest.mark.serial
def test_the_command_line_overrides_everything():
    code = "hdg.solve(plain(unit(2, 8)), method='fieldsplit', petsc_options={'ksp_type': 'cg'})"
    flags = ["-ksp_view", "-ksp_type", "bcgs", "-fieldsplit_adjoint_pc_type", "asm"]
    view = processes.run("-c", SAMPLES + code, *flags, ranks=2).stdout
    for text in ("type: bcgs", "(fieldsplit_state_)", "type: asm"):
        assert text in view


@pytest.mark.serial
def test_ctrl_c_ends_a_parallel_run():
    code = """
with hdg.Solver(plain(unit(2, 64)), method="multigrid", petsc_options={
    "ksp_type": "richardson", "pc_type": "jacobi", "ksp_richardson_scale": 1e-9,
    "ksp_max_it": 10**9, "ksp_monitor": None,
}) as solver:
    solver.solve()
"""
    process = processes.start("-u", "-c", SAMPLES + code, ranks=2)
    assert any("KSP Residual norm" in line for line in process.stdout)
    process.send_signal(signal.SIGINT)
    assert processes.finish(process, timeout=30).returncode != 0
