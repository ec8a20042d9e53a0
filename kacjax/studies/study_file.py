"""Study files. docs/sweeps.md describes the format."""

import dataclasses
import difflib
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from types import NoneType, UnionType
from typing import Any, Literal, Union, get_args, get_origin, get_type_hints

import numpy as np

from kacjax.core import checks
from kacjax.ensemble.plan import MAX_REPLICAS
from kacjax.io.toml import line_of, read_toml
from kacjax.results import Axis, settings_text
from kacjax.studies import STUDIES
from kacjax.studies.base import MAX_SEED, Vertices, Word
from kacjax.studies.series import PointError, Series
from kacjax.sweeps.grid import MAX_POINTS, Grid, check_axes

FORMAT_VERSION = 1
_SETTINGS: dict[str, Any] = {
    "replicas": float,
    "seed": float,
    "precision": Literal[32, 64],
    "common_random_numbers": bool,
}
_COUNTS = {"replicas": (2, MAX_REPLICAS), "seed": (0, MAX_SEED)}
_RANGE = {"start": float, "stop": float, "count": float, "log": bool}
_KINDS: dict[Any, str] = {
    bool: "true or false",
    str: "a list of numbers",
    Path: "a path in quotes",
    Word: "a name in quotes",
}
Keys = tuple[str, ...]


class StudyFile:
    """A study file, read into its ``series``. Every problem names the file and its line."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._keys: dict[str, Keys] = {}
        """Where each setting, parameter and axis is written."""
        try:
            table, self._lines = read_toml(path)
        except ValueError as error:
            raise ValueError(f"{path}: {error}") from error
        self.series = self._read(table)

    @contextmanager
    def naming_lines(self) -> Iterator[None]:
        """Give a study's own complaint the line of the first parameter that it mentions."""
        try:
            yield
        except PointError as error:
            words = re.findall(r"\w+", str(error))
            first = re.split(r"[\s:]", str(error))[0]
            keys = [k for name, k in self._keys.items() if f"{name}.".startswith(f"{first}.")]
            keys += [
                k for word in words for name, k in self._keys.items() if word in name.split(".")
            ]
            line = f"line {line_of(self._lines, keys[0])}: " if keys else ""
            where = f" (at {settings_text(error.point)})" if error.point else ""
            raise ValueError(f"{self._path}: {line}{error}{where}") from error

    @contextmanager
    def _at(self, *keys: str) -> Iterator[None]:
        try:
            yield
        except (ValueError, OverflowError) as error:
            raise ValueError(f"{self._path}: line {line_of(self._lines, keys)}: {error}") from error

    def _read(self, table: dict[str, Any]) -> Series:
        written = {_plain_key(key): key for key in table}
        version = written.get("format_version", "")
        with self._at(version):
            if version and table[version] != FORMAT_VERSION:
                raise ValueError(f"this kacjax reads only format_version {FORMAT_VERSION}")
        with self._at(written.get("study") or _nearest("study", table) or "study"):
            if "study" not in written:
                raise ValueError(f'the key study is needed, such as study = "kac" ({_or(STUDIES)})')
            kind = STUDIES[_choice("study", table[written["study"]], tuple(STUDIES))]
        self._kind = kind
        hints, fields = get_type_hints(kind), dataclasses.fields(kind)
        types = {field.name: hints[field.name] for field in fields}
        own = {k: x for k, x in _SETTINGS.items() if kind.has_replicas or k != "replicas"}

        values, over = {}, {}
        known = types | own | dict.fromkeys(("study", "sweep", "format_version"))
        for name, keys, value, wanted in self._entries(table, known, ()):
            if name == "sweep":
                over = self._axes(value, types, keys)
            elif wanted:
                with self._at(*keys):
                    values[name] = self._value(name, value, wanted)
                    if name in _COUNTS:
                        values[name] = checks.as_count(name, values[name], *_COUNTS[name])
        for field in fields:
            needed = field.default is field.default_factory is dataclasses.MISSING
            with self._at(written["study"]):
                if needed and field.name not in values | over:
                    raise ValueError(f"the study {kind.name} needs the key {field.name}")
        common = values.pop("common_random_numbers", False)
        settings = {name: values.pop(name) for name in own if name in values}
        grid = Grid(tuple(Axis(name, listed) for name, listed in over.items()), common)
        return Series(kind, values, grid, self._path.parent, **settings)

    def _entries(
        self, table: dict[str, Any], types: dict[str, Any], within: Keys
    ) -> Iterator[tuple[str, Keys, Any, Any]]:
        """Each entry's name, keys, value and type. A table of numbers gives an entry for each."""
        for key, value in table.items():
            name, dot, rest = key.partition(".")
            name, keys = _plain_key(name), (*within, key)
            is_table = get_origin(_without_none(types.get(name))) is dict
            with self._at(*keys):
                if within and name in _SETTINGS:
                    raise ValueError(f"{key} cannot be swept; put it above [sweep]")
                if name not in types or (dot and not is_table):
                    raise ValueError(_unknown(key, types))
            found = _flat(name + dot + rest, keys, value) if is_table else [(name, keys, value)]
            for full, place, item in found:
                with self._at(*place):
                    full, wanted = self._kind.entry(full) if is_table else (full, types[name])
                    if full in self._keys:
                        other = line_of(self._lines, self._keys[full])
                        raise ValueError(f"{full} is given twice; it is also on line {other}")
                self._keys[full] = place
                yield full, place, item, wanted

    def _axes(self, table: Any, types: dict[str, Any], within: Keys) -> dict[str, list[Any]]:
        with self._at(*within):
            if not isinstance(table, dict):
                raise ValueError("sweep must be a table: write [sweep], and an axis on each line")
        over: dict[str, list[Any]] = {}
        for name, keys, values, wanted in self._entries(table, types, within):
            with self._at(*keys):
                values = self._range(values) if isinstance(values, dict) else values
                if wanted is Vertices:
                    raise ValueError(f"{name} cannot be swept; sweep scale, rotate or a file")
                if not isinstance(values, list):
                    raise ValueError(f"{name} must be a list in [sweep], or else go above it")
                over[name] = [self._value(name, value, wanted) for value in values]
                check_axes(over)
        return over

    def _range(self, table: dict[str, Any]) -> list[float]:
        given = {_plain_key(key): value for key, value in table.items()}
        for key in given:
            if key not in _RANGE:
                raise ValueError(_unknown(key, _RANGE))
        if len(given) < len(table) or not given.keys() >= {"start", "stop", "count"}:
            raise ValueError("a range needs one start, one stop and one count")
        given = {key: self._value(key, value, _RANGE[key]) for key, value in given.items()}
        ends, log = (given["start"], given["stop"]), given.get("log")
        (checks.positive if log else checks.finite)("start and stop", ends)
        count = checks.as_count("count", given["count"], 2, MAX_POINTS)
        # Rounded, so that 100 is not 99.99999999999997.
        return [float(f"{x:.14g}") for x in (np.geomspace if log else np.linspace)(*ends, count)]

    def _value(self, name: str, value: Any, wanted: Any) -> Any:
        words = [x for part in get_args(wanted) for x in get_args(part) if isinstance(x, str)]
        wanted = _without_none(wanted)
        if wanted is Vertices:
            return self._vertices(name, value)
        if wanted in (float, int) and isinstance(value, str):
            if _plain_key(value) in words:
                return _plain_key(value)
            with suppress(ValueError):
                value = float(value)
        if wanted is str and all(map(_is_number, listed := _as_list(value))):
            return ",".join(f"{float(x)!r}".removesuffix(".0") for x in listed)
        if isinstance(value, list | dict):
            hint = "" if name in _SETTINGS else "; to vary it, put it under [sweep]"
            raise ValueError(f"{name} must be a single value{hint}")
        if get_origin(wanted) is Literal:
            return _choice(name, value, get_args(wanted))
        if wanted in (float, int) and _is_number(value):
            return float(value) if wanted is float else checks.as_count(name, value)
        if isinstance(value, str if wanted in (Path, Word) else wanted) and wanted is not int:
            return value
        kind = _or([_KINDS.get(wanted, "a number"), *words])
        raise ValueError(f"{name} must be {kind}; got {value!r:.60}")

    def _vertices(self, name: str, value: Any) -> list[list[float]]:
        for pair in _as_list(value) or [value]:
            if not isinstance(pair, list) or len(pair) != 2:
                raise ValueError(f"{name} must be a list of pairs [x, y]; it has {pair!r:.60}")
        return [[self._value(name, x, float) for x in pair] for pair in value]


def _plain_key(key: str) -> str:
    return key.strip().lower().replace("-", "_")


def _flat(name: str, keys: Keys, value: Any) -> list[tuple[str, Keys, Any]]:
    """The entries of nested tables under dotted names. A range stays whole."""
    if not isinstance(value, dict):
        return [(name, keys, value)]
    if "." in name and (not value or value.keys() & _RANGE.keys() - {"start"}):
        return [(name, keys, value)]
    return [x for key, item in value.items() for x in _flat(f"{name}.{key}", (*keys, key), item)]


def _without_none(wanted: Any) -> Any:
    if get_origin(wanted) in (Union, UnionType):
        return next(part for part in get_args(wanted) if part is not NoneType)
    return wanted


def _as_list(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)


def _choice(name: str, value: Any, choices: tuple[Any, ...]) -> Any:
    for choice in choices:
        if value == choice or _plain_key(str(value)) == _plain_key(str(choice)):
            return choice
    raise ValueError(f"{name} must be {_or(choices)}; got {value!r:.60}")


def _nearest(word: str, names: Iterable[str], cutoff: float = 0.6) -> str | None:
    return next(iter(difflib.get_close_matches(word[:100], list(names), 1, cutoff)), None)


def _unknown(key: str, names: Iterable[str]) -> str:
    nearest = _nearest(_plain_key(key), names, 0)
    return f"unknown key {key:.60}; the nearest is {nearest}. The keys here are {', '.join(names)}"


def _or(choices: Iterable[Any]) -> str:
    *some, last = map(str, choices)
    return f"{', '.join(some)} or {last}" if some else last
