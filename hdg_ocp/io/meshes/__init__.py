"""Reading meshes and fields from the files of other programs.

The first rank parses a file into ``Contents`` (``formats/``), adds the tags from further files
(``tag_files.py``), splits cells that DOLFINx cannot solve on (``splitting/``), and checks and
converts the result into a ``SerialMesh``. That is then partitioned over the ranks
(``distribution.py``). A field is parsed into a ``StoredField``, and each rank asks the first for
the values on its own cells (``matching.py``).
"""

from hdg_ocp.io.meshes.field_reading import FieldFile, read_field
from hdg_ocp.io.meshes.reading import read_mesh

__all__ = ["FieldFile", "read_field", "read_mesh"]
