"""Choosing the amplitudes of shapes, around a solver for everything else.

For given amplitudes, the optimality system gives the cost and its gradient, and one more solve with
the same operator gives a product with the Hessian. A dense model of the Hessian is made exact on
one direction after another, until the model's minimum needs no new direction. Without bounds that
is the method of conjugate gradients, and it never takes more products than there are shapes.
"""

from collections.abc import Callable

import numpy as np

from hdg_ocp.errors import ConvergenceError
from hdg_ocp.linalg.krylov import Outcome
from hdg_ocp.problem.terms.control import Amplitudes
from hdg_ocp.runtime.arrays import Array
from hdg_ocp.runtime.parallel import log
from hdg_ocp.scheme.optimality import OptimalitySystem
from hdg_ocp.solver.quadratic import Limits, minimise
from hdg_ocp.solver.sensors import LinearSystem

MAX_STEPS = 60
MAX_HALVINGS = 20


def free_amplitudes(system: OptimalitySystem) -> list[Amplitudes]:
    """Those that the solver is to choose."""
    found = (control.amplitudes for control in system.resolved.controls)
    return [part for part in found if part is not None and part.are_free]


class AmplitudeSearch:
    """Sequential quadratic programming on all free amplitudes.

    Args:
        system: The optimality system.
        linear: Its linear system, as ``solve_rest`` leaves it.
        solve_rest: Solves the system for the present amplitudes.
        objective: The value to minimise, at the iterate.
        is_quadratic: Whether the Hessian is the same for all amplitudes.
        record: Takes the outcome of each linear solve.
    """

    def __init__(
        self,
        system: OptimalitySystem,
        linear: LinearSystem,
        solve_rest: Callable[[], None],
        objective: Callable[[], float],
        is_quadratic: bool,
        record: Callable[[Outcome], None],
    ) -> None:
        self._system, self._linear, self._parts = system, linear, free_amplitudes(system)
        self._solve_rest, self._objective = solve_rest, objective
        self._is_quadratic, self._record = is_quadratic, record
        self._limits = Limits(*map(self._joined, ("lower", "upper", "sparsity")))
        self._prices = system.gamma * self._joined("weights")
        self._model = np.diag(self._prices)

    def _joined(self, name: str) -> Array:
        return np.concatenate([getattr(part, name) for part in self._parts])

    def _split(self, values: Array) -> list[tuple[Amplitudes, Array]]:
        ends = np.cumsum([len(part.values) for part in self._parts])
        return list(zip(self._parts, np.split(values, ends[:-1]), strict=True))

    def _pull(self, cells: Array, traces: Array) -> Array:
        adjoint = self._system.adjoint_values(cells, traces)
        return np.concatenate([part.pull(adjoint) for part in self._parts])

    def solve(self, rtol: float) -> None:
        """Leave the optimal amplitudes in the terms, and their solution in the iterate."""
        self._solve_rest()
        self._known = np.empty((0, len(self._prices)))
        value, scale, last_gain = self._objective(), 0.0, np.inf
        for count in range(1, MAX_STEPS + 1):
            now = self._joined("values")
            gradient = self._prices * now - self._pull(*self._system.iterate.get())
            if not self._is_quadratic:
                self._known = self._known[:0]
            best = self._minimum(now, gradient, scale, rtol)
            gain = float((best - now) @ self._model @ (best - now))
            scale = max(scale, gain, float(best @ self._model @ best))
            # The gradient is as inexact as the solves, so that at last the steps stop shrinking.
            is_noise = last_gain / 4 < gain <= rtol * scale
            is_small = gain <= (100 * rtol) ** 2 * scale or is_noise
            if is_small and self._on_same_kinks(now, best):
                return
            last_gain, value = gain, self._advance(now, best, value, gain)
            log(self._system.grid.comm, f"amplitudes, step {count}: objective {value:.8e}")
        raise ConvergenceError(
            f"The amplitudes of the shapes did not settle in {MAX_STEPS} steps. Use a larger gamma "
            "or fewer shapes, and check that any changed adjoint is the true one."
        )

    def _on_same_kinks(self, first: Array, second: Array) -> bool:
        limits = self._limits
        kinks = np.array([limits.lower, limits.upper, np.where(limits.sparsity > 0, 0, np.nan)])
        return bool(((kinks == first) >= (kinks == second)).all())

    def _advance(self, now: Array, best: Array, value: float, gain: float) -> float:
        """Go towards the model's minimum, as far as the objective falls. Returns its new value."""
        for halvings in range(MAX_HALVINGS):
            length = 0.5**halvings
            for part, values in self._split(now + length * (best - now) if halvings else best):
                part.set(values)
            self._solve_rest()
            new = self._objective()
            if self._is_quadratic or new <= value + 1e-9 * abs(value) - 1e-4 * length * gain:
                break
        return new

    def _minimum(self, now: Array, gradient: Array, scale: float, rtol: float) -> Array:
        """The minimum of the quadratic model, which gets exact on every direction that matters."""
        best, comm = now, self._system.grid.comm
        tolerance = max(rtol, 1e-12) * 10 if self._is_quadratic else 1e-4
        while True:
            # One rank decides, so that all have the same bits.
            if comm.rank == 0:
                best = minimise(self._model, gradient, now, self._limits, best)
            best = comm.bcast(best)
            new = step = best - now
            for _ in range(2):
                new = new - (self._known @ (self._model @ new)) @ self._known
            size, whole = (float(d @ self._model @ d) for d in (new, step))
            goal = max(tolerance**2 * whole, (10 * rtol) ** 2 * scale)
            if comm.bcast(size <= goal) or len(self._known) == len(now):
                return best
            self._learn(new, min(max((goal / size) ** 0.5, rtol), 1e-4))

    def _learn(self, direction: Array, rtol: float) -> None:
        """Make the model exact on a direction that is conjugate to the known ones (BFGS)."""
        system = self._system
        cell_load, trace_load = (0 * values for values in system.iterate.get())
        for part, change in self._split(direction):
            part.add_load(change, system.nodal(cell_load, trace_load))
        cells, traces, outcome = self._linear.solve_for(cell_load, trace_load, rtol)
        self._record(outcome)
        true, guessed = (
            self._prices * direction - self._pull(cells, traces),
            self._model @ direction,
        )
        # What is known stays as it is, although this product is inexact.
        true -= (self._known @ true) @ self._known @ self._model
        if not direction @ true >= self._prices @ direction**2 / 2:  # A form that is not convex.
            true = guessed
        self._model += np.outer(true, true) / (direction @ true)
        self._model -= np.outer(guessed, guessed) / (direction @ guessed)
        self._known = np.vstack([self._known, direction / np.sqrt(direction @ true)])
        self._model, self._known = system.grid.comm.bcast((self._model, self._known))
