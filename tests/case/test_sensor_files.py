"""Sensors from tables, however these were saved."""

from mpi4py import MPI

import numpy as np
import pytest

import hdg_ocp as hdg
from hdg_ocp.case.logs import Logs
from hdg_ocp.case.sensors import read_sensors
from hdg_ocp.case.values import ColumnInFile
from hdg_ocp.io.tables import Table

pytestmark = pytest.mark.serial

CLEAN = "x,y,value\n0.25,0.5,1234.5\n1,0.125,-2\n"
EXPECTED = {"points": [[0.25, 0.5], [1, 0.125]], "values": [1234.5, -2]}
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
LOG = "time,x,y,value,weight\n0,0,0,1,2\n5,1,0,3,4\n5,0,0,---,1\n7,0,0,5,6\n7,0,0,6,7\n11,0,0,8,9"
SAVED = {
    "clean": CLEAN,
    "mark and crlf": CLEAN.replace("\n", "\r\n").encode("utf-8-sig"),
    "unicode text": CLEAN.replace(",", "\t").encode("utf-16"),
    "latin": GERMAN.replace("value", "T [°C]").encode("cp1252"),
    "no header": CLEAN.partition("\n")[2],
    "no header, decimal commas": GERMAN.partition("\n")[2],
    "title and blank rows": "sep=;\nPositions in x and y;;\n\n" + GERMAN + ";;\n\n",
    "units": GERMAN.replace("value", "value\nm;m;K"),
    "thousands": GERMAN.replace("1234", "1.234"),
    "quoted": '"X","Y","Value"\n"0,25","0,5","1 234,5"\n"1","0,125","\u22122"',
    "numpy": "# " + CLEAN.replace(",", "  "),
    "names and order": "No.,name,T,y (m),pos_x,\n#1,in,1234.5,.5,.25,\n#2,out,-2e0,.125,1.,",
    "paraview": '"T","Points:0","Points:1"\n1234.5,0.25,0.5\n-2,1,0.125',
}


def read(folder, contents, dim=2, duration=None):
    (folder / "s.csv").write_bytes(contents if isinstance(contents, bytes) else contents.encode())
    table, stated = Table(folder / "s.csv"), ColumnInFile("target", "s.csv")
    found = read_sensors(Logs(duration, None), table, stated, dim, True)
    table.log(MPI.COMM_SELF)
    return {key: np.asarray(found[key]).tolist() for key in found.keys() - {"names"}}


@pytest.mark.parametrize("name", SAVED)
def test_each_reads_like_the_clean_file(folder, name):
    assert read(folder, SAVED[name]) == EXPECTED


def test_a_row_for_each_sample(folder, caplog):
    found = read(folder, LOG, duration=10)
    assert (found["points"], found["times"]) == ([[0, 0], [1, 0]], [0, 5, 7, 7])
    np.testing.assert_equal(found["values"], [[1, np.nan], [np.nan, 3], [5, np.nan], [6, np.nan]])
    assert np.array(found["weight"])[np.isfinite(found["values"])].tolist() == [2, 4, 6, 7]
    assert "1 of 6 samples lie outside" in caplog.text
    assert "several samples at one time" in caplog.text


@pytest.mark.parametrize(
    ("contents", "words"),
    [
        (CLEAN + "total,,7", "left out: 4 ('total')"),
        (CLEAN.replace("\n", ",7\n").replace("value,7", "value,sigma"), "not used: 'sigma'"),
        (CLEAN.replace("\n", ",7\n").replace("value,7", "value,Time"), "not used: 'Time'"),
    ],
)
def test_what_is_left_out_is_named(folder, caplog, contents, words):
    assert read(folder, contents) == EXPECTED
    assert words in caplog.text


def test_three_dimensions(folder):
    for header in ("", "x,y,z,value\n"):
        assert read(folder, header + "1,2,3,4", 3) == {"points": [[1, 2, 3]], "values": [4]}
    with pytest.raises(hdg.InputError, match="title z"):
        read(folder, CLEAN, 3)


@pytest.mark.parametrize(
    ("contents", "message"),
    [
        (CLEAN.replace(".", ","), "line 2 has 6 entries.*decimal commas"),
        (GERMAN.replace("1234,5", "1.234"), "line 2, value is 1.234, which may mean"),
        (CLEAN.replace("1234.5", '"1,234"'), "may mean 1.2340 or 1234"),
        (CLEAN.replace("-2", ""), "line 3, value is empty"),
        (CLEAN.replace("-2", "#N/A"), "line 3, value is '#N/A'"),
        (CLEAN.replace("-2", "nan"), "line 3, value is 'nan'"),
        (LOG, "column 'time' gives times.*Add a .time. table"),
        (CLEAN.replace("0.25", "#DIV/0!"), "line 2, x is '#DIV/0!'"),
        (CLEAN.replace("x,y", "a,b"), "a, b, value, and none are plainly x and y"),
        ("0,0,0,1", "only these numbers: x, y, value"),
        ("x,y\n0,0", "Add a column"),
        ("x,y,value,value\n0,0,1,2", "several columns"),
        ("\n\n", "no row of numbers"),
        (b"PK\x03\x04", "workbook"),
    ],
)
def test_what_is_not_plain_is_refused(folder, contents, message):
    with pytest.raises(hdg.InputError, match=message):
        read(folder, contents)
