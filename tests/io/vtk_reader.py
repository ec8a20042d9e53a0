"""A reader of VTK's XML form, written from its specification and apart from the writer."""

from xml.etree import ElementTree

import numpy as np


def read_vtk(path):
    """The grid's element, and the arrays in each section by name."""
    head, _, rest = path.read_bytes().partition(b'<AppendedData encoding="raw">')
    root, raw = ElementTree.fromstring(head + b"</VTKFile>"), rest[rest.index(b"_") + 1 :]
    assert root.get("byte_order") == "LittleEndian" and root.get("header_type") == "UInt64"
    assert raw.rstrip().endswith(b"</VTKFile>")

    def values(array):
        if array.get("format") == "ascii":
            assert array.get("NumberOfTuples") == "1"
            return float(array.text)
        start = int(array.get("offset"))
        size = int.from_bytes(raw[start : start + 8], "little")
        found = np.frombuffer(raw[start + 8 : start + 8 + size], array.get("type").lower())
        return found.reshape(-1, 3) if array.get("NumberOfComponents") == "3" else found

    grid = root.find(root.get("type"))
    sections = [grid.find("FieldData"), *grid.find("Piece")]
    return grid, {part.tag: {x.get("Name"): values(x) for x in part} for part in sections}
