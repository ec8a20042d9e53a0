"""A built-in study at every point of a grid."""

import dataclasses
import hashlib
import itertools
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import Any, get_type_hints

import jax
import numpy as np

from kacjax.ensemble import ledger
from kacjax.ensemble.forecast import forecasting
from kacjax.io.results import strict_json
from kacjax.io.text import read_text
from kacjax.results import Outcome, settings_text
from kacjax.studies.base import Study, forecast_of
from kacjax.sweeps.grid import Checkpoint, Grid, run_grid

_MOST_TRIED = 32


class PointError(ValueError):
    """A study has refused its parameters at one point."""

    def __init__(self, message: str, point: dict[str, Any]) -> None:
        super().__init__(message)
        self.point = point


@dataclasses.dataclass(frozen=True)
class Series:
    """Some of a study's parameters fixed, and others swept. ``set.k`` names an entry of ``set``."""

    kind: type[Study]
    fixed: dict[str, Any]
    grid: Grid
    folder: Path
    """What relative paths start from."""
    replicas: float | None = None
    seed: float = 0
    precision: int | None = None

    @cached_property
    def _points(self) -> list[dict[str, Any]]:
        return self.grid.points()

    @cached_property
    def _paths(self) -> set[str]:
        given = [*self.fixed, *(axis.name for axis in self.grid.axes)]
        types = get_type_hints(self.kind) | dict(self.kind.entry(x) for x in given if "." in x)
        return {name for name, kind in types.items() if kind is Path}

    def _given(self, point: dict[str, Any]) -> Study:
        fields: dict[str, Any] = {}
        for name, value in (self.fixed | point).items():
            field, dot, entry = name.partition(".")
            value = self.folder / value if name in self._paths else value
            if dot:
                fields.setdefault(field, {})[entry] = value
            else:
                fields[name] = value
        return self.kind(**fields)

    @contextmanager
    def _at(self, point: dict[str, Any]) -> Iterator[None]:
        try:
            with jax.enable_x64(self._precision == 64):
                yield
        except ValueError as error:
            raise PointError(str(error), point) from error

    @cached_property
    def _precision(self) -> int:
        return self.precision or max(self._given(x).default_precision() for x in self._points)

    @cached_property
    def studies(self) -> list[Study]:
        """The study at each point, with its parameters checked."""
        studies = []
        for point in self._points:
            with self._at(point):
                studies.append(self._given(point).resolved())
        return studies

    @cached_property
    def settings(self) -> dict[str, int]:
        """The seed, the precision and any replicas, as :func:`run_study` reports them."""
        default = min(self.studies, key=lambda x: x.default_replicas() if x.has_replicas else 0)
        return default.settings(self.replicas, self.seed, self._precision)

    def parameters(self) -> dict[str, Any]:
        """What the results depend on. A parameter that follows an axis is left out."""
        found: dict[str, dict[str, Any]] = {}
        for study in self.studies:
            for name, value in study.parameters().items():
                found.setdefault(name, {})[strict_json(value)] = value
        same = {name: next(iter(x.values())) for name, x in found.items() if len(x) == 1}
        swept = {axis.name for axis in self.grid.axes}
        fixed = {name: value for name, value in (same | self.fixed).items() if name not in swept}
        return fixed | self.settings | self.grid.parameters()

    def following(self) -> dict[str, tuple[list[str], np.ndarray]]:
        """The dimensions and values of each default that follows the axes, such as a time step."""
        each, axes = [study.parameters() for study in self.studies], self.grid.axes
        dims, shape = [axis.name for axis in axes], [len(axis.values) for axis in axes]
        found = {name: [point.get(name) for point in each] for name in each[0] if name not in dims}
        return {
            name: (dims, np.array(values).reshape(shape))
            for name, values in found.items()
            if all(isinstance(x, int | float) for x in values) and len(set(values)) > 1
        }

    @cached_property
    def identity(self) -> dict[str, Any]:
        """What a checkpoint must share with this series. Files count by content, not by path."""
        parameters = {k: x for k, x in self.parameters().items() if k != "replicas"}
        contents = {}
        for name in sorted(self._paths):
            paths = dict.fromkeys(study.parameters()[name] for study in self.studies)
            text = "".join(read_text(path, errors="replace") for path in paths)
            contents[name] = f"sha256 {hashlib.sha256(text.encode()).hexdigest()}"
        return {"study": self.kind.name} | parameters | contents

    def check(self) -> None:
        """Check every point's parameters, and trace the corners, where more can be refused."""
        studies, axes = self.studies, self.grid.axes
        for axis in axes:
            names = {axis.name, axis.name.partition(".")[0]}
            if not any(names & study.parameters().keys() for study in studies):
                raise PointError(f"{axis.name} is swept, but these settings do not use it", {})
        if len({type(study) for study in studies}) > 1:
            raise PointError("case is swept over flows whose results differ; run each alone", {})
        ends = [
            range(len(axis.values))
            if isinstance(axis.values[0], str)
            else sorted({int(np.argmin(axis.values)), int(np.argmax(axis.values))})
            for axis in axes
        ]
        numbers = np.arange(len(studies)).reshape([len(axis.values) for axis in axes])
        for corner in itertools.islice(itertools.product(*ends), _MOST_TRIED):
            n = int(numbers[corner])
            with self._at(self._points[n]):
                studies[n].check()

    def run(self, devices: int | None, checkpoint: Checkpoint | None) -> list[Outcome]:
        """The outcome at each point."""
        replicas = self.settings.get("replicas", 1)

        with self._at(self._points[0]):
            forecast = forecast_of(self.studies, replicas)

        def run(n: int) -> Outcome:
            if n == 0 and (resumed := ledger.OPEN.get()):
                forecast.resume(resumed.held_replicas())
            with self._at(self._points[n]), forecast.at(n):
                key = self.grid.key(jax.random.key(np.uint32(self.settings["seed"])), n)
                outcome = self.studies[n].run(key, replicas, devices)
            averaged = replicas - outcome.failed if outcome.replicas is None else outcome.replicas
            return outcome._replace(replicas=averaged)

        with forecasting(forecast):
            return run_grid(run, len(self._points), replicas, self.identity, checkpoint)[0]

    def notes(self, outcomes: list[Outcome]) -> list[str]:
        """Every point's notes, once each. One that is not true of all says where it is."""
        places: dict[str, list[int]] = {}
        for n, (study, outcome) in enumerate(zip(self.studies, outcomes, strict=True)):
            for note in (*study.notes(), *outcome.notes):
                places.setdefault(note, []).append(n)
        notes = []
        for note, (first, *others) in places.items():
            more = f" and {len(others):,} more" if others else ""
            where = f"At {settings_text(self._points[first])}{more}: "
            notes.append(note if len(others) + 1 == len(outcomes) else where + note)
        return notes
