"""A mesh with named parts, and the choice of cells and boundary facets on it."""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any, Self, TypeAlias

import numpy as np
from dolfinx import mesh
from numpy.typing import NDArray
from ufl.core.expr import Expr

from hdg_ocp.condensation.grid import Grid
from hdg_ocp.errors import InputError
from hdg_ocp.runtime.arrays import Mask
from hdg_ocp.runtime.parallel import anywhere, collective, sum_shared, warn

Predicate: TypeAlias = Callable[[NDArray[np.float64]], Any]
PREDICATES = '`lambda x: ...`, which in a case file is { where = "..." }.'
ON_WALLS = "FluxControl, DirichletControl, BoundaryTarget and the boundary conditions"


@dataclass(frozen=True, eq=False)
class Group:
    """Cells or facets under one tag. Groups may overlap.

    Attributes:
        dim: The dimension of its entities.
        tag: Its number.
        name: Its name, if it has one.
        entities: Its cells or facets on this rank, in local numbering.
    """

    dim: int
    tag: int
    name: str | None
    entities: NDArray[np.int32]

    def __str__(self) -> str:
        return str(self.tag) if self.name is None else f"{self.name!r} ({self.tag})"


@dataclass(frozen=True, eq=False)
class Facets:
    """An ``on=`` for boundary facets that are already chosen."""

    mask: Mask


Where: TypeAlias = int | str | Predicate | Facets | Sequence[int | str | Predicate] | None


class Domain:
    """A mesh with its groups of cells and facets.

    Args:
        mesh: A DOLFINx mesh of triangles, quadrilaterals, tetrahedra or hexahedra.
        cell_tags: Tags of cells.
        facet_tags: Tags of facets.
        names: The tag for each name, or ``(dimension, tag)`` if cells and facets share numbers.
    """

    def __init__(
        self,
        mesh: mesh.Mesh,
        cell_tags: mesh.MeshTags | None = None,
        facet_tags: mesh.MeshTags | None = None,
        names: Mapping[str, int | tuple[int, int]] | None = None,
    ) -> None:
        _check_mesh(mesh)
        self.mesh, self.cell_tags, self.facet_tags = mesh, cell_tags, facet_tags
        tdim = mesh.topology.dim
        self.groups = (
            *_groups_of(mesh, cell_tags, "cell_tags", tdim, names or {}),
            *_groups_of(mesh, facet_tags, "facet_tags", tdim - 1, names or {}),
        )
        warn(mesh.comm, _doubtful_names(self.groups, names or {}))

    @classmethod
    def from_groups(cls, msh: mesh.Mesh, groups: Iterable[Group]) -> Self:
        """A domain whose groups may overlap. Its tags hold each entity's first group.

        Groups that share a name all have the tag that ``names`` gives for it.
        """
        groups = tuple(groups)
        tdim = msh.topology.dim
        domain = cls(msh, _tags_of(msh, groups, tdim), _tags_of(msh, groups, tdim - 1))
        domain.groups = groups
        return domain

    @property
    def groups(self) -> tuple[Group, ...]:
        """The tagged cells and facets, in the same order on every rank."""
        return self._groups

    @groups.setter
    def groups(self, groups: Iterable[Group]) -> None:
        # A problem may look up each of thousands of groups, so none is found by a search.
        self._groups = tuple(groups)
        self._names = {name: (dim, tag) for (dim, name), tag in _first_tags(self._groups).items()}
        self._by_key: dict[object, list[Group]] = {}
        for group in self._groups:
            for key in {group.tag, group.name} - {None}:
                self._by_key.setdefault(key, []).append(group)

    @property
    def names(self) -> dict[str, tuple[int, int]]:
        """The dimension and tag of each name. Groups that share a name go by the first's tag."""
        return self._names

    @property
    def grid(self) -> Grid:
        """The mesh as arrays. The first use is collective."""
        return Grid.of(self.mesh)

    def cells(self, on: Where, purpose: str = "on") -> Mask:
        """Which of this rank's own cells ``on`` picks. ``purpose`` names it in errors."""
        grid = self.grid
        return self._select(on, purpose, grid.tdim, np.ones(grid.num_cells, dtype=bool), [])

    def boundary_facets(
        self, on: Where, purpose: str = "on", warnings: list[str] | None = None
    ) -> Mask:
        """Which of this rank's facets, ghosts included, ``on`` picks on the boundary.

        If a group has interior facets too, that is added to ``warnings``, or else logged.
        """
        found: list[str] = [] if warnings is None else warnings
        selected = self._select(on, purpose, self.grid.tdim - 1, self.grid.on_boundary, found)
        if warnings is None:
            warn(self.mesh.comm, found)
        return selected

    def facets(self, on: Where, purpose: str = "on") -> Mask:
        """The facets of some groups, interior ones too, and those on the boundary of predicates."""
        grid, selected = self.grid, np.zeros(self.grid.num_facets, dtype=bool)
        for part in _parts(on):
            candidates = grid.on_boundary if callable(part) else np.ones_like(selected)
            selected |= self._select(part, purpose, grid.tdim - 1, candidates, [])
        return selected

    def picks_only_facets(self, on: Where, purpose: str = "on") -> bool:
        """Whether each part of ``on`` picks some facets, and no cells."""
        grid = self.grid

        def holds(part: Any, dim: int, candidates: Mask) -> bool:
            if callable(part) and not isinstance(part, Expr):
                return anywhere(grid.comm, self._satisfying(part, purpose, dim, candidates))
            return any(group.dim == dim for group in self._matching(part))

        cells, parts = np.ones(grid.num_cells, dtype=bool), _parts(on)
        return bool(parts) and all(
            not holds(part, grid.tdim, cells) and holds(part, grid.tdim - 1, grid.on_boundary)
            for part in parts
        )

    def adopted(self, value: Expr) -> Expr:
        """An expression of a user's form, unchanged. A refined domain moves it to its own mesh."""
        return value

    def has_facet_group(self, key: object) -> bool:
        """Whether a tag or a name is that of a group of facets."""
        dim = self.mesh.topology.dim - 1
        return any(group.dim == dim for group in self._matching(key))

    def _matching(self, key: object) -> list[Group]:
        """The groups, of either dimension, that have a tag or a name."""
        return self._by_key.get(key, []) if isinstance(key, str | Real) else []

    def _select(
        self, on: Where, purpose: str, dim: int, candidates: Mask, warnings: list[str]
    ) -> Mask:
        if on is None:
            return candidates.copy()
        kind = "cells" if dim == self.grid.tdim else "boundary facets"
        if not (parts := _parts(on)):
            raise InputError(f"{purpose}: an empty list picks no {kind}. None picks them all.")
        selected = np.zeros_like(candidates)
        for part in parts:
            if isinstance(part, Facets):
                picked = part.mask
            elif callable(part) and not isinstance(part, Expr):
                picked = self._satisfying(part, purpose, dim, candidates)
            else:
                picked = self._tagged(part, purpose, dim)
            if dim < self.grid.tdim:
                picked = sum_shared(self.grid.facet_map, picked) > 0
            if not anywhere(self.mesh.comm, picked & candidates):
                what = "the predicate holds on" if callable(part) else f"the group {part!r} has"
                if not callable(part) and anywhere(self.mesh.comm, picked):
                    what += " only interior facets, and"
                raise InputError(
                    f"{purpose}: {what} no {kind}. Choose a region that has some; "
                    f"the mesh spans {self.grid.describe_extent()}."
                    + (f" A wall is for {ON_WALLS}." if dim == self.grid.tdim else "")
                )
            if anywhere(self.mesh.comm, picked & ~candidates):
                warnings.append(
                    f"{purpose}: the group {part!r} has interior facets too, and only those on the "
                    "boundary are used. For a condition inside, cut the mesh there; else give the "
                    "boundary's part a group of its own."
                )
            selected |= picked & candidates
        return selected

    def _tagged(self, key: object, purpose: str, dim: int) -> Mask:
        if isinstance(key, bool) or not isinstance(key, str | Integral):
            raise InputError(
                f"{purpose}: a {type(key).__name__} is no region. Give a tag, a group name, a "
                "NumPy predicate `lambda x: ...` (not UFL), or a list of these."
            )
        grid = self.grid
        matches = self._matching(key)
        if not any(group.dim == dim for group in matches):
            kind, other = ("cells", "facets") if dim == grid.tdim else ("facets", "cells")
            known = ", ".join(str(group) for group in self.groups if group.dim == dim)
            message = f"{purpose}: the mesh has no group of {kind} {key!r}"
            if matches:
                use = f", for {ON_WALLS}" if other == "facets" else ""
                message += f" (that is a group of {other}{use})"
            if known:
                raise InputError(f"{message}. Its groups of {kind} are {known}.")
            message += f". It has none at all. Tag the mesh, or use a predicate {PREDICATES}"
            if isinstance(key, Integral):
                message += f" A number is a tag, and never the index of one of the {kind}."
            raise InputError(message)
        picked = np.zeros(grid.num_cells if dim == grid.tdim else grid.num_facets, dtype=bool)
        for group in matches:
            if group.dim == dim:
                picked[group.entities[group.entities < picked.size]] = True
        return picked

    def _satisfying(self, predicate: Predicate, purpose: str, dim: int, candidates: Mask) -> Mask:
        entities = np.flatnonzero(candidates)
        corners = self.grid.corners(dim, entities)
        points = np.concatenate([corners.mean(axis=1, keepdims=True), corners], axis=1)
        picked = np.zeros_like(candidates)
        with collective(self.mesh.comm):
            if entities.size:
                holds = call_predicate(predicate, points.reshape(-1, 3), purpose)
                holds = holds.reshape(points.shape[:2])
                picked[entities] = holds[:, 0] | holds[:, 1:].all(axis=1)
        return picked


def _parts(on: Where) -> list[Any]:
    return list(on) if isinstance(on, list | tuple | set | np.ndarray) else [on]


def as_domain(domain: Any) -> Domain:
    """A ``Domain`` from a DOLFINx ``Mesh``, a ``MeshData`` or a ``Domain``."""
    if isinstance(domain, Domain):
        return domain
    if hasattr(domain, "physical_groups"):
        names = {name: tuple(group) for name, group in domain.physical_groups.items()}
        return Domain(domain.mesh, domain.cell_tags, domain.facet_tags, names)
    return Domain(domain)


def _check_mesh(msh: Any) -> None:
    if not isinstance(msh, mesh.Mesh):
        raise InputError(
            f"The domain must be a DOLFINx Mesh or MeshData, or a Domain, not a "
            f"{type(msh).__name__}. For a file, use read_mesh(path)."
        )
    cell = msh.topology.cell_name()
    if cell not in ("triangle", "quadrilateral", "tetrahedron", "hexahedron"):
        raise InputError(
            f"Cells of type {cell} are not supported. Use triangles, quadrilaterals, "
            "tetrahedra or hexahedra."
        )
    if msh.geometry.dim != msh.topology.dim:
        raise InputError(
            "The mesh is a surface in 3D, which is not supported. If it is flat, give it two "
            "coordinates, as read_mesh does."
        )
    if msh.geometry.x.dtype != np.float64:
        raise InputError("The mesh has single-precision coordinates. Create it with float64.")


def call_predicate(predicate: Predicate, points: NDArray[np.float64], purpose: str) -> Mask:
    """Where a user's predicate holds among some rows of coordinates."""
    advice = "It must take points x of shape (3, n) and return n booleans; combine with & and |."
    try:
        holds = np.broadcast_to(predicate(points.T.copy()), len(points))
    except Exception as error:
        raise InputError(f"{purpose}: the predicate failed with {error!r}. {advice}") from error
    if holds.dtype != bool and not (holds.dtype != object and np.isin(holds, (0, 1)).all()):
        raise InputError(f"{purpose}: the predicate returned {holds.dtype} values. {advice}")
    return holds.astype(bool)


def _groups_of(
    msh: mesh.Mesh, tags: mesh.MeshTags | None, argument: str, dim: int, names: Mapping[str, Any]
) -> list[Group]:
    if tags is None:
        return []
    if getattr(tags, "dim", None) != dim or tags.topology is not msh.topology._cpp_object:
        are_facets = getattr(tags, "dim", None) == msh.topology.dim - 1 != dim
        raise InputError(
            f"{argument} must be MeshTags of dimension {dim} on the same mesh."
            + (" These tag facets: write facet_tags= before them." if are_facets else "")
        )
    aliases: dict[Any, list[Any]] = {}
    for name, key in names.items():
        *named_dim, tag = np.ravel(key).tolist() or [None]
        if named_dim in ([], [dim]):
            aliases.setdefault(tag, []).append(name)
    order = np.argsort(tags.values, kind="stable")
    values, entities, groups = tags.values[order], tags.indices[order], []
    for tag in sorted(set(msh.comm.allreduce(np.unique(values).tolist()))):
        own = entities[values.searchsorted(tag) : values.searchsorted(tag, side="right")]
        groups += [Group(dim, tag, name, own) for name in aliases.get(tag, [None])]
    return groups


def _doubtful_names(groups: Sequence[Group], names: Mapping[str, Any]) -> list[str]:
    dimensions = Counter(name for _, name in _first_tags(groups))
    return [
        f"names: {name!r} is the tag {key}, which both cells and facets have, so it names both "
        f"groups. Give (dimension, {key}) to name one."
        for name, key in names.items()
        if dimensions[name] > 1
    ]


def _first_tags(groups: Sequence[Group]) -> dict[tuple[int, str], int]:
    """The tag of the first group with each dimension and name."""
    tags: dict[tuple[int, str], int] = {}
    for group in groups:
        if group.name is not None:
            tags.setdefault((group.dim, group.name), group.tag)
    return tags


def _tags_of(msh: mesh.Mesh, groups: Sequence[Group], dim: int) -> mesh.MeshTags | None:
    members = [group for group in groups if group.dim == dim]
    if not members:
        return None
    entities, first = np.unique(np.concatenate([g.entities for g in members]), return_index=True)
    shared = _first_tags(members)
    own = [g.tag if g.name is None else shared[dim, g.name] for g in members]
    tags = np.repeat(np.array(own, dtype=np.int32), [len(g.entities) for g in members])
    return mesh.meshtags(msh, dim, entities.astype(np.int32), tags[first])
