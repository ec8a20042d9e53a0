import json
import subprocess
import sys

import jax
import pytest
import xarray

from kacjax.ensemble.text import rounded
from kacjax.studies import kac as study
from tests.helpers import assert_agrees


@pytest.mark.slow
@pytest.mark.parametrize("method", study.METHODS)
@pytest.mark.long(only=["poisson"])
def test_every_method_agrees_with_the_exact_values_it_prints(method, report):
    printed = report(f"kac --method {method} --particles 4 --time 1.5 --dt 0.4 --replicas 3e5")
    assert (printed["command"], printed["status"]) == ("kac", "ok")
    assert printed["seconds"].keys() == {"compile", "run"}
    results = printed["results"]
    assert ("coupling_steps" in results) == (method == "perfect")
    for name in ("v2", "v4"):
        assert_agrees(results[name]["value"], results[name]["stderr"], results[name]["exact"], 0.15)


@pytest.mark.slow
def test_the_kac_equation_itself_reaches_the_floor(report):
    printed = report("kac --method genealogy --particles inf --replicas 1e6")
    distance = printed["results"]["tv_distance"]
    # Over some 40 filled bins, the distance of exact samples has a spread of 13% of its mean.
    assert_agrees(distance["value"], 0.13 * distance["floor"], distance["floor"])
    assert printed["parameters"]["particles"] == "inf"


def test_files_are_written_and_never_overwritten_unasked(command, report, tmp_path):
    line = f"kac --particles 4 --out {tmp_path}/a.nc --plot {tmp_path}/a.png"
    v4 = report(line)["results"]["v4"]
    with xarray.open_dataset(tmp_path / "a.nc") as saved:
        assert (saved["v4"], saved["v4:stderr"]) == (v4["value"], v4["stderr"])
        assert saved.attrs["format_version"] == 1 and saved["density"].dims == ("v",)
        assert json.loads(saved.attrs["parameters"])["seed"] == 0
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")
    code, _, error = command(line)
    assert code == 2 and "--overwrite" in error
    code, table, _ = command(f"{line} --overwrite")
    assert code == 0 and rounded(v4["value"], v4["stderr"]) in table
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a.nc", "a.png"]


@pytest.mark.short
@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--particles 1", "particles"),
        ("--particles inf", "only genealogy"),
        ("--time -1", "time"),
        ("--time nan", "time"),
        ("--method nanbu --dt 2", "rate x dt"),
        ("--method perfect --precision 32 --eps 1e-6", "float64"),
        ("--method perfect --particles 1e6", "TB of memory"),
        ("--method genealogy --particles inf --time 50", "too long"),
        ("--method none", "--method"),
        ("--replicas 2.5", "replicas"),
        ("--seed -1", "seed"),
        ("--out no/such/folder.nc", "--out"),
        ("--plot figure.txt", "--plot"),
        ("--partcles 3", "--particles"),
    ],
)
def test_bad_input_exits_2_with_one_line(flags, cause, command):
    code, out, error = command(f"kac {flags}")
    assert (code, out, error.count("\n")) == (2, "", 1) and cause in error


def test_failed_replicas_exit_1(command, monkeypatch):
    monkeypatch.setattr(study, "default_capacity", lambda *_: 4)
    code, out, _ = command("kac --method genealogy --json")
    printed = json.loads(out)
    assert (code, printed["status"]) == (1, "buffer_full") and printed["failed"] > 0


@pytest.mark.slow
@pytest.mark.short
def test_a_real_process_on_its_own_devices_gives_the_same_numbers(report):
    line = "kac --method bird --particles 4 --replicas 1001 --seed 5"
    arguments = [sys.executable, "-m", "kacjax", *line.split(), "--devices", "4", "--json"]
    run = subprocess.run(arguments, capture_output=True, text=True, check=True)
    assert json.loads(run.stdout)["results"]["v4"] == pytest.approx(report(line)["results"]["v4"])
    assert run.stderr.count("newer Python is faster") == (jax.__version_info__ < (0, 12))


def test_values_are_rounded_to_their_error():
    cases = [(4.81234, 0.0123), (5999.81, 123.0), (1.23456e-20, 2e-23), (2.0, 0.0)]
    assert [rounded(*case) for case in cases] == ["4.812", "6000", "1.2346e-20", "2"]
