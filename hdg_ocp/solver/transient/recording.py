"""The fields at the ends of the steps, and the ``Trajectory`` that is made of them."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from dolfinx import fem
from ufl.core.expr import Expr

from hdg_ocp.condensation.broken import assign, broken_element, broken_function, nodes, values_of
from hdg_ocp.mesh.pointwise import exact_at
from hdg_ocp.problem.callables import INSET
from hdg_ocp.problem.clock import Clock, varying
from hdg_ocp.problem.fields import Fields, Nodal
from hdg_ocp.problem.parts import Piece
from hdg_ocp.problem.terms.base import Findings
from hdg_ocp.runtime.arrays import Array
from hdg_ocp.runtime.tapes import Tape, Tapes
from hdg_ocp.scheme.optimality import COST_PARTS
from hdg_ocp.solution.collecting import FIELD_NAMES
from hdg_ocp.solution.postprocessing import rule_for
from hdg_ocp.solution.results import Report, Solution, StateSolution
from hdg_ocp.solution.snapshot import Freezer, Snapshot
from hdg_ocp.solution.trajectory import Trajectory
from hdg_ocp.solver.transient.rules import following
from hdg_ocp.solver.transient.sweeps import Record, Sweeps


class Recording:
    """Keeps the state, and for an optimum the adjoint, at each of the times.

    Attributes:
        entries: About how many numbers that takes on this rank, with the controls and targets.
    """

    def __init__(self, sweeps: Sweeps, is_optimal: bool) -> None:
        self._sweeps, self._stages, self._is_optimal = sweeps, sweeps.stages, is_optimal
        self._times, grid, problem = sweeps.steps.times, sweeps.stages.grid, sweeps.stages.problem
        places = [(grid.given_mesh, (grid.tdim,)), (grid.given_mesh, ()), (grid.facet_mesh, ())]
        self._fields = {
            name: broken_function(msh, problem.degree, shape, name)
            for names in FIELD_NAMES[: 1 + is_optimal]
            for name, (msh, shape) in zip(names, places, strict=True)
        }
        sizes = [function.x.array.size for function in self._fields.values()]
        self.entries = len(self._times) * (sum(sizes) + len(problem.terms) * max(sizes[1:3]))
        self._tracks: dict[fem.Function, Tape] = {}

    def start(self, tapes: Tapes) -> tuple[Record, Record]:
        """What takes the state, and what takes the adjoint."""
        self._tapes = tapes
        return partial(self._record, 0), partial(self._record, 1)

    def _record(self, equation: int, n: int, row: Array) -> None:
        grid, (cells, traces) = self._stages.grid, self._stages.split(row)
        by_node = cells.reshape(-1, grid.tdim + 1)
        # The transposed operator's flux is -p.
        parts = ((1 - 2 * equation) * by_node[:, :-1], by_node[:, -1], traces)
        rows = (slice(grid.num_cells), slice(grid.num_cells), grid.facet_cells)
        for name, where, values in zip(FIELD_NAMES[equation], rows, parts, strict=True):
            assign(self._fields[name], where, values)
            self._keep(n, self._fields[name])

    def _keep(self, n: int, function: fem.Function, values: fem.Function | None = None) -> None:
        if function not in self._tracks:
            self._tracks[function] = self._tapes.new(len(self._times), function.x.array.size)
        self._tracks[function][n] = (function if values is None else values).x.array

    def trajectory(
        self, problem: Any, costs: list[float], report: Report, duals: Tape | None
    ) -> Trajectory:
        """Add the controls, the targets and the readings at each of the times."""
        stages, fields = self._stages, self._fields
        targets = [self._follow(term) for term in stages.problem.targets if not term.has_points]
        amplitudes, readings, first = [], [], None
        for n, t in [*enumerate(self._times)][::-1]:
            stages.move_to(t)
            for function in fields.values():
                function.x.array[:] = self._tracks[function][n]
            found = self._findings()
            first = first or found
            for own, now in zip(first.controls, found.controls, strict=True):
                self._keep(n, own.function, now.function)
                if now.dual is not None and now.dual not in fields.values():
                    self._keep(n, own.dual, now.dual)
            if self._is_optimal:  # The controls have taken the multiplier that stood in for it.
                rows = stages.grid.facet_cells[stages.problem.multipliers]
                trace = fields["adjoint_trace"]
                assign(trace, rows, 0 * values_of(trace, rows))
                self._keep(n, trace)
            for _, update in targets:
                update(n)
            amplitudes.append(np.concatenate([[], *(c.amplitudes for c in found.controls)]))
            readings.append(np.concatenate([[], *found.readings]))
        assert first is not None
        shared = {
            "problem": problem,
            "degree": stages.spaces.degree,
            "gamma": float(stages.problem.gamma.value),
            "cost": sum(costs),
            "cost_parts": dict(zip(COST_PARTS, costs, strict=True)),
            "report": report,
        }
        snapshot = self._snapshot(first, [piece for piece, _ in targets])
        last = (
            Solution(**shared, **fields, snapshot=snapshot, control=first.controls[0].function)
            if self._is_optimal
            else StateSolution(**shared, **fields, snapshot=snapshot)
        )
        return Trajectory(
            **shared,
            times=self._times.copy(),
            amplitudes=np.array(amplitudes[::-1]),
            readings=np.array(readings[::-1]),
            last=last,
            tracks=self._tracks,
            duals=duals,
        )

    def _findings(self) -> Findings:
        """What the terms report of the present fields."""
        grid, fields, controls = self._stages.grid, self._fields, self._sweeps.controls
        findings = Findings(fields, lambda value: value)
        for part in controls.parts if self._is_optimal else ():
            if part.term.amplitudes:
                cells = values_of(fields["adjoint"], slice(grid.num_cells))
                adjoint = Nodal(cells, values_of(fields["adjoint_trace"], grid.facet_cells))
                part.term.set(part.law()(part.pull(adjoint)[:, None])[:, 0])
            else:
                for source in varying(*vars(part.term.law).values()):
                    source.follow()
            part.term.report(findings)
        for term in self._stages.problem.targets:
            term.report(findings)
        return findings

    def _follow(self, term: Any) -> tuple[Piece, Callable[[int], None]]:
        """A target, and what keeps its values at a time if they change."""
        grid, region, degree = self._stages.grid, term.region, self._stages.spaces.degree
        if not varying(term.wanted):
            return Piece(region, term.wanted), lambda n: None
        points = nodes(region.reference_cell(grid), degree)
        points = points + INSET * (points.mean(axis=0) - points)
        basis = broken_element(region.reference_cell(grid), degree).tabulate(0, points)[0]
        values = following(grid, term.wanted, region, points, degree, "A target")
        function, to_nodes = broken_function(region.mesh(grid), degree), np.linalg.inv(basis).T

        def update(n: int) -> None:
            if not term.is_final or n == len(self._times) - 1:
                shape = (len(region.entities), len(points))
                assign(function, region.rows(grid), np.broadcast_to(values(), shape) @ to_nodes)
            self._keep(n, function)

        return Piece(region, function), update

    def _snapshot(self, findings: Findings, targets: list[Piece]) -> Snapshot:
        """Frozen data. It leaves out what holds a callable of the time, or a series."""
        stages, grid, problem = self._stages, self._stages.grid, self._stages.problem
        freeze = Freezer(grid, {known: known for known in [*self._tracks, stages.clock]})

        def can_freeze(*values: Expr | None) -> bool:
            return all(isinstance(source, Clock) for source in varying(*values))

        controls = [
            replace(
                c, law=c.law.mapped(freeze) if c.law and can_freeze(*vars(c.law).values()) else None
            )
            for c in findings.controls
        ]
        fluxes: Any = ([], [])
        if all(isinstance(source, Clock) for source in stages.in_operator):
            parts = stages.operators.fluxes(
                Fields(*(self._fields[name] for name in FIELD_NAMES[0]))
            )
            fluxes = tuple([(freeze(i.integrand()), i.metadata()) for i in part] for part in parts)
        diffusion = None
        if can_freeze(problem.diffusion):
            measures = rule_for(grid, problem.degree + 1, problem.diffusion)
            rule = measures.rule(problem.everywhere, measures.degree)
            diffusion = freeze(exact_at(problem.diffusion, False, *rule))
        targets = [replace(target, value=freeze(target.value)) for target in targets]
        sensors = np.vstack([np.empty((0, 3)), *findings.sensors])
        return Snapshot(controls, targets, diffusion, fluxes, sensors)
