"""A checkpoint's totals as a dataset. docs/sweeps.md describes its variables."""

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from kacjax.core.status import Status
from kacjax.ensemble import failures
from kacjax.ensemble.ledger import MAX_VALUES
from kacjax.ensemble.summary import Estimate
from kacjax.ensemble.totals import Output, Totals, to_named_estimate
from kacjax.io.dataset import to_dataset
from kacjax.io.results import as_attributes, header, sweep_axes
from kacjax.loading.rebuild import main_of, rebuild
from kacjax.results import Axis, Result
from kacjax.sweeps.grid import Grid, check_axes, noting_changes
from kacjax.sweeps.outputs import as_results, axes_of

if TYPE_CHECKING:
    import xarray

_MAX_CELLS = 10 * MAX_VALUES
"""A sweep's largest result, with room for the counts of histograms."""
_UNNAMED = (
    "The file holds no names or shapes, so outputs has all the numbers of a replica, in the order "
    "of jax.tree.leaves, less any status. Resuming the sweep adds the names to the file."
)
_UNKNOWN_GOAL = "The file does not say how many replicas were asked for, so it may be unfinished."


def checkpoint_dataset(about: dict[str, Any], entries: dict[str, Totals]) -> "xarray.Dataset":
    """All that a checkpoint holds. An error's message is to follow the file's name."""
    try:
        grid = _grid(about)
        points = math.prod(len(axis.values) for axis in grid.axes)
        if points * max((sum(x.sizes) for x in entries.values()), default=0) > _MAX_CELLS:
            raise ValueError("its results would be too large")
    except (ValueError, TypeError, KeyError) as error:
        raise ValueError(f"is damaged: {error}") from error
    made: list[list[Totals]] = [[] for _ in range(points)]
    for name in sorted(entries, key=lambda name: int(name.partition(".")[2])):
        made[int(name.partition(".")[0])].append(entries[name])
    return (_of_study if "study" in about["study"] else _of_function)(about, grid, made)


def _grid(about: dict[str, Any]) -> Grid:
    over, units = sweep_axes(about["study"]), about.get("units", {})
    check_axes(over)
    axes = tuple(Axis(name, values, units.get(name, "")) for name, values in over.items())
    return Grid(axes, about["study"]["common_random_numbers"])


def _of_function(about: dict[str, Any], grid: Grid, made: list[list[Totals]]) -> "xarray.Dataset":
    """What :func:`kacjax.sweep` would return, if the file has the names."""
    main = [point[-1] if point else None for point in made]
    points = [{} if x is None else _outputs(x, "", about.get("units", {})) for x in main]
    unnamed = any(x is not None and x.layout is None for x in main)
    if unnamed:
        points = [point | _statuses(x, "") for point, x in zip(points, main, strict=True)]
    return _dataset("sweep", about, grid, points, main, [_UNNAMED] * unnamed)


def _of_study(about: dict[str, Any], grid: Grid, made: list[list[Totals]]) -> "xarray.Dataset":
    """The study's results, and then the totals of every estimate that they come from."""
    name, found = about["study"]["study"], rebuild(about, grid, made)
    for point, estimates in zip(found.results, found.estimates, strict=True):
        for n, totals in enumerate(estimates):
            point |= _outputs(totals, f"estimate{n}.", {}) | _statuses(totals, f"estimate{n}.")
    main = [main_of(name, point) if point else None for point in made]
    dataset = _dataset("run", about, grid, found.results, main, found.notes)
    following = {k: x for k, x in found.following.items() if k not in dataset}
    return dataset.assign_coords(following).assign_attrs(study=name)


def _estimate(totals: Totals) -> Estimate:
    if totals.layout is not None:
        return to_named_estimate(totals, totals.layout)
    unbinned = totals._replace(counts=totals.counts[:0])
    return to_named_estimate(unbinned, (Output("outputs", (totals.sizes[0],)),))


def _outputs(totals: Totals, prefix: str, units: Mapping[str, str]) -> dict[str, Result]:
    """Every mean, standard error and histogram count of one estimate."""
    estimate = _estimate(totals)
    mean, stderr = ({prefix + k: x for k, x in y.items()} for y in (estimate.mean, estimate.stderr))
    results = as_results(mean, stderr, units)
    for output, histogram in estimate.histogram.items():
        if histogram is not None:
            name = prefix + output
            # The first and the last count are of the samples outside the edges.
            counts = [histogram.below[..., None], histogram.counts, histogram.above[..., None]]
            bins = Axis(f"{name}_from", np.concatenate([[-np.inf], histogram.edges]))
            axes = (*axes_of(name, mean[name]), bins)
            results[f"{name}.counts"] = Result(np.concatenate(counts, axis=-1), axis=axes)
    if totals.layout is None and totals.counts.size:
        name = f"{prefix}histograms"
        results[name] = Result(totals.counts, axis=axes_of(name, totals.counts))
    return results


def _statuses(totals: Totals | None, prefix: str) -> dict[str, Result]:
    if totals is None:
        return {}
    endings = Axis("ending", np.array([status.name.lower() for status in Status]))
    return {f"{prefix}statuses": Result(totals.statuses, label="replicas", axis=endings)}


def _dataset(
    command: str,
    about: dict[str, Any],
    grid: Grid,
    points: Sequence[Mapping[str, Result]],
    main: Sequence[Totals | None],
    notes: list[str],
) -> "xarray.Dataset":
    """The results, with the counts of each point's main estimate and the file's header."""
    statuses = np.array([np.zeros(len(Status), int) if x is None else x.statuses for x in main])
    done, failed = statuses.sum(axis=1), statuses[:, 1:].sum(axis=1)
    commonest = [Status(1 + int(x[1:].argmax()) if x[1:].any() else 0) for x in statuses]
    counts = {
        "replicas": (done - failed).tolist(),
        "failed": failed.tolist(),
        "status": [
            x.name.lower() if n else "not_run" for x, n in zip(commonest, done, strict=True)
        ],
    }
    goal = {"replicas": about["replicas"]} if "replicas" in about else {}
    notes = notes + [_UNKNOWN_GOAL] * (not goal)
    if short := int(np.sum(done < goal.get("replicas", max(done.max(), 1)))):
        notes.append(f"The sweep is unfinished: {short:,} of {len(done):,} points lack replicas.")
    if failed.any():
        notes.append(f"{failures.describe(statuses.sum(axis=0))}. They are left out.")
    worst, parameters = commonest[failed.argmax()], about["study"] | goal
    described = header(command, worst, int(failed.sum()), notes, parameters, about["versions"])
    if short and not worst:
        described["status"] = "unfinished"
    described = noting_changes(described, about.get("code_changes", []))
    return to_dataset(grid.axes, points, counts).assign_attrs(as_attributes(described))
