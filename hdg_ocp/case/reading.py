"""Reading a case file into a ``Case``: the keys that it may have, and checks that need no mesh."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from mpi4py import MPI

from hdg_ocp.case import parameters, parts, values
from hdg_ocp.case.formulas import DECIMAL_COMMA
from hdg_ocp.case.text import parse_toml, read_text
from hdg_ocp.case.values import Reader, datum, refusal, table
from hdg_ocp.errors import InputError
from hdg_ocp.io.files import errors_prefixed
from hdg_ocp.linalg.traces import METHODS
from hdg_ocp.runtime.parallel import collective

FORMAT = 1

# The cells of each built-in mesh, the default first.
CELL_TYPES = {"rectangle": ("triangle", "quadrilateral"), "box": ("tetrahedron", "hexahedron")}


@dataclass(frozen=True)
class Case:
    """A checked case file.

    Attributes:
        path: The file.
        text: The file's text.
        domain: ``file`` and perhaps ``tags``, or else ``corners``, ``n`` and ``cell_type``.
        problem: The arguments of ``ControlProblem``, or with a [time] table of
            ``TransientProblem``. Formulas and parts are yet to be built on the mesh.
        solver: The options of ``Solver``.
        accuracy: ``tolerance``, ``max_unknowns`` and ``estimate``, as far as they are given.
        folder: Where the results go.
        picture: Whether the results include a picture.
        start: The time in the case's logs at which the problem starts, if it is given.
        parameters: The unknown numbers and fields that its formulas name.
    """

    path: Path
    text: str
    domain: dict[str, Any]
    problem: dict[str, Any]
    solver: dict[str, Any]
    accuracy: dict[str, Any]
    folder: Path
    picture: bool
    start: float | str | None = None
    parameters: tuple[parts.Part, ...] = ()

    @property
    def in_time(self) -> bool:
        """Whether the case is transient, that is, has a [time] table."""
        return "duration" in self.problem

    @property
    def control_count(self) -> int:
        """The number of its control tables. In the problem's list, the parameters follow them."""
        controls = self.problem.get("control", [])
        return len(controls) if isinstance(controls, list) else 1


def read_case(path: Path, comm: MPI.Comm = MPI.COMM_WORLD) -> Case:
    """Read a case on the first rank and check it on all."""
    with errors_prefixed(f"{path}: "):
        text = None
        with collective(comm):
            if comm.rank == 0:
                text = read_text(path)
        return parse_case(comm.bcast(text), path)


def parse_case(text: str, path: Path) -> Case:
    """Parse and check a case's text. Paths in it are relative to the folder of ``path``."""
    tables = parse_toml(text)
    # First, because a later format may have keys that this one does not know.
    if (version := values.whole(tables.get("format", FORMAT), "format")) != FORMAT:
        raise InputError(
            f"format: this release reads format {FORMAT}, not {version}. "
            f"Upgrade hdg-ocp, or write format = {FORMAT}."
        )
    found = table(parameters.with_names(tables), "", CASE, advice=ADVICE)
    unknowns = found.pop("parameter", ())
    # Constraints alone state a problem too, in which gamma plays no part. Nor does it in a fit.
    may_lack = ["target", "gamma"] if found.get("constraints") and "target" not in found else []
    if unknowns and "control" not in found and not any(map(parameters.has_price, unknowns)):
        may_lack.append("gamma")
    for key, example in REQUIRED.items():
        if key not in found and key not in may_lack:
            raise InputError(f"{key}: this key is missing. Add it, as in {example}.")
    del found["format"]
    domain, solver, output = (found.pop(key, {}) for key in ("domain", "solver", "output"))
    if "file" in domain:
        domain["file"] = values.located(domain["file"], path.parent)
    if "tags" in domain:
        domain["tags"] = [values.located(file, path.parent) for file in domain["tags"]]
    folder = values.located(output.get("folder", f"results/{path.stem}"), path.parent)
    accuracy = {key: solver.pop(key) for key in ACCURACY if key in solver}
    _take_time(found, solver, accuracy)
    picture, start = output.get("picture", True), found.pop("start", None)
    return Case(path, text, domain, found, solver, accuracy, folder, picture, start, unknowns)


def _take_time(problem: dict[str, Any], solver: dict[str, Any], accuracy: dict[str, Any]) -> None:
    """Move the keys of [time] to the problem's arguments and to the solver's options."""
    time = problem.pop("time", {})
    for key in ("initial", "capacity"):
        if key in problem and (key in time or not time):
            raise InputError(f"{key}: give it once, in a [time] table with duration and steps.")
    for key in accuracy if time else ():
        if key != "estimate":
            raise InputError(f"solver.{key}: a mesh is refined only without [time]. Remove it.")
    solver |= {key: time.pop(key) for key in ("steps", "memory") if key in time}
    problem |= time


def _steps(value: Any, key: str) -> int | list[float]:
    if isinstance(value, list):
        return values.list_of(values.number, "times")(value, key)
    return values.whole(value, key, least=1)


def _section(value: Any, key: str, readers: Mapping[str, Reader], **options: Any) -> dict[str, Any]:
    return table(value, key, readers, advice=ADVICE, **options)


def _domain(value: Any, key: str) -> dict[str, Any]:
    found = _section(value, key, DOMAIN)
    sources = [name for name in ("file", *CELL_TYPES) if name in found]
    if len(sources) != 1:
        raise InputError(f"{key}: give exactly one of file, rectangle and box.")
    (source,) = sources
    if source == "file":
        for name in sorted(found.keys() - {"file", "tags"}):
            raise InputError(f"{key}.{name}: a mesh file has its own cells. Leave this key out.")
        return found
    if "tags" in found:
        raise InputError(f"{key}.tags: only a mesh from a file takes tags. Leave this key out.")
    corners, n = found[source], found.get("n")
    dim = len(corners[0])
    if n is None:
        raise InputError(f"{key}.n: this key is missing. Add the cells along each axis: n = 16.")
    if isinstance(n, list) and len(n) != dim:
        raise refusal(n, f"{key}.n", f"one number, or a list of {dim}")
    cell_types = CELL_TYPES[source]
    cell_type = found.get("cell_type", cell_types[0])
    if cell_type not in cell_types:
        raise refusal(cell_type, f"{key}.cell_type", f"{' or '.join(cell_types)} for a {source}")
    return {
        "corners": corners,
        "n": n if isinstance(n, list) else [n] * dim,
        "cell_type": cell_type,
    }


def _corners(value: Any, key: str, dim: int) -> list[list[float]]:
    wanted = f"the lowest and the highest corner, such as {[[0] * dim, [1] * dim]}"
    if not (isinstance(value, list) and len(value) == 2 and all(type(c) is list for c in value)):
        raise refusal(value, key, wanted)
    low, high = ([values.number(x, key) for x in corner] for corner in value)
    if max(len(low), len(high)) > dim:
        raise InputError(f"{refusal(value, key, wanted)} {DECIMAL_COMMA}")
    if min(len(low), len(high)) < dim or any(a >= b for a, b in zip(low, high, strict=True)):
        raise refusal(value, key, wanted)
    return [low, high]


def _counts(value: Any, key: str) -> int | list[int]:
    if isinstance(value, list):
        return [values.whole(count, key, least=1) for count in value]
    return values.whole(value, key, least=1)


def _datum_or_parts(value: Any, key: str, kinds: tuple[type, ...]) -> Any:
    """Read ``target`` or ``boundary``: either a bare value, or tables with a ``type``."""
    names_a_part = isinstance(value, dict) and value.keys() & {"type", "value", "on"}
    if isinstance(value, list) or names_a_part:
        return parts.read(value, key, kinds, ADVICE)
    return datum(value, key)


def _parts(value: Any, key: str, kinds: tuple[type, ...]) -> Any:
    return parts.read(value, key, kinds, ADVICE)


def _petsc_options(value: Any, key: str) -> dict[str, Any]:
    if not isinstance(value, dict):
        raise refusal(value, key, "a table such as { ksp_max_it = 50 }")
    for name, setting in value.items():
        if not isinstance(setting, str | int | float):
            raise refusal(setting, f"{key}.{name}", "a word, a number, true or false")
    return {name: None if setting == "" else setting for name, setting in value.items()}


DOMAIN: dict[str, Reader] = {
    "file": values.path,
    "tags": values.paths,
    "rectangle": partial(_corners, dim=2),
    "box": partial(_corners, dim=3),
    "n": _counts,
    "cell_type": values.one_of(*CELL_TYPES["rectangle"], *CELL_TYPES["box"]),
}
SOLVER: dict[str, Reader] = {
    "degree": values.whole,
    "tau": datum,
    "tau_2": datum,
    "method": values.one_of(*METHODS),
    "condense": values.switch,
    "rtol": values.positive,
    "quadrature_degree": values.whole,
    "petsc_options": _petsc_options,
}
# Further keys of [solver], which control the error estimate and the adaptive refinement.
ACCURACY: dict[str, Reader] = {
    "tolerance": values.positive,
    "max_unknowns": partial(values.whole, least=2),
    "estimate": values.switch,
}
TIME: dict[str, Reader] = {
    "duration": values.positive,
    "steps": _steps,
    "initial": datum,
    "capacity": datum,
    "memory": values.number,
    "start": values.instant,
}
OUTPUT: dict[str, Reader] = {"folder": values.path, "picture": values.switch}
CASE: dict[str, Reader] = {
    "format": values.whole,
    "domain": _domain,
    "target": partial(_datum_or_parts, kinds=parts.TARGETS),
    "gamma": values.positive,
    "axisymmetric": values.switch,
    **dict.fromkeys(["diffusion", "velocity", "reaction", "source", "initial", "capacity"], datum),
    "boundary": partial(_datum_or_parts, kinds=parts.CONDITIONS),
    "control": partial(_parts, kinds=parts.CONTROLS),
    "parameter": parameters.read,
    "constraints": partial(_parts, kinds=parts.CONSTRAINTS),
    "time": partial(_section, readers=TIME, required=["duration", "steps"]),
    "solver": partial(_section, readers=SOLVER | ACCURACY),
    "output": partial(_section, readers=OUTPUT),
}
REQUIRED = {
    "format": f"format = {FORMAT}, at the top of the file",
    "domain": 'a table [domain] with file = "mesh.msh"',
    "target": 'target = "sin(pi*x)", above the first [table]',
    "gamma": "gamma = 1e-4, above the first [table]",
}
# For keys in the wrong table, and for other names of the same things.
ADVICE = {
    **dict.fromkeys(CASE, "It belongs at the top of the file, above the first [table]."),
    **dict.fromkeys(DOMAIN, "It belongs in [domain]."),
    "file": 'It belongs in [domain], or to a [[target]] with type = "PointTarget".',
    **dict.fromkeys(SOLVER | ACCURACY, "It belongs in [solver]."),
    **dict.fromkeys(TIME, "It belongs in [time]."),
    **dict.fromkeys(["dt", "end", "T"], "[time] takes the duration, and the number of steps."),
    **dict.fromkeys(OUTPUT, "It belongs in [output]."),
    **dict.fromkeys(["lower", "upper"], "It belongs in [control], [[parameter]] or [constraints]."),
    **dict.fromkeys(
        ["sparsity", "shapes", "schedule", "rate", "normalise", "smoothing"],
        "It belongs in [control].",
    ),
    "normalize": "Did you mean 'normalise', in [control]?",
    "integrand": 'It belongs to [[constraints]] with type = "IntegralBounds", or to a "Cost".',
    "parameters": "Write one [[parameter]] table for each.",
    "points": 'It belongs to a [[target]] with type = "PointTarget".',
    **dict.fromkeys(["coefficient", "ambient"], 'It belongs to a [[boundary]] of type "Robin".'),
    "resistance": 'It belongs to a [[boundary]] of type "Contact".',
    "where": 'Write on = { where = "..." }.',
    "sensors": 'Write a [[target]] with type = "PointTarget".',
    "mesh": "Did you mean 'domain'?",
    "version": "Did you mean 'format'?",
    "kappa": "Did you mean 'diffusion'?",
    "beta": "Did you mean 'velocity'?",
    "sigma": "Did you mean 'reaction'?",
}
