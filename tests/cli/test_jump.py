import json
from pathlib import Path

import numpy as np
import pytest
import xarray
from scipy import stats

import kacjax as kj
from kacjax.cli.table import Summary, print_summary
from kacjax.ensemble.runner import Seconds
from kacjax.results import Result
from kacjax.studies import distribution
from tests.helpers import assert_agrees, assert_counts
from tests.io.models import Model

EXAMPLES = Path(__file__).parents[2] / "examples"


@pytest.mark.slow
def test_recombination_agrees_with_the_exact_values_it_prints(report):
    results = report("recombination --particles 5 --alpha 0.3 --events 3e4 --burn-in 99")["results"]
    assert results["sum_x"]["exact"] == pytest.approx(1.3 / 2.3 * 3 + 1)
    for result in results.values():
        assert_agrees(result["value"], result["stderr"], result["exact"], 0.01)


@pytest.mark.slow
def test_react_prints_each_species_over_time(report, tmp_path):
    line = f"react {EXAMPLES}/birth_death.xml --until 10 --points 3 --plot {tmp_path}/a.png"
    x = report(line)["results"]["X"]
    assert x["time"] == [0, 5, 10] and (tmp_path / "a.png").exists()
    assert_agrees(x["value"], x["stderr"], 100 * np.exp(-0.01 * np.array(x["time"])), 2.5)
    np.testing.assert_allclose(x["std"], np.array(x["stderr"]) * 1000**0.5)


def test_paths_the_distribution_and_an_undefined_output_under_awkward_names(report, tmp_path):
    model, long = Model(tmp_path / "k$_$.xml").empty(), "Y" * 300
    model.sbml.getSpecies("X").setInitialAmount(2)
    model.add("LocalParameter", model.reaction(f"X -> {long}", "k * X"), Id="k", Value=7)
    for name, math in {"ratio": "X / X", "total": f"X + {long}"}.items():
        model.parameter(name, 0)
        model.add("AssignmentRule", math=math, Variable=name)
    files = f"--out {tmp_path}/a.nc --plot {tmp_path}/a.png"
    found = report(f"react {model.save()} --until 1 --points 3 --set.r0.k 1 --paths 4 {files}")
    results, alive = found["results"], np.exp(-np.array([0, 0.5, 1]))
    assert (found["status"], found["failed"]) == ("ok", 0) and "ratio (first at" in found["notes"][
        0
    ]
    assert results["ratio"]["value"] == [1, None, None] and results["total"]["value"] == [2] * 3
    assert_agrees(results["X"]["value"], results["X"]["stderr"], 2 * alive, 0.11)
    assert results["X_distribution"]["X_count"] == [0, 1, 2]
    tallies = np.array(results["X_distribution"]["value"]) * 1000
    assert_counts(tallies, stats.binom(2, alive[-1]).pmf([0, 1, 2]))
    paths = np.array([results[f"{name}_paths"]["value"] for name in ("X", long)])
    assert paths.shape == (2, 4, 3) and (paths.sum(axis=0) == 2).all()
    saved = xarray.load_dataset(tmp_path / "a.nc")
    assert max(map(len, saved.variables)) < 256 and saved["X_paths"].dims == ("path", "time")
    (tmp_path / "a.json").write_text(json.dumps(found))
    assert kj.load(tmp_path / "a.json")["X_paths"].equals(saved["X_paths"])


@pytest.mark.parametrize(("mean", "spread"), [(3, 2), (10**12, 9), (5000, 700), (10**7, 10**6)])
def test_dials_give_the_histogram_that_the_samples_would(mean, spread, x64):
    samples = abs(np.random.default_rng(0).normal(mean, spread, 3000)).astype(int)
    readings = np.asarray(distribution.dial_readings(samples))
    tallies = np.array([np.bincount(dial, minlength=128) for dial in readings.T])
    least, replicas, width = distribution.unwound(tallies, samples.mean(), samples.var(ddof=1))
    assert np.array_equal(replicas, np.bincount((samples - least[0]) // width))
    assert width == 1 or len(least) >= 25


@pytest.mark.slow
def test_a_negative_count_names_its_reaction_and_species(command, tmp_path):
    model = Model(tmp_path / "drain.xml")
    model.law("Death", "100")
    code, out, _ = command(f"react {model.save()} --replicas 4")
    assert code == 1 and "Reaction 'Death' fired with too little X" in " ".join(out.split())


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
        (f"react {EXAMPLES}/epidemic.xml --system-size -1", "system_size"),
        (f"react {EXAMPLES}/epidemic.xml --paths 1.5", "paths"),
        (f"react {EXAMPLES}/epidemic.xml --set.r0.k 2", "named 'r0.k'"),
        ("recombination --alpha 1", "alpha"),
        ("recombination --particles 1", "particles"),
        ("recombination --events 0", "events"),
    ],
)
def test_bad_input_exits_2_with_one_line(line, cause, command):
    code, out, error = command(line)
    assert (code, out, error.count("\n")) == (2, "", 1) and cause in error.lower()


def test_a_file_s_text_is_shown_and_not_obeyed(command, capsys):
    text = "\x1b]0;title\x07 :smile: [bold]"
    results = [{text: Result(1.0, 0.1)}]
    ending = [text], kj.Status.OK, Seconds(0, 0)
    print_summary(Summary(text, {}, [{"model": text}], results, results, *ending))
    assert capsys.readouterr().out.count(r"\x1b]0;title\x07 :smile: [bold]") == 4
    assert r"\x1b[2J.xml: cannot be read" in command("react \x1b[2J.xml")[2]
