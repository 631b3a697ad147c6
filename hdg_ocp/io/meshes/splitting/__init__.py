"""Splitting prisms, pyramids, polygons, polyhedra and mixed cells into simplices, conformingly.

Each face is cut into triangles once, for both of its cells (``faces.py``). Each solid is then the
cone from one point over its triangles (``cones.py``). Cells of second order keep their curves
(``curves.py``). Ties are broken by the vertices' coordinates and not by their numbers, so that a
mesh and a field from two files are split alike.
"""

from hdg_ocp.io.meshes.splitting.split import Split, needs_splitting, split_contents

__all__ = ["Split", "needs_splitting", "split_contents"]
