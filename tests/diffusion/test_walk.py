import dataclasses
import math
from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import kacjax as kj
from kacjax import diffusion
from kacjax.diffusion import Estimator, Roulette
from kacjax.diffusion.importance import PARAMETERS, birth_responses, coefficients_of
from kacjax.diffusion.scoring import mean_at_birth
from kacjax.diffusion.walk import batch_size
from tests.diffusion.reference import DENSITY, FLUX, POSITIONS, TABLE_ROULETTE, WIDTHS
from tests.helpers import LEVEL, assert_agrees, assert_mean

KEY, PILOT = jax.random.key(0), jax.random.key(1)
NAMES = ("analog", "next-event", "birth", "terms", "roulette", "learned")
WALKS = 40_000


def one(key, inverse_knudsen, positions, estimator, limit):
    return diffusion.walk(key, inverse_knudsen, positions, estimator, payoff=abs, max_flights=limit)


def run(
    inverse_knudsen, estimator, walks=WALKS, positions=POSITIONS, limit=1e9, key=KEY, **options
):
    """Every call with one kind of estimator shares a compilation."""
    args = (inverse_knudsen, positions, estimator, limit)
    return kj.replicate(one, key, walks, args=args, chunk=32, **options)


def named(name, inverse_knudsen):
    return (
        diffusion.learn(PILOT, inverse_knudsen, POSITIONS)
        if name == "learned"
        else Estimator.named(name)
    )


@cache
def sample(name, inverse_knudsen):
    return run(inverse_knudsen, named(name, inverse_knudsen))


def assert_solves(scores, inverse_knudsen):
    exact = diffusion.solve(inverse_knudsen, POSITIONS)
    assert_mean(scores.flux, FLUX[inverse_knudsen], resolves=0.02)
    assert_mean(scores.density, DENSITY[inverse_knudsen], resolves=0.25)
    assert_mean(
        scores.density[:, -1],
        DENSITY[inverse_knudsen][-1],
        resolves=0.4 * DENSITY[inverse_knudsen][-1],
    )
    # At the walls these are 1 and 0 in every walk, or equal to the flux.
    assert_mean(scores.forward[:, 1:-1], exact.forward[1:-1])
    assert_mean(scores.backward[:, :-1], exact.backward[:-1])


@pytest.mark.slow(but=["analog-1.0", "analog-10.0", "roulette-1.0", "learned-1.0"])
@pytest.mark.parametrize("inverse_knudsen", WIDTHS)
@pytest.mark.parametrize("name", NAMES)
def test_every_estimator_agrees_with_the_reference(name, inverse_knudsen):
    assert_solves(sample(name, inverse_knudsen), inverse_knudsen)


@pytest.mark.long
@pytest.mark.parametrize("name", NAMES)
def test_so_it_does_in_float64(name, x64):
    for inverse_knudsen in WIDTHS:
        assert_solves(
            run(
                inverse_knudsen,
                named(name, inverse_knudsen),
                WALKS * (4 if name == "analog" else 1),
            ),
            inverse_knudsen,
        )


@pytest.mark.slow
@pytest.mark.short
def test_lanes_agree_with_the_reference_when_walks_follow_one_another():
    def batch(key, inverse_knudsen, estimator):
        return diffusion.walk(key, inverse_knudsen, POSITIONS, estimator, walks=40)

    args = (1.0, named("learned", 1.0))
    assert_solves(kj.replicate(batch, KEY, 500, args=args, schedule="vmap"), 1.0)


@pytest.mark.long
@pytest.mark.parametrize("name", NAMES[:-1])
def test_walks_that_follow_one_another_are_independent(name):
    scores = kj.replicate(lambda k: diffusion.walk(k, 10.0, POSITIONS, name, walks=16), KEY, 20_000)
    assert_mean(scores.flux, FLUX[10.0], resolves=0.01)
    # One slow molecule can set an infinite variance's error bar, so no precision is demanded.
    assert_mean(scores.density, DENSITY[10.0])
    batched, single = (
        n * (s.flux[:, -1] - FLUX[10.0]) ** 2 for n, s in ((16, scores), (1, sample(name, 10.0)))
    )
    assert_agrees(batched.mean(), math.hypot(stats.sem(batched), stats.sem(single)), single.mean())


@pytest.mark.parametrize("name", NAMES)
def test_the_flux_is_the_same_at_every_position(name):
    flux = np.asarray(sample(name, 10.0).flux)
    assert_mean(flux[:, :-1] - flux[:, -1:], 0)
    assert name != "analog" or set(np.unique(flux)) == {0, 1}


@pytest.mark.parametrize("name", NAMES)
def test_a_users_payoff_gives_the_momentum_flux(name):
    # Collisions destroy momentum at unit rate, so its flux falls by the net flux in a unit length.
    # At mid-gap it is that of half a two-sided Maxwellian, √π / 2.
    exact = math.sqrt(math.pi) / 2 + FLUX[1.0] * (0.5 - POSITIONS)
    assert_mean(sample(name, 1.0).payoff, exact, resolves=0.03)


@pytest.mark.parametrize("inverse_knudsen", WIDTHS)
def test_roulette_reproduces_its_row_of_table_1(inverse_knudsen):
    density = np.asarray(sample("roulette", inverse_knudsen).density[:, -1], float)
    mean, deviation = TABLE_ROULETTE[inverse_knudsen]
    both = math.sqrt(1 / WALKS + 1 / 10_000)
    squares = (density - density.mean()) ** 2
    assert_agrees(density.mean(), both * density.std(), mean)
    assert_agrees(squares.mean(), both * squares.std(), deviation**2)


def assert_covers(samples, exact, runs):
    samples = np.asarray(samples, float).reshape(runs, -1)
    limit = stats.t.ppf(0.975, samples.shape[1] - 1) * stats.sem(samples, axis=1)
    covered = int(np.sum(abs(samples.mean(axis=1) - exact) <= limit))
    assert stats.binomtest(covered, runs, 0.95).pvalue > LEVEL


@pytest.mark.slow
@pytest.mark.parametrize("name", ["roulette", "learned"])
@pytest.mark.parametrize("inverse_knudsen", [1.0, pytest.param(10.0, marks=pytest.mark.long)])
def test_95_percent_limits_cover_the_truth(name, inverse_knudsen):
    scores = run(inverse_knudsen, named(name, inverse_knudsen), 500 * 1000)
    assert_covers(scores.flux[:, -1], FLUX[inverse_knudsen], 500)
    for n in (2, -1):
        assert_covers(scores.density[:, n], DENSITY[inverse_knudsen][n], 500)


@pytest.mark.parametrize(("survival", "velocity"), [(0, 0), (1, 1), (0, 10**9), (12, 0), (2, 30)])
def test_survival_and_velocity_bias_take_any_number_of_terms(survival, velocity):
    parts = {"survival_bias": survival, "velocity_bias": velocity}
    assert_solves(run(1.0, dataclasses.replace(Estimator.named("terms"), **parts)), 1.0)


@pytest.mark.slow
@pytest.mark.parametrize(
    "estimator",
    [
        Estimator(birth_bias=True),
        Estimator(velocity_bias=2),
        Estimator(next_event=True, survival_bias=4, roulette=Roulette(0.5, 0.3)),
        Estimator(roulette=Roulette(1.0, 0.5)),
    ],
)
def test_other_combinations_of_parts_are_unbiased(estimator):
    assert_solves(run(1.0, estimator, 400_000), 1.0)


def cost(scores):
    return float(np.var(scores.density[:, -1]) * np.mean(scores.flights))


@pytest.mark.parametrize("inverse_knudsen", [0.1, 50.0])
def test_learning_divides_the_variance_per_flight_by_hundreds(inverse_knudsen):
    assert 500 * cost(sample("learned", inverse_knudsen)) < cost(sample("analog", inverse_knudsen))


def test_any_importance_function_is_unbiased():
    learned = named("learned", 1.0)
    knots = learned.importance.knots

    @jax.jit
    def arbitrary(values):
        coefficients = jax.vmap(jax.vmap(coefficients_of), (0, None))(values, knots)
        control = jnp.sum(coefficients * birth_responses(knots), axis=-1)
        at_birth = jnp.stack(mean_at_birth(learned.importance.planes)) + control
        return learned.importance._replace(coefficients=coefficients, at_birth=at_birth)

    values = np.random.default_rng(0).uniform(size=(3, len(POSITIONS), PARAMETERS))
    estimator = dataclasses.replace(learned, importance=arbitrary(values))
    assert_solves(run(1.0, estimator, 100_000), 1.0)


@pytest.mark.slow
@pytest.mark.parametrize("inverse_knudsen", [1e-5, 1e-3, 0.1])
def test_rounding_stays_within_its_allowance(inverse_knudsen, dtype):
    estimator, exact = (
        named("learned", inverse_knudsen),
        diffusion.solve(inverse_knudsen, POSITIONS),
    )
    scores = run(inverse_knudsen, estimator, 100_000)
    for name in ("flux", "density"):
        values, allowance = np.asarray(getattr(scores, name), float), estimator.rounding
        excess = abs(values.mean(axis=0) - getattr(exact, name)) - getattr(allowance, name)
        assert_agrees(np.maximum(excess, 0), stats.sem(values), 0)


@pytest.mark.slow
def test_tuned_roulette_is_unbiased_and_beats_the_papers():
    tuned = Roulette(*map(float, diffusion.tune_roulette(PILOT, 10.0)))
    scores = run(10.0, Estimator.named("roulette", roulette=tuned))
    assert_solves(scores, 10.0)
    assert cost(scores) < 0.8 * cost(sample("roulette", 10.0))


@pytest.mark.slow
@given(st.floats(-6, 2), st.lists(st.floats(0, 1), min_size=4, max_size=4), st.integers(0, 2**31))
def test_any_gap_gives_finite_scores_and_conserves_molecules(power, inside, seed):
    inverse_knudsen, positions = 10**power, np.array([0, *inside, 1])
    options = {"walks": 64, "positions": positions, "key": jax.random.key(seed)}
    analog = run(inverse_knudsen, Estimator(), **options)
    assert np.ptp(analog.flux, axis=1).max() == 0 and (analog.forward[:, 0] == 1).all()
    assert not analog.backward[:, -1].any()
    for estimator in (
        Estimator.named("roulette"),
        diffusion.learn(PILOT, inverse_knudsen, positions),
    ):
        assert np.isfinite(run(inverse_knudsen, estimator, **options).density).all()


def test_a_walk_at_its_step_limit_is_reported():
    with pytest.warns(kj.ReplicaWarning, match="STEP_LIMIT"):
        scores = run(10.0, Estimator(), limit=20.0)
    long = np.asarray(sample("analog", 10.0).flights) > 20
    np.testing.assert_array_equal(scores.status, np.where(long, kj.Status.STEP_LIMIT, 0))
    np.testing.assert_array_equal(np.isnan(scores.density[:, 0]), long)


@pytest.mark.slow
def test_bad_traced_arguments_give_a_status():
    cases = [
        (-1.0, Estimator(), POSITIONS, kj.Status.INVALID_ARGUMENT),
        (1.0, Estimator(), 2 * POSITIONS, kj.Status.INVALID_ARGUMENT),
        (1e5, Estimator(), POSITIONS, kj.Status.PRECISION_LIMIT),
        (2.0, named("learned", 1.0), POSITIONS, kj.Status.INVALID_ARGUMENT),
        (1.0, Estimator.named("terms", terms=-1), POSITIONS, kj.Status.INVALID_ARGUMENT),
    ]
    for inverse_knudsen, estimator, positions, status in cases:
        scores = jax.jit(one)(KEY, inverse_knudsen, positions, estimator, 1e9)
        assert scores.status == status and np.isnan(scores.flux).all()


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ((0.0,), "inverse_knudsen"),
        ((math.nan,), "inverse_knudsen"),
        ((1e5,), "float64"),
        ((1.0, [0.5, 1.01]), "positions"),
        ((1.0, []), "positions"),
        ((1.0, 1.0, "best"), "estimator"),
        ((1.0, 1.0, "learned"), "learn"),
        ((1.0, 1.0, Estimator(survival_bias=1)), "next_event"),
        ((1.0, 1.0, Estimator(next_event=True, survival_bias=math.inf)), "roulette"),
        ((1.0, 1.0, Estimator(velocity_bias=1.5)), "whole"),
        ((1.0, 1.0, Estimator(roulette=Roulette(0.0, 0.1))), "threshold"),
        ((1.0, 1.0, Estimator(roulette=Roulette(0.1, 1.0))), "survival"),
        ((1.0, 1.0, Estimator(roulette=Roulette(1.0, 0.001))), "threshold / survival"),
    ],
)
def test_bad_arguments_are_named(arguments, cause):
    with pytest.raises(ValueError, match=cause):
        diffusion.walk(KEY, *arguments)


def test_a_learned_estimator_refuses_another_gap():
    for gap in ((2.0, POSITIONS), (1.0, POSITIONS / 2), (1.0, 1.0)):
        with pytest.raises(ValueError, match="learned for another"):
            diffusion.walk(KEY, *gap, named("learned", 1.0))


def test_a_derivative_in_the_gap_is_refused():
    with pytest.raises(ValueError, match="cannot differentiate"):
        jax.jacfwd(lambda inverse_knudsen: diffusion.walk(KEY, inverse_knudsen).flux)(1.0)


@pytest.mark.parametrize("inverse_knudsen", [1.0, 10.0, 50.0])
def test_batches_keep_half_the_lanes_at_work(inverse_knudsen):
    total = 100_000
    walks = batch_size(total, inverse_knudsen)
    flights = flights_of_batches(inverse_knudsen, walks, total // walks)
    # Under vmap, every lane takes as many turns as the longest.
    assert flights.mean() > flights.max() / 2


@partial(jax.jit, static_argnums=(1, 2))
def flights_of_batches(inverse_knudsen, walks, count):
    keys = jax.random.split(KEY, count)
    return jax.lax.map(lambda key: diffusion.walk(key, inverse_knudsen, walks=walks).flights, keys)


def test_batches_hold_every_walk_and_are_many():
    sizes = [batch_size(total, 10.0) for total in (1, 399, 400, 10_007, 10**5, 10**9)]
    assert sizes == [1, 1, 2, 1, 500, 1000] and batch_size(10**9, 1e7) == 1
