"""Groups from integer cell data, for the XDMF, VTK and DOLFIN XML readers.

These formats have no groups as such: each distinct value of an array becomes a group's tag.
"""

from collections import Counter, defaultdict

import numpy as np
from numpy.typing import NDArray

from hdg_ocp.io.meshes.contents import Block, Contents, Tagged, are_integers, damaged
from hdg_ocp.io.meshes.rows import row_hashes

# Legacy DOLFIN marks what has no tag with the greatest unsigned number, which signed is -1.
UNMARKED = (2**32 - 1, 2**64 - 1)
MOST_GROUPS = 10_000
# meshio keeps the tags of these formats, in which 0 stands for no group.
ZERO_IS_NONE = ("gmsh:physical", "medit:ref")
# Cell data with more distinct values than this, and than half the cells, are no tags.
FEW = 32


def look_like_tags(name: str, values: NDArray, warnings: list[str]) -> bool:
    """Whether cell data, which the file does not declare as tags, have few enough values."""
    count = len(np.unique(values))
    if count <= max(FEW, values.size / 2):
        return True
    if count < values.size and are_integers(values):  # Else they are the cells' own numbers.
        warnings.append(
            f"the cell data {name!r} gives no groups: it has {count} values for {values.size} "
            "cells. `read_field` reads it as a field."
        )
    return False


def tags_in(name: str, blocks: list[Block], values: NDArray, warnings: list[str]) -> list[Tagged]:
    """The tags in an array with a value for each element of the blocks; none if it is a field."""
    ends = np.cumsum([0] + [len(block.nodes) for block in blocks])
    if values.size != ends[-1]:
        raise damaged(f"{name!r} has {values.size} values for {ends[-1]} elements")
    if name.startswith("gmsh:") and name not in ZERO_IS_NONE:
        return []
    values = values.ravel().astype(np.float64)
    values = np.abs(values) if name == "gmsh:physical" else values
    keep = ~np.isin(values, np.array(UNMARKED, dtype=np.float64))
    # Among other negative numbers, such as the families of MED, -1 is a tag like them.
    keep &= (values != -1) | (values.min(initial=0) < -1)
    keep &= (values != 0) | (name not in ZERO_IS_NONE)
    if not are_integers(values[keep]):
        if (values == np.round(values)).all():
            warnings.append(f"the cell data {name!r} gives no groups: tags are 32-bit integers.")
        return []
    if len(np.unique(values[keep])) > MOST_GROUPS:
        warnings.append(
            f"the cell data {name!r} gives no groups: it has over {MOST_GROUPS} values."
        )
        return []
    parts = zip(blocks, np.split(values, ends[1:]), np.split(keep, ends[1:]), strict=False)
    return [
        Tagged(Block(kind, nodes[kept]), tags[kept].astype(np.int64), name)
        for (kind, nodes), tags, kept in parts
        if kept.any()
    ]


def separate_tag_arrays(contents: Contents) -> None:
    """Keep the groups of different arrays distinct, where one dimension has several arrays.

    Such groups are named ``array=value``, and a tag that an earlier array uses is renumbered.
    """
    arrays: dict[tuple[int, str], list[Tagged]] = defaultdict(list)
    for part in contents.tagged:
        arrays[part.block.kind.dim, part.source].append(part)
    crowded = [dim for dim, count in Counter(dim for dim, _ in arrays).items() if count > 1]
    # The same tags often stand both in the mesh's file and in one beside it.
    distinct: dict[tuple[int, bytes], str] = {}
    for (dim, name), parts in arrays.items():
        distinct.setdefault((dim, _fingerprint(parts) if dim in crowded else b""), name)
    sizes = Counter(dim for dim, _ in distinct)
    spare = 1 + max((int(part.tags.max(initial=0)) for part in contents.tagged), default=0)
    owners: dict[tuple[int, int], str] = {}
    contents.tagged = []
    for (dim, _), name in distinct.items():
        parts = arrays[dim, name]
        if sizes[dim] == 1:
            contents.tagged += parts
            continue
        values = np.unique(np.concatenate([part.tags for part in parts]))
        tags, taken = values.copy(), [v for v in values.tolist() if (dim, v) in owners]
        for position, value in enumerate(values.tolist()):
            if owners.setdefault((dim, value), name) != name:
                tags[position], spare = spare, spare + 1
            if name:
                contents.names.setdefault((dim, int(tags[position])), f"{name}={value}")
        if taken:
            first = owners[dim, taken[0]] or "the mesh's own groups"
            contents.warnings.append(
                f"{first!r} and {name!r} both use the tag {taken[0]} in dimension {dim}. A number "
                f"means the first that uses it; choose the other by name, as '{name}={taken[0]}'."
            )
        contents.tagged += [p._replace(tags=tags[np.searchsorted(values, p.tags)]) for p in parts]


def _fingerprint(parts: list[Tagged]) -> bytes:
    """Bytes that are equal for two arrays that give the same elements the same tags."""
    keys = [
        row_hashes(nodes[:, : kind.num_vertices]) + tags.astype(np.uint64)
        for (kind, nodes), tags, _ in parts
    ]
    return np.unique(np.concatenate(keys)).tobytes()
