"""A gas, a side and a body, each from its table in a study file."""

import math
from collections.abc import Callable
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jax import Array
from jax.tree_util import Partial

from kacjax import dsmc
from kacjax.core import checks
from kacjax.dsmc.gas import NOBLE_GASES
from kacjax.dsmc.plane.layout import along
from kacjax.io.paths import stamp
from kacjax.io.sparta import read_sparta_gas, read_sparta_surface
from kacjax.io.sparta.surfaces import MAX_LINES
from kacjax.studies.own_keys import KINDS, MOLECULE, PLACING, Table

_SHAPES = {"vertices": (), "file": ("invert", "typed"), "radius": ("segments",)}
"""The ways to give a body's shape, and the options of each."""
_PLAIN = {"mirror": dsmc.Mirror, "periodic": dsmc.Periodic, "vacuum": dsmc.Vacuum}
_CIRCLE_SEGMENTS = 100


class Setting(NamedTuple):
    """What a boundary takes its defaults from."""

    size: tuple[float, float]
    temperature: float
    stream: np.ndarray


def gas(table: Table) -> dsmc.Gas:
    """From SPARTA's files, from its molecule's numbers, or a noble gas by its name."""
    given = table.entries
    if given.keys() & {"species", "vss"}:
        table.need("species", "vss")
        table.allow(("species", "vss", "name"), "beside a species file")
        files = given["species"], given["vss"]
        return _read("gas", read_sparta_gas, files, name=given.get("name"))
    if given.keys() & set(MOLECULE) and "name" not in given:
        table.need("mass", "diameter")
        table.allow(MOLECULE, "beside a mass and a diameter")
        return dsmc.Gas(**{key: table.number(key) for key in given})
    if "name" not in given:
        raise ValueError(
            'gas needs a name such as "argon", a mass and a diameter, or species and vss files'
        )
    table.allow(("name", "model"), "for a named gas")
    checks.one_of("gas.name", given["name"].lower(), tuple(NOBLE_GASES))
    return dsmc.Gas.noble(given["name"].lower(), given.get("model", "vhs"))


def stretches(table: Table) -> list[Table]:
    """The tables of a side's stretches, in order along it; or the side's own."""
    return sorted(table.parts(), key=lambda part: part.number("start", 0.0)) or [table]


def side(table: Table, setting: Setting) -> list[dsmc.Stretch]:
    """The stretches of a side. Without any it is one boundary, and by default a wall."""
    if table.parts():
        table.allow((key for key in table.entries if "." in key), "on a side that has stretches")
    axis, found = along(table.name), []
    for part in stretches(table):
        start, end = part.number("start", 0.0), part.number("end", setting.size[axis])
        if end <= start:
            raise ValueError(f"{part.name} must end after it starts; got {start:g} to {end:g}")
        boundary = _boundary(part, ("start", "end"), setting.stream)
        if (last := part.number("end_temperature")) is not None:
            first = part.number("temperature", setting.temperature)
            slope = (last - first) / (end - start) * np.eye(2)[axis]
            boundary = boundary._replace(temperature=Partial(_ramp, first, slope, start))
        found.append(dsmc.Stretch(boundary, start, end))
    return found


def bodies(table: Table) -> list[dsmc.Body]:
    """One body, or one for each polygon of its file. It is scaled, rotated, and then shifted."""
    ways = [way for way in _SHAPES if way in table.entries]
    if len(ways) != 1:
        raise ValueError(f"{table.name} needs exactly one of vertices, file and radius")
    wall = _boundary(table, (*ways, *_SHAPES[ways[0]], *PLACING), np.zeros(3), f" with {ways[0]}")
    angle = math.radians(table.number("rotate", 0.0))
    turn = np.array([[math.cos(angle), math.sin(angle)], [-math.sin(angle), math.cos(angle)]])
    scale = table.number("scale", 1.0)
    shift = np.array([[table.number("shift_x", 0.0), table.number("shift_y", 0.0)]])
    polygons, name = _polygons(table), table.name.removeprefix("body.")
    names = [name] if len(polygons) == 1 else [f"{name}_{n}" for n in range(len(polygons))]
    return [
        dsmc.Body(scale * polygon @ turn + shift, wall, own)
        for polygon, own in zip(polygons, names, strict=True)
    ]


def _polygons(table: Table) -> list[np.ndarray]:
    given = table.entries
    if "vertices" in given:
        return [np.array(given["vertices"], float)]
    if "file" in given:
        options = {key: given[key] for key in _SHAPES["file"] if key in given}
        return _read(f"{table.name}.file", read_sparta_surface, (given["file"],), **options)
    count = given.get("segments", _CIRCLE_SEGMENTS)
    count = checks.as_count(f"{table.name}.segments", count, 3, MAX_LINES)
    angles = 2 * math.pi * np.arange(count) / count
    return [table.number("radius") * np.stack([np.cos(angles), np.sin(angles)], axis=1)]


def _boundary(table: Table, other_keys: tuple[str, ...], stream: np.ndarray, how: str = "") -> Any:
    kind = table.entries.get("kind", "wall")
    table.allow(("kind", *KINDS[kind], *other_keys), f'for kind = "{kind}"{how}')
    if kind in _PLAIN:
        return _PLAIN[kind]()
    temperature = table.number("temperature")
    if kind == "reservoir":
        velocity = [table.number(f"velocity_{x}", u) for x, u in zip("xyz", stream, strict=True)]
        return dsmc.Reservoir(table.number("density"), np.array(velocity), temperature)
    sliding = np.array([table.number("velocity", 0.0), table.number("velocity_z", 0.0)])
    shares = {key: table.number(key, 1.0) for key in KINDS[kind] if key.endswith("accommodation")}
    return (dsmc.Wall if kind == "wall" else dsmc.CLLWall)(temperature, sliding, **shares)


def _ramp(first: Array, slope: Array, start: Array, position: Array, t: Array) -> Array:
    return first + (slope * (position - start)).sum()


def _read(key: str, reader: Callable[..., Any], paths: tuple[Path, ...], **options: Any) -> Any:
    try:
        return _read_once(reader, paths, tuple(map(stamp, paths)), **options)
    except ValueError as error:
        raise ValueError(f"{key}: {error}") from error


@lru_cache(maxsize=16)
def _read_once(reader: Callable[..., Any], paths: Any, _stamps: Any, **options: Any) -> Any:
    """Not again at each point of a sweep, unless a file changes."""
    return reader(*paths, **options)
