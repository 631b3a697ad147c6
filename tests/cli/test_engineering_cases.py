"""Cases with radiation, contact and axisymmetry, and what the report tells of them."""

import json

import numpy as np
import pytest
from cli.test_cli import command, put  # noqa: F401
from dolfinx import mesh
from problem_samples import unit
from scipy.optimize import brentq

import hdg_ocp as hdg
from hdg_ocp.cli.deviations import deviations
from hdg_ocp.cli.report import interface_fluxes

# A rod of radius 0.02 in a radiating sleeve of radius 0.04, with a heater that is fixed at 50 W.
ROD = """
format = 1
axisymmetric = true
gamma = 1
diffusion = 2
[domain]
rectangle = [[0, 0], [0.04, 0.01]]
n = [8, 1]
cell_type = "quadrilateral"
[[target]]
value = 400
on = { where = "x > 0.02" }
[[target]]
type = "PointTarget"
points = [[0.001, 0.004]]
values = 0
[[boundary]]
type = "Contact"
resistance = 0.002
on = { where = "x == 0.02" }
[[boundary]]
type = "Robin"
coefficient = "10 + 5e-8 * (state^2 + 300^2) * (state + 300)"
ambient = 300
on = { where = "x == 0.04" }
[control]
on = { where = "x < 0.02" }
shapes = [7]
normalise = true
lower = 50
upper = 50
[solver]
degree = 2
estimate = false
[output]
picture = false
"""


def test_a_radiating_rod_has_the_temperatures_of_the_textbook(command, folder):  # noqa: F811
    summary = " ".join(command("solve", put(folder / "rod.toml", ROD)).split())
    report = json.loads((folder / "results/rod/report.json").read_text())
    per_length = 50 / (2 * np.pi * 0.01)
    skin = brentq(lambda y: 10 * (y - 300) + 5e-8 * (y**4 - 300**4) - per_length / 0.04, 300, 2000)
    sleeve = skin + per_length * np.log(2) / 2
    core = sleeve + 0.002 * per_length / 0.02 + per_length / 4
    assert report["controls"][0]["integral"] == pytest.approx(50, rel=1e-12)
    assert report["state"]["minimum"] == pytest.approx(skin, rel=1e-4)
    assert report["state"]["maximum"] == pytest.approx(core, rel=1e-4)
    field, sensor = report["deviations"]
    mean = skin + per_length / 2 * (1 / 2 - np.log(2) / 3)
    assert field["greatest"] == pytest.approx(sleeve - 400, rel=1e-3)
    assert field["mean"] == pytest.approx(mean - 400, rel=1e-5)
    assert sensor["greatest"] == pytest.approx(core - per_length / 4 / 400, rel=1e-4)
    assert f"deviation from target[0] at most {field['greatest']:.4g}, mean" in summary
    assert report["mesh"]["axisymmetric"]


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("value = 400", 'value = "state"', "target[0] holds the state, which it may not"),
        ('"x > 0.02"', '"state > 1"', "a region cannot depend on the state"),
        ("x == 0.02", "x == 0.021", "holds on no interior facets"),
        ("resistance = 0.002", "resistance = -1", "boundary[0].resistance must not be negative"),
        ("normalise", "normalize", "Did you mean 'normalise'"),
    ],
)
def test_mistakes_are_named_by_their_keys(command, folder, old, new, words):  # noqa: F811
    assert words in command("solve", put(folder / "rod.toml", ROD.replace(old, new)), code=2)


def test_each_of_many_targets_has_its_deviations_in_time():
    def strip(i):
        return lambda x: abs(10 * x[0] - i - 0.5) < 0.51

    # The state is t everywhere.
    targets = [hdg.Target(i, on=strip(i)) for i in range(2, 10)]
    targets += [hdg.FinalTarget(3), hdg.PointTarget([(0.33, 0.31)], lambda t: 2 * t)]
    control = hdg.DistributedControl(shapes=[1], lower=1, upper=1)
    problem = hdg.TransientProblem(
        unit("triangle", 10), duration=1, target=targets, gamma=1, boundary=[], control=control
    )
    found = {entry.pop("name"): entry for entry in deviations(hdg.solve(problem, steps=2))}
    for i in range(2, 10):
        assert found[f"target[{i - 2}]"].pop("at_end")["mean"] == pytest.approx(i - 1)
        assert found[f"target[{i - 2}]"] == pytest.approx({"greatest": i, "mean": i - 0.5})
    assert found["target[8]"] == pytest.approx({"greatest": 2, "mean": 2})
    assert (found["target[9]"]["greatest"], found["target[9]"]["mean"]) == pytest.approx((1, 0.5))


def test_the_flux_through_a_named_interface_is_given_for_each_side():
    msh = unit("triangle", 4)
    facets = mesh.locate_entities(msh, 1, lambda x: np.isclose(x[0], 0.5))
    cells = np.arange(msh.topology.index_map(2).size_local, dtype=np.int32)
    sides = np.where(mesh.compute_midpoints(msh, 2, cells)[:, 0] < 0.5, 1, 2).astype(np.int32)
    tags = {"cell_tags": mesh.meshtags(msh, 2, cells, sides)}
    tags["facet_tags"] = mesh.meshtags(msh, 1, facets, 7)
    domain = hdg.Domain(msh, **tags, names={"glue": 7, "chip": 1})
    wall = [hdg.Dirichlet(0, on=lambda x: x[0] == 1)]
    solution = hdg.solve_state(hdg.ControlProblem(domain, source={1: 6, 2: 0}, boundary=wall))
    assert interface_fluxes(solution) == {"glue": pytest.approx({"chip": 3, "2": -3})}
