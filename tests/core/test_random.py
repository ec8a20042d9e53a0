import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from kacjax.core import random
from tests.helpers import assert_counts, assert_law

pytestmark = pytest.mark.short
u32 = np.uint32
words = st.integers(0, 2**32 - 1)


@pytest.mark.parametrize(
    ("key", "counter", "expected"),
    [  # The known answers of Random123 for threefry2x32 with 20 rounds.
        ((0, 0), (0, 0), (0x6B200159, 0x99BA4EFE)),
        ((2**32 - 1,) * 2, (2**32 - 1,) * 2, (0x1CB996FC, 0xBB002BE7)),
        ((0x13198A2E, 0x03707344), (0x243F6A88, 0x85A308D3), (0xC4923A9C, 0x483DF7A0)),
    ],
)
def test_threefry_known_answers(key, counter, expected):
    assert tuple(map(int, random.threefry(tuple(map(u32, key)), *map(u32, counter)))) == expected


@given(words, words)
def test_fold_in_is_jax_fold_in(seed, index):
    key = jax.random.key(u32(seed))
    assert random.fold_in(key, jnp.array([index], u32))[0] == jax.random.fold_in(key, u32(index))


@given(words, words, st.integers(1, 2**31 - 1))
def test_take_index_is_exact_64_bit_arithmetic(high, low, size):
    index, rest = random.take_index((jnp.uint32(high), jnp.uint32(low)), size)
    assert (int(index) << 64 | int(rest[0]) << 32 | int(rest[1])) == (high << 32 | low) * size


def test_pairs_are_distinct_and_equally_likely():
    i, j, _ = random.take_pair(random.bits((u32(1), u32(2)), 0, jnp.arange(200_000)), 5)
    assert_counts(np.bincount(np.asarray(5 * i + j), minlength=25), 1 - np.eye(5))


def test_uniforms_are_open_and_independent(dtype):
    ends = jnp.array([0, 2**32 - 1], u32)
    low, high = random.to_uniform((ends, ends), dtype)
    assert 0 < low < 3e-10 and 1 - 1e-7 < high < 1
    u = np.array(random.uniforms((u32(1), u32(2)), 0, jnp.arange(100_000), 4, dtype))
    assert_law(u.ravel(), "uniform")
    assert_counts(np.histogramdd(u.T, bins=4, range=[(0, 1)] * 4)[0], np.ones(256))
