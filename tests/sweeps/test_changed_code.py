"""A sweep's checkpoint: what it gives to kj.load, and going on from it with other code."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray

import kacjax as kj
from tests.cli.release_0_1_0.write import stopping_at

KEY = jax.random.key(0)
OVER = {"n": [1, 2], "width": [1.0, np.inf]}


def before(key, n, width):
    x = jnp.arctan(width) * jax.random.uniform(key, (n, 2))
    return {"x": x, "both": (x.sum(), x.max()), "status": 0}


def after(key, n, width):
    found = before(key, n, width)
    return found | {"x": 2 * found["x"] / 2}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "a.npz"


def sweep(fn, replicas, path=None, key=KEY, over=OVER, **more):
    units = {"width": "m", "x": "s"}
    return kj.sweep(fn, key, replicas, over, static="n", checkpoint=path, units=units, **more)


@pytest.mark.slow
@pytest.mark.short
def test_a_checkpoint_loads_as_its_sweep_finished_or_not(path):
    with stopping_at(3):
        sweep(before, 8, path)
    part, whole = kj.load(path), sweep(before, 8, path)
    assert kj.load(path).identical(whole)
    assert part.attrs["status"] == "unfinished" and part["status"][1, 1] == "not_run"
    assert part.isel(n=0).equals(whole.isel(n=0)) and np.isnan(part["x"][1, 1]).all()
    with stopping_at(1):
        sweep(before, 9, path)
    assert kj.load(path)["replicas"].values.tolist() == [[9, 8], [8, 8]]
    assert "3 of 4 points lack replicas" in kj.load(path).notes


@pytest.mark.slow
@pytest.mark.short
def test_changed_code_needs_the_flag_once_and_is_recorded(path):
    sweep(before, 8, path)
    assert "code_changes" not in sweep(before, 8, path, allow_changed_code=True).attrs
    with pytest.raises(ValueError, match=r"allow_changed_code=True.*kj\.load"):
        sweep(after, 12, path)
    # Even the points that this run does not reach belong to the new code afterwards.
    with stopping_at(1):
        sweep(after, 12, path, allow_changed_code=True)
    resumed = sweep(after, 12, path)
    xarray.testing.assert_allclose(resumed, sweep(after, 12), rtol=1e-5)
    (change,) = json.loads(resumed.code_changes)
    assert change["replicas"] == [8] * 4 and change["versions"]["jax"] == jax.__version__
    assert "code changed" in resumed.notes and kj.load(path).identical(resumed)
    with pytest.raises(ValueError, match="allow_changed_code"):
        sweep(before, 12, path)
    again = sweep(before, 12, path, allow_changed_code=True)
    assert [x["replicas"][0] for x in json.loads(again.code_changes)] == [8, 12]


def test_the_flag_excuses_nothing_but_the_code(path):
    def turned(key, n, width):
        found = after(key, n, width)
        return found | {"x": found["x"].reshape(1, -1)}

    def renamed(key, n, width):
        found = after(key, n, width)
        return {"x": found["x"], "other": found["both"]}

    sweep(before, 8, path)
    content = path.read_bytes()
    for fn, replicas, more, cause in [
        (turned, 12, {}, r"returns .*x\[1, 4\], and the file holds .*x\[2, 2\]"),
        (renamed, 12, {}, "returns other.0"),
        (after, 7, {}, "at least the 8"),
        (after, 12, {"key": jax.random.key(1)}, "its key"),
        (after, 12, {"over": OVER | {"width": [1.0, 2.0]}}, "its sweep"),
        (after, 12, {"common_random_numbers": True}, "its common_random_numbers"),
    ]:
        with pytest.raises(ValueError, match=cause):
            sweep(fn, replicas, path, allow_changed_code=True, **more)
    with jax.enable_x64(True), pytest.raises(ValueError, match="its precision"):
        sweep(after, 12, path, allow_changed_code=True)
    with pytest.raises(ValueError, match="True or False"):
        sweep(after, 12, path, allow_changed_code="no")
    assert path.read_bytes() == content
