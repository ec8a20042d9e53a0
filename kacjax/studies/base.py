"""What a study is, and how one is run."""

import dataclasses
import hashlib
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, ClassVar, NamedTuple, NewType

import jax
import numpy as np
from jax import Array

from kacjax.cache import programs
from kacjax.core import checks
from kacjax.ensemble import failures
from kacjax.ensemble.estimate import timed_estimate
from kacjax.ensemble.forecast import Forecast, Workload, forecasting
from kacjax.ensemble.plan import MAX_REPLICAS
from kacjax.ensemble.summary import Estimate
from kacjax.results import Outcome, Report, Result, title_of, versions

MAX_SEED = 2**32 - 1
Word = NewType("Word", str)
Vertices = NewType("Vertices", list[list[float]])
"""Two more types that a value in a study file may have: any text, and pairs of numbers."""


class Work(NamedTuple):
    """A study's replica function, as :func:`kacjax.estimate` takes it."""

    fn: Callable[..., Any]
    args: tuple[Any, ...] = ()
    bins: Any = None


@dataclasses.dataclass(frozen=True, kw_only=True)
class Study:
    """A job's parameters, as fields, with its replica function and its named results."""

    name: ClassVar[str]
    has_replicas: ClassVar[bool] = True
    has_command: ClassVar[bool] = True
    """If not, only a study file can describe it."""
    smaller: ClassVar[str] = "fewer --replicas"
    """The flags that make a long job shorter."""

    @classmethod
    def entry(cls, name: str) -> tuple[str, Any]:
        """The usual spelling and the type of an entry, such as ``set.k``, of a table."""
        if "." not in name:
            raise ValueError(f"{name} needs a name after it, as in {name}.k = 1")
        return name, float

    def has_cells(self) -> bool:
        """Whether the results include a density in cells, which VTK can hold."""
        return False

    def default_replicas(self) -> int:
        """Enough for useful error bars in a few seconds."""
        raise NotImplementedError

    def default_precision(self) -> int:
        """32 or 64."""
        return 32

    def resolved(self) -> "Study":
        """The study with its parameters checked, and those left open filled in."""
        return self

    def parameters(self) -> dict[str, Any]:
        """The parameters that the results depend on."""
        values = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        return {name: value for name, value in values.items() if value is not None}

    def settings(self, replicas: float | None, seed: float, precision: int) -> dict[str, int]:
        """What else they depend on, checked."""
        settings = {"seed": checks.as_count("seed", seed, 0, MAX_SEED), "precision": precision}
        if self.has_replicas:
            replicas = self.default_replicas() if replicas is None else replicas
            settings["replicas"] = checks.as_count("replicas", replicas, 2, MAX_REPLICAS)
        return settings

    def check(self) -> None:
        """Trace any replica function with its concrete arguments, which names a bad one."""
        if type(self).work is not Study.work:
            fn, args, _ = self.work()
            programs.check_once(
                self, lambda: jax.eval_shape(lambda key: fn(key, *args), jax.random.key(0))
            )

    def work(self) -> Work:
        """The replica function. Physical parameters go in its ``args``."""
        raise NotImplementedError

    def results(self, estimate: Estimate) -> dict[str, Result]:
        """The named results, with exact values where they are known."""
        raise NotImplementedError

    def notes(self) -> list[str]:
        """What a reader needs to know to trust the results."""
        return []

    def heading(self) -> list[str]:
        """A short name of what is simulated, and then its main conditions, such as "Kn = 1"."""
        return [self.name]

    def table(self, results: dict[str, Result]) -> dict[str, Result]:
        """What the table leads with. Each companion of a result becomes a column."""
        return {name: result for name, result in results.items() if result.in_table}

    def workload(self) -> Workload:
        """How long a replica is, for the expected time."""
        return Workload()

    def runs(self, replicas: int) -> int:
        """How many times the workload is run."""
        return replicas

    def run(self, key: Array, replicas: int, devices: int | None) -> Outcome:
        """Average the replica function. A study with other steps overrides this."""
        self.check()
        fn, args, bins = self.work()
        estimate, seconds = timed_estimate(fn, key, replicas, args, bins=bins, devices=devices)
        notes = (failures.describe(estimate.statuses),) if estimate.failed else ()
        results = self.results(estimate)
        return Outcome(results, seconds, estimate.status, estimate.failed, notes, estimate.replicas)


def run_study(
    study: Study,
    replicas: float | None = None,
    seed: float = 0,
    precision: int | None = None,
    devices: int | None = None,
) -> Report:
    """Run a study over replicas."""
    precision = study.default_precision() if precision is None else precision
    with jax.enable_x64(precision == 64):
        study = study.resolved()
        settings = study.settings(replicas, seed, precision)
        key = jax.random.key(np.uint32(settings["seed"]))
        count = settings.get("replicas", 1)
        with (
            programs.keeping(_subject(study, settings, devices)),
            forecasting(forecast_of([study], count)),
        ):
            outcome = study.run(key, count, devices)
        table = study.table(outcome.results)
    return Report(
        study.name,
        outcome.status,
        study.parameters() | settings,
        outcome.results,
        outcome.seconds,
        outcome.failed,
        [*study.notes(), *outcome.notes],
        versions(),
        title_of([study.heading()]),
        table,
    )


def forecast_of(studies: Sequence[Study], replicas: int) -> Forecast:
    """For a study, or for one at each point of a sweep."""
    first, points = studies[0], len(studies)
    extent = f"{replicas:,} replicas" if first.has_replicas else "the run"
    advice = f"To make it smaller, use {first.smaller}."
    if points > 1:
        # A study file spells --burn-in as burn_in.
        keys = re.sub(r"--[\w-]+", lambda flag: flag[0][2:].replace("-", "_"), first.smaller)
        extent, advice = f"{points:,} points", f"To make it smaller, use fewer points, {keys}."
    return Forecast([x.workload() for x in studies], first.runs(replicas), advice, extent)


def _subject(study: Study, settings: dict[str, int], devices: int | None) -> str:
    """All that a run's programs could depend on. A file counts by its content."""
    values = [getattr(study, field.name) for field in dataclasses.fields(study)]
    files = [x.read_bytes() for x in values if isinstance(x, Path) and x.is_file()]
    return repr((study, [hashlib.sha256(x).hexdigest() for x in files], settings, devices))
