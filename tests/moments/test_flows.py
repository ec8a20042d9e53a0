"""Whole runs, against exact solutions, the laws of conservation and DSMC."""

import dataclasses

import jax
import numpy as np
import pytest
from scipy import integrate

import kacjax as kj
from kacjax import moments
from tests.helpers import SIGMAS
from tests.moments import oracles

pytestmark = pytest.mark.usefixtures("x64")
SOD = (1.0, 1.0), (0.125, 0.8)
TUBE = dict(cells=200, max_steps=1024)


def closure_named(name, components=3, nodes=96):
    if name == "wasserstein":
        return moments.wasserstein(components=components)
    return {"kinetic": moments.kinetic(nodes), "grad14": moments.grad(14)}.get(name, name)


def solved(flow, name, time, **options):
    nodes = max(96, options["cells"])
    end = moments.run(flow, closure_named(name, flow.gas.components, nodes), time, **options)
    assert end.status == kj.Status.OK, kj.Status(int(end.status)).name
    return jax.device_get(end)


@pytest.mark.slow(but=["grad-3", "kinetic-3"])
@pytest.mark.long(but=["grad-3", "kinetic-3", "maxent-1"])
@pytest.mark.parametrize("components", [3, 1])
@pytest.mark.parametrize("name", ["euler", "grad", "maxent", "wasserstein", "kinetic"])
def test_sod_s_tube_tends_to_the_exact_euler_solution(name, components):
    def errors(knudsen, time=0.2):
        end = solved(moments.riemann(knudsen, components=components), name, time, **TUBE)
        exact = oracles.euler_density(end.x, time, *SOD, gamma=1 + 2 / components)
        return abs(end.profiles.density - exact)

    means = [errors(knudsen).mean() for knudsen in (1e-2, 1e-3, 1e-8, 0.0)]
    assert name == "euler" or means[0] > means[1] > means[2]
    np.testing.assert_allclose(means[2], means[3], rtol=1e-6)
    # The solution is a function of x / t, so half the time is half the resolution. A second-order
    # scheme's mean error at a contact falls as the 2/3 power of the cell, and elsewhere faster.
    assert means[3] / 0.2 < 2 ** (-2 / 3) * errors(0.0, 0.1).mean() / 0.1


@pytest.mark.parametrize("knudsen", [1e6, np.inf])
def test_the_kinetic_solution_without_collisions_is_free_flight(knudsen):
    errors = []
    # The solution is a function of x / t, so twice the time is twice the resolution.
    for time in (0.1, 0.2):
        end = solved(moments.riemann(knudsen), "kinetic", time, **TUBE)
        n, u, temperature, *_ = end.profiles
        found = np.array([n, n * u, n * (u**2 + 1.5 * temperature)])
        errors.append(abs(found - oracles.free_flight(end.x, time, *SOD)).max())
    assert errors[1] < min(3e-3, 0.7 * errors[0])


def test_a_failure_has_its_place_and_time_and_no_numbers():
    streams = moments.Maxwellian(velocity=3.0), moments.Maxwellian(velocity=-3.0)
    end = moments.run(moments.riemann(10.0, *streams), "grad", 0.1, **TUBE)
    assert end.status == kj.Status.REALIZABILITY_LOST
    assert abs(end.x[end.failed_cell] - 0.5) < 0.1 and 0 < end.time < 0.1
    assert np.isnan(end.profiles).all() and np.isnan(end.fluxes).all()
    cut_short = moments.run(moments.riemann(0.01), "grad", 100.0, **TUBE)
    assert cut_short.status == kj.Status.STEP_LIMIT and cut_short.steps == TUBE["max_steps"]
    assert np.isnan(cut_short.profiles).all()
    cold = moments.riemann(0.01, right=moments.Maxwellian(1e4, 0.0, 1e-4))
    assert moments.run(cold, moments.kinetic(200), 0.1, **TUBE).status == kj.Status.VELOCITY_GRID


@pytest.mark.short
def test_a_run_goes_on_from_its_state():
    flow = moments.riemann(0.01)
    whole, half = (solved(flow, "grad", time, **TUBE) for time in (0.2, 0.1))
    rest = solved(flow, "grad", 0.1, state=half.state, **TUBE)
    assert abs(half.profiles.density - whole.profiles.density).max() > 0.1
    np.testing.assert_allclose(rest.profiles, whole.profiles, atol=1e-4)


@pytest.mark.slow
@pytest.mark.long(but=["euler"])
@pytest.mark.parametrize("name", ["euler", "maxent"])
def test_streams_that_part_leave_a_realizable_near_vacuum(name):
    streams = moments.Maxwellian(velocity=-4.0), moments.Maxwellian(velocity=4.0)
    end = solved(moments.riemann(0.0, *streams), name, 0.08, **TUBE)
    assert 0 < end.profiles.density.min() < 0.01 and end.profiles.temperature.min() > 0


@pytest.mark.slow
@pytest.mark.long(but=["maxent"])
@pytest.mark.parametrize("name", ["kinetic", "euler", "grad", "maxent", "wasserstein"])
def test_a_shock_keeps_the_jump_conditions_and_its_fluxes(name):
    options = dict(cells=40, tolerance=1e-3, max_steps=16384)
    for mach in (1.5, 8.0) if name == "maxent" else (1.5, 3.0, 8.0):
        end = solved(moments.shock(0.02, mach), name, 40 / mach, **options)
        n, u, temperature, *_ = end.profiles
        speed, compression = mach * np.sqrt(5 / 6), 4 * mach**2 / (mach**2 + 3)
        heating = (5 * mach**2 - 1) / 4 / compression
        np.testing.assert_allclose(n[[0, -1]], [1, compression], rtol=2e-3)
        np.testing.assert_allclose(temperature[-1], heating, rtol=2e-3)
        np.testing.assert_allclose((n * u)[[0, -1]], speed, rtol=2e-3)
        inflows = speed, 2 * speed**2 + 1, None, speed * (speed**2 + 2.5)
        for flux, inflow in zip(end.fluxes, inflows, strict=True):
            assert np.ptp(flux) <= 1e-4 * abs(flux[0])
            np.testing.assert_allclose(flux, inflow or 0, rtol=2e-3)
        assert abs(end.x[np.argmax(np.diff(n))] - 0.5) < 0.1
    early = moments.run(moments.shock(0.02, 1.5), closure_named(name), 0.3, **options)
    assert early.status == kj.Status.NOT_STEADY and np.isnan(early.profiles).all()


def rough(x):
    return moments.Maxwellian(*np.random.default_rng(1).uniform(0.5, 1.5, (4, len(x))))


def mixed(x):
    """Two beams in every cell: the first half of x holds one Gauss point of each."""
    first = np.arange(len(x)) < len(x) // 2
    return moments.Maxwellian(
        *np.where(first, [[1.5], [0.6], [0.8], [0.3]], [[1], [-0.5], [2], [0]])
    )


PERIODIC = dict(cells=8, max_steps=256)


@pytest.mark.slow
@pytest.mark.long(but=["kinetic", "grad14"])
@pytest.mark.parametrize("name", ["kinetic", "euler", "grad14", "maxent", "wasserstein"])
def test_mass_momentum_and_energy_are_conserved_to_rounding(name):
    def totals(n, u, temperature, w):
        return np.mean([n, n * u, n * w, n * (u**2 + w**2 + 1.5 * temperature)], axis=1)

    end = solved(moments.Flow(moments.Gas(0.05), rough), name, 1.0, **PERIODIC).profiles
    assert np.ptp(end.density) > 1e-3
    found = totals(*end[:3], end.velocity_y)
    np.testing.assert_allclose(found, totals(*rough(np.zeros(16))), rtol=1e-13)


@pytest.mark.slow(but=["0.8-1.0-grad14", "0.5-0.6666666666666666-grad14"])
@pytest.mark.parametrize("name", ["kinetic", "grad14"])
@pytest.mark.parametrize(("omega", "prandtl"), [(0.5, 2 / 3), (0.8, 1.0)])
def test_a_uniform_gas_relaxes_at_the_rates_of_its_viscosity(name, omega, prandtl):
    flow, time = moments.Flow(moments.Gas(0.3, omega, prandtl), mixed), 0.25
    start, end = (solved(flow, name, t, **PERIODIC) for t in (1e-14, time))
    n, temperature = start.profiles.density[0], start.profiles.temperature[0]
    # Bird's mean free path of variable hard spheres, at a mass of 2.
    viscosity = 0.3 * 15 * np.sqrt(np.pi) / ((5 - 2 * omega) * (7 - 2 * omega))
    rate = n * temperature / (viscosity * temperature**omega)
    decays = np.exp(-rate * time * np.array([1, prandtl, 1, 1, prandtl]))
    before, after = (np.delete(np.array(run.shape)[:, 0], 2) for run in (start, end))
    assert abs(before).min() > 0.003
    np.testing.assert_allclose(after, before * decays, rtol=1e-9)
    if name == "grad14":
        xx, _, xy, yy_zz, _ = before
        square = (1 - 1 / prandtl) ** 2 * (1.5 * xx**2 + 2 * xy**2 + yy_zz**2 / 2)

        def slope(t, kurtosis):
            return prandtl * rate * (2 * square * np.exp(-2 * rate * t) - kurtosis)

        exact = integrate.solve_ivp(slope, (0, time), start.shape.kurtosis[:1], rtol=1e-10).y[0, -1]
        np.testing.assert_allclose(end.shape.kurtosis, exact, rtol=1e-4)


@pytest.mark.slow
@pytest.mark.long(but=["grad"])
@pytest.mark.parametrize("name", ["grad", "kinetic", "maxent"])
def test_the_error_falls_as_the_square_of_the_cell_width(name):
    def profiles(knudsen, waves):
        """One of several waves in 256 cells is one wave in fewer, and needs no new compilation."""

        def start(x):
            phase = 2 * np.pi * waves * x
            return moments.Maxwellian(1 + 0.2 * np.sin(phase), 0.1 * np.cos(phase))

        flow = moments.Flow(moments.Gas(knudsen / waves), start)
        end = solved(flow, name, 0.2 / waves, cells=256, max_steps=1024)
        return np.array(end.profiles)[:, : 256 // waves].reshape(8, 32, -1).mean(axis=2)

    for knudsen in (0.05, 0.0):
        differences = abs(np.diff([profiles(knudsen, n) for n in (8, 4, 2, 1)], axis=0)).mean(
            (1, 2)
        )
        assert np.all(np.log2(differences[:-1] / differences[1:]) > 1.8)


GAP = dict(cells=24, tolerance=1e-3, max_steps=16384)


@pytest.mark.slow
def test_the_bgk_couette_stress_has_its_slip_and_free_molecular_limits():
    def stress(knudsen, time):
        end = solved(moments.couette(knudsen, 0.01, prandtl=1.0), "kinetic", time, **GAP)
        np.testing.assert_allclose(end.profiles.density.mean(), 1, rtol=1e-13)
        np.testing.assert_allclose(end.fluxes.mass[[0, -1]], 0, atol=1e-15)
        return -end.fluxes.momentum_y.mean() / 0.01

    # The slip is 1.016191 mu c0 / p, and here mu / p is tau.
    tau = 0.05 * 5 * np.sqrt(np.pi) / 8
    np.testing.assert_allclose(stress(0.05, 100.0), 2 * tau / (1 + 2 * 1.016191 * tau), rtol=3e-3)
    free = solved(moments.couette(np.inf, 0.01), "kinetic", 30.0, cells=24)
    np.testing.assert_allclose(-free.fluxes.momentum_y[0], 0.02 / np.sqrt(np.pi), rtol=3e-3)


@pytest.mark.slow
@pytest.mark.long(but=["kinetic"])
@pytest.mark.parametrize("name", ["kinetic", "grad", "maxent", "wasserstein"])
def test_couette_stress_against_dsmc(name):
    """Hard spheres have 1.016 times the model's viscosity, and another Knudsen layer: 3%."""
    for knudsen in (0.1, 1.0) if name == "kinetic" else (0.1,):
        flow = kj.dsmc.couette(knudsen, 0.5)
        sampled = kj.estimate(dsmc_stress, jax.random.key(0), 12, args=(flow,))
        end = solved(moments.couette(knudsen, 0.5), name, 100.0, **GAP)
        stress, error = sampled.mean["stress"], SIGMAS * sampled.stderr["stress"]
        assert error < 0.025 * abs(stress)
        assert abs(end.fluxes.momentum_y[0] - stress) < 0.03 * abs(stress) + error


def dsmc_stress(key, flow):
    run = kj.dsmc.run(key, flow, 3000, burn_in=1000, cells=40, particles=4000, dt=0.015)
    return {"stress": run.profiles.stress[:, 0, 1].mean(), "status": run.status}


@pytest.mark.long
@pytest.mark.parametrize("name", ["kinetic", "grad", "maxent", "wasserstein"])
def test_a_gas_at_rest_between_walls_at_its_temperature_stays_so(name):
    flow = dataclasses.replace(moments.couette(0.1, 0.0), start=moments.Maxwellian())
    end = solved(flow, name, 1.0, **GAP)
    np.testing.assert_allclose(
        end.profiles, np.outer([1, 0, 1, 0, 0, 0, 0, 0], 24 * [1]), atol=1e-7
    )
