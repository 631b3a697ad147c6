"""Figures are checked by what they hold: their panels, pixels, lines and labels."""

import sys
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from dolfinx import mesh
from matplotlib.collections import LineCollection
from matplotlib.image import imread
from result_samples import (
    CELLS,
    COMM,
    box,
    contents,
    curved,
    evaluate,
    made_up,
    polynomial,
    prepare,
    solved,
    with_every_term,
    with_flux_control,
)

import hdg_ocp as hdg
from hdg_ocp.plotting.curves import _draw_trade_off
from hdg_ocp.plotting.figures import make_figure
from hdg_ocp.plotting.panels import mark_heaters
from hdg_ocp.runtime.parallel import collective

PANELS = ["target", "state", "control", "adjoint"]


def from_first_rank(figure, look):
    """The result of `look` for a figure, on all ranks, so that they pass or fail together."""
    found = None
    with collective(COMM):
        assert (figure is not None) == (COMM.rank == 0)
        if figure is not None:
            found = look(figure)
    return COMM.bcast(found)


def panels(figure):
    """By title: the pixels with their places, the coloured lines, and the colour scale."""

    def describe(axes):
        image = axes.images[-1]
        values = image.get_array().filled(np.nan)
        left, right, bottom, top = image.get_extent()
        rows, columns = np.indices(values.shape) + 0.5
        lines = [c for c in axes.collections if type(c) is LineCollection]
        lines = [c for c in lines if c.get_array() is not None]
        return {
            "values": values,
            "x": left + (right - left) * columns / values.shape[1],
            "y": bottom + (top - bottom) * rows / values.shape[0],
            "scale": image.get_clim(),
            "lines": [(np.mean(c.get_segments(), axis=1), c.get_array().data) for c in lines],
        }

    def look(figure):
        drawn = {axes.get_title(): describe(axes) for axes in figure.axes if axes.images}
        assert all(axes.child_axes for axes in figure.axes if axes.images), "a colour bar for each"
        return drawn

    return from_first_rank(figure, look)


def lines(figure, title):
    """The points of each line and each set of marks in a panel, by label."""

    def look(figure):
        (axes,) = (axes for axes in figure.axes if axes.get_title() == title)
        return {line.get_label(): line.get_xydata() for line in axes.lines}

    return from_first_rank(figure, look)


def title(figure):
    return from_first_rank(figure, lambda figure: figure.get_suptitle())


def linear(x):
    return 1 + x[0] - 2 * x[1] + 3 * x[2]


def with_linear_state(msh, degree=1, **parts):
    solution = made_up(msh, degree, **parts)
    solution.state.interpolate(linear)
    return solution


def test_pixels_hold_the_fields_and_need_no_display(folder, monkeypatch):
    monkeypatch.delenv("DISPLAY", raising=False)
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    drawn = panels(hdg.plot(solved(), folder / "new folder/é.png"))
    assert list(drawn) == PANELS
    np.testing.assert_allclose(drawn["target"]["values"], 1)
    for name in PANELS[1:]:
        x, y, values = (drawn[name][key][5::41, 11::43].ravel() for key in ("x", "y", "values"))
        # A pixel on a facet may take its value from either side.
        places = [np.column_stack([x + shift, y - shift, 0 * x]) for shift in (-1e-6, 1e-6)]
        sides = np.array([evaluate(getattr(solved(), name), at)[:, 0] for at in places])
        assert abs(sides - values).min(axis=0).max() < 1e-5 * abs(sides).max(), name
    assert drawn["target"]["scale"] == drawn["state"]["scale"]
    assert sum(drawn["control"]["scale"]) == 0
    assert len(np.unique(imread(folder / "new folder/é.png")[..., 0])) > 100


@pytest.mark.three_ranks
@pytest.mark.parametrize("cell", CELLS)
def test_every_type_of_cell_with_empty_ranks(cell):
    is_solid = cell.endswith("hedron")
    figure = hdg.plot(with_linear_state(box(cell, 1)))
    state = panels(figure)["state"]
    expected = linear([state["x"], state["y"], 0.5 if is_solid else 0])
    np.testing.assert_allclose(state["values"], expected, atol=1e-5)
    assert title(figure) == ("slice at z = 0.5" if is_solid else "")


def test_a_curved_cell_keeps_its_shape():
    state = panels(hdg.plot(with_linear_state(curved("triangle"), degree=2)))["state"]
    inside = ~np.isnan(state["values"])
    # The integral of the Jacobian 1 - 0.16 x y. The straight triangle's area is 0.48.
    area = inside.mean() * np.ptp(state["x"]) * np.ptp(state["y"])
    assert area == pytest.approx(0.5 - 0.16 / 24, rel=0.01)
    expected = linear([state["x"], state["y"], 0])
    np.testing.assert_allclose(state["values"][inside], expected[inside], atol=0.01)


def test_slices_that_are_asked_for():
    solution = with_linear_state(box("tetrahedron", 2))
    figure = hdg.plot(solution, normal="x", origin=(1, 0, 0))
    state = panels(figure)["state"]
    np.testing.assert_allclose(state["values"], linear([1, state["x"], state["y"]]), atol=1e-5)
    assert title(figure) == "slice at x = 1"

    # Across its gradient the state is constant.
    values = panels(hdg.plot(solution, normal=(1, -2, 3)))["state"]["values"]
    assert 0.3 < np.isfinite(values).mean() < 1
    np.testing.assert_allclose(values[np.isfinite(values)], linear([0.5] * 3), atol=1e-5)


def test_the_default_slice_meets_a_small_control():
    control = hdg.DistributedControl(on=lambda x: (x <= 0.25).all(axis=0))
    solution = made_up(box("hexahedron", 4), 1, control=control)
    values = panels(hdg.plot(solution))["control"]["values"]
    assert np.isfinite(values).mean() == pytest.approx(1 / 16, rel=0.02)
    assert "control (not on this slice)" in panels(hdg.plot(solution, origin=(0.6, 0.6, 0.6)))


def test_a_slice_in_a_face_shows_the_target_there():
    target = hdg.BoundaryTarget(linear, on=lambda x: (x[2] > 0.99) & (x[0] <= 0.5))
    solution = made_up(box("hexahedron", 2), 1, target=target)
    drawn = panels(hdg.plot(solution, normal="z", origin=(0, 0, 1)))["target"]
    expected = np.where(drawn["x"] < 0.5, linear([drawn["x"], drawn["y"], 1]), np.nan)
    np.testing.assert_allclose(drawn["values"], expected, atol=1e-5)
    assert "target (not on this slice)" in panels(hdg.plot(solution, normal="z", origin=[0.9] * 3))


def test_a_slice_in_a_step_shows_the_side_that_has_cells():
    whole = box("tetrahedron", 4)
    cells = mesh.locate_entities(whole, 3, lambda x: (x[0] <= 0.25) | (x[2] <= 0.25))
    target = hdg.BoundaryTarget(linear, on=lambda x: (x[2] == 0.25) & (x[0] >= 0.25))
    solution = made_up(mesh.create_submesh(whole, 3, cells)[0], 1, target=target)
    drawn = panels(hdg.plot(solution, normal="z", origin=[0.25] * 3))
    assert np.isfinite(drawn["state"]["values"]).all()
    assert np.isfinite(drawn["target"]["values"]).mean() == pytest.approx(0.75, abs=0.01)


def test_a_uniform_wall_control_is_not_magnified_to_its_rounding():
    control = hdg.FluxControl(on=lambda x: x[1] > 0.99)
    solution = made_up(box("triangle", 2), 1, control=control, boundary=[], reaction=1)
    solution.adjoint_trace.interpolate(lambda x: 1.7e5 + 1e-6 * x[0])

    def scale(figure):
        figure.draw_without_rendering()
        return figure.axes[2].get_ylim(), figure.axes[2].yaxis.get_offset_text().get_text()

    limits, offset = from_first_rank(hdg.plot(solution), scale)
    assert (limits, offset) == (pytest.approx((0.9 * 1.7e5, 1.1 * 1.7e5)), "")


def test_heaters_with_one_centre_share_a_label():
    def look(figure):
        return [text.get_text() for text in figure.axes[0].texts]

    def draw(figure):
        mark_heaters(figure.add_subplot(), np.array([(0, 0), (1, 1), (0.01, 0)]), np.ones(3))

    assert from_first_rank(make_figure(COMM, draw, None), look) == ["0, 2", "1"]


def test_a_boundary_target_is_a_line_and_a_flux_control_a_curve():
    figure = hdg.plot(with_flux_control())
    target = panels(figure)["target"]
    np.testing.assert_array_equal(np.isnan(target["values"]), target["x"] > 0.5)
    ((places, values),) = target["lines"]
    np.testing.assert_allclose(places[:, 0], 1)
    np.testing.assert_allclose(values, 2 * places[:, 1], atol=1e-12)

    x, values = lines(figure, "control along the wall")["y = 1"].T
    assert (x[0], x[-1]) == (0, 1) and (np.diff(x) > -1e-12).all()
    square = 2 * with_flux_control().cost_parts["control"] / with_flux_control().gamma
    a, b = values[:-1], values[1:]
    assert np.diff(x) @ (a**2 + a * b + b**2) / 3 == pytest.approx(square, rel=1e-8)


@pytest.mark.three_ranks
def test_a_wall_around_corners_is_one_curve_over_its_length():
    control = hdg.FluxControl(on=lambda x: x[0] > 0.01, upper=1)
    solution = made_up(box("triangle", 2), 1, control=control, boundary=[], reaction=1)
    ((label, curve),) = lines(hdg.plot(solution), "control along the wall").items()
    assert label.startswith("from (0, 0)")
    s, values = curve.T
    x = np.interp(s, range(4), [0, 1, 1, 0]), np.interp(s, range(4), [0, 0, 1, 1]), 0
    assert s[-1] == pytest.approx(3)
    np.testing.assert_allclose(values, np.minimum(polynomial(x, 1), 1), atol=1e-12)


@pytest.mark.three_ranks
def test_a_wall_in_3d_is_drawn_flat_or_in_space():
    def wall(on):
        parts = {"control": hdg.FluxControl(on=on, upper=1), "boundary": [], "reaction": 1}
        return hdg.plot(made_up(box("tetrahedron", 2), 1, **parts))

    def flat(figure):
        surface = figure.axes[2].collections[0]
        corners = np.array([path.vertices for path in surface.get_paths()])
        return figure.axes[2].get_title(), corners.reshape(-1, 2), surface.get_array().data

    name, places, values = from_first_rank(wall(lambda x: x[1] < 0.01), flat)
    assert name == "control on the wall y = 0"
    expected = np.minimum(polynomial([places[:, 0], 0, places[:, 1]], 1), 1)
    np.testing.assert_allclose(values, expected, atol=1e-12)
    kinds = from_first_rank(wall(None), lambda figure: [axes.name for axes in figure.axes])
    assert kinds.count("3d") == 1


def test_sensors_heaters_and_active_bounds_are_marked():
    solution = with_every_term()
    figure = hdg.plot(solution, units={"control_1": "K"})
    assert from_first_rank(figure, lambda figure: figure.axes[2].get_ylabel()) == "K"
    drawn, marks = panels(figure), lines(figure, "state")
    assert list(drawn) == ["state", "control", "adjoint", "multiplier"]
    assert list(lines(figure, "control_1 along the wall")) == ["y = 0"]
    np.testing.assert_allclose(marks["sensor"], [(0.3, 0.3), (0.7, 0.6)])
    np.testing.assert_allclose(marks["heater"], [(0.25, 0.5), (0.75, 0.5)])
    places = np.column_stack([drawn["state"][axis][3::37, 5::41].ravel() for axis in "xy"])
    hatched = from_first_rank(
        figure, lambda f: f.axes[0].collections[0].get_paths()[0].contains_points(places)
    )
    assert hatched.any()
    np.testing.assert_array_equal(hatched, drawn["multiplier"]["values"][3::37, 5::41].ravel() > 0)


def test_many_controls_share_a_panel():
    controls = [hdg.DistributedControl(on=lambda x, i=i: x[0] <= i / 4) for i in range(1, 5)]
    solution = made_up(box("triangle", 4), 1, control=controls)
    solution.adjoint.x.array[:] = 1
    total = panels(hdg.plot(solution))["controls in cells"]
    clear = abs(4 * total["x"] - np.round(4 * total["x"])) > 0.01
    np.testing.assert_allclose(total["values"][clear], np.ceil(4 - 4 * total["x"])[clear])


def test_bounds_cut_the_control_inside_cells():
    solution = made_up(box("triangle", 2), 1, control=hdg.DistributedControl(lower=0.2, upper=0.7))
    solution.adjoint.interpolate(lambda x: x[0])
    control = panels(hdg.plot(solution))["control"]
    np.testing.assert_allclose(control["values"], np.clip(control["x"], 0.2, 0.7), atol=0.01)


def test_state_alone_and_postprocessed():
    assert list(panels(hdg.plot(hdg.solve_state(solved().problem, control=1)))) == PANELS[:2]
    assert list(panels(hdg.plot(hdg.postprocess(solved())))) == PANELS


@pytest.mark.parametrize(
    ("cell", "options", "message"),
    [
        ("triangle", {"normal": "x"}, "Leave them out in 2D"),
        ("triangle", {"units": {"heat": "K"}}, "keys out of"),
        ("tetrahedron", {"normal": "w"}, "normal must be 'x', 'y', 'z' or three numbers"),
        ("tetrahedron", {"normal": (0, 0, 0)}, "normal is zero"),
        ("tetrahedron", {"origin": (0, np.nan, 0)}, "origin must be three numbers"),
        ("tetrahedron", {"origin": (2, 2, 2)}, "misses the mesh"),
    ],
)
def test_bad_slices(cell, options, message):
    with pytest.raises(hdg.InputError, match=message):
        hdg.plot(made_up(box(cell, 1), 1), **options)


def test_bad_solutions_and_paths(folder):
    with pytest.raises(hdg.InputError, match=r"plot takes .* not a Function"):
        hdg.plot(solved().state)
    with pytest.raises(hdg.InputError, match=r"End it with .*\.png"):
        hdg.plot(solved(), folder / "a.pvd")
    prepare((folder / "file").touch)
    with pytest.raises(hdg.InputError, match="Cannot write"):
        hdg.plot(solved(), folder / "file/a.png")
    assert len(contents(folder)) == 1


def test_without_matplotlib(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    with pytest.raises(hdg.InstallationError, match="need matplotlib"):
        hdg.plot_trade_off([solved()])


def legends(figure):
    return from_first_rank(
        figure, lambda f: {axes.get_title(): axes.get_legend_handles_labels()[1] for axes in f.axes}
    )


def test_convergence_shows_the_orders(folder):
    def errors(sizes, order):
        return [{"y": n**-order, "q": 3 * n ** (0.5 - order), "u": 0} for n in sizes]

    figure = hdg.plot_convergence([8, 4, 32], errors([8, 4, 32], 2), folder / "a.pdf")
    assert legends(figure) == {"": ["y: order 2.00", "q: order 1.50", "u: zero"]}
    assert (folder / "a.pdf").read_bytes().startswith(b"%PDF")
    sizes = {1: [4, 8, 16], 2: [2, 6]}
    figure = hdg.plot_convergence(sizes, {k: errors(sizes[k], k + 1) for k in sizes})
    assert legends(figure)["y"] == ["1: order 2.00", "2: order 3.00"]


@pytest.mark.parametrize(
    ("sizes", "errors", "message"),
    [
        ([4], {}, "errors is empty"),
        ([4, 8], [0.1, 0.01], "a list of dicts"),
        ([4, 8], [{"y": 1}, {"z": 1}], "the same keys"),
        ([4], [{"y": 1}, {"y": 1}], "as many different positive sizes"),
        ([4, 4], [{"y": 1}, {"y": 1}], "as many different positive sizes"),
        ([4, 8], [{"y": 1}, {"y": np.nan}], "finite numbers"),
    ],
)
def test_bad_errors(sizes, errors, message):
    with pytest.raises(hdg.InputError, match=message):
        hdg.plot_convergence(sizes, errors)


def test_the_trade_off_is_ordered_by_gamma():
    problem = solved().problem
    solutions = [hdg.solve(replace(problem, gamma=gamma)) for gamma in (1e-2, 1e-4, 1e-3)]
    figure = hdg.plot_trade_off(iter(solutions))
    norms, misfits = from_first_rank(figure, lambda f: f.axes[0].lines[0].get_data())
    assert (np.diff(norms) < 0).all() and (np.diff(misfits) > 0).all()
    assert misfits[-1] + 1e-2 / 2 * norms[-1] ** 2 == pytest.approx(solved().cost)
    labels = from_first_rank(figure, lambda f: [text.get_text() for text in f.axes[0].texts])
    assert [float(label.split()[-1]) for label in labels] == [1e-4, 1e-3, 1e-2]
    for bad in ([], solved(), [solved().state]):
        with pytest.raises(hdg.InputError, match="takes a list"):
            hdg.plot_trade_off(bad)


@pytest.mark.parametrize("exponents", [[-2], range(-12, -5), range(-14, 8)])
def test_each_gamma_of_a_trade_off_can_be_read(exponents):
    # Tikhonov's curve for one unknown, which stands still at the noise and without control.
    gammas = 10.0 ** np.array(exponents)
    points = np.column_stack([gammas, 1 / (1 + gammas), 1e-3 + (gammas / (1 + gammas)) ** 2])

    def boxes(figure):
        figure.draw_without_rendering()
        axes = figure.axes[0]
        return axes.bbox.frozen(), [text.get_window_extent() for text in axes.texts]

    panel, labels = from_first_rank(
        make_figure(COMM, partial(_draw_trade_off, points), None), boxes
    )
    assert [label.count_overlaps(labels) for label in labels] == [1] * len(gammas)
    assert all(panel.count_contains(label.corners()) == 4 for label in labels)
