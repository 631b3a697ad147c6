"""Budgets, integrals and bounds on facets; their multipliers; problems without a target."""

import json
from dataclasses import replace

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from problem_samples import COMM, Cubic, largest, plain, side, unit

import hdg_ocp as hdg
from hdg_ocp.cli import main


def integral(msh, value):
    return COMM.allreduce(fem.assemble_scalar(fem.form(value * ufl.dx(msh, degree=6))))


def middle(x):
    return (abs(x[0] - 0.5) < 0.13) & (abs(x[1] - 0.5) < 0.13)


def test_a_budget_has_the_cost_and_the_multiplier_of_an_independent_code():
    problem = plain(unit(2, 16), diffusion=0.1, gamma=1e-3, constraints=hdg.Budget(upper=2))
    found = hdg.solve(problem, degree=3)
    assert found.cost == pytest.approx(0.1050769, rel=2e-5)
    assert found.multipliers == pytest.approx([0.0162937], rel=2e-4)
    assert integral(problem.mesh, found.control_expression) == pytest.approx(2, rel=1e-8)
    rough = hdg.solve(problem)
    assert hdg.estimate(rough).cost_error == pytest.approx(0.1050769 - rough.cost, rel=0.2)


HEATERS = hdg.DistributedControl(shapes=[1, lambda x: x[0]], lower=0)
FIELD = hdg.DistributedControl(lower=0, upper=6, sparsity=1e-3)
WALL = hdg.FluxControl(side(1, 1))
CONSTRAINTS = {
    "budget of all": lambda y, rise: hdg.Budget(upper=0.5 + rise),
    "budget of some": lambda y, rise: hdg.Budget(lower=3 + rise, control=[FIELD, WALL]),
    "fixed budget": lambda y, rise: hdg.Budget(1 + rise, 1 + rise, control=0),
    "mean": lambda y, rise: hdg.IntegralBounds(y, upper=0.2 + rise, on=lambda x: x[0] > 0.5),
    "square": lambda y, rise: hdg.IntegralBounds(y**2, upper=0.3 + rise),
    "facets": lambda y, rise: hdg.StateBounds(upper=0.5 + rise, on=side(0, 1), atol=1e-7),
    "cells": lambda y, rise: hdg.StateBounds(lower=1.3 + rise, on=lambda x: x[0] > 0.5, atol=1e-7),
}


@pytest.mark.parametrize(("dim", "forms"), [(2, hdg.HDGForms), (3, Cubic)])
@pytest.mark.parametrize("name", CONSTRAINTS)
def test_a_multiplier_is_what_its_limit_costs(name, dim, forms, folder):
    msh = unit(dim, 4 if dim == 2 else 2)

    def solved(rise):
        data = {"control": [HEATERS, FIELD, WALL], "boundary": [hdg.Dirichlet(0, on=side(0, 0))]}
        limit = CONSTRAINTS[name](hdg.state(msh), rise)
        return hdg.solve(plain(msh, gamma=1e-2, constraints=limit, **data), forms=forms)

    below, found, above = solved(-1e-3), solved(0), solved(1e-3)
    assert abs(found.multipliers[0]) > 1e-3 and found.report.optimality <= 1e-6
    assert found.multipliers[0] == pytest.approx((below.cost - above.cost) / 2e-3, rel=2e-3)
    played = hdg.solve_state(
        found.problem, [found.amplitudes, *found.control_expressions[1:]], forms=forms
    )
    assert played.cost_parts == pytest.approx(found.cost_parts, rel=1e-8)
    assert played.violations[0] <= 1e-7
    assert hdg.load(hdg.save(found, folder / "found.h5")).multipliers == found.multipliers


def test_an_integral_is_kept_by_an_outside_quadrature_and_on_refined_meshes():
    msh, heater = unit(2, 4), hdg.DistributedControl()
    limits = [
        hdg.IntegralBounds(hdg.state(msh) ** 2, upper=0.01),
        hdg.Budget(upper=50, control=heater),
    ]
    found = hdg.adapt(plain(msh, gamma=1e-3, control=heater, constraints=limits), tolerance=1e-3)
    assert len(found.history) > 1 and found.multipliers[0] > 0
    assert integral(found.problem.mesh, found.state**2) == pytest.approx(0.01, rel=1e-7)


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("place", [0.5, 1], ids=["inside", "wall"])
def test_a_group_of_facets_takes_a_bound_that_varies(place, dim):
    msh = unit(dim, 4 if dim == 2 else 2)
    facets = mesh.locate_entities(msh, dim - 1, side(0, place))
    domain = hdg.Domain(msh, facet_tags=mesh.meshtags(msh, dim - 1, facets, 7), names={"glue": 7})
    limit = hdg.StateBounds(upper=lambda x: 0.3 + 0.2 * x[1], on="glue", atol=1e-6)
    found = hdg.solve(plain(domain, gamma=1e-3, boundary=[], reaction=1, constraints=limit))
    points = np.array([(place, 0.1, 0.3), (place, 0.8, 0.6)])[:, :dim]
    assert found.probe(points, "state_trace") == pytest.approx([0.32, 0.46], abs=1e-6)
    assert integral(msh, found.multiplier) == pytest.approx(found.multipliers[0], rel=1e-10)
    assert largest(found.state.x.array) > 0.5


def test_without_a_target_the_cheapest_control_meets_the_limit():
    """A uniform u gives y = u / 2, so the least is u = 6."""
    msh = unit(2, 2)
    problem = hdg.ControlProblem(
        msh, reaction=2, boundary=[], constraints=hdg.IntegralBounds(hdg.state(msh), lower=3)
    )
    found = hdg.solve(problem)
    assert (found.cost, *found.multipliers) == pytest.approx((18, -12), rel=1e-7)
    assert hdg.solve_state(replace(problem, constraints=None, target=1), 6).cost == pytest.approx(2)


@pytest.mark.parametrize(
    ("wall", "control", "limit"),
    [
        (0, hdg.DistributedControl(sparsity=1e-3), hdg.StateBounds(lower=1, on=middle)),
        (0, hdg.DistributedControl(shapes=[1e-6], sparsity=1), hdg.StateBounds(lower=1, on=middle)),
        (20, hdg.DistributedControl(upper=0), hdg.StateBounds(upper=5, on=middle)),
        (
            0,
            hdg.DistributedControl(on=lambda x: x[0] < 0.13, lower=0),
            hdg.StateBounds(lower=1, on=middle),
        ),
    ],
)
def test_a_control_that_is_off_without_the_limit_still_meets_it(wall, control, limit):
    problem = plain(
        unit(2, 8), target=wall, gamma=1e-3, boundary=wall, control=control, constraints=limit
    )
    found = hdg.solve(problem)
    spread = largest(found.state.x.array) + largest(-found.state.x.array)
    assert found.cost > 0 and found.report.violation <= 1e-4 * spread


@pytest.mark.serial
@pytest.mark.parametrize("gamma", [1e-2, 1e-6, 1e-10])
def test_bounds_on_state_and_control_take_at_most_40_steps(gamma):
    data = {"control": hdg.DistributedControl(upper=20), "constraints": hdg.StateBounds(upper=0.1)}
    for n in (8, 24):
        report = hdg.solve(plain(unit(2, n), gamma=gamma, **data), method="multigrid").report
        assert report.newton_steps <= 40 and report.optimality <= 1e-6


@pytest.mark.parametrize(
    ("words", "changes"),
    [
        (
            "constraints: its limit cannot be met.* excess of 1",
            lambda y: {"control": FIELD, "constraints": hdg.Budget(lower=7)},
        ),
        (
            "cannot be met",
            lambda y: {"control": HEATERS, "constraints": hdg.IntegralBounds(y, upper=-1)},
        ),
        (
            "Dirichlet value breaks",
            lambda y: {"constraints": hdg.StateBounds(lower=1, on=side(0, 0))},
        ),
        (
            "must hold the same objects",
            lambda y: {"constraints": hdg.Budget(upper=1, control=FIELD)},
        ),
        ("lower is 2 and upper is 1", lambda y: {"constraints": hdg.Budget(2, 1)}),
        ("has no bound", lambda y: {"constraints": hdg.IntegralBounds(y)}),
        ("depends on the state", lambda y: {"constraints": hdg.IntegralBounds(1, upper=1)}),
        ("atol must be a positive", lambda y: {"constraints": hdg.StateBounds(upper=1, atol=0)}),
        ("target holds the state", lambda y: {"target": y**2}),
        ("target is missing", lambda y: {"target": None}),
        ("gamma is missing", lambda y: {"gamma": None}),
    ],
)
def test_refusals(words, changes):
    with pytest.raises(hdg.InputError, match=words):
        hdg.solve(plain(msh := unit(2, 4), **changes(hdg.state(msh))))


CASE = """format = 1
reaction = 2
boundary = []
[domain]
rectangle = [[0, 0], [1, 1]]
n = 2
[[control]]
shapes = [1]
[[control]]
[[constraints]]
type = "IntegralBounds"
integrand = "2 * state"
lower = 6
[[constraints]]
type = "Budget"
upper = 1
control = 0
[[constraints]]
upper = 10
atol = 0.01
on = { where = "x == 1" }
"""


@pytest.mark.serial
def test_a_case_of_constraints_alone(folder, capsys):
    """The amplitude gives 1 of the 6 that are needed, and the field the rest."""
    (folder / "case.toml").write_text(CASE)
    assert main(["solve", str(folder / "case.toml")]) == 0
    report = json.loads((folder / "results/case/report.json").read_text())
    assert [report["cost"], *report["amplitudes"]] == pytest.approx([13, 1], rel=1e-6)
    # A multiplier is a huge slope times a tiny slack, so rounding leaves it about five digits.
    assert report["multipliers"] == pytest.approx([-5, 4, 0], rel=3e-5)
    assert report["report"]["optimality"] <= 1e-6 and "multipliers" in capsys.readouterr().out
    (folder / "case.toml").write_text(CASE.replace("upper = 10", 'upper = "state"'))
    assert main(["solve", str(folder / "case.toml")]) == 2
    assert "holds the state" in capsys.readouterr().err
