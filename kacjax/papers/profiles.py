"""Profiles across the gap: drawing them, and setting two runs' means side by side."""

import math
from typing import Any

import numpy as np

from kacjax.ensemble.summary import Estimate
from kacjax.papers.findings import Row

CELLS = 50


def centres(cells: int = CELLS) -> np.ndarray:
    """Of the cells, in x / L."""
    return (np.arange(cells) + 0.5) / cells


def difference(label: str, ours: Estimate, theirs: Estimate, name: str, **more: Any) -> Row:
    """The row of an output that should be the same in two independent runs."""
    value, scale = float(ours.mean[name] - theirs.mean[name]), float(theirs.mean[name])
    stderr = math.hypot(ours.stderr[name], theirs.stderr[name])
    # Welch and Satterthwaite's degrees of freedom.
    spread = sum(float(x.stderr[name]) ** 4 / (int(x.replicas) - 1) for x in (ours, theirs))
    return Row(label, value, stderr, replicas=1 + stderr**4 / spread, exact=0, scale=scale, **more)


def draw(ax: Any, name: str, found: dict[str, Estimate], title: str, label: str) -> None:
    """The first as points with error bars, and the others as lines with error bands."""
    x = centres()
    for n, (legend, estimate) in enumerate(found.items()):
        mean, error = np.asarray(estimate.mean[name]), 2 * np.asarray(estimate.stderr[name])
        if n == 0:
            ax.errorbar(x, mean, error, fmt="k.", ms=3, lw=0.6, label=legend)
        else:
            ax.plot(x, mean, f"C{n - 1}", label=legend)
            ax.fill_between(x, mean - error, mean + error, color=f"C{n - 1}", alpha=0.3, lw=0)
    ax.set(title=title, xlabel="x / L", ylabel=label)
