"""What every model function promises: jit, vmap, both precisions, and lowering for a GPU."""

import importlib
import inspect
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import kacjax as kj

PACKAGES = [name for name in kj.__all__ if inspect.ismodule(getattr(kj, name))]
# Each package lists its functions in cases/, as `case(k, d)` of a key and a dtype. A second case of
# one function is named `function__variant`.
CASES = {
    f"{package}.{name}": case
    for package in PACKAGES
    for name, case in importlib.import_module(f"tests.conformance.cases.{package}").CASES.items()
}
SLOW_TO_COMPILE = {
    "closure.generate",
    "closure.wasserstein",
    "diffusion.learn",
    "diffusion.tune_roulette",
    "dsmc.resample",
    "dsmc.step",
    "jump.recombination__reduced",
}
KEYS = partial(jax.random.split, num=3)


def test_every_exported_function_has_a_case():
    exported = {
        f"{package}.{name}"
        for package in PACKAGES
        for name in getattr(kj, package).__all__
        if inspect.isfunction(getattr(getattr(kj, package), name))
    }
    assert exported == {name.partition("__")[0] for name in CASES}


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[pytest.mark.slow] * (n in SLOW_TO_COMPILE)) for n in CASES]
)
@pytest.mark.parametrize(
    "dtype", ["float32", pytest.param("float64", marks=pytest.mark.slow)], indirect=True
)
def test_vmap_gives_each_lane_what_jit_gives_it(name, dtype):
    case, keys = partial(CASES[name], d=dtype), KEYS(jax.random.key(0))
    with jax.numpy_rank_promotion("raise"):
        together = jax.jit(jax.vmap(case))(keys)
        alone = list(map(jax.jit(case), keys))
    assert not np.any(getattr(together, "status", 0))
    tolerance = 1e-4 if dtype == np.float32 else 1e-10
    for lanes, *singles in zip(*map(jax.tree.leaves, [together, *alone]), strict=True):
        assert not np.isnan(lanes).any()
        np.testing.assert_allclose(lanes, np.stack(singles), rtol=tolerance, atol=tolerance)


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("precision", [np.float32, np.float64])
def test_precision_follows_the_inputs_and_lowers_for_cuda(name, precision, x64):
    batched = jax.jit(jax.vmap(partial(CASES[name], d=np.dtype(precision))))
    lowered = jax.export.export(batched, platforms=["cuda"])(KEYS(jax.random.key(0)))
    floats = {x.dtype for x in lowered.out_avals if jnp.issubdtype(x.dtype, jnp.floating)}
    assert floats <= {np.dtype(precision)}
