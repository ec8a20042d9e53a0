"""What every model function promises: jit, vmap, both precisions, and lowering for a GPU."""

import importlib
import inspect
from functools import cached_property, partial
from types import FunctionType

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import kacjax as kj
from tests.conformance.products import rounded_products
from tests.conformance.uses import METHODS, OTHER_USES

PACKAGES = [name for name in kj.__all__ if inspect.ismodule(getattr(kj, name))]
# Each package lists its functions in cases/, as `case(k, d)` of a key and a dtype. A second case of
# one function is named `function__variant`.
CASES = {
    f"{package}.{name}": case
    for package in PACKAGES
    for name, case in importlib.import_module(f"tests.conformance.cases.{package}").CASES.items()
}
REPEATS = (
    *("closure.maxent", "diffusion.walk__roulette", "dsmc.step", "jump.network", "kac.poisson"),
    *("jump.recombination__reduced", "moments.maxent", "moments.kinetic"),
)
"""CI only lowers these, since another case or the model's own tests run them under vmap."""
KEYS = partial(jax.random.split, num=3)


def for_cuda(case, precision):
    batched = jax.jit(jax.vmap(partial(case, d=np.dtype(precision))))
    return jax.export.export(batched, platforms=["cuda"])(KEYS(jax.random.key(0)))


def methods_of(cls):
    kinds = FunctionType | property | cached_property | classmethod | staticmethod
    public = (name for name in vars(cls) if not name.startswith("_") or name == "__call__")
    return {name for name in public if isinstance(vars(cls)[name], kinds)}


def test_every_exported_function_has_a_case():
    exported = {
        f"{package}.{name}"
        for package in PACKAGES
        for name in getattr(kj, package).__all__
        if inspect.isfunction(getattr(getattr(kj, package), name))
    }
    # An explanation is text.
    assert exported - {"jump.explain"} == {name.partition("__")[0] for name in CASES}


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize(
    "dtype", ["float32", pytest.param("float64", marks=pytest.mark.long)], indirect=True
)
@pytest.mark.long(only=[f"float32-{name}" for name in REPEATS])
def test_vmap_gives_each_lane_what_jit_gives_it(name, dtype):
    case, keys = partial(CASES[name], d=dtype), KEYS(jax.random.key(0))
    with jax.numpy_rank_promotion("raise"):
        together = jax.jit(jax.vmap(case))(keys)
        alone = list(map(jax.jit(case), keys))
    assert not np.any(getattr(together, "status", 0))
    tolerance = 1e-4 if dtype == np.float32 else 1e-10
    stacked = jax.tree.map(lambda *singles: np.stack(singles), *alone)
    assert not any(np.isnan(lanes).any() for lanes in jax.tree.leaves(together))
    chex.assert_trees_all_equal_shapes_and_dtypes(together, stacked)
    chex.assert_trees_all_close(together, stacked, rtol=tolerance, atol=tolerance)


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("precision", [np.float32, np.float64])
def test_precision_follows_the_inputs_and_lowers_for_cuda(name, precision, x64):
    lowered = for_cuda(CASES[name], precision)
    floats = {x.dtype for x in lowered.out_avals if jnp.issubdtype(x.dtype, jnp.floating)}
    assert floats <= {np.dtype(precision)}
    assert rounded_products(lowered) == []


def test_every_exported_class_with_methods_has_a_case():
    modules = [kj, *(getattr(kj, package) for package in PACKAGES)]
    exported = (getattr(module, name) for module in modules for name in module.__all__)
    classes = {cls for cls in exported if inspect.isclass(cls) and methods_of(cls)}
    # A status's message is text, a protocol has no code, and a mesh is NumPy's.
    assert classes - {kj.Status, kj.sampling.DynamicSampler, kj.dsmc.Mesh} == set(METHODS)


@pytest.mark.slow
@pytest.mark.parametrize("cls", METHODS, ids=lambda cls: cls.__name__)
def test_no_method_has_a_product_that_a_gpu_rounds(cls):
    lowered = for_cuda(METHODS[cls], np.float32)
    assert set(lowered.out_tree.unflatten(lowered.out_avals)) == methods_of(cls)
    assert rounded_products(lowered) == []


@pytest.mark.slow
@pytest.mark.parametrize("name", OTHER_USES)
def test_no_derivative_or_option_has_a_product_that_a_gpu_rounds(name, x64):
    assert rounded_products(for_cuda(OTHER_USES[name], np.float32)) == []


@pytest.mark.parametrize(
    ("product", "count"),
    [
        (lambda x: x @ x, 1),
        (lambda x: jnp.matmul(x, x, precision="high"), 1),
        (lambda x: jnp.convolve(x[0], x[1]), 1),
        (lambda x: jax.lax.map(jnp.cov, x), 1),
        (lambda x: jax.grad(lambda y: jnp.sin(x @ y).sum())(x), 2),
        (lambda x: jax.grad(lambda y: jnp.sin(jnp.dot(x, y, precision="highest")).sum())(x), 0),
        (lambda x: x.astype(int) @ x.astype(int), 0),
    ],
)
def test_the_search_for_rounded_products_finds_the_known_ones(product, count):
    lowered = for_cuda(lambda k, d: product(jax.random.normal(k, (4, 4), d)), np.float32)
    assert len(rounded_products(lowered)) == count
