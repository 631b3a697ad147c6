"""The controls at one time.

As in a steady problem, a control has no space of its own: at each quadrature point it is the law
of a *dual*, a field that equals the adjoint at the optimum. A shape is an entity with one point.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from hdg_ocp.mesh.measures import Measures
from hdg_ocp.problem.clock import Clock, varying
from hdg_ocp.problem.conversion import Role
from hdg_ocp.problem.fields import Nodal
from hdg_ocp.problem.resolved import ResolvedProblem
from hdg_ocp.problem.terms.ramps import Law
from hdg_ocp.runtime.arrays import Array
from hdg_ocp.runtime.tapes import blocks
from hdg_ocp.scheme.in_time import Steps
from hdg_ocp.solver.transient.rules import RegionRule, Rule, side_by_side, spans

# Laws that change with time are kept up to this many points in all stages.
KEPT_POINTS = 2**23


class FieldPart:
    """A control that is a free field.

    Attributes:
        share: The factor on this rank's sums.
    """

    share = 1.0

    def __init__(self, term: Any, problem: ResolvedProblem, measures: Measures) -> None:
        self.term, self._problem, self.has_kinks = term, problem, term.has_kinks
        self.rule = rule = RegionRule(measures, term.region, problem.degree)
        absent = {"gamma": 1, "weight": 1, "lower": -np.inf, "upper": np.inf, "sparsity": 0}
        self._data = {
            datum: rule.datum(datum, f"{term.name}.{key}", absent[key])
            for key, datum in vars(term.law).items()
            if datum is not None
        }
        self.varies = bool(varying(*self._data))

    def law(self) -> Law:
        """Its law at the clock's time."""
        return self.term.law.on_arrays(lambda datum: self._data[datum]())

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
        self.add_load, self.pull, self.varies = term.add_load, term.pull, term.limits_vary
        self.has_kinks = bool(
            term.limits_vary or np.isfinite([term.lower, term.upper]).any() or term.sparsity.any()
        )

    def law(self) -> Law:
        """Its law at the clock's time."""
        term = self.term
        if term.limits_vary:
            term.check()
        data = (self._problem.gamma.value * term.weights, term.lower, term.upper, term.sparsity)
        return Law(*(values[:, None] for values in data))

    def held(self, given: Any, name: str) -> Callable[[], Array]:
        """What gives some amplitudes."""
        name = f"{name}, the amplitudes,"
        return lambda: self._problem.numbers(given, self.rule.size, name, "shapes")[:, None]


class Controls:
    """All controls. A row joins their duals, their loads, or their values at the points.

    Attributes:
        size: The length of a row of duals or loads.
        shares: For each of its entries, the factor on it in this rank's sums.
        weights: The same for each point.
    """

    def __init__(self, problem: ResolvedProblem, measures: Measures, steps: Steps) -> None:
        self.parts: list[Any] = [
            ShapesPart(term, problem) if term.amplitudes else FieldPart(term, problem, measures)
            for term in problem.controls
        ]
        self._nodes = spans(part.rule.size for part in self.parts)
        self._points = spans(part.rule.weights.size for part in self.parts)
        self.shares = np.concatenate([np.full(p.rule.size, p.share) for p in self.parts])
        self.weights = self.joined([part.share * part.rule.weights for part in self.parts])
        self.size, self.has_kinks = len(self.shares), any(p.has_kinks for p in self.parts)
        self.varies = any(part.varies for part in self.parts)
        self._steps, self._clock = steps, Clock.of(problem.grid)
        comm, stages = problem.grid.comm, len(steps.weights)
        width = max(comm.allgather(len(self.weights)))
        self._blocks, self._keeps = blocks(stages, width), stages * width <= KEPT_POINTS
        self._laws: dict[int | None, Law] = {}
        self._densities = self.joined(
            [1 / comm.allreduce(part.share * part.rule.weights.sum()) for part in self.parts]
        )

    def split(self, row: Array) -> Iterator[tuple[Any, Array]]:
        """Each part, with its entries of a row of duals or loads."""
        return zip(self.parts, (row[span] for span in self._nodes), strict=True)

    def each(self, values: Array) -> Iterator[tuple[Any, Array]]:
        """Each part, with its values by entity and point."""
        for part, span in zip(self.parts, self._points, strict=True):
            yield part, values[..., span].reshape(*values.shape[:-1], *part.rule.weights.shape)

    def joined(self, values: Sequence[Any]) -> Array:
        """The inverse of that. A part's values may be one number."""
        pairs = zip(self.parts, values, strict=True)
        return side_by_side(
            [np.broadcast_to(v, p.rule.weights.shape).reshape(-1) for p, v in pairs]
        )

    def at_points(self, duals: Array) -> Array:
        """The values of a row of duals, or of several."""
        return side_by_side([
            part.rule.at_points(duals[..., span]).reshape(*duals.shape[:-1], part.rule.weights.size)
            for part, span in zip(self.parts, self._nodes, strict=True)
        ])  # fmt: skip

    def moments(self, values: Array) -> Array:
        """The loads of a row of values, or of several."""
        rows = values.shape[:-1]
        return side_by_side(
            [part.rule.moments(u).reshape(*rows, part.rule.size) for part, u in self.each(values)]
        )

    def law(self) -> Law:
        """The law at the clock's time."""
        if self.varies or None not in self._laws:
            *data, sparsities = zip(*(part.law() for part in self.parts), strict=True)
            is_sparse = any(value is not None for value in sparsities)
            sparsity = (
                self.joined([0 if v is None else v for v in sparsities]) if is_sparse else None
            )
            self._laws[None] = Law(*map(self.joined, data), sparsity)  # type: ignore[call-arg]
        return self._laws[None]

    def stages(self) -> Iterator[tuple[slice, Array, Law]]:
        """A few stages at a time, with a column of their weights, and their law."""
        for rows in self._blocks:
            law = self._laws.get(rows.start) if self.varies else self.law()
            if law is None:
                laws = [self.law() for self._clock.value in self._steps.stage_times[rows]]
                law = Law(*(None if v[0] is None else np.array(v) for v in zip(*laws, strict=True)))
                if self._keeps:
                    self._laws[rows.start] = law
            yield rows, self._steps.weights[rows, None], law

    def values(self, law: Law, z: Array, barrier: float = 0) -> Array:
        """The controls for some duals' values. A ``barrier``, which is a cost, rounds the kinks."""
        if barrier:
            return law.rounded(z, barrier * self._densities)[0]
        return law(z) if self.has_kinks else z / law.price

    def slopes(self, law: Law, z: Array, barrier: float = 0) -> Array:
        """Their derivatives."""
        if barrier:
            return law.rounded(z, barrier * self._densities)[1]
        return law.slope(z) if self.has_kinks else np.broadcast_to(1 / law.price, z.shape)

    def add_load(self, moments: Array, load: Nodal) -> None:
        """Add the controls to the state equation."""
        for part, own in self.split(moments):
            part.add_load(own, load)

    def pull(self, adjoint: Nodal) -> Array:
        """The dual that belongs to an adjoint."""
        return side_by_side([part.pull(adjoint) for part in self.parts])
