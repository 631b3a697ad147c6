"""The Gmsh mesh tests/pipe.msh, as arrays that every contender can load: REFINEMENTS PATH."""

import sys
from pathlib import Path

from measuring import report

# isort: split
import numpy as np
from dolfinx import mesh

import hdg_ocp as hdg

msh = hdg.read_mesh(Path(__file__).parents[2] / "tests" / "pipe.msh").mesh
for _ in range(int(sys.argv[1])):
    msh.topology.create_entities(1)
    msh = mesh.refine(msh)[0]
msh.topology.create_connectivity(2, 3)
msh.topology.create_entity_permutations()
cells = np.arange(msh.topology.index_map(3).size_local, dtype=np.int32)
np.savez(
    sys.argv[2],
    points=msh.geometry.x,
    cells=mesh.entities_to_geometry(msh, 3, cells),
    boundary=mesh.entities_to_geometry(msh, 2, mesh.exterior_facet_indices(msh.topology)),
)
report(cells=len(cells))
