"""One figure of the target, the state, the control and the adjoint."""

from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from hdg_ocp.output.fields import Result, ResultFields
from hdg_ocp.output.figures import make_figure
from hdg_ocp.output.files import PathLike
from hdg_ocp.output.planes import choose_plane
from hdg_ocp.output.scene import Scene, scene_of
from hdg_ocp.runtime.arrays import Array
from hdg_ocp.runtime.parallel import parallel_work

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

PANELS = ("target", "state", "control", "adjoint")
# Panels that are more oblong than this go into one row or column.
OBLONG = 2.2
NO_VALUE, OUTLINE = "0.8", "0.15"


def plot(
    solution: Result,
    path: PathLike | None = None,
    *,
    normal: str | Sequence[float] | None = None,
    origin: Sequence[float] | None = None,
) -> "Figure | None":
    """Draw the target, the state, the control and the adjoint; in 3D, on a slice.

    All ranks call it, and it needs no display. Target and state share a colour scale. Parts of the
    domain that are not observed, or not controlled, are grey.

    Args:
        solution: What ``solve``, ``solve_state`` or ``postprocess`` returned.
        path: Where to save the figure, in any format that matplotlib knows.
        normal: The direction across the slice: ``"x"``, ``"y"``, ``"z"`` or a vector.
        origin: A point of the slice. By default the slice goes through the middle of the mesh and
            across its thinnest axis, unless it would then miss a target or the control.

    Returns:
        The figure on rank 0, and None on the others.
    """
    fields = ResultFields(solution, "plot")
    grid = fields.grid
    regions = [target.region for target in fields.targets]
    regions += [control.region for control in fields.controls.values()]
    with parallel_work(grid.comm):
        scene = scene_of(fields, choose_plane(grid, regions, normal, origin))
    return make_figure(grid.comm, partial(_draw, scene), path)


def _draw(scene: Any, figure: "Figure") -> None:
    names = [name for name in PANELS if name in scene.images | scene.on_outline]
    rows, columns = scene.images["state"].shape
    panels = _arrange(figure, len(names), columns / rows)
    for name, axes in zip(names, panels, strict=True):
        _draw_panel(axes, scene, name)
    if scene.plane.title:
        figure.suptitle(scene.plane.title)


def _arrange(figure: "Figure", count: int, aspect: float) -> list["Axes"]:
    """Size the figure for panels of one shape."""
    columns = 1 if aspect > OBLONG else count if aspect < 1 / OBLONG else 2
    rows = count // columns
    width = min(3.4 * aspect**0.5, 8.5, 5.5 * aspect)
    height = width / aspect
    figure.set_size_inches(columns * (width + 1.15) + 0.6, rows * (height + 0.45) + 0.75)
    figure.set_layout_engine("compressed")
    return list(figure.subplots(rows, columns, sharex=True, sharey=True, squeeze=False).flat)


def _draw_panel(axes: "Axes", scene: Scene, name: str) -> None:
    from matplotlib.cm import ScalarMappable
    from matplotlib.collections import LineCollection
    from matplotlib.colors import ListedColormap, Normalize

    is_signed = name in ("control", "adjoint")
    low, high = _range(scene, [name] if is_signed else ["target", "state"], is_signed)
    largest = max(-low, high)
    norm = Normalize(-largest, largest) if is_signed else Normalize(low, high)
    colours: dict[str, Any] = {"norm": norm, "cmap": "RdBu_r" if is_signed else "viridis"}

    (left, bottom), (right, top) = scene.bounds
    domain = np.where(np.isnan(scene.images["state"]), np.nan, 0)
    stretch = (right - left) / (top - bottom) * domain.shape[0] / domain.shape[1]
    stretch = 1 if abs(stretch - 1) < 0.01 else stretch
    placing: dict[str, Any] = {
        "extent": (left, right, bottom, top),
        "origin": "lower",
        "interpolation": "nearest",
        "aspect": stretch,
    }
    image = scene.images.get(name, domain * np.nan)
    if np.isnan(image).sum() > np.isnan(domain).sum():
        axes.imshow(domain, cmap=ListedColormap([NO_VALUE]), **placing)
    axes.imshow(image, label=name, **placing, **colours)

    def add_lines(segments: Any, **style: Any) -> None:
        axes.add_collection(LineCollection(segments, clip_on=False, zorder=3, **style))

    add_lines(scene.outline, colors=OUTLINE, linewidths=0.7, capstyle="round", label="outline")
    values = scene.on_outline.get(name, np.empty(0))
    if len(known := np.flatnonzero(~np.isnan(values))):
        segments = scene.outline[known]
        add_lines(segments, colors=OUTLINE, linewidths=7, capstyle="round")
        add_lines(
            segments, array=values[known], linewidths=5.5, capstyle="round", label=name, **colours
        )

    is_missed = not len(known) and np.isnan(image).all()
    axes.set_title(f"{name} (not on this slice)" if is_missed else name)
    margin = 0.025 * min(right - left, (top - bottom) * stretch)
    axes.set_xlim(left - margin, right + margin)
    axes.set_ylim(bottom - margin / stretch, top + margin / stretch)
    axes.set_xlabel(scene.plane.labels[0])
    axes.set_ylabel(scene.plane.labels[1] + ("" if stretch == 1 else "\n(not to scale)"))
    axes.label_outer()
    axes.spines[:].set_visible(False)

    rows, columns = domain.shape
    slenderness = 20 * min(1, (rows / columns) ** 0.5) * max(1, (rows / columns) ** 0.25)
    bar = axes.figure.colorbar(ScalarMappable(**colours), ax=axes, aspect=slenderness, pad=0.03)
    bar.ax.set_ylim(low, high)
    bar.formatter.set_powerlimits((-3, 4))  # type: ignore[attr-defined]
    bar.ax.yaxis.set_offset_position("left")


def _range(scene: Scene, names: list[str], with_zero: bool) -> tuple[float, float]:
    """The ends of a colour bar. Rounding errors in a constant field do not show."""
    parts = [np.zeros(int(with_zero))]
    for table in (scene.images, scene.on_outline):
        for name in table.keys() & names:
            known = table[name][np.isfinite(table[name])]
            # A spike in the target, which no mesh resolves, must not hide the state.
            is_trimmed = name == "target" and known.size
            parts.append(np.quantile(known, [0.02, 0.98]) if is_trimmed else known)
    values: Array = np.concatenate(parts)
    low, high = (values.min(), values.max()) if values.size else (0, 0)
    if high - low > 1e-8 * max(-low, high):
        return low, high
    spread = abs(high) / 10 or 1
    return low - spread, high + spread
