"""The reader of Abaqus input files (``.inp``): nodes, elements, element sets and surfaces.

meshio's reader knows no elements for heat transfer and no surfaces, and it gives a set the wrong
cells if an ``*ELEMENT`` without a set comes before it.
"""

import re
from collections.abc import Container, Iterator
from functools import reduce
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hdg_ocp.errors import InputError
from hdg_ocp.io.meshes.contents import (
    AXISYMMETRIC,
    Block,
    Contents,
    Kind,
    Tagged,
    as_integers,
    damaged,
    dimension,
)
from hdg_ocp.io.meshes.polyhedra import numbered_face
from hdg_ocp.io.meshes.rows import Numbering
from hdg_ocp.io.meshes.text import (
    data_file,
    decoded,
    normalised_name,
    parse_lines,
    parse_numbers,
    plain_lines,
    read_bytes,
    tidy_lines,
)
from hdg_ocp.runtime.arrays import Indices

# For each dimension, how a type's name gives its number of nodes, and the shape for each number.
TYPES = [
    (r"(?:A?C|DCC?|QC?|EM?C|F?C|SC)3D(\d+)|C?SC(\d+)", {4: "tetra", 10: "tetra", 5: "pyramid",
     6: "wedge", 15: "wedge", 8: "hexahedron", 20: "hexahedron", 27: "hexahedron"}),
    (r"(?:CPS|CPEG?|CG?AX|(?:A|DC?|EM)C(?:2D|AX)|ACAX|(?:SF)?M3D|R3D|F3D|D?S|STRI)(\d)",
     {3: "triangle", 6: "triangle", 4: "quad", 8: "quad", 9: "quad"}),
    (r"(?:T[23]D|DCC?1D|R2D|RAX|RB[23]D)(\d)|B[23](\d)", {2: "line", 3: "line"}),
]  # fmt: skip
NO_CELLS = ("MASS", "SPRING", "DASHPOT", "CONN", "ROTARYI", "DCOUP", "HEATCAP", "GAP")
# The vertices of the faces S1, S2, ... of each shape, a digit each.
FACES = {
    "triangle": "01 12 20",
    "quadrilateral": "01 12 23 30",
    "tetrahedron": "012 031 132 230",
    "pyramid": "0123 041 142 243 340",
    "prism": "012 354 0341 1452 2530",
    "hexahedron": "0123 4765 0451 1562 2673 3740",
}
# For a dimension and a number of nodes, the permutation from Abaqus's order to VTK's.
ORDERS = {(1, 3): [0, 2, 1], (3, 27): [*range(20), 26, 24, 23, 25, 21, 22, 20]}
GENERATORS = ("NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY", "SYSTEM")
# Keywords that join or tie nodes, as between parts or periodic sides.
TIES = ("TIE", "EQUATION", "MPC", "PERIODIC", "CYCLIC SYMMETRY MODEL")
# A surface's faces are kept as one number each: this many times the element's, plus the face's.
SIDES = 8
COMBINATIONS = {"UNION": np.union1d, "INTERSECTION": np.intersect1d, "DIFFERENCE": np.setdiff1d}
FLATTEN = "Write the input file without parts and assemblies, with all nodes and elements listed."

# A ``*KEYWORD``, its options, and the data lines below it.
Card = tuple[str, dict[str, str], bytes]


def read_abaqus(path: Path) -> Contents:
    """The contents of an ``.inp`` file."""
    deck = Deck()
    for card in _instanced(_cards(path, deck.warnings), deck.warnings):
        deck.read(*card)
    return deck.contents()


def _instanced(cards: Iterator[Card], warnings: list[str]) -> Iterator[Card]:
    """The cards of the model, with those of a part moved into its instance."""
    parts: dict[str, tuple[str, list[Card]]] = {}
    model: list[Card] = []
    current = model
    for keyword, options, body in cards:
        if keyword == "PART":
            name = options.get("NAME", "")
            current = parts.setdefault(name.upper(), (name, []))[1]
        elif keyword == "END PART":
            current = model
        else:
            current.append((keyword, options, body))
    instances = [options for keyword, options, _ in model if keyword == "INSTANCE"]
    if len(instances) > 1:
        raise InputError(f"the assembly has several instances. {FLATTEN}")
    if not instances:  # The parts then stand for themselves.
        yield from (card for _, own in parts.values() for card in own)
    for card in model:
        yield card
        if card[0] == "INSTANCE":
            yield from parts.pop(card[1].get("PART", "").upper(), ("", []))[1]
            if parts:
                unused = [name for name, _ in parts.values()]
                warnings.append(f"the parts {unused} have no instance, and were left out.")


def _cards(path: Path, warnings: list[str]) -> Iterator[Card]:
    """Each card of the file."""
    for card in _with_included(path, warnings, set()).split(b"\n*")[1:]:
        line, _, body = card.partition(b"\n")
        # A keyword's line that ends in a comma may go on in the next.
        while line.rstrip().endswith(b",") and re.match(rb"[^\n=]*=|(?i:generate)", body):
            more, _, body = body.partition(b"\n")
            line += more
        keyword, *words = _words(decoded(line, warnings)) or [""]
        pairs = (word.partition("=")[::2] for word in words)
        options = {
            key.strip().upper(): normalised_name(value.strip(' \t"')) for key, value in pairs
        }
        if "INPUT" in options and keyword.upper() in ("NODE", "ELEMENT"):
            body = _with_included(data_file(path.parent, options["INPUT"]), warnings, set())
        yield " ".join(keyword.upper().split()), options, body.strip()


def _words(line: str) -> list[str]:
    return [word.strip() for word in re.findall(r'(?:"[^"]*"|[^,])+', line) if word.strip()]


def _with_included(path: Path, warnings: list[str], seen: set[Path]) -> bytes:
    """A file's text without comments, with each ``*INCLUDE`` replaced by the file it names."""
    if path.resolve() in seen or len(seen) > 100:
        raise damaged(f"it includes {path.name} twice, or over 100 files")
    seen.add(path.resolve())

    def included(card: re.Match[bytes]) -> bytes:
        name = decoded(card[1], warnings).strip(' \t"')
        return _with_included(data_file(path.parent, name), warnings, seen).rstrip()

    text = plain_lines(read_bytes(path), rb"\n\*\*")
    return re.sub(rb"\n\*(?i:include)[ \t]*,[^=\n]*=([^,\n]*)[^\n]*", included, text)


def _numbers(body: bytes, place: str) -> NDArray:
    return parse_numbers(body.replace(b",", b" "), place)


class Deck:
    """The nodes, elements, sets and surfaces that the cards of an input file have defined so far.

    Sets and surfaces are kept by their name in upper case, since Abaqus ignores case. Names and
    numbers are local: the assembly may use those of the instance again.
    """

    def __init__(self) -> None:
        self.warnings: list[str] = []
        self.nodes = [np.empty((0, 4))]
        self.blocks: list[Block] = []
        self.labels = [np.empty(0, dtype=np.int64)]
        self.num_elements = 0
        self.sets: dict[str, list[Indices]] = {}
        self.names: dict[str, str] = {}
        self.surfaces: dict[str, Indices] = {}
        self.surface_names: dict[str, str] = {}
        self.instance, self.placement = "", np.empty(0)
        self.is_in_assembly, self.assembly_labels = False, self.labels[0]

    def read(self, keyword: str, options: dict[str, str], body: bytes) -> None:
        """Add the definitions of one card. Keywords that do not concern the mesh are ignored."""
        if keyword in GENERATORS and body:
            raise InputError(f"*{keyword} is not supported. {FLATTEN}")
        if keyword in TIES:
            self.warnings.append(f"*{keyword} is ignored: it joins no parts and no periodic sides.")
        elif keyword in ("ASSEMBLY", "END ASSEMBLY"):
            self.is_in_assembly = keyword == "ASSEMBLY"
        elif keyword == "INSTANCE":
            self.instance, self.placement = options.get("NAME", "?"), _numbers(body, "*INSTANCE")
            self.is_in_assembly = False
        elif keyword == "END INSTANCE":
            self._leave_instance()
        elif keyword == "NODE" and body and not self.is_in_assembly:  # Else reference points.
            self._read_nodes(options, body)
        elif keyword == "ELEMENT":
            self._read_elements(options, body)
        elif keyword == "ELSET":
            self._add_to_set(options, self._read_set(options, body))
        elif keyword == "SURFACE":
            self._read_surface(options, body)

    def _leave_instance(self) -> None:
        """Put the instance's names aside, since the assembly may use them for other things."""
        prefix, self.is_in_assembly = f"{self.instance.upper()}.", True
        self.sets = {prefix + key: labels for key, labels in self.sets.items()}
        self.names = {prefix + key: name for key, name in self.names.items()}
        self.surfaces = {prefix + key: faces for key, faces in self.surfaces.items()}
        self.surface_names = {prefix + key: name for key, name in self.surface_names.items()}

    def _read_nodes(self, options: dict[str, str], body: bytes) -> None:
        if options.get("SYSTEM", "R").upper() != "R":
            raise InputError(f"*NODE, SYSTEM={options['SYSTEM']} is not supported. {FLATTEN}")
        # An empty field is zero, and Fortran writes exponents with a D.
        body = re.sub(rb",[ \t]*(?=,)", b",0", body).translate(bytes.maketrans(b",dD", b" ee"))
        values, starts, widths = parse_lines(tidy_lines(body + b"\n"), "*NODE")
        if (widths < 3).any():
            raise damaged(f"node {values[starts[widths < 3][0]]:.0f} has too few coordinates")
        rows = values.take(starts[:, None] + np.arange(4), mode="clip")
        self.nodes.append(np.where(np.arange(4) < widths[:, None], rows, 0))

    def _read_elements(self, options: dict[str, str], body: bytes) -> None:
        name = options.get("TYPE", "").upper()
        if name.startswith(NO_CELLS):
            if self.is_in_assembly:
                own = np.array(re.findall(rb"(?m)^\d{1,18}", body), dtype=np.int64)
                self.assembly_labels = np.append(self.assembly_labels, own)
            self._add_to_set(options, self.labels[0])
            return
        if self.is_in_assembly:
            raise InputError(f"the assembly has elements of type {name} of its own. {FLATTEN}")
        if "AX" in name:
            self.warnings.append(AXISYMMETRIC.format(name))
        kind, values = _kind(name), as_integers(_numbers(body, "*ELEMENT"), "*ELEMENT")
        # An element begins on a line of its own, and a long one goes on in the next.
        lines = body.count(b"\n") + 1 if body else 0
        width = 1 + kind.num_nodes
        if kind.dim == 1:  # A beam may list a further node, which only turns its section.
            width = max(width, values.size // max(lines, 1))
        count, rest = divmod(values.size, width)
        if rest or (kind.num_nodes < 10 and lines - body.count(b",\n") > count):
            raise damaged(f"an element of type {name} has too few or too many nodes")
        rows = values.reshape(count, width)[:, : 1 + kind.num_nodes]
        order = ORDERS.get((kind.dim, kind.num_nodes), slice(None))
        self.blocks.append(Block(kind, rows[:, 1:][:, order]))
        self.labels.append(rows[:, 0])
        self.num_elements += count
        self._add_to_set(options, rows[:, 0])

    def _add_to_set(self, options: dict[str, str], labels: Indices) -> None:
        if name := options.get("ELSET"):
            self.sets.setdefault(name.upper(), []).append(labels)
            if "INTERNAL" not in options:
                self.names.setdefault(name.upper(), name)

    def _read_set(self, options: dict[str, str], body: bytes) -> Indices:
        if "GENERATE" in options:
            found = [self.labels[0]]
            for line in body.split(b"\n"):
                given = as_integers(_numbers(line, "*ELSET"), "*ELSET")
                first, last, step = np.append(given, 1)[:3]  # The step is 1 unless it is given.
                step = max(step, 1)
                if (last - first) // step < self.num_elements:
                    found.append(np.arange(first, last + 1, step))
                else:  # Choosing among the elements allocates nothing for a range that is too long.
                    known = np.concatenate(self.labels)
                    inside = known[(first <= known) & (known <= last)]
                    found.append(inside[(inside - first) % step == 0])
            return self._of_the_mesh(np.concatenate(found), options)
        if not re.search(rb"[^\d\s,]", body):
            return self._of_the_mesh(as_integers(_numbers(body, "*ELSET"), "*ELSET"), options)
        words = _words(decoded(body, self.warnings).replace("\n", ","))
        prefix = f"{options['INSTANCE']}." if "INSTANCE" in options else ""
        members = [self._members(word, prefix) for word in dict.fromkeys(words)]
        return np.unique(np.concatenate(members))

    def _of_the_mesh(self, labels: Indices, options: dict[str, str]) -> Indices:
        """Plain numbers of elements, less those that mean the assembly's masses and springs."""
        return labels if "INSTANCE" in options else labels[~np.isin(labels, self.assembly_labels)]

    def _key(self, word: str, table: Container[str], scope: str = "") -> str | None:
        """The key in a table of the set or surface that a word names, first within ``scope``."""
        key = normalised_name(word.replace('"', "")).upper()
        keys = (scope.upper() + key, key, f"{self.instance.upper()}.{key}")
        return next((each for each in keys if each in table), None)

    def _members(self, word: str, scope: str = "") -> Indices:
        """The elements that a number or the name of a set stands for."""
        number = word.replace('"', "").upper().removeprefix(f"{self.instance.upper()}.")
        if number.isdecimal():
            return np.array([int(number)])
        if (key := self._key(word, self.sets, scope)) is None:
            raise damaged(f"it uses the set {word!r}, which is not defined")
        return np.concatenate(self.sets[key])

    def _read_surface(self, options: dict[str, str], body: bytes) -> None:
        name, kind = options.get("NAME", ""), options.get("TYPE", "element").upper()
        lines = [
            words for line in decoded(body, self.warnings).splitlines() if (words := _words(line))
        ]
        parts = [self.surfaces.get(name.upper(), self.labels[0])]
        if "COMBINE" in options:
            keys = [self._key(word, self.surfaces) for words in lines for word in words]
            combine: Any = COMBINATIONS.get(options["COMBINE"].upper() or "UNION")
            if combine is None or not keys or None in keys:
                self.warnings.append(f"the surface {name!r} combines unknown ones, and is ignored.")
                return
            parts.append(reduce(combine, (self.surfaces[key] for key in keys if key)))
        elif kind != "ELEMENT" or "CROP" in options:
            self.warnings.append(f"the surface {name!r} is ignored: it lists no elements' faces.")
            return
        else:
            for members, *sides in lines:
                if side := re.fullmatch(r"[SE]([1-6])", "".join(sides).upper()):
                    parts.append(SIDES * self._members(members) + int(side[1]))
                else:
                    self.warnings.append(
                        f"the surface {name!r} names no faces of {members!r}, so that part of it "
                        "is left out. List the faces, as S1 to S6."
                    )
        self.surfaces[name.upper()] = np.concatenate(parts)
        self.surface_names.setdefault(name.upper(), name)

    def _public(self, names: dict[str, str]) -> Iterator[tuple[str, str]]:
        """Keys and names. The instance's name comes first only if the assembly has a namesake."""
        for key, name in names.items():
            is_hidden = key != name.upper() and name.upper() in names
            yield key, f"{self.instance}.{name}" if is_hidden else name

    def contents(self) -> Contents:
        """The mesh, with the sets and then the surfaces as groups numbered from 1."""
        table = np.concatenate(self.nodes)
        nodes = Numbering(as_integers(table[:, 0], "*NODE"))
        blocks = [Block(kind, nodes.positions(rows)) for kind, rows in self.blocks]
        contents = Contents(_placed(table[:, 1:], self.placement), blocks, warnings=self.warnings)
        elements = Numbering(np.concatenate(self.labels), "element")
        starts = np.cumsum([len(labels) for labels in self.labels])

        def chosen(labels: Indices) -> Iterator[Block]:
            # Sets may also hold springs and masses.
            places = elements.positions(labels[elements.has(labels)])
            owners = np.searchsorted(starts, places, side="right") - 1
            for owner in np.unique(owners):
                kind, rows = blocks[owner]
                yield Block(kind, rows[places[owners == owner] - starts[owner]])

        groups = [
            (name, list(chosen(np.concatenate(self.sets[key]))))
            for key, name in self._public(self.names)
        ]
        # Sets and surfaces have separate names, which must not merge two groups of facets.
        tdim = dimension(blocks)
        of_facets = {name for name, own in groups if any(b.kind.dim < tdim for b in own)}
        for key, name in self._public(self.surface_names):
            labels, sides = np.divmod(self.surfaces[key], SIDES)
            faces = [
                _faces(b, side) for side in np.unique(sides) for b in chosen(labels[sides == side])
            ]
            groups.append((f"{name} (surface)" if name in of_facets else name, faces))
        for tag, (name, members) in enumerate(groups, start=1):
            for block in members:
                contents.tagged.append(Tagged(block, np.full(len(block.nodes), tag)))
                contents.names[block.kind.dim, tag] = name
        return contents


def _kind(name: str) -> Kind:
    for pattern, shapes in TYPES:
        if match := re.match(pattern, name):
            count = int(match[match.lastindex or 0])
            if name.startswith("B"):  # The digit is a beam's degree.
                count = 3 if count == 2 else 2
            if count in shapes:
                return Kind.named(f"{shapes[count]}{count}")
    raise InputError(f"elements of type {name!r} are not supported. Use C3D4, CPS3 or the like.")


def _faces(block: Block, side: int) -> Block:
    """The face S1, S2, ... of each element of a block, for ``side`` = 1, 2, ..."""
    faces = FACES.get(block.kind.shape, "").split()
    if side > len(faces):
        raise InputError(f"a surface uses the face S{side} of a {block.kind}. Check its elements.")
    return numbered_face(block, faces[side - 1])


def _placed(points: NDArray, placement: NDArray) -> NDArray:
    """The points after an ``*INSTANCE``'s translation and its rotation about an axis."""
    if placement.size not in (0, 2, 3, 10):
        raise damaged("*INSTANCE has neither a shift nor a shift and a rotation")
    points = points + np.append(placement, np.zeros(3))[:3]
    if placement.size < 10:
        return points
    from scipy.spatial.transform import Rotation  # Slow to load.

    origin, axis = placement[3:6], placement[6:9] - placement[3:6]
    turn = Rotation.from_rotvec(placement[9] * axis / np.linalg.norm(axis), degrees=True)
    return origin + turn.apply(points - origin)
