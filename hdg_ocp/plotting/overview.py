"""``plot``: one figure of a solution's target, state, controls and adjoint.

It chooses a plane (planes.py), samples the fields there (scene.py), and draws a panel for each
(panels.py, walls.py). A trajectory goes on to timeline.py.
"""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

from hdg_ocp.condensation.broken import values_of
from hdg_ocp.mesh.region import Region
from hdg_ocp.plotting.figures import make_figure
from hdg_ocp.plotting.fits import NO_FIT, Fit, draw_fit, fit_of
from hdg_ocp.plotting.panels import add_legend, draw_map
from hdg_ocp.plotting.planes import choose_plane
from hdg_ocp.plotting.scene import scene_of
from hdg_ocp.plotting.timeline import animate, plot_timeline
from hdg_ocp.plotting.walls import draw_wall
from hdg_ocp.runtime.parallel import anywhere, parallel_work
from hdg_ocp.runtime.paths import PathLike
from hdg_ocp.solution.sampling import Result, ResultFields
from hdg_ocp.solution.trajectory import Trajectory

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Panels that are more oblong than this go into one row or column.
OBLONG = 2.2


def plot(
    solution: Result | Trajectory,
    path: PathLike | None = None,
    *,
    normal: str | Sequence[float] | None = None,
    origin: Sequence[float] | None = None,
    units: Mapping[str, str] | None = None,
) -> "Figure | None":
    """Draw the target, the state, the controls and the adjoint; in 3D, on a slice.

    All ranks call it, and it needs no display. Target and state share a colour scale. Parts of the
    domain that are not observed, or not controlled, are grey. Sensors and heaters are marked, and
    hatching shows where a bound is active. A wall's control is a curve in 2D, and is drawn on the
    wall itself in 3D. A slice that lies in a face shows the target on that face.

    Parameters stand in the title, and a fit to sensors gets a panel of readings and measurements.
    A ``Trajectory`` gives its histories and four snapshots, or for a ``.gif`` path an animation.

    Args:
        solution: The result of ``solve``, ``solve_state`` or ``postprocess``.
        path: Where to save the figure, in any format that matplotlib knows.
        normal: The direction across the slice: ``"x"``, ``"y"``, ``"z"`` or a vector.
        origin: A point of the slice. By default the slice goes through the middle of the sensors,
            or else of the mesh, and across its thinnest axis, unless it would then miss a target,
            a control or an active bound.
        units: Labels for the scales of some panels, as in ``{"state": "K", "control": "W/m^3"}``.

    Returns:
        The figure on rank 0, and None on the others.
    """
    now = solution.at(solution.times[-1]) if isinstance(solution, Trajectory) else solution
    fields = ResultFields(now, "plot")
    grid = fields.grid
    with parallel_work(grid.comm):
        plane = choose_plane(grid, _regions_of_interest(fields), fields.sensors, normal, origin)
        if isinstance(solution, Trajectory):
            if not str(path).lower().endswith(".gif"):
                return plot_timeline(solution, plane, units or {}, path)
            return animate(solution, plane, lambda s, f: _draw(s, units or {}, f), path or "")
        scene = scene_of(fields, plane)
    return make_figure(grid.comm, partial(_draw, scene, units or {}, fit=fit_of(solution)), path)


def _regions_of_interest(fields: ResultFields) -> list[Region]:
    """The regions that a slice should meet: targets, controls in cells, and active state bounds."""
    regions = [target.region for target in fields.targets]
    regions += [c.region for c in fields.controls.values() if not c.region.on_boundary]
    if "multiplier" in fields.functions:
        active = values_of(fields.functions["multiplier"], slice(fields.grid.num_cells))[:, 0] != 0
        if anywhere(fields.grid.comm, active):
            regions.append(Region(active))
    return regions


def _draw(scene: Any, units: Mapping[str, str], figure: "Figure", fit: Fit = NO_FIT) -> None:
    scene.check_units(units)
    rows, columns = scene.images["state"].shape
    panels = _arrange(figure, len(scene.panels) + bool(len(fit.measurements)), columns / rows)
    if len(fit.measurements):
        draw_fit(panels.pop(), fit, units.get("state", ""))
    for name, axes in zip(scene.panels, panels, strict=True):
        scale = (draw_wall if name in scene.walls else draw_map)(axes, scene, name)
        scale.set_ylabel(units.get(name, ""))
    if lines := [*fit.parameters, *filter(None, [scene.plane.title])]:
        figure.suptitle("\n".join(lines))
    add_legend(figure)


def _arrange(figure: "Figure", count: int, aspect: float) -> list["Axes"]:
    """Size the figure, and add ``count`` panels whose width is ``aspect`` times their height."""
    if aspect > OBLONG:
        columns = 2 if count > 5 else 1
    else:
        columns = count if aspect < 1 / OBLONG or count < 4 else -(-count // 2)
    rows = -(-count // columns)
    width = min(3.4 * aspect**0.5, 8.5, 5.5 * aspect)
    height = max(width / aspect, 1)
    figure.set_size_inches(columns * (width + 1.5) + 0.2, rows * (height + 0.85) + 0.35)
    figure.set_layout_engine("constrained", w_pad=0.1)
    return [figure.add_subplot(rows, columns, place + 1) for place in range(count)]
