"""Drawing one field of a ``Scene`` as a colour map, and the markers and legend of all panels.

A "heater" is one of the shapes of a control with ``shapes=``, as the legend calls it.
"""

from typing import TYPE_CHECKING, Any

import numpy as np

from hdg_ocp.plotting.scales import widened
from hdg_ocp.plotting.scene import Scene
from hdg_ocp.runtime.arrays import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

NO_VALUE, OUTLINE, WALL = "0.8", "0.15", "tab:orange"
# The pattern, colour and label for active bounds. This grey shows on dark and light colours.
HATCH, HATCHING, ACTIVE = "///", "0.65", "bound active"
# More heaters than this get no numbers, and more sensors get small marks.
FEW = 20
# A point counts as lying in a slice within this fraction of the slice's size.
NEAR = 0.01
# Labels would overlap if their marks are closer than this fraction of the panel.
CROWDED = 0.04


def draw_map(axes: "Axes", scene: Scene, name: str) -> Any:
    """Draw a field with the domain's outline and the markers. Returns its colour bar's axes."""
    from matplotlib.collections import LineCollection
    from matplotlib.colors import ListedColormap

    is_signed = name not in ("target", "state")
    if is_signed:
        values = [_finite(scene.images[name])]
    else:  # A spike in the target, which no mesh resolves, must not hide the state.
        targets = (scene.images["target"], scene.on_outline)
        values = [_finite(scene.images["state"]), *(_finite(t, trimmed=True) for t in targets)]
    colours = colour_bar(axes, np.concatenate([*values, scene.spans.get(name, [])]), is_signed)

    (left, bottom), (right, top) = scene.bounds
    domain = np.where(np.isnan(scene.images["state"]), np.nan, 0)
    stretch = (right - left) / (top - bottom) * domain.shape[0] / domain.shape[1]
    stretch = 1 if abs(stretch - 1) < 0.01 else stretch
    placing: dict[str, Any] = {"extent": (left, right, bottom, top), "origin": "lower"}
    pixels: dict[str, Any] = {"interpolation": "nearest", "aspect": stretch, **placing}
    image = scene.images[name]
    if np.isnan(image).sum() > np.isnan(domain).sum():
        axes.imshow(domain, cmap=ListedColormap([NO_VALUE]), **pixels)
    axes.imshow(image, **pixels, **colours)
    if (active := scene.active.get(name, np.zeros(1))).any():
        hatched = axes.contourf(active, [0.5, 2], colors="none", hatches=[HATCH], **placing)
        hatched.set(edgecolor=HATCHING, linewidth=0)
        axes.contour(active, [0.5], colors="black", linewidths=0.6, **placing)
        explain_hatching(axes)

    def add_lines(segments: Any, **style: Any) -> None:
        lines = LineCollection(segments, clip_on=False, zorder=3, capstyle="round", **style)
        axes.add_collection(lines)

    add_lines(scene.outline, colors=OUTLINE, linewidths=0.7)
    on_outline = scene.on_outline if name == "target" else np.empty(0)
    if len(known := np.flatnonzero(~np.isnan(on_outline))):
        add_lines(scene.outline[known], colors=OUTLINE, linewidths=7)
        add_lines(scene.outline[known], array=on_outline[known], linewidths=5.5, **colours)
    if name == "state" and not scene.plane.title and scene.walls:
        walls = np.concatenate([wall.corners[..., :2] for wall in scene.walls.values()])
        add_lines(walls, colors=WALL, linewidths=3, label="controlled wall")

    is_missed = not len(known) and np.isnan(image).all()
    axes.set_title(f"{name} (not on this slice)" if is_missed else name)
    margin = 0.025 * min(right - left, (top - bottom) * stretch)
    axes.set_xlim(left - margin, right + margin)
    axes.set_ylim(bottom - margin / stretch, top + margin / stretch)
    _add_marks(axes, scene, name)
    axes.set_xlabel(scene.plane.labels[0])
    axes.set_ylabel(scene.plane.labels[1] + ("" if stretch == 1 else "\n(not to scale)"))
    axes.spines[:].set_visible(False)
    return axes.child_axes[0]


def _finite(values: Array, trimmed: bool = False) -> Array:
    """The finite values. If ``trimmed``, outliers are clipped near the 2 % and 98 % quantiles."""
    known = values[np.isfinite(values)]
    if not (trimmed and known.size):
        return known
    low, high = np.quantile(known, [0.02, 0.98])
    return np.clip(known, low - (high - low) / 2, high + (high - low) / 2)


def _add_marks(axes: "Axes", scene: Scene, name: str) -> None:
    """Mark the heaters on the state's and their control's panel, and the sensors on the state's."""
    for panel, heaters in scene.heaters.items():
        if name in ("state", panel):
            places = scene.plane.coordinates(heaters[:, :3])[:, :2]
            mark_heaters(axes, places, heaters[:, 3], numbered=name == panel)
    if name == "state":
        sensors = scene.plane.coordinates(scene.sensors)
        near = np.abs(sensors[:, 2]) <= NEAR * np.ptp(scene.bounds, axis=0).max()
        size = 6 if len(sensors) <= FEW else 2.5
        _mark(axes, sensors[near, :2], "sensor", "o", "white", size)
        _mark(axes, sensors[~near, :2], "sensor off the slice", "o", "0.6", size * 2 / 3)


def mark_heaters(axes: "Axes", places: Array, amplitudes: Array, numbered: bool = True) -> None:
    """Mark the centre of each shape: with a triangle, or a cross if its amplitude is zero."""
    from scipy.sparse.csgraph import connected_components  # Slow to load.

    size = 7 if len(places) <= FEW else 3
    _mark(axes, places[amplitudes != 0], "heater", "^", WALL, size)
    _mark(axes, places[amplitudes == 0], "heater, off", "X", "white", size)
    if not numbered or not 1 < len(places) <= FEW or places.shape[1] != 2:
        return
    # Heaters may have one centre, as rings do, or lie behind each other. These share a label.
    in_panel = places / np.ptp([axes.get_xlim(), axes.get_ylim()], axis=1)
    is_near = np.abs(in_panel[:, None] - in_panel).max(axis=2) < CROWDED
    count, groups = connected_components(is_near)
    for group in range(count):
        box = {"boxstyle": "round,pad=0.15", "color": "white", "alpha": 0.8}
        style: dict[str, Any] = {"textcoords": "offset points", "fontsize": "small", "bbox": box}
        members = np.flatnonzero(groups == group)
        axes.annotate(", ".join(map(str, members)), places[members[0]], (7, 6), **style)


def _mark(axes: "Axes", places: Array, label: str, marker: str, colour: str, size: float) -> None:
    if len(places):
        edge: dict[str, Any] = {"mec": "black", "mew": size / 8, "clip_on": False, "zorder": 5}
        axes.plot(*places.T, marker, color=colour, markersize=size, label=label, **edge)


def explain_hatching(axes: "Axes") -> None:
    """Add an entry to the figure's legend that says that hatching means an active bound."""
    axes.fill([], [], fill=False, color=HATCHING, hatch=HATCH, label=ACTIVE)


def add_legend(figure: "Figure") -> None:
    """Add one legend below the panels, for the markers of all of them."""
    # A panel with a legend of its own has explained its lines there.
    entries = [axes.get_legend_handles_labels() for axes in figure.axes if not axes.get_legend()]
    if marks := {label: mark for each in entries for mark, label in zip(*each, strict=True)}:
        per_row = int(figure.get_figwidth() / 1.9)
        figure.set_figheight(figure.get_figheight() + 0.3 * np.ceil(len(marks) / per_row))
        style: dict[str, Any] = {"frameon": False, "fontsize": "small", "ncols": per_row}
        figure.legend(marks.values(), marks, loc="outside lower center", **style)


def colour_bar(axes: "Axes", values: Array, is_signed: bool) -> dict[str, Any]:
    """Add a colour bar that spans some values, and return matplotlib's ``norm`` and ``cmap``.

    Signed values get a diverging map centred at zero. Values that differ only by rounding get one
    colour.
    """
    from matplotlib.cm import ScalarMappable
    from matplotlib.colors import Normalize

    if is_signed or not values.size:
        values = np.append(values, 0)
    low, high = widened(values.min(), values.max(), flat=1e-8)
    largest = max(-low, high)
    norm = Normalize(-largest, largest) if is_signed else Normalize(low, high)
    colours: dict[str, Any] = {"norm": norm, "cmap": "RdBu_r" if is_signed else "viridis"}
    # Within the panel's own frame, so that it is as high as the field, whatever its shape.
    width = 0.15 / (axes.get_position().width * axes.figure.get_figwidth())  # type: ignore[union-attr]
    bar_axes = axes.inset_axes((1 + (0.24 if axes.name == "3d" else width), 0, width, 1))
    bar = axes.figure.colorbar(ScalarMappable(**colours), cax=bar_axes)
    bar.ax.set_ylim(low, high)
    bar.formatter.set_powerlimits((-3, 4))  # type: ignore[attr-defined]
    bar.formatter.set_useOffset(False)  # type: ignore[attr-defined]
    bar.ax.yaxis.set_offset_position("left")
    return colours
