"""XDMF files, as DOLFINx and as meshio write them."""

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import fem, io, mesh
from mesh_samples import COMM, measures, refusal, save, volume, write_gzipped

from hdg_ocp.io.meshes import read_mesh

POINTS = np.array([(0, 0, 0), (1, 0, 0), (3, 0, 0), (0, 1, 0), (1, 1, 0)], dtype=float)
CELLS = np.array([(0, 1, 4), (0, 3, 4), (1, 2, 4)])


def item(values, source=None, storage="HDF"):
    values = np.asarray(values)
    return (
        f'<DataItem DataType="{"Float" if values.dtype.kind == "f" else "Int"}" Precision="8" '
        f'Dimensions="{" ".join(map(str, values.shape))}" Format="{storage if source else "XML"}">'
        f"{source or ' '.join(map(str, values.ravel()))}</DataItem>"
    )


def grid(points=None, cells=None, topology="Triangle", attributes=None):
    """A file in meshio's layout."""
    data = "".join(
        f'<Attribute Name="{name}" AttributeType="Scalar" Center="Cell">{values}</Attribute>'
        for name, values in (attributes or {}).items()
    )
    return (
        '<Xdmf Version="3.0"><Domain><Grid Name="Grid">'
        f'<Geometry GeometryType="XYZ">{points or item(POINTS)}</Geometry>'
        f'<Topology TopologyType="{topology}">{cells or item(CELLS)}</Topology>'
        f"{data}</Grid></Domain></Xdmf>"
    )


def write_with_dolfinx(path, cell, encoding="HDF5"):
    if COMM.rank == 0:
        cell_type = mesh.CellType[cell]
        if cell in ("triangle", "quadrilateral"):
            msh = mesh.create_rectangle(MPI.COMM_SELF, [(0, 0), (3, 2)], (3, 1), cell_type)
        else:
            msh = mesh.create_box(MPI.COMM_SELF, [(0, 0, 0), (3, 2, 1)], (3, 1, 1), cell_type)
        with io.XDMFFile(MPI.COMM_SELF, path, "w", getattr(io.XDMFFile.Encoding, encoding)) as file:
            file.write_mesh(msh)
            for dim, tag, where in [
                (msh.topology.dim - 1, 5, lambda x: np.isclose(x[1], 2)),
                (msh.topology.dim, 0, lambda x: x[0] < 2.1),
            ]:
                entities = mesh.locate_entities(msh, dim, where)
                msh.topology.create_connectivity(dim, msh.topology.dim)
                tags = mesh.meshtags(msh, dim, entities, np.full_like(entities, tag))
                tags.name = f"tags{dim}"
                file.write_meshtags(tags, msh.geometry)
            file.write_function(fem.Function(fem.functionspace(msh, ("DG", 0))))
    COMM.barrier()
    return path


@pytest.mark.parametrize("encoding", ["HDF5", "ASCII"])
@pytest.mark.parametrize("cell", ["triangle", "quadrilateral", "tetrahedron", "hexahedron"])
def test_mesh_and_tags_from_dolfinx(folder, cell, encoding):
    domain = read_mesh(write_with_dolfinx(folder / "pièce 1.xdmf", cell, encoding))
    tdim, sizes = domain.mesh.topology.dim, measures(domain)
    assert volume(domain) == pytest.approx(6)
    assert list(sizes) == [(tdim, 0, None), (tdim - 1, 5, None)]
    assert sizes[tdim - 1, 5, None] == pytest.approx(3)
    cells_in_mesh = domain.mesh.topology.index_map(tdim).size_global
    assert 3 * COMM.allreduce(domain.cells(0).sum()) == 2 * cells_in_mesh


@pytest.mark.parametrize("storage", ["XML", "Binary", "HDF"])
def test_cell_data_from_meshio(folder, storage):
    arrays = {"data0": POINTS, "data1": CELLS, "data2": np.array([7, 7, 8])}
    if COMM.rank == 0:
        write_gzipped(folder / "other name.h5", arrays)
        for name, values in arrays.items():
            values.tofile(folder / name)
    source = {"XML": "", "Binary": "C:\\old\\{}", "HDF": "other name.h5:/{}"}[storage]
    points, cells, tags = (item(v, source.format(name), storage) for name, v in arrays.items())
    text = grid(points, cells, attributes={"material": tags, "quality": item([0.5, 0.5, 0.3])})
    domain = read_mesh(save(folder / "mesh.xdmf", text))
    assert measures(domain) == pytest.approx({(2, 7, None): 1, (2, 8, None): 1})


def test_gmsh_file_converted_by_meshio(folder):
    mixed = item([1, 1, 0, 2, 2, 0, 1, 2, 2, 1, 2, 4, 0, 1, 4, 4, 0, 3, 4, 4, 1, 2, 4])
    tags = {"gmsh:physical": item([9, 1, -1, 1, 0, 2]), "gmsh:geometrical": item([1] * 6)}
    domain = read_mesh(save(folder / "mesh.xdmf", grid(None, mixed, "Mixed", tags)))
    assert measures(domain) == pytest.approx({(2, 1, None): 0.5, (2, 2, None): 1, (1, 1, None): 3})


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "iso-8859-2"])
def test_two_sets_of_tags_stay_apart(folder, encoding):
    text = grid(attributes={"část": item([1, 1, 2]), "zone": item([1.0, 3.0, 3.0])})
    text = f'\r\n<?xml version="1.0" encoding="{encoding}"?>\r\n{text}'
    domain = read_mesh(save(folder / "mesh.xdmf", text.encode(encoding)))
    assert measures(domain) == pytest.approx(
        {(2, 1, "část=1"): 1, (2, 2, "část=2"): 1, (2, 3, "zone=3"): 1.5, (2, 4, "zone=1"): 0.5}
    )


@pytest.mark.parametrize(
    ("words", "text"),
    [
        ("cut off", grid()[:-30]),
        ("not XDMF", "<VTKFile/>"),
        ("no mesh", "<Xdmf><Domain/></Xdmf>"),
        ("announces 15 numbers and holds 14", grid().replace("3.0 0.0 0.0", "3.0 0.0")),
        ("'3,0' in <Geometry> is not a number", grid().replace("3.0 0.0 0.0", "3,0 0.0 0.0")),
        ("not defined", grid(cells=item(CELLS + 1))),
        ("not defined", grid(cells=item(CELLS - 1))),
        ("4 numbers in a row", grid(topology="Quadrilateral")),
        ("'3dcorectmesh' is not supported", grid(topology="3DCoRectMesh")),
        ("wrong number of nodes", grid(None, item([4, 0, 1, 4, 4, 1]), "Mixed")),
        ("2 values for 3 elements", grid(attributes={"tags": item([1, 2])})),
        ("'gone.h5' is missing", grid(item(POINTS, "gone.h5:/x"))),
        ("several meshes", grid()[:-16] + grid(item(2 * POINTS)).split("<Domain>")[1]),
    ],
    ids=lambda value: value[:24],
)
def test_refusals(folder, words, text):
    assert words in refusal(save(folder / "mesh.xdmf", text))


def test_damaged_data_file(folder, capfd):
    path = write_with_dolfinx(folder / "mesh.xdmf", "triangle")
    other = save(folder / "other.xdmf", path.read_text().replace("/geometry", "/lost"))
    assert "no dataset '/Mesh/mesh/lost'" in refusal(other)
    save(folder / "mesh.h5", (folder / "mesh.h5").read_bytes()[:3000])
    assert "mesh.h5 is cut off" in refusal(path)
    assert capfd.readouterr() == ("", "")
