"""The choice of interior facets, and of the side from which they are seen."""

import numpy as np
from ufl.core.expr import Expr

from hdg_ocp.errors import InputError
from hdg_ocp.mesh.domain import Domain, Facets, Predicate, Where, call_predicate
from hdg_ocp.runtime.arrays import Indices, Mask
from hdg_ocp.runtime.parallel import anywhere, collective, sum_shared


def interior_facets(domain: Domain, on: Where, purpose: str) -> Mask:
    """Which of this rank's interior facets ``on`` picks. ``purpose`` names it in errors."""
    grid, parts = domain.grid, list(on) if isinstance(on, list | tuple | set) else [on]
    if on is None or not parts:
        raise InputError(f"{purpose}: say which interior facets, by a group or a predicate.")
    selected = np.zeros(grid.num_facets, dtype=bool)
    for part in parts:
        picked = _picked(domain, part, purpose)
        if not anywhere(grid.comm, picked):
            what = "the predicate holds on" if callable(part) else f"the group {part!r} has"
            raise InputError(
                f"{purpose}: {what} no interior facets. The mesh must follow the interface, and "
                f"the cells on both sides must share it. It spans {grid.describe_extent()}."
            )
        selected |= picked
    return selected


def picks_only_interior_facets(domain: Domain, on: Where, purpose: str) -> bool:
    """Whether ``on`` picks interior facets, and nothing on the boundary."""
    try:
        domain.boundary_facets(on, purpose, warnings=[])
    except InputError:
        try:
            interior_facets(domain, on, purpose)
        except InputError:
            return False
        return True
    return False


def sides_out_of(domain: Domain, facets: Mask, out_of: Where, purpose: str) -> Indices:
    """The (cell, local facet) pairs of those facets that have the cells ``out_of`` on one side."""
    grid, cells = domain.grid, domain.cells(out_of, f"{purpose}: out_of")
    counts = np.bincount(grid.cell_facets[cells].ravel(), minlength=grid.num_facets)
    border = facets & (sum_shared(grid.facet_map, counts) == 1)
    if not anywhere(grid.comm, border):
        raise InputError(
            f"{purpose}: none of these facets has the cells out_of on just one side. Give the "
            "cells that the flux leaves."
        )
    return np.argwhere(border[grid.cell_facets] & cells[:, None])


def _picked(domain: Domain, part: Where, purpose: str) -> Mask:
    if isinstance(part, Facets):
        return part.mask & ~domain.grid.on_boundary
    if callable(part) and not isinstance(part, Expr):
        return _satisfying(domain, part, purpose)
    return domain.facets(part, purpose) & ~domain.grid.on_boundary


def _satisfying(domain: Domain, predicate: Predicate, purpose: str) -> Mask:
    """The interior facets at all of whose vertices a predicate holds, without shortcuts.

    On a round interface it fails at the middles. So it does on a *shortcut* across the corner of a
    flat one, but all vertices of that belong to facets on which it holds at the middle too.
    """
    grid, facets = domain.grid, np.flatnonzero(~domain.grid.on_boundary)
    corners = grid.corners(grid.tdim - 1, facets)
    points = np.concatenate([corners.mean(axis=1, keepdims=True), corners], axis=1)
    holds = np.zeros(points.shape[:2], dtype=bool)
    with collective(grid.comm):
        if facets.size:
            holds = call_predicate(predicate, points.reshape(-1, 3), purpose).reshape(holds.shape)
    vertex_map = grid.mesh.topology.index_map(0)
    vertices, is_flat = grid.connectivity(grid.tdim - 1, 0)[facets], holds.all(axis=1)
    marks = np.zeros(vertex_map.size_local + vertex_map.num_ghosts)
    marks[vertices[is_flat]] = 1
    is_shortcut = (sum_shared(vertex_map, marks) > 0)[vertices].all(axis=1) & ~is_flat
    picked = np.zeros(grid.num_facets, dtype=bool)
    picked[facets] = holds[:, 1:].all(axis=1) & ~is_shortcut
    return sum_shared(grid.facet_map, picked) > 0
