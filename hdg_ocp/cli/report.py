"""The contents of ``report.json``, which ``hdg-ocp solve`` writes for users' programs.

Its keys keep their meaning in later releases, so each is spelt out here.
"""

import inspect
import math
import sys
from dataclasses import asdict
from typing import Any

from mpi4py import MPI

import numpy as np

import hdg_ocp as hdg
from hdg_ocp.case import Case
from hdg_ocp.case.reading import ACCURACY, SOLVER
from hdg_ocp.case.text import parse_toml
from hdg_ocp.cli.deviations import deviations
from hdg_ocp.cli.results import file_names
from hdg_ocp.io.meshes.distribution import facet_mask
from hdg_ocp.mesh.domain import Facets
from hdg_ocp.mesh.measures import Measures
from hdg_ocp.mesh.point_values import at_quadrature
from hdg_ocp.runtime import stack
from hdg_ocp.runtime.arrays import Array, Mask
from hdg_ocp.runtime.parallel import anywhere
from hdg_ocp.scheme.quadrature import RegionRule
from hdg_ocp.solution.readouts import fluxes_by_cell
from hdg_ocp.solution.trajectory import extremes

REPORT_FORMAT = 1
LEVEL_KEYS = ("trace_unknowns", "cost", "cost_error", "indicator_sum")


def make_report(
    case: Case, solution: Any, seconds: float, errors: dict[str, float | None]
) -> dict[str, Any]:
    """The report of a solve, as a dict of JSON's types. Collective."""
    if isinstance(solution, hdg.Trajectory):
        at_end = _at_one_time(case, solution.at(solution.times[-1]), seconds, errors)
        report = _with_histories(at_end, solution)
    else:
        report = _at_one_time(case, solution, seconds, errors)
    return report | {"deviations": deviations(solution)}


def _at_one_time(
    case: Case, solution: hdg.Solution, seconds: float, errors: dict[str, float | None]
) -> dict[str, Any]:
    """The entries of a steady solution, or of the end of a trajectory."""
    grid, topology = solution.problem.domain.grid, solution.problem.mesh.topology
    report = solution.report
    field_names = (p.arguments["name"] for p in case.parameters if p.kind is hdg.ParameterField)
    return {
        "format": REPORT_FORMAT,
        "cost": solution.cost,
        **errors,
        "history": [{key: getattr(level, key) for key in LEVEL_KEYS} for level in solution.history],
        "cost_parts": dict(solution.cost_parts),
        "state": asdict(solution.statistics()),
        "parameters": _parameters(solution),
        "control_range": control_range(solution) if solution.controls else None,
        "controls": [
            {
                "range": control_range(solution, index),
                "amplitudes": control.amplitudes.tolist(),
                "integral": control_integral(solution, index),
                **({"parameter": next(field_names)} if control.is_coefficient else {}),
            }
            for index, control in enumerate(solution.snapshot.controls)
        ],
        "amplitudes": solution.amplitudes.tolist(),
        "sensors": solution.snapshot.sensors[:, : grid.tdim].tolist(),
        "readings": solution.readings.tolist(),
        "multipliers": solution.multipliers.tolist(),
        "violations": solution.violations.tolist(),
        **boundary_fluxes(solution),
        "interface_flux": interface_fluxes(solution),
        "seconds": seconds,
        "report": {
            "method": report.method,
            "iterations": report.iterations,
            "newton_steps": report.newton_steps,
            "iterations_per_step": list(report.iterations_per_step),
            "residual": report.residual,
            "cell_unknowns": report.cell_unknowns,
            "trace_unknowns": report.trace_unknowns,
            "seconds": dict(report.seconds),
            "violation": report.violation,
            "optimality": report.optimality,
        },
        "mesh": {
            "cell_type": topology.cell_name(),
            "cells": topology.index_map(grid.tdim).size_global,
            "extent": [corner.tolist() for corner in grid.extent()],
            "axisymmetric": solution.snapshot.axisymmetric,
        },
        "settings": _without_infinity(_settings(case)),
        "case": {"path": str(case.path.absolute()), "text": case.text},
        "files": file_names(case),
        "ranks": grid.comm.size,
        "versions": {"hdg_ocp": hdg.__version__, **stack.versions()},
    }


def _parameters(solution: hdg.Solution) -> list[dict[str, Any]]:
    """Each parameter with its standard error, which is None if the data leave it open."""
    rows = zip(
        solution.parameter_names, solution.parameters, solution.parameter_errors, strict=True
    )
    return [
        {"name": name, "value": float(value), "error": float(error) if error < np.inf else None}
        for name, value, error in rows
    ]


def _with_histories(report: dict[str, Any], trajectory: hdg.Trajectory) -> dict[str, Any]:
    """Extend the report of the final time with the histories and the ranges over all times."""
    energies = trajectory.energies.tolist()
    for entry, control in zip(report["controls"], trajectory.last.snapshot.controls, strict=True):
        if control.is_coefficient:
            continue
        values = extremes(trajectory, control.function, control.region)
        entry["range"] = [float(values.min()), float(values.max())]
        entry["schedule"] = control.schedule
        count = len(control.amplitudes) or 1
        entry["energies"], energies = energies[:count], energies[count:]
    keys = "times", "amplitudes", "readings", "powers"
    histories = {key: getattr(trajectory, key).tolist() for key in keys}
    ranges = extremes(trajectory, trajectory.last.state)
    histories["state_range"], n = ranges.tolist(), ranges[:, 1].argmax()
    return report | {
        "control_range": report["controls"][0]["range"] if report["controls"] else None,
        "peak": {"state": float(ranges[n, 1]), "time": float(trajectory.times[n])},
        "time": histories,
        "samples": [_sample_entry(samples) for samples in trajectory.samples],
    }


def _sample_entry(samples: hdg.Samples) -> dict[str, Any]:
    """A target's samples, and for each sensor how far its readings are from them."""
    deviations = np.ma.masked_invalid(samples.readings - samples.values)
    return {
        "sensors": samples.sensors.tolist(),
        "times": samples.times.tolist(),
        "values": np.ma.masked_invalid(samples.values).tolist(),  # A gap becomes null.
        "readings": samples.readings.tolist(),
        "count": deviations.count(axis=0).tolist(),
        "rms_deviation": np.ma.sqrt((deviations**2).mean(axis=0)).tolist(),
        "greatest_deviation": abs(deviations).max(axis=0).tolist(),
    }


def control_range(solution: hdg.Solution, index: int = 0) -> list[float]:
    """The least and the greatest nodal value of a control, where it acts."""
    grid, region = solution.problem.domain.grid, solution.snapshot.controls[index].region
    values = region.values(grid, solution.controls[index])
    return [
        grid.comm.allreduce(float(values.min(initial=np.inf)), op=MPI.MIN),
        grid.comm.allreduce(float(values.max(initial=-np.inf)), op=MPI.MAX),
    ]


def control_integral(solution: hdg.Solution, index: int) -> float:
    """The integral of a control over its region, which for a heater is the power that it gives."""
    grid, control = solution.domain.grid, solution.snapshot.controls[index]
    measures = Measures(grid, 0, solution.degree, solution.snapshot.axisymmetric)
    values = at_quadrature(measures.plane, control.expression(grid), control.region)()
    weights = RegionRule(measures, control.region, 0).weights
    return grid.comm.allreduce(float((weights * values).sum()))


def _named_facets(solution: hdg.Solution, among: Mask) -> dict[str, Mask]:
    """Those of some facets that each name has, for the names that have any."""
    grid = solution.domain.grid
    masks: dict[str, Mask] = {}
    for group in solution.domain.groups if solution.snapshot.fluxes[0] else ():
        if group.name is not None and group.dim < grid.tdim:
            mask = facet_mask(grid, group.entities) & among
            masks[group.name] = masks[group.name] | mask if group.name in masks else mask
    return {name: mask for name, mask in masks.items() if anywhere(grid.comm, mask)}


def boundary_fluxes(solution: hdg.Solution) -> dict[str, dict[str, float]]:
    """The outward flux through each named group that has boundary facets."""
    walls = _named_facets(solution, solution.domain.grid.on_boundary)
    return {
        key: {name: solution.boundary_flux(Facets(on), convective) for name, on in walls.items()}
        for key, convective in (("boundary_flux", False), ("boundary_flux_with_convection", True))
    }


def interface_fluxes(solution: hdg.Solution) -> dict[str, dict[str, float]]:
    """For each named group of interior facets, the diffusive flux out of each group beside it."""
    domain, grid, fluxes = solution.domain, solution.domain.grid, {}
    bodies = [group for group in domain.groups if group.dim == grid.tdim]
    for name, facets in _named_facets(solution, ~grid.on_boundary).items():
        sides = np.argwhere(facets[grid.cell_facets])
        by_cell = fluxes_by_cell(grid, solution.snapshot, sides)[:, 0]
        counts = facets[grid.cell_facets].sum(axis=1)
        sums: dict[str, Array] = {}
        for body in bodies:
            cells, label = body.entities[body.entities < grid.num_cells], body.name or str(body.tag)
            sums[label] = sums.get(label, 0) + np.array([counts[cells].sum(), by_cell[cells].sum()])
        totals = grid.comm.allreduce(np.reshape([*sums.values()], (-1, 2)))
        # A group that holds both sides of all these facets has no net flux through them.
        all_sides = grid.comm.allreduce(len(sides))
        fluxes[name] = {
            label: float(flux)
            for label, (count, flux) in zip(sums, totals, strict=True)
            if 0 < count < all_sides
        }
    return fluxes


def _settings(case: Case) -> dict[str, Any]:
    """Gamma and the solver's options as they were used: defaults, then the case, then flags."""
    parameters = inspect.signature(hdg.Solver).parameters
    options = {key: case.solver.get(key, parameters[key].default) for key in SOLVER}
    options |= {key: case.accuracy.get(key) for key in ACCURACY}
    written = parse_toml(case.text).get("solver", {})
    options |= {key: written.get(key) for key in ("tau", "tau_2")}
    command_line = stack.split_petsc_arguments(sys.argv[1:])[1]
    options["petsc_options"] = (options["petsc_options"] or {}) | command_line
    return {"gamma": case.problem.get("gamma"), **options}


def _without_infinity(value: Any) -> Any:
    """A value or dict with infinity and NaN as strings, since JSON has no such numbers."""
    if isinstance(value, dict):
        return {key: _without_infinity(part) for key, part in value.items()}
    return str(value) if isinstance(value, float) and not math.isfinite(value) else value
