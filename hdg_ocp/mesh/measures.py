"""Integration measures over cells, cell boundaries and regions, with explicit quadrature."""

from collections.abc import Callable, Mapping
from copy import copy
from typing import Any

import basix
import numpy as np
import ufl
from numpy.typing import NDArray

from hdg_ocp.condensation.grid import Grid
from hdg_ocp.condensation.kernels import integration_entities
from hdg_ocp.errors import InputError
from hdg_ocp.mesh.axisymmetry import RevolvedMeasure
from hdg_ocp.mesh.region import Region

# Our own tags start here, so that any lower one in a form is a tag of the mesh.
FIRST_TAG = 2_000_000_000


class _Subdomains(list[tuple[int, NDArray[np.int32]]]):
    """Tags with their entities. DOLFINx wants the same list in all integrals of a type."""

    def ufl_id(self) -> int:
        return id(self)

    def add(self, entities: NDArray[np.integer]) -> int:
        self.append((FIRST_TAG + len(self), entities.astype(np.int32).ravel()))
        return self[-1][0]


class Measures:
    """Measures that can be mixed in one form.

    UFL's own estimate of the quadrature degree explodes for ``sin`` or a conditional, and may
    differ between two forms that should be adjoint. So every measure here fixes its degree.

    Args:
        grid: The mesh.
        degree: The quadrature degree, where no other is asked for.
        field_degree: The degree of the fields, from which the rules for data follow.
        axisymmetric: Whether each integral has the factor 2 pi r.

    Attributes:
        data_degree: The finer quadrature degree, for the data, the controls and the cost.
    """

    def __init__(
        self, grid: Grid, degree: int, field_degree: int = 0, axisymmetric: bool = False
    ) -> None:
        self.grid, self.degree, self.axisymmetric = grid, degree, axisymmetric
        self.data_degree = max(degree, 2 * field_degree + 3, 5)
        self._subdomains = {"cell": _Subdomains(), "exterior_facet": _Subdomains()}
        self._tags: dict[Region, int] = {}
        self._all_facets = Region(np.ones(grid.num_facets, dtype=bool), on_boundary=True)

    @property
    def plane(self) -> "Measures":
        """The same measures without the factor 2 pi r. Both kinds can be mixed in one form."""
        twin = copy(self)
        twin.axisymmetric = False
        return twin

    @property
    def dx(self) -> ufl.Measure:
        """All cells."""
        return self.cells(self.degree)

    def cells(self, degree: int) -> ufl.Measure:
        """The measure of all cells, with a given quadrature degree."""
        return self._measure("cell", "everywhere", degree)

    @property
    def ds(self) -> ufl.Measure:
        """The boundaries of all cells: each interior facet counts once from either side."""
        return self.over(self._all_facets)

    def over(self, region: Region, degree: int | None = None) -> ufl.Measure:
        """The measure of a region."""
        degree = self.degree if degree is None else degree
        if region.is_whole:
            return self.cells(degree)
        kind = "exterior_facet" if region.on_boundary else "cell"
        if region not in self._tags:
            on_boundary = region.on_boundary
            entities = region.sides(self.grid) if on_boundary else np.flatnonzero(region.mask)
            self._tags[region] = self._subdomains[kind].add(entities)
        return self._measure(kind, self._tags[region], degree)

    def over_sides(self, sides: NDArray[np.integer]) -> ufl.Measure:
        """The measure of some (cell, local facet) pairs."""
        tag = self._subdomains["exterior_facet"].add(sides)
        return self._measure("exterior_facet", tag, self.degree)

    def weights(self, region: Region, points: NDArray, weights: NDArray) -> NDArray[np.float64]:
        """The weights with which a reference rule integrates over a region, by entity and point."""
        grid, found = self.grid, region.weights(self.grid, points, weights)
        if not self.axisymmetric:
            return found
        radii = grid.push_forward(region.dim(grid), region.entities, points)[..., 0]
        return 2 * np.pi * radii * found

    def sizes(self, region: Region) -> NDArray[np.float64]:
        """The volume or area of each of a region's entities, by the midpoint rule."""
        return self.weights(region, *self.rule(region, 1)).sum(axis=1)

    def for_data(self, region: Region) -> ufl.Measure:
        """The measure of a region, with the quadrature degree ``data_degree``."""
        return self.over(region, self.data_degree)

    def at_points(self, region: Region, points: NDArray[np.float64]) -> ufl.Measure:
        """The measure of a region, with equal weights at some reference points."""
        weight = basix.cell.volume(region.reference_cell(self.grid)) / len(points)
        rule = {"quadrature_points": points, "quadrature_weights": np.full(len(points), weight)}
        return self.over(region)(metadata={"quadrature_rule": "custom", **rule})

    def _measure(self, kind: str, tag: int | str, degree: int) -> ufl.Measure:
        return (RevolvedMeasure if self.axisymmetric else ufl.Measure)(
            kind,
            domain=self.grid.mesh.ufl_domain(),
            subdomain_id=tag,
            subdomain_data=self._subdomains[kind],
            metadata=self._quadrature(kind, degree),
        )

    def _quadrature(self, kind: str, degree: int) -> dict[str, int | str]:
        # Basix's default rules here have negative weights, with which the cost is not convex.
        if kind == "cell" and self.grid.cell_type.name == "tetrahedron" and 3 <= degree <= 8:
            return {"quadrature_degree": degree, "quadrature_rule": "Xiao-Gimbutas"}
        return {"quadrature_degree": degree}

    def rule(self, region: Region, degree: int) -> tuple[NDArray, NDArray]:
        """The reference points and the weights with which ``over`` integrates."""
        metadata = self._quadrature("exterior_facet" if region.on_boundary else "cell", degree)
        return rule_of(region.reference_cell(self.grid), metadata)

    def adopt(self, form: ufl.Form, tagged: Callable[[int, bool], Region]) -> ufl.Form:
        """A form whose foreign measures get this object's subdomains and default degree.

        Args:
            form: The form.
            tagged: The cells, or the boundary facets, with a tag of the mesh, as in ``dx(3)``.
        """
        integrals = []
        for integral in form.integrals():
            kind, tag = integral.integral_type(), integral.subdomain_id()
            data = integral.subdomain_data()
            ours = self._subdomains.get(kind, data)
            if data is not ours and tag != "everywhere":
                if data is None:
                    raise InputError(
                        f"A form integrates over the subdomain {tag} of a measure without "
                        "subdomain_data. Use self.dx_on(...) or self.ds_on(...)."
                    )
                tag = ours.add(integration_entities(kind, data, tag))
            elif tag != "everywhere" and kind in self._subdomains and tag < FIRST_TAG:
                tag = self.over(tagged(tag, kind != "cell")).subdomain_id()
            metadata = integral.metadata() or self._quadrature(kind, self.degree)
            integrals.append(
                integral.reconstruct(subdomain_id=tag, subdomain_data=ours, metadata=metadata)
            )
        return ufl.Form(integrals)


def rule_of(cell: basix.CellType, metadata: Mapping[str, Any]) -> tuple[NDArray, NDArray]:
    """The reference points and the weights that FFCx takes for a measure's metadata."""
    name = metadata.get("quadrature_rule", "default")
    if name == "custom":
        return metadata["quadrature_points"], metadata["quadrature_weights"]
    kind = basix.quadrature.string_to_type(name)
    return basix.make_quadrature(cell, metadata["quadrature_degree"], rule=kind)
