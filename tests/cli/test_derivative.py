import json
import math

import numpy as np
import pytest

import kacjax as kj
from tests.helpers import assert_agrees
from tests.io.vtk_reader import read_vtk

FREE = "--knudsen inf --cells 2 --particles 1000 --steps 400 --replicas 16"
FREE_STRESS = 2 / math.sqrt(math.pi)
"""Without collisions, Couette flow's stress is this times the walls' speed."""


def assert_derivative(result, exact, resolves):
    assert_agrees(result["derivative"], result["derivative_stderr"], exact, resolves)


@pytest.mark.slow
def test_the_derivative_of_a_free_molecular_stress(report):
    found = report(f"flow couette {FREE} --derivative wall-speed")
    assert found["parameters"]["derivative"] == "wall_speed"
    assert_derivative(found["results"]["shear_stress"], FREE_STRESS, resolves=0.1)
    assert "derivative" not in found["results"]["collisions"]


@pytest.mark.slow
def test_json_with_derivatives_is_reloaded(command, tmp_path):
    line = f"flow couette {FREE} --derivative wall-speed --json --out {tmp_path}/a.nc"
    (tmp_path / "a.json").write_text(command(line)[1])
    one, other = (kj.load(tmp_path / name) for name in ("a.json", "a.nc"))
    for name in ("shear_stress:derivative", "density:derivative_stderr"):
        np.testing.assert_array_equal(one[name], other[name])


@pytest.mark.slow
def test_derivatives_reach_the_table_the_figure_and_the_files(command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "a.toml").write_text(
        'study = "flow"\nknudsen = inf\ncells = 2\nparticles = 1000\nsteps = 400\nreplicas = 16\n'
        'derivative = "wall-speed"\n[sweep]\nwall_speed = [0.0, 0.2]\n'
    )
    code, out, err = command("run a.toml --out a.vtr --plot a.svg --checkpoint a.npz")
    assert code == 0 and "derivative" in out.splitlines()[2], err
    assert "derivative of temperature" in (tmp_path / "a.svg").read_text()
    assert "density:derivative" in repr(read_vtk(tmp_path / "a.vtr"))
    saved, stored = kj.load("a.nc"), kj.load("a.npz")
    both = [saved[f"shear_stress:{x}"] for x in ("derivative", "derivative_stderr")]
    assert_agrees(*both, FREE_STRESS, resolves=0.1)
    np.testing.assert_allclose(stored["shear_stress:derivative"], both[0], rtol=1e-6)


@pytest.mark.long
def test_a_result_that_is_divided_by_its_parameter(report):
    """The flow rate over the force hardly changes with the force. Its two terms are near 4."""
    sizes = "--cells 5 --particles 2000 --steps 400 --replicas 16"
    found = report(f"flow poiseuille --acceleration 0.2 {sizes} --derivative acceleration")
    assert abs(found["results"]["flow_rate"]["derivative"]) < 1
    # The walls take all the momentum that the force gives: rho a L / 2 each, with rho = 2.
    assert_derivative(found["results"]["shear_stress"], 1.0, resolves=0.2)


@pytest.mark.long
def test_a_derivative_in_a_key_of_one_s_own_flow(command, tmp_path, monkeypatch):
    """In a closed box at equilibrium, the pressure on a wall is n k T, so dp/dT is n k."""
    monkeypatch.chdir(tmp_path)
    sides = "".join(f'{side} = "mirror"\n' for side in ("right", "bottom", "top"))
    (tmp_path / "a.toml").write_text(
        'study = "plane"\nwidth = 1e-3\nheight = 1e-3\ndensity = 1e20\ntemperature = 300\n'
        f'gas = "argon"\n{sides}left.temperature = 300\nderivative = "left.temperature"\n'
        "cells = 2\nparticles = 2000\nburn_in = 2000\nsteps = 1000\nreplicas = 12\n"
    )
    code, out, err = command("run a.toml --json --plot a.png")
    assert code == 0, err
    exact = 1e20 * 1.380649e-23
    assert_derivative(json.loads(out)["results"]["pressure.left"], exact, resolves=0.2 * exact)


@pytest.mark.parametrize(
    ("line", "said"),
    [
        ("couette --derivative cells", "cannot be taken in cells"),
        ("couette --derivative acceleration", "cannot be taken in acceleration"),
        ("cylinder --knudsen inf --derivative segments", "cannot be taken in segments"),
        ("knudsen-pump --derivative aspect-ratio", "cannot be taken in aspect-ratio"),
        ("normal-shock --derivative mach", "cannot be taken in mach"),
        ("couette --derivative accommodation", "accommodation must be above 0 and below 1"),
        ("couette --knudsen inf --derivative knudsen", "knudsen must be finite"),
        ("couette --variance-reduction --derivative knudsen", "variance_reduction"),
        ("couette --derivative knudsen --derivative omega", "--derivative"),
    ],
)
def test_what_has_no_derivative_is_refused_by_name(command, line, said):
    code, _, err = command(f"flow {line}")
    assert code == 2 and said in err
