import json

import numpy as np
import pytest
import xarray
from scipy import stats

from kacjax.studies.diffusion import ESTIMATORS
from tests.diffusion.reference import DENSITY, FLUX
from tests.helpers import assert_agrees

GAP = "diffusion --inverse-knudsen 1 --positions 0,0.75,1 --replicas 2e4"


def assert_solved(results):
    for name, exact in (("flux", FLUX[1.0]), ("density", DENSITY[1.0][[0, 3, 5]])):
        np.testing.assert_allclose(results[name]["exact"], exact, atol=1e-7)
        assert_agrees(results[name]["value"], results[name]["stderr"], exact, resolves=0.25)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        name if name in ("analog", "learned") else pytest.param(name, marks=pytest.mark.long)
        for name in ESTIMATORS
    ],
)
def test_every_estimator_agrees_with_the_reference_and_reports_its_cost(name, report):
    printed = report(f"{GAP} --estimator {name} --terms 2 --precision 32")
    results, seconds = printed["results"], printed["seconds"]["run"]
    assert_solved(results)
    density = {column: np.array(values) for column, values in results["density"].items()}
    assert density["position"].tolist() == printed["parameters"]["positions"] == [0, 0.75, 1]
    student = stats.t.ppf(0.975, (200 if name == "analog" else 20_000) - 1)  # analog's batches
    np.testing.assert_allclose(density["ci95"], student * density["stderr"], rtol=1e-3)
    widened = density["stderr"] / (density["std"] / np.sqrt(2e4))
    assert (widened > 1.001).all() if name == "learned" else np.allclose(widened, 1)
    merit, saving = (np.array(results[f"density_{x}"]["value"]) for x in ("merit", "saving"))
    np.testing.assert_allclose(merit * density["stderr"] ** 2 * seconds, 1)
    assert (saving < 100).all() and saving.any() == (name != "analog")
    optimistic = any("optimistic" in note for note in printed["notes"])
    assert optimistic == (name not in ("roulette", "learned"))


@pytest.mark.long
def test_the_default_is_precise_and_writes_its_files(command, tmp_path):
    code, table, _ = command(f"{GAP} --out {tmp_path}/a.nc --plot {tmp_path}/a.png")
    assert code == 0 and "precision 64" in table and "0.6007292" in table
    with xarray.open_dataset(tmp_path / "a.nc") as saved:
        assert saved["density"].dims == ("position",)
        assert_agrees(saved["flux"], saved["flux:stderr"], FLUX[1.0], resolves=1e-4)
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.long
def test_tuned_roulette_reports_its_game(report):
    results = report(f"{GAP} --estimator roulette --tune")["results"]
    assert_solved(results)
    assert 1e-3 < results["threshold"]["value"] < 1 and 0 < results["survival"]["value"] < 1


def test_too_few_arrivals_are_pointed_out(report):
    printed = report("diffusion --estimator analog --positions 0,0.75,1 --replicas 50")
    assert any("cross the gap, too few" in note for note in printed["notes"])
    printed = report("diffusion --estimator analog --positions 0,0.75,1 --inverse-knudsen 1e-5")
    assert any("turn back, too few" in note for note in printed["notes"])


def test_walks_at_the_step_limit_exit_1(command):
    code, out, _ = command(f"{GAP} --estimator analog --max-flights 3 --json")
    printed = json.loads(out)
    assert (code, printed["status"]) == (1, "step_limit") and printed["failed"] > 0


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--inverse-knudsen 0", "inverse_knudsen"),
        ("--inverse-knudsen -1", "inverse_knudsen"),
        ("--inverse-knudsen inf", "inverse_knudsen"),
        ("--inverse-knudsen 1e6 --estimator analog", "float64"),
        ("--positions 0.5,1.5", "positions"),
        ("--positions=-0.1", "positions"),
        ("--positions 0.5,wall", "commas"),
        ("--estimator best", "--estimator"),
        ("--terms -1", "terms"),
        ("--terms 1.5", "terms"),
        ("--threshold 0", "threshold"),
        ("--survival 1", "survival"),
    ],
)
def test_bad_input_exits_2_with_one_line(flags, cause, command):
    code, out, error = command(f"diffusion {flags}")
    assert (code, out, error.count("\n")) == (2, "", 1) and cause in error
