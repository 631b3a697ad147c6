"""Checking and filling the output folder of ``hdg-ocp solve``.

Earlier results in the folder stay intact until the new ones are complete. If the folder refuses
the new ones, they go to a temporary folder, so that the solve is not lost.
"""

import json
import os
import secrets
import shutil
import tempfile
from contextlib import suppress
from pathlib import Path
from typing import Any

from mpi4py import MPI

import hdg_ocp as hdg
from hdg_ocp.case import Case
from hdg_ocp.io.files import durable, errors_prefixed, writing_to
from hdg_ocp.runtime.disk import require_room
from hdg_ocp.runtime.parallel import on_first_rank

FILES = {
    "fields": "solution.pvd",
    "picture": "solution.png",
    "history": "history.png",
    "schedule": "schedule.csv",
    "report": "report.json",
}
# No case's results take fewer bytes.
LEAST_ROOM = 2**12


def file_names(case: Case) -> dict[str, str]:
    """The name of each file that solving a case writes, by its kind."""
    wanted = {"picture": case.picture, "history": case.picture and "tolerance" in case.accuracy}
    wanted["schedule"] = case.in_time and bool(case.control_count or not case.parameters)
    return {kind: name for kind, name in FILES.items() if wanted.get(kind, True)}


def check_folder(comm: MPI.Comm, case: Case, destination: str) -> None:
    """Find out before the solve whether every rank can write, and leave nothing behind.

    Args:
        comm: The ranks.
        case: The case.
        destination: The key or flag that chose the folder, for errors.
    """
    with errors_prefixed(f"{destination}: "), writing_to(comm, case.folder):
        pieces = case.folder / f"{FILES['fields']}.pieces"
        for wanted in (case.folder, pieces):
            nearest = next(path for path in (wanted, *wanted.parents) if _is_there(path))
            try:
                require_room(nearest, LEAST_ROOM)
            except OSError as error:
                raise OSError(f"no file can be made in '{nearest}' ({error.strerror})") from error
        for path in (case.folder / name for name in FILES.values()):
            if path.exists() and not (path.is_file() and os.access(path, os.W_OK)):
                raise OSError(f"'{path.name}' there is write-protected, or is no file")


def _is_there(path: Path) -> bool:
    """Whether a path exists. Unlike ``Path.exists``, it raises for a name that is impossible."""
    try:
        path.lstat()
    except (FileNotFoundError, NotADirectoryError):
        return False
    return True


def write_results(
    case: Case, solution: hdg.Solution, report: dict[str, Any], destination: str
) -> None:
    """Write the results to the case's folder. If that fails, the error says where they are."""
    with errors_prefixed(f"{destination}: "):
        try:
            _write_to(case.folder, case, solution, report)
        except hdg.InputError as error:
            if (rescued := _rescue(case, solution, report)) is None:
                raise
            raise hdg.InputError(
                f"{error} The results are in '{rescued}' instead; move them before that is cleaned."
            ) from error


def _rescue(case: Case, solution: hdg.Solution, report: dict[str, Any]) -> Path | None:
    """A new temporary folder with the results, or None if they cannot be written there either."""
    comm, folder = solution.problem.mesh.comm, None
    try:
        folder = Path(on_first_rank(comm, lambda: tempfile.mkdtemp(prefix="hdg-ocp-results-")))
        _write_to(folder, case, solution, report)
    except hdg.HDGError:
        # Each rank may have made a folder of this name, on its own node.
        if folder is not None:
            comm.barrier()
            shutil.rmtree(folder, ignore_errors=True)
        return None
    return folder


def _write_to(folder: Path, case: Case, solution: hdg.Solution, report: dict[str, Any]) -> None:
    """Draft the picture and the report, write the fields, and only then put the drafts in place."""
    comm = solution.problem.mesh.comm
    stamp = comm.bcast(secrets.token_hex(6))
    drafts = {kind: folder / f".{stamp}-{FILES[kind]}" for kind in FILES if kind != "fields"}
    try:
        with writing_to(comm, folder):
            if comm.rank == 0:
                folder.mkdir(parents=True, exist_ok=True)
                with durable(drafts["report"]) as file:
                    file.write(json.dumps(report, indent=2, allow_nan=False).encode() + b"\n")
                if "schedule" in file_names(case):
                    with durable(drafts["schedule"]) as file:
                        file.write(_schedule(report).encode())
        if case.picture:
            hdg.plot(solution, drafts["picture"])
        if "history" in file_names(case):
            hdg.plot_history(solution, drafts["history"])
        hdg.write(solution, folder / FILES["fields"])
        with writing_to(comm, folder):
            if comm.rank == 0:
                _publish(drafts, folder)
    finally:
        if comm.rank == 0:
            for draft in drafts.values():
                with suppress(OSError):
                    draft.unlink()


def _schedule(report: dict[str, Any]) -> str:
    """The CSV of the powers: each amplitude, and the integral of each free field."""
    names = ["t"]
    for index, control in enumerate(report["controls"]):
        if "parameter" in control:
            continue
        own = [f"amplitude[{i}]" for i in range(len(control["amplitudes"]))] or ["integral"]
        names += [f"control[{index}].{name}" for name in own]
    pairs = zip(report["time"]["times"], report["time"]["powers"], strict=True)
    rows = [names, *(map(repr, [t, *powers]) for t, powers in pairs)]
    return "".join(",".join(row) + "\n" for row in rows)


def _publish(drafts: dict[str, Path], folder: Path) -> None:
    """Move each draft to its final name, and remove an earlier file that has no new draft."""
    for kind, draft in drafts.items():
        if draft.exists():
            draft.replace(folder / FILES[kind])
        else:  # An earlier picture would show another solution.
            (folder / FILES[kind]).unlink(missing_ok=True)
