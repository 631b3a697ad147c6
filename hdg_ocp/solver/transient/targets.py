"""The misfits at one time. Each observes the state, and turns a weighted miss into a load."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from hdg_ocp.mesh.measures import Measures
from hdg_ocp.problem.fields import Nodal
from hdg_ocp.runtime.arrays import Array
from hdg_ocp.solver.transient.rules import RegionRule, side_by_side, spans


class FieldMiss:
    """That of a target on a region.

    Attributes:
        size: The length of what it observes.
        share: The factor on this rank's sums.
    """

    share = 1.0

    def __init__(self, term: Any, measures: Measures, degree: int) -> None:
        self.term, self.rule = term, RegionRule(measures, term.region, degree)
        self.size = self.rule.size
        self._wanted = self.rule.datum(term.wanted, "A target")
        self.weights = self.rule.datum(term.weights, "A target's weight")

    def observe(self, state: Nodal) -> Array:
        """What it sees of a state."""
        return self.rule.pick(state).ravel()

    def weigh(self, seen: Array) -> Array:
        """The gradient of the misfit if 0 is wanted."""
        return self.rule.weigh(self.weights(), seen).ravel()

    def pull(self, seen: Array) -> tuple[Array, float]:
        """Minus the gradient, and the misfit."""
        miss = self._wanted() - self.rule.at_points(seen)
        weighted = self.weights() * self.rule.weights * miss
        return (weighted @ self.rule.basis).ravel(), float(np.vdot(weighted, miss)) / 2

    def add(self, pull: Array, load: Nodal) -> None:
        """Add a ``pull`` to the adjoint's load."""
        self.rule.add(pull, load)


class SensorMiss:
    """That of sensors, with the same methods. All ranks hold all of it."""

    def __init__(self, term: Any, measures: Measures) -> None:
        self.term, self.share = term, float(measures.grid.comm.rank == 0)
        self.size = len(term.at_points.values)

    def observe(self, state: Nodal) -> Array:
        """The readings."""
        return self.term.at_points.readings(state.value)

    def weigh(self, seen: Array) -> Array:
        """The weighted readings."""
        return self.term.read()[1] * seen

    def pull(self, seen: Array) -> tuple[Array, float]:
        """The weighted misses, and the misfit."""
        values, weights = self.term.read()
        return weights * (values - seen), float(weights @ (values - seen) ** 2) / 2

    def add(self, pull: Array, load: Nodal) -> None:
        """Add a ``pull`` to the adjoint's load."""
        part = self.term.at_points
        forces = (pull / part.probes.counts)[part.probes.point]
        np.add.at(load.value, part.probes.cell, forces[:, None] * part.basis)


class Misses:
    """Those of some targets, joined into one row for each of some times.

    Attributes:
        times, weights: The times, and their weights in the cost.
        shares: For each entry of a row, the factor on it in this rank's sums.
        pulls: The adjoint's loads, if they are kept.
    """

    def __init__(
        self, terms: list[Any], measures: Measures, degree: int, times: Array, weights: Array
    ) -> None:
        self.parts: list[Any] = [
            SensorMiss(term, measures) if term.has_points else FieldMiss(term, measures, degree)
            for term in terms
        ]
        self._spans = spans(part.size for part in self.parts)
        self.shares = side_by_side([np.full(part.size, part.share) for part in self.parts])
        self.size, self.times, self.weights = len(self.shares), times, weights
        self.pulls: Any = None

    def split(self, row: Array) -> Iterator[tuple[Any, Array]]:
        """Each part, with its entries of a row."""
        return zip(self.parts, (row[span] for span in self._spans), strict=True)

    def observe(self, state: Nodal) -> Array:
        """What they see of a state."""
        return side_by_side([part.observe(state) for part in self.parts])

    def pull(self, seen: Array, with_data: bool) -> tuple[Array, float]:
        """Minus the gradients, and this rank's share of the misfits. Without data, 0 is wanted."""
        if not with_data:
            gradient = side_by_side([part.weigh(own) for part, own in self.split(seen)])
            return -gradient, float((self.shares * gradient) @ seen) / 2
        found = [(part.share, *part.pull(own)) for part, own in self.split(seen)]
        return side_by_side([pull for _, pull, _ in found]), sum(s * cost for s, _, cost in found)

    def add(self, pull: Array, load: Nodal) -> None:
        """Add a ``pull`` to the adjoint's load."""
        for part, own in self.split(pull):
            part.add(own, load)
