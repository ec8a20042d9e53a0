"""The branches that a GPU takes, run on the CPU beside the CPU's own."""

import dataclasses
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import kacjax as kj
from benchmarks import vilar
from benchmarks.gpu.replay import as_on_gpu
from kacjax import jump, sampling
from kacjax.jump.model import Event
from tests.helpers import assert_mean
from tests.jump.test_kinetics import BIRTH_DEATH, MIXED, ring
from tests.jump.test_pairs import Linear

KEY = jax.random.key(0)
KEYS = jax.random.split(KEY, 8)
EXAMPLES = Path(__file__).parents[2] / "examples"
slow = pytest.mark.slow


def assert_same_runs(one, *args, roundings=0):
    """Integers must be equal. Floats may differ by so many roundings of the field's largest."""
    lanes = jax.vmap(one)
    serial, parallel = jax.device_get((jax.jit(lanes)(KEYS, *args), as_on_gpu(lanes)(KEYS, *args)))
    for ours, theirs in zip(parallel, serial, strict=True):
        slack = 0
        if ours.dtype.kind == "f":
            slack = roundings * np.finfo(ours.dtype).eps * np.nanmax(abs(theirs), initial=0)
        np.testing.assert_allclose(ours, theirs, rtol=0, atol=slack)
    return parallel


def names(statuses):
    return [kj.Status(status).name for status in statuses]


@slow
@pytest.mark.parametrize(
    "sampler",
    [
        pytest.param("direct", marks=pytest.mark.short),
        "tree",
        "rejection",
    ],
)
def test_lanes_with_their_own_lengths_and_repeated_times(sampler):
    times = np.array([0, 0, 1e-3, 0.3, 0.3, 0.31, 1]) * np.arange(8)[:, None] ** 2
    run = assert_same_runs(lambda key, t: jump.react(key, MIXED, t, sampler=sampler), times)
    assert run.reactions[0] == 0 and run.reactions[-1] > 100


@slow
def test_lanes_fail_on_their_own():
    def one(key, rates, start):
        options = dict(parameters=rates, initial=start[None], max_reactions=1000)
        return jump.react(key, BIRTH_DEATH, [1.0, 3.0], **options)

    rates = np.array([[1, 1], [0, 99], [0, 0], [9, 0], [1e-6, 0], [-1, 1], [1, 1], [3e38, 1]])
    run = assert_same_runs(one, rates, np.array([50, 10, 10, 10, 2**31 - 200, 10, -1, 10]))
    assert names(run.status) == [
        *["OK"] * 3,
        "STEP_LIMIT",
        "INVALID_COUNT",
        *["INVALID_ARGUMENT"] * 2,
        "INVALID_RATE",
    ]


@pytest.mark.long
def test_the_oscillator():
    net = jump.network(vilar.REACTIONS, vilar.INITIAL)
    assert_same_runs(lambda key: jump.react(key, net, np.linspace(0, 1, 51)))


@slow
@pytest.mark.parametrize("sampler", ["direct", "tree"])
@pytest.mark.long(only=["direct"])
def test_a_large_network(sampler):
    net = ring(100)
    assert_same_runs(lambda key: jump.react(key, net, [0.5, 2.0], sampler=sampler))


@slow
def test_sbml_events_rebuild_the_tree(x64):
    net, times = kj.read_sbml(EXAMPLES / "dosed_enzyme.xml"), np.linspace(0, 50, 51)
    run = assert_same_runs(lambda key: jump.react(key, net, times, sampler="tree"))
    assert (np.diff(run.counts[..., 0]) > 100).any(axis=1).all()


@slow
def test_events_that_cascade_fail_and_fall_on_an_output():
    def event(trigger, species, value):
        return Event(trigger, ((species, value),), (), False, True, True)

    given = {"reset": 0.0, "when": 1.0, "loop": 0.0}
    net = dataclasses.replace(
        jump.network([("0 -> X", 20.0)], {"X": 0, "Y": 0}, given),
        derived=("sum",),
        _derive=(lambda x, k, t: x[0] + x[1] + t,),
        _events=(
            event(lambda x, k, t: x[0] >= 3, 0, lambda x, k, t: k[0]),
            event(lambda x, k, t: t >= k[1], 1, lambda x, k, t: 1),
            event(lambda x, k, t: x[1] == 1, 1, lambda x, k, t: 2),
            event(lambda x, k, t: (x[1] == 2) & (k[2] > 0), 1, lambda x, k, t: 1),
        ),
        _event_times=(lambda x, k, t: k[1],),
        _counts_in_events=(0, 1),
    )
    # The value to which X is reset, the time of a cascade, and whether that is endless.
    cases = [(0, 1, 0), (2, 0, 0), (0, 2, 0), (9, 0.7, 0), (0, 5, 0), (0.5, 1, 0), (0, 1, 1)]
    parameters = np.array([(*case, 20) for case in [*cases, (2**25, 1, 0)]])
    run = assert_same_runs(
        lambda key, k: jump.react(key, net, [0.0, 1.0, 1.0, 2.0], parameters=k), parameters
    )
    assert names(run.status) == [*["OK"] * 5, "INVALID_COUNT", "STEP_LIMIT", "PRECISION_LIMIT"]
    assert run.counts[:3, :, 1].tolist() == [[0, 2, 2, 2], [2, 2, 2, 2], [0, 0, 0, 2]]


@slow
def test_sensitivities():
    # Products are fused into sums differently, which moves each of some 30 terms by a rounding.
    assert_same_runs(lambda key: jump.sensitivity(key, MIXED, [0.0, 0.5, 3.0]), roundings=30)


@slow
def test_one_replica_alone_has_the_exact_mean():
    def one(key):
        return jump.react(key, BIRTH_DEATH, [1.0, 3.0]).counts[:, 0]

    counts = as_on_gpu(lambda keys: jax.lax.map(one, keys))(jax.random.split(KEY, 20_000))
    assert_mean(counts, 10 * np.exp(-0.2 * np.array([1, 3])), 0.15)


# The states must be equal. Rates and waits hold products, which are fused into sums differently.
PAIR_ROUNDINGS = 4


@slow
@pytest.mark.parametrize(
    "sampler", ["tree", "wide-tree", Linear()], ids=["tree", "wide-tree", "a user's"]
)
def test_pairs_of_different_lengths_and_fates(sampler):
    x = np.array(sampling.random_points(KEY, (8, 70)))
    x[1, 5], x[2, :2], x[3, 0] = 1e-30, 1e-20, -1
    alpha = np.float32([0.5, 0.5, 0.5, 0.5, 0, 0.95, 90, 0.5])
    events, burn_in = np.array([[1, 500, 33, 9, 32, 700, 50, 64], [0, 0, 0, 0, 99, 31, 0, 500]])

    def one(key, x, alpha, events, burn_in):
        return jump.recombination(key, x, events, alpha=alpha, burn_in=burn_in, sampler=sampler)

    run = assert_same_runs(one, x, alpha, events, burn_in, roundings=PAIR_ROUNDINGS)
    assert names(run.status[[0, 3, 6]]) == ["OK", "INVALID_ARGUMENT", "INVALID_RATE"]


@slow
def test_an_observable_whose_sum_is_often_taken_afresh(x64):
    def one(key):
        return jump.recombination(
            key,
            jnp.array([1e-20, 0.5, 0.7]),
            300,
            burn_in=20,
            update=lambda key, a, b: jax.random.uniform(key, (2,), minval=0.01),
            observable=lambda x: jnp.stack([jnp.where(x < 0.2, 1 / x, 1e-9), x]),
        )

    assert_same_runs(one, roundings=PAIR_ROUNDINGS)
