"""Sampling a solution into a ``Scene``: the images, lines and points that ``plot`` draws.

Each rank fills the pixels of its own cells, so neither the data that are gathered nor the time to
draw them grows with the mesh.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np

from hdg_ocp.condensation.grid import Grid
from hdg_ocp.errors import InputError
from hdg_ocp.plotting.planes import Plane, bounding_box
from hdg_ocp.plotting.raster import cut_triangles, pixels_in, subdivide
from hdg_ocp.runtime import compat
from hdg_ocp.runtime.arrays import Array, Indices, Mask
from hdg_ocp.runtime.parallel import anywhere
from hdg_ocp.solution.sampling import ResultFields

PIXELS = 400_000
# A longer domain is drawn compressed.
MAX_ASPECT = 12
# Cells up to these sizes in pixels, and those above, are cut into so many parts along an edge.
CELL_SIZES, LEVELS = (5, 30), {2: (1, 4, 24), 3: (1, 4, 10)}
# The parts of two curved cells do not meet exactly, so each reaches this fraction further.
OVERLAP = 0.05
# Off the middle of a pixel, which would often lie on a facet.
PIXEL_CENTRE = np.array([0.50001, 0.500027])
# More controls than this fraction two panels: one for those in cells, and one for those on walls.
MAX_CONTROLS = 3
# A wall is cut into about so many simplices, unless it has more facets.
WALL_PARTS = 6000


class Wall(NamedTuple):
    """A boundary control, sampled on small segments (2D) or triangles (3D).

    For each of them it holds the corners, the control's values there, and whether a bound is
    active.
    """

    corners: Array
    values: Array
    active: Mask


@dataclass(frozen=True)
class Scene:
    """The data of one figure, as arrays on the first rank. A field is NaN where it has no value.

    Each dict has the names of panels, such as ``"state"`` or ``"control_1"``, as its keys.

    Attributes:
        panels: The names of the panels, in order.
        plane: The plane that is shown, with its coordinates.
        bounds: The lower left and the upper right corner of the images.
        images: The fields, by row and column of pixels.
        active: The pixels at which a bound on the control or the state is active.
        outline: The domain's boundary in the plane, by segment, end and coordinate.
        on_outline: The boundary target on each segment of the outline.
        walls: The controls on the boundary.
        heaters: A row for each shape of a control: three coordinates of its centre, its amplitude.
        sensors: The three coordinates of each sensor.
        spans: Further values that the colour bars must cover, so that all times share a scale.
    """

    panels: list[str]
    plane: Plane
    bounds: Array
    images: dict[str, Array]
    active: dict[str, Mask]
    outline: Array
    on_outline: Array
    walls: dict[str, Wall]
    heaters: dict[str, Array]
    sensors: Array
    spans: dict[str, Array] = field(default_factory=dict)

    def check_units(self, units: Any, *others: str) -> None:
        """Refuse ``units`` unless it is a dict whose keys are panels or among ``others``."""
        names = [*dict.fromkeys([*self.panels, *others])]
        if not isinstance(units, Mapping) or not units.keys() <= set(names):
            raise InputError(f"units must be a dict with keys out of {names}, not {units!r}.")


def scene_of(fields: ResultFields, plane: Plane) -> Scene | None:
    """Sample a solution's fields in a plane. Collective; ranks other than 0 get None."""
    grid, comm = fields.grid, fields.grid.comm
    outline, on_outline = _boundary(fields, plane)
    bounds = bounding_box(comm, outline)
    extent = bounds[1] - bounds[0]
    if not (extent > 0).all():
        raise InputError(
            f"The {plane.title} misses the mesh, which lies in {grid.describe_extent()}. "
            "Give an origin inside it."
        )
    aspect = np.clip(extent[0] / extent[1], 1 / MAX_ASPECT, MAX_ASPECT)
    shape = np.sqrt([PIXELS * aspect, PIXELS / aspect]).astype(int)
    groups = _control_panels(fields)
    on_walls = {p for p, names in groups.items() if fields.controls[names[0]].region.on_boundary}
    walls = {panel: _wall(fields, groups[panel]) for panel in groups if panel in on_walls}
    in_cells = {panel: names for panel, names in groups.items() if panel not in on_walls}
    cells: Indices = np.arange(grid.num_cells)
    if grid.tdim == 3:
        cells = _near_plane(fields, plane.coordinates(grid.corners(3, cells)))
    paint = partial(_images, grid, plane, bounds, shape)
    images = paint(grid.tdim, cells, partial(_in_cells, fields, in_cells))
    on_faces = {}
    if grid.tdim == 3 and any(target.region.on_boundary for target in fields.targets):
        facets = np.unique(grid.cell_facets[cells])
        if anywhere(comm, in_plane := plane.holds(grid.corners(2, facets))):
            on_faces = paint(2, facets[in_plane], partial(_on_facets, fields))
    outline, on_outline = _gathered(comm, outline, on_outline)
    walls = {panel: Wall(*_gathered(comm, *wall)) for panel, wall in walls.items()}
    if comm.rank != 0:
        return None
    for name, image in on_faces.items():
        images[name] = np.where(np.isnan(image) | np.isnan(images["state"]), images[name], image)
    active = {panel: images.pop(f"{panel} active") > 0.5 for panel in in_cells}
    active["state"] = np.abs(images.get("multiplier", np.zeros(1))) > 0
    rest = [name for name in ("adjoint", "multiplier") if name in images]
    first = ["target", "state"] if fields.targets else ["state"]
    panels = [*first, *groups, *rest]
    heaters = {
        panel: np.vstack(
            [np.c_[c.centres, c.amplitudes] for c in (fields.controls[n] for n in names)]
        )
        for panel, names in groups.items()
    }
    return Scene(
        panels, plane, bounds, images, active, outline, on_outline, walls, heaters, fields.sensors
    )


def _gathered(comm: MPI.Comm, *tables: Any) -> list[Any]:
    """Each array concatenated over the ranks, on rank 0. Other ranks keep their own rows."""
    return [np.concatenate(part) for part in zip(*(comm.gather(tables) or [tables]), strict=True)]


def _control_panels(fields: ResultFields) -> dict[str, list[str]]:
    """The controls that each panel shows."""
    panels: dict[str, list[str]] = {}
    for name, control in fields.controls.items():
        shared = "controls" if control.region.on_boundary else "controls in cells"
        panels.setdefault(shared if len(fields.controls) > MAX_CONTROLS else name, []).append(name)
    return panels


def _summed(fields: ResultFields, names: list[str], entities: Indices, points: Array) -> Array:
    """The sum of some controls, and how many of them are at a bound, by entity and point."""
    total = np.full((len(entities), len(points), 2), np.nan)
    for name in names:
        values = fields.exact_control(name, entities, points)
        total = np.where(np.isnan(total), values, total + np.nan_to_num(values))
    return total


def _wall(fields: ResultFields, names: list[str]) -> Wall:
    """This rank's part of the wall on which some controls act."""
    grid, dim = fields.grid, fields.grid.tdim - 1
    mask = np.any([fields.controls[name].region.mask for name in names], axis=0)
    facets = grid.cell_facets[mask[grid.cell_facets]]
    level = int(np.clip((WALL_PARTS / grid.comm.allreduce(len(facets))) ** (1 / dim), 1, 16))
    points, simplices = subdivide(grid.facet_type, level)
    table = [grid.push_forward(dim, facets, points), _summed(fields, names, facets, points)]
    parts = np.concatenate(table, axis=2)[:, simplices].reshape(-1, dim + 1, 5)
    return Wall(parts[..., :3], parts[..., 3], parts[..., 4].all(axis=1))


def _in_cells(
    fields: ResultFields, controls: dict[str, list[str]], cells: Indices, points: Array
) -> dict[str, Array]:
    """The fields of the figure that live on cells."""
    arrays = {"target": fields.target(cells, points, on_facets=False)}
    for name in ("state", "adjoint", "multiplier"):
        if name in fields.functions:
            arrays[name] = fields.function(name, cells, points)
    for panel, names in controls.items():
        arrays[panel], arrays[f"{panel} active"] = np.dsplit(
            _summed(fields, names, cells, points), 2
        )
    return arrays


def _on_facets(fields: ResultFields, facets: Indices, points: Array) -> dict[str, Array]:
    """The fields of the figure that show on facets which lie in the slice."""
    return {"target": fields.target(facets, points, on_facets=True)}


def _boundary(fields: ResultFields, plane: Plane) -> tuple[Array, Array]:
    """This rank's segments of the boundary, and the target at their midpoints."""
    grid = fields.grid
    facets = grid.cell_facets[grid.on_boundary[grid.cell_facets]]
    if grid.tdim == 3:
        facets = facets[_near_plane(fields, plane.coordinates(grid.corners(2, facets)))]
    level = int(np.clip(2000 // max(grid.comm.allreduce(len(facets)), 1), 2, 16))
    points, simplices = subdivide(grid.facet_type, level)
    x = plane.coordinates(grid.push_forward(grid.tdim - 1, facets, points))
    table = np.concatenate([x, fields.target(facets, points, on_facets=True)], axis=2)
    segments = table[:, simplices].reshape(-1, grid.tdim, table.shape[2])
    if grid.tdim == 3:
        segments = cut_triangles(segments)
    return segments[..., :2], segments[..., 3].mean(axis=1)


def _near_plane(fields: ResultFields, corners: Array) -> Indices:
    """The cells or facets that the plane may cut. Curved ones bulge beyond their vertices."""
    is_straight = compat.coordinate_element(fields.grid.mesh).degree == 1
    bulge = 0 if is_straight else np.ptp(corners, axis=1).max(axis=1) / 2
    heights = corners[..., 2]
    return np.flatnonzero((heights.min(axis=1) <= bulge) & (heights.max(axis=1) >= -bulge))


def _images(
    grid: Grid,
    plane: Plane,
    bounds: Array,
    shape: Indices,
    dim: int,
    entities: Indices,
    sample: Callable[[Indices, Array], dict[str, Array]],
) -> dict[str, Array]:
    """Rasterise fields on cells, or on facets that lie in the plane. Only rank 0 gets the images.

    ``sample`` gives the fields by name, at reference points of some of the ``entities``, whose
    dimension is ``dim``. A pixel takes its values from the simplex in which it lies deepest: its
    depth is its least barycentric coordinate there.
    """
    cell_type = grid.cell_type if dim == grid.tdim else grid.facet_type
    scale = shape / (bounds[1] - bounds[0])
    corners = plane.coordinates(grid.corners(dim, entities))
    sizes = (np.ptp(corners[..., :2], axis=1) * scale).max(axis=1)
    levels = np.array(LEVELS[dim])[np.searchsorted(CELL_SIZES, sizes)]

    names = list(sample(entities[:0], subdivide(cell_type, 1)[0]))
    depth, values = np.full(shape.prod(), -np.inf), np.full((shape.prod(), len(names)), np.nan)
    for level in LEVELS[dim]:
        if not anywhere(grid.comm, levels == level):
            continue
        alike = entities[levels == level]
        points, simplices = subdivide(cell_type, level)
        arrays = sample(alike, points)
        table = np.concatenate([arrays[name] for name in names], axis=2)
        x = plane.coordinates(grid.push_forward(dim, alike, points))[..., :dim]
        x[..., :2] = (x[..., :2] - bounds[0]) * scale - PIXEL_CENTRE
        slack = 1e-9 if grid.is_affine else OVERLAP
        for pixels, found, weights in pixels_in(
            x[:, simplices].reshape(-1, dim + 1, dim), shape, slack
        ):
            cell, part = np.divmod(found, len(simplices))
            convex = np.maximum(weights, 0)
            convex /= convex.sum(axis=1, keepdims=True)
            mixed = np.einsum("pv,pvf->pf", convex, table[cell[:, None], simplices[part]])
            _keep_deepest(depth, values, pixels, weights.min(axis=1), mixed)
    painted = np.flatnonzero(np.isfinite(depth))
    if (parts := grid.comm.gather((painted, depth[painted], values[painted]))) is None:
        return {}
    for theirs in parts[1:]:
        _keep_deepest(depth, values, *theirs)
    return dict(zip(names, values.T.reshape(-1, *shape[::-1]), strict=True))


def _keep_deepest(
    depth: Array, values: Array, pixels: Indices, new_depth: Array, new: Array
) -> None:
    """Update ``depth`` and ``values`` at those ``pixels`` that lie deeper in a new simplex."""
    np.maximum.at(depth, pixels, new_depth)
    wins = depth[pixels] == new_depth
    values[pixels[wins]] = new[wins]
