"""Splitting a Gmsh file into its ``$Sections``, and reading its physical groups, for gmsh.py."""

import re
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from hdg_ocp.errors import InputError
from hdg_ocp.io.meshes.contents import as_integers, damaged
from hdg_ocp.io.meshes.text import (
    decoded,
    normalised_bytes,
    normalised_name,
    parse_numbers,
    tidy_lines,
)

RESAVE = "Open it in Gmsh and export it as version 4.1 ASCII."
PARAMETRIC = "the nodes are parametric. Export with Mesh.SaveParametric = 0."
# Like Gmsh, we pass over other lines between the sections.
HEADING = re.compile(rb"^[ \t]*\$(\w+)[ \t\r]*\n?", re.MULTILINE)
FORMAT = re.compile(rb"\s*(\d+\.?\d*)[ \t]+([01])[ \t]+([48])[ \t\r]*\n(.{0,4})", re.DOTALL)
NEEDED = ("MeshFormat", "PhysicalNames", "Entities", "PartitionedEntities", "Nodes", "Elements")


@dataclass
class Sections:
    """A Gmsh file, cut into sections.

    Attributes:
        bodies: For each section's name, the bytes between ``$Name`` and ``$EndName``.
        version: The major version, 2 or 4.
        binary: Whether the tables are binary.
        size_bytes: The width of counts and node numbers in binary tables of version 4.
    """

    bodies: dict[str, bytes]
    version: int
    binary: bool
    size_bytes: int

    @classmethod
    def of(cls, raw: bytes) -> Self:
        """Split a file's bytes into sections. An incomplete file or another version is refused."""
        raw = normalised_bytes(raw)
        if b"$MeshFormat" not in raw:
            start = raw.lstrip()[:30].decode(errors="replace")
            raise InputError(
                f"this is no Gmsh mesh of version 2.2 or 4.1, or it is cut off: it begins with "
                f"{start!r}, not $MeshFormat. Export the mesh from Gmsh in one of these versions."
            )
        if not re.search(rb"\$MeshFormat\s+[\d.]+\s+1\s", raw[:10_000]):
            raw = tidy_lines(raw)
        bodies = _split(raw)
        header = FORMAT.match(bodies.get("MeshFormat", b""))
        if header is None:
            raise damaged("$MeshFormat does not hold a version, a file type and a data size")
        version, binary = header[1].decode(), header[2] == b"1"
        if float(version) not in (2, 2.1, 2.2, 4.1):
            raise InputError(f"Gmsh's format {version} is not read, only 2.2 and 4.1. {RESAVE}")
        if binary and header[4] != np.int32(1).tobytes():
            raise InputError(f"the binary data has another machine's byte order. {RESAVE}")
        if "ParametricNodes" in bodies:
            raise InputError(PARAMETRIC)
        for name in ("Nodes", "Elements"):
            if name not in bodies:
                raise damaged(f"it has no ${name} section (was the geometry meshed?)")
        return cls(bodies, int(float(version)), binary, int(header[3]))


class Cursor:
    """Steps through the numbers in a section of version 4.1, ASCII or binary."""

    def __init__(self, sections: Sections, name: str) -> None:
        body = sections.bodies[name]
        self._place, self._position = f"${name}", 0
        self._size_type = f"u{sections.size_bytes}"
        self._source = body if sections.binary else parse_numbers(body, self._place)

    def take(self, dtype: str, count: int) -> NDArray:
        """The next ``count`` numbers. ``dtype`` is their type in a binary file."""
        start, source = self._position, self._source
        self._position += count * (np.dtype(dtype).itemsize if isinstance(source, bytes) else 1)
        if not start <= self._position <= len(source):
            raise damaged(f"{self._place} holds less than its counts announce")
        if isinstance(source, bytes):
            return np.frombuffer(source, dtype, count, start)
        return source[start : self._position]

    def tags(self, count: int) -> list[int]:
        """The next dimensions, types, or tags of entities and groups."""
        return as_integers(self.take("i4", count), self._place).tolist()

    def numbers(self, count: int) -> NDArray[np.int64]:
        """The next counts, or numbers of nodes and elements."""
        return as_integers(self.take(self._size_type, count), self._place)

    def count(self) -> int:
        """The next count."""
        return int(self.numbers(1)[0])

    def finish(self) -> None:
        """Make sure that nothing is left over."""
        rest = self._source[self._position :]
        if len(rest.strip() if isinstance(rest, bytes) else rest):
            raise damaged(f"{self._place} holds more than its counts announce")


def group_names(sections: Sections, warnings: list[str]) -> dict[tuple[int, int], str]:
    """The name for each dimension and physical tag that has one."""
    text = decoded(sections.bodies.get("PhysicalNames", b""), warnings)
    count, *lines = [line.strip() for line in text.split("\n") if line.strip()] or ["0"]
    if count != str(len(lines)):
        raise damaged(f"$PhysicalNames announces {count[:30]!r} names and holds {len(lines)}")
    names: dict[tuple[int, int], str] = {}
    for line in lines:
        entry = re.fullmatch(r'([0-3])\s+-?(\d{1,10})\s+(?:"(.*)"|([^"\s“”]+))', line)
        if entry is None:
            raise damaged(f'{line!r} in $PhysicalNames is not a dimension, a tag and a "name"')
        if name := normalised_name(entry[3] or entry[4] or ""):
            key = int(entry[1]), int(entry[2])
            if names.get(key, name) != name:
                warnings.append(f"the tag {key[1]} is named {name!r}, and not {names[key]!r} too.")
            names[key] = name
    return names


def entity_groups(sections: Sections) -> dict[tuple[int, int], list[int]]:
    """The physical tags of each geometric entity of version 4.1, by its dimension and tag."""
    groups = {}
    for name in ("Entities", "PartitionedEntities"):
        if name not in sections.bodies:
            continue
        cursor, partitioned = Cursor(sections, name), name != "Entities"
        if partitioned:
            cursor.count()  # Partitions.
            cursor.tags(2 * cursor.count())  # Ghost entities.
        for dim, count in enumerate(cursor.numbers(4)):
            for _ in range(count):
                (entity,), parent_dim = cursor.tags(1), dim
                if partitioned:
                    parent_dim, _ = cursor.tags(2)
                    cursor.tags(cursor.count())  # Its partitions.
                cursor.take("f8", 6 if dim else 3)  # Its place.
                physical = cursor.tags(cursor.count())
                if dim:
                    cursor.tags(cursor.count())  # Its boundary.
                # A cut between partitions carries the tags of the body that it runs through.
                groups[dim, entity] = physical if parent_dim == dim else []
        cursor.finish()
    return groups


def _split(raw: bytes) -> dict[str, bytes]:
    bodies: dict[str, bytes] = {}
    position = 0
    while heading := HEADING.search(raw, position):
        name, closing = heading[1].decode(), b"$End" + heading[1]
        end = raw.find(closing, heading.end())
        if end < 0:
            raise damaged(f"${name} is not closed by $End{name}")
        if name in bodies and name in NEEDED:
            raise InputError(f"the file has two ${name} sections. {RESAVE}")
        bodies[name] = raw[heading.end() : end]
        position = end + len(closing)
    return bodies
