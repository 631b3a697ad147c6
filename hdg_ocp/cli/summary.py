"""The summary that ``hdg-ocp solve`` prints at its end, taken from the JSON report."""

from collections.abc import Iterator
from typing import Any

from hdg_ocp.case import Case
from hdg_ocp.cli.console import say_rows
from hdg_ocp.solution.results import Level, with_error

# Longer lists are left to the report.
MAX_LISTED, MAX_TIMES = 12, 10


def summarise(case: Case, report: dict[str, Any]) -> None:
    """Print the main entries of a report."""
    say_rows(dict(_rows(case, report)))


def _rows(case: Case, report: dict[str, Any]) -> Iterator[tuple[str, str]]:
    solve = report["report"]
    for number, level in enumerate(report["history"], start=1):
        yield f"mesh {number}", str(Level(**level))
    yield "cost", f"{report['cost']:.6e}"
    for name, part in report["cost_parts"].items():
        yield f"  {name}", f"{part:.6e}"
    end = " at the end" if "time" in report else ""
    error = report["cost_error"]
    share = f", or {abs(error / report['cost']):.1e} of it" if error and report["cost"] else ""
    yield "cost's error", "not estimated" if error is None else f"{error:+.1e} (estimated){share}"
    for key, name in (("space_error", "  from the mesh"), ("time_error", "  from the steps")):
        if report.get(key) is not None:
            yield name, f"{report[key]:+.1e}"
    yield "optimality", f"{solve['optimality']:.1e} of the cost"
    for parameter in report["parameters"]:
        yield f"parameter {parameter['name']}", with_error(parameter["value"], parameter["error"])
    if "time" in report:
        times = report["time"]["times"]
        yield "steps", f"{len(times) - 1} up to t = {times[-1]:g}; the report has the histories"
        yield "peak of the state", "{state:.6g} at t = {time:g}".format(**report["peak"])
    yield f"state{end}", "{minimum:.6g} to {maximum:.6g}, mean {mean:.6g}".format(**report["state"])
    yield from _deviations(report["deviations"])
    for index, control in enumerate(report["controls"]):
        if "parameter" in control:
            yield f"field {control['parameter']}", "{:.6g} to {:.6g}".format(*control["range"])
            continue
        name = f"control[{index}]" if len(report["controls"]) > 1 else "control"
        if control["amplitudes"]:
            yield f"{name} amplitudes{end}", _listed(control["amplitudes"])
        else:
            yield f"{name} range", "{:.6g} to {:.6g}".format(*control["range"])
        yield f"{name} integral{end}", f"{control['integral']:.6g}"
        if "energies" in control:
            yield f"{name} energy", _listed(control["energies"])
    if "time" in report and report["amplitudes"]:
        yield from _schedule(report["time"]["times"], report["time"]["amplitudes"])
    if report["readings"]:
        yield f"readings{end}", _listed(report["readings"])
    if case.problem.get("constraints"):
        yield "excess over bounds", f"{solve['violation']:.1e}"
        yield "multipliers", _listed(report["multipliers"])
    for name, flux in report["boundary_flux"].items():
        total = report["boundary_flux_with_convection"][name]
        yield f"flux out of {name}{end}", f"{flux:.6g}, with convection {total:.6g}"
    for name, fluxes in report["interface_flux"].items():
        if sides := [f"{flux:.6g} out of {body}" for body, flux in fluxes.items()]:
            yield f"flux through {name}{end}", ", ".join(sides[:MAX_LISTED])
    cells, degree = report["mesh"]["cells"], report["settings"]["degree"]
    yield (
        "unknowns",
        f"{solve['trace_unknowns']} on the facets of {cells} cells, at degree {degree}",
    )
    steps = f" in {solve['newton_steps']} Newton steps" if solve["newton_steps"] else ""
    reached = f"({solve['method']}), to a residual of {solve['residual']:.1e}"
    yield "pairs of sweeps" if end else "iterations", f"{solve['iterations']}{steps} {reached}"
    yield "time", f"{report['seconds']:.1f} s"
    yield "results", f"{case.folder}: {', '.join(report['files'].values())}"


def _deviations(entries: list[dict[str, Any]]) -> Iterator[tuple[str, str]]:
    words = "at most {greatest:.4g}, mean {mean:.4g}"
    for entry in entries[:MAX_LISTED]:
        end = f"; at the end {words.format(**entry['at_end'])}" if "at_end" in entry else ""
        yield f"deviation from {entry['name']}", words.format(**entry) + end
    if len(entries) > MAX_LISTED:
        yield "further deviations", f"{len(entries) - MAX_LISTED} more in the report"


def _schedule(times: list[float], amplitudes: list[list[float]]) -> Iterator[tuple[str, str]]:
    """The amplitudes at all times, or at some if there are many."""
    every = -(-(len(times) - 1) // MAX_TIMES)
    yield "schedule", "the amplitudes" + (f" after every {every} steps" if every > 1 else "")
    for n in sorted({*range(0, len(times), every), len(times) - 1}):
        yield f"  t = {times[n]:.6g}", _listed(amplitudes[n])


def _listed(numbers: list[float]) -> str:
    rest = len(numbers) - MAX_LISTED
    more = f", and {rest} more in the report" if rest > 0 else ""
    return ", ".join(f"{number:.6g}" for number in numbers[:MAX_LISTED]) + more
