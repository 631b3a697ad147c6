"""The linear system of a problem with misfits at points."""

from collections.abc import Callable
from typing import Any, TypeAlias

from hdg_ocp.errors import ConvergenceError
from hdg_ocp.linalg.condensed import CondensedSystem
from hdg_ocp.linalg.krylov import ROUNDING, Outcome
from hdg_ocp.linalg.whole import WholeSystem
from hdg_ocp.runtime.arrays import Array
from hdg_ocp.scheme.optimality import OptimalitySystem

MAX_CORRECTIONS = 300

Solved: TypeAlias = tuple[Array, Array, Outcome]


class SystemWithPoints:
    """A linear system to which the misfits at points are added. It has that system's methods.

    Args:
        inner: The system of the forms.
        system: The optimality system.
        is_step: Whether the loads are those at the iterate, as in a Newton step, and not at zero.
        record: Takes the outcome of each further solve, for points that several cells share.
    """

    def __init__(
        self,
        inner: CondensedSystem | WholeSystem,
        system: OptimalitySystem,
        is_step: bool,
        record: Callable[[Outcome], None],
    ) -> None:
        self._inner, self._system, self._is_step = inner, system, is_step
        self._record = record

    def __getattr__(self, name: str) -> Any:
        return getattr(self._inner, name)

    def assemble(self, *arguments: Any, **options: Any) -> None:
        """Assemble with the points' present matrices and loads."""
        at = self._system.iterate.get()[0] if self._is_step else None
        self._inner.set_cell_terms(*self._system.points.cell_terms(at))
        self._inner.assemble(*arguments, **options)

    def solve(self, rtol: float, guess: Array | None = None) -> Solved:
        """Solve for the assembled loads."""
        return self._corrected(self._inner.solve(rtol, guess), rtol)

    def solve_for(self, cell_load: Array | None, trace_load: Array | None, rtol: float) -> Solved:
        """Solve for other loads."""
        return self._corrected(self._inner.solve_for(cell_load, trace_load, rtol), rtol)

    def _corrected(self, solved: Solved, rtol: float) -> Solved:
        """Take away the spread's share (see ``scheme/points.py``), by conjugate gradients.

        The unknown is the spread d itself: d = spread(x + response(d)). That map is symmetric in
        the contacts' weights, and close to the identity unless gamma is tiny for the mesh.
        """
        points, (cells, traces, _) = self._system.points, solved
        if not points.are_shared:
            return solved
        weights, comm = points.weights(), self._system.grid.comm

        def inner(first: Array, second: Array) -> float:
            return comm.allreduce(float(weights @ (first * second)))

        own, means = points.at_contacts(cells)
        direction = residual = own - means
        size, goal = inner(residual, residual), max(rtol, 100 * ROUNDING) ** 2 * inner(own, own)
        for _ in range(MAX_CORRECTIONS):
            if size <= goal:
                return solved
            load = 0 * cells
            points.add_forces(direction, load)
            needed = min(max((goal / size) ** 0.5 / 10, rtol), 1e-3)
            *response, outcome = self._inner.solve_for(load, None, needed)
            self._record(outcome)
            own, means = points.at_contacts(response[0])
            image = direction - (own - means)
            length = size / inner(direction, image)
            cells += length * response[0]
            traces += length * response[1]
            residual = residual - length * image
            size, before = inner(residual, residual), size
            direction = residual + size / before * direction
        raise ConvergenceError(
            f"The sensors on facets and vertices were not resolved in {MAX_CORRECTIONS} solves. "
            "Use a larger gamma or a finer mesh, or move them a little into the cells."
        )


LinearSystem: TypeAlias = CondensedSystem | WholeSystem | SystemWithPoints
