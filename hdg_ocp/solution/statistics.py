"""The extremes, the mean and the integral of a solution's state on a part of the mesh."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from dolfinx import fem

from hdg_ocp.errors import InputError
from hdg_ocp.mesh.domain import Domain, Where
from hdg_ocp.mesh.interfaces import interior_facets, picks_only_interior_facets
from hdg_ocp.mesh.measures import Measures
from hdg_ocp.mesh.region import Region
from hdg_ocp.runtime.arrays import Array
from hdg_ocp.runtime.histories import History
from hdg_ocp.runtime.parallel import anywhere
from hdg_ocp.scheme.constraints import extreme_points
from hdg_ocp.scheme.quadrature import RegionRule

NAME = "statistics"


@dataclass(frozen=True)
class Statistics:
    """Four numbers of the state on some cells or facets. In time, each is an array over the times.

    Attributes:
        minimum, maximum: The extremes at the nodes, and above degree 1 between them too.
        mean: The integral divided by the volume or the area.
        integral: The integral.
    """

    minimum: Any
    maximum: Any
    mean: Any
    integral: Any


class StatisticsOf:
    """Takes the statistics of a result's state, or on facets of its trace. Collective.

    Attributes:
        function: That state or trace.
    """

    def __init__(self, result: Any, on: Where) -> None:
        self._grid, self._region = result.domain.grid, _region(result.domain, on)
        grid, region = self._grid, self._region
        if region.on_boundary and not hasattr(result, "state_trace"):
            raise InputError(f"{NAME}: on facets, take them of the solution before postprocess.")
        self.function: fem.Function = result.state_trace if region.on_boundary else result.state
        element = self.function.ufl_element()
        points = extreme_points(region.reference_cell(grid), element.degree)
        self._at_points = element.tabulate(0, points)[0]
        measures = Measures(grid, 0, element.degree, result.snapshot.axisymmetric)
        self._moments = self._weights = _moments(measures, region, element.degree)
        if not anywhere(grid.comm, self._weights != 0):  # The axis has a length, but no area.
            self._weights = _moments(measures.plane, region, element.degree)

    def present(self) -> Statistics:
        """The statistics of the function's present values."""
        return Statistics(*self._combined([self._own(self.function)])[:, 0].tolist())

    def in_time(self, rows: History) -> Statistics:
        """The statistics for some rows of the function's values."""
        function, own = self.function.copy(), []
        for n in range(len(rows)):
            function.x.array[:] = rows[n]
            own.append(self._own(function))
        return Statistics(*self._combined(own))

    def _own(self, function: fem.Function) -> Array:
        nodal = self._region.values(self._grid, function)
        values = nodal @ self._at_points.T
        sums = np.vdot(self._weights, nodal), np.vdot(self._moments, nodal), self._weights.sum()
        return np.array([values.min(initial=np.inf), values.max(initial=-np.inf), *sums])

    def _combined(self, own: list[Array]) -> Array:
        least, greatest, *shares = np.transpose(self._grid.comm.allgather(own), (2, 0, 1))
        weighted, integral, size = np.sum(shares, axis=1)
        return np.array([least.min(axis=0), greatest.max(axis=0), weighted / size, integral])


def _moments(measures: Measures, region: Region, degree: int) -> Array:
    """The integral of each basis function, by entity."""
    return RegionRule(measures, region, degree).moments(np.ones(1))


def _region(domain: Domain, on: Where) -> Region:
    """The cells that ``on`` picks, or else its facets."""
    if domain.picks_only_facets(on, NAME):
        return Region(domain.facets(on, NAME), on_boundary=True)
    try:
        return Region(domain.cells(on, NAME))
    except InputError:
        if not picks_only_interior_facets(domain, on, NAME):
            raise
        return Region(interior_facets(domain, on, NAME), on_boundary=True)
