"""Cases with [[parameter]] tables, own costs and smoothing."""

import json
import re
from pathlib import Path

import pytest
from cli.test_cli import command, put  # noqa: F401

import hdg_ocp as hdg
from hdg_ocp.case import build_problem, naming_keys
from hdg_ocp.case.reading import parse_case

# The state is wall + x (2 - x) / k, and the readings are those of k = 4 and wall = 300.
SLAB = """
format = 1
diffusion = "k"
source = 2
[domain]
box = [[0, 0, 0], [1, 1, 1]]
n = [2, 1, 1]
[[parameter]]
name = "k"
value = 1
lower = 0
[[parameter]]
name = "wall"
value = 280
[[boundary]]
type = "Dirichlet"
value = "wall"
on = { where = "x == 0" }
[[target]]
type = "PointTarget"
points = [[0.2, 0.3, 0.4], [0.8, 0.3, 0.4]]
values = [300.09, 300.24]
weight = 1e4
[solver]
degree = 2
"""
MIXED = """
format = 1
gamma = 1e-3
boundary = [{ type = "Robin", coefficient = "h", on = { where = "y == 1" } }]
diffusion = "k"
parameter = [
  { name = "k", value = 1, lower = 0.5, weight = 1 },
  { type = "ParameterField", name = "h", value = 1, lower = 0, on = { where = "y == 1" } },
]
target = [
  { type = "Cost", integrand = "cosh(state - x)" },
  { type = "BoundaryCost", integrand = "(state - 1)^2", on = { where = "x == 1" } },
]
control = { shapes = [1, "x"], smoothing = 0.01 }
domain = { rectangle = [[0, 0], [1, 1]], n = 2 }
time = { duration = 1, steps = 2 }
solver = { estimate = false }
"""


def solved(command, folder, text):  # noqa: F811
    outcome = command("solve", put(folder / "fit.toml", text))
    return outcome, json.loads((folder / "results/fit/report.json").read_text())


def test_a_fit_gives_its_parameters_with_their_errors(command, folder):  # noqa: F811
    _, report = solved(command, folder, SLAB)
    k, wall = report["parameters"]
    assert (k["name"], k["value"], wall["value"]) == ("k", pytest.approx(4), pytest.approx(300))
    # The readings differ by 0.6 / k, and each has an error of 0.01.
    assert k["error"] == pytest.approx(0.01 * 2**0.5 * 4**2 / 0.6, rel=1e-4)
    assert report["controls"] == []


def test_fields_controls_and_own_costs_together(command, folder):  # noqa: F811
    _, report = solved(command, folder, MIXED)
    assert [control.get("parameter") for control in report["controls"]] == [None, "h"]
    assert report["controls"][1]["range"][0] >= 0
    header, first, *_ = (folder / "results/fit/schedule.csv").read_text().splitlines()
    assert header.count(",") == first.count(",") == 2


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ('diffusion = "k"', 'diffusion = "k * wal"', "'wal' is unknown. Did you mean 'wall'"),
        ('name = "wall"', 'name = "k"', "parameter[1].name: 'k' is given twice"),
        ('name = "k"', 'name = "t"', "parameter[0].name: formulas use t"),
        ('name = "k"', 'name = "k 1"', "parameter[0].name: expected a word"),
        ("value = 280", 'value = "k"', "parameter[1].value: in 'k', the name 'k' is unknown"),
        ("lower = 0", "lower = 2", "parameter[0]: k starts at 1, outside its bounds"),
        ("lower = 0", "smoothing = 1", 'Add type = "ParameterField"'),
        ("lower = 0", "weight = 1", "gamma: this key is missing"),
        ("x == 0", "x == k", "the parameter k may not stand here"),
        ('diffusion = "k"', "", "parameter[0]"),
    ],
)
def test_refusals(old, new, words):
    with pytest.raises(hdg.InputError, match=re.escape(words)):
        case = parse_case(SLAB.replace(old, new), Path("fit.toml"))
        with naming_keys(case):
            hdg.solve(build_problem(case))
