"""The figures of the command line: a panel for each result."""

import math
import textwrap
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from matplotlib.axes import Axes
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure

from kacjax.io.dataset import to_dataset
from kacjax.io.paths import atomically
from kacjax.plot.curves import sweep, verbatim
from kacjax.plot.flow_figure import flow_figure
from kacjax.results import Axis, Report, Result

if TYPE_CHECKING:
    import xarray

_MOST_PANELS = 12
_MOST_PATHS = 50
_LETTERS_AN_INCH, _MOST_TITLE_LINES = 10, 2


def check_format(flag: str, path: Path) -> None:
    """Refuse a file ending that matplotlib cannot write."""
    if path.suffix[1:].lower() not in FigureCanvasBase.get_supported_filetypes():
        raise ValueError(f"{flag} {path} must end in an image format such as .png, .svg or .pdf")


def save_report(report: Report, path: Path) -> None:
    """Write a figure of the results that have an axis, or else of the numbers."""
    averaged = report.parameters.get("replicas", math.inf) - report.failed
    save_figure((), [report.results], [averaged], report.title, path)


def save_figure(
    grid: Sequence[Axis],
    points: Sequence[Mapping[str, Result]],
    replicas: Sequence[Any],
    title: str,
    path: Path,
) -> None:
    """Write a figure of the results at the points of a grid."""
    if not grid and "segment_x0" in points[0]:
        _save(flow_figure(to_dataset((), points, {"replicas": replicas})), title, path)
        return
    results = {name: x for point in points for name, x in point.items() if x.in_figure}
    if not grid:
        results = {name: x for name, x in results.items() if x.axes} or results
    main = [name for name, x in results.items() if not x.part_of]
    shown = [
        name
        for first in main[:_MOST_PANELS]
        for name, x in results.items()
        if first in (name, x.part_of)
    ]
    kept = [{k: x[k] for k in shown if k in x} for x in points]
    slopes = _derivatives({name: results[name] for name in shown})
    results, kept = results | slopes, [point | _derivatives(point) for point in kept]
    dataset = to_dataset(grid, kept, {"replicas": replicas})
    overlays = [name for name in shown if _shares_axis(results[name], results)]
    panels = [name for name in shown if name not in overlays]
    across = _columns(len(panels), paired=len(panels) > min(len(main), _MOST_PANELS))
    if slopes:
        # Each derivative stands under its result, if those fit in one row.
        across, panels = min(len(panels), 4), [*panels, *slopes]
    down = math.ceil(len(panels) / across)
    figure = Figure(figsize=(2 + 4 * across, 0.5 + 3.4 * down), layout="constrained")
    axes = {name: figure.add_subplot(down, across, n) for n, name in enumerate(panels, 1)}
    for name, ax in axes.items():
        _draw(ax, dataset, name, results[name])
    for name in overlays if not grid else ():
        _draw_paths(axes[results[name].part_of], results[name])
    if len(main) > _MOST_PANELS:
        title += f" (first {_MOST_PANELS} of {len(main)} results)"
    _save(figure, title, path)


def _derivatives(results: Mapping[str, Result]) -> dict[str, Result]:
    """The derivatives that these results have, as results of their own."""
    return {
        f"derivative of {name}": Result(
            x.extra["derivative"],
            x.extra["derivative_stderr"],
            label=f"derivative of {x.label or name}",
            axis=x.axis,
        )
        for name, x in results.items()
        if x.extra and "derivative" in x.extra
    }


def _save(figure: Figure, title: str, path: Path) -> None:
    # Matplotlib's own wrapping would read each line as a formula.
    width = round(_LETTERS_AN_INCH * figure.get_figwidth())
    lines = textwrap.fill(title, width, max_lines=_MOST_TITLE_LINES)
    figure.suptitle(verbatim(lines), fontsize="large")
    with atomically(path) as scratch:
        figure.savefig(scratch, dpi=130)


def _shares_axis(result: Result, results: Mapping[str, Result]) -> bool:
    main = results.get(result.part_of)
    return main is not None and main.axes[-1].name == result.axes[-1].name


def _columns(panels: int, paired: bool) -> int:
    if paired:
        return 2 if panels <= 6 else 4
    return 2 if panels == 4 else min(panels, 3)


def _draw_paths(ax: Axes, paths: Result) -> None:
    style = {"color": "0.5", "linewidth": 0.6, "alpha": 0.7, "zorder": 0, "drawstyle": "steps-post"}
    lines = ax.plot(paths.axes[-1].values, paths.value[:_MOST_PATHS].T, **style)  # type: ignore[arg-type]
    lines[0].set_label("sample paths")
    ax.legend(fontsize="small")


def _draw(ax: Axes, dataset: "xarray.Dataset", name: str, result: Result) -> Axes:
    dims = dataset.get(f"{name}:value", dataset.get(name)).dims  # type: ignore[union-attr]
    along_own = result.axes and len(result.axes[-1].values) > 1
    return sweep(dataset, name, ax=ax, x=str(dims[-1]) if along_own else None)
