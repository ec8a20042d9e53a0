"""Variance reduction."""

import math
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import kacjax as kj
from kacjax import dsmc
from kacjax.studies.hard_spheres import TABLES
from tests.dsmc.reference import assert_matches, signal
from tests.helpers import assert_agrees

KEY = jax.random.key(0)
pytestmark = pytest.mark.usefixtures("x64")


def _small(key, flow, steps, burn_in):
    options = {"cells": 5, "particles": 1000, "variance_reduction": True}
    run = dsmc.run(key, flow, steps, burn_in=burn_in, sample_every=4, **options)
    return run._replace(profiles=jax.tree.map(lambda x: x.mean(axis=0), run.profiles))


def test_the_relative_error_does_not_grow_as_the_signal_shrinks():
    errors = []
    for speed in (1e-2, 1e-6):
        found = kj.estimate(_small, KEY, 24, args=(dsmc.couette(1.128, speed), 400, 200))
        value, stderr = (abs(x.profiles.stress[0, 1]) / speed for x in (found.mean, found.stderr))
        assert_matches(value, stderr, TABLES["couette"][1.128])
        assert found.mean.counts.failed_cells == 0
        errors.append(found.mean.weight_spread / speed)
    assert errors[1] == pytest.approx(errors[0], rel=0.1)


@pytest.mark.slow
def test_equilibrium_has_no_noise():
    found = kj.estimate(_small, KEY, 24, args=(dsmc.couette(1.0, 0.0), 50, 0)).mean
    np.testing.assert_allclose(found.profiles.temperature, 1, atol=1e-12)
    np.testing.assert_allclose(found.walls.pressure, 1, atol=1e-12)


@pytest.mark.long
@pytest.mark.parametrize("size", [0.01, 0.001])
@pytest.mark.parametrize("knudsen", [0.1128, 1.128, 11.28])
@pytest.mark.parametrize("case", ["couette", "fourier"])
def test_slow_flows_match_the_tables(case, knudsen, size):
    one = _replica(case, max(20, math.ceil(5 / knudsen)))
    found = kj.estimate(one, KEY, 6, args=(knudsen, size))
    assert_matches(found.mean, found.stderr, TABLES[case][knudsen], 0.02 if knudsen < 1 else 0.01)


@cache
def _replica(case, cells):
    options = {"cells": cells, "steps": 2000, "variance_reduction": True}
    return lambda key, knudsen, size: signal(key, case, knudsen, size, **options)


@pytest.mark.long
@pytest.mark.parametrize("knudsen", [0.1, 1.0, 10.0])
def test_weights_stay_positive_and_their_spread_bounded(knudsen):
    flow = dsmc.couette(knudsen, 0.05)
    state, spreads = dsmc.init(KEY, flow, cells=30, particles=3000, variance_reduction=True), []
    for _ in range(10):
        state, _ = dsmc.step(KEY, flow, state, 2000)
        assert state.status == 0 and state.weights.min() > 0
        spreads.append(state.weights.std())
    assert max(spreads) < min(0.2, 1.5 * spreads[0])


@pytest.mark.slow
def test_weights_diverge_without_smoothing_and_that_is_reported():
    flow = dsmc.couette(0.1, 0.05)
    found = dsmc.run(KEY, flow, 2000, variance_reduction=True, smoothing=False)
    assert found.status == kj.Status.WEIGHTS_UNSTABLE and np.isnan(found.profiles.density).all()


@pytest.mark.long
@pytest.mark.parametrize("case", ["shock_tube", "forced"])
def test_flows_in_time_agree_with_plain_dsmc(case):
    def one(key, reduced):
        flow, options = getattr(dsmc, case)(0.2, 0.2), {"variance_reduction": reduced}
        p = dsmc.run(key, flow, 20, snapshots=2, cells=24, dt=0.02, **options).profiles
        columns = p.density, p.velocity[..., 0], p.velocity[..., 1], p.temperature
        return jnp.stack(columns).reshape(4, 2, 6, 4).mean(axis=-1)

    ours = kj.estimate(lambda key: one(key, True), KEY, 100)
    plain = kj.estimate(lambda key: one(key, False), jax.random.key(1), 4000)
    assert_agrees(ours.mean, np.hypot(ours.stderr, plain.stderr), plain.mean, resolves=0.005)
    assert np.ptp(plain.mean, axis=-1).max() > 0.03


@pytest.mark.long
def test_the_fewest_particles_allowed_are_stable_and_conserve_momentum():
    def one(key):
        options = {"cells": 30, "particles": 3000, "variance_reduction": True}
        run = dsmc.run(key, dsmc.couette(0.1128, 1e-3), 1500, **options)
        inside, at_walls = run.profiles.stress[:, 0, 1].mean(), abs(run.walls.shear_stress[:, 0])
        return run.weight_spread / 1e-3, -at_walls.mean() / inside

    found = kj.estimate(one, KEY, 6)
    assert found.mean[0] < 2
    # Collisions across a cell this wide carry 1% of the stress, which only the walls see.
    assert_matches(found.mean[1], found.stderr[1], 1.01)


def _driven(speed, difference, acceleration):
    walls = dsmc.Wall(1 - difference / 2, -speed), dsmc.Wall(1 + difference / 2, speed)
    return dsmc.poiseuille(0.3, acceleration)._replace(walls=walls)


def _imbalances(key, speed, difference, acceleration):
    """What the walls receive, less what they and the force give, for each thing conserved."""
    options = {"cells": 10, "particles": 1500, "variance_reduction": True}
    run = dsmc.run(key, _driven(speed, difference, acceleration), 800, burn_in=200, **options)
    gas, shear = run.profiles, run.walls.shear_stress[:, 0]
    flow_rate = (gas.density[:, None] * gas.velocity).mean(axis=0)
    # A density of n0 is 2 p0 / c0^2.
    work = speed * (shear[0] - shear[1]) + 2 * acceleration * flow_rate[1]
    return {
        "mass": gas.density.mean() - 1,
        "mass flux": flow_rate[0],
        "normal momentum": run.walls.pressure[1] - run.walls.pressure[0],
        "momentum": shear.sum() - 2 * acceleration,
        "energy": run.walls.heat_flux.sum() - work,
        "power": work + abs(run.walls.heat_flux[0] - run.walls.heat_flux[1]) / 2,
        "status": run.status,
    }


DRIVES = {"couette": (0.25, 0.0, 0.0), "fourier": (0.0, 0.3, 0.0), "poiseuille": (0.0, 0.0, 0.12)}


@cache
def _balances(case):
    return kj.estimate(_imbalances, KEY, 32 if case == "poiseuille" else 20, args=DRIVES[case])


@pytest.mark.long(but=["couette"])
@pytest.mark.parametrize("case", DRIVES)
def test_steady_flows_balance_their_mass_and_momentum(case):
    found = _balances(case)
    for name in ("mass", "mass flux", "normal momentum", "momentum"):
        assert_agrees(found.mean[name], found.stderr[name], 0, resolves=0.005)


_HEAT_BIAS = pytest.mark.xfail(reason="the walls get 3% more heat than the force's work")


@pytest.mark.long(but=["couette"])
@pytest.mark.parametrize(
    "case", ["couette", "fourier", pytest.param("poiseuille", marks=_HEAT_BIAS)]
)
def test_steady_flows_balance_their_energy(case):
    mean, stderr = _balances(case).mean, _balances(case).stderr
    assert_agrees(mean["energy"], stderr["energy"], 0, resolves=0.04 * mean["power"])


@pytest.mark.slow
@pytest.mark.parametrize("cells", [1, 2, 5])
def test_collisions_keep_the_weighted_sums(cells):
    flow = dsmc.relaxation(0.05, 0.3)
    state = dsmc.init(KEY, flow, cells=cells, particles=1000, variance_reduction=True)
    later, counts = dsmc.step(KEY, flow, state, 20)
    assert counts.collisions > 500

    def means(state):
        sums = np.column_stack([state.velocities, (state.velocities**2).sum(axis=1)])
        return np.average(sums, axis=0, weights=state.weights)

    np.testing.assert_allclose(means(later), means(state), atol=1e-5)


@pytest.mark.parametrize(
    ("flow", "cause"),
    [
        (dsmc.couette(1.0, 0.31), "walls are too far from equilibrium"),
        (dsmc.fourier(1.0, 0.52), "walls are too far from equilibrium"),
        (dsmc.fourier(1.0, 1.5), "walls are too far from equilibrium"),
        (_driven(0.25, 0.3, 0.0), "walls are too far from equilibrium"),
        (dsmc.poiseuille(11.0, 0.05), "speed that the force adds"),
    ],
)
def test_a_signal_too_large_for_weights_is_refused(flow, cause):
    with pytest.raises(ValueError, match=cause):
        jax.eval_shape(lambda key: dsmc.run(key, flow, variance_reduction=True), KEY)


@pytest.mark.long
def test_a_signal_that_grows_too_large_gives_a_status():
    found = dsmc.run(KEY, dsmc.poiseuille(0.1, 0.3), 1000, cells=50, variance_reduction=True)
    assert found.status == kj.Status.WEIGHTS_UNSTABLE


@pytest.mark.long
def test_the_default_relaxation_is_not_too_large_a_signal():
    def one(key, reduced):
        options = {"cells": 1, "particles": 10_000, "variance_reduction": reduced}
        run = dsmc.run(key, dsmc.relaxation(1.0), 40, snapshots=4, **options)
        return run.profiles.stress[:, 0, 0, 0]

    ours = kj.estimate(lambda key: one(key, True), KEY, 100, on_failure="raise")
    plain = kj.estimate(lambda key: one(key, False), jax.random.key(1), 400)
    assert_agrees(ours.mean, np.hypot(ours.stderr, plain.stderr), plain.mean, resolves=0.01)
