"""Cases whose data and sensors follow a logger's table."""

import json
import re

import numpy as np
import pytest
from dolfinx import fem, io
from problem_samples import COMM, unit
from processes import ROOT

import hdg_ocp as hdg
from hdg_ocp.case import build_problem, read_case
from hdg_ocp.cli.report import make_report
from hdg_ocp.mesh.integrals import l2_norm

(MANUAL,) = re.findall(
    r"```toml\n(.*?)```", (ROOT / "docs/measurements.md").read_text("utf-8"), re.S
)
FILES = {
    "log.csv": "Time;Heater;T1;T2\n;%;°C;°C\n23:59:30;50;20;20\n23:59:50;100;24,5;---\n"
    "00:00:10;0;31;28\n00:00:30;;33;32,5\n00:00:31;0;40;40\n",
    "long.csv": "t,sensor,T\n0,T2,20\n0,T1,20\n20,T1,24.5\n40,T1,31\n40,T2,28\n60,T1,33\n60,T2,32.5"
    "\n60,T3,1",
    "whole.csv": "min,x,y,T\n0,.3,.6,20\n0,.9,.3,20\n1,.3,.6,24.5\n2,.3,.6,31\n2,.9,.3,28\n"
    "3,.3,.6,33\n3,.9,.3,32.5",
    "points.csv": "name,x,y\nT1,0.3,0.6\nT2,0.9,0.3",
    "late.csv": "when,T\n2024-03-02 00:00:10,28\n2024-03-02 00:00:30,32.5",
    "twice.csv": "time,T,T\n0,1,2\n60,3,4",
    "jump.csv": "time,P\n60,4\n0,0\n30,3\n30,1",
}
TIMES = [0, 20, 40, 60]
VALUES = 273.15 + np.array([[20, 20], [24.5, np.nan], [31, 28], [33, 32.5]])
SENSORS = re.search(r"points = .*\nvalues = .*", MANUAL)[0]
POINTS, SOURCE = SENSORS.split("\n")[0], re.search("source = .*", MANUAL)[0]


def case_of(folder, *changes):
    text = MANUAL
    for old, new in changes:
        assert old in text
        text = text.replace(old, new)
    if COMM.rank == 0:
        for name, contents in (FILES | {"case.toml": text}).items():
            (folder / name).write_text(contents, "utf-8")
    return read_case(folder / "case.toml")


def built(folder, *changes):
    return build_problem(case_of(folder, *changes))


def test_the_case_of_the_manual_agrees_with_python(folder, caplog):
    run = hdg.solve(build_problem(case := case_of(folder)), steps=3)
    problem = hdg.TransientProblem(
        unit(2, 2),
        duration=60,
        gamma=1e-3,
        diffusion=0.02,
        initial=293.15,
        boundary=[],
        source=lambda x, t: (x[0] < 0.5) * [0.5, 1, 0, 0][int(t // 20)],
        target=hdg.PointTarget([(0.3, 0.6), (0.9, 0.3)], VALUES, times=TIMES),
        control=hdg.FluxControl(lambda x: x[0] == 1, shapes=[1]),
    )
    expected = hdg.solve(problem, steps=3)
    assert run.cost == pytest.approx(expected.cost, rel=1e-8)
    assert COMM.rank > 0 or "2 of 9 samples lie outside" in caplog.text

    (entry,) = json.loads(json.dumps(make_report(case, run, 0, {}), allow_nan=False))["samples"]
    assert (entry["times"], entry["values"][1][1], entry["count"]) == (TIMES, None, [4, 3])
    assert np.array(entry["readings"]) == pytest.approx(expected.readings)
    squares = np.square(entry["rms_deviation"]) @ entry["count"]
    assert squares / 2 == pytest.approx(run.cost_parts["misfit"])


@pytest.mark.parametrize(
    "sensors",
    [
        'file = "points.csv"\nvalues = { file = "log.csv", offset = 273.15 }',
        'file = "points.csv"\nvalues = { file = "long.csv", offset = 273.15 }',
        'file = "whole.csv"\ntime = "min"\ntime_scale = 20\noffset = 273.15',
        POINTS + '\nvalues = [{ file = "log.csv", column = "t1", offset = 273.15 },'
        '{ file = "long.csv", rows = { sensor = "T2" }, offset = 273.15 }]',
        POINTS + f"\ntimes = {TIMES}\nvalues = {VALUES.tolist()}",
    ],
)
def test_each_form_of_log_gives_the_same_samples(folder, sensors):
    (target,) = built(folder, (SENSORS, sensors)).target
    assert target.points == ((0.3, 0.6), (0.9, 0.3))
    np.testing.assert_equal((target.times, np.array(target.values)), (TIMES, VALUES))


@pytest.mark.parametrize("start", ['"23:59:50"', "23:59:50", "2024-03-01T23:59:50"])
def test_two_clocks_count_from_the_start(folder, start):
    two = POINTS + '\nvalues = [{ file = "log.csv", column = "T1" }, { file = "late.csv" }]'
    (target,) = built(folder, (SENSORS, two), ("steps", f"start = {start}\nsteps")).target
    assert target.times == (0, 20, 40, 41)
    np.testing.assert_equal(np.array(target.values)[:, 1], [np.nan, 28, 32.5, np.nan])


def test_a_bound_follows_a_column_with_a_jump(folder):
    bound = 'shapes = [1]\nupper = [{ file = "jump.csv", scale = 2, offset = 1 }]'
    (upper,) = built(folder, ("shapes = [1]", bound)).control.upper
    assert [upper(t) for t in (15, 29.9, 30, 45)] == pytest.approx([4, 6.98, 3, 6])


def test_a_field_from_a_file_is_scaled(folder):
    space = fem.functionspace(unit(2, 2), ("DG", 0))
    (field := fem.Function(space, name="T")).x.array[:] = 3
    with io.XDMFFile(COMM, folder / "field.xdmf", "w") as file:
        file.write_mesh(space.mesh)
        file.write_function(field)
    problem = built(folder, ("293.15", '{ file = "field.xdmf", scale = "x", offset = 1 }'))
    assert l2_norm(problem.initial) == pytest.approx(7**0.5)


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ('"Heater"', '"Heeter"', "source: .*log.csv: it has no column 'Heeter'.*mean 'Heater'"),
        (SOURCE, 'source = { file = "log.csv" }', "which column holds the values.*Heater, T1"),
        (SOURCE, 'source = { file = "twice.csv", column = "T" }', "several columns are called"),
        (SOURCE, 'source = { file = "points.csv", column = "x" }', "which column holds the times"),
        (SOURCE, 'source = { file = "late.csv" }', "clock begins 40 s before that of late.csv"),
        (SOURCE, 'source = { file = "jump.csv", time_scale = 0.5 }', "source is known .* to 30"),
        ('["T1", "T2"]', '["T1"]', "2 sensors and 1 columns"),
        ("offset = 273.15", 'offset = "x"', "offset must be a number"),
        ("steps", "start = 99\nsteps", "samples go from the time -99 to -38"),
        (POINTS, POINTS + "\ntimes = [1]", "have their own times"),
        (SENSORS, 'file = "log.csv"', "none are plainly x and y.*values = { file"),
        ("[time]\nduration = 60\nsteps = 3\ninitial = 293.15", "", r"source is a column.*\[time\]"),
    ],
)
def test_refusals(folder, old, new, words):
    with pytest.raises(hdg.InputError, match=f"case.toml: .*({words})"):
        built(folder, (old, new))
