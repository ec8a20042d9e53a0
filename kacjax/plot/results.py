"""Figures of a report: each result along its axis, with a 95% band and the exact curve."""

import math
from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure

from kacjax.io.paths import atomically
from kacjax.studies.base import Report, Result

_Z95 = 1.96
_MOST_PANELS = 12
_FEW_POINTS = 12


def check_format(flag: str, path: Path) -> None:
    """Refuse a file ending that matplotlib cannot write."""
    if path.suffix[1:].lower() not in FigureCanvasBase.get_supported_filetypes():
        raise ValueError(f"{flag} {path} must end in an image format such as .png, .svg or .pdf")


def draw_result(ax: Axes, result: Result) -> Axes:
    """Draw one result on ``ax``."""
    columns = result.columns()
    value = columns["value"]
    margin = _Z95 * columns.get("stderr", 0 * value)
    label = "estimate, 95% limits" if "stderr" in columns else "computed"
    x = [0] if result.axis is None else result.axis.values
    if len(x) <= _FEW_POINTS:
        ax.errorbar(x, value, margin, fmt="o", capsize=3, label=label)
    else:
        ax.fill_between(x, value - margin, value + margin, alpha=0.35, linewidth=0)
        ax.plot(x, value, ".", markersize=4, label=label)
    if "exact" in columns:
        style = "k_" if len(x) <= _FEW_POINTS else "k-"
        ax.plot(x, columns["exact"], style, linewidth=1, markersize=24, label="exact")
    if result.axis is None:
        ax.set_xticks([])
    else:
        ax.set_xlabel(_with_unit(result.axis.name, result.axis.unit))
    ax.set_ylabel(_with_unit(result.label, result.unit))
    return ax


def save_report(report: Report, path: Path) -> None:
    """Write a figure of the results that have an axis, or else of the numbers."""
    results = [result for result in report.results.values() if result.in_figure]
    results = [result for result in results if result.axis] or results
    shown = results[:_MOST_PANELS]
    across = min(len(shown), 3)
    down = math.ceil(len(shown) / across)
    figure = Figure(figsize=(2 + 4 * across, 0.5 + 3.4 * down), layout="constrained")
    for n, result in enumerate(shown, 1):
        draw_result(figure.add_subplot(down, across, n), result)
    figure.axes[0].legend(fontsize="small")
    settings = ", ".join(
        f"{name} {value:g}" if isinstance(value, float) else f"{name} {value}"
        for name, value in report.parameters.items()
    )
    omitted = (
        f" (first {len(shown)} of {len(results)} results)" if len(shown) < len(results) else ""
    )
    figure.suptitle(f"kacjax {report.command}{omitted}: {settings}", fontsize="small", wrap=True)
    with atomically(path) as scratch:
        figure.savefig(scratch, dpi=130)


def _with_unit(label: str, unit: str) -> str:
    return f"{label} [{unit}]" if unit else label
