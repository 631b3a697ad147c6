"""``plot_convergence`` and ``plot_trade_off``: curves that compare several solves."""

from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from itertools import cycle
from typing import TYPE_CHECKING, Any, TypeAlias

from mpi4py import MPI

import numpy as np

from hdg_ocp.errors import InputError
from hdg_ocp.plotting.figures import make_figure
from hdg_ocp.plotting.scales import FLAT, stacked, widened
from hdg_ocp.runtime.arrays import Array
from hdg_ocp.runtime.parallel import collective
from hdg_ocp.runtime.paths import PathLike
from hdg_ocp.solution.results import StateSolution
from hdg_ocp.solution.trajectory import Trajectory

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Errors: TypeAlias = Sequence[Mapping[str, float]]
# For each label, an array with two rows: the mesh sizes n, and the errors.
Curves: TypeAlias = dict[str, Array]

MARKERS = "os^Dv<>"
# The height of a line of labels, and of what lies above and below a panel, in inches.
LINE, FRAME = 0.17, 0.8
# The share of a panel that stays free at its edges, and that of its width beside the labels.
MARGIN, CURVE_WIDTH = 0.06, 0.7


def plot_convergence(
    sizes: Sequence[float] | Mapping[Any, Sequence[float]],
    errors: Errors | Mapping[Any, Errors],
    path: PathLike | None = None,
    *,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> "Figure | None":
    """Draw errors against 1/n, with the order observed between the two finest meshes.

    Args:
        sizes: The number n of cells along an edge of each mesh; or a dict of such lists, with the
            labels of ``errors``.
        errors: For each mesh, a dict of errors as ``Manufactured.errors`` returns it. A dict from
            labels, such as ``"k = 1"``, to such lists gives a panel for each kind of error.
        path: Where to save the figure.
        comm: The ranks that call it.

    Returns:
        The figure on rank 0, and None on the others.
    """
    with collective(comm):
        if not isinstance(errors, Mapping):
            panels = {"": _curves(sizes, errors, "errors")}
        else:
            panels = {}
            for label, rows in errors.items():
                ns = sizes.get(label, ()) if isinstance(sizes, Mapping) else sizes
                for name, curve in _curves(ns, rows, f"errors[{label!r}]").items():
                    panels.setdefault(name, {})[str(label)] = curve
        if not panels:
            raise InputError("errors is empty. Give a dict of errors for each mesh.")
    return make_figure(comm, partial(_draw_convergence, panels), path)


def _curves(sizes: Any, rows: Any, name: str) -> Curves:
    """A curve for each key of the dicts in ``rows``, checked. ``name`` is for errors."""
    try:
        n = np.array(sizes, dtype=np.float64, ndmin=1)
        columns = {key: np.array([row[key] for row in rows], np.float64) for key in dict(rows[0])}
    except (LookupError, TypeError, ValueError):
        columns = {}
    if not columns:
        raise InputError(
            f"sizes must be a list of numbers, and {name} a list of dicts of numbers with the same "
            "keys, such as [8, 16] and [{'y': 0.04}, {'y': 0.01}]."
        )
    if n.shape != (len(rows),) or len(set(n)) < len(n) or not (np.isfinite(n) & (n > 0)).all():
        raise InputError(
            f"{name} has {len(rows)} entries, so give as many different positive sizes, "
            f"not {n.tolist()}."
        )
    for key, values in columns.items():
        if values.shape != n.shape or not (np.isfinite(values) & (values >= 0)).all():
            raise InputError(f"{name} has {key} = {values.tolist()}. Give finite numbers >= 0.")
    return {str(key): np.stack([n, values])[:, np.argsort(n)] for key, values in columns.items()}


def _draw_convergence(panels: dict[str, Curves], figure: "Figure") -> None:
    columns = 2 if len(panels) == 4 else min(len(panels), 3)
    rows = -(-len(panels) // columns)
    figure.set_size_inches(max(3.9 * columns, 5.5), max(3.5 * rows, 4.2))
    for index, (title, curves) in enumerate(panels.items(), start=1):
        axes = figure.add_subplot(rows, columns, index, title=title, xlabel="1/n", ylabel="error")
        _logarithmic(axes)
        for (label, curve), marker in zip(curves.items(), cycle(MARKERS)):
            n, error = curve[:, curve[1] > 0]
            if len(n) > 1:
                label += f": order {np.log(error[-2] / error[-1]) / np.log(n[-1] / n[-2]):.2f}"
            elif len(n) == 0:
                label += ": zero"
            axes.plot(1 / n, error, marker=marker, fillstyle="none", label=label)
        ticks = _well_apart(np.unique(np.concatenate([curve[0] for curve in curves.values()])))
        axes.set_xticks(1 / ticks, [f"1/{n:g}" for n in ticks])
        axes.set_xticks([], minor=True)
        axes.legend(fontsize="small")


def _well_apart(sizes: Array) -> Array:
    """Some of the increasing sizes, each a seventh of their logarithmic range beyond the last."""
    kept, factor = [sizes[0]], (sizes[-1] / sizes[0]) ** (1 / 7)
    for size in sizes[1:]:
        if size >= factor * kept[-1]:
            kept.append(size)
    return np.array(kept)


def plot_trade_off(
    solutions: Iterable[StateSolution], path: PathLike | None = None
) -> "Figure | None":
    """Draw the misfit against the control's L2 norm, with each point labelled by its gamma.

    Args:
        solutions: Solutions of one problem for several values of gamma. All their ranks call it.
        path: Where to save the figure.

    Returns:
        The figure on rank 0, and None on the others.
    """
    given = list(solutions) if isinstance(solutions, Iterable) else []
    if not given or not all(isinstance(solution, StateSolution | Trajectory) for solution in given):
        raise InputError("plot_trade_off takes a list of what solve returns, one for each gamma.")
    points = [
        (s.gamma, np.sqrt(2 * s.cost_parts["control"] / s.gamma), s.cost_parts["misfit"])
        for s in given
    ]
    draw = partial(_draw_trade_off, np.array(sorted(points)))
    return make_figure(given[0].problem.mesh.comm, draw, path)


def _draw_trade_off(points: Array, figure: "Figure") -> None:
    gammas, norms, misfits = points.T
    height = max(4.4, FRAME + 1.5 * LINE * len(points))
    figure.set_size_inches(6, height)
    axes = figure.add_subplot(
        xlabel=r"control  $\|u\|_{L^2}$", ylabel=r"misfit  $\frac{1}{2}\|y - y_d\|^2$"
    )
    # A logarithmic axis would lose a control that vanishes, and has no ticks in a narrow range.
    _logarithmic(axes, *(0 < 3 * values.min() < values.max() for values in (norms, misfits)))
    axes.plot(norms, misfits, marker="o")
    axes.set_xlim(*widened(norms.min(), norms.max(), FLAT))
    axes.set_ylim(*widened(misfits.min(), misfits.max(), FLAT))
    if axes.get_xscale() == "linear":
        axes.locator_params(axis="x", nbins=4)
        axes.ticklabel_format(axis="x", useOffset=False)
    labels = [rf"$\gamma$ = {gamma:.3g}" for gamma in gammas]
    _label_curve(axes, points[:, 1:], labels, gap=LINE / (height - FRAME))


def _label_curve(axes: "Axes", points: Array, labels: list[str], gap: float) -> None:
    """Label the points of a falling curve on its free upper right, and widen the limits for that.

    Labels are raised until they are the share ``gap`` of the panel's height apart, and a line joins
    each to its point.
    """
    from matplotlib.collections import LineCollection

    to_panel = axes.transScale + axes.transLimits
    y = to_panel.transform(points)[:, 1]
    # Points at one height, to the eye, keep their order.
    order = np.argsort(y.round(2), kind="stable")
    above = gap * np.arange(len(y), 0, -1)
    squeeze = min(1, ((1 - 2 * MARGIN - above) / np.maximum(y[order], MARGIN)).min())
    corners = np.array([(-MARGIN, -MARGIN), (1 - MARGIN, 1 - MARGIN)]) / (CURVE_WIDTH, squeeze)
    limits = to_panel.inverted().transform(corners)
    axes.set(xlim=limits[:, 0], ylim=limits[:, 1])

    x, y = to_panel.transform(points).T
    y[order] = stacked(y[order] + gap / 2, gap)
    places = to_panel.inverted().transform(np.column_stack([x + 0.04, y]))
    lines = list(np.stack([points, places], axis=1))
    axes.add_collection(LineCollection(lines, colors="0.6", linewidths=0.6), autolim=False)
    for label, place in zip(labels, places, strict=True):
        axes.annotate(label, place, (2, 0), textcoords="offset points", size="small", va="center")


def _logarithmic(axes: "Axes", x: bool = True, y: bool = True) -> None:
    axes.set(xscale="log" if x else "linear", yscale="log" if y else "linear")
    axes.grid(color="0.9")
