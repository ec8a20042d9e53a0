"""A replica function's own outputs, as results."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from kacjax.results import Axis, Result


def as_results(
    mean: Mapping[str, Any], stderr: Mapping[str, Any], units: Mapping[str, str]
) -> dict[str, Result]:
    """A result for each named output. An array ``x`` lies along ``x_0``, ``x_1`` and so on."""
    return {
        name: Result(x, stderr[name], unit=units.get(name, ""), axis=axes_of(name, x) or None)
        for name, x in mean.items()
    }


def axes_of(name: str, value: Any) -> tuple[Axis, ...]:
    """Axes that only number the elements."""
    return tuple(Axis(f"{name}_{n}", np.arange(size)) for n, size in enumerate(np.shape(value)))
