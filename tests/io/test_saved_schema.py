"""The header of a saved solution follows the schema, whatever the Python side is called."""

import json
import shutil
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import pytest
from foreign_kinds import Lamp
from result_samples import COMM, prepare, solved

import hdg_ocp as hdg
from hdg_ocp.io.saved import schema

# Files that the release 0.1.0 wrote, which together hold every kind of record.
KINDS = {
    "state": hdg.StateSolution,  # solve_state with the control 1.
    "postprocessed": hdg.Postprocessed,  # Three kinds of control and of target, and a state bound.
    "adapted": hdg.Solution,
    "in_time": hdg.Trajectory,
}
# Any other attribute of a saved class needs a key, and so a new format.
NOT_SAVED = {"problem", "control_expression", "diffusion", "origin", "wall_flux"}


def released(kind: str) -> Path:
    return Path(__file__).with_name(f"format_1_{kind}.h5")


def header_of(path: Path) -> dict[str, Any]:
    with h5py.File(path) as file:
        return json.loads(file["hdg_ocp"][...].tobytes())


def records_in(entry: Any) -> list[dict[str, Any]]:
    if isinstance(entry, list):
        return [record for part in entry for record in records_in(part)]
    if not isinstance(entry, dict):
        return []
    inner = records_in(list(entry.values()))
    return [entry, *inner] if "class" in entry else inner


def keys_in(path: Path) -> set[tuple[str, str]]:
    return {(record["class"], " ".join(record["dict"])) for record in records_in(header_of(path))}


def as_in_format_1(records):
    return {
        (name, " ".join(key for key in keys.split() if key not in schema.NEW_IN_FORMAT_2))
        for name, keys in records
    }


def test_the_schema_is_that_of_released_files():
    found = set().union(*(keys_in(released(kind)) for kind in KINDS))
    old = {name: record.keys for name, record in schema.RECORDS.items() if name != "Samples"}
    assert found == as_in_format_1(old.items())


def test_a_new_solution_is_written_with_the_keys_of_the_schema(folder):
    found = keys_in(hdg.save(solved(), folder / "a.h5"))
    names = ["Solution", "Report", "Snapshot", "ControlResult", "ControlLaw", "Piece"]
    assert found == {(name, schema.RECORDS[name].keys) for name in names}


@pytest.mark.parametrize("kind", KINDS)
def test_a_released_file_opens_and_is_saved_again_with_the_same_keys(folder, kind):
    loaded = hdg.load(released(kind))
    assert type(loaded) is KINDS[kind]
    assert loaded.domain is loaded.problem.domain
    path = hdg.save(loaded, folder / "a.h5")
    assert as_in_format_1(keys_in(path)) == keys_in(released(kind))
    np.testing.assert_allclose(hdg.load(path).probe([[0.3, 0.6]]), loaded.probe([[0.3, 0.6]]))


@pytest.mark.parametrize("name", schema.RECORDS)
def test_each_attribute_is_saved_or_known_not_to_be(name):
    record = schema.RECORDS[name]
    attributes = {entry.name for entry in fields(record.cls)}
    left_out = NOT_SAVED | ({"switching"} if name == "Trajectory" else set())
    assert attributes - left_out == set(record.attributes.values())
    assert record.sources.keys() <= set(record.keys.split())


def test_renamed_attributes_keep_their_keys(monkeypatch):
    @dataclass
    class Renamed:
        size: int
        cost: float
        cost_error: float

    sources = {"trace_unknowns": "size", "indicator_sum": None}
    record = replace(schema.RECORDS["Level"], cls=Renamed, sources=sources)
    monkeypatch.setitem(schema.RECORDS, "Level", record)
    monkeypatch.setitem(schema._NAMES, Renamed, "Level")
    values = {"trace_unknowns": 8, "cost": 1.0, "cost_error": -0.5, "indicator_sum": None}
    assert schema.to_record(Renamed(8, 1.0, -0.5)) == ("Level", values)
    assert schema.from_record("Level", values, solved().domain) == Renamed(8, 1.0, -0.5)


def test_a_switching_function_may_be_an_expression(folder):
    found = hdg.solve(
        hdg.ControlProblem(solved().domain, target=1, gamma=1e-2, control=Lamp(gain=2))
    )
    loaded = hdg.load(hdg.save(found, folder / "a.h5"))
    expected = hdg.l2_norm(found.control_expression)
    assert hdg.l2_norm(loaded.control_expression) == pytest.approx(expected, rel=1e-9)


def test_in_time_such_an_expression_leaves_the_nodal_control(folder):
    data = {"target": 1, "gamma": 1e-2, "control": Lamp(gain=2)}
    trajectory = hdg.solve(hdg.TransientProblem(solved().domain, duration=1, **data), steps=2)
    early = hdg.load(hdg.save(trajectory, folder / "a.h5")).at(0.5)
    assert hdg.l2_norm(early.control_expression) == pytest.approx(
        hdg.l2_norm(trajectory.at(0.5).control)
    )


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ('"class": "Piece"', '"class": "Other"', "a record 'Other'.*upgrade"),
        ('"marks":', '"extra": 1, "marks":', r"'ControlResult' has the unknown keys \['extra'\]"),
        ('"follows_adjoint": true, ', "", r"'ControlResult' lacks the keys \['follows_adjoint'\]"),
        ('"constant":', '"formula":', r"no known kind, with the keys \['formula'\]"),
        ('"class": "Snapshot", ', "", "damaged: its header has a value of the wrong kind"),
        ('"class": "Postprocessed", ', "", "damaged: its header describes no solution"),
        ('"table": "', '"table": "no ', "damaged"),
    ],
)
def test_a_damaged_or_unknown_record_is_refused(folder, old, new, words):
    path = folder / "a.h5"

    def damage() -> None:
        text = json.dumps(header_of(shutil.copy(released("postprocessed"), path)))
        with h5py.File(path, "r+") as file:
            del file["hdg_ocp"]
            file["hdg_ocp"] = np.frombuffer(text.replace(old, new).encode(), np.uint8)

    prepare(damage)
    with pytest.raises(hdg.InputError, match=rf"a\.h5: .*{words}"):
        hdg.load(path, COMM)
