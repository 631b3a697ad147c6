"""Drawing a boundary control of a ``Scene``: as curves in 2D, and on the wall itself in 3D."""

from typing import TYPE_CHECKING, Any

import numpy as np

from hdg_ocp.plotting.panels import (
    ACTIVE,
    HATCH,
    HATCHING,
    colour_bar,
    explain_hatching,
    mark_heaters,
)
from hdg_ocp.plotting.planes import AXES
from hdg_ocp.plotting.scene import Scene, Wall
from hdg_ocp.runtime.arrays import Array, Indices
from hdg_ocp.runtime.parallel import format_point

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Points closer than this fraction of the wall's size coincide, and a thinner wall is flat.
SAME = 1e-7
# More curves than this get no legend.
MAX_NAMED = 4


def draw_wall(axes: "Axes", scene: Scene, name: str) -> Any:
    """Draw one boundary control, and return the axes that carry its scale of values."""
    wall, heaters = scene.walls[name], scene.heaters.get(name, np.empty((0, 4)))
    extent = np.ptp(wall.corners, axis=(0, 1))
    covered = np.append(wall.values, scene.spans.get(name, []))
    spanned = np.flatnonzero(extent > SAME * extent.max())
    if wall.corners.shape[1] == 2:
        axes.set_title(f"{name} along the wall")
        _draw_curves(axes, wall)
        axes.update_datalim([(0, covered.min()), (0, covered.max())], updatex=False)
        axes.autoscale(axis="y")
    elif len(spanned) == 2:
        (across,) = {0, 1, 2} - set(spanned)
        axes.set_title(f"{name} on the wall {AXES[across]} = {wall.corners[0, 0, across]:.4g}")
        _draw_flat(axes, wall, spanned, covered)
        mark_heaters(axes, heaters[:, spanned], heaters[:, 3])
    else:
        figure, place = axes.figure, axes.get_subplotspec()
        axes.remove()
        axes = figure.add_subplot(place, projection="3d")
        axes.set_title(f"{name} on the wall")
        _draw_in_space(axes, wall, extent, covered)
        mark_heaters(axes, heaters[:, :3], heaters[:, 3])
    return next(iter(axes.child_axes), axes)


def _draw_curves(axes: "Axes", wall: Wall) -> None:
    """Draw a curve for each connected part of a 2D wall, against x, y or the arc length."""
    parts = []
    for segments, ends in _chains(wall.corners):
        points, values = (table[segments[:, None], ends] for table in (wall.corners, wall.values))
        parts.append((points.reshape(-1, 3)[:, :2], values.ravel(), wall.active[segments]))
    extents = np.array([np.ptp(points, axis=0) for points, *_ in parts]).max(axis=0)
    axis = int(extents.argmax()) if extents.min() <= SAME * extents.max() else None
    for points, values, active in parts:
        if axis is None:
            steps = np.linalg.norm(np.diff(points, axis=0, prepend=points[:1]), axis=1)
            along = steps.cumsum()
            label = f"from {format_point(points[0])} via {format_point(points[len(points) // 4])}"
        else:
            along, label = points[:, axis], f"{AXES[1 - axis]} = {points[0, 1 - axis]:.4g}"
        is_named = len(parts) <= MAX_NAMED
        # Dashes tell curves apart that symmetry makes equal.
        dashes = "--" if is_named and len(axes.lines) % 2 else "-"
        axes.plot(along, values, dashes, label=label if is_named else None)
        if active.any():
            style: dict[str, Any] = {"facecolor": "none", "edgecolor": HATCHING, "linewidth": 0}
            place: dict[str, Any] = {
                "where": active.repeat(2),
                "transform": axes.get_xaxis_transform(),
            }
            label = "" if axes.collections else ACTIVE
            axes.fill_between(along, 0, 1, hatch=HATCH, label=label, **place, **style)
    axes.set_xlabel("length along the wall" if axis is None else AXES[axis])
    axes.grid(alpha=0.3)
    if len(parts) <= MAX_NAMED:
        axes.legend(fontsize="small")


def _chains(segments: Array) -> list[tuple[Indices, Indices]]:
    """Link segments into polylines: for each, its segments in order, and each one's direction."""
    from scipy import spatial  # Slow to load.

    points = segments.reshape(-1, 3)
    meeting = spatial.KDTree(points).query_pairs(
        SAME * np.ptp(points, axis=0).max(), output_type="ndarray"
    )
    partner = np.full(len(points), -1)
    partner[meeting] = meeting[:, ::-1]
    # From a free end if there is one, and from the lowest x and y, on any number of ranks.
    is_seen, chains = np.zeros(len(segments), dtype=bool), []
    middles = segments.mean(axis=1).repeat(2, axis=0)
    for end in np.lexsort([middles[:, 1], *points.T[::-1], partner >= 0]):
        chain = []
        while end >= 0 and not is_seen[end // 2]:
            is_seen[end // 2] = True
            chain.append(end)
            end = partner[end ^ 1]
        if chain:
            starts = np.array(chain)
            chains.append((starts // 2, np.column_stack([starts % 2, 1 - starts % 2])))
    return chains


def _draw_flat(axes: "Axes", wall: Wall, spanned: Indices, covered: Array) -> None:
    """Draw a 3D wall face on. It lies in a plane along the two ``spanned`` axes.

    The colour bar spans the values in ``covered``.
    """
    from matplotlib.patches import PathPatch
    from matplotlib.path import Path

    corners = wall.corners[..., spanned]
    triangles = np.arange(wall.values.size).reshape(-1, 3)
    colours = colour_bar(axes, covered, is_signed=True)
    surface: dict[str, Any] = {"triangles": triangles, "shading": "gouraud", "rasterized": True}
    x, y = corners.reshape(-1, 2).T
    axes.tripcolor(x, y, wall.values.ravel(), **surface, **colours)
    if wall.active.any():
        outline = Path.make_compound_path_from_polys(corners[wall.active])
        axes.add_artist(
            PathPatch(outline, fill=False, linewidth=0, edgecolor=HATCHING, hatch=HATCH)
        )
        explain_hatching(axes)
    axes.set(xlabel=AXES[spanned[0]], ylabel=AXES[spanned[1]], aspect="equal", facecolor="0.8")
    axes.margins(0)


def _draw_in_space(axes: Any, wall: Wall, extent: Array, covered: Array) -> None:
    """Draw a 3D wall in perspective, with dots where a bound is active.

    The colour bar spans the values in ``covered``.
    """
    from matplotlib import colormaps
    from mpl_toolkits.mplot3d.art3d import Poly3DCollection

    colours = colour_bar(axes, covered, is_signed=True)
    faces = colormaps[colours["cmap"]](colours["norm"](wall.values.mean(axis=1)))
    # Some shade, since a control of zero is white. Hatching cannot follow a surface in space.
    normals = np.cross(*np.diff(wall.corners, axis=1).swapaxes(0, 1))
    faces[:, :3] *= 0.85 + 0.15 * np.abs(normals[:, 2:]) / np.linalg.norm(normals, axis=1)[:, None]
    axes.add_collection3d(Poly3DCollection(wall.corners, facecolors=faces, antialiased=False))
    if wall.active.any():
        middles = wall.corners[wall.active].mean(axis=1)
        axes.plot(
            *middles[:: len(middles) // 400 + 1].T, ".", color=HATCHING, markersize=1.5, zorder=4
        )
        axes.plot([], [], [], ".", color=HATCHING, markersize=3, label=f"{ACTIVE} on the wall")
    for name, low, size in zip(AXES, wall.corners.min(axis=(0, 1)), extent, strict=True):
        axes.set(**{f"{name}lim": (low, low + size), f"{name}label": name})
    axes.locator_params(nbins=3)
    axes.set_box_aspect(np.maximum(extent, extent.max() / 4), zoom=0.9)
