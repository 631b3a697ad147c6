"""The XML tree of an XDMF file, and the arrays that it holds or points to."""

import math
import re
from pathlib import Path, PureWindowsPath
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np
from numpy.typing import NDArray

from hdg_ocp.errors import InputError
from hdg_ocp.mesh.files.contents import damaged
from hdg_ocp.mesh.files.hdf5 import read_dataset
from hdg_ocp.mesh.files.text import decoded, narrowed, parse_numbers

REWRITE = "Write the mesh with DOLFINx or meshio."


def parse_tree(path: Path, remarks: list[str]) -> Element:
    """The root of an XDMF file. No DTD or included file is fetched."""
    raw = narrowed(path.read_bytes()).strip(b" \t\r\n\0\x1a")
    declared = re.match(rb"""<\?xml[^>]*encoding\s*=\s*["']([\w.-]+)""", raw)
    text = decoded(raw, remarks, declared[1].decode() if declared else "utf-8")
    try:
        root = ElementTree.fromstring(text)
    except (ElementTree.ParseError, ValueError) as error:
        raise damaged(f"it is not well-formed XML ({error})") from None
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2]
    if root.tag != "Xdmf":
        raise InputError(f"this is not XDMF: its root is <{root.tag}>, not <Xdmf>. {REWRITE}")
    return root


def setting(element: Element, *spellings: str, default: str = "") -> str:
    """The value of an XML attribute that has several spellings, in lower case."""
    values = (element.attrib[key] for key in spellings if key in element.attrib)
    return next(values, default).strip().lower()


def read_array(owner: Element, folder: Path) -> NDArray[np.float64]:
    """The array of a ``Geometry``, ``Topology`` or ``Attribute``, in its declared shape.

    Args:
        owner: The element around the ``DataItem``.
        folder: Where the paths of data files start.
    """
    place, items = f"<{owner.tag}>", owner.findall("DataItem")
    if len(items) != 1 or len(items[0]) or "Reference" in items[0].attrib:
        raise InputError(f"{place} does not hold one plain <DataItem>. {REWRITE}")
    item = items[0]
    text, storage = (item.text or "").strip(), setting(item, "Format", default="xml")
    if storage == "xml":
        values = parse_numbers(text.replace("\xa0", " ").encode(), place)
    elif storage == "hdf":
        file, _, dataset = text.rpartition(":")
        values = read_dataset(_data_file(folder, file), dataset)
    elif storage == "binary":
        values = _read_binary(item, _data_file(folder, text))
    else:
        raise InputError(f"{place} is stored in the unknown format {storage!r}. {REWRITE}")
    sizes = setting(item, "Dimensions", default=str(values.size))
    if not re.fullmatch(r"[0-9]{1,12}(\s+[0-9]{1,12}){0,3}", sizes):
        raise damaged(f"the Dimensions {sizes!r} of {place} are not whole numbers")
    shape = [int(size) for size in sizes.split()]
    if math.prod(shape) != values.size:
        raise damaged(f"{place} announces {math.prod(shape)} numbers and holds {values.size}")
    return values.reshape(shape)


def _data_file(folder: Path, name: str) -> Path:
    # A path from where the file was written is stale once both files have moved.
    for path in (folder / name, folder / PureWindowsPath(name).name):
        if path.is_file():
            return path
    raise InputError(f"its data file {name!r} is missing. Put that file into {folder}.")


def _read_binary(item: Element, path: Path) -> NDArray[np.float64]:
    number_type = setting(item, "NumberType", "DataType", default="float")
    precision = setting(item, "Precision", default="4")
    dtype = {"float": "f", "int": "i", "uint": "u"}.get(number_type, "?") + precision
    if not re.fullmatch("f[48]|[iu][1248]", dtype):
        raise InputError(f"numbers of type {number_type} {precision} are not read. {REWRITE}")
    order = {"big": ">", "little": "<"}.get(setting(item, "Endian"), "=")
    return np.fromfile(path, order + dtype).astype(np.float64)
