"""An SBML model on a grid of times."""

import dataclasses
from functools import cached_property, lru_cache, partial
from pathlib import Path
from typing import Any, ClassVar, Literal

import numpy as np
from jax import Array

from kacjax import jump
from kacjax.core import checks
from kacjax.ensemble.summary import Estimate
from kacjax.io.sbml import read_sbml
from kacjax.jump.kinetics import MAX_REACTIONS
from kacjax.jump.model import position
from kacjax.studies.base import Axis, Outcome, Result, Study, Work

_TRIAL_REPLICAS = 4


@dataclasses.dataclass(frozen=True, kw_only=True)
class React(Study):
    """Simulate an SBML reaction network exactly.

    Args:
        model: The SBML file, of level 2 or 3.
        until: The end time.
        points: How many evenly spaced output times, from 0 to the end.
        sampler: How reactions are drawn. auto picks by the size of the network.
        max_reactions: A replica that needs more reactions, as an explosion does, fails.
        set: New values of parameters and initial counts, by id, as in --set.k1 0.5.
    """

    name: ClassVar[str] = "react"
    model: Path = dataclasses.field(kw_only=False)
    until: float = 50.0
    points: float = 51
    sampler: Literal["auto", "direct", "rejection", "reduced-rejection", "tree"] = "auto"
    max_reactions: float = MAX_REACTIONS
    set: dict[str, float] | None = None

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
        return dataclasses.replace(self, points=points, max_reactions=most)

    @cached_property
    def _network(self) -> jump.Network:
        try:
            return _network_in(self.model, _stamp(self.model))
        except ValueError as error:
            raise ValueError(f"model {error}") from error

    @cached_property
    def _work(self) -> Work:
        # Rounded, so that 0.9 is not 0.8999999999999999, just before an event at 0.9.
        times = np.array([float(f"{t:.15g}") for t in np.linspace(0, self.until, int(self.points))])
        net, given = self._network, self.set or {}
        for name in given:
            position("parameter or species", name, [*net.parameters, *net.species])
        initial = {name: x for name, x in given.items() if name in net.species}
        parameters = {name: x for name, x in given.items() if name not in initial}
        args = (times, self.max_reactions, parameters or None, initial or None)
        return Work(_replica_function(net, self.sampler), args)

    def work(self) -> Work:
        return self._work

    def run(self, key: Array, replicas: int, devices: int | None) -> Outcome:
        # A model that explodes would take its whole limit in every replica, so try a few first.
        trial = super().run(key, min(replicas, _TRIAL_REPLICAS), devices)
        if trial.failed == _TRIAL_REPLICAS < replicas:
            return trial._replace(notes=(*trial.notes, "The other replicas were not run."))
        whole = super().run(key, replicas, devices)
        compiling = trial.seconds.compile + whole.seconds.compile
        return whole._replace(seconds=whole.seconds._replace(compile=compiling))

    def results(self, estimate: Estimate) -> dict[str, Result]:
        axis, net = Axis("time", self._work.args[0]), self._network
        return {
            name: Result(
                estimate.mean[field][:, n],
                estimate.stderr[field][:, n],
                label=f"mean of {name}",
                unit="molecules",
                axis=axis,
                extra={"std": np.sqrt(estimate.variance[field][:, n])},
            )
            for field, names in (("counts", net.species), ("derived", net.derived))
            for n, name in enumerate(names)
        }


def _stamp(path: Path) -> tuple[int, ...]:
    found = path.stat() if path.exists() else None
    return (found.st_ino, found.st_size, found.st_mtime_ns) if found else ()


@lru_cache(maxsize=16)
def _network_in(path: Path, _stamp: tuple[int, ...]) -> jump.Network:
    """One network until the file changes, so that a sweep compiles once."""
    return read_sbml(path)


@lru_cache(maxsize=16)
def _replica_function(net: jump.Network, sampler: str) -> Any:
    return partial(_replica, net, sampler)


def _replica(net: jump.Network, sampler: str, key: Array, times: Array, *args: Any) -> dict:
    settings = dict(zip(("max_reactions", "parameters", "initial"), args, strict=True))
    return jump.react(key, net, times, sampler=sampler, **settings)._asdict()
