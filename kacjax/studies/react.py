"""An SBML model on a grid of times."""

import dataclasses
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Any, ClassVar, Literal

from jax import Array

from kacjax import jump
from kacjax.core import checks
from kacjax.core.status import Status
from kacjax.ensemble import ledger
from kacjax.ensemble.forecast import Workload
from kacjax.ensemble.replicate import timed_replicate
from kacjax.ensemble.runner import Seconds
from kacjax.ensemble.summary import Estimate
from kacjax.io.paths import stamp
from kacjax.io.sbml import SystemSize, read_without_warnings
from kacjax.io.sbml.units import as_system_size
from kacjax.jump.arguments import MAX_REACTIONS
from kacjax.jump.model import position
from kacjax.results import Outcome, Result
from kacjax.studies import distribution
from kacjax.studies.base import Study, Work
from kacjax.studies.react_results import (
    Names,
    output_times,
    sample_paths,
    statistics,
    undefined_outputs,
)

_MOST_PATHS = 10_000
_EXPLAINED = (
    Status.INVALID_RATE,
    Status.INVALID_COUNT,
    Status.BUFFER_FULL,
    Status.CONSTRAINT_VIOLATED,
)
_OLD_CHECKPOINT = (
    "The checkpoint was begun without the parameters that rules give and the distribution at the "
    "end, so these results have neither."
)
_TRIAL_REPLICAS = 4
_MOST_MOVES = 1e13
"""Nothing tells how many reactions a model needs, so its rehearsals start as if for this many."""
_MOST_REHEARSED = 30_000_000
"""Reactions. It cuts short the rehearsal of a model that explodes."""


@dataclasses.dataclass(frozen=True, kw_only=True)
class React(Study):
    """Simulate an SBML reaction network exactly.

    Args:
        model: The SBML file, of level 2 or 3.
        until: The end time.
        points: How many evenly spaced output times, from 0 to the end.
        sampler: How reactions are drawn. auto picks by the size of the network.
        max_reactions: A replica that needs more reactions, as an explosion does, fails.
        set: New values of parameters and initial counts, by id, as in --set.k1 0.5. Parameter k
            of reaction r is r.k.
        system_size: The molecules in one unit of substance, or auto for the model's units. By
            default its amounts are numbers of molecules already.
        paths: Also give the first so many replicas, one by one.
        capacity: Room for events that are triggered again while they wait (default 64 with delays).
    """

    name: ClassVar[str] = "react"
    smaller: ClassVar[str] = "fewer --replicas, an earlier --until, or a smaller --system-size"
    model: Path = dataclasses.field(kw_only=False)
    until: float = 50.0
    points: float = 51
    sampler: Literal["auto", "direct", "rejection", "reduced-rejection", "tree", "wide-tree"] = (
        "auto"
    )
    max_reactions: float = MAX_REACTIONS
    set: dict[str, float] | None = None
    system_size: float | Literal["auto"] | None = None
    paths: float | None = None
    capacity: float | None = None

    def default_replicas(self) -> int:
        return 1000

    def default_precision(self) -> int:
        return 64

    def resolved(self) -> "React":
        checks.positive("until", self.until)
        points = checks.as_count("points", self.points, 2, 10**6)
        most = checks.as_count("max_reactions", self.max_reactions, 1)
        for name, count in (self.set or {}).items():
            if name in self._network.species:
                checks.as_count(f"set.{name}", round(count, 6))
        counts: dict[str, Any] = {
            name: checks.as_count(name, value, 0, limit)
            for name, limit in (("paths", _MOST_PATHS), ("capacity", 10**6))
            if (value := getattr(self, name)) is not None
        }
        return dataclasses.replace(self, points=points, max_reactions=most, **counts)

    @cached_property
    def _network(self) -> jump.Network:
        size = as_system_size(self.system_size)
        try:
            return _network_in(self.model, size, stamp(self.model))
        except ValueError as error:
            raise ValueError(f"model {error}") from error

    @cached_property
    def _arguments(self) -> tuple[Any, dict[str, Any]]:
        """The output times, and the traced options of :func:`kacjax.jump.react`."""
        net, given = self._network, self.set or {}
        for name in given:
            position("parameter or species", name, [*net.parameters, *net.species])
        initial = {name: x for name, x in given.items() if name in net.species}
        parameters = {name: x for name, x in given.items() if name not in initial}
        options = {"parameters": parameters or None, "initial": initial or None}
        times = output_times(self.until, int(self.points))
        return times, options | {"max_reactions": self.max_reactions}

    def _as_released(self) -> bool:
        """Whether a checkpoint is going on that has only the outputs of kacjax 0.1.0."""
        book, names = ledger.OPEN.get(), Names.of(self._network)
        if book is None or (book.points > 1 and not names.parameters):
            return False
        numbers = int(self.points) * (len(names.counts) + len(names.derived)) + 1
        return book.held_sizes() == (numbers, 0)

    def work(self) -> Work:
        net, book, old = self._network, ledger.OPEN.get(), self._as_released()
        # At every point of a sweep, the tallies of a distribution would swamp its checkpoint.
        dials = not old and (book is None or book.points == 1)
        derived = len(Names.of(net).derived if old else net.derived)
        fn = _replica_function(net, self.sampler, self.capacity, derived, dials)
        return Work(fn, self._arguments, {"dials": distribution.EDGES} if dials else None)

    def workload(self) -> Workload:
        times, options = self._arguments
        limited = options | {"max_reactions": min(self.max_reactions, _MOST_REHEARSED)}
        return Workload(_MOST_MOVES, lambda share: ((share * times, limited), share))

    def heading(self) -> list[str]:
        changed = [f"{name} = {value:g}" for name, value in (self.set or {}).items()]
        return [f"Reactions of {self.model.name}", *changed]

    def notes(self) -> list[str]:
        return list(self._network.notes)

    def run(self, key: Array, replicas: int, devices: int | None) -> Outcome:
        notes = [_OLD_CHECKPOINT] if self._as_released() else []
        # A model that explodes would take its whole limit in every replica, so try a few first.
        found = super().run(key, min(replicas, _TRIAL_REPLICAS), devices)
        if found.failed == _TRIAL_REPLICAS < replicas:
            notes.append("The other replicas were not run.")
        else:
            trial, found = found, super().run(key, replicas, devices)
            found = found._replace(seconds=_added(found.seconds, Seconds(trial.seconds.compile, 0)))
        if found.replicas:
            notes += undefined_outputs(found.results, Names.of(self._network))
        if found.status in _EXPLAINED:
            notes.append(self._first_failure(key, replicas))
        if self.paths:
            found = self._with_paths(found, key, devices)
        return found._replace(notes=(*found.notes, *filter(None, notes)))

    def _first_failure(self, key: Array, replicas: int) -> str:
        times, options = self._arguments
        fixed: Any = {"sampler": self.sampler, "capacity": self.capacity}
        cause = jump.explain(key, self._network, times, replicas=replicas, **fixed, **options)
        return cause and f"The first failure: {cause}"

    def _with_paths(self, found: Outcome, key: Array, devices: int | None) -> Outcome:
        fn, args, _ = self.work()
        outputs, _, seconds = timed_replicate(fn, key, int(self.paths or 0), args, devices=devices)
        results = found.results | sample_paths(outputs, Names.of(self._network), args[0])
        return found._replace(results=results, seconds=_added(found.seconds, seconds))

    def results(self, estimate: Estimate) -> dict[str, Result]:
        return statistics(estimate, Names.of(self._network), self._arguments[0])


def _added(a: Seconds, b: Seconds) -> Seconds:
    return Seconds(a.compile + b.compile, a.run + b.run)


@lru_cache(maxsize=16)
def _network_in(path: Path, system_size: SystemSize, _stamp: tuple[int, ...]) -> jump.Network:
    """One network until the file changes, so that a sweep compiles once."""
    return read_without_warnings(path, system_size)


@lru_cache(maxsize=16)
def _replica_function(
    net: jump.Network, sampler: str, capacity: Any, derived: int, dials: bool
) -> Any:
    def replica(key: Array, times: Array, options: dict[str, Any]) -> dict[str, Array]:
        path = jump.react(key, net, times, sampler=sampler, capacity=capacity, **options)
        outputs = path._replace(derived=path.derived[:, :derived])._asdict()
        return outputs | ({"dials": distribution.dial_readings(path.counts[-1])} if dials else {})

    return replica
