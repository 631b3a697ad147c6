"""The records in the header of a saved solution, and the Python objects that they stand for.

The names and keys in ``RECORDS`` must stay as they are: users' files hold them. Format 2 only adds
keys to format 1.
The Python side is free. After renaming a class, change its entry's first argument. After renaming
or removing an attribute, say in the entry's ``sources`` where its key's value now comes from.
An attribute that no key names is not saved.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from dolfinx import mesh

from hdg_ocp.errors import InputError
from hdg_ocp.io.meshes.contents import damaged
from hdg_ocp.mesh.domain import Domain
from hdg_ocp.problem.control_terms import ControlCost
from hdg_ocp.problem.parts import Piece
from hdg_ocp.solution.controls import ControlResult
from hdg_ocp.solution.postprocessing import Postprocessed
from hdg_ocp.solution.results import Level, Report, Solution, StateSolution
from hdg_ocp.solution.snapshot import Snapshot
from hdg_ocp.solution.trajectory import Samples, Trajectory

FORMAT = 2


@dataclass(frozen=True)
class Record:
    """One kind of record in a file.

    Attributes:
        cls: The Python class that it stands for.
        keys: Its keys, separated by spaces, in the order in which they are written.
        sources: For each key that does not hold the attribute of the same name, what it holds:
            the attribute of another name or, for None, null, which loading ignores.
    """

    cls: type
    keys: str
    sources: Mapping[str, str | None] = field(default_factory=dict)

    @property
    def attributes(self) -> dict[str, str]:
        """The name of the Python attribute, for each key that is both saved and loaded."""
        sources = {key: self.sources.get(key, key) for key in self.keys.split()}
        return {key: source for key, source in sources.items() if isinstance(source, str)}


_STATE_KEYS = (
    "problem degree gamma state flux state_trace cost cost_parts report snapshot "
    "readings multiplier multipliers violations parameters parameter_names"
)
RECORDS = {
    "StateSolution": Record(StateSolution, _STATE_KEYS, {"problem": None}),
    "Solution": Record(
        Solution,
        f"{_STATE_KEYS} adjoint adjoint_flux adjoint_trace control history parameter_errors",
        {"problem": None},
    ),
    "Postprocessed": Record(
        Postprocessed,
        "degree state adjoint control control_expression snapshot problem multiplier",
        {"problem": None, "control_expression": None},
    ),
    "Trajectory": Record(
        Trajectory,
        "problem degree gamma cost cost_parts report times amplitudes readings last tracks duals "
        "powers guides samples",
        {"problem": None, "tracks": "histories", "duals": None},
    ),
    "Samples": Record(Samples, "sensors times values readings"),
    "Report": Record(
        Report,
        "method iterations newton_steps iterations_per_step residual cell_unknowns "
        "trace_unknowns seconds violation optimality",
    ),
    "Level": Record(Level, "trace_unknowns cost cost_error indicator_sum"),
    # The diffusion may jump inside cells, where its nodal values would mislead.
    "Snapshot": Record(
        Snapshot,
        "controls targets diffusion fluxes sensors origin axisymmetric measurements",
        {"diffusion": None, "origin": None},
    ),
    "ControlResult": Record(
        ControlResult,
        "region function law dual follows_adjoint amplitudes marks schedule is_coefficient",
        # Only postprocessing would read follows_adjoint, and it takes no loaded solution.
        {"law": "cost", "dual": "switching", "marks": "centres", "follows_adjoint": None},
    ),
    "ControlLaw": Record(ControlCost, "gamma weight lower upper sparsity"),
    "Piece": Record(Piece, "region value"),
}
# Earlier files lack these keys. Their attributes then keep their defaults.
NEW_IN_FORMAT_2 = {
    "multipliers",
    "violations",
    "optimality",
    "schedule",
    "powers",
    "guides",
    "samples",
    "axisymmetric",
    "parameters",
    "parameter_names",
    "parameter_errors",
    "measurements",
    "is_coefficient",
}
OPTIONAL_KEYS = {
    "readings",
    "multiplier",
    "history",
    "violation",
    "sensors",
    "origin",
    *NEW_IN_FORMAT_2,
}
_NAMES = {record.cls: name for name, record in RECORDS.items()}


@dataclass(frozen=True)
class SavedProblem:
    """The ``problem`` of a loaded solution. A file holds the domain, but not the problem's data."""

    domain: Domain

    @property
    def mesh(self) -> mesh.Mesh:
        """The DOLFINx mesh."""
        return self.domain.mesh


def to_record(value: object) -> tuple[str, dict[str, Any]]:
    """The name of the record for an object, and the Python value for each of the record's keys."""
    name = _NAMES[type(value)]
    record = RECORDS[name]
    values: dict[str, Any] = dict.fromkeys(record.keys.split())
    values |= {key: getattr(value, attribute) for key, attribute in record.attributes.items()}
    return name, values


def from_record(name: str, values: dict[str, Any], domain: Domain) -> Any:
    """The object for a record of a file, given the Python value for each of the record's keys."""
    _check_keys(name, set(values))
    record = RECORDS[name]
    if "tracks" in values:  # A file holds pairs, since a function cannot be a key in JSON.
        values = values | {"tracks": dict(values["tracks"])}
    arguments = {attr: values[key] for key, attr in record.attributes.items() if key in values}
    if "problem" in values:
        arguments["problem"] = SavedProblem(domain)
    if "control_expression" in values:
        controls = values["snapshot"].controls
        arguments["control_expression"] = controls[0].expression(domain.grid) if controls else None
    return record.cls(**arguments)


def _check_keys(name: str, keys: set[str]) -> None:
    """Refuse a record that is unknown, has an unknown key, or lacks a required one."""
    cure = "If a later release wrote the file, upgrade hdg-ocp. Otherwise it is damaged."
    if name not in RECORDS:
        raise InputError(f"it holds a record {name!r}, which format {FORMAT} does not have. {cure}")
    known = set(RECORDS[name].keys.split())
    if unknown := sorted(keys - known):
        raise InputError(f"its record {name!r} has the unknown keys {unknown}. {cure}")
    if missing := sorted(known - keys - OPTIONAL_KEYS):
        raise damaged(f"its record {name!r} lacks the keys {missing}")
