"""Swept integers either give what Python's integers give, or an error."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import kacjax as kj

KEY = jax.random.key(0)


def sum_of_squares(n):
    return lax.fori_loop(0, n, lambda i, total: total + i * i, 0)


def added_up(n):
    return lax.scan(lambda total, _: (total + n, None), 0, length=1000)[0]


# The function, the largest n that fits, and the exact value there.
CASES = {
    "square": (lambda n: n * n, 46340, 46340**2),
    "cube": (lambda n: n**3, 1290, 1290**3),
    "next": (lambda n: (n + 1) - 2**30, 2**31 - 2, 2**30 - 1),
    "power": (lambda n: 2**n, 30, 2**30),
    "tower": (lambda n: n**n, 9, 9**9),
    "shift": (lambda n: 1 << n, 30, 2**30),
    "sum": (lambda n: jnp.full(1000, n).sum(), 2147483, 2147483000),
    "dot": (lambda n: jnp.full(4, n) @ jnp.full(4, n), 23170, 4 * 23170**2),
    "scatter": (lambda n: jnp.full(2, n).at[0].add(n)[0], 2**30 - 1, 2**31 - 2),
    "narrow": (lambda n: n.astype(np.int8), 127, 127),
    "jit": (jax.jit(lambda n: jnp.sqrt(jnp.square(n))), 46340, 46340),
    "branch": (lambda n: lax.cond(n > 5, lambda: n * n, lambda: n), 46340, 46340**2),
    "loop": (sum_of_squares, 1861, sum(i * i for i in range(1861))),
    "lanes": (lambda n: jax.vmap(sum_of_squares)(n - jnp.arange(2))[0], 1861, 2146682110),
    "scan": (added_up, 2147483, 2147483000),
}


@pytest.mark.long(but=["square", "power", "loop"])
@pytest.mark.parametrize("case", CASES)
def test_the_last_value_that_fits_is_right_and_the_next_is_refused(case):
    function, last, exact = CASES[case]

    def one(key, n):
        return 1.0 * function(n)

    assert kj.sweep(one, KEY, 2, {"n": [last]})["value"][0] == pytest.approx(exact, rel=1e-6)
    with pytest.raises(ValueError, match=f"overflows at n = {last + 1}"):
        kj.sweep(one, KEY, 2, {"n": [last, last + 1]})


@pytest.mark.parametrize("values", [[1, 2**31], [-(2**31) - 1], np.array([2**40]), [1, 10**30]])
def test_an_axis_past_the_integers_is_named(values):
    with pytest.raises(ValueError, match=r"n .*overflows"):
        kj.sweep(lambda key, n: 1.0 * n, KEY, 2, {"n": values})


def test_an_overflow_in_a_few_replicas_is_found():
    def one(key, n):
        return n * jnp.where(jax.random.uniform(key) < 0.002, 1000, 1)

    with pytest.raises(ValueError, match="overflows at n = 10000000"):
        kj.sweep(one, KEY, 10_000, {"n": [10**7]})


@pytest.mark.slow
def test_indices_bounds_seeds_and_unused_values_are_left_alone():
    def one(key, n):
        return {
            "index": jnp.arange(5.0)[n % 5],
            "turns": lax.fori_loop(0, n, lambda _, x: x + 1, 0.0),
            "sign": (-1) ** n,
            "guarded": jnp.where(n < 1000, n * n, 0),
            "drawn": jax.random.randint(jax.random.fold_in(key, n), (), n, n + 1),
        }

    found = kj.sweep(one, KEY, 2, {"n": [3, 100_001]})
    expected = [[3, 1], [3, 100_001], [-1, -1], [9, 0], [3, 100_001]]
    names = ["index", "turns", "sign", "guarded", "drawn"]
    assert [found[name].values.tolist() for name in names] == expected


@pytest.mark.long
@pytest.mark.parametrize(
    ("one", "n", "static"),
    [
        (lambda key, n: 2**n, 70, ()),
        (lambda key, n: jnp.asarray(n) ** 3, 2000, "n"),
        (lambda key, n: n * jnp.ones(n, int).sum(), 50_000, "n"),
        (lambda key, n: (jnp.arange(n) ** 2).sum(), 3000, "n"),
        (lambda key, n: lax.cond(jax.random.uniform(key) < 0.002, lambda: n * n, int), 10**5, ()),
    ],
)
def test_huge_exponents_static_axes_and_rare_branches(one, n, static):
    with pytest.raises(ValueError, match=f"overflows at n = {n}"):
        kj.sweep(one, KEY, 10_000, {"n": [n]}, static=static)


@pytest.mark.long
def test_64_bit_integers_have_their_own_limit(x64):
    def cube(key, n):
        return 1.0 * n**3

    assert kj.sweep(cube, KEY, 2, {"n": [10**6]})["value"][0] == 1e18
    with pytest.raises(ValueError, match="overflows at n = 10000000000"):
        kj.sweep(cube, KEY, 2, {"n": [10**10]})


@pytest.mark.slow
def test_hashes_may_wrap():
    def one(key, n):
        big = n * 1103515245 + 12345
        keys = jax.random.fold_in(key, big), jax.random.key(big)
        drawn = sum(jax.random.uniform(key) for key in keys)
        return {"remainder": big % 65536, "mask": big & 0xFFFF, "drawn": drawn}

    found = kj.sweep(one, KEY, 2, {"n": [7]})
    assert found["remainder"][0] == found["mask"][0] == (7 * 1103515245 + 12345) % 65536
    with pytest.raises(ValueError, match="overflows at n = 7"):
        kj.sweep(lambda key, n: n * 1103515245 % 1000, KEY, 2, {"n": [7]})
