"""Reading case files, and the problems that they state."""

import math
import re
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from processes import ROOT
from result_samples import with_every_term

import hdg_ocp as hdg
from hdg_ocp.case import build_problem, memory, naming_keys, read_case, solver_options
from hdg_ocp.case.reading import parse_case
from hdg_ocp.cli.report import control_range
from hdg_ocp.runtime import jit

COMM = MPI.COMM_WORLD
MANUAL = re.findall(r"```toml\n(.*?)```", (ROOT / "docs/case-files.md").read_text("utf-8"), re.S)
CLEAN = """\
# Température
format = 1
target = "x"
gamma = 0.5
velocity = [1.0, -2]

[domain]
rectangle = [[0, 0], [1, 1]]
n = 2

[solver]
condense = true
"""
SENSORS = "[[target]]\ntype = 'PointTarget'\n"
# Two squares side by side.
WALL = """\
$MeshFormat
2.2 0 8
$EndMeshFormat
$PhysicalNames
2
1 3 "inside"
2 1 "steel"
$EndPhysicalNames
$Nodes
6
1 0 0 0
2 1 0 0
3 2 0 0
4 0 1 0
5 1 1 0
6 2 1 0
$EndNodes
$Elements
6
1 1 2 3 1 1 4
2 1 2 4 2 3 6
3 2 2 1 1 1 2 5
4 2 2 1 1 1 5 4
5 2 2 2 2 2 3 6
6 2 2 2 2 2 6 5
$EndElements
"""


def case_of(folder, contents):
    """Only the first rank writes, and nothing waits for it: no other reads."""
    if COMM.rank == 0:
        (folder / "wall.msh").write_text(WALL)
        raw = contents if isinstance(contents, bytes) else contents.encode()
        (folder / "case.toml").write_bytes(raw)
    return read_case(folder / "case.toml")


def solved(case):
    problem = build_problem(case)
    options = solver_options(case, problem.domain)
    with naming_keys(case):
        return hdg.solve(problem, **options)


def test_every_case_of_the_manual_is_run_below():
    assert len(MANUAL) == 5


def test_the_manual_s_fit_finds_the_conductivity(folder):
    # In the middle of the unit square, -lap y = 1 gives 0.07367.
    assert solved(case_of(folder, MANUAL[3])).parameters[0] == pytest.approx(
        0.7367 / 0.37, rel=0.03
    )


def test_the_mother_problem_has_its_known_cost(folder):
    factor = 1 + 4e-3 * math.pi**4
    solution = solved(case_of(folder, MANUAL[0]))
    assert solution.cost == pytest.approx(1e-3 / (8 * factor), rel=1e-2)
    assert control_range(solution)[1] == pytest.approx(1 / factor, rel=2e-2)


def test_boundary_parts_agree_with_python(folder):
    msh = mesh.create_rectangle(COMM, [np.zeros(2), np.array([0.3, 0.1])], [6, 2])
    x, n = ufl.SpatialCoordinate(msh), ufl.FacetNormal(msh)

    def at(axis, value):
        return lambda x: np.isclose(x[axis], value)

    problem = hdg.ControlProblem(
        msh,
        gamma=1e-2,
        diffusion=((2, 0.5), (0.5, 1)),
        target=[
            hdg.Target(ufl.conditional(x[1] > 0.05, 1, 0), on=lambda x: x[0] > 0.1),
            hdg.BoundaryTarget(2, on=at(0, 0.3)),
        ],
        boundary=[hdg.Dirichlet(1, at(0, 0)), hdg.Robin(3, x[0] * n[1], [at(1, 0), at(1, 0.1)])],
        control=hdg.FluxControl(at(0, 0.3), upper=2),
    )
    solution = solved(case_of(folder, MANUAL[1]))
    assert solution.cost == pytest.approx(hdg.solve(problem).cost, rel=1e-8)
    assert control_range(solution) == [2, 2]


def test_heaters_sensors_and_bounds_agree_with_python(folder):
    solution, expected = solved(case_of(folder, MANUAL[2])), with_every_term()
    assert solution.cost == pytest.approx(expected.cost, rel=1e-7)
    np.testing.assert_allclose(solution.amplitudes, expected.amplitudes, rtol=1e-6)
    assert solution.report.violation == pytest.approx(expected.report.violation, rel=1e-3)


def test_sensors_come_from_a_file_and_weights_multiply(folder):
    if COMM.rank == 0:
        (folder / "s.csv").write_text("y;x;T;U;weight\n0,5;0,25;1;2;3\n1;1;4;5;6", "utf-16")
    text = CLEAN.replace('target = "x"', "") + SENSORS + "file = 's.csv'\n"
    (target,) = build_problem(case_of(folder, text + "column = 'U'\nweight = 2")).target
    assert (target.points, target.values, target.weight) == (((0.25, 0.5), (1, 1)), (2, 5), (6, 12))
    assert build_problem(case_of(folder, text + "values = 7")).target[0].values == 7
    for more, message in [
        ("", r"target\[0\].file: .*s.csv.*Choose from T, U"),
        ("points = [[0, 0]]", "give file or points"),
    ]:
        with pytest.raises(hdg.InputError, match=message):
            build_problem(case_of(folder, text + more))


def test_data_by_region_agree_with_python(folder):
    solution = solved(case_of(folder, MANUAL[4]))
    domain = hdg.read_mesh(folder / "wall.msh")
    problem = hdg.ControlProblem(
        domain,
        target=1,
        gamma=1e-3,
        source={1: 10 * ufl.SpatialCoordinate(domain.mesh)[0], 2: 0},
        diffusion={1: 50, 2: ((2, 0.5), (0.5, 1))},
        boundary=[hdg.Dirichlet(0, on=[3, 4])],
    )
    assert solution.cost == pytest.approx(hdg.solve(problem).cost, rel=1e-8)


def test_equality_in_boundary_data_has_a_tolerance(folder):
    text = CLEAN.replace("[1, 1]]", "[0.3, 1]]").replace("velocity = [1.0, -2]", "boundary = '{}'")
    rounded = text.format("x == 3 * 0.1 and nx == 1 + 1e-12")
    problem = build_problem(case_of(folder, rounded))
    form = jit.form(COMM, problem.boundary * ufl.ds(domain=problem.mesh, degree=1))
    assert COMM.allreduce(fem.assemble_scalar(form)) == pytest.approx(1)


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_conditions_pick_the_same_facets_in_any_unit(folder, unit):
    text = CLEAN.replace("[1, 1]]", f"[{0.3 * unit}, {unit}]]")
    text += f"[[boundary]]\ntype = 'Dirichlet'\non = {{ where = 'x^2 == (3*0.1*{unit})^2' }}"
    problem = build_problem(case_of(folder, text))
    picked = problem.domain.boundary_facets(problem.boundary[0].on)
    assert COMM.allreduce(int(picked[: problem.domain.grid.facet_map.size_local].sum())) == 2


@pytest.mark.parametrize(
    "path", sorted((ROOT / "demos/cases").glob("*.toml")), ids=lambda p: p.stem
)
def test_the_shipped_cases_state_problems(path):
    build_problem(read_case(path))


def test_the_sparse_case_has_its_published_cost():
    case = read_case(ROOT / "demos/cases/sparse.toml")
    case.domain["n"] = [32, 32]
    solution = solved(case)
    assert solution.cost == pytest.approx(2.50529e-2, rel=5e-3)
    assert control_range(solution) == [-30, 30]


SAVED = {
    **{
        name: CLEAN.encode(name)
        for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")
    },
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "end of file mark": CLEAN + "\x1a",
    "quoted": CLEAN.replace("0.5", '"5e-1"').replace("n = 2", 'n = "2"').replace("true", '"true"'),
    "bare points": CLEAN.replace("0.5", ".5").replace("1.0", "1.").replace("n = 2", "n = 2.0"),
    "whole": CLEAN.replace("1.0", "1"),
    "capital": CLEAN.replace("true", "True"),
    "typeset": CLEAN.replace('"x"', "\u201cx\u201d").replace("-", "\u2212").replace(" ", "\u00a0"),
}


@pytest.mark.parametrize("name", SAVED)
def test_other_ways_to_save_read_like_the_clean_file(folder, name):
    clean, other = parse_case(CLEAN, Path("case.toml")), case_of(folder, SAVED[name])
    assert (other.domain, other.problem, other.solver) == (
        clean.domain,
        clean.problem,
        clean.solver,
    )


DIRICHLET = "[[boundary]]\ntype = 'Dirichlet'\n"
ON_WALL = ("rectangle = [[0, 0], [1, 1]]\nn = 2", "file = 'wall.msh'")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("gamma", "gama", "gama: .*Did you mean 'gamma'"),
        ("condense", "condence", "solver.condence: .*Did you mean 'condense'"),
        ("condense = true", "source = 1", "solver.source: .*top of the file"),
        ("format = 1", "", "format: .*missing"),
        ("format = 1", "format = 2\nnew = 1", "format: .*Upgrade"),
        ("0.5", "0,5", "line 4, .*decimal comma"),
        ("0.5", '"0,5"', "gamma: .*decimal comma"),
        ("1.0", "1,5", "velocity: .*decimal comma"),
        ("0.5", "0.5\ngamma = 1", "line 5, .*twice"),
        ("0.5", "-1", "gamma: .*positive"),
        ("0.5", "true", "gamma: .*number"),
        ("0.5", "2020-01-01", "gamma: .*number"),
        ('"x"', "2*x", "line 3, .*quotes"),
        ('"x"', '"z"', "target: the mesh is 2D"),
        ('"x"', '"nx"', "target: only boundary data"),
        ('"x"', "nan", "target holds NaN"),
        ('"x"', "[" * 2000, "a list is nested too deep"),
        ("velocity = [1.0, -2]", "diffusion = -1", "diffusion must be positive"),
        ("n = 2", "n = 2.5", "domain.n: .*whole"),
        ("n = 2", "n = 1e7", r"domain.n: .*need about [\d.e+]+ GiB"),
        ("n = 2", "n = 1e300", "domain.n: .*GiB"),
        ("[1, 1]]", "[1, 0]]", "domain.rectangle: .*highest corner"),
        (ON_WALL[0], "file = 'none.msh'", "domain.file: .*no such file"),
        ("condense = true", "degree = 99", "solver.degree 99 is too high"),
        ("condense = true", "rtol = 2", "solver.rtol must"),
        ("condense = true", "method = 'multgrid'", "solver.method: .*'multigrid'"),
        ("[solver]", "[control]\nlower = 1\nupper = 0\n[solver]", "control.lower exceeds"),
        ("[solver]", "[[control]]\n[[control]]\nweight = 0\n[solver]", r"control\[1\].weight"),
        ("[solver]", "[control]\nshapes = 'x'\n[solver]", "control.shapes: expected a list"),
        ("[solver]", "[control]\nshapes = [1]\nupper = 'x'\n[solver]", "control.upper: .*number"),
        ("[solver]", "[control]\nshapes = [1]\nupper = [1, 2]\n[solver]", "control.upper must"),
        ("[solver]", "[constraints]\n[solver]", "constraints has no bound"),
        ('"x"', "{ type = 'PointTarget', points = [0, 0] }", r"target.points\[0\]: expected"),
        ('"x"', "{ type = 'PointTarget', points = [[0, 0]] }", "target.values: .*missing"),
        ('"x"', "{ type = 'PointTarget', points = [[0, 2]], values = 1 }", "target: .*outside"),
        ('"x"', "{ type = 'PointTarget', file = 'no.csv' }", "target.file: .*no such file"),
        ("[solver]", "[[boundary]]\nvalue = 1\n[solver]", r"boundary\[0\].type: .*missing"),
        ("[solver]", DIRICHLET + "on = 'x == 0'\n[solver]", r"boundary\[0\].on: .*where ="),
        ("[solver]", DIRICHLET + "on.where = 'x'\n[solver]", r"boundary\[0\].on.where: .*no cond"),
        ("[solver]", DIRICHLET + "on.where = 'x == 7'\n[solver]", r"boundary\[0\]: the predicate"),
        ("[solver]", 2 * DIRICHLET + "[solver]", r"boundary\[0\] and boundary\[1\] overlap"),
        (ON_WALL[0], ON_WALL[1] + "\n[source]\nsteal = 1", "source: .*Did you mean 'steel'"),
        (
            ON_WALL[0],
            ON_WALL[1] + "\n[source]\nsteel = 1",
            r'source has no value .*in a case file "\*"',
        ),
    ],
    ids=lambda value: value[:24],
)
def test_errors_name_the_file_and_the_key(folder, old, new, message):
    with pytest.raises(hdg.InputError, match=f"case.toml: {message}"):
        solved(case_of(folder, CLEAN.replace(old, new)))


def test_the_memory_estimate():
    unknowns, size = memory.estimate("tetrahedron", 6 * 32**3, 1, direct=False)
    assert unknowns == pytest.approx(2.4e6, rel=0.05)
    assert size / unknowns == pytest.approx(1500, rel=0.05)
    assert memory.estimate("tetrahedron", 6 * 32**3, 1, direct=True)[1] > 5 * size


@pytest.mark.parametrize(
    ("group", "limit"),
    [("0::/job/step", "job/memory.max"), ("4:memory:/docker/a", "memory/memory.limit_in_bytes")],
)
def test_a_shared_container_limit_counts_once(folder, group, limit):
    files = {"proc/meminfo": "MemAvailable: 8 kB", "proc/self/cgroup": group}
    for expected, contents in ((8192, "max"), (4096, "4096")):
        if COMM.rank == 0:
            for name, text in {**files, f"sys/fs/cgroup/{limit}": contents}.items():
                (folder / name).parent.mkdir(parents=True, exist_ok=True)
                (folder / name).write_text(text)
        COMM.barrier()
        assert memory.available(COMM, folder) == expected
