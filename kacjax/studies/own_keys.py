"""The keys in the tables of a study file that describes a flow, and the values that each takes."""

import difflib
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any, Literal, NamedTuple

from kacjax.core import checks
from kacjax.dsmc.plane.flow import SIDES
from kacjax.studies.base import Vertices, Word

SLIDING = ("temperature", "velocity", "velocity_z")
KINDS = {
    "wall": (*SLIDING, "end_temperature", "accommodation"),
    "cll": (*SLIDING, "end_temperature", "normal_accommodation", "tangential_accommodation"),
    "reservoir": ("density", "temperature", "velocity_x", "velocity_y", "velocity_z"),
    "mirror": (),
    "periodic": (),
    "vacuum": (),
}
"""The numbers that each kind of boundary takes."""
MOLECULE = ("mass", "diameter", "omega", "alpha", "reference_temperature")
PLACING = ("scale", "rotate", "shift_x", "shift_y")

_GAS: dict[str, Any] = {
    "name": Word,
    "model": Literal["hard-sphere", "vhs", "vss"],
    "species": Path,
    "vss": Path,
} | dict.fromkeys(MOLECULE, float)
_SIDE: dict[str, Any] = {
    "kind": Literal["wall", "cll", "reservoir", "mirror", "periodic", "vacuum"]
} | {key: float for keys in KINDS.values() for key in keys}
_STRETCH = _SIDE | {"start": float, "end": float}
_BODY: dict[str, Any] = (
    {"vertices": Vertices, "file": Path, "invert": bool, "typed": bool}
    | dict.fromkeys(("radius", "segments", *PLACING), float)
    | {"kind": Literal["wall", "cll", "mirror"]}
    | {key: float for key in (*KINDS["wall"], *KINDS["cll"]) if key != "end_temperature"}
)
_POSITIVE = ("temperature", "end_temperature", "radius", "scale", *MOLECULE)
_MOST = {"accommodation": 1, "normal_accommodation": 1, "tangential_accommodation": 2}


def entry(name: str) -> tuple[str, Any]:
    """The usual spelling of a dotted key, and its type. A lone word is a name or a kind."""
    table, *rest = (part.strip().lower().replace("-", "_") for part in name.split("."))
    if not rest and table != "body":
        rest = ["name" if table == "gas" else "kind"]
    if len(rest) not in {"gas": (1,), "body": (2,)}.get(table, (1, 2)):
        example = {"gas": "gas.name", "body": "body.plate.vertices"}.get(table, f"{table}.kind")
        raise ValueError(f"{name:.60} is not a key; write one such as {example}")
    *named, key = rest
    if named and not re.fullmatch(r"[a-z][a-z0-9_]{0,39}", named[0]):
        raise ValueError(f"the name {named[0]!r:.50} must be a word of letters, digits and _")
    types = {"gas": _GAS, "body": _BODY}.get(table, _STRETCH if named else _SIDE)
    if table in SIDES and not named and key in ("start", "end"):
        raise ValueError(f"{key} belongs to a stretch, which has a name: [{table}.inlet]")
    if key not in types:
        nearest = difflib.get_close_matches(key[:100], list(types), 1, 0)[0]
        raise ValueError(
            f"unknown key {name:.60}; the nearest is {nearest}. "
            f"The keys here are {', '.join(types)}"
        )
    return ".".join([table, *rest]), types[key]


class Table(NamedTuple):
    """The entries under one dotted name. A complaint starts with its key, which finds its line."""

    name: str
    entries: dict[str, Any]

    def parts(self) -> list["Table"]:
        """The tables within this one."""
        found: dict[str, dict[str, Any]] = {}
        for dotted, value in self.entries.items():
            part, dot, key = dotted.partition(".")
            if dot:
                found.setdefault(part, {})[key] = value
        return [Table(f"{self.name}.{part}", entries) for part, entries in sorted(found.items())]

    def allow(self, keys: Iterable[str], where: str) -> None:
        """Refuse any other key, which would be ignored."""
        allowed = set(keys)
        for key in (key for key in self.entries if key not in allowed):
            raise ValueError(f"{self.name}.{key} has no meaning {where}")

    def need(self, *keys: str) -> None:
        """Refuse a table without these."""
        for key in (key for key in keys if key not in self.entries):
            raise ValueError(f"{self.name} needs the key {key}")

    def number(self, key: str, default: Any = None) -> Any:
        """A number within its key's range."""
        if key not in self.entries:
            return default
        name, value = f"{self.name}.{key}", self.entries[key]
        if key in _MOST:
            most = _MOST[key]
            checks.require(name, value, f"from 0 to {most}", lambda x: (x >= 0) & (x <= most))
        elif key == "density":
            checks.non_negative(name, value)
        else:
            (checks.positive if key in _POSITIVE else checks.finite)(name, value)
        return value
