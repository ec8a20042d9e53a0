import numpy as np
import pytest
from scipy.optimize import brentq

import kacjax as kj
from kacjax.studies.flow import Flow
from kacjax.studies.hard_spheres import TABLES
from kacjax.studies.plates import published
from tests.helpers import assert_agrees


@pytest.mark.slow
def test_a_table_leads_with_the_answer_and_details_add_the_rest(command):
    line = "flow couette --knudsen 1.128 --cells 4 --particles 400 --steps 100 --replicas 4"
    brief, whole = command(line)[1], command(f"{line} --details")[1]
    title, _, headings, _, first, *_ = brief.splitlines()
    assert title == "Couette flow: Kn = 1.128, walls at ±0.2 c0"
    assert headings.split() == ["quantity", "value", "unit", "published"]
    assert first.split()[:2] + first.split()[-2:] == ["shear", "stress", "p0", "0.1475"]
    for diagnostic in ("attempts", "burn_in"):
        assert diagnostic in whole and diagnostic not in brief


@pytest.mark.parametrize("case", ["couette", "fourier"])
def test_a_published_value_between_entries_recovers_one_that_is_left_out(case, monkeypatch):
    for knudsen, value in list(TABLES[case].items())[1:]:
        with monkeypatch.context() as patch:
            patch.setitem(TABLES, case, {k: x for k, x in TABLES[case].items() if k != knudsen})
            assert published(case, knudsen).value == pytest.approx(value, rel=0.02)


def test_a_shock_tube_with_a_given_knudsen_number_keeps_its_gentle_step():
    assert Flow("shock-tube", knudsen=1.0).resolved().density_difference == 0.5


@pytest.mark.long
def test_the_default_shock_tube_has_the_shock_of_the_euler_equations(report):
    """For γ = 5/3, R T = 1/2 and the pressures 1.8 and 0.2."""
    sound = np.sqrt(5 / 6)

    def behind_shock(p):
        return (p - 0.2) * np.sqrt(0.75 / 0.4 / (p + 0.05))

    pressure = brentq(lambda p: behind_shock(p) - 3 * sound * (1 - (p / 1.8) ** 0.2), 0.2, 1.8)
    found = report("flow shock-tube")["results"]["velocity_x"]
    x, u, stderr = np.array(found["x"]), *(np.array(found[k])[-1] for k in ("value", "stderr"))
    for cell, exact in ((x.searchsorted(0.8), behind_shock(pressure)), (x.searchsorted(0.99), 0)):
        assert_agrees(u[cell], stderr[cell], exact, resolves=0.2)


@pytest.mark.long
def test_a_checkpoint_of_the_default_shock_tube_opens(command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = 'study = "flow"\ncase = "shock-tube"\nparticles = 5000\nreplicas = 2\n'
    (tmp_path / "a.toml").write_text(text)
    assert command("run a.toml --checkpoint a.npz")[0] == 0
    np.testing.assert_allclose(kj.load("a.npz")["density"], kj.load("a.nc")["density"], rtol=1e-6)
