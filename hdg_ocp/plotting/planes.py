"""The plane that ``plot`` shows: that of a 2D mesh, or a slice through a 3D mesh."""

from dataclasses import dataclass
from itertools import product
from typing import Any

from mpi4py import MPI

import numpy as np

from hdg_ocp.condensation.grid import Grid
from hdg_ocp.errors import InputError
from hdg_ocp.mesh.region import Region
from hdg_ocp.runtime.arrays import Array, Mask
from hdg_ocp.runtime.parallel import anywhere, collective, format_point

AXES = ("x", "y", "z")
# A slice is moved by this fraction of the mesh's size, so that it never lies in a facet.
NUDGE = 1e-7
# Facets within this fraction lie in the slice. It allows for coordinates in single precision.
THICKNESS = 1e-6


@dataclass(frozen=True)
class Plane:
    """A plane, with orthonormal coordinates whose third is the signed distance from it.

    Attributes:
        frame: The unit vectors to the right, upwards and across the plane, as rows.
        height: The plane's distance from the origin, along its normal.
        labels: The names of the first two coordinates.
        title: A description of the slice for the figure; empty in 2D.
        thickness: The distance within which a facet lies in the slice.
    """

    frame: Array
    height: float = 0.0
    labels: tuple[str, ...] = AXES[:2]
    title: str = ""
    thickness: float = 0.0

    def coordinates(self, points: Array) -> Array:
        """Points in the plane's coordinates: to the right, upwards, and distance from it."""
        return points @ self.frame.T - (0, 0, self.height)

    def holds(self, corners: Array) -> Mask:
        """Which facets lie in the plane, from their corners."""
        return (np.abs(self.coordinates(corners)[..., 2]) <= self.thickness).all(axis=1)

    def cuts(self, corners: Array) -> Mask:
        """Which cells or facets have corners on both sides of the plane."""
        heights = self.coordinates(corners)[..., 2]
        return (heights.min(axis=1) < 0) & (heights.max(axis=1) > 0)


def choose_plane(
    grid: Grid, regions: list[Region], sensors: Array, normal: Any, origin: Any
) -> Plane:
    """The plane to draw. A ``normal`` or ``origin`` of None is chosen to meet the most regions."""
    with collective(grid.comm):
        if grid.tdim == 2 and (normal is not None or origin is not None):
            raise InputError("normal and origin choose a slice in 3D. Leave them out in 2D.")
        if isinstance(normal, str) and normal in AXES:
            normal = np.eye(3)[AXES.index(normal)]
        normals = [] if normal is None else [_vector(normal, "normal", "'x', 'y', 'z' or ")]
        origins = [] if origin is None else [_vector(origin, "origin")]
        if normals and not normals[0].any():
            raise InputError("normal is zero. Give the direction across the slice.")
    if grid.tdim == 2:
        return Plane(np.eye(3))

    low, high = grid.extent()
    corners = [grid.corners(region.dim(grid), region.entities) for region in regions]
    thinnest_first = 2 - np.argsort(
        np.round((high - low) / max(high - low), 3)[::-1], kind="stable"
    )
    normals = normals or list(np.eye(3)[thinnest_first])
    if not origins:
        origins = [np.quantile(sensors, 0.5, axis=0, method="lower")] if len(sensors) else []
        origins += [(low + high) / 2, *(bounding_box(grid.comm, x).mean(axis=0) for x in corners)]

    def is_met(plane: Plane, region: Region, points: Array) -> bool:
        met = plane.cuts(points).any()
        if region.on_boundary:  # A face in the slice shows only from the side of its cells.
            faces = region.entities[plane.holds(points)]
            cells = np.flatnonzero(np.isin(grid.cell_facets, faces).any(axis=1))
            met |= plane.cuts(grid.corners(3, cells)).any()
        return anywhere(grid.comm, met)

    def regions_met(plane: Plane) -> int:
        return sum(is_met(plane, *pair) for pair in zip(regions, corners, strict=True))

    choices = product((1, -1), origins, normals)
    planes = [_slice(across, point, low, high, side) for side, point, across in choices]
    return max(grid.comm.bcast(planes), key=regions_met)


def _vector(given: Any, name: str, alternatives: str = "") -> Array:
    try:
        return np.asarray_chkfinite(given, dtype=np.float64).reshape(3)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be {alternatives}three numbers, not {given!r}.") from None


def bounding_box(comm: MPI.Comm, corners: Array) -> Array:
    """The lowest and the highest corner of the box around all ranks' cells, facets or segments."""
    bounds = np.stack([corners, -corners]).min(axis=(1, 2), initial=np.inf)
    comm.Allreduce(MPI.IN_PLACE, bounds, op=MPI.MIN)
    return np.array([bounds[0], -bounds[1]])


def _slice(normal: Array, origin: Array, low: Array, high: Array, side: int) -> Plane:
    """The plane with a normal through ``origin``, in a mesh with the bounding box low to high.

    It is nudged towards the middle of the box if ``side`` is 1, and away from it if that is -1.
    """
    across = normal / np.linalg.norm(normal)
    nearest = int(np.abs(across).argmax())
    others = [axis for axis in range(3) if axis != nearest]
    # The two other axes, made orthogonal to the normal and to each other.
    q, r = np.linalg.qr(np.column_stack([across, *np.eye(3)[others]]))
    frame = (q * np.sign(np.diag(r))).T[[1, 2, 0]]
    inwards = 1 if across @ ((low + high) / 2 - origin) >= 0 else -1
    height = float(across @ origin + side * inwards * NUDGE * (np.abs(across) @ (high - low)))
    thickness = THICKNESS * (high - low).max()
    if np.count_nonzero(across) == 1:
        labels = tuple(AXES[axis] for axis in others)
        title = f"slice at {AXES[nearest]} = {origin[nearest]:.4g}"
    else:
        labels = tuple(f"along {format_point(axis.round(2) + 0.0)}" for axis in frame[:2])
        title = f"slice through {format_point(origin)} with normal {format_point(normal)}"
    return Plane(frame, height, labels, title, thickness)
