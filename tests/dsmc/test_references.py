"""Flows with corners, bodies and openings, against SPARTA, closed forms and a measurement."""

import math
from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial
from scipy.integrate import dblquad

from kacjax import dsmc
from kacjax.dsmc.plane import measures
from tests.helpers import SIGMAS, assert_mean

pytestmark = pytest.mark.slow


@partial(jax.jit, static_argnames="options")
def _run(key, flow, steps, burn_in, dt, options):
    return dsmc.run(key, flow, steps, burn_in=burn_in, dt=dt, **dict(options))


def runs(flow, replicas, steps=None, burn_in=None, dt=None, **options):
    """Independent runs. Flows with the same shape and options share one compilation."""
    keys = jax.random.split(jax.random.key(0), replicas)
    found = [_run(key, flow, steps, burn_in, dt, tuple(options.items())) for key in keys]
    assert [int(run.status) for run in found] == [0] * replicas
    return found


def mean_and_error(samples):
    return np.mean(samples), np.std(samples, ddof=1) / math.sqrt(len(samples))


def assert_within(fraction, samples, reference, its_error=0.0):
    """Within the fraction, which must itself be three standard errors or more."""
    mean, error = mean_and_error(samples)
    print(f"{mean:.5g} +- {error:.2g}, against {reference:.5g} +- {its_error:.2g}")
    assert 3 * math.hypot(error, its_error) < fraction * reference, "too weak a test"
    assert abs(mean - reference) < fraction * reference


def lid_drags(knudsen, speed, replicas, steps, burn_in, dt, **options):
    plane = dsmc.cavity(knudsen, speed)
    mesh = dsmc.mesh(plane, options["cells"])
    found = runs(plane, replicas, steps, burn_in, dt, **options)
    return np.array([measures.lid_drag(mesh, run.surfaces) for run in found])


def cylinder_drags(plane, *lengths, **options):
    found = runs(plane, *lengths, **options)
    return np.array([measures.drag_coefficient(plane, run.forces) for run in found])


CAVITY = {"cells": 20, "particles": 48_000}


def test_the_cavitys_drag_is_spartas():
    """SPARTA had 30 x 30 cells of 20 particles, and 20,000 steps of 0.02."""
    assert_within(0.01, lid_drags(1.0, 0.5, 8, 400, 140, 0.05, **CAVITY), 0.3325, 0.0006)


@pytest.mark.long
def test_the_dense_cavitys_drag_is_spartas():
    """SPARTA had these cells and steps, and 20,000 of them."""
    drags = lid_drags(0.1, 0.5, 8, 2000, 1000, 0.01, cells=60, particles=72_000)
    assert_within(0.01, drags, 0.2290, 0.0002)


def plain_drags_over_speed(speed, replicas, steps):
    return lid_drags(1.0, speed, replicas, steps, 140, 0.05, **CAVITY) / speed


def weighted_drags_over_speed(speed, replicas, steps):
    grid = {"cells": 10, "particles": 12_000, "variance_reduction": True}
    with jax.enable_x64(True):
        return lid_drags(1.0, speed, replicas, steps, 40, 0.1, **grid) / speed


@pytest.mark.long
def test_the_cavitys_drag_with_weights_is_that_of_plain_runs():
    plain = mean_and_error(plain_drags_over_speed(0.25, 6, 600))
    assert_within(0.015, weighted_drags_over_speed(0.25, 8, 150), *plain)


@cache
def limit_of_plain_runs():
    """The drag over the speed is even in the speed, so two speeds give its value at 0."""
    slower, faster = (plain_drags_over_speed(speed, 12, 1200) for speed in (0.25, 0.5))
    return mean_and_error((4 * slower - faster) / 3)


@pytest.mark.long
@pytest.mark.parametrize("speed", [1e-3, 1e-6])
def test_the_cavitys_drag_with_weights_is_linear_in_a_creeping_lids_speed(speed):
    assert_within(0.01, weighted_drags_over_speed(speed, 10, 400), *limit_of_plain_runs())


CYLINDER = {"cells": 64, "particles": 39_000, "room": 60_000}


@pytest.mark.long(but=("2.0-0.0-3.14966",))
@pytest.mark.parametrize(
    ("speed_ratio", "accommodation", "exact"),
    [
        (0.5, 1.0, 8.42715),
        (0.5, 0.0, 7.52398),
        (2.0, 1.0, 3.05829),
        (2.0, 0.0, 3.14966),
        (5.0, 1.0, 2.33811),
        (5.0, 0.0, 2.74626),
    ],
)
def test_the_free_molecular_cylinders_drag(speed_ratio, accommodation, exact):
    plane = dsmc.cylinder(math.inf, speed_ratio, accommodation=accommodation, reach=2)
    steps = 1500 if speed_ratio < 1 else 80
    options = CYLINDER | ({"room": 100_000} if speed_ratio > 2 else {})
    drags = cylinder_drags(plane, 8, steps, 20, 0.1 / max(speed_ratio / 2, 1), **options)
    assert_within(0.01, drags, exact)
    assert_mean(drags, exact)


def test_the_cylinders_drag_is_spartas():
    """SPARTA of 24 September 2025 had this polygon, box, grid and step, with 10 particles a cell.

    Its figure is from 20 blocks of 600 steps, after 600, by ``benchmarks.sparta_plane.run``.
    """
    drags = cylinder_drags(dsmc.cylinder(0.25, 2.0, reach=2), 6, 400, 400, 0.025, **CYLINDER)
    assert_within(0.01, drags, 1.9217, 0.0013)


def test_the_default_burn_in_lets_a_box_drain_through_its_openings():
    slit = [dsmc.Stretch(dsmc.Wall(), 0, 0.4), dsmc.Stretch(dsmc.Reservoir(), 0.4, 1)]
    plane = dsmc.Plane(dsmc.Gas.dimensionless(1.3), (2.0, 1.0), left=slit, right=dsmc.Vacuum())
    found = runs(plane, 10, 200, cells=10, particles=20_000, room=22_000)
    entering, leaving = np.array([run.mass_flow for run in found]).T
    assert_mean(leaving / entering, -1, resolves=0.04)


def pressure_ratios(plane, *lengths, **options):
    mesh, found = dsmc.mesh(plane, options["cells"]), runs(plane, *lengths, **options)
    return np.array([measures.pressure_ratio(mesh, run.surfaces) for run in found])


@pytest.mark.long
def test_free_molecular_chambers_have_pressures_as_the_roots_of_their_temperatures():
    """A plate across a closed channel leaves two slits, through which the ends hardly see."""
    wall = dsmc.Wall(Partial(lambda position, t: jnp.where(position[0] < 1, 0.75, 1.25)))
    plate = dsmc.Body([[0.99, 0.02], [1.01, 0.02], [1.01, 0.98], [0.99, 0.98]], wall)
    gas = dsmc.Gas.dimensionless(math.inf)
    plane = dsmc.Plane(gas, (2.0, 1.0), wall, wall, wall, wall, [plate])
    ratios = pressure_ratios(plane, 8, 6000, 1500, 0.25, cells=20, particles=10_000)
    assert_within(0.01, ratios, math.sqrt(1.25 / 0.75))


def test_the_free_molecular_pump_against_quadrature():
    """Every wall meets the same flux, and each molecule has the temperature of the last one."""

    def pressure(near, far):
        def brought(angle, y):
            temperature = near + (far - near) * min(y / math.tan(angle) / 5, 1)
            return 4 / math.pi * math.cos(angle) ** 2 * math.sqrt(temperature)

        return math.sqrt(near) + dblquad(brought, 0, 1, 0, math.pi / 2, epsabs=1e-5)[0]

    ratios = pressure_ratios(
        dsmc.knudsen_pump(math.inf), 8, 400, 150, 0.2, cells=25, particles=25_000
    )
    assert_mean(ratios, pressure(1.25, 0.75) / pressure(0.75, 1.25), resolves=0.011)


@pytest.mark.long
@pytest.mark.parametrize("per_cell", [250, 750])
def test_an_argon_shock_has_its_jump_and_thickness(per_cell):
    """Alsmeyer measured 4.8 paths at Mach 2, as quoted by JAX-DSMC, which gets 4.5 to 4.7."""
    flow = dsmc.normal_shock(2.0, omega=0.81)
    options = {"cells": 200, "particles": 200 * per_cell, "room": 240 * per_cell, "snapshots": 100}
    found = runs(flow, 6, 1000, 400, 0.06, **options)

    def jump(field):
        return [field(run)[:, -40:].mean() / field(run)[:, :30].mean() for run in found]

    assert_within(0.01, jump(lambda run: run.profiles.density), 16 / 7)
    assert_within(0.01, jump(lambda run: run.profiles.temperature), 133 / 64)
    assert_within(0.01, jump(lambda run: run.profiles.velocity[..., 0]), 7 / 16)
    thickness, error = mean_and_error(
        [measures.shock_thickness(flow, run.profiles.density) for run in found]
    )
    print(f"thickness {thickness:.4g} +- {error:.2g}")
    assert SIGMAS * error < 0.3
    assert 4.5 - SIGMAS * error < thickness < 4.8 + SIGMAS * error
