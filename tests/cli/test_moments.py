import json

import numpy as np
import pytest
import xarray

import kacjax as kj

PROFILES = ("density", "velocity", "temperature", "stress", "heat_flux")


@pytest.mark.slow
def test_a_shock_beside_the_kinetic_solution(report, tmp_path):
    files = f"--out {tmp_path}/a.nc --plot {tmp_path}/a.svg"
    found = report(f"moments shock --closure grad --mach 1.5 --knudsen 0.02 --cells 40 {files}")
    density, velocity, *_ = (np.array(found["results"][name]["value"]) for name in PROFILES)
    np.testing.assert_allclose(density[[0, -1]], [1, 12 / 7], rtol=1e-3)
    np.testing.assert_allclose(density * velocity, 1.5 * np.sqrt(5 / 6), rtol=3e-3)
    assert 0.01 < found["results"]["heat_flux_error"]["value"] < 0.3
    with xarray.open_dataset(tmp_path / "a.nc") as saved:
        np.testing.assert_allclose(saved["density:kinetic"], density, atol=0.03)
    assert (tmp_path / "a.svg").read_text().count("<!-- kinetic equation -->") == len(PROFILES)


@pytest.mark.long
def test_a_sweep_with_a_point_that_is_not_steady(command, tmp_path):
    (tmp_path / "a.toml").write_text(
        'study = "moments"\nclosure = "euler"\ncells = 40\nno-reference = true\n'
        "tolerance = 1e-2\ntime = 5\n[sweep]\nmach = [1.2, 4]"
    )
    code, out, _ = command(f"run {tmp_path}/a.toml --out {tmp_path}/a.nc")
    assert code == 1 and "not_steady at time 5" in " ".join(out.split())
    density = kj.load(tmp_path / "a.nc")["density"]
    assert np.isnan(density.sel(mach=1.2)).all()
    np.testing.assert_allclose(density.sel(mach=4)[-1], 64 / 19, rtol=1e-3)


@pytest.mark.long
@pytest.mark.parametrize("case", ["riemann", "shock", "couette"])
def test_the_defaults_are_near_the_kinetic_solution(case, report):
    found = report(f"moments {case}")
    assert not found["notes"]
    for name in PROFILES:
        value, kinetic = (np.array(found["results"][name][x]) for x in ("value", "kinetic"))
        assert np.linalg.norm(value - kinetic) < 0.3 * np.linalg.norm(kinetic)


@pytest.mark.long
def test_what_limits_a_result_is_said(command):
    _, out, _ = command(
        "moments shock --closure grad --mach 4 --knudsen 0.005 --no-reference --json"
    )
    notes = " ".join(json.loads(out)["notes"])
    assert "not resolved" in notes and "not hyperbolic" in notes
    _, out, _ = command("moments shock --closure kinetic --knudsen 0.3 --cells 20 --json")
    assert "does not fit" in " ".join(json.loads(out)["notes"])
    code, out, _ = command("moments shock --closure grad --mach 8 --components 1 --json")
    assert code == 1 and "realizability_lost in the cell at x = 0.4" in json.loads(out)["notes"][0]


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("shock --mach 0.5", "mach must be finite and above 1"),
        ("riemann --mach 2", "mach applies only to shock"),
        ("shock --cells 2.5", "cells must be a whole number"),
        ("shock --knudsen -1", "knudsen"),
        ("shock --knudsen 100", "no shock fits"),
        ("shock --knudsen inf", "finite for a steady flow"),
        ("shock --closure grad --nodes 30", "nodes applies only"),
        ("couette --closure euler", "no viscosity"),
        ("couette --knudsen 1e-3 --cells 20", "cells must be at least 125"),
        ("couette --knudsen 1e-5", "lower time or cells"),
        ("couette --components 1", "cannot move along y"),
    ],
)
def test_bad_input_exits_2(flags, cause, command):
    code, _, err = command(f"moments {flags}")
    assert code == 2 and cause in " ".join(err.split())
