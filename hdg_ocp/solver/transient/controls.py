"""The controls at one time.

As in a steady problem, a control has no space of its own: at each quadrature point it is the law
of a *dual*, a field that equals the adjoint at the optimum. A shape is an entity with one point.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from hdg_ocp.mesh.measures import Measures
from hdg_ocp.problem.conversion import Role
from hdg_ocp.problem.fields import Nodal
from hdg_ocp.problem.resolved import ResolvedProblem
from hdg_ocp.runtime.arrays import Array
from hdg_ocp.solver.transient.rules import RegionRule, Rule


class Law(NamedTuple):
    """The data of a control's law, at its points."""

    price: Any
    lower: Any
    upper: Any
    sparsity: Any

    def _free(self, dual: Array) -> Array:
        return (dual - np.clip(dual, -self.sparsity, self.sparsity)) / self.price

    def __call__(self, dual: Array) -> Array:
        """The control."""
        return np.clip(self._free(dual), self.lower, self.upper)

    def slope(self, dual: Array) -> Array:
        """Its derivative."""
        free = self._free(dual)
        follows = (self.lower <= free) & (free <= self.upper) & (np.abs(dual) >= self.sparsity)
        return (follows & (self.lower < self.upper)) / self.price


class FieldPart:
    """A control that is a free field.

    Attributes:
        share: The factor on this rank's sums.
    """

    share = 1.0

    def __init__(self, term: Any, problem: ResolvedProblem, measures: Measures) -> None:
        self.term, self._problem, self.has_kinks = term, problem, term.has_kinks
        self.rule = rule = RegionRule(measures, term.region, problem.degree)
        absent = {"weight": 1, "lower": -np.inf, "upper": np.inf, "sparsity": 0}
        self._data = [
            rule.datum(getattr(term.law, key), f"{term.name}.{key}", value)
            for key, value in absent.items()
        ]

    def law(self, gamma: float) -> Law:
        """Its law at the clock's time."""
        weight, *limits = (datum() for datum in self._data)
        return Law(gamma * weight, *limits)

    def held(self, given: Any, name: str) -> Callable[[], Array]:
        """What gives a datum's values at the points."""
        value = self._problem.data.convert(given, Role(name, self.term.region))
        self._problem.data.check_inputs()
        return self.rule.datum(value, name)

    def add_load(self, moments: Array, load: Nodal) -> None:
        """Add a control to the state equation."""
        self.rule.add(self.term.channel.factor() * moments.reshape(self.rule.shape), load)

    def pull(self, adjoint: Nodal) -> Array:
        """The transpose of that: the dual that belongs to an adjoint."""
        return (self.term.channel.factor() * self.rule.pick(adjoint)).ravel()


class ShapesPart:
    """A control of shapes, with the same methods. All ranks hold all of it."""

    def __init__(self, term: Any, problem: ResolvedProblem) -> None:
        self.term, self._problem, self.share = term, problem, float(problem.grid.comm.rank == 0)
        self.rule = Rule(np.ones((1, 1)), np.ones((len(term.values), 1)))
        self.add_load, self.pull = term.add_load, term.pull
        self.has_kinks = bool(
            term.limits_vary or np.isfinite([term.lower, term.upper]).any() or term.sparsity.any()
        )

    def law(self, gamma: float) -> Law:
        """Its law at the clock's time."""
        term = self.term
        if term.limits_vary:
            term.check()
        data = (gamma * term.weights, term.lower, term.upper, term.sparsity)
        return Law(*(values[:, None] for values in data))

    def held(self, given: Any, name: str) -> Callable[[], Array]:
        """What gives some amplitudes."""
        name = f"{name}, the amplitudes,"
        return lambda: self._problem.numbers(given, self.rule.size, name, "shapes")[:, None]


class Controls:
    """All controls, with their duals, or their loads, joined into one row.

    Attributes:
        gamma: The price that the laws take.
        shares: For each entry of a row, the factor on it in this rank's sums.
    """

    def __init__(self, problem: ResolvedProblem, measures: Measures) -> None:
        self.parts: list[Any] = [
            ShapesPart(term, problem) if term.amplitudes else FieldPart(term, problem, measures)
            for term in problem.controls
        ]
        self._ends = np.cumsum([0, *(part.rule.size for part in self.parts)]).tolist()
        self.size, self.gamma = self._ends[-1], float(problem.gamma.value)
        self.shares = np.repeat([part.share for part in self.parts], np.diff(self._ends))
        self.has_kinks = any(part.has_kinks for part in self.parts)

    def split(self, *rows: Array) -> Iterator[Any]:
        """Each part, with its entries of some rows."""
        for part, first, last in zip(self.parts, self._ends, self._ends[1:], strict=False):
            yield part, *(row[first:last] for row in rows)

    def laws(self) -> list[Law]:
        """The laws at the clock's time."""
        return [part.law(self.gamma) for part in self.parts]

    def at_points(self, row: Array) -> list[Array]:
        """The values of a dual, for each part."""
        return [part.rule.at_points(own) for part, own in self.split(row)]

    def values(self, dual: Array) -> list[Array]:
        """The controls for a dual."""
        return [law(z) for law, z in zip(self.laws(), self.at_points(dual), strict=True)]

    def slopes(self, dual: Array) -> list[Array]:
        """Their derivatives."""
        if not self.has_kinks:
            return [1 / law.price for law in self.laws()]
        return [law.slope(z) for law, z in zip(self.laws(), self.at_points(dual), strict=True)]

    def moments(self, values: list[Array]) -> Array:
        """The load of some controls."""
        pairs = zip(self.parts, values, strict=True)
        return np.concatenate([part.rule.moments(u).ravel() for part, u in pairs])

    def change(self, slopes: list[Array], step: Array) -> Array:
        """The change of the load, to first order, in a step of the dual."""
        return self.moments([s * z for s, z in zip(slopes, self.at_points(step), strict=True)])

    def dot(self, load: Array, dual: Array) -> float:
        """This rank's share of the integral of a control times a dual."""
        return float((self.shares * load) @ dual)

    def costs(self, values: list[Array]) -> Array:
        """This rank's shares of the price and of the L1 term."""
        costs = np.zeros(2)
        for part, law, u in zip(self.parts, self.laws(), values, strict=True):
            for index, density in enumerate((law.price * u**2 / 2, law.sparsity * np.abs(u))):
                costs[index] += part.share * (part.rule.weights * density).sum()
        return costs

    def add_load(self, moments: Array, load: Nodal) -> None:
        """Add the controls to the state equation."""
        for part, own in self.split(moments):
            part.add_load(own, load)

    def pull(self, adjoint: Nodal) -> Array:
        """The dual that belongs to an adjoint."""
        return np.concatenate([part.pull(adjoint) for part in self.parts])
