import jax
import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from kacjax.dsmc import cells

sort, listed = jax.jit(cells.sort, static_argnums=1), jax.jit(cells.listed)


@given(st.lists(st.integers(0, 6), min_size=37, max_size=37))
def test_the_index_is_the_stable_sort(of):
    found = sort(np.array(of, np.int32), 7)
    np.testing.assert_array_equal(found.order, np.argsort(of, kind="stable"))
    np.testing.assert_array_equal(found.counts, np.bincount(of, minlength=7))


@given(st.lists(st.booleans(), min_size=75, max_size=75))
def test_flags_are_listed_in_order(flags):
    found, count = listed(np.array(flags))
    np.testing.assert_array_equal(found[:count], np.flatnonzero(flags))
