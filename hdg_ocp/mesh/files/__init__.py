"""Reading Gmsh and XDMF files.

One rank turns the file into ``Contents`` (``gmsh``, ``xdmf``) and these into a checked
``SerialMesh`` (``serial_mesh``), which is then spread over the ranks (``distribution``).
"""

from hdg_ocp.mesh.files.reading import read_mesh

__all__ = ["read_mesh"]
