"""What every sweep shares: its points, their keys, its checkpoint and its dataset."""

import itertools
import json
import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
from jax import Array

from kacjax.core import checks
from kacjax.core.status import Status
from kacjax.ensemble import hosts
from kacjax.ensemble.ledger import Ledger, require_size
from kacjax.ensemble.progress import progress_bar
from kacjax.ensemble.totals import pack, unpack
from kacjax.io.checkpoint import read_checkpoint, write_checkpoint
from kacjax.io.dataset import RESERVED, to_dataset
from kacjax.io.paths import check_writable
from kacjax.io.results import as_attributes, plain
from kacjax.studies.base import Axis, Outcome, versions

if TYPE_CHECKING:
    import xarray

MAX_POINTS = 10_000
MAX_AXES = 16
CHECKPOINT_SECONDS = 10.0


class Grid(NamedTuple):
    """Every combination of the values of some axes, with the last varying fastest."""

    axes: tuple[Axis, ...]
    common_random_numbers: bool

    def points(self) -> list[dict[str, Any]]:
        """The values at each point, by name."""
        names = [axis.name for axis in self.axes]
        combinations = itertools.product(*(axis.values for axis in self.axes))
        return [dict(zip(names, values, strict=True)) for values in combinations]

    def key(self, key: Array, point: int) -> Array:
        """The key from which a point's replicas are drawn."""
        shared = self.common_random_numbers or not self.axes
        return key if shared else jax.random.fold_in(key, point)

    def parameters(self) -> dict[str, Any]:
        """What results depend on."""
        over = [[axis.name, axis.values] for axis in self.axes]
        return {"sweep": over, "common_random_numbers": self.common_random_numbers}


def check_axes(over: Mapping[str, Sequence[Any]]) -> None:
    """Refuse axes that cannot label a dataset, or that have too many points."""
    points = math.prod(map(len, over.values()))
    if points > MAX_POINTS:
        raise ValueError(f"the sweep has {points:,} points, and the limit is {MAX_POINTS:,}")
    if len(over) > MAX_AXES:
        raise ValueError(f"the sweep has {len(over)} axes, and the limit is {MAX_AXES}")
    for name, values in over.items():
        if name in RESERVED:
            raise ValueError(f"an axis cannot be named {name}, which is a variable of the result")
        if not len(values):
            raise ValueError(f"{name} must have at least one value")
        if len(set(values)) < len(values) or any(value != value for value in values):
            raise ValueError(f"{name} must not repeat a value, or hold NaN")


class Checkpoint(NamedTuple):
    """Where a sweep saves its totals."""

    path: Path
    every: float = CHECKPOINT_SECONDS
    resume: bool = True
    """Whether to go on from the file if it exists, rather than replace it."""


def run_grid(
    run: Callable[[int], Outcome],
    points: int,
    replicas: int,
    study: dict[str, Any],
    checkpoint: Checkpoint | None,
    progress: bool | None = None,
    compare_code: bool = False,
) -> list[Outcome]:
    """Call ``run`` with each point's number, on every host. Only the first host uses the file.

    Args:
        study: All that the results depend on, but for the number of replicas.
    """
    study, first = plain(study), jax.process_index() == 0
    if len(set(hosts.gather(json.dumps([study, replicas], sort_keys=True).encode()))) > 1:
        raise ValueError("the hosts were given different studies")
    entries, store = {}, None
    if checkpoint:
        checks.non_negative("checkpoint_every", checkpoint.every)
    if checkpoint and first:
        check_writable("checkpoint", checkpoint.path, overwrite=True)
        store = partial(write_checkpoint, checkpoint.path, study, versions())
        if checkpoint.resume and checkpoint.path.exists():
            entries = read_checkpoint(checkpoint.path, study)
    if jax.process_count() > 1:
        entries = unpack(hosts.gather(pack({}, entries))[0])

    outcomes = []
    with progress_bar(first and progress) as show:
        every = checkpoint.every if checkpoint else math.inf

        def show_points(done: float) -> None:
            show(max(1, round(done * replicas)), points * replicas)

        ledger = Ledger(points, entries, store, every, show_points, compare_code)
        try:
            for n in range(points):
                with ledger.at(n):
                    outcomes.append(run(n))
                results = outcomes[-1].results.values()
                require_size(points, sum(x.columns()["value"].size for x in results))
        finally:
            ledger.save()
    return outcomes


def worst_status(outcomes: Sequence[Outcome]) -> Status:
    """OK, or the status of the point with the most failures."""
    return max(outcomes, key=lambda outcome: (bool(outcome.status), outcome.failed)).status


def as_dataset(grid: Grid, outcomes: Sequence[Outcome], **header: Any) -> "xarray.Dataset":
    """The results, with the counts at each point, and the header as attributes."""
    counts: dict[str, list[Any]] = {
        "replicas": [outcome.replicas for outcome in outcomes],
        "failed": [outcome.failed for outcome in outcomes],
        "status": [outcome.status.name.lower() for outcome in outcomes],
    }
    dataset = to_dataset(grid.axes, [outcome.results for outcome in outcomes], counts)
    return dataset.assign_attrs(as_attributes(header))
