"""The figures of the command line: a panel for each result."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from matplotlib.axes import Axes
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure

from kacjax.io.dataset import to_dataset
from kacjax.io.paths import atomically
from kacjax.plot.curves import sweep
from kacjax.studies.base import Axis, Report, Result

if TYPE_CHECKING:
    import xarray

_MOST_PANELS = 12


def check_format(flag: str, path: Path) -> None:
    """Refuse a file ending that matplotlib cannot write."""
    if path.suffix[1:].lower() not in FigureCanvasBase.get_supported_filetypes():
        raise ValueError(f"{flag} {path} must end in an image format such as .png, .svg or .pdf")


def draw_result(ax: Axes, result: Result) -> Axes:
    """Draw one result on ``ax``. With two axes, each value of the first gets a curve."""
    return _draw(ax, to_dataset((), [{"value": result}]), "value", result)


def save_report(report: Report, path: Path) -> None:
    """Write a figure of the results that have an axis, or else of the numbers."""
    averaged = report.parameters.get("replicas", math.inf) - report.failed
    save_figure((), [report.results], [averaged], report.title(), path)


def save_figure(
    grid: Sequence[Axis],
    points: Sequence[Mapping[str, Result]],
    replicas: Sequence[Any],
    title: str,
    path: Path,
) -> None:
    """Write a figure of the results at the points of a grid."""
    results = {name: x for point in points for name, x in point.items() if x.in_figure}
    if not grid:
        results = {name: x for name, x in results.items() if x.axes} or results
    shown = list(results)[:_MOST_PANELS]
    kept = [{k: x[k] for k in shown if k in x} for x in points]
    dataset = to_dataset(grid, kept, {"replicas": replicas})
    across = 2 if len(shown) == 4 else min(len(shown), 3)
    down = math.ceil(len(shown) / across)
    figure = Figure(figsize=(2 + 4 * across, 0.5 + 3.4 * down), layout="constrained")
    for n, name in enumerate(shown, 1):
        _draw(figure.add_subplot(down, across, n), dataset, name, results[name])
    if len(shown) < len(results):
        title += f" (first {len(shown)} of {len(results)} results)"
    figure.suptitle(title, fontsize="small", wrap=True)
    with atomically(path) as scratch:
        figure.savefig(scratch, dpi=130)


def _draw(ax: Axes, dataset: "xarray.Dataset", name: str, result: Result) -> Axes:
    dims = dataset.get(f"{name}:value", dataset.get(name)).dims  # type: ignore[union-attr]
    along_own = result.axes and len(result.axes[-1].values) > 1
    return sweep(dataset, name, ax=ax, x=str(dims[-1]) if along_own else None)
