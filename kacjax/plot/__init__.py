"""Figures of results. Each function draws on matplotlib axes, and returns them."""

from kacjax.plot.curves import band, sweep
from kacjax.plot.fields import field, flow

__all__ = ["band", "field", "flow", "sweep"]
