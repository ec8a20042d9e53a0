import json
import math
import re
from functools import partial
from typing import get_args

import jax.numpy as jnp
import pytest

import kacjax as kj
from kacjax import dsmc, kac, papers
from kacjax.cli.reproduce import Name
from kacjax.papers import corcoran, sadr_flows, sadr_resampling, struckmeier
from kacjax.papers.findings import Cause, Row, Section, panels

WIDE_WHEN_QUICK = ("density, l = 50,", "force, Kn = 0.01: first mode, less", "N = 10000,")
"""The only rows with an exact value that may need the full size to tell."""


@pytest.fixture
def sadr(monkeypatch, tmp_path):
    """Work in an empty folder, and replace one paper's parts."""
    monkeypatch.chdir(tmp_path)
    return lambda *parts: monkeypatch.setitem(papers.PAPERS, "sadr", papers.Paper("A & B", parts))


def showing(row):
    def part(run):
        yield Section("Table 1", "Text", [row], panels()[0])

    return part


def test_the_command_offers_every_paper():
    assert get_args(Name) == tuple(papers.PAPERS)


def test_a_difference_from_a_paper_is_explained_and_is_no_failure(command, sadr, tmp_path):
    why = Cause("A misprint.", -0.4, -0.4)
    sadr(showing(Row("x < 1", 0.5012, 0.0011, exact=0.5, published=0.9, why=why)))
    code, out, _ = command("reproduce sadr")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert code == 0 and "x < 1: differs from the paper" in out
    assert "<td>x &lt; 1</td><td>0.9</td><td>0.5012 ± 0.0011</td><td>0.5</td>" in page
    assert "[1] A misprint." in page and "A &amp; B" in page
    assert re.findall(r'src="([^,]*)', page) == ["data:image/png;base64"]
    assert command("reproduce sadr")[0] == 2
    assert command("reproduce sadr --overwrite")[0] == 0


@pytest.mark.parametrize(("value", "status"), [(2, "differs_from_exact"), (math.nan, "failed")])
def test_a_wrong_value_exits_1(command, sadr, tmp_path, value, status):
    sadr(showing(Row("x", value, 0.1, exact=1)))
    code, out, _ = command("reproduce sadr --json")
    printed = json.loads(out)
    assert (code, printed["status"]) == (1, status)
    assert printed["results"]["sadr"][0]["rows"][0]["verdict"] == status
    assert not any(tmp_path.iterdir())


@pytest.mark.parametrize("value", [3, 0])
def test_a_larger_or_opposite_difference_is_unexplained_and_exits_1(command, sadr, value):
    sadr(showing(Row("x", value, 0.01, published=1, why=Cause("Halved.", 0.9, 1.1))))
    code, out, _ = command("reproduce sadr")
    assert code == 1 and "x: unexplained" in out and out.endswith("status unexplained\n")
    assert "allowance +0.9 to +1.1, sampling ±0.045" in out


def test_saved_json_opens_with_its_allowances(command, sadr, tmp_path):
    sadr(showing(Row("x", 1.01, 0.002, exact=1, tolerance=0.02)))
    (tmp_path / "saved.json").write_text(command("reproduce sadr --json")[1])
    found = kj.load(tmp_path / "saved.json")
    (comparison,) = json.loads(found["comparisons"].item())
    assert (comparison["most"], found["sigmas"].item()) == (0.02, 4.5)


def test_a_wide_window_is_not_called_agreement(command, sadr):
    sadr(showing(Row("stress", 0.164, 0.001, replicas=4, exact=0.203)))
    assert command("reproduce sadr")[:2] == (0, "sadr: too wide to tell 1\nstatus ok\n")


def test_every_allowance_is_in_the_page_and_the_json(report, sadr, tmp_path):
    known = dict(exact=2, tolerance=0.01, bias=Cause("The grid.", 0, 0.03))
    printed = dict(published=1, published_tolerance=0.005, why=Cause("Halved.", 0.9, 1.1))
    sadr(showing(Row("x", 2.02, 0.002, **known, **printed)))
    (row,) = report("reproduce sadr --out r.html")["results"]["sadr"][0]["rows"]
    expected = [
        ("exact", 0.02, -0.01, 0.04, 0.009, "The grid.", 0.034, True),
        ("published", 1.02, -0.005, 0.005, 0.009, "", 0.014, False),
        ("explanation", 1.02, 0.895, 1.105, 0.009, "Halved.", 0.114, True),
    ]
    keys = "against", "difference", "least", "most", "sampling", "reason", "window", "holds"
    assert row["comparisons"] == [pytest.approx(dict(zip(keys, x, strict=True))) for x in expected]
    assert (row["sigmas"], row["widest_window"]) == (4.5, 0.2)
    page = (tmp_path / "r.html").read_text(encoding="utf-8")
    assert "<td>-0.01 to +0.04\n±0.005\n+0.895 to +1.105</td><td>±0.009\n" in page
    assert "[1] The grid." in page and "[2] Halved." in page


@pytest.fixture
def faults_in(command, sadr):
    """Run a real part, which must fail; return the labels of the rows with that verdict."""

    def run(part, verdict="differs_from_exact"):
        sadr(part)
        code, out, _ = command("reproduce sadr --quick --json")
        printed = json.loads(out)
        assert (code, printed["status"]) == (1, verdict)
        rows = [row for section in printed["results"]["sadr"] for row in section["rows"]]
        return [row["label"] for row in rows if row["verdict"] == verdict]

    return run


@pytest.mark.slow
def test_a_kac_collision_rate_that_is_3_percent_high_fails(faults_in, monkeypatch):
    monkeypatch.setattr(kac, "bird", partial(kac.bird, rate=1.03 * math.sqrt(math.pi) / 2))
    assert faults_in(corcoran.figure_5) == ["Bird: mean of v⁴"]


@pytest.mark.slow
def test_an_explanation_does_not_excuse_the_rest_of_its_table(faults_in, monkeypatch):
    monkeypatch.setattr(struckmeier, "TABLE_I", {(10, 0.01): (2.8230e-3 + 3.5e-6, 2.0662e-5)})
    monkeypatch.setattr(struckmeier, "TABLE_III", {(10, 0.01): (6.0112e-2, 1.3543e-4, 7.7206e-5)})
    assert faults_in(struckmeier.tables_1_and_3, "unexplained") == 2 * ["N = 10, ε = 0.01, order 0"]


@pytest.mark.long
def test_a_dsmc_collision_rate_that_is_30_percent_high_fails(faults_in, monkeypatch):
    couette = dsmc.couette
    monkeypatch.setattr(dsmc, "couette", lambda knudsen, speed: couette(knudsen / 1.3, speed))
    assert faults_in(sadr_flows.linearised_solutions) == ["couette, Kn = 1.128"]


@pytest.mark.long
def test_the_stress_that_smoothing_biases_fails(faults_in, monkeypatch):
    step = dsmc.step
    monkeypatch.setattr(
        dsmc, "step", lambda *args, **cure: step(*args, **cure | {"entropy": False})
    )
    assert faults_in(sadr_flows.stability_of_the_weights) == ["smoothing and cross-entropy: stress"]


@pytest.mark.long
def test_resampling_that_loses_the_stress_fails(faults_in, monkeypatch):
    run = dsmc.run
    monkeypatch.setattr(dsmc, "run", lambda *args, **x: run(*args, **x | {"resample_moments": 5}))
    found = faults_in(sadr_resampling.resampling)
    assert {f"Kn = {kn}, to the heat flux: change in stress" for kn in (0.1, 1)} <= {*found}
    assert not any("own particles" in label for label in found)


def test_a_failed_replica_exits_1_and_keeps_the_other_sections(command, sadr, tmp_path):
    def broken(run):
        yield Section("Table 0", str(run.estimate(lambda key: jnp.float32(math.nan), 4).mean))

    sadr(broken, showing(Row("x", 1, exact=1)))
    code, out, _ = command("reproduce sadr --out r.html")
    page = (tmp_path / "r.html").read_text(encoding="utf-8")
    assert code == 1 and "Broken failed" in out
    assert "The run failed. ReplicaError" in page and "Table 1" in page


@pytest.mark.parametrize(
    ("flags", "named"),
    [
        ("kac", "corcoran"),
        ("sadr --seed 1.5", "seed"),
        ("sadr --devices 0", "devices"),
        ("sadr --out missing/r.html", "cannot be written"),
        ("sadr --out .", "directory"),
    ],
)
def test_bad_input_is_refused_before_the_run(command, sadr, flags, named):
    sadr(lambda run: pytest.fail("the run started"))
    code, out, err = command(f"reproduce {flags}")
    assert (code, out) == (2, "") and named in err and err.count("\n") == 1


@pytest.mark.long(but=["barekat"])
@pytest.mark.parametrize("name", papers.PAPERS)
def test_a_quick_run_agrees_with_exact_values_and_explains_the_rest(report, tmp_path, name):
    sections = report(f"reproduce {name} --quick --out {tmp_path}/r.html")["results"][name]
    rows = [row for section in sections for row in section["rows"]]
    assert any(row["exact"] is not None for row in rows)
    wide = [row for row in rows if row["verdict"] == "too_wide" and row["exact"] is not None]
    assert [row["label"] for row in wide if not row["label"].startswith(WIDE_WHEN_QUICK)] == []
    assert (tmp_path / "r.html").read_text(encoding="utf-8").count("<h3>") == len(sections)
