"""Judging the solver from outside, on the random problems of ``campaign_problems.py``."""

import warnings
from dataclasses import replace

import numpy as np
from campaign_problems import Drawn, Stated, Units
from dolfinx import fem
from problem_samples import largest

import hdg_ocp as hdg
from hdg_ocp.problem.time_dependence import between

# Costs and states agree to this share. Bounds on the state leave a cost open by their tolerance.
AGREE, AGREE_WITH_BOUNDS = 1e-6, 1e-3
# In units of 1, a cost this small is the square of the rounding of a state with an offset.
NO_COST = 1e-15


def judge(seed, number):
    """Solve one problem, and raise if anything about its answer is wrong. Returns the answer."""
    drawn = Drawn(seed, number)
    plain, scaled = Stated(drawn, Units()), Stated(drawn, drawn.units)
    feasible = drawn.admissible()
    limits = feasible_limits(plain, feasible)
    answers = []
    for stated in (scaled, plain):
        stated.constrain(limits)
        with warnings.catch_warnings():
            warnings.simplefilter("error", hdg.AccuracyWarning)
            answers.append(hdg.solve(stated.problem, **stated.options))
    found = answers[0]
    cost = found.cost / scaled.cost_unit
    assert found.report.optimality <= AGREE, f"optimality {found.report.optimality}"

    check_bounds(scaled, found)
    played = play(scaled, found, feasible, 0)
    assert abs(played.cost - found.cost) / scaled.cost_unit <= AGREE * cost + NO_COST, (
        f"reported cost {found.cost}, played back {played.cost}"
    )
    states = [(r.at(r.times[-1]) if drawn.in_time else r).state.x.array for r in (found, played)]
    everywhen = found.histories[found.last.state] if drawn.in_time else states[0]
    spread = largest(everywhen) + largest(-everywhen)
    assert largest(abs(states[0] - states[1])) <= AGREE * max(spread, drawn.units.state), "states"
    excesses = getattr(played, "violations", ())
    constraints = zip(
        scaled.problem.constraints or (), scaled.constraint_units, excesses, strict=True
    )
    for part, scale, alone in constraints:
        # In time, the range that sets the tolerance includes the state inside the steps.
        allowed = (
            (3e-4 if drawn.in_time else 1e-4) * spread if isinstance(part, hdg.StateBounds) else 0
        )
        if isinstance(part, hdg.IntegralBounds):  # Its tolerance follows the state's range too.
            allowed = (1e-7 if drawn.in_time else 1e-9) * scale * spread / drawn.units.state
        assert alone <= allowed + AGREE * scale, f"{type(part).__name__} broken by {alone / scale}"

    has_bounds = any(isinstance(p, hdg.StateBounds) for p in scaled.problem.constraints or ())
    tolerance = (AGREE_WITH_BOUNDS if has_bounds else AGREE) * cost + NO_COST
    for other, share in ((feasible, 1e-2), (feasible, 1e-4), (drawn.admissible(), 1e-3)):
        moved = play(scaled, found, other, share)
        if np.less_equal(getattr(moved, "violations", ()), excesses).all():
            gain = (found.cost - moved.cost) / scaled.cost_unit
            assert gain <= tolerance, f"a feasible control gains {gain / cost:.1e} of the cost"
    assert abs(answers[1].cost - cost) <= tolerance, f"{cost} in SI units, else {answers[1].cost}"
    return found


def as_argument(drawn, control, values):
    """A control's admissible values, as ``solve_state`` takes them."""
    if not drawn.in_time:
        return values[0] if len(values[0]) > 1 else values[0, 0]
    if control["has_shapes"]:
        return values
    return lambda x, t: between(drawn.times, values, t, control["schedule"])[0]


def feasible_limits(stated, controls):
    """For each constraint, a lower and an upper limit or None, which some controls just meet."""
    drawn, limits, far = stated.drawn, [], 1e3
    given = [as_argument(drawn, *pair) for pair in zip(drawn.controls, controls, strict=True)]
    for kind, sides, margin in zip(drawn.constraints, drawn.sides, drawn.margins, strict=True):

        def excess(lower, upper, kind=kind):
            problem = replace(stated.problem, constraints=stated.constraint(kind, lower, upper)[0])
            return hdg.solve_state(problem, given, **stated.options).report.violation

        least, most = far - excess(far, None), excess(None, -far) - far
        if kind == "cells" and drawn.has_inlet:
            least, most = min(least, drawn.inlet), max(most, drawn.inlet)
        room = margin * max(most - least, abs(most), 0.1)
        sides = (1,) if kind == "square" else sides  # A lower limit would not be convex.
        limits.append((least - room if -1 in sides else None, most + room if 1 in sides else None))
    return limits


def check_bounds(stated, found):
    """The returned controls keep their bounds, in time between the steps too."""
    moments = [found]
    if stated.drawn.in_time:
        moments = [found.at(t) for t in np.linspace(0, found.times[-1], 4)]
        slopes = abs(np.diff(found.amplitudes, axis=0).T / np.diff(found.times))
        rates = [c.rate or np.inf for c in stated.problem.control for _ in c.shapes or ()]
        assert (slopes.max(axis=1) <= np.multiply(rates, 1 + 1e-7)).all(), "rate"
    for solution in moments:
        results = [result for result in solution.snapshot.controls if not result.is_coefficient]
        for control, result in zip(stated.problem.control, results, strict=True):
            values = result.region.values(found.domain.grid, result.function)
            values = result.amplitudes if control.shapes else values
            for sign, bound in ((-1, control.lower), (1, control.upper)):
                if bound is not None:
                    assert largest(sign * (values - bound)) <= 1e-15 * abs(bound), "control bounds"


def play(stated, found, other, share):
    """The state for the returned controls, moved by some share towards others in units of 1."""
    other = [values * scale for values, scale in zip(other, stated.control_units, strict=True)]
    results = (found.last if stated.drawn.in_time else found).snapshot.controls
    if stated.drawn.in_time:
        histories, tables = dict(found.histories), [np.empty((len(found.times), 0))]
        for result, values in zip(results, other, strict=True):
            if len(result.amplitudes):
                tables.append(values)
            for function in {result.function, result.switching} - {None}:
                histories[function] = (1 - share) * histories[function] + share * values[:, :1]
        amplitudes = (1 - share) * found.amplitudes + share * np.hstack(tables)
        controls = replace(found, histories=histories, amplitudes=amplitudes)
    else:
        kept, controls = fem.Constant(stated.mesh, 1.0 - share), []
        for result, exact, values in zip(results, found.control_expressions, other, strict=True):
            if len(result.amplitudes):
                controls.append((1 - share) * result.amplitudes + share * values[0])
            else:
                controls.append(kept * exact + fem.Constant(stated.mesh, share * values[0, 0]))
    return hdg.solve_state(stated.problem, controls, **stated.options)
