"""Semismooth Newton on the reduced problem, with conjugate gradients for its steps.

The unknown is the dual p, in all stages. A pair of sweeps gives the adjoint z of the control
law(p), and the optimum has p = z. With the law's slope D and the misfit's Hessian T, a step is

    (I + T D) step = z - p.

That operator is symmetric in the product (a, D b), and conjugate gradients take one pair of sweeps
for each iteration. They are written out, since PETSc's vectors cannot go to the disk. For a
nonlinear form, T leaves out its second derivative (Gauss-Newton).
"""

from collections.abc import Callable, Iterator

from mpi4py import MPI

import numpy as np

from hdg_ocp.errors import ConvergenceError
from hdg_ocp.runtime.arrays import Array
from hdg_ocp.runtime.parallel import log
from hdg_ocp.runtime.tapes import Tape, Tapes, combine
from hdg_ocp.solver.transient.feedback import Feedback
from hdg_ocp.solver.transient.sweeps import Record, Sweeps

MAX_STEPS, MAX_ITERATIONS, MAX_HALVINGS = 300, 5000, 20
# The preconditioner takes over once the Hessian has shown an eigenvalue above this.
STIFF = 15
# Far from the optimum, conjugate gradients lower the square of the residual by this factor.
INEXACT = 1e-2
# A gap below this share of the state's square is lost in rounding.
ROUNDING = 1e-18
# The line search ends where the slope has fallen to this share.
FLAT_ENOUGH = 0.3
# How much more a free point counts than one at a bound, in completing a step.
FREE_WEIGHT = 1e6


class Optimiser:
    """The search for the optimal duals.

    Args:
        sweeps: The sweeps.
        tapes: Gives room for the vectors.
        records: Take the state and the adjoint of each iterate.
        keep: Takes the duals after each iteration, as a sum of tapes.

    Attributes:
        duals: The iterate.
        costs: Its misfit, its price and its L1 term.
        pairs: The pairs of sweeps in each step.
    """

    VECTORS = 6

    def __init__(
        self,
        sweeps: Sweeps,
        tapes: Tapes,
        records: tuple[Record, Record],
        keep: Callable[..., None],
    ) -> None:
        self._sweeps, self._controls, self._comm = sweeps, sweeps.controls, sweeps.comm
        self._records, self._keep, self._tapes = records, keep, tapes
        size = len(sweeps.steps.weights), sweeps.controls.size
        self._direction, self._product, self._residual, self._step, self.duals = (
            tapes.new(*size) for _ in range(5)
        )
        # By how much the laws exceed the linear models of the steps so far.
        self._excess = tapes.new(size[0], size[1] * self._controls.has_kinks)
        self._feedback, self._is_stiff = Feedback(sweeps, self._slopes), False
        self._is_quadratic = sweeps.stages.is_linear and not self._controls.has_kinks
        self.pairs: list[int] = []

    def solve(self, rtol: float) -> float:
        """Improve the duals until the cost is within ``rtol`` of its least. Returns that bound."""
        self._evaluate()
        last = np.inf
        while (gap := self._gap()) > self._goal(rtol, sum(self.costs), sum(self.costs[1:])):
            if (
                self._is_quadratic and gap > last / 4
            ):  # The sweeps' own errors are all that is left.
                break
            last = gap
            if len(self.pairs) == MAX_STEPS:
                raise ConvergenceError(self._advice(gap))
            before = self._sweeps.count
            self._conjugate_gradients(rtol, gap)
            if self._controls.has_kinks:
                self._complete_step()
            self._advance(self._length() if self._controls.has_kinks else 1.0)
            self.pairs.append(self._sweeps.count - before)
        return float(gap / max(sum(self.costs), gap)) if gap > 0 else 0.0

    def _goal(self, rtol: float, cost: float, price: float) -> float:
        """The gap to reach. A control that can change little of the cost is to be accurate too."""
        return max(rtol * min(cost, 100 * price), ROUNDING * self._sweeps.magnitude)

    def _stages(self) -> Iterator[tuple[int, float]]:
        """Each stage and its weight, with the clock set."""
        steps = self._sweeps.steps
        for stage, weight in enumerate(steps.weights):
            self._sweeps.stages.clock.value = steps.stage_times[stage]
            yield stage, weight

    def _evaluate(self) -> None:
        """Find the costs and the residual z - p."""
        sweeps, values = self._sweeps, self._controls.values
        self.costs = sweeps.costs(lambda stage: values(self.duals[stage]), self._records[0])
        sweeps.duals(self._residual, self._records[1])
        combine(self._residual, (1, self._residual), (-1, self.duals))
        self._show(sum(self.costs))

    def _show(self, cost: float) -> None:
        self._sweeps.label = f"iteration {self._sweeps.count}, cost {cost:.8e}: "
        log(self._comm, self._sweeps.label[:-2])

    def _gap(self) -> float:
        """(law(z) - law(p), z - p), which bounds the cost's distance from its least."""
        controls, gap = self._controls, 0.0
        for stage, weight in self._stages():
            p, residual = self.duals[stage], self._residual[stage]
            new, old = (controls.moments(controls.values(dual)) for dual in (p + residual, p))
            gap += weight * controls.dot(new - old, residual)
        return self._comm.allreduce(gap)

    def _slopes(self, stage: int) -> list[Array]:
        return self._controls.slopes(self.duals[stage])

    def _dots(self, first: Tape, *others: Tape) -> Array:
        """(first, D other) for each of the others."""
        controls, sums = self._controls, np.zeros(len(others))
        for stage, weight in self._stages():
            load = controls.change(self._slopes(stage), first[stage])
            sums += [weight * controls.dot(load, other[stage]) for other in others]
        return self._comm.allreduce(sums)

    def _conjugate_gradients(self, rtol: float, gap: float) -> None:
        """Solve for the step, and leave its residual."""
        step, residual = self._step, self._residual
        cost, price = sum(self.costs), sum(self.costs[1:])
        forcing = 0 if self._is_quadratic else min(INEXACT, (gap / cost) ** 0.5)
        first = self._dots(residual, residual)[0]
        combine(step, (0, residual))
        for count, gain in enumerate(self._iterations() if first else ()):
            size, length = self._dots(residual, residual)[0], self._dots(step, step)[0]
            cost, price = max(cost - gain, 0), max(price, length / 2)
            if self._is_quadratic:
                self._keep(self.duals, step)
            self._show(cost if self._is_quadratic else sum(self.costs))
            if size <= max(forcing * min(first, length), self._goal(rtol, cost, price) / 4):
                return
            if count == MAX_ITERATIONS:
                raise ConvergenceError(self._advice(size))

    def _iterations(self) -> Iterator[float]:
        """Improve the step, and give what each iteration takes off the cost."""
        step, residual, direction = self._step, self._residual, self._direction
        sweeps, controls, product = self._sweeps, self._controls, self._product
        descent, last = product if self._is_stiff else residual, np.inf
        earlier: list[tuple[Array, Array]] = []
        if self._is_stiff:
            sweeps.stages.renew_feedback(varies=controls.has_kinks)
        room = self._comm.allreduce(
            self._tapes.left / (16 * len(step) * controls.size + 1), MPI.MIN
        )
        while True:
            if self._is_stiff:
                self._feedback.apply(residual, descent)
            size = self._dots(residual, descent)[0]
            if len(earlier) + 1 <= room:
                earlier.append(self._orthogonal_pair(descent, size))
            combine(direction, (1, descent), (size / last, direction))
            sweeps.misfit(lambda i: controls.change(self._slopes(i), direction[i]))
            sweeps.duals(product)
            combine(product, (1, direction), (-1, product))
            curvature, square = self._dots(direction, product, direction)
            combine(step, (1, step), (size / curvature, direction))
            combine(residual, (1, residual), (-size / curvature, product))
            self._orthogonalise(earlier)
            yield (last := size) ** 2 / curvature / 2
            if not self._is_stiff and curvature > STIFF * square and self._feedback.helps:
                self._is_stiff = True
                yield from self._iterations()

    def _orthogonal_pair(self, descent: Tape, size: float) -> tuple[Array, Array]:
        """The residual, and what finds its share in a later one."""
        controls, pair = self._controls, np.empty((2, len(descent), self._controls.size))
        for stage, weight in self._stages():
            load = controls.change(self._slopes(stage), descent[stage])
            pair[:, stage] = self._residual[stage], weight / size * controls.shares * load
        return pair[0], pair[1]

    def _orthogonalise(self, earlier: list[tuple[Array, Array]]) -> None:
        """Rounding lets earlier residuals return, which multiplies the work for a small gamma."""
        if earlier:
            residual = np.array([self._residual[stage] for stage in range(len(self._residual))])
            shares = self._comm.allreduce(
                np.array([np.vdot(test, residual) for _, test in earlier])
            )
            for share, (old, _) in zip(shares, earlier, strict=True):
                residual -= share * old
            combine(self._residual, (1, residual))

    def _complete_step(self) -> None:
        """Add the residual where D does not see it: on the points that are at a bound."""
        for stage, _ in self._stages():
            step = self._step[stage]
            parts = self._controls.split(step, self._residual[stage])
            for (part, own, residual), slope in zip(parts, self._slopes(stage), strict=True):
                rule, is_free = part.rule, slope > 0
                change = residual.reshape(rule.shape) * ~is_free.all(axis=1, keepdims=True)
                mixed = is_free.any(axis=1) & ~is_free.all(axis=1)
                held = (rule.at_points(residual) * ~is_free)[mixed] @ rule.basis
                masses = rule.masses(np.where(is_free[mixed], FREE_WEIGHT, 1))
                change[mixed] = np.linalg.solve(masses, held[..., None])[..., 0]
                own += change.ravel()
            self._step[stage] = step

    def _excess_at(self, stage: int, length: float) -> Array:
        controls, p, step = self._controls, self.duals[stage], self._step[stage]
        new, old = (controls.moments(controls.values(dual)) for dual in (p + length * step, p))
        predicted = length * controls.change(self._slopes(stage), step)
        return new - old - predicted + (1 - length) * self._excess[stage]

    def _length(self) -> float:
        """A length near the minimum of the dual cost, whose gradient is the excess."""

        def slope(length: float) -> float:
            dot, step = self._controls.dot, self._step
            shares = (w * dot(self._excess_at(i, length), step[i]) for i, w in self._stages())
            return self._comm.allreduce(sum(shares))

        falling, length = slope(0), 1.0
        short, long = 0.0, 1.0
        for _ in range(MAX_HALVINGS if falling < 0 else 0):
            now = slope(length) / -falling
            if abs(now) <= FLAT_ENOUGH or (now < 0 and length == 1):
                break
            short, long = (length, long) if now < 0 else (short, length)
            length = np.sqrt(short * long) if short else long / 4
        return length

    def _advance(self, length: float) -> None:
        """Go along the step; for a nonlinear form, less far if that has no state or costs more."""
        before = sum(self.costs) * (1 + 1e-9)
        for stage, _ in self._stages() if self._controls.has_kinks else ():
            self._excess[stage] = self._excess_at(stage, length)
        combine(self.duals, (1, self.duals), (length, self._step))
        for halvings in range(1, MAX_HALVINGS + 1):
            try:
                self._evaluate()
                if (
                    self._sweeps.stages.is_linear
                    or self._controls.has_kinks
                    or sum(self.costs) <= before
                ):
                    break
            except ConvergenceError:
                if self._sweeps.stages.is_linear or halvings == MAX_HALVINGS:
                    raise
            combine(self.duals, (1, self.duals), (-length / 2**halvings, self._step))
        self._keep(self.duals)

    def _advice(self, gap: float) -> str:
        return (
            f"The optimiser stopped after {self._sweeps.count} pairs of sweeps, with the cost "
            f"{sum(self.costs):.6g} up to {gap:.1e} above its least. Use a larger gamma or rtol."
        )
