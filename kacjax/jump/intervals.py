"""What lies between Gillespie's steps: the start, SBML events and outputs.

A run is a series of *intervals*. Each ends at an output time, at a time when a trigger may change
or an event falls due, or with a reaction that changes a trigger.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from kacjax.core.loops import select, when
from kacjax.core.status import Status, first_failure
from kacjax.jump import events, gillespie, thinning
from kacjax.jump.arguments import Inputs
from kacjax.jump.gillespie import Jump, Progress, Run, TimeInterval
from kacjax.jump.model import Network
from kacjax.jump.propensities import Method
from kacjax.jump.scores import score_of
from kacjax.sampling.stream import Stream


class Output(NamedTuple):
    """What is recorded at an output time."""

    counts: Array
    derived: Array
    score: Array


class Simulation(NamedTuple):
    """The algorithm for one network, with the log-likelihood's gradient in some parameters."""

    net: Network
    method: Method
    scored: tuple[int, ...]
    inputs: Inputs

    def start(self, key: Array, capacity: int) -> Run:
        """The state at time 0, after any events that are then due."""
        x, k = self.inputs.x, self.inputs.k
        zeros = jnp.zeros(len(self.scored), k.dtype)
        run = Run(
            x,
            k,
            t=jnp.zeros((), k.dtype),
            kept=self._prepare(x, k),
            stream=Stream.from_key(key),
            fired=jnp.int32(0),
            score=(zeros, zeros),
            agenda=events.first_agenda(self.net, x, k, capacity) if self.net._events else None,
            status=first_failure((jnp.logical_not(self.inputs.valid), Status.INVALID_ARGUMENT)),
        )
        return self.with_events(run, jnp.bool_(True))

    def _prepare(self, x: Array, k: Array) -> Any:
        return thinning.Pace.first(k) if self.net._varies_in_time else self.method.prepare(x, k)

    def begin_interval(self, run: Run, end: Array) -> tuple[TimeInterval, Progress]:
        """The next interval towards the output time ``end``."""
        stop, zero = jnp.minimum(end, run.agenda.alarm) if run.agenda else end, jnp.zeros_like(end)
        interval = TimeInterval(run.k, run.t, stop, stop - run.t, self.inputs.most)
        return interval, Progress(run, (zero, zero), run.is_before(end))

    def step(self, interval: TimeInterval, progress: Progress) -> tuple[Progress, Jump]:
        """One step, which ends the interval if it changes a trigger."""
        take_step = thinning.step if self.net._varies_in_time else gillespie.step
        progress, jump = take_step(self.net, self.method, interval, progress)
        if self.net._events:
            quiet = events.quiet(
                self.net, progress.run.x, interval.k, interval.began, progress.run.agenda
            )
            progress = progress._replace(live=progress.live & quiet)
        return progress, jump

    def end_interval(self, interval: TimeInterval, progress: Progress) -> Run:
        """The run at the end of an interval, with its clock moved on."""
        elapsed = progress.elapsed[0]
        cut_short = jnp.minimum(interval.began + elapsed, interval.stop)
        return progress.run._replace(t=jnp.where(elapsed < interval.span, cut_short, interval.stop))

    def event_due(self, run: Run) -> Array:
        """Whether the events need attention."""
        if not self.net._events:
            return jnp.bool_(False)
        return (run.status == Status.OK) & ~events.quiet(self.net, run.x, run.k, run.t, run.agenda)

    def with_events(self, run: Run, live: Array) -> Run:
        """The run after the SBML events that are now due, if it is ``live``."""
        if not self.net._events:
            return run
        scene = events.Scene(run.x, run.k, run.stream, run.agenda, run.status)
        horizon, due = self.inputs.times.max(), live & self.event_due(run)
        scene = events.settle(self.net, scene, run.t, horizon, self.inputs.most, due)
        changed = (scene.x != run.x).any() | (scene.k != run.k).any()
        kept = when(
            changed, lambda old: select(changed, self._prepare(scene.x, scene.k), old), run.kept
        )
        return run._replace(kept=kept, **scene._asdict())

    def output(self, run: Run, t: Array) -> Output:
        """The record of a run that has reached the output time ``t``."""
        derived = jnp.array([value(run.x, run.k, t) for value in self.net._derive], run.k.dtype)
        return Output(jnp.asarray(run.x), derived, run.score[0])

    def score(self, k: Array, jump: Jump) -> Array:
        """The gradient of one step's log-likelihood."""
        return score_of(self.net, self.scored, k, jump)
