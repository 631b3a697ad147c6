"""The linear system of a steady problem with sensors, and conjugate gradients for shared ones.

A sensor on a facet or a vertex couples several cells, which condensation cannot take. The matrix
therefore has too much, by the spread d of the cells' values around their mean
(``scheme/sensors.py``). With the solution x of that matrix, and its response R d to point sources,

    d = spread(x + R d)

is a small system for d, and x + R d is the true solution. It is symmetric in the contacts' weights,
and close to the identity unless gamma is tiny for the mesh.
"""

from collections.abc import Callable
from typing import Any, TypeAlias

from hdg_ocp.errors import ConvergenceError
from hdg_ocp.linalg.condensed import CondensedSystem
from hdg_ocp.linalg.krylov import ROUNDING, Outcome
from hdg_ocp.linalg.whole import WholeSystem
from hdg_ocp.runtime.arrays import Array
from hdg_ocp.scheme.optimality import OptimalitySystem
from hdg_ocp.scheme.sensors import SensorTerms

MAX_CORRECTIONS = 300

Solved: TypeAlias = tuple[Array, Array, Outcome]


class SystemWithSensors:
    """A linear system to which the sensors' terms are added. It has that system's methods.

    Args:
        inner: The system of the forms.
        system: The optimality system.
        is_step: Whether the loads are those at the iterate, as in a Newton step, and not at zero.
        record: Takes the outcome of each further solve, for sensors that several cells share.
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

    @property
    def _sensors(self) -> SensorTerms:
        assert self._system.sensor_terms is not None
        return self._system.sensor_terms

    def assemble(self, *arguments: Any, **options: Any) -> None:
        """Assemble with the sensors' present matrices and loads."""
        at = self._system.iterate.get()[0] if self._is_step else None
        self._inner.set_cell_terms(*self._sensors.cell_terms(at))
        self._inner.assemble(*arguments, **options)

    def solve(self, rtol: float, guess: Array | None = None) -> Solved:
        """Solve for the assembled loads."""
        return self._corrected(self._inner.solve(rtol, guess), rtol)

    def solve_for(self, cell_load: Array | None, trace_load: Array | None, rtol: float) -> Solved:
        """Solve for other loads."""
        return self._corrected(self._inner.solve_for(cell_load, trace_load, rtol), rtol)

    def _corrected(self, solved: Solved, rtol: float) -> Solved:
        """The solution without the spread's share."""
        sensors, (cells, traces, _) = self._sensors, solved
        if not sensors.are_shared:
            return solved
        weights, comm = sensors.weights, self._system.grid.comm

        def inner(first: Array, second: Array) -> float:
            return comm.allreduce(float(weights @ (first * second)))

        own, means = sensors.at_contacts(cells)
        direction = residual = own - means
        size = inner(residual, residual)
        goal = max(rtol**2 * size, (100 * ROUNDING) ** 2 * inner(own, own))
        for _ in range(MAX_CORRECTIONS):
            if size <= goal:
                return solved
            load = 0 * cells
            sensors.add_sources(direction, load)
            needed = min(max((goal / size) ** 0.5 / 10, rtol), 1e-3)
            *response, outcome = self._inner.solve_for(load, None, needed)
            self._record(outcome)
            own, means = sensors.at_contacts(response[0])
            image = direction - (own - means)
            length = size / inner(direction, image)
            cells += length * response[0]
            traces += length * response[1]
            # Long steps would blow up the mean that rounding leaves, which breaks the symmetry.
            residual = residual - length * image
            residual -= sensors.means(residual)
            size, before = inner(residual, residual), size
            direction = residual + size / before * direction
        raise ConvergenceError(
            f"The sensors on facets and vertices were not resolved in {MAX_CORRECTIONS} solves. "
            "Use a larger gamma or a finer mesh, or move them a little into the cells."
        )


LinearSystem: TypeAlias = CondensedSystem | WholeSystem | SystemWithSensors
