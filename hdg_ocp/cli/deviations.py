"""How far a solution's state is from each of its targets, in the state's own unit."""

from collections.abc import Iterator
from typing import Any

from mpi4py import MPI

import numpy as np

import hdg_ocp as hdg
from hdg_ocp.mesh.measures import Measures
from hdg_ocp.mesh.point_values import interpolant
from hdg_ocp.problem.conversion import substituted
from hdg_ocp.problem.parts import Piece
from hdg_ocp.problem.piecewise import Pieces
from hdg_ocp.problem.resolved import ResolvedProblem
from hdg_ocp.problem.targets import FieldMisfit, Sensors
from hdg_ocp.runtime.arrays import Array
from hdg_ocp.scheme.quadrature import RegionRule


def deviations(result: hdg.Solution | hdg.Trajectory) -> list[dict[str, Any]]:
    """For each target with a value, its name, and the greatest and the mean |state - value|.

    In time they cover the duration, and those at the end are given too. Collective.
    """
    last = result.last if isinstance(result, hdg.Trajectory) else result
    values, entries, first_sensor = iter(last.snapshot.targets), list[dict[str, Any]](), 0
    for term in ResolvedProblem(result.problem, callable_degree=0).targets:
        if isinstance(term, FieldMisfit):
            entries += _of_field(result, term, next(values))
        elif isinstance(term, Sensors):
            entries.append(_of_sensors(result, term, first_sensor))
            first_sensor += len(term.points)
    return entries


def _of_field(result: Any, term: FieldMisfit, target: Piece) -> Iterator[dict[str, Any]]:
    """The entry of a target, or those of all that were merged into it."""
    in_time, grid, region = isinstance(result, hdg.Trajectory), result.domain.grid, target.region
    last, histories = (result.last, result.histories) if in_time else (result, {})
    names, piece_of = [term.name], np.zeros(len(region.entities), dtype=int)
    if isinstance(pieces := term.stated.value, Pieces):
        names, piece_of = list(pieces.names), pieces.piece_of[region.entities]
    state, degree = last.state_trace if region.on_boundary else last.state, max(last.degree, 1)
    copies = {function: function.copy() for function in {state, target.value} & histories.keys()}
    evaluate = interpolant(grid, substituted(state - target.value, copies), region, degree)
    rule = RegionRule(Measures(grid, 0, degree, last.snapshot.axisymmetric), region, degree)

    def total(by_entity: Array) -> Array:
        return grid.comm.allreduce(np.bincount(piece_of, by_entity, len(names)))

    greatest, means, sizes = [], [], total(rule.weights.sum(axis=1))
    for n in range(len(result.times)) if in_time else [0]:
        for function, copy in copies.items():
            copy.x.array[:] = histories[function][n]
        nodal, own = evaluate(), np.zeros(len(names))
        np.maximum.at(own, piece_of, np.abs(nodal).max(axis=1))
        grid.comm.Allreduce(MPI.IN_PLACE, own, op=MPI.MAX)
        greatest.append(own)
        means.append(total((np.abs(rule.at_points(nodal)) * rule.weights).sum(axis=1)) / sizes)
    times = result.times if in_time else None
    for name, most, mean in zip(names, np.transpose(greatest), np.transpose(means), strict=True):
        yield _entry(name, most, mean, None if term.stated.is_final else times)


def _of_sensors(result: Any, term: Sensors, first: int) -> dict[str, Any]:
    if term.is_sampled:
        samples = next(own for own in result.samples if own.sensors[0] == first)
        sizes = np.abs(samples.readings - samples.values)
        return _entry(term.name, [np.nanmax(sizes)], [np.nanmean(sizes)], None)
    times = result.times if isinstance(result, hdg.Trajectory) else None
    readings = np.atleast_2d(result.readings)[:, first : first + len(term.points)]
    sizes = np.abs(readings - [term.read(t)[0] for t in ([0] if times is None else times)])
    return _entry(term.name, sizes.max(axis=1), sizes.mean(axis=1), times)


def _entry(name: str, greatest: Any, means: Any, times: Array | None) -> dict[str, Any]:
    """From the deviations at each of some times. Without times, only the last count."""
    at_end = {"greatest": float(greatest[-1]), "mean": float(means[-1])}
    if times is None:
        return {"name": name, **at_end}
    mean = np.diff(times) @ (means[1:] + means[:-1]) / (2 * times[-1])
    return {"name": name, "greatest": float(max(greatest)), "mean": float(mean), "at_end": at_end}
