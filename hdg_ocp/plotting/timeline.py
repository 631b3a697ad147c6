"""``plot`` for a ``Trajectory``: curves over time beside a few snapshots, or an animation."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from hdg_ocp.io.files import checked_path, replacing, writing_to
from hdg_ocp.plotting.figures import make_figure
from hdg_ocp.plotting.fits import parameter_lines
from hdg_ocp.plotting.panels import add_legend, draw_map
from hdg_ocp.plotting.planes import Plane
from hdg_ocp.plotting.scene import Scene, scene_of
from hdg_ocp.plotting.walls import draw_wall
from hdg_ocp.runtime.arrays import Array
from hdg_ocp.runtime.paths import PathLike
from hdg_ocp.solution.sampling import ResultFields, control_name
from hdg_ocp.solution.trajectory import Samples, Trajectory, extremes

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The fractions of the duration at which the snapshots are taken.
SNAPSHOTS = (0.25, 0.5, 0.75, 1)
MAX_FRAMES, FRAME_MILLISECONDS, FRAME_DPI = 41, 150, 72
# More curves than this get no legend.
MAX_NAMED = 6
GUIDES: dict[str, dict[str, Any]] = {
    "target": {"color": "k", "ls": "--", "lw": 1},
    "limit": {"color": "r", "ls": ":"},
}
# A limit is drawn if it comes within this many ranges of the curves.
FAR = 2
# A sensor with more samples than this gets small marks.
FEW_SAMPLES = 40
DEVIATIONS = "readings - measurements"
EXTREMES = ("least", "greatest")


class _Curves(NamedTuple):
    """The curves of one panel, as columns, with any labels and any control's schedule for each.

    Its ``guides`` are the targets and the limits. Its ``samples`` are marked in the colours of
    their sensors' curves.
    """

    values: Array
    labels: Sequence[str] = ()
    schedules: Sequence[str | None] = ()
    guides: Mapping[str, Array] = {}
    samples: Sequence[Samples] = ()


def _ranges(trajectory: Trajectory) -> dict[str, Array]:
    """For the panels that change, the least and the greatest value at each of the times."""
    last = trajectory.last
    ranges = {"state": extremes(trajectory, last.state)}
    if hasattr(last, "adjoint"):
        ranges["adjoint"] = extremes(trajectory, last.adjoint)
    for index, control in enumerate(last.snapshot.controls):
        if not control.is_coefficient:
            ranges[control_name(index)] = extremes(trajectory, control.function, control.region)
    return ranges


def _scene(trajectory: Trajectory, t: float, plane: Plane, ranges: dict[str, Array]) -> Any:
    """The scene at the time t, with colour scales that cover the ``ranges`` of all times."""
    scene = scene_of(ResultFields(trajectory.at(t), "plot"), plane)
    spans = {name: values.ravel() for name, values in ranges.items()}
    return scene and replace(scene, spans=spans | {"target": spans["state"]})


def plot_timeline(
    trajectory: Trajectory, plane: Plane, units: Mapping[str, str], path: PathLike | None
) -> "Figure | None":
    """Draw curves over time in the first row, then target, state and controls at four times."""
    ranges, times = _ranges(trajectory), trajectory.times
    scenes = {t: _scene(trajectory, t, plane, ranges) for t in times[-1] * np.array(SNAPSHOTS)}
    histories = {"state": _Curves(ranges["state"], EXTREMES)}
    if trajectory.readings.size:
        histories["readings"] = _Curves(trajectory.readings, samples=trajectory.samples)
    if trajectory.samples:
        deviations = [replace(own, values=own.readings - own.values) for own in trajectory.samples]
        histories[DEVIATIONS] = _Curves(np.empty((len(times), 0)), samples=deviations)
    of_amplitudes = []
    for index, control in enumerate(trajectory.last.snapshot.controls):
        of_amplitudes += [control.schedule] * control.amplitudes.size
        if not (control.amplitudes.size or control.is_coefficient):
            name = control_name(index)
            histories[name] = _Curves(ranges[name], EXTREMES, [control.schedule] * 2)
    if trajectory.amplitudes.size:
        histories["amplitudes"] = _Curves(trajectory.amplitudes, schedules=of_amplitudes)
    if "total power" in trajectory.guides:
        schedules = {c.schedule for c in trajectory.last.snapshot.controls if not c.is_coefficient}
        total = trajectory.powers.sum(axis=1, keepdims=True)
        histories["total power"] = _Curves(
            total, ["sum"], [*schedules] if len(schedules) == 1 else ()
        )
    for name in histories.keys() & trajectory.guides.keys():
        histories[name] = histories[name]._replace(guides=trajectory.guides[name])
    draw = partial(_draw, times, histories, scenes, units, parameter_lines(trajectory.last))
    return make_figure(trajectory.problem.mesh.comm, draw, path)


def _draw(
    times: Array,
    histories: dict[str, _Curves],
    scenes: dict[float, Scene],
    units: Mapping[str, str],
    parameters: list[str],
    figure: "Figure",
) -> None:
    first = next(iter(scenes.values()))
    first.check_units(units, *histories)
    names = [name for name in first.panels if name != "adjoint"]
    aspect = np.divide(*first.images["state"].shape[::-1])
    width = min(2.4 * aspect**0.5, 5, 4 * aspect)
    # Long panels go below each other, and others side by side.
    places = np.indices((len(names), len(scenes)))
    if aspect > 2:
        places = places[::-1]
    rows, columns = places.max(axis=(1, 2)) + 1
    height = rows * (max(width / aspect, 1) + 0.85)
    figure.set_size_inches(max(columns * (width + 1.5), 3.5 * len(histories)), 2.6 + height)
    parts = figure.add_gridspec(2, 1, height_ratios=[2.4, height])
    cells = parts[0].subgridspec(1, len(histories))
    for place, (name, (curves, labels, schedules, guides, samples)) in enumerate(histories.items()):
        axes = figure.add_subplot(cells[place])
        for index, curve in enumerate(curves.T):
            style = "steps-post" if schedules and schedules[index] == "constant" else "default"
            label = labels[index] if labels else str(index)
            axes.plot(*_through_samples(times, curve, index, samples), label=label, drawstyle=style)
        if guides:
            _draw_guides(axes, times, guides, curves)
        keys = _draw_samples(axes, samples)
        unit = units.get(name, units.get("readings", "") if name == DEVIATIONS else "")
        axes.set(title=name, xlabel="t", ylabel=unit, xlim=times[[0, -1]])
        axes.grid(alpha=0.3)
        if name == DEVIATIONS:
            axes.axhline(0, color="k", lw=0.8)
        elif curves.shape[1] <= MAX_NAMED:
            axes.legend(handles=axes.get_legend_handles_labels()[0] + keys, fontsize="small")
    cells = parts[1].subgridspec(rows, columns)
    for i, name in enumerate(names):
        for j, (t, scene) in enumerate(scenes.items()):
            axes = figure.add_subplot(cells[tuple(places[:, i, j])])
            scale = (draw_wall if name in scene.walls else draw_map)(axes, scene, name)
            scale.set_ylabel(units.get(name, ""))
            axes = figure.axes[-1]  # A curved wall replaces it.
            axes.set_title(f"{axes.get_title()}, t = {t:.4g}", fontsize="medium")
    if lines := [*parameters, *filter(None, [first.plane.title])]:
        figure.suptitle("\n".join(lines))
    add_legend(figure)


def _draw_guides(axes: Any, times: Array, guides: Mapping[str, Array], curves: Array) -> None:
    """Draw targets and limits. A far limit would squash the curves, and is left out."""
    low, high = curves.min(), curves.max()
    for label, columns in guides.items():
        distances = np.fmin.reduce(np.maximum(columns - high, low - columns), axis=0)
        is_near = (distances <= FAR * (high - low)) | (label == "target")
        for index, column in enumerate(columns.T[is_near]):
            is_final = not np.isfinite(column[:-1]).any()
            style: dict[str, Any] = {"marker": "o", "clip_on": False} if is_final else {}
            axes.plot(times, column, label=None if index else label, **GUIDES[label], **style)


def _through_samples(times: Array, curve: Array, sensor: int, samples: Sequence[Samples]) -> Array:
    """The times and values of a sensor's curve, with its readings inside the steps added."""
    points = [np.array([times, curve])]
    for own in samples:
        points += [
            np.array([own.times, inside]) for inside in own.readings.T[own.sensors == sensor]
        ]
    return (joined := np.hstack(points))[:, joined[0].argsort(kind="stable")]


def _draw_samples(axes: Any, samples: Sequence[Samples]) -> list[Any]:
    """Mark each sample, in the colour of its sensor. Returns any entry for the legend."""
    from matplotlib.lines import Line2D  # Slow to load.

    for own in samples:
        for sensor, values in zip(own.sensors, own.values.T, strict=True):
            is_few = np.isfinite(values).sum() <= FEW_SAMPLES
            style = {"ms": 4.5, "mfc": "none"} if is_few else {"ms": 2.5, "mew": 0, "alpha": 0.45}
            axes.plot(
                own.times, values, "o", color=f"C{sensor}", clip_on=False, zorder=1.8, **style
            )
    key = Line2D([], [], color="0.3", ls="", marker="o", ms=4.5, mfc="none", label="measured")
    return [key] if samples else []


def animate(
    trajectory: Trajectory, plane: Plane, draw: Callable[[Scene, "Figure"], None], path: PathLike
) -> "Figure | None":
    """Write a GIF of the figures that ``draw`` makes, at equal intervals. Returns the last one."""
    comm, ranges = trajectory.problem.mesh.comm, _ranges(trajectory)
    frames: list[Any] = []
    with writing_to(comm, path):
        file = checked_path(path, [".gif"])

    def add_frame(t: float, scene: Scene, figure: "Figure") -> None:
        from matplotlib.backends.backend_agg import FigureCanvasAgg
        from PIL import Image  # Matplotlib brings it.

        draw(scene, figure)
        figure.suptitle(f"t = {t:.4g}, {plane.title}" if plane.title else f"t = {t:.4g}")
        figure.set_dpi(FRAME_DPI)
        (canvas := FigureCanvasAgg(figure)).draw()
        frame = Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")
        frames.append(frame.resize(frames[0].size) if frames else frame)

    for t in np.linspace(0, trajectory.times[-1], min(len(trajectory.times), MAX_FRAMES)):
        scene = _scene(trajectory, t, plane, ranges)
        figure = make_figure(comm, partial(add_frame, t, scene), None)
    with writing_to(comm, path):
        if frames:
            with replacing(file) as stream:
                options = {"append_images": frames[1:], "duration": FRAME_MILLISECONDS, "loop": 0}
                frames[0].save(stream, "GIF", save_all=True, **options)
    return figure
