"""A flow's results as VTK files, which ParaView opens. docs/command-line.md describes them."""

import glob
import itertools
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from kacjax.io.dataset import as_one_run
from kacjax.io.paths import atomically, check_writable

if TYPE_CHECKING:
    import xarray

SUFFIX = ".vtr"
_OTHER_FORMS = (".vtk", ".vti", ".vtp", ".vts", ".vtu", ".vtm", ".pvd")
_VECTORS = ("velocity", "heat_flux")
"""Each is also written as a vector in the plane, for ParaView's streamlines and arrows."""
_OWN_AXES = ("x", "y", "segment")
Arrays = dict[str, Any]
"""By name: an array, or a tuple of three for a vector."""


def is_vtk(path: Path | None) -> bool:
    """Whether an output's name asks for VTK. A form of it that is not written is refused."""
    if path is not None and path.suffix.lower() in _OTHER_FORMS:
        raise ValueError(f"--out {path} must end in {SUFFIX} for VTK, or in .nc for NetCDF")
    return path is not None and path.suffix.lower() == SUFFIX


def check_vtk(path: Path, overwrite: bool) -> None:
    """Refuse to replace any file that :func:`write_vtk` might."""
    for own in (path, *_companions(path)):
        check_writable("--out", own, overwrite)


def write_vtk(dataset: "xarray.Dataset", path: Path) -> list[Path]:
    """Write the cells to ``path``, and any segments beside it. Returns the files of cells.

    Several snapshots or points of a sweep each get a file with a number, and ``path`` has the last.
    """
    frames = list(_frames(dataset))
    numbered = [path.with_suffix(f".{n:04}{path.suffix}") for n in range(len(frames))]
    files = {path: frames[-1]} | (dict(zip(numbered, frames, strict=True)) if frames[1:] else {})
    for own, frame in files.items():
        _write_cells(frame, own)
        if "segment_x0" in frame:
            _write_segments(frame, own.with_suffix(".vtu"))
    # What is left of an earlier result would be opened as a part of this one.
    written = {own.with_suffix(".vtu") for own, frame in files.items() if "segment_x0" in frame}
    for stale in set(_companions(path)) - written - files.keys():
        stale.unlink()
    return list(files)


def _companions(path: Path) -> list[Path]:
    """The files of an earlier result with this name, besides ``path`` itself."""
    stem = glob.escape(path.stem)
    patterns = [f"{stem}.vtu", *(f"{stem}.{'[0-9]' * 4}{end}" for end in (path.suffix, ".vtu"))]
    return [found for pattern in patterns for found in sorted(path.parent.glob(pattern))]


def _frames(dataset: "xarray.Dataset") -> Iterator["xarray.Dataset"]:
    """Each point and snapshot. A sweep pads the times of a point that has fewer with NaN."""
    sizes = dataset["density:stderr"].sizes
    outer = [dim for dim in sizes if str(dim).removesuffix(":index") not in _OWN_AXES]
    for place in itertools.product(*(range(sizes[dim]) for dim in outer)):
        frame = dataset.isel(dict(zip(outer, place, strict=True)))
        if "time" not in frame.coords or frame["time"].notnull():
            yield as_one_run(frame)


def _arrays(frame: "xarray.Dataset", dims: tuple[str, ...]) -> Arrays:
    """The numbers along exactly these dimensions. x varies fastest, as VTK has it."""
    return {
        str(name): np.ravel(variable.values, order="F").astype(float)
        for name, variable in frame.variables.items()
        if variable.dims == dims and name not in dims and variable.dtype.kind in "biuf"
    }


def _write_cells(frame: "xarray.Dataset", path: Path) -> None:
    from pyevtk.vtk import VtkRectilinearGrid

    dims = tuple(axis for axis in "xy" if axis in frame.dims)
    cells = _arrays(frame, dims)
    for vector in (name for name in _VECTORS if f"{name}_y" in cells):
        x, y = cells[f"{vector}_x"], cells[f"{vector}_y"]
        cells[vector] = x, y, 0 * x
    edges = {axis: _edges(frame[axis].values) if axis in dims else np.zeros(1) for axis in "xyz"}
    extent = {"start": (0, 0, 0), "end": tuple(len(x) - 1 for x in edges.values())}
    sections = {"Coordinates": edges, "CellData": cells}
    _write(path, VtkRectilinearGrid, extent, extent, _arrays(frame, ()), sections)


def _edges(centres: np.ndarray) -> np.ndarray:
    half = (centres[1] - centres[0]) / 2 if len(centres) > 1 else centres[0]
    return np.append(centres - half, centres[-1] + half)


def _write_segments(frame: "xarray.Dataset", path: Path) -> None:
    from pyevtk.vtk import VtkLine, VtkUnstructuredGrid

    values = _arrays(frame, ("segment",))
    x, y = (np.ravel([values.pop(f"segment_{axis}{n}") for n in "01"], "F") for axis in "xy")
    count = len(x) // 2
    lines: Arrays = {
        "connectivity": np.arange(2 * count, dtype=np.int32),
        "offsets": np.arange(2, 2 * count + 1, 2, dtype=np.int32),
        "types": np.full(count, VtkLine.tid, np.uint8),
    }
    points: Arrays = {"points": (x, y, 0 * x)}
    sections = {"Points": points, "Cells": lines, "CellData": values}
    piece = {"npoints": 2 * count, "ncells": count}
    _write(path, VtkUnstructuredGrid, {}, piece, _arrays(frame, ()), sections)


def _write(
    path: Path, form: Any, grid: Any, piece: Any, numbers: Arrays, sections: dict[str, Arrays]
) -> None:
    """pyevtk's one-call writers put the single numbers inside the piece, where VTK skips them."""
    from pyevtk.vtk import VtkFile

    with atomically(path) as scratch:
        file = VtkFile(str(scratch.with_suffix("")), form)
        file.openGrid(**grid)
        file.openElement("FieldData")
        for name, number in numbers.items():
            file.openElement("DataArray")
            file.xml.addAttributes(Name=name, type="Float64", NumberOfTuples=1, format="ascii")
            file.xml.addText(repr(number.item()))
            file.closeElement("DataArray")
        file.closeElement("FieldData")
        file.openPiece(**piece)
        for section, arrays in sections.items():
            file.openElement(section)
            for name, array in arrays.items():
                file.addData(name, array)
            file.closeElement(section)
        file.closePiece()
        file.closeGrid()
        for arrays in sections.values():
            for array in arrays.values():
                file.appendData(array)
        file.save()
        Path(file.getFileName()).replace(scratch)
