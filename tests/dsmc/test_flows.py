"""Flows with walls and forces, against closed forms and published solutions."""

import math
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import kacjax as kj
from kacjax import dsmc
from kacjax.dsmc import Flow, Gas, Profiles, Wall, resolution
from kacjax.dsmc.checked import as_flow
from tests.dsmc.reference import CASES, assert_matches, signal
from tests.helpers import assert_agrees

KEY = jax.random.key(0)
ROOT_PI = math.sqrt(math.pi)
MACH_TEN = 10 * math.sqrt(5 / 6)


def _steady(key, flow, steps, burn_in):
    return dsmc.run(key, flow, steps, burn_in=burn_in, cells=20, particles=4000)


def steady(flow, replicas=24, steps=1000, burn_in=1000):
    return kj.estimate(_steady, KEY, replicas, args=(flow, steps, burn_in))


@pytest.mark.slow
@pytest.mark.parametrize("accommodation", [1.0, 0.5])
def test_free_molecular_stress(accommodation):
    walls = tuple(Wall(velocity=(u, u / 2), accommodation=accommodation) for u in (-0.5, 0.5))
    found = steady(Flow(Gas.dimensionless(math.inf), walls))
    exact = accommodation / (2 - accommodation) / ROOT_PI * np.array([1, 0.5])
    mean, stderr = found.mean, found.stderr
    assert_agrees(mean.walls.shear_stress, stderr.walls.shear_stress, [exact, -exact], 0.01)
    assert_agrees(mean.profiles.stress[5, 0, 1:], stderr.profiles.stress[5, 0, 1:], -exact, 0.02)
    assert mean.counts.attempts == 0


@pytest.mark.slow
def test_free_molecular_heat_flux_and_pressure():
    found = steady(dsmc.fourier(math.inf, 1.0), burn_in=8000)
    roots = 0.5**0.5, 1.5**0.5
    flux = 2 * math.prod(roots) / sum(roots) / ROOT_PI
    mean, stderr = found.mean, found.stderr
    assert_agrees(mean.walls.heat_flux, stderr.walls.heat_flux, [flux, -flux], 0.01)
    assert_agrees(mean.walls.pressure, stderr.walls.pressure, math.prod(roots), 0.01)
    assert_agrees(mean.profiles.heat_flux[5, 0], stderr.profiles.heat_flux[5, 0], -flux, 0.02)


@pytest.mark.long
def test_specular_walls_conserve_energy_and_take_no_stress():
    mirror = Wall(velocity=0.5, accommodation=0.0)
    walls = steady(Flow(Gas.dimensionless(1.0), (mirror, mirror)), 2, 100, 0).mean.walls
    np.testing.assert_allclose([*walls.heat_flux, *walls.shear_stress.ravel()], 0, atol=1e-6)


@pytest.mark.long
def test_couette_stress_at_the_tabulated_knudsen_number():
    found = steady(dsmc.couette(2 / ROOT_PI, 0.2), 64, burn_in=250)
    assert_matches(
        found.mean.walls.shear_stress[0, 0], found.stderr.walls.shear_stress[0, 0], 0.14748
    )


@pytest.mark.long(but=["couette-1.128-0.7374"])
@pytest.mark.parametrize(("case", "knudsen", "published"), CASES)
def test_the_hard_sphere_tables_at_the_default_resolution(case, knudsen, published):
    # A molecule that grazes the walls gains a x Kn between collisions, which must stay small.
    size = {"couette": 0.15, "fourier": 0.15, "poiseuille": min(0.05, 0.15 / knudsen)}[case]

    def one(key):
        return signal(key, case, knudsen, size)

    found = kj.estimate(one, KEY, 256 if 0.2 < knudsen < 3 else 96)
    assert_matches(found.mean, found.stderr, published)


@pytest.mark.long
def test_argon_couette_flow_agrees_with_sparta():
    """The deck is the one in the tests of Merzbild.jl."""
    walls = Wall(velocity=-500.0), Wall(velocity=500.0)
    flow = Flow(Gas(6.63e-26, 4.11e-10, 0.81), walls, 5e-4, 5e22, 300.0)

    def one(key):
        run = dsmc.run(key, flow, 36_000, burn_in=14_000, cells=50, particles=10_000, dt=2.59e-9)
        stress, centre = abs(run.walls.shear_stress[:, 0]), run.profiles.temperature[24:26]
        return jnp.stack([stress.mean(), run.walls.pressure.mean(), centre.mean()])

    found = kj.estimate(one, KEY, 6).mean
    np.testing.assert_allclose(found[:2], [54.85, 307.0], rtol=0.01)
    np.testing.assert_allclose(found[1:], [309.8, 510], rtol=0.01)


@pytest.mark.slow
def test_an_oscillating_force_on_a_free_gas():
    """The mean of a cos(wt) cos(k (x - v (T - t))) over a Maxwellian, integrated over t."""

    def one(key):
        run = dsmc.run(key, dsmc.forced(math.inf), 20, snapshots=2, dt=0.025, cells=20)
        wave = jnp.cos(2 * math.pi * (jnp.arange(20) + 0.5) / 20) / np.sinc(1 / 20)
        return 2 * (run.profiles.velocity[..., 1] * wave[None]).mean(axis=1)

    def exact(end):
        t = np.linspace(0, end, 1001)
        return np.trapezoid(0.5 * np.cos(math.pi * t) * np.exp(-((math.pi * (end - t)) ** 2)), t)

    found = kj.estimate(one, KEY, 1000)
    assert_agrees(found.mean, found.stderr, [exact(0.25), exact(0.5)], resolves=0.003)


@pytest.mark.long
def test_a_free_shock_tube_spreads_as_an_error_function():
    def one(key):
        run = dsmc.run(key, dsmc.shock_tube(math.inf, 1.0), 2, snapshots=1, cells=100)
        return run.profiles.density[0, 30:70]

    found, x = kj.estimate(one, KEY, 500), (np.arange(30, 70) + 0.5) / 100 - 0.5
    exact = 1 - 0.5 * np.vectorize(math.erf)(x / 0.1)
    assert_agrees(found.mean, found.stderr, exact, resolves=0.02)


@pytest.mark.slow
def test_measured_moments_are_unbiased_in_sparse_cells_and_in_si_units():
    gas, pressure = Gas.noble("argon"), 1e22 * 1.380649e-23 * 400
    stress = pressure * np.array([[1.4, 0.3, 0], [0.3, 0.8, 0], [0, 0, 0.8]])
    start = Profiles([1e22], np.array([100.0, -50.0, 0.0]), 400.0, stress)
    flow = Flow(gas, None, 1e-5, 1e22, 300.0, start=start)

    def one(key):
        found = dsmc.measure(flow, dsmc.init(key, flow, particles=5, cells=1))
        return found.velocity[0], found.temperature[0], found.stress[0], found.heat_flux[0]

    found = kj.estimate(one, KEY, 100_000)
    for n, exact in enumerate((start.velocity, 400, stress, 0)):
        assert_agrees(found.mean[n], found.stderr[n], exact)
    assert found.stderr[1] < 1


def test_the_default_burn_in_follows_both_walls():
    def steps(*accommodations):
        walls = tuple(Wall(accommodation=a) for a in accommodations)
        flow = as_flow(dsmc.poiseuille(0.1)._replace(walls=walls))[0]
        return float(resolution.default_burn_in(flow, 0.01))

    whole = as_flow(dsmc.poiseuille(0.1)._replace(length=2.0))[0]
    assert 1 <= steps(1.0, 0.0) / resolution.default_burn_in(whole, 0.01) < 1.3
    # Seven times the time sqrt(pi) / accommodation in which such walls take the momentum.
    assert 1 < steps(0.1, 0.1) * 0.01 / (7 * ROOT_PI / 0.1) < 1.2


@pytest.mark.slow
def test_a_restart_keeps_its_grid_and_stray_particles_are_refused():
    flow = dsmc.couette(0.1)
    state = dsmc.init(KEY, flow._replace(start=Profiles(np.linspace(0.9, 1.1, 50))))
    assert state.majorants.size == 50
    for stray in (np.nan, 1.5):
        with pytest.raises(ValueError, match="positions from 0"):
            dsmc.step(KEY, flow, state._replace(positions=state.positions.at[0].set(stray)))


def test_a_misspelt_option_is_named():
    with pytest.raises(TypeError, match=r"run\(\) got .* 'particle'"):
        dsmc.run(jax.random.key(0), dsmc.couette(1.0), particle=3)


def test_the_default_cells_resolve_a_gas_piled_against_a_cold_wall():
    def cells(flow):
        return jax.eval_shape(lambda key: dsmc.init(key, flow), KEY).majorants.size

    assert cells(dsmc.couette(0.25, 0.2)) == cells(dsmc.fourier(0.25, 0.2)) == 20
    assert cells(dsmc.couette(0.25, MACH_TEN)) > 60 and cells(dsmc.fourier(0.25, 1.8)) > 40
    with pytest.warns(UserWarning, match="A cell is"):
        jax.eval_shape(lambda key: dsmc.init(key, dsmc.couette(0.25, MACH_TEN), cells=20), KEY)


@pytest.mark.long
@pytest.mark.parametrize(("knudsen", "speed"), [(0.25, MACH_TEN), (0.1, MACH_TEN / 2)])
def test_hypersonic_wall_fluxes_agree_with_a_fine_grid(knudsen, speed):
    flow = dsmc.couette(knudsen, speed)
    default = dsmc.init(KEY, flow)

    def fluxes(key, finer):
        grid = {"cells": finer * default.majorants.size, "dt": default.dt / finer}
        steps = {"steps": 2000 * finer, "burn_in": 1000 * finer, "sample_every": 100}
        walls = dsmc.run(key, flow, particles=8000, **grid, **steps).walls
        return jnp.stack([abs(walls.shear_stress[:, 0]), walls.heat_flux, walls.pressure]).mean(1)

    coarse, fine = (kj.estimate(partial(fluxes, finer=n), KEY, 32) for n in (1, 3))
    noise = np.hypot(coarse.stderr, fine.stderr) / fine.mean
    assert (noise < 0.0015).all() and (abs(coarse.mean / fine.mean - 1) < 0.01).all()
