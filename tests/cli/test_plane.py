"""The flows with openings or two dimensions, from the command line and from a study file."""

import json
import math

import numpy as np
import pytest
from scipy.integrate import quad

import kacjax as kj
from kacjax.studies.flow import Flow
from tests.helpers import assert_agrees
from tests.io.test_sparta import SPECIES, SURFACE, VSS
from tests.io.vtk_reader import read_vtk

EFFUSION = """\
study = "plane"
width = 2e-3
height = 1e-3
density = 1e15
temperature = 300
gas = "argon"
left.shut = { kind = "vacuum", end = 4e-4 }
left.inlet = { kind = "reservoir", start = 4e-4 }
right = "vacuum"
bottom = "vacuum"
top = "vacuum"
cells = 8
particles = 4000
room = 5000
dt = 5e-7
burn_in = 100
steps = 400
replicas = 8

[sweep]
left.inlet.temperature = [300, 1200]
"""
SMALL = "--cells 6 --particles 3600 --burn-in 0 --steps 6 --replicas 2"


def agrees(result, expected, resolves):
    assert_agrees(result["value"], result["stderr"], expected, resolves=resolves)


@pytest.mark.slow
def test_the_cavity_s_drag_is_sparta_s_and_every_file_holds_the_same_fields(report, tmp_path):
    files = f"--out {tmp_path}/a.vtr --plot {tmp_path}/a.png"
    printed = report(f"flow cavity --wall-speed 0.5 --particles 8000 --replicas 12 {files}")
    results, drag = printed["results"], printed["results"]["drag"]
    assert drag["reference"] == 0.3325
    assert_agrees(drag["value"], math.hypot(drag["stderr"], 0.0006), 0.3325, resolves=0.01)
    on_lid = np.equal(results["segment_boundary"]["value"], 3)
    shear = np.array(results["wall_shear_stress"]["value"])
    assert -shear[on_lid].mean() == pytest.approx(drag["value"], rel=1e-4)

    (tmp_path / "a.json").write_text(json.dumps(printed, sort_keys=True))
    velocity = kj.load(tmp_path / "a.json")["velocity_x"]
    assert velocity.dims == ("x", "y") and velocity.isel(y=-1).mean() > 0.1
    cells = read_vtk(tmp_path / "a.vtr")[1]["CellData"]
    np.testing.assert_array_equal(cells["velocity"][:, 0], velocity.values.T.ravel())
    assert (tmp_path / "a.png").stat().st_size > 50_000


@pytest.mark.slow
def test_the_free_molecular_cylinder_is_printed_beside_its_exact_drag(command, tmp_path):
    flags = "--knudsen inf --speed-ratio 2 --cells 10 --particles 8000 --steps 400 --replicas 12"
    code, out, err = command(f"flow cylinder {flags} --out {tmp_path}/a.nc")
    assert code == 0 and "drag coefficient" in out and "mean pressure" not in out, err
    saved = kj.load(tmp_path / "a.nc")
    drag, error = saved["drag_coefficient"].item(), saved["drag_coefficient:stderr"].item()
    assert saved["drag_coefficient:exact"] == pytest.approx(3.05829, rel=1e-5)
    assert_agrees(drag, error, 3.05829, resolves=0.03)
    # In p0 D, since rho0 c0^2 is 2 p0.
    assert saved["force_x.cylinder"] == pytest.approx(drag * 2**2, rel=1e-4)
    # The stream brings U x 2 D = 4. The cylinder meets 2.2, and sends only part of that back.
    assert 4 - 2.2 < saved["mass_flow.left"] < 4
    assert (saved["density"].isnull() == (saved["gas_fraction"] == 0)).all()
    assert saved["density"].isnull().any()


@pytest.mark.slow
def test_a_shock_has_its_jump_and_argon_s_thickness(report):
    flags = "--omega 0.81 --cells 280 --particles 20000 --burn-in 600 --steps 600 --replicas 8"
    results = report(f"flow normal-shock --mach 2 {flags}")["results"]
    assert results["density_ratio"]["exact"] == pytest.approx(16 / 7)
    agrees(results["density_ratio"], 16 / 7, 0.06)
    agrees(results["temperature_ratio"], 133 / 64, 0.06)
    # Alsmeyer's 4.8 is read from a graph. The wrong mean free path would give 6.1.
    thickness = results["thickness"]
    assert abs(thickness["value"] - thickness["reference"]) < 0.3 + 4 * thickness["stderr"] < 1.2
    middle = np.interp(0, results["density"]["x"], results["density"]["value"])
    assert middle == pytest.approx((1 + 16 / 7) / 2, abs=0.1)


@pytest.mark.long
def test_the_free_molecular_pump_has_its_exact_ratio(report):
    flags = "--knudsen inf --aspect-ratio 3 --cells 12 --particles 30000 --replicas 12"
    ratio = report(f"flow knudsen-pump {flags}")["results"]["pressure_ratio"]
    agrees(ratio, ratio["exact"], 0.005)


def test_the_pump_s_exact_ratio_agrees_with_quadrature_and_tends_to_the_root():
    tiny = {"cells": 2, "cells_y": 1, "steps": 1, "burn_in": 0}

    def exact(length):
        study = Flow("knudsen-pump", knudsen=math.inf, aspect_ratio=length, **tiny)
        return study.resolved().known()["exact"]

    def pressure(near, far):
        """On an end of a channel 3 long, summed over the places x that molecules come from."""

        def share(x):
            return 2 / math.pi / (1 + x * x)

        sides = quad(lambda x: share(x) * math.sqrt(near + (far - near) * x / 3), 0, 3)[0]
        return math.sqrt(near) + sides + (1 - quad(share, 0, 3)[0]) * math.sqrt(far)

    assert exact(3) == pytest.approx(pressure(1.25, 0.75) / pressure(0.75, 1.25), rel=1e-4)
    assert exact(1e4) == pytest.approx(math.sqrt(1.25 / 0.75), rel=1e-3)


@pytest.mark.slow
def test_a_study_file_gives_effusion_in_si_units_and_resumes(report, tmp_path):
    (tmp_path / "early.toml").write_text(EFFUSION.replace("burn_in = 100", "burn_in = 0"))
    early = report(f"run {tmp_path}/early.toml --out {tmp_path}/early.nc")
    assert "still emptying" in early["notes"][-1]
    (tmp_path / "slit.toml").write_text(EFFUSION)
    line = f"run {tmp_path}/slit.toml --out {tmp_path}/slit.vtr"
    assert "still" not in " ".join(report(line)["notes"])
    flow = report(f"{line} --resume --replicas 16 --plot {tmp_path}/a.png")["results"]
    flow = {name: np.array(x) for name, x in flow["mass_flow.left.inlet"].items()}
    mass, temperatures = 66.3e-27, np.array([300, 1200])
    exact = 6e-4 * 1e15 * np.sqrt(mass * 1.380649e-23 * temperatures / (2 * math.pi))
    assert_agrees(flow["value"] / exact, flow["stderr"] / exact, 1, resolves=0.01)

    saved, totals = kj.load(tmp_path / "slit.nc"), kj.load(tmp_path / "slit.checkpoint.npz")
    assert saved["mass_flow.right"].units == "kg / (m s)" and (saved["mass_flow.right"] < 0).all()
    assert (saved["replicas"] == 16).all()
    for name in saved:
        np.testing.assert_array_equal(totals[name], saved[name])
    _, second = read_vtk(tmp_path / "slit.0001.vtr")
    assert second["FieldData"]["left.inlet.temperature"] == 1200
    np.testing.assert_array_equal(second["CellData"]["density"], saved["density"][1].T.data.ravel())


@pytest.mark.long
def test_bodies_from_a_file_feel_the_pressure_of_gas_at_rest(report, tmp_path):
    for name, text in {"a.surf": SURFACE, "a.species": SPECIES, "a.vss": VSS}.items():
        (tmp_path / name).write_text(text)
    (tmp_path / "rest.toml").write_text(
        'study = "plane"\nwidth = 4e-3\nheight = 2e-3\ndensity = 2e21\ntemperature = 300\n'
        'gas = { species = "a.species", vss = "a.vss", name = "He" }\n'
        'body.part = { file = "a.surf", scale = 1e-3 }\n'
        "cells = 16\nparticles = 4000\nburn_in = 0\nsteps = 400\nreplicas = 12"
    )
    files = f"--out {tmp_path}/a.nc --plot {tmp_path}/a.png"
    results = report(f"run {tmp_path}/rest.toml {files}")["results"]
    for wall in ("part_0", "part_1", "top"):
        agrees(results[f"pressure.{wall}"], 2e21 * 1.380649e-23 * 300, 0.2)
    totals = kj.load(tmp_path / "a.checkpoint.npz")
    assert "only by a digest" in totals.notes and "estimate0.density" in totals


@pytest.mark.long
@pytest.mark.parametrize("method", ["--resample-every 2", "--variance-reduction"])
def test_snapshots_of_a_plane_are_saved_and_drawn(method, command, tmp_path):
    files = f"--out {tmp_path}/a.vtr --plot {tmp_path}/a.png"
    code, _, err = command(f"flow cavity {SMALL} --dt 0.05 --snapshots 3 {method} {files}")
    assert code == 0 and "a.0002.vtr" in err, err
    frames = [read_vtk(tmp_path / f"a.000{n}.vtr")[1] for n in range(3)]
    assert [frame["FieldData"]["time"] for frame in frames] == [0.1, 0.2, 0.3]
    assert all(frame["FieldData"]["drag"] > 0 for frame in frames)


@pytest.mark.long
def test_a_flow_without_room_fails_with_the_remedy(command, tmp_path):
    files = f"--out {tmp_path}/a.vtr --plot {tmp_path}/a.png"
    code, out, _ = command(f"flow cylinder {SMALL} --room 3600 {files}")
    assert code == 1 and "out_of_room" in out and (tmp_path / "a.png").exists()


def test_a_box_that_moves_the_drag_is_noted():
    def notes(**given):
        return " ".join(Flow("cylinder", **given).resolved().notes())

    assert "raise the drag" in notes(speed_ratio=0.2, reach=3) and "raise the drag" not in notes()


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("flow cavity --mach 2", "mach has no meaning for cavity"),
        ("flow couette --cells-y 4", "cells_y has no meaning"),
        ("flow cavity --room 1e6", "without openings"),
        ("flow cavity --cells-y 0.5", "cells_y must be"),
        ("flow cavity --accommodation 2", "accommodation must be"),
        ("flow cavity --variance-reduction --precision 32", "precision 64"),
        ("flow cylinder --speed-ratio 0", "speed_ratio must be"),
        ("flow cylinder --knudsen -1", "knudsen must be"),
        ("flow cylinder --segments 2", "segments must be"),
        ("flow cylinder --reach 0.3", "reach must be"),
        ("flow cylinder --room 10", "room must be at least"),
        ("flow normal-shock --mach 1", "mach must be above 1"),
        ("flow normal-shock --knudsen 2", "knudsen has no meaning"),
        ("flow normal-shock --variance-reduction", "far from equilibrium"),
        ("flow knudsen-pump --aspect-ratio 0", "aspect_ratio must be"),
        ("flow cavity --out a.vtk", "must end in .vtr"),
        ("flow relaxation --out a.vtr", "no cells"),
        ("kac --out a.vtr", "no cells"),
        ("run mixed.toml", "line 2: case is swept over flows whose results differ"),
    ],
)
def test_bad_input_exits_with_one_line(line, cause, command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "mixed.toml").write_text('study = "flow"\nsweep.case = ["couette", "cavity"]')
    code, out, err = command(line)
    assert code == 2 and not out and cause in err and err.count("\n") == 1
