import json
import os
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray

import kacjax as kj
from kacjax.ensemble import ledger
from kacjax.io import checkpoint
from tests.helpers import assert_agrees

KEY = jax.random.key(0)
OVER = {"width": [1.0, 3.0]}


def uniform(key, width):
    return {"x": width * jax.random.uniform(key)}


@pytest.mark.short
def test_means_and_errors_are_those_of_the_law_and_each_shape_is_traced_once(tmp_path):
    traced = []

    def one(key, n, width):
        traced.append(n)
        x = width * jax.random.uniform(key, (n,))
        return {"sum": x.sum(), "each": x}

    over = {"n": [1, 3], "width": np.array([1.0, 2.0, 5.0])}
    found = kj.sweep(one, KEY, 4000, over, static="n", units={"width": "m", "sum": "m"})
    assert traced == [1, 3]
    n, width = np.meshgrid(*over.values(), indexing="ij")
    assert_agrees(found["sum"], found["sum:stderr"], n * width / 2, 0.2)
    # The sample deviation has a relative error below 1 / sqrt(2 x 4000), as kurtosis < 3.
    np.testing.assert_allclose(found["sum:stderr"], width * (n / 12 / 4000) ** 0.5, 4.5 / 8000**0.5)
    assert np.isnan(found["each"].sel(n=1)[:, 1:]).all() and np.isfinite(found["each"][1]).all()
    assert (found["replicas"] == 4000).all() and not found["failed"].any()
    found.to_netcdf(tmp_path / "a.nc")
    assert xarray.load_dataset(tmp_path / "a.nc").identical(found)
    assert found["width"].units == "m" and json.loads(found.parameters)["key"] == [0, 0]


@pytest.mark.slow
@pytest.mark.parametrize("common", [False, True])
def test_each_point_has_the_documented_keys(common):
    found = kj.sweep(uniform, KEY, 50, OVER, common_random_numbers=common)
    for n, width in enumerate(OVER["width"]):
        keys = jax.vmap(jax.random.fold_in, (None, 0))(
            KEY if common else jax.random.fold_in(KEY, n), jnp.arange(50)
        )
        x = np.asarray(jax.vmap(uniform, (0, None))(keys, width)["x"], float)
        assert found["x"][n] == pytest.approx(x.mean(), 1e-6)
        assert found["x:stderr"][n] == pytest.approx(x.std(ddof=1) / 50**0.5, 1e-5)


@pytest.mark.slow
def test_failures_are_counted_at_their_point_and_words_are_static():
    def one(key, law):
        return {"sound": 1.0, "broken": jnp.nan}[law] * jax.random.uniform(key)

    with pytest.warns(kj.ReplicaWarning, match="8 of 16"):
        found = kj.sweep(one, KEY, 8, {"law": ["sound", "broken"]})
    assert found["failed"].values.tolist() == [0, 8] and np.isnan(found["value"][1])
    assert found["status"].values.tolist() == ["ok", "non_finite"]


@pytest.mark.parametrize(
    ("over", "more", "cause"),
    [
        ([1, 2], {}, "over must map"),
        ({"width": 1.0}, {}, "list of values"),
        ({"width": []}, {}, "at least one"),
        ({"width": [1, 1]}, {}, "repeat"),
        ({"width": [1, "a"]}, {}, "all numbers"),
        ({"failed": [1]}, {}, "cannot be named"),
        ({"width": range(10**12)}, {}, "limit is 10,000"),
        ({"a": range(200), "b": range(200)}, {}, "40,000 points"),
        (OVER, {"static": "n"}, "static must name"),
        (OVER, {"checkpoint": "no/such/folder.npz"}, "cannot be written"),
    ],
)
def test_bad_arguments_are_named(over, more, cause):
    with pytest.raises(ValueError, match=cause):
        kj.sweep(uniform, KEY, 4, over, **more)


def test_a_traced_shape_and_a_huge_result_are_explained():
    with pytest.raises(TypeError, match="named in static"):
        kj.sweep(lambda key, n: jnp.zeros(n), KEY, 4, {"n": [2]})
    with pytest.raises(ValueError, match="limit of 50,000,000"):
        kj.sweep(lambda key, n: jnp.zeros(10**5), KEY, 4, {"n": range(1000)})


@pytest.mark.slow
@pytest.mark.short
def test_a_full_disk_loses_nothing_and_other_devices_extend_the_run(tmp_path, monkeypatch):
    path, writes, run = tmp_path / "a.npz", [], ledger.Runner.run
    write = type(path).write_bytes

    def filling(file, data):
        writes.extend([file] * (file.parent == tmp_path))
        if file in writes[1:]:
            write(file, data[:100])
            raise OSError(28, "No space left on device")
        write(file, data)

    with monkeypatch.context() as patch, pytest.raises(OSError, match=r"a\.npz .* No space"):
        patch.setattr(type(path), "write_bytes", filling)
        kj.sweep(uniform, KEY, 50, OVER, checkpoint=path, checkpoint_every=0, chunk=4, devices=2)
    assert list(tmp_path.iterdir()) == [path]

    spans = []
    monkeypatch.setattr(ledger.Runner, "run", lambda r, *x: spans.append(x) or run(r, *x))
    resumed = [kj.sweep(uniform, KEY, n, OVER, checkpoint=path) for n in (50, 50, 60)]
    assert spans == [(8, 50), (0, 50), (50, 60), (50, 60)]
    for found, n in zip(resumed, (50, 50, 60), strict=True):
        xarray.testing.assert_allclose(found, kj.sweep(uniform, KEY, n, OVER), rtol=1e-6)


def test_the_checkpoint_of_anything_else_is_refused_and_kept(tmp_path, monkeypatch):
    def shifted(by):
        inner = jax.jit(lambda x: x + np.array([0.0, by]))
        return lambda key, width: inner(width * jax.random.uniform(key))

    path = tmp_path / "a.npz"
    kj.sweep(shifted(1), KEY, 8, OVER, checkpoint=path)
    before = path.read_bytes()
    for arguments, cause in [
        ((shifted(2), KEY, 8, OVER), "another study: the function"),
        ((shifted(1), jax.random.key(1), 8, OVER), "another study: its key"),
        ((shifted(1), KEY, 8, {"width": [1.0]}), "another study: its sweep"),
        ((shifted(1), KEY, 7, OVER), "at least the 8"),
    ]:
        with pytest.raises(ValueError, match=cause):
            kj.sweep(*arguments, checkpoint=path)
    with monkeypatch.context() as patch, pytest.raises(ValueError, match="checkpoint format 1"):
        patch.setattr(checkpoint, "FORMAT_VERSION", 0)
        kj.sweep(shifted(1), KEY, 8, OVER, checkpoint=path)
    assert path.read_bytes() == before
    for content in (b"", b"notes", before[:-30], before[:200] + b"?" + before[201:]):
        path.write_bytes(content)
        with pytest.raises(ValueError, match="damaged"):
            kj.sweep(shifted(1), KEY, 8, OVER, checkpoint=path)
        assert path.read_bytes() == content


@pytest.mark.slow
def test_a_changed_closure_is_not_answered_from_old_code():
    def one(key, width):
        return scale * width

    for scale in (1.0, 2.0):
        assert kj.sweep(one, KEY, 2, OVER)["value"].values.tolist() == [scale, 3 * scale]


def test_an_estimate_prints_as_a_table():
    found = kj.estimate(lambda key: {"a": 2.0, "b": jnp.arange(9)}, KEY, 1000)
    lines = repr(found._replace(stderr={"a": 0.0123, "b": np.ones(9)})).splitlines()
    assert "1,000 replicas" in lines[0] and lines[1].split() == ["a", "2.000", "±", "0.012"]
    assert lines[5:] == ["  ...", *(f"  b[{n}]  {n}.0 ± 1.0" for n in (6, 7, 8))]


@pytest.mark.slow
def test_another_process_traces_the_same_code():
    """Each process orders a set of strings anew, and a checkpoint knows a function by its trace."""
    script = """
import jax, kacjax as kj
from kacjax.ensemble import job, ledger
net = kj.read_sbml("examples/dosed_enzyme.xml")
def one(key, anisotropy):
    run = kj.dsmc.run(key, kj.dsmc.relaxation(1.0, anisotropy), 2, cells=2)
    return run.profiles, kj.jump.react(key, net, 1.0)
print(ledger._digest(*job.make_job(one, jax.random.key(0), (0.5,)), with_code=True))
"""
    root = Path(__file__).parents[2]
    digests = {
        subprocess.check_output(
            [sys.executable, "-c", script], env=os.environ | {"PYTHONHASHSEED": seed}, cwd=root
        )
        for seed in "12"
    }
    assert len(digests) == 1
