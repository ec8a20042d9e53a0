"""Figures of results. Each function draws on matplotlib axes, and returns them."""

from kacjax.plot.curves import band, sweep

__all__ = ["band", "sweep"]
