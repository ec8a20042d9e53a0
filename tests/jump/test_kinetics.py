from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg, sparse, stats

import kacjax as kj
from kacjax import jump
from tests.helpers import assert_agrees, assert_counts, assert_mean, whole_array_work

KEY = jax.random.key(0)
SAMPLERS = ["direct", "tree", "reduced-rejection", "rejection", "wide-tree"]
BIRTH_DEATH = jump.network(
    [("X -> 2 X", "birth"), ("X -> 0", "death")], {"X": 10}, {"birth": 0.5, "death": 0.7}
)
# C appears only in a law, and must still update it.
MIXED = jump.network(
    [("A + A -> B", 0.3), ("B -> 2A", lambda x, k: x["B"] * (1 + x["C"])), ("C -> 0", 1.0)],
    {"A": 6, "B": 0, "C": 2},
)


def ring(size):
    forward = sparse.eye_array(size, k=1) + sparse.eye_array(size, k=1 - size)
    start = np.zeros(size, int)
    start[0] = 30
    return jump.network_from_arrays(sparse.eye_array(size), forward, np.full(size, 2.0), start)


@pytest.mark.parametrize(
    "sampler", [pytest.param("direct", marks=pytest.mark.short), *SAMPLERS[1:]]
)
def test_the_law_is_that_of_the_master_equation(sampler):
    generator = np.zeros((4, 3, 4, 3))
    for b, c in np.ndindex(4, 3):
        a = 6 - 2 * b
        for to, rate in (
            ((b + 1, c), 0.3 * a * (a - 1) / 2),
            ((b - 1, c), b * (1 + c)),
            ((b, c - 1), c),
        ):
            if rate:
                generator[b, c][to] += rate
                generator[b, c, b, c] -= rate
    times = [0.0, 0.3, 0.3, 1.5]
    run = kj.replicate(lambda key: jump.react(key, MIXED, times, sampler=sampler), KEY, 100_000)
    counts = np.asarray(run.counts)
    assert (counts[..., 0] + 2 * counts[..., 1] == 6).all()
    for n, t in enumerate(times):
        exact = linalg.expm(generator.reshape(12, 12) * t)[2].clip(0)
        assert_counts(np.bincount(3 * counts[:, n, 1] + counts[:, n, 2], minlength=12), exact)


@pytest.mark.slow
@pytest.mark.parametrize("sampler", ["auto", "direct"])
def test_a_large_network_from_arrays(sampler):
    net = ring(100)
    result = kj.estimate(lambda key: jump.react(key, net, 2.0, sampler=sampler).counts, KEY, 2000)
    assert_counts(np.round(result.mean * 2000), stats.poisson(4).pmf(np.arange(100)))


@cache
def birth_death():
    def one(key, birth, death, start):
        values = {"birth": birth, "death": death}
        return jump.react(
            key,
            BIRTH_DEATH,
            [1.0, 3.0],
            parameters=values,
            initial={"X": start},
            max_reactions=10_000,
        )

    return jax.jit(one)


@pytest.mark.parametrize(
    ("birth", "death", "start", "counts", "status"),
    [
        (0.0, 99.0, 10, [0, 0], "OK"),
        (-0.0, -0.0, 10, [10, 10], "OK"),
        (0.0, 0.0, 2**24 + 1, [2**24 + 1] * 2, "OK"),
        (9.0, 0.0, 10, None, "STEP_LIMIT"),
        (1e-6, 0.0, 2**31 - 200, None, "INVALID_COUNT"),
        (-1.0, 1.0, 10, None, "INVALID_ARGUMENT"),
        (1.0, 1.0, -1, None, "INVALID_ARGUMENT"),
    ],
)
def test_edge_cases_end_cleanly(birth, death, start, counts, status):
    run = birth_death()(KEY, birth, death, start)
    assert kj.Status(int(run.status)).name == status
    assert run.counts.ravel().tolist() == (counts or [-(2**31)] * 2)


def test_counts_above_the_float32_limit_stay_exact():
    run = birth_death()(KEY, 0.0, 1e-6, 2**25 + 1)
    assert run.reactions > 50 and run.counts[-1, 0] == 2**25 + 1 - run.reactions


@pytest.mark.parametrize("sampler", ["direct", "tree"])
def test_a_bad_law_gives_a_status(sampler):
    laws = [("0 -> X", lambda x, k: k["top"] - x["X"]), ("Y -> 0", lambda x, k: k["leak"])]
    net = jump.network(laws, {"X": 0, "Y": 1}, {"top": 0, "leak": 0})
    run = jax.jit(lambda k: jump.react(KEY, net, 99.0, parameters=k, sampler=sampler).status)
    statuses = [kj.Status(int(run(jnp.array(k)))).name for k in ([3, 0.0], [2.5, 0], [3.0, 1])]
    assert statuses == ["OK", "INVALID_RATE", "INVALID_COUNT"]


@pytest.mark.slow
def test_a_float32_clock_does_not_stall():
    births = jump.network([("0 -> X", 5e7)], {"X": 0})
    assert_agrees(jump.react(KEY, births, 1.0).counts[0], 5e7**0.5, 5e7)


@pytest.mark.slow
def test_gradients_match_the_birth_death_closed_form():
    def exact(rates, t):
        growth = jnp.exp((rates[0] - rates[1]) * t)
        variance = 10 * rates.sum() / (rates[0] - rates[1]) * growth * (growth - 1)
        return jnp.stack([10 * growth, variance + (10 * growth) ** 2], axis=-1)

    times, rates = jnp.array([0.5, 2.0]), jnp.array([0.5, 0.7])
    result = kj.estimate(
        lambda key: jump.sensitivity(key, BIRTH_DEATH, times, output=lambda x: jnp.append(x, x**2)),
        KEY,
        200_000,
    )
    gradient = jax.jacobian(exact)(rates, times)
    assert_agrees(result.mean.value, result.stderr.value, exact(rates, times))
    assert_agrees(result.mean.gradient, result.stderr.gradient, gradient, 0.03 * abs(gradient))


def test_the_grid_shows_the_state_before_the_next_jump():
    decay = jump.network([("X -> 0", 1.0)], {"X": 1})
    times = np.linspace(0, 2, 5)
    alive = kj.replicate(lambda key: jump.react(key, decay, times).counts[:, 0], KEY, 50_000)
    assert_mean(alive, np.exp(-times), 0.011)


def test_spellings_and_rounding_do_not_change_a_network():
    forms = [("A + A -> B", 3), ("2 A -> B", 0.1 * 30), ("2A->B", 2.9999999999)]
    nets = [jump.network([(form, 1.0)], {"A": amount, "B": 0}) for form, amount in forms]
    assert len({(net.initial, net._reactions) for net in nets}) == 1


@pytest.mark.parametrize(
    ("message", "call"),
    [
        (
            "no species named 'Ab'; did you mean 'A'",
            lambda: jump.network([("Ab -> 0", 1)], {"A": 1}),
        ),
        ("one '->'", lambda: jump.network([("A <-> 0", 1)], {"A": 1})),
        ("not a term", lambda: jump.network([("1.5 A -> 0", 1)], {"A": 1})),
        ("whole number", lambda: jump.network([("A -> 0", 1)], {"A": 1.5})),
        ("not negative", lambda: jump.network([("A -> 0", -1)], {"A": 1})),
        ("time-dependent", lambda: jump.network([("A -> 0", lambda x, k, t: t)], {"A": 1})),
        ("no parameter named", lambda: jump.react(KEY, MIXED, 1.0, parameters={"q": 1})),
        ("sampler must be", lambda: jump.react(KEY, MIXED, 1.0, sampler="fast")),
        ("float64 allows", lambda: jump.react(KEY, MIXED, 1.0, initial={"A": 2**40})),
        ("nonzero", lambda: jump.sensitivity(KEY, MIXED, 1.0, parameters={"k0": 0})),
        (
            "use jump.sensitivity",
            lambda: jax.grad(lambda k: 1.0 * jump.react(KEY, MIXED, 1, parameters={"k0": k})[2])(
                1.0
            ),
        ),
    ],
)
def test_bad_input_is_refused_by_name(message, call):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize("batched", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_reaction_touches_no_whole_array(batched):
    net = ring(2000)

    def one(key):
        return jump.react(key, net, 1.0).counts

    run, key = (jax.vmap(one), jax.random.split(KEY)) if batched else (one, KEY)
    compiled = jax.jit(run).lower(key).compile().as_text()
    assert whole_array_work(compiled, 2000) == whole_array_work(compiled, 256, busiest=True) == []


def test_a_gradient_that_paths_cannot_see_is_a_failure():
    net = jump.network([("0 -> X", jax.jit(lambda x, k: 5 * (1 - k["e"])))], {"X": 0}, {"e": 1.0})
    assert jump.sensitivity(KEY, net, 2.0).status == kj.Status.NON_FINITE


def test_a_traced_float_does_not_round_another_initial_count():
    start = jax.jit(lambda b: jump.react(KEY, MIXED, 0.0, initial={"A": 2**24 + 1, "B": b}).counts)
    assert start(3.0).tolist() == [2**24 + 1, 3, 2]
