"""An SBML model on a grid of times."""

import dataclasses
from functools import cached_property, partial
from pathlib import Path
from typing import ClassVar, Literal

import numpy as np
from jax import Array

from kacjax import jump
from kacjax.core import checks
from kacjax.ensemble.summary import Estimate
from kacjax.io.sbml import read_sbml
from kacjax.jump.kinetics import MAX_REACTIONS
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
    """

    name: ClassVar[str] = "react"
    model: Path = dataclasses.field(kw_only=False)
    until: float = 50.0
    points: float = 51
    sampler: Literal["auto", "direct", "rejection", "reduced-rejection", "tree"] = "auto"
    max_reactions: float = MAX_REACTIONS

    def default_replicas(self) -> int:
        return 1000

    def default_precision(self) -> int:
        return 64

    def resolved(self) -> "React":
        checks.positive("until", self.until)
        points = checks.as_count("points", self.points, 2, 10**6)
        most = checks.as_count("max_reactions", self.max_reactions, 1)
        return dataclasses.replace(self, points=points, max_reactions=most)

    @cached_property
    def _network(self) -> jump.Network:
        return read_sbml(self.model)

    @cached_property
    def _work(self) -> Work:
        # Rounded, so that 0.9 is not 0.8999999999999999, just before an event at 0.9.
        times = np.array([float(f"{t:.15g}") for t in np.linspace(0, self.until, int(self.points))])
        return Work(partial(_replica, self._network, self.sampler), (times, self.max_reactions))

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


def _replica(net: jump.Network, sampler: str, key: Array, times: Array, most: Array) -> dict:
    return jump.react(key, net, times, sampler=sampler, max_reactions=most)._asdict()
