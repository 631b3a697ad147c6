"""The campaign's problems again, with unknown coefficients, smoothing and a cost of their own.

Their constraints are left out. They are not convex, so only a local optimum is asked for.
"""

import warnings
from dataclasses import replace

import numpy as np
import ufl
from campaign_judge import AGREE, NO_COST, check_bounds
from campaign_problems import FAMILY, Drawn, Stated, Units, decades

import hdg_ocp as hdg


def with_unknowns(drawn, units, seed, number):
    """A stated problem, and that problem with the unknowns after its controls."""
    stated = Stated(drawn, units)
    problem, msh, rate = stated.problem, stated.mesh, units.source / units.state
    has_field, has_cost, is_smooth = (
        np.random.default_rng([seed, number // FAMILY, 4]).random(3) < 0.4
    )
    random = np.random.default_rng([seed, number, 4])
    # Whatever gamma is, to change an unknown by its own size costs between 1e-4 and 1.
    price = stated.cost_unit / problem.gamma * decades(random, -4, 0, 3)
    factor = hdg.Parameter(msh, 1, 0.2, 5, weight=price[0])
    source = hdg.Parameter(msh, 0.1 * units.source, weight=price[1] / units.source**2)
    unknowns = [factor, source]
    changes = {"diffusion": factor * _symbolic(stated, problem.diffusion)}
    changes["source"] = source + _symbolic(stated, problem.source)
    if has_field:
        weight, smoothing = price[2] / stated.volume / rate**2, 0.05 * units.length**2 * is_smooth
        unknowns.append(
            loss := hdg.ParameterField(msh, rate, 0, weight=weight, smoothing=smoothing)
        )
        changes["source"] -= loss * (hdg.state(msh) - stated.constant(units.offset))
    targets = list(problem.target or [])
    if has_cost or not targets:
        size = stated.constant(units.state)
        y = (hdg.state(msh) - stated.constant(stated.state(drawn.level))) / size
        targets.append(hdg.Cost(size**2 * ufl.sqrt(1 + y**2)))
    controls = []
    for control in problem.control:
        control = replace(control, rate=None)
        if is_smooth and not control.sparsity and control.schedule == "linear":
            square = units.time**2 * drawn.in_time if control.shapes else units.length**2
            control = replace(control, smoothing=0.05 * square)
        controls.append(control)
    stated.problem = replace(problem, control=controls)
    return stated, replace(problem, control=controls + unknowns, target=targets, **changes)


def _symbolic(stated, value):
    return stated.constant(value) if isinstance(value, float) else value


def judge_with_unknowns(seed, number):
    """Solve one problem, and raise if anything about its answer is wrong."""
    drawn, costs = Drawn(seed, number), []
    drawn.gamma = max(drawn.gamma, 1e-6 if all(c["has_shapes"] for c in drawn.controls) else 1e-4)
    for units in (Units(), drawn.units):
        stated, problem = with_unknowns(drawn, units, seed, number)
        with warnings.catch_warnings():
            warnings.simplefilter("error", hdg.AccuracyWarning)
            found = hdg.solve(problem, **stated.options)
        costs.append(found.cost / stated.cost_unit)
    tolerance = AGREE * costs[0] + NO_COST
    assert abs(costs[0] - costs[1]) <= tolerance, f"{costs[1]} in SI units, else {costs[0]}"
    check_bounds(stated, found)

    def gain(factor, source):
        values = np.clip(
            np.add(found.parameters, (factor, source * units.source)), (0.2, -np.inf), (5, np.inf)
        )
        last = replace(found.last if drawn.in_time else found, parameters=values)
        moved = replace(found, last=last) if drawn.in_time else last
        return (
            found.cost - hdg.solve_state(problem, moved, **stated.options).cost
        ) / stated.cost_unit

    assert abs(gain(0, 0)) <= tolerance, "played back"
    for change in ((1e-2, 0), (-1e-2, 0), (0, 1e-2), (0, -1e-2)):
        assert gain(*change) <= tolerance, f"the change {change} of the parameters gains"
