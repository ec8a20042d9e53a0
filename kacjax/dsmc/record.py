"""When a run stops to take a sample, and what it has gathered so far."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kacjax.core.compensated import RunningSum
from kacjax.dsmc.simulation import Progress, Simulation
from kacjax.dsmc.state import particles_of


class Stretch(NamedTuple):
    """The steps up to the next sample or resampling, or to the end of the burn-in or the run."""

    steps: Array
    row: Array
    """Of the record: the snapshot that it leads to, or 0."""
    counted: Array
    """Whether it comes after the burn-in."""
    sampled: Array
    resampled: Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Timetable:
    """The lengths of a run, in steps."""

    steps: Any
    burn_in: Any
    sample_every: Any
    resample_every: Any
    snapshots: int | None = dataclasses.field(metadata={"static": True})

    @property
    def rows(self) -> int:
        """One for each snapshot, or one for the time average."""
        return self.snapshots or 1

    @property
    def span(self) -> Array:
        """The steps in a row."""
        return self.steps // self.rows

    @property
    def end(self) -> Array:
        """The steps in all."""
        return self.burn_in + self.steps

    def after(self, done: Array, live: Array) -> Stretch:
        """The stretch that follows ``done`` steps. It is empty for a lane that is not ``live``."""
        gap = self.span if self.snapshots else jnp.minimum(self.sample_every, self.steps)
        since = done - self.burn_in
        steps = jnp.minimum(jnp.where(since < 0, -since, gap - since % gap), self.end - done)
        steps = jnp.minimum(steps, self.resample_every - done % self.resample_every)
        counted, reached = live & (since >= 0), done + steps
        return Stretch(
            steps=jnp.where(live, steps, 0),
            row=jnp.clip(since // jnp.maximum(self.span, 1), 0, self.rows - 1),
            counted=counted,
            sampled=counted & ((since + steps) % gap == 0),
            resampled=live & (reached % self.resample_every == 0) & (reached < self.end),
        )


class Record(NamedTuple):
    """Every array has the timetable's rows as its first axis."""

    sums: RunningSum
    """Of the scheme's sums in each cell."""
    samples: Array
    received: RunningSum
    """Of what the walls have had."""
    weight_spread: Array | None
    """The largest."""

    @classmethod
    def empty(cls, simulation: Simulation, timetable: Timetable, now: Progress) -> "Record":
        """Before any step."""
        sums, received, spread = jax.eval_shape(lambda: _observed(simulation, timetable, now))
        row = cls(RunningSum(sums, sums), np.int32(0), RunningSum(received, received), spread)  # type: ignore[arg-type]
        return jax.tree.map(lambda x: jnp.zeros((timetable.rows, *x.shape), x.dtype), row)

    def with_stretch(
        self, simulation: Simulation, timetable: Timetable, now: Progress, stretch: Stretch
    ) -> "Record":
        """The record, once a stretch has led to ``now``."""
        sums, received, spread = _observed(simulation, timetable, now)
        before = jax.tree.map(lambda x: x[stretch.row], self)
        after = Record(
            before.sums.plus(_only_if(stretch.sampled, sums)),
            before.samples + stretch.sampled,
            before.received.plus(_only_if(stretch.counted, received)),
            jax.tree.map(jnp.maximum, before.weight_spread, _only_if(stretch.counted, spread)),
        )
        return jax.tree.map(lambda rows, row: rows.at[stretch.row].set(row), self, after)


def _observed(simulation: Simulation, timetable: Timetable, now: Progress) -> tuple[Any, Any, Any]:
    """The sums in each cell, what the walls have had in this stretch, and the weights' spread."""
    scheme, averaged = simulation.scheme, timetable.snapshots is None
    particles = particles_of(now.state)
    return scheme.sums(particles, now.cells, averaged), now.received.value, scheme.spread(particles)


def _only_if(wanted: Array, values: Any) -> Any:
    return jax.tree.map(lambda x: jnp.where(wanted, x, 0), values)
