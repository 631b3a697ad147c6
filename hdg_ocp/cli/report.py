"""The contents of ``report.json``, which ``hdg-ocp solve`` writes for users' programs.

Its keys keep their meaning in later releases, so each is spelt out here.
"""

import inspect
import math
import sys
from typing import Any

from mpi4py import MPI

import numpy as np

import hdg_ocp as hdg
from hdg_ocp.case import Case
from hdg_ocp.case.reading import ACCURACY, SOLVER
from hdg_ocp.case.text import parse_toml
from hdg_ocp.cli.results import file_names
from hdg_ocp.io.meshes.distribution import facet_mask
from hdg_ocp.mesh.domain import Facets
from hdg_ocp.runtime import stack
from hdg_ocp.runtime.parallel import anywhere
from hdg_ocp.solution.trajectory import extremes

REPORT_FORMAT = 1
LEVEL_KEYS = ("trace_unknowns", "cost", "cost_error", "indicator_sum")


def make_report(
    case: Case, solution: Any, seconds: float, errors: dict[str, float | None]
) -> dict[str, Any]:
    """The report of a solve, as a dict of JSON's types. Collective."""
    if isinstance(solution, hdg.Trajectory):
        at_end = make_report(case, solution.at(solution.times[-1]), seconds, errors)
        return _with_histories(at_end, solution)
    grid, topology = solution.problem.domain.grid, solution.problem.mesh.topology
    report = solution.report
    return {
        "format": REPORT_FORMAT,
        "cost": solution.cost,
        **errors,
        "history": [{key: getattr(level, key) for key in LEVEL_KEYS} for level in solution.history],
        "cost_parts": dict(solution.cost_parts),
        "control_range": control_range(solution),
        "controls": [
            {"range": control_range(solution, index), "amplitudes": control.amplitudes.tolist()}
            for index, control in enumerate(solution.snapshot.controls)
        ],
        "amplitudes": solution.amplitudes.tolist(),
        "sensors": solution.snapshot.sensors[:, : grid.tdim].tolist(),
        "readings": solution.readings.tolist(),
        "multipliers": solution.multipliers.tolist(),
        "violations": solution.violations.tolist(),
        **boundary_fluxes(solution),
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
        },
        "settings": _without_infinity(_settings(case)),
        "case": {"path": str(case.path.absolute()), "text": case.text},
        "files": file_names(case),
        "ranks": grid.comm.size,
        "versions": {"hdg_ocp": hdg.__version__, **stack.versions()},
    }


def _with_histories(report: dict[str, Any], trajectory: hdg.Trajectory) -> dict[str, Any]:
    """Extend the report of the final time with the histories and the ranges over all times."""
    energies = trajectory.energies.tolist()
    for entry, control in zip(report["controls"], trajectory.last.snapshot.controls, strict=True):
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
        "control_range": report["controls"][0]["range"],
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


def boundary_fluxes(solution: hdg.Solution) -> dict[str, dict[str, float]]:
    """The outward flux through each named group that has boundary facets."""
    domain = solution.problem.domain
    grid = domain.grid
    masks: dict[str, np.ndarray] = {}
    for group in domain.groups if solution.snapshot.fluxes[0] else ():
        if group.name is not None and group.dim < grid.tdim:
            mask = facet_mask(grid, group.entities) & grid.on_boundary
            masks[group.name] = masks[group.name] | mask if group.name in masks else mask
    walls = {name: Facets(mask) for name, mask in masks.items() if anywhere(grid.comm, mask)}
    return {
        key: {name: solution.boundary_flux(on, convective) for name, on in walls.items()}
        for key, convective in (("boundary_flux", False), ("boundary_flux_with_convection", True))
    }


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
