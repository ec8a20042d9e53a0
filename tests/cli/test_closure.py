import json

import numpy as np
import pytest
import xarray

from tests.helpers import assert_agrees


def test_a_gaussian_predicts_its_own_next_moment(report, tmp_path):
    files = f"--out {tmp_path}/a.nc --plot {tmp_path}/a.png"
    results = report(f"closure --moments -1,5 --samples 1e4 {files}")["results"]
    np.testing.assert_allclose(results["moments"]["value"], [-1, 5, -13], rtol=1e-8)
    np.testing.assert_allclose(results["multipliers"]["value"], [-0.25, -0.125], rtol=1e-8)
    assert results["residual"]["value"] < 1e-9
    sampled = results["sample_moments"]
    assert_agrees(sampled["value"], sampled["stderr"], [-1, 5, -13])
    with xarray.open_dataset(tmp_path / "a.nc") as saved:
        assert saved["samples"].size == 10_000
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.long
def test_raw_moments_far_from_the_origin(report):
    results = report("closure --moments 1e4,100000000.01")["results"]
    # Rounding 1e8 + 0.01 moves the variance by up to 7.5e-7 of itself, and the residual says so.
    np.testing.assert_allclose(results["multipliers"]["value"], [1e6, -50], rtol=2e-6)
    assert 7.5e-7 < results["residual"]["value"] < 1e-5


@pytest.mark.slow
@pytest.mark.parametrize(
    ("moments", "status", "remedy"),
    [
        ("1e4,100000000.01,1000000000300,10000000006000000", "moments_rounded", "center"),
        ("0,1,0,5", "no_solution", "Wasserstein"),
        ("0,1,1,1.5", "unrealizable", "raw moments"),
    ],
)
def test_a_problem_without_an_answer_exits_1(moments, status, remedy, command):
    code, out, _ = command(f"closure --moments {moments} --json")
    printed = json.loads(out)
    assert (code, printed["status"]) == (1, status) and remedy in printed["notes"][0]
    assert printed["results"]["moments"]["value"] == [None] * 5


@pytest.mark.slow
def test_wasserstein_samples_have_the_moments(report):
    results = report("closure --moments 0,1,0,5 --method wasserstein --samples 1000")["results"]
    np.testing.assert_allclose(results["moments"]["value"], [0, 1, 0, 5, 0], atol=1e-8)
    v = np.array(results["samples"]["value"])
    np.testing.assert_allclose([np.mean(v**n) for n in (1, 2, 3, 4)], [0, 1, 0, 5], atol=1e-10)


@pytest.mark.slow
def test_a_half_line_gives_the_exponential_law(report):
    results = report("closure --moments 300 --support 0,inf")["results"]
    np.testing.assert_allclose(results["moments"]["value"], [300, 2 * 300**2], rtol=1e-8)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--moments 0,one", "moments"),
        ("--moments 0,nan", "moments"),
        ("--support 1", "support"),
        ("--support 2,1", "support"),
        ("--samples 2.5", "samples"),
        ("--center inf", "center"),
        ("--method grad", "method"),
    ],
)
def test_malformed_input_exits_2(flags, cause, command):
    code, _, err = command(f"closure {flags}")
    assert code == 2 and cause in err and err.count("\n") == 1


@pytest.mark.long
@pytest.mark.parametrize("precision", [32, 64])
def test_the_results_are_in_the_user_s_units(precision, report):
    for unit, mean in ((1e-60, -0.5), (1e50, 1000)):
        moments = [unit * mean, unit**2 * (mean**2 + 1), unit**3 * (mean**3 + 3 * mean)]
        flags = f"--moments {moments[0]!r},{moments[1]!r} --samples 1e4 --precision {precision}"
        results = report(f"closure {flags}")["results"]
        np.testing.assert_allclose(results["moments"]["value"], moments, rtol=2e-4)
        exact = [mean / unit, -0.5 / unit**2]
        np.testing.assert_allclose(results["multipliers"]["value"], exact, rtol=3e-4)
        assert max(results["density"]["value"]) * unit == pytest.approx((2 * np.pi) ** -0.5, 1e-3)
        sampled = results["sample_moments"]
        assert_agrees(sampled["value"], sampled["stderr"], moments)
        assert np.std(results["samples"]["value"]) / unit == pytest.approx(1, abs=4.5 / 2e4**0.5)
