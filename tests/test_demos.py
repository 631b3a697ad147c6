"""Every demo runs, and prints the right numbers once."""

import json
import re

import numpy as np
import processes
import pytest
from problem_samples import independent_errors
from processes import ROOT

pytestmark = pytest.mark.serial


def demo(name, folder, *arguments, ranks=1):
    script = ROOT / "demos" / f"{name}.py"
    return processes.run(script, *arguments, ranks=ranks, cwd=folder).stdout


def table(output):
    """The numbers in the rows that start with n."""
    return [list(map(float, row.split())) for row in re.findall(r"(?m)^ +\d+ .*", output)]


def costs(output):
    return list(map(float, re.findall(r": (\d\.\d+e.\d+)", output)))


def test_cube3d_on_four_ranks(folder):
    output = demo("cube3d", folder, "--sizes", 2, 4, "--degrees", 1, "--paper", "--plot", ranks=4)
    first, second = table(output)
    assert (first[:2], second[:2]) == ([2, 720], [4, 5184])
    assert second[2] == pytest.approx(independent_errors()[3, 1, 4]["q"], rel=0.01)
    assert second[3] == pytest.approx(np.log2(first[2] / second[2]), abs=0.02)
    assert output.count("paper") == 2
    assert (folder / "results/example3.png").exists()


def test_the_hot_plate_keeps_its_limits(folder):
    output = demo("hot_plate", folder, ranks=2)
    assert float(re.findall(r"on the top: (\S+) K", output)[0]) < 0.1
    assert "total power: 2000.0 W" in output
    # 2000 W need 350 s for the plate's 700 kJ, without any loss.
    assert 350 < int(re.findall(r"after (\d+) s", output)[0]) < 420


def test_square2d(folder):
    rows = table(demo("square2d", folder, "--sizes", 8, "--method", "fieldsplit"))
    expected = [independent_errors()[number, k, 8]["q"] for number in (1, 2) for k in (0, 1)]
    np.testing.assert_allclose([row[2] for row in rows], expected, rtol=0.01)


def test_help_is_printed_once_and_a_misspelt_flag_is_refused(folder):
    assert demo("cube3d", folder, "--help", ranks=2).count("usage:") == 1
    result = processes.run(ROOT / "demos/cube3d.py", "--degres", 1, check=False)
    assert "unknown arguments: --degres 1" in result.stderr


def test_graetz(folder):
    uncontrolled, optimal = costs(demo("graetz", folder, ranks=2))
    assert uncontrolled > optimal == pytest.approx(1.784156e-3, rel=1e-2)


def test_flux_control(folder):
    free, limited = costs(demo("flux_control", folder))
    assert limited > free == pytest.approx(3.4795e-2, rel=2e-3)


def test_sparse_control(folder):
    bounded, sparse = costs(demo("sparse_control", folder))
    assert bounded < sparse == pytest.approx(2.50529e-2, rel=1e-4)
    assert len(list(folder.glob("results/*.png"))) == 3


def test_channel(folder):
    uncontrolled, optimal = costs(demo("channel", folder, ranks=2))
    assert uncontrolled == pytest.approx(0.8 * 0.4 / 2)  # Half the sensor's area.
    assert 0 < optimal < uncontrolled / 50


def test_cooled_plate(folder):
    output = demo("cooled_plate", folder, "--refine", 1)
    free, limited = map(float, re.findall(r"chip: (.*)", output))
    assert limited < 45 < free == pytest.approx(60, abs=2)
    watts = map(float, re.findall(r"heaters, in watts: \[(.*)\]", output)[1].split())
    assert sum(watts) == pytest.approx(float(output.split()[-1]), abs=0.4)  # The water takes all.


def test_the_chip_reaches_its_limit_and_gives_its_watts(folder):
    case = (ROOT / "demos/cases/chip.toml").read_text("utf-8")
    (folder / "chip.toml").write_text(f"{case}estimate = false\n[output]\npicture = false", "utf-8")
    processes.run("-m", "hdg_ocp", "solve", "chip.toml", cwd=folder)
    report = json.loads((folder / "results/chip/report.json").read_text())
    assert report["state"]["maximum"] == pytest.approx(358.15, abs=0.02)
    assert report["controls"][0]["integral"] == pytest.approx(sum(report["amplitudes"]))
    # The water, the plate and the paste in a row, without any spreading, would allow 175 W.
    assert 100 < sum(report["amplitudes"]) < 175


def test_the_quench_finds_the_coefficients_that_made_its_log(folder):
    processes.run("-m", "hdg_ocp", "solve", ROOT / "demos/cases/quench.toml", "-o", folder, ranks=2)
    report = json.loads((folder / "report.json").read_text())
    for found, true in zip(report["parameters"], (16.2, 850), strict=True):
        assert abs(found["value"] - true) < 3 * found["error"] < 0.005 * true
    assert report["cost"] == pytest.approx(180 / 2, abs=2 * 90**0.5)  # Half of a chi-square.


def test_boundary_layers(folder):
    np.testing.assert_allclose(table(demo("boundary_layers", folder))[-1][-2:], 2, atol=0.1)


def test_custom_forms(folder):
    assert table(demo("custom_forms", folder))[-1][2] == pytest.approx(2, abs=0.05)


def test_adaptive(folder):
    *_, (_, cost, estimated, true) = table(demo("adaptive", folder, ranks=2))
    assert cost == pytest.approx(0.986286653, rel=1e-6)
    assert estimated == pytest.approx(true, rel=0.5)
    assert (folder / "results/adaptive.png").exists()


def test_cold_pulse(folder):
    without, heated = map(float, re.findall(r"heaters: (.*)", demo("cold_pulse", folder)))
    assert heated < without / 4
    assert (folder / "results/cold_pulse.png").exists()
