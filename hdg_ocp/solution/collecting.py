"""Copying a solved optimality system out into a solution."""

from dataclasses import replace
from typing import Any

import numpy as np
from dolfinx import fem

from hdg_ocp.condensation.broken import assign, broken_function, values_of
from hdg_ocp.mesh.pointwise import exact_at
from hdg_ocp.problem.fields import Fields
from hdg_ocp.problem.inputs import Record, inputs_of
from hdg_ocp.problem.terms.base import Findings
from hdg_ocp.runtime.arrays import Array
from hdg_ocp.runtime.parallel import anywhere
from hdg_ocp.scheme.optimality import ADJOINT, OptimalitySystem
from hdg_ocp.solution.postprocessing import rule_for
from hdg_ocp.solution.results import Report
from hdg_ocp.solution.snapshot import Freezer, Origin, Snapshot

FIELD_NAMES = (("flux", "state", "state_trace"), ("adjoint_flux", "adjoint", "adjoint_trace"))


def collect(system: OptimalitySystem, report: Report, options: dict[str, Any]) -> dict[str, Any]:
    """The attributes of a solution that a solver with some options has found."""
    problem, values = system.resolved, system.iterate.get()
    fields = _copy_fields(system, *values)
    freeze = Freezer(system.grid, {function: function for function in fields.values()})
    findings = Findings(fields, freeze)
    for term in problem.terms:
        term.report(findings)
    if "adjoint_trace" in fields and anywhere(system.grid.comm, problem.multipliers):
        # The controls have taken the multiplier that stood in for it there.
        rows = system.grid.facet_cells[problem.multipliers]
        assign(fields["adjoint_trace"], rows, 0 * values_of(fields["adjoint_trace"], rows))
    for other in findings.multipliers[1:]:
        findings.multipliers[0].x.array[:] += other.x.array
    fluxes = system.operators.fluxes(Fields(*(fields[name] for name in FIELD_NAMES[0])))
    diffusive, carried = ([(freeze(i.integrand()), i.metadata()) for i in part] for part in fluxes)
    measures = rule_for(system.grid, system.spaces.degree + 1, problem.diffusion)
    rule = measures.rule(problem.everywhere, measures.degree)
    diffusion = freeze(exact_at(problem.diffusion, False, *rule))
    sensors = np.vstack([np.empty((0, 3)), *findings.sensors])
    cost_parts = system.cost_parts(system.nodal(*values))
    origin = _origin(system, options, system.nodal(*values, ADJOINT).trace)
    return {
        **fields,
        **({"control": findings.controls[0].function} if findings.controls else {}),
        "problem": system.problem,
        "degree": system.spaces.degree,
        "gamma": float(problem.gamma.value),
        "cost": sum(cost_parts.values()),
        "cost_parts": cost_parts,
        "report": replace(report, violation=max(findings.violations, default=0.0)),
        "readings": np.concatenate([np.empty(0), *findings.readings]),
        "multiplier": next(iter(findings.multipliers), None),
        "snapshot": Snapshot(
            findings.controls, findings.targets, diffusion, (diffusive, carried), sensors, origin
        ),
    }


def _origin(system: OptimalitySystem, options: dict[str, Any], adjoint_traces: Array) -> Origin:
    problem, inputs = system.resolved, inputs_of([system.problem, options])
    return Origin(
        options,
        Record(inputs | system.operators.inputs, system.grid.mesh),
        problem.predicates.copy(),
        system.cell_costs,
        system.balance.value * adjoint_traces[problem.multipliers],
    )


def _copy_fields(system: OptimalitySystem, cells: Array, traces: Array) -> dict[str, fem.Function]:
    spaces, grid, d = system.spaces, system.grid, system.grid.tdim
    owned = slice(grid.num_cells)
    fields = {}
    for equation, scale in enumerate([1, system.balance.value][: spaces.equations]):
        own = np.arange(cells.shape[1]).reshape(-1, spaces.equations, d + 1)[:, equation]
        parts = (
            (grid.given_mesh, (d,), owned, cells.take(own[:, :d], axis=1)),
            (grid.given_mesh, (), owned, cells.take(own[:, d], axis=1)),
            (grid.facet_mesh, (), grid.facet_cells, traces[:, equation :: spaces.equations]),
        )
        for name, (msh, shape, where, values) in zip(FIELD_NAMES[equation], parts, strict=True):
            fields[name] = broken_function(msh, spaces.degree, shape, name)
            assign(fields[name], where, scale * values if equation else values)
    return fields
