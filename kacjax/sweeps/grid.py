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
from kacjax.ensemble.archive import header_of, pack, unpack
from kacjax.ensemble.ledger import Ledger, require_size
from kacjax.ensemble.progress import progress_bar
from kacjax.ensemble.totals import Totals
from kacjax.io.checkpoint import read_checkpoint_of, write_checkpoint
from kacjax.io.dataset import RESERVED, to_dataset
from kacjax.io.paths import check_writable
from kacjax.io.results import as_attributes, plain
from kacjax.results import Axis, Outcome, versions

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
        if len({isinstance(value, str) for value in values}) > 1:
            raise ValueError(f"{name} must not mix numbers with words")
        if len(set(values)) < len(values) or any(value != value for value in values):
            raise ValueError(f"{name} must not repeat a value, or hold NaN")


class Checkpoint(NamedTuple):
    """Where a sweep saves its totals."""

    path: Path
    every: float = CHECKPOINT_SECONDS
    resume: bool = True
    """Whether to go on from the file if it exists, rather than replace it."""
    allow_changed_code: bool = False
    labels: Mapping[str, Any] = {}
    """Further keys of the file's header, which describe the results and need not match."""


def run_grid(
    run: Callable[[int], Outcome],
    points: int,
    replicas: int,
    study: dict[str, Any],
    checkpoint: Checkpoint | None,
    progress: bool | None = None,
    compare_code: bool = False,
) -> tuple[list[Outcome], list[dict[str, Any]]]:
    """Call ``run`` with each point's number, on every host. Only the first host uses the file.

    Args:
        study: All that the results depend on, but for the number of replicas.

    Returns:
        The outcomes, and a record of each time that the checkpoint went on with changed code.
    """
    study, first = plain(study), jax.process_index() == 0
    if len(set(hosts.gather(json.dumps([study, replicas], sort_keys=True).encode()))) > 1:
        raise ValueError("the hosts were given different studies")
    before, entries = _resumed(checkpoint, study)
    changes, store = list(before.get("code_changes", ())), None
    if checkpoint and first:
        about = {"study": study, "versions": versions(), "replicas": replicas}
        about |= {"code_changes": changes, **checkpoint.labels}
        store = partial(write_checkpoint, checkpoint.path, about)

    outcomes = []
    with progress_bar(first and progress) as show:
        every = checkpoint.every if checkpoint else math.inf

        def show_points(done: float) -> None:
            show(max(1, round(done * replicas)), points * replicas)

        ledger = Ledger(points, entries, store, every, show_points, compare_code)
        if checkpoint and checkpoint.allow_changed_code and ledger.accept_code(run):
            held = [entries[f"{n}.0"].done if f"{n}.0" in entries else 0 for n in range(points)]
            changes.append({"replicas": held, "versions": before["versions"]})
        try:
            for n in range(points):
                with ledger.at(n):
                    outcomes.append(run(n))
                results = outcomes[-1].results.values()
                require_size(points, sum(x.columns()["value"].size for x in results))
        finally:
            ledger.save()
    return outcomes, changes


def _resumed(
    checkpoint: Checkpoint | None, study: dict[str, Any]
) -> tuple[dict[str, Any], dict[str, Totals]]:
    """The header and the totals to go on from, which the first host reads for all."""
    header: dict[str, Any] = {}
    entries: dict[str, Totals] = {}
    if checkpoint:
        checks.non_negative("checkpoint_every", checkpoint.every)
    if checkpoint and jax.process_index() == 0:
        check_writable("checkpoint", checkpoint.path, overwrite=True)
        if checkpoint.resume and checkpoint.path.exists():
            header, entries = read_checkpoint_of(study, checkpoint.path)
    if jax.process_count() > 1:
        shared = hosts.gather(pack(header, entries))[0]
        return header_of(shared), unpack(shared)
    return header, entries


def noting_changes(about: dict[str, Any], changes: list[dict[str, Any]]) -> dict[str, Any]:
    """A result's header, with the record of any changes of code."""
    if not changes:
        return about
    note = (
        "The function's traced code changed while these replicas were gathered. code_changes has "
        "the replicas that each point held before each change, and the versions then in use."
    )
    return about | {"notes": [*about["notes"], note], "code_changes": changes}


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
