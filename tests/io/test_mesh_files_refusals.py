"""A mesh that cannot be solved on is refused on every rank, with an error that names the file."""

import numpy as np
import pytest
from mesh_samples import (
    FORMATS,
    HEXAHEDRON,
    LINE,
    PRISM,
    QUAD,
    TETRAHEDRON,
    TRIANGLE,
    cells_only,
    msh,
    plate,
    refusal,
    save,
)

from hdg_ocp.errors import InputError
from hdg_ocp.io.meshes import read_mesh

SQUARE = [(0, 0), (1, 0), (1, 1), (0, 1)]
CUBE = [(x, y, z) for z in (0, 1) for x, y in SQUARE]
HALVES = [[0, 1, 2], [0, 2, 3]]
MIDDLES = [(0.5, 0), (1, 0.5), (0.5, 0.5), (0.5, 1), (0, 0.5), (0.45, 0.55)]


@pytest.mark.parametrize("unit", [1e-9, 1e9])
@pytest.mark.parametrize(
    ("words", "points", "element_type", "cells"),
    [
        ("curved surface", [*CUBE[:3], (0, 1, 1e-4)], TRIANGLE, HALVES),
        ("flat surface in 3D", [(x, x, z) for x, z in SQUARE], TRIANGLE, HALVES),
        ("degenerate cell", [(0.1, 0.1), (0.2, 0.3), (0.4, 0.7)], TRIANGLE, [[0, 1, 2]]),
        ("degenerate cell", SQUARE, TRIANGLE, [[0, 0, 0]]),
        ("degenerate cell", SQUARE, QUAD, [[0, 1, 2, 2]]),
        ("degenerate cell", CUBE, TETRAHEDRON, [[0, 1, 6, 7]]),
        ("tangled cell", SQUARE, QUAD, [[0, 1, 3, 2]]),
        ("tangled cell", [(0, 0), (1, 0), (0.3, 0.3), (0, 1)], QUAD, [[0, 1, 2, 3]]),
        ("tangled cell", CUBE, HEXAHEDRON, [[0, 1, 2, 3, 4, 5, 7, 6]]),
        ("tangled cell", [*SQUARE[:3], (0.5, 0.9), *MIDDLES[1:3]], 9, [range(6)]),
        ("overlapping cell", SQUARE, TRIANGLE, [[0, 1, 2], [0, 1, 3]]),
        ("overlapping cell", CUBE, TETRAHEDRON, [[0, 1, 3, 4], [1, 0, 3, 6]]),
        ("middle node", SQUARE + MIDDLES, 9, [[0, 1, 2, 4, 5, 6], [0, 2, 3, 9, 7, 8]]),
        ("not finite", [*SQUARE[:3], (np.nan, 1)], TRIANGLE, HALVES),
        ("not finite", [*CUBE[:3], (0, 1, np.inf)], TRIANGLE, HALVES),
        ("(1D) meshes are not supported", SQUARE, LINE, [[0, 1]]),
        ("tangled cell", CUBE, PRISM, [[0, 1, 2, 5, 4, 6]]),
        ("10-node triangle", SQUARE + MIDDLES, 21, [range(10)]),
        ("element type 20", SQUARE + MIDDLES, 20, [range(9)]),
    ],
)
def test_unsolvable_meshes(folder, unit, words, points, element_type, cells):
    sample = cells_only(unit * np.array(points), element_type, cells)
    assert words in refusal(save(folder / "mesh.msh", msh(sample)))


@pytest.mark.parametrize("form", FORMATS)
def test_a_file_cut_anywhere(folder, form):
    whole = msh(plate(), form)
    for length in [*range(1, len(whole) - 1, 7), len(whole) - 2]:
        assert "cut off" in refusal(save(folder / "mesh.msh", whole[:length]))


@pytest.mark.parametrize("form", ["2.2", "4.1"])
def test_any_lost_line(folder, form):
    lines = msh(plate(), form).splitlines(keepends=True)
    for lost in range(len(lines)):
        refusal(save(folder / "mesh.msh", b"".join(lines[:lost] + lines[lost + 1 :])))


@pytest.mark.parametrize("form", FORMATS)
@pytest.mark.parametrize(("words", "last"), [("from 1", 0), ("node 6 is defined twice", 6)])
def test_bad_node_numbers(folder, form, words, last):
    sample = plate()
    sample.numbers = [1, 2, 3, 4, 5, 6, last]
    assert words in refusal(save(folder / "mesh.msh", msh(sample, form)))


@pytest.mark.parametrize(
    ("form", "old", "new", "words"),
    [
        ("2.2", b" 2 6 5\n$End", b" 2 6\n$End", "too few or too many numbers"),
        ("2.2", b" 2 6 5\n$End", b" 2 6 0\n$End", "node 0, which is not defined"),
        ("4.1", b" 2 6 5\n$End", b" 2 6 8\n$End", "node 8, which is not defined"),
        ("4.1", b" 2 6 5\n$End", b" 2 6 5 1\n$End", "more than its counts"),
        ("2.2 binary", b"\5\0\0\0\n$End", b"\0\0\0\0\n$End", "not defined"),
        ("2.2 binary", b"$Elements\n17", b"$Elements\n16", "announces 16 entries and holds 17"),
        ("2.2 binary", b"$Elements\n17", b"$Elements\n18", "announces 18 entries and holds 17"),
        ("2.2", b"9 9 9", b"9,5 9 9", "'9,5' in $Nodes is not a number"),
        ("4.1", b"4.1 0 8", b"4 0 8", "format 4 is not read"),
        ("4.1", b"2 7 0 7\n", b"2 7 1 7\n", "Mesh.SaveParametric"),
        ("4.1 binary", b"8\n\1\0\0\0", b"8\n\0\0\0\1", "byte order"),
        ("4.1", b'"cut"', b'"cut', "$PhysicalNames"),
    ],
)
def test_damage(folder, form, old, new, words, capfd):
    whole = msh(plate(), form)
    assert whole.count(old) == 1
    assert words in refusal(save(folder / "mesh.msh", whole.replace(old, new)))
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(
    ("name", "content", "words"),
    [
        ("empty.msh", "", "is empty"),
        ("square.geo", "Point(1) = {0, 0, 0};", "Gmsh script"),
        ("script.msh", "Point(1) = {0, 0, 0};", "no Gmsh mesh"),
        ("mesh.h5", "?", "the .xdmf file"),
        ("mesh.stl", "solid", "suffix '.stl'"),
    ],
)
def test_other_files(folder, name, content, words):
    assert words in refusal(save(folder / name, content))


def test_paths_of_no_file(folder):
    assert "no such file" in refusal(folder / "missing.msh")
    assert "a folder" in refusal(folder)
    with pytest.raises(InputError, match="path of a file, not a NoneType"):
        read_mesh(None)
