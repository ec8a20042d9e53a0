import json

import numpy as np
import pytest
import xarray
from matplotlib.figure import Figure

import kacjax as kj
from kacjax.cli.table import print_report
from kacjax.ensemble.runner import Seconds
from kacjax.io.dataset import to_dataset
from kacjax.io.results import to_json, write_netcdf
from kacjax.plot.results import save_report
from kacjax.results import Axis, Report, Result


@pytest.fixture
def ax():
    return Figure().add_subplot()


def test_a_band_spans_the_95_percent_limits(ax):
    assert kj.plot.band([1, 0], [5, 3], [1, 0.5], ax=ax, label="a", xlabel="t [s]") is ax
    corners = {tuple(x) for x in ax.collections[0].get_paths()[0].vertices.round(6).tolist()}
    assert corners == {(0, 2.02), (0, 3.98), (1, 3.04), (1, 6.96)}
    assert ax.get_xlabel() == "t [s]" and ax.get_legend().texts[0].get_text() == "a"
    with pytest.raises(ValueError, match="one length"):
        kj.plot.band([1, 2], [1], [1], ax=ax)


def test_a_sweep_gets_a_curve_for_each_other_value_and_its_units(ax):
    grid = [Axis("t", [1.0, 2.0, 3.0], "s"), Axis("law", ["a", "b"])]
    dataset = to_dataset(grid, [{"x": Result(n, 0.1, unit="m")} for n in range(6)])
    kj.plot.sweep(dataset, "x", ax=ax)
    assert [line.get_ydata().tolist() for line in ax.lines] == [[0, 2, 4], [1, 3, 5]]
    assert (ax.get_xlabel(), ax.get_ylabel(), ax.lines[1].get_label()) == (
        "t [s]",
        "x [m]",
        "law = b",
    )
    with pytest.raises(ValueError, match="one of x"):
        kj.plot.sweep(dataset, "y", ax=ax)


def test_an_axis_that_differs_between_points_keeps_its_values(ax):
    points = [{"f": Result(2 * x, axis=Axis("x", x))} for x in (np.arange(2), np.arange(3) / 2)]
    kj.plot.sweep(to_dataset([Axis("cells", [2, 3])], points), "f", ax=ax)
    np.testing.assert_equal(ax.lines[0].get_xydata(), [[0, 0], [1, 2], [np.nan, np.nan]])
    np.testing.assert_equal(ax.lines[1].get_xydata(), [[0, 0], [0.5, 1], [1, 2]])


def test_a_result_with_two_axes_in_every_form(ax, tmp_path, capsys):
    value = np.arange(6.0).reshape(3, 2)
    field = Result(value, value / 10, axis=(Axis("time", [0, 1, 2]), Axis("x", [0.0, 0.5])))
    results = {"field": field, "total": Result(15.0)}
    report = Report("demo", kj.Status.OK, {}, results, Seconds(0, 0), 0, [], {})
    printed = json.loads(to_json(report))["results"]["field"]
    assert (printed["value"], printed["time"], printed["x"]) == (
        value.tolist(),
        [0, 1, 2],
        [0, 0.5],
    )
    write_netcdf(report, tmp_path / "a.nc")
    assert xarray.load_dataset(tmp_path / "a.nc")["field"].sel(time=2, x=0.5) == 5
    print_report(report._replace(table=report.results))
    table = capsys.readouterr().out
    assert [" ".join(line.split()) for line in table.splitlines() if "time = " in line] == [
        "field time = 2, x = 0 4.00 ± 0.40",
        "time = 2, x = 0.5 5.00 ± 0.50",
    ]
    curves = kj.plot.sweep(to_dataset((), [{"field": field}]), "field", ax=ax, x="x").lines
    assert [line.get_ydata().tolist() for line in curves] == value.tolist()
    save_report(report, tmp_path / "a.png")


def test_few_replicas_widen_the_band_and_decades_get_a_log_axis(ax):
    grid, points = [Axis("t", [0.1, 1.0, 10.0])], [{"x": Result(0.0, 1.0)}] * 3
    kj.plot.sweep(to_dataset(grid, points, {"replicas": [8] * 3}), "x", ax=ax)
    assert ax.collections[0].get_paths()[0].vertices[:, 1].max() == pytest.approx(2.365, abs=1e-3)
    assert ax.get_xscale() == "log"
