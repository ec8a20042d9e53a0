from pathlib import Path

import numpy as np
import pytest

from tests.helpers import assert_agrees

EXAMPLES = Path(__file__).parents[2] / "examples"


def test_recombination_agrees_with_the_exact_values_it_prints(report):
    results = report("recombination --particles 5 --alpha 0.3 --events 3e4 --burn-in 99")["results"]
    assert results["sum_x"]["exact"] == pytest.approx(1.3 / 2.3 * 3 + 1)
    for result in results.values():
        assert_agrees(result["value"], result["stderr"], result["exact"], 0.01)


def test_react_prints_each_species_over_time(report, tmp_path):
    line = f"react {EXAMPLES}/birth_death.xml --until 10 --points 3 --plot {tmp_path}/a.png"
    x = report(line)["results"]["X"]
    assert x["time"] == [0, 5, 10] and (tmp_path / "a.png").exists()
    assert_agrees(x["value"], x["stderr"], 100 * np.exp(-0.01 * np.array(x["time"])), 2.5)
    np.testing.assert_allclose(x["std"], np.array(x["stderr"]) * 1000**0.5)


@pytest.mark.slow
def test_a_model_that_always_fails_stops_early(command):
    code, out, _ = command(f"react {EXAMPLES}/birth_death.xml --max-reactions 10")
    assert code == 1 and "4 of 4 replicas failed" in out


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("react", "model"),
        ("react missing.xml", "missing.xml: cannot be read"),
        (f"react {EXAMPLES}/epidemic.xml --until -1", "until"),
        (f"react {EXAMPLES}/epidemic.xml --points 1", "points"),
        ("recombination --alpha 1", "alpha"),
        ("recombination --particles 1", "particles"),
        ("recombination --events 0", "events"),
    ],
)
def test_bad_input_exits_2_with_one_line(line, cause, command):
    code, out, error = command(line)
    assert (code, out, error.count("\n")) == (2, "", 1) and cause in error.lower()
