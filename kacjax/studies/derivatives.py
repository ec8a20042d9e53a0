"""``--derivative``: how each result of a flow changes with one of the study's parameters.

The cells, the particles and the time step are those of the resolved study, and stay fixed.
"""

import dataclasses
import math
from collections.abc import Callable, Collection
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kacjax import dsmc
from kacjax.core import checks
from kacjax.dsmc.runs import as_request, differentiated
from kacjax.ensemble.summary import Estimate
from kacjax.results import Result
from kacjax.studies.base import Study

AnyFlow = TypeVar("AnyFlow", dsmc.Flow, dsmc.Plane)
Changes = tuple[np.ndarray | None, ...]
"""The derivative of each leaf of a flow, or None for one that the parameter leaves alone."""

_OUTPUT = "derivative_of_"
_STEP = 1e-7
_POSITIVE = ("knudsen", "density", "temperature", "end_temperature", "diameter", "speed_ratio")


def as_name(study: Any, allowed: Collection[str]) -> str | None:
    """The study's ``derivative`` as a field or a dotted key, once it is known to be possible."""
    if study.derivative is None:
        return None
    name = study.derivative.strip().lstrip("-").lower().replace("-", "_")
    if name not in allowed:
        raise ValueError(
            f"derivative cannot be taken in {study.derivative:.60}; "
            f"this flow has derivatives in {', '.join(map(as_flag, allowed))}"
        )
    if study.variance_reduction:
        raise ValueError(
            "derivative cannot be combined with variance_reduction, and needs none: for a slow "
            "flow, take the derivative where the drive is 0"
        )
    if study.resample_every is not None:
        raise ValueError("derivative cannot be combined with resample_every")
    value, key = study.parameters()[name], name.rpartition(".")[2]
    least = 0 if key in _POSITIVE or key.endswith("accommodation") else -math.inf
    most = 1 if key == "accommodation" else math.inf
    if not least < value < most:
        condition = "above 0 and below 1" if most == 1 else "finite" + " and above 0" * (least == 0)
        raise ValueError(f"{name} must be {condition} for a derivative in it, got {value:g}")
    return str(name)


def as_flag(name: str) -> str:
    """A parameter as the command line spells it. A dotted key is for study files alone."""
    return name if "." in name else name.replace("_", "-")


def changes_of(study: Study, name: str, flow_of: Callable[[Any], AnyFlow]) -> Changes:
    """How the description of the flow changes with a parameter.

    Flows are built with NumPy, so this is a difference in float64. It is good to 1e-7, and exact
    but for rounding where a parameter enters linearly, as all but the Knudsen number do.
    """
    value = study.parameters()[name]
    step = _STEP * (value if name.rpartition(".")[2] in _POSITIVE else max(abs(value), 1))
    table, dot, key = name.partition(".")
    lowered: Any = getattr(study, table) | {key: value - step} if dot else value - step
    studies = dataclasses.replace(study), dataclasses.replace(study, **{table: lowered})
    with jax.enable_x64(True):
        at, below = (jax.tree.leaves(flow_of(x)) for x in studies)
    return tuple(
        None if np.array_equal(x, y) else (np.asarray(x) - np.asarray(y)) / step
        for x, y in zip(at, below, strict=True)
    )


def with_derivatives(
    key: Array,
    flow: AnyFlow,
    options: dict[str, Any],
    changes: Changes,
    read: Callable[[AnyFlow, Any], dict[str, Array]],
) -> tuple[Any, dict[str, Array]]:
    """A run, and the results that are ``read`` from it with their derivatives.

    ``jax.jvp`` of a run would carry a tangent weight for each number that changes. This has one.
    """
    (leaves, structure), dtype = jax.tree.flatten(flow), checks.float_dtype()

    def shifted(offsets: Array) -> AnyFlow:
        moved = (
            x if change is None else x + offsets[0] * jnp.asarray(change, dtype)
            for x, change in zip(leaves, changes, strict=True)
        )
        return jax.tree.unflatten(structure, moved)

    run, slopes, _ = differentiated(key, flow, as_request("run", **options), shifted, 1)

    def results_at(offsets: Array) -> dict[str, Array]:
        def moved(slope: Array | None, value: Any) -> Any:
            return value if slope is None else value + offsets[0] * slope[..., 0]

        return read(shifted(offsets), jax.tree.map(moved, slopes, run, is_leaf=lambda x: x is None))

    results, derivatives = jax.jvp(results_at, [np.zeros(1, dtype)], [np.ones(1, dtype)])
    return run, results | {_OUTPUT + name: x for name, x in derivatives.items()}


def with_companions(
    named: Callable[[Estimate], dict[str, Result]], estimate: Estimate, counts: Collection[str]
) -> dict[str, Result]:
    """``named(estimate)``, with ``derivative`` and ``derivative_stderr`` if the run took them.

    ``named`` only picks and scales the outputs, so it does the same for their derivatives.
    """
    results = named(estimate)
    if not any(name.startswith(_OUTPUT) for name in estimate.mean):
        return results
    mean, stderr = (
        {name: own.get(_OUTPUT + name, x) for name, x in own.items()}
        for own in (estimate.mean, estimate.stderr)
    )
    for name, slope in named(estimate._replace(mean=mean, stderr=stderr)).items():
        if slope.stderr is not None and name not in counts:
            companions = {"derivative": slope.value, "derivative_stderr": slope.stderr}
            results[name] = results[name]._replace(extra=(results[name].extra or {}) | companions)
    return results


def notes(name: str | None) -> list[str]:
    """What the companions mean."""
    if name is None:
        return []
    return [f"Each derivative is in {as_flag(name)}, with the cells and the time step held fixed."]
