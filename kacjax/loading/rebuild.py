"""A built-in study's results from its checkpoint alone. Nothing is simulated."""

import dataclasses
from pathlib import Path
from typing import Any, NamedTuple, get_type_hints

import jax
import numpy as np

from kacjax.ensemble.summary import Estimate
from kacjax.ensemble.totals import Totals, to_named_estimate
from kacjax.io.results import plain, with_infinities
from kacjax.loading.old_layouts import with_layouts
from kacjax.results import Axis, Result
from kacjax.studies import STUDIES, old_flows
from kacjax.studies.flow import Flow
from kacjax.studies.react import React
from kacjax.studies.react_results import Names, mean_in_time, output_times, statistics
from kacjax.studies.series import Series
from kacjax.sweeps.grid import Grid

_NO_ALLOWANCE = (
    "These error bars are statistical alone. Under the estimator learned, the result file also "
    "widens them for rounding, by about 1e-4 with precision 32. --resume writes that file."
)
_NO_SPECIES = (
    "The file does not name the species, so counts and derived list them in the order of "
    "kj.read_sbml(model).species and .derived. --resume adds the names to the file."
)


class Rebuilt(NamedTuple):
    """What could be made of a checkpoint. The first two have an item for each point."""

    results: list[dict[str, Result]]
    estimates: list[list[Totals]]
    """The totals, with their layouts if those could be recovered."""
    following: dict[str, Any]
    """As :meth:`Series.following` gives."""
    notes: list[str]


def labels_of(series: Series) -> dict[str, Any]:
    """What :func:`rebuild` needs in the header, beyond the parameters."""
    if issubclass(series.kind, Flow):
        return old_flows.label_of(series.kind)
    names = {}
    for study, point in zip(series.studies, series.grid.points(), strict=True):
        if isinstance(study, React) and (model := point.get("model", "")) not in names:
            names[model] = Names.of(study._network)._asdict()
    return {"species": names} if names else {}


def main_of(study: str, estimates: list[Totals]) -> Totals:
    """The estimate that a point's results come from. A reaction network's follows a trial."""
    return estimates[-1 if study == React.name else 0]


def rebuild(about: dict[str, Any], grid: Grid, made: list[list[Totals]]) -> Rebuilt:
    """The results at each point. If the study cannot be rebuilt there are none, and a note."""
    try:
        with jax.enable_x64(about["study"]["precision"] == 64):
            rebuilt = _of_network if about["study"]["study"] == React.name else _of_series
            return rebuilt(about, grid, made)
    except (ValueError, TypeError, LookupError, AttributeError) as error:
        note = f"The study could not be rebuilt ({error}), so only its stored totals are given."
        return Rebuilt([{} for _ in made], made, {}, [note])


def _of_series(about: dict[str, Any], grid: Grid, made: list[list[Totals]]) -> Rebuilt:
    name, series = about["study"]["study"], _series(about, grid)
    results, estimates = [], []
    for n, study in enumerate(series.studies):
        estimates.append(with_layouts(name, study.parameters(), _key(about, grid, n), made[n]))
        results.append(study.results(_main_estimate(name, estimates[n])) if made[n] else {})
    notes = [*dict.fromkeys(note for study in series.studies for note in study.notes())]
    if any(study.parameters().get("estimator") == "learned" for study in series.studies):
        notes.append(_NO_ALLOWANCE)
    return Rebuilt(results, estimates, series.following(), notes)


def _series(about: dict[str, Any], grid: Grid) -> Series:
    """The series whose identity is stored.

    That identity includes defaults, which must be left to be found again: a flow that is given its
    steps chooses another time step. A study file's numbers are floats, so an integer is a default.
    """
    stored = about["study"]
    if stored["study"] not in STUDIES:
        raise ValueError(f"this kacjax has no study {stored['study']}")
    kind = STUDIES[stored["study"]]
    hints = get_type_hints(kind)
    fixed = {
        name: with_infinities([stored[name]])[0]
        for name in (field.name for field in dataclasses.fields(kind))
        if name in stored and (hints[name] is int or type(stored[name]) is not int)
    }
    fixed |= {name: value for name, value in stored.items() if "." in name}
    for name in (name for name in fixed if "." in name and kind.entry(name)[1] is Path):
        raise ValueError(f"it knows {name} only by a digest, and --resume writes the results")
    for cases in (axis.values for axis in grid.axes if kind is Flow and axis.name == "case"):
        # One case's default drive is refused by the others.
        used = [Flow(case).resolved().parameters().keys() for case in cases]
        partly = {name for own in used for name in own if not all(name in x for x in used)}
        fixed = {k: x for k, x in fixed.items() if k == "snapshots" or not (x and k in partly)}
    kind = old_flows.kind_that_began(about, kind)
    # The shock tube's other defaults depend on whether knudsen was given.
    for given in (fixed, {name: x for name, x in fixed.items() if name != "knudsen"}):
        series = Series(kind, given, grid, Path(), None, stored["seed"], stored["precision"])
        if plain(series.identity) == stored:
            return series
    raise ValueError("its parameters or their defaults have changed")


def _of_network(about: dict[str, Any], grid: Grid, made: list[list[Totals]]) -> Rebuilt:
    """A checkpoint knows its model only by a digest, so the study itself cannot be made."""
    results, estimates = [], []
    for n, point in enumerate(grid.points()):
        parameters = about["study"] | point
        estimates.append(with_layouts(React.name, parameters, _key(about, grid, n), made[n]))
        names = about["species"][point.get("model", "")] if "species" in about else None
        found = _main_estimate(React.name, estimates[n]) if made[n] else None
        results.append({} if found is None else _species(found, parameters["until"], names))
    return Rebuilt(results, estimates, {}, [] if "species" in about else [_NO_SPECIES])


def _species(estimate: Estimate, until: float, names: Any) -> dict[str, Result]:
    """What :meth:`React.results` gives. Without names, the species are a second axis."""
    times = output_times(until, len(estimate.mean["counts"]))
    if names is not None:
        return statistics(estimate, Names(**{"parameters": []} | names), times)
    results: dict[str, Result] = {}
    for field, along in (("counts", "species"), ("derived", "quantity")):
        if size := estimate.mean[field].shape[1]:
            axes = Axis("time", times), Axis(along, np.arange(size))
            results[field] = mean_in_time(estimate, field, slice(None), field, "molecules", axes)
    return results


def _key(about: dict[str, Any], grid: Grid, point: int) -> jax.Array:
    return grid.key(jax.random.key(np.uint32(about["study"]["seed"])), point)


def _main_estimate(study: str, estimates: list[Totals]) -> Estimate:
    main = main_of(study, estimates)
    return to_named_estimate(main, main.layout or ())
