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


@pytest.fixture
def left_behind():
    """What another solver's script left in PETSc's database."""
    database = PETSc.Options()
    options = {
        "ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-3, "ksp_max_it": 2,
        "ksp_initial_guess_nonzero": None, "mg_coarse_pc_type": "none", "ksp_atol": 1e3,
    }  # fmt: skip
    for name, value in options.items():
        database[name] = value
    before = database.getAll()
    yield
    after = database.getAll()
    for name in options:
        del database[name]
    assert after == before


@pytest.mark.parametrize("method", ["direct", "multigrid", "fieldsplit"])
@pytest.mark.parametrize("options", [{}, {"ksp_max_it": 300}])
def test_options_of_other_solvers_do_not_reach_ours(method, options, request):
    arguments = {"method": method, "rtol": 1e-12, "petsc_options": options}
    clean = hdg.solve(plain(unit(2, 8)), **arguments).report
    request.getfixturevalue("left_behind")
    report = hdg.solve(plain(unit(2, 8)), **arguments).report
    assert report.residual <= 1e-12
    assert report.iterations == clean.iterations


def test_an_unused_option_is_named_once(recwarn):
    problem, options = plain(unit(2, 8)), {"ksp_max_its": 5, "ksp_gmres_restart": 20}
    with hdg.Solver(problem, method="multigrid", petsc_options=options) as solver:
        solver.solve()
        solver.solve()
    (message,) = (str(w.message) for w in recwarn if "PETSc" in str(w.message))
    assert "options: ksp_max_its." in message


@pytest.mark.parametrize(("method", "prefix"), [("direct", ""), ("multigrid", "mg_coarse_")])
def test_mumps_gets_more_room_or_names_the_lack(method, prefix):
    problem = plain(unit(2, 36))
    tight = hdg.solve(problem, method=method, petsc_options={prefix + "mat_mumps_icntl_14": -99})
    assert tight.report.residual <= 1e-10
    with pytest.raises(hdg.ConvergenceError, match="ran out of memory"):
        hdg.solve(problem, method=method, petsc_options={prefix + "mat_mumps_icntl_23": 1})


@pytest.mark.filterwarnings("error:PETSc did not use")
@pytest.mark.parametrize("method", ["direct", "multigrid", "fieldsplit"])
@pytest.mark.parametrize(
    "choice", ["superlu_dist", "superlu", "umfpack", "petsc", "gamg", "hypre", "asm"]
)
def test_other_solvers_work_or_are_refused_by_name(method, choice):
    options = {"ksp_type": "gmres", "ksp_gmres_restart": 200, "pc_type": choice}
    if choice not in ("gamg", "hypre", "asm"):
        options = {"pc_type": "lu", "pc_factor_mat_solver_type": choice}
    is_there = choice in ("gamg", "asm", "petsc") or PETSc.Sys.hasExternalPackage(choice)
    problem = plain(unit(2, 4))
    if is_there and (COMM.size == 1 or choice not in ("superlu", "umfpack", "petsc")):
        solution = hdg.solve(problem, method=method, petsc_options=options)
        assert difference(solution, hdg.solve(problem)) < 1e-7
    else:
        with pytest.raises(hdg.InputError, match=choice):
            hdg.solve(problem, method=method, petsc_options=options)


@pytest.mark.serial
@pytest.mark.parametrize("callback", ["krylov._Progress.__call__", "smoother.Smoother.apply"])
def test_ctrl_c_in_an_iteration_stays_itself(callback, monkeypatch):
    with hdg.Solver(plain(unit(2, 40))) as solver:
        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
            patch.setattr(f"hdg_ocp.linalg.{callback}", lambda *_: signal.raise_signal(2))
            solver.solve()
        assert solver.solve().report.method == "multigrid"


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
