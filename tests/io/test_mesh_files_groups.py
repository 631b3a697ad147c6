"""No part of a file is dropped or merged without a word, and groups are listed with their sizes."""

import numpy as np
import pytest
from mesh_samples import COMM, FORMATS, measures, msh, plate, save

from hdg_ocp import Domain, Group, read_mesh
from hdg_ocp.cli.mesh import describe_mesh

# A 2 x 1 plate. The part and the assembly both have a node 1 and a surface "Wall".
ABAQUS = """*Part, name=Unused
*Node
9, 5., 5.
*End Part
*Part, name=P
*Node
1, 0., 0.
2, 2., 0.
3, 2., 1.
4, 0., 1.
*Element, type=DC2D3
1, 1, 2, 3
2, 1, 3, 4
*Surface, type=ELEMENT, name=Wall
1, S1
*End Part
*Assembly, name=Assembly
*Instance, name=P-1, part=P
*End Instance
*Node
1, 0.5, 7., 0.
*Elset, elset=_left, internal, instance=P-1
2,
*Surface, type=ELEMENT, name=Wall
_left, S3
*Surface, name=Both, combine=UNION
Wall, P-1.Wall
*End Assembly
"""
NETGEN = """mesh3d
dimension
2
surfaceelements
1
2 1 0 0 3 1 2 3
edgesegmentsgi3
3
1 2 -1 -1 0 0.5 0
2 3 -1 -1 0 0.5 1
3 1 -1 -1 0 0.5 2
points
3
0 0 0
4 0 0
4 3 0
bcnames
3
1 wall
2 inlet
3 wall
endmesh
"""
XDMF = """<Xdmf Version="3.0"><Domain><Grid><Geometry Type="XY">
<DataItem DataType="Float" Dimensions="6 2" Format="XML">0 0 1 0 3 0 0 1 1 1 3 1</DataItem>
</Geometry><Topology Type="Mixed">
<DataItem DataType="Int" Dimensions="13" Format="XML">4 1 2 5 5 0 1 4 3 4 1 5 4</DataItem>
</Topology><Attribute Center="Cell" Name="MaterialIDs" Type="None">
<DataItem DataType="Int" Dimensions="3" Format="XML">5 4 5</DataItem>
</Attribute></Grid></Domain></Xdmf>"""


def test_names_and_numbers_are_local_in_abaqus(folder, caplog):
    sizes = measures(read_mesh(save(folder / "mesh.inp", ABAQUS)))
    by_name = {name: size for (_, _, name), size in sizes.items()}
    assert by_name == pytest.approx({"P-1.Wall": 2, "Wall": 1, "Both": 3})
    assert COMM.rank or "['Unused'] have no instance" in caplog.text
    assert "axisymmetric" not in caplog.text


def test_an_axisymmetric_abaqus_file_says_so(folder, caplog):
    read_mesh(save(folder / "mesh.inp", ABAQUS.replace("DC2D3", "DCAX3")))
    assert COMM.rank or "`axisymmetric=True`" in caplog.text


def test_a_repeated_name_has_one_tag(folder):
    domain = read_mesh(save(folder / "mesh.vol", NETGEN))
    walls = domain.facet_tags.find(domain.names["wall"][1])
    assert COMM.allreduce(len(walls)) == 2
    assert set(walls) == set(np.flatnonzero(domain.boundary_facets("wall")))


def test_tags_without_a_type_on_mixed_cells_in_xdmf(folder):
    domain = read_mesh(save(folder / "mesh.xdmf", XDMF))
    assert measures(domain) == pytest.approx({(2, 4, None): 1, (2, 5, None): 2})


@pytest.mark.parametrize("links", ["0\n", "1\n1 5 2\n0\n2\n3 1\n6 4\n"])
def test_a_periodic_section_gets_a_warning(folder, links, caplog):
    section = f"$Periodic\n{links}$EndPeriodic\n".encode()
    read_mesh(save(folder / "mesh.msh", msh(plate()) + section))
    assert COMM.rank or ("$Periodic, is ignored" in caplog.text) == (links != "0\n")


def test_the_command_lists_the_size_of_each_group(folder, capsys):
    describe_mesh(save(folder / "mesh.msh", msh(plate(), FORMATS[0])))
    lines = [" ".join(line.split()) for line in capsys.readouterr().out.splitlines()]
    expected = {"area 3", "3 2 cells, area 2", "7 3 boundary facets, length 4"}
    expected.add('9 "cut" 0 boundary facets, 1 interior facets, length 1')
    assert COMM.rank or expected <= set(lines)


def test_a_look_up_does_not_search_through_the_groups(folder):
    class Counted(Group):
        def __getattribute__(self, name):
            uses.append(name)
            return super().__getattribute__(name)

    uses, square = [], read_mesh(save(folder / "mesh.msh", msh(plate())))
    cells = np.arange(square.grid.num_cells, dtype=np.int32)
    domain = Domain.from_groups(square.mesh, [Counted(2, n, f"m{n}", cells) for n in range(1000)])
    uses.clear()
    assert domain.cells(["m999", 998]).all() and domain.names["m5"] == (2, 5)
    assert not domain.has_facet_group(7)
    assert len(uses) < 20
