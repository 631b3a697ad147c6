"""Gmsh files, through meshio.

meshio gets only the nodes and elements. Given the groups too, it would keep one unnamed group
per entity and one group per name, and fail where only some entities have a group.
"""

import contextlib
import io
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from hdg_ocp.errors import InstallationError
from hdg_ocp.mesh.files.contents import Block, Contents, Kind, Tagged, damaged
from hdg_ocp.mesh.files.gmsh_sections import Sections, entity_groups, group_names
from hdg_ocp.mesh.files.gmsh_tables import checked_tables


def read_gmsh(path: Path) -> Contents:
    """The contents of a ``.msh`` file."""
    sections = Sections.of(path.read_bytes())
    parsed = _read_tables(sections)
    blocks = [Block(Kind.named(c.type), c.data.astype(np.int64)) for c in parsed.cells]
    contents = Contents(parsed.points, blocks)
    contents.names = group_names(sections, contents.remarks)
    # A tag's sign gives only an orientation, and 0 stands for no group.
    if sections.version == 2:
        for block, tags in zip(blocks, parsed.cell_data.get("gmsh:physical", []), strict=False):
            members = Block(block.kind, block.nodes[tags != 0])
            contents.tagged.append(Tagged(members, np.abs(tags[tags != 0])))
    else:
        groups = entity_groups(sections)
        for block, entities in zip(blocks, parsed.cell_data["gmsh:geometrical"], strict=True):
            for tag in filter(None, groups.get((block.kind.dim, entities[0]), [])):
                contents.tagged.append(Tagged(block, np.full(len(entities), abs(tag))))
    return contents


def _read_tables(sections: Sections) -> Any:
    try:
        import meshio  # Here, because it is slow to load.
    except ImportError as error:
        raise InstallationError("Gmsh files need meshio: `pip install meshio`.") from error

    kinds = {key: Kind.named(name) for key, name in meshio.gmsh.gmsh_to_meshio_type.items()}
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, "tables.msh")
        copy.write_bytes(checked_tables(sections, kinds))
        try:
            # `meshio.read` would end the program on a fault. This one only prints.
            with contextlib.redirect_stderr(io.StringIO()):
                return meshio.gmsh.read(copy)
        except Exception as error:
            raise damaged(f"meshio cannot read its nodes and elements ({error!r})") from error
