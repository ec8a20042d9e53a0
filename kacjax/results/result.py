"""One named result, and the axes that it varies over."""

from typing import Any, NamedTuple

import numpy as np

from kacjax.ensemble.summary import Estimate


class Axis(NamedTuple):
    """What a result varies over."""

    name: str
    values: Any
    unit: str = ""


class Result(NamedTuple):
    """One named result: a number, a vector along ``axis``, or a matrix along two axes."""

    value: Any
    stderr: Any = None
    exact: Any = None
    label: str = ""
    unit: str = ""
    axis: Axis | tuple[Axis, ...] | None = None
    extra: dict[str, Any] | None = None
    """Companions of the value's shape, such as a distance's ``floor``."""
    in_table: bool = True
    """Whether it is among what was asked for, or signals trouble. The table leads with those."""
    in_figure: bool = True
    part_of: str = ""
    """Another result, with which it is drawn: on its panel if they share an axis, else next."""
    is_detail: bool = False
    """Whether ``--details`` shows it although it has an axis. Every single number is shown."""
    source: str = ""
    """A sentence for under the table, on the values that it is compared with."""

    @property
    def axes(self) -> tuple[Axis, ...]:
        """An axis for each dimension of the value."""
        return (self.axis,) if isinstance(self.axis, Axis) else self.axis or ()

    def columns(self) -> dict[str, Any]:
        """The value and whichever companions it has, by name."""
        named = {"value": self.value, "stderr": self.stderr, "exact": self.exact}
        named |= self.extra or {}
        return {name: np.asarray(x, float) for name, x in named.items() if x is not None}


def averaged(estimate: Estimate, name: str, **description: Any) -> Result:
    """The mean of the replica function's output ``name``."""
    return Result(estimate.mean[name], estimate.stderr[name], **description)
