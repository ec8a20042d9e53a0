import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from benchmarks.gpu.replay import as_on_gpu
from kacjax.core.flagged import change_flagged
from kacjax.core.groups import add_by_group, group, group_at
from kacjax.core.worklists import with_worklists

pytestmark = pytest.mark.short


def on_both(function):
    return jax.jit(function), as_on_gpu(function)


INDEX = on_both(lambda of: group(of, 7))
SUMS = on_both(lambda of, values: group(of, 7).sums(values))
GROUP_AT = on_both(group_at)
DOUBLE = on_both(
    lambda flags, x: change_flagged(lambda n, x, live: (2 * x + n, (live * x).sum()), flags, x)
)


@given(st.lists(st.integers(0, 6), min_size=37, max_size=37))
def test_the_index_is_the_stable_sort(of):
    for index in INDEX:
        found = index(np.array(of, np.int32))
        np.testing.assert_array_equal(found.order, np.argsort(of, kind="stable"))
        np.testing.assert_array_equal(found.counts, np.bincount(of, minlength=7))


@pytest.mark.slow
@given(st.sampled_from([1, 16, 256, 4400]), st.integers(0, 2**32 - 1))
def test_sums_count_every_item_once(size, seed):
    """Whole numbers add exactly in any order. Most groups are empty or crowded."""
    rng = np.random.default_rng(seed)
    of = rng.choice(7, size, p=rng.dirichlet(np.full(7, 0.3))).astype(np.int32)
    values = rng.integers(-99, 99, (size, 2)).astype(np.float32)
    expected = np.stack([np.bincount(of, column, 7) for column in values.T], axis=1)
    for sums in SUMS:
        np.testing.assert_array_equal(sums(of, values), expected)


@given(st.lists(st.integers(0, 4), min_size=11, max_size=11))
def test_a_place_is_found_in_its_group(counts):
    ends, places = np.cumsum(counts, dtype=np.int32), np.arange(44, dtype=np.int32)
    expected = np.minimum(np.searchsorted(ends, places, side="right"), 10)
    for find in GROUP_AT:
        np.testing.assert_array_equal(find(ends, places), expected)


@given(st.floats(0, 1), st.integers(0, 2**32 - 1))
def test_only_flagged_items_change(share, seed):
    flags, x = np.random.default_rng(seed).random(300) < share, np.arange(300, dtype=np.int32) % 7
    for double in DOUBLE:
        changed, tally = double(flags, x)
        np.testing.assert_array_equal(changed, np.where(flags, 2 * x + np.arange(300), x))
        assert tally == x[flags].sum()


def _with_absent(of, present, values):
    found = group(of, 7, present)
    totals = add_by_group(np.ones((7, 2), np.float32), of, values, present)
    return found.order, found.counts, found.sums_of(lambda x: 2 * x, values), totals


WITH_ABSENT = on_both(_with_absent)
IN_A_ROW = on_both(lambda ends, n: group_at(ends, n, ascending=True))


@given(st.integers(0, 700), st.integers(0, 2**32 - 1))
def test_absent_items_come_last_and_are_in_no_sum(used, seed):
    rng = np.random.default_rng(seed)
    of, values = rng.integers(0, 7, 700, np.int32), rng.normal(size=(700, 2)).astype(np.float32)
    present = (rng.random(700) < 0.8) & (np.arange(700) < used)
    values[~present] = np.nan
    sums = np.stack([np.bincount(of[present], x[present], 7) for x in values.T], axis=1)
    for function in WITH_ABSENT:
        order, counts, doubled, totals = function(of, present, values)
        np.testing.assert_array_equal(order, np.argsort(np.where(present, of, 7), kind="stable"))
        np.testing.assert_array_equal(counts, np.bincount(of[present], minlength=7))
        np.testing.assert_allclose([doubled / 2, totals - 1], [sums, sums], atol=1e-4)


@given(st.lists(st.integers(0, 4), min_size=40, max_size=40), st.integers(0, 90))
def test_places_in_a_row_are_found_in_their_groups(counts, first):
    ends, places = np.cumsum(counts, dtype=np.int32), first + np.arange(16, dtype=np.int32)
    expected = np.minimum(np.searchsorted(ends, places, side="right"), 39)
    for find in IN_A_ROW:
        np.testing.assert_array_equal(find(ends, places), expected)


def _count_down(kind, x, present):
    """Take 1 from each item, and then twice more from those that are still positive."""
    pending, x = kind.sifted(lambda x, real: (x - real, real & (x > 1)), x, present)
    visits = np.int32(0)
    for _ in range(2):
        pending, x, visits = pending.each(
            lambda _, x, real, visits: (x - 1, x > 1, visits + real.sum()), x, visits
        )
    return x, visits, pending.any()


COUNT_DOWN = on_both(lambda x, present: with_worklists(_count_down, x, present))


@given(st.integers(0, 2501), st.integers(1, 5), st.integers(0, 2**32 - 1))
def test_a_worklist_visits_each_item_until_it_is_done(used, most, seed):
    rng = np.random.default_rng(seed)
    x = rng.integers(1, most + 1, 2501, np.int32)
    present = (rng.random(2501) < rng.random()) & (np.arange(2501) < used)
    taken = present * np.minimum(x, 3)
    for count_down in COUNT_DOWN:
        left, visits, unfinished = count_down(x, present)
        np.testing.assert_array_equal(left, x - taken)
        assert visits == (taken - present).sum() and unfinished == (x[present] > 3).any()
