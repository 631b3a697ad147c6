"""Tables, however loggers and spreadsheets saved them."""

import os
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import hdg_ocp as hdg
from hdg_ocp.io.tables import table

pytestmark = pytest.mark.serial

CLEAN = "Time,T1,T2\n0,21.5,-3\n30,,0.125\n90,1234.5,7\n"
EXPECTED = {"Time": [0, 30, 90], "T1": [21.5, np.nan, 1234.5], "T2": [-3, 0.125, 7]}
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
FILLED = CLEAN.replace(",,", ",NaN,")
HEADER, BODY = CLEAN.split("\n", 1)


def timed(*times, text=CLEAN, header="Time"):
    for old, new in zip(("\n0", "\n30", "\n90"), times, strict=True):
        text = text.replace(old + text[4], f"\n{new}{text[4]}")
    return text.replace("Time", header)


SAVED = {
    "utf-16 and tabs": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "decimal commas": GERMAN,
    "decimal commas and tabs": GERMAN.replace(";", "\t"),
    "decimal commas and spaces": FILLED.replace(",", "   ").replace(".", ","),
    "thousands": GERMAN.replace("1234", "1.234"),
    "numpy": "# " + FILLED.replace(",", " "),
    "comsol": "% Model: a.mph\n% Version: 6.1\n% Time (s)  T1 (K)  T2 (K)\n"
    + FILLED.split("\n", 1)[1].replace(",", "  "),
    "markdown": "|" + f"{HEADER}\n---,---,---\n{BODY}".replace(",", " | ").replace("\n", "|\n|"),
    "units in the header": CLEAN.replace(HEADER, 'Time (s),"T1\n[°C]",T2 [W/m²]'),
    "units under the header": f"{HEADER}\ns,°C,W/m²\n{BODY}",
    "unknown units": f"{HEADER}\nticks,counts,counts\n{BODY}",
    "units in the cells": CLEAN.replace(".5,", ".5 °C,"),
    "campbell": f'"TOA5","Site","CR1000","1234"\n{HEADER}\nTS,Deg C,mV\n,Avg,Smp\n{BODY}',
    "title": "Run 12 of 2024-03-01\nDevice,TC-08\nInterval,30\nChannels,1,2\n\n" + CLEAN,
    "long title": "Setting,5\n" * 40 + CLEAN,
    "groups": "Clock,Sensors,\n" + CLEAN,
    "comments": "# a, b, c\n" + CLEAN.replace("\n30", "\n# 15,1,1\n30"),
    "summary": CLEAN + "\nStatistics,T1,T2\nMin,21.5,-3\nMax,1234.5,7\nEnd of file\n",
    "message": CLEAN.replace("\n30", "\nLogger paused\n30"),
    "header again": CLEAN.replace("\n30", f"\n{HEADER}\n30"),
    **{
        gap: CLEAN.replace(",,", f",{gap},")
        for gap in ("NaN", "---", "OVER", "-OVER", "#N/A", "n/a", "+9.9E+37", "+++++++", "Fault 3")
    },
    "midnight": timed("23:59:15", "23:59:45", "0:00:45"),
    "noon": timed("11:59:15 AM", "11:59:45 AM", "12:00:45 PM"),
    "minutes": timed("59:15.0", "59:45.0", "00:45.0"),
    "hours": timed("47:59:15", "47:59:45", "48:00:45"),
    "iso": timed("2023-12-31T23:59:15Z", "2023-12-31 23:59:45", "2024-01-01T01:00:45+01:00"),
    "german dates": timed(
        "29.02.2024 23:59:15,5", "29.02.2024 23:59:45,5", "01.03.2024 00:00:45,5", text=GERMAN
    ),
    "american": timed("1/2/24 11:59:15 PM", "1/2/24 11:59:45 PM", "1/3/24 12:00:45 AM"),
    "british": timed("01/02/2024 23:59:15", "01/02/2024 23:59:45", "02/02/2024 00:00:45"),
    "months": timed(
        *(
            f"{t}:250"
            for t in ("31-Jan-2024 23:59:15", "31-Jan-2024 23:59:45", "1-Feb-2024 0:00:45")
        )
    ),
    "date and time": timed(
        "2024-03-01,23:59:15", ",23:59:45", "2024-03-02,00:00:45", header="Date,Time"
    ),
}


def read(folder, contents):
    (folder / "a.csv").write_bytes(contents if isinstance(contents, bytes) else contents.encode())
    return hdg.read_table(folder / "a.csv")


@pytest.mark.parametrize("name", SAVED)
def test_each_reads_like_the_clean_file(folder, name):
    found = read(folder, SAVED[name])
    np.testing.assert_equal({key: found[key] for key in EXPECTED}, EXPECTED)
    assert len(found) == 3 + (name == "date and time")


@pytest.mark.parametrize(
    ("contents", "expected"),
    [
        ('t,P\n0,"1,250.5"\n1,"1,301"', {"t": [0, 1], "P": [1250.5, 1301]}),
        ("id,T\n1A,1\n1C,2", {"id": ["1A", "1C"], "T": [1, 2]}),
        ("T\n1.5\n2\n", {"T": [1.5, 2]}),
        ("1,2\n3,4", {"column 1": [1, 3], "column 2": [2, 4]}),
        ("Run 5\nt,0.1,0.2\n0,1,2\n1,3,4", {"t": [0, 1], "0.1": [1, 3], "0.2": [2, 4]}),
        ("t,id,T\n0,A,1\n0,max,2", {"t": [0, 0], "id": ["A", "max"], "T": [1, 2]}),
        ("id,T\nA,1\nmax,2", {"id": ["A", "max"], "T": [1, 2]}),
        ("#,T,\n1,5,\n2,6,7", {"#": [1, 2], "T": [5, 6], "column 3": [np.nan, 7]}),
        ("t,T,note\n0,1\n1,2", {"t": [0, 1], "T": [1, 2], "note": [np.nan] * 2}),
        ("t,T\n08:00:00,1\n21:00:00,2\n09:00:00,3", {"t": [0, 46800, 90000], "T": [1, 2, 3]}),
        ("t,T\n00:00:20,1\n00:00:10,2\n23:59:50,3", {"t": [30, 20, 0], "T": [1, 2, 3]}),
        ("t (mm:ss),T\n00:30,1\n01:10,2", {"t (mm:ss)": [0, 40], "T": [1, 2]}),
    ],
)
def test_other_shapes_read_without_a_warning(folder, caplog, contents, expected):
    np.testing.assert_equal({k: v.tolist() for k, v in read(folder, contents).items()}, expected)
    assert not caplog.text


@pytest.mark.parametrize(
    ("contents", "words"),
    [
        (SAVED["summary"], "left out: 6 ('Statistics'), 7 ('Min'), 8 ('Max'), 9 ('End of file')"),
        (SAVED["message"], "left out: 3 ('Logger paused')"),
        (f"{HEADER}\nOffset,0.1,0.2\n{BODY}", "'Offset' in line 2"),
        (SAVED["Fault 3"], "read as gaps: 'Fault 3' in line 3"),
        (SAVED["british"], "02/02/2024 was taken as 2024-02-02"),
        (timed("12:00", "12:30", "13:30"), "read as hours and minutes"),
        (timed("12:59:00", "12:59:30", "01:00:30"), "go back in line 4"),
        ("Date,Time,T\n45352,08:00:00,1\n45353,09:00:00,2", "'Date' was not added"),
        (CLEAN.replace("-3", "30%"), "only some numbers have the unit %"),
        (CLEAN + "120,12", "fewer than 3 entries, so their last columns are gaps: 5"),
        (CLEAN.replace("-3", "-9999"), "-9999 in line 2"),
        ("t;T\n0;21,345\n1;22,100", "was read as 22.1000, not 22100"),
    ],
)
def test_what_is_left_out_or_guessed_is_named(folder, caplog, contents, words):
    read(folder, contents)
    assert words in caplog.text


def test_repeated_names_keep_their_columns(folder, caplog):
    found = read(folder, "T,T,T #2,T\n1,2,3,4")
    assert {k: v[0] for k, v in found.items()} == {"T": 1, "T #3": 2, "T #2": 3, "T #4": 4}
    assert "several columns are called 'T'" in caplog.text
    with pytest.raises(KeyError, match="No single column is called 'U'"):
        found["U"]


@pytest.mark.parametrize(
    ("contents", "words"),
    [
        (CLEAN.replace(".", ","), "line 2 has 4 entries.*decimal commas"),
        (CLEAN.replace(",", " "), "line 3 has 2 entries between spaces"),
        (CLEAN.replace("21.5", "21.5.1"), "line 2, T1 is '21.5.1', which is no number"),
        (CLEAN.replace("21.5", '"21.5'), "line 2, a quote is not closed"),
        (CLEAN.replace("21.5", "21 K").replace("34.5", "34 °C"), "units K in line 2 and °C"),
        ("t\tP\n0\t998\n1\t1,002", "may mean 1.0020 or 1002"),
        (timed("2024-02-28", "2024-02-30", "2024-03-01"), "2024-02-30 .* is no date"),
        ("a,b,c\n1,2,3\n" + CLEAN, "line 2 holds data, but line 3"),
        (CLEAN.replace("-3", "3-"), "T2 is '3-', which is no number"),
        (CLEAN.replace("-3", "(3)"), "T2 is '.3.', which is no number"),
        ("Time,Heater 1,Heater 2", "no row of numbers"),
        (b"\x89HDF\r\n\x1a\n\0\0\0a", "no text file"),
    ],
)
def test_refusals(folder, contents, words):
    with pytest.raises(hdg.InputError, match=f"a.csv: .*{words}"):
        read(folder, contents)


def test_the_limits_of_size(folder, monkeypatch):
    for limit, words in (("MAX_CELLS", "over 8 cells"), ("MAX_BYTES", "MB")):
        monkeypatch.setattr(table, limit, 8)
        with pytest.raises(hdg.InputError, match=words):
            read(folder, CLEAN)


@given(
    st.lists(st.tuples(st.integers(1, 40000), st.floats(-1e30, 1e30) | st.none()), min_size=2),
    st.datetimes(datetime(1990, 1, 1), datetime(2060, 1, 1)),
    st.sampled_from(["%H:%M:%S", "%I:%M:%S %p", "%Y/%m/%d %H:%M:%S", "%d.%m.%Y %H:%M:%S.%f"]),
    st.sampled_from([",.", ";,", "\t,", "\t.", "|."]),
)
def test_what_is_written_is_read(folder, rows, start, form, marks):
    seconds = np.cumsum([step for step, _ in rows]).tolist()
    lines = [f"when{marks[0]}value"]
    for elapsed, (_, value) in zip(seconds, rows, strict=True):
        cell = "" if value is None else f"{value:.17e}".replace(".", marks[1])
        lines.append(f"{start + timedelta(seconds=elapsed):{form}}{marks[0]}{cell}")
    found = read(folder, "\n".join(lines))
    np.testing.assert_allclose(found["when"], np.subtract(seconds, seconds[0]), atol=1e-9)
    np.testing.assert_equal(found["value"], np.array([value for _, value in rows], dtype=float))


def test_a_real_log():
    path = Path(os.environ.get("HDG_OCP_TEST_MESHES", "none")).parent / "files/tclab_data.txt"
    if not path.exists():
        pytest.skip("no folder of other projects' files")
    found = hdg.read_table(path)
    assert [*found] == ["Time (sec)", "Heater 1", "Heater 2", "Temperature 1", "Temperature 2"]
    np.testing.assert_equal([*found.values()], np.loadtxt(path, delimiter=",", skiprows=1).T)
