"""Regions that the mesh does not follow, whose error no residual shows."""

import numpy as np

from hdg_ocp.mesh.domain import Domain, Predicate, call_predicate
from hdg_ocp.runtime.parallel import anywhere, collective

# A predicate is tried this share of the way from each vertex to the middle.
INSET = 0.02


def cuts(domain: Domain, predicate: Predicate, on_boundary: bool, name: str) -> bool:
    """Whether a predicate holds in only a part of some cell, or of some boundary facet."""
    if on_boundary and id(predicate) in getattr(domain, "walls", ()):
        return False
    grid, is_cut = domain.grid, np.zeros(0, dtype=bool)
    entities = np.flatnonzero(grid.on_boundary) if on_boundary else np.arange(grid.num_cells)
    corners = grid.corners(grid.tdim - on_boundary, entities)
    middles = corners.mean(axis=1, keepdims=True)
    points = np.concatenate([middles, corners + INSET * (middles - corners)], axis=1)
    with collective(grid.comm):
        if len(entities):
            holds = call_predicate(predicate, points.reshape(-1, 3), name).reshape(points.shape[:2])
            is_cut = holds.any(axis=1) & ~holds.all(axis=1)
    return anywhere(grid.comm, is_cut)
