"""The results of a reaction network: means in time, the final distribution, and sample paths."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from kacjax.ensemble.summary import Estimate
from kacjax.jump.model import Network
from kacjax.results import Axis, Result
from kacjax.studies.distribution import unwound


class Names(NamedTuple):
    """Of the columns of a trajectory."""

    counts: list[str]
    derived: list[str]
    """Those that are amounts."""
    parameters: list[str]
    """The rest of ``derived``."""

    @classmethod
    def of(cls, net: Network) -> "Names":
        """A network's."""
        amounts = len(net.derived) - net._derived_parameters
        return cls(list(net.species), list(net.derived[:amounts]), list(net.derived[amounts:]))

    def columns(self, outputs: Mapping[str, Any]) -> list[tuple[str, str, int]]:
        """The name, the field and the column of each that these outputs have."""
        named = {"counts": self.counts, "derived": self.derived + self.parameters}
        return [
            (name, field, n)
            for field, names in named.items()
            for n, name in enumerate(names[: outputs[field].shape[-1]])
        ]

    def beside(self, name: str, kind: str) -> str:
        """Such as X_paths, with more underscores if the model has that name already."""
        found = f"{name}_{kind}"
        while any(found in names for names in self):
            found += "_"
        return found

    def unit(self, name: str) -> str:
        """A parameter is in the model's own units."""
        return "" if name in self.parameters else "molecules"


def output_times(until: float, points: int) -> np.ndarray:
    """Rounded, so that 0.9 is not 0.8999999999999999, just before an event at 0.9."""
    return np.array([float(f"{t:.15g}") for t in np.linspace(0, until, points)])


def mean_in_time(
    estimate: Estimate, field: str, column: Any, name: str, unit: str, axes: tuple[Axis, ...]
) -> Result:
    """Some columns of one output. What is infinite in any replica has no mean."""
    mean, stderr, variance = (
        np.where(np.isfinite(estimate.mean[field]), x[field], np.nan)[:, column]
        for x in (estimate.mean, estimate.stderr, estimate.variance)
    )
    return Result(mean, stderr, None, f"mean of {name}", unit, axes, {"std": np.sqrt(variance)})


def statistics(estimate: Estimate, names: Names, times: np.ndarray) -> dict[str, Result]:
    """Every output's mean, and each count's distribution at the end if it was gathered."""
    time = (Axis("time", times),)
    results = {
        name: mean_in_time(estimate, field, n, name, names.unit(name), time)
        for name, field, n in names.columns(estimate.mean)
    }
    for n, name in enumerate(names.counts if "dials" in estimate.mean else ()):
        moments = estimate.mean["counts"][-1, n], estimate.variance["counts"][-1, n]
        if found := unwound(estimate.histogram["dials"].counts[n], *moments):
            least, replicas, width = found
            axis = Axis(names.beside(name, "count"), least, "molecules")
            result = _distribution(name, times[-1], axis, replicas, width)
            results[names.beside(name, "distribution")] = result
    return results


def _distribution(name: str, end: float, axis: Axis, replicas: Any, width: int) -> Result:
    chance, total = replicas / replicas.sum(), replicas.sum()
    within = f", in bins of {width:,}" if width > 1 else ""
    return Result(
        chance,
        np.sqrt(chance * (1 - chance) / total),
        label=f"probability at time {end:g}{within}",
        axis=axis,
        in_table=False,
        part_of=name,
    )


def sample_paths(outputs: Mapping[str, Any], names: Names, times: np.ndarray) -> dict[str, Result]:
    """Replicas one by one. A failed one is NaN."""
    ok = (np.asarray(outputs["status"]) == 0)[:, None]
    axes = Axis("path", np.arange(len(ok))), Axis("time", times)
    return {
        names.beside(name, "paths"): Result(
            np.where(ok, np.asarray(outputs[field])[..., n], np.nan),
            label=f"paths of {name}",
            unit=names.unit(name),
            axis=axes,
            in_table=False,
            part_of=name,
        )
        for name, field, n in names.columns(outputs)
    }


def undefined_outputs(results: Mapping[str, Result], names: Names) -> list[str]:
    """A note of the rules that have no value in some replica."""
    undefined = [
        f"{name} (first at time {result.axes[0].values[np.isnan(result.value)][0]:g})"
        for name in names.derived + names.parameters
        if (result := results.get(name)) and np.isnan(result.value).any()
    ]
    note = (
        f"These outputs are undefined in some replicas, as by 0/0, and have no mean at such times: "
        f"{', '.join(undefined)}. The other results keep every replica."
    )
    return [note] if undefined else []
