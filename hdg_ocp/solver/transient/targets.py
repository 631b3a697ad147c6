"""The misfits at one time. Each observes the state, and turns a weighted miss into a load."""

from typing import Any

import numpy as np

from hdg_ocp.mesh.measures import Measures
from hdg_ocp.problem.fields import Nodal
from hdg_ocp.runtime.arrays import Array
from hdg_ocp.solver.transient.rules import RegionRule


class FieldMiss:
    """That of a target on a region.

    Attributes:
        size: The length of its ``pull``.
    """

    def __init__(self, term: Any, measures: Measures, degree: int) -> None:
        self.term, self.rule = term, RegionRule(measures, term.region, degree)
        self.size = self.rule.size
        self._wanted = self.rule.datum(term.wanted, "A target")
        self.weights = self.rule.datum(term.weights, "A target's weight")

    def pull(self, state: Nodal, with_data: bool) -> tuple[Array, float]:
        """Minus the gradient, and this rank's share of the misfit. Without data, 0 is wanted."""
        rule = self.rule
        miss = (self._wanted() if with_data else 0) - rule.at_points(rule.pick(state))
        weighted = self.weights() * rule.weights * miss
        return (weighted @ rule.basis).ravel(), float(np.vdot(weighted, miss)) / 2

    def add(self, pull: Array, load: Nodal) -> None:
        """Add a ``pull`` to the adjoint's load."""
        self.rule.add(pull, load)


class SensorMiss:
    """That of sensors, with the same methods."""

    def __init__(self, term: Any, measures: Measures) -> None:
        self.term, self._comm = term, measures.grid.comm
        self.size = len(term.at_points.values)

    def pull(self, state: Nodal, with_data: bool) -> tuple[Array, float]:
        """The weighted misses, and this rank's share of the misfit."""
        values, weights = self.term.read()
        miss = with_data * values - self.term.at_points.readings(state.value)
        return weights * miss, float(weights @ miss**2) / 2 / self._comm.size

    def add(self, pull: Array, load: Nodal) -> None:
        """Add a ``pull`` to the adjoint's load."""
        part = self.term.at_points
        forces = (pull / part.probes.counts)[part.probes.point]
        np.add.at(load.value, part.probes.cell, forces[:, None] * part.basis)


class Misses:
    """Those of some targets, with their pulls joined into one row."""

    def __init__(self, terms: list[Any], measures: Measures, degree: int) -> None:
        self.parts: list[Any] = [
            SensorMiss(term, measures) if term.has_points else FieldMiss(term, measures, degree)
            for term in terms
        ]
        self._ends = np.cumsum([0, *(part.size for part in self.parts)])
        self.size = int(self._ends[-1])

    def pull(self, state: Nodal, with_data: bool) -> tuple[Array, float]:
        """Minus the gradients, and this rank's share of the misfits."""
        pairs = [(np.empty(0), 0.0), *(part.pull(state, with_data) for part in self.parts)]
        return np.concatenate([pull for pull, _ in pairs]), sum(cost for _, cost in pairs)

    def add(self, pull: Array, load: Nodal) -> None:
        """Add a ``pull`` to the adjoint's load."""
        for part, first, last in zip(self.parts, self._ends, self._ends[1:], strict=False):
            part.add(pull[first:last], load)
