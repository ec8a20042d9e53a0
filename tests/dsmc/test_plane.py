"""Flows in a plane, against one dimension, uniform states and the laws of conservation."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import kacjax as kj
from kacjax import dsmc
from kacjax.dsmc import Gas, Periodic, Plane, Profiles, Reservoir, Wall
from tests.dsmc.planes import AWKWARD, EVERYTHING, KEY, replicas
from tests.helpers import assert_agrees, assert_mean

ROOT_PI = math.sqrt(math.pi)


def mean_and_error(samples):
    return samples.mean(axis=0), samples.std(axis=0, ddof=1) / math.sqrt(len(samples))


@pytest.mark.long(but=["along x"])
@pytest.mark.parametrize("along", [0, 1], ids=["along x", "along y"])
def test_couette_flow_equals_that_of_one_dimension(along):
    flow, across = dsmc.couette(0.3, 0.8), 1 - along
    sides = [(Periodic(), Periodic()), flow.walls][:: 1 - 2 * along]
    size, cells = [(0.2, 1.0), (1.0, 0.2)][along], [(3, 10), (10, 3)][along]
    plane = Plane(flow.gas, size, *sides[0], *sides[1])
    options = {"burn_in": 200, "particles": 3000, "dt": 0.04}
    one, two = (replicas(32, f, 500, cells=n, **options) for f, n in ((flow, 10), (plane, cells)))
    faces = [
        dsmc.mesh(plane, cells).on(name) for name in [("bottom", "top"), ("left", "right")][along]
    ]
    walls = jax.tree.map(lambda x: x[:, np.array(faces)].mean(axis=2), two.surfaces)
    profiles = jax.tree.map(lambda x: x.mean(axis=1 + along), two.profiles)
    pairs = [
        *zip(walls, one.walls, strict=True),
        (profiles.density, one.profiles.density),
        (profiles.temperature, one.profiles.temperature),
        (profiles.velocity[..., along], one.profiles.velocity[..., 1]),
        (profiles.stress[..., 0, 1], one.profiles.stress[..., 0, 1]),
        (profiles.heat_flux[..., across], one.profiles.heat_flux[..., 0]),
        (
            two.counts.collisions / one.counts.collisions.mean(),
            one.counts.collisions / one.counts.collisions.mean(),
        ),
    ]
    for ours, theirs in pairs:
        (a, da), (b, db) = mean_and_error(ours), mean_and_error(theirs)
        assert_agrees(a - b, np.hypot(da, db), 0, resolves=0.025)


@pytest.mark.long(but=["velocity0"])
@pytest.mark.parametrize("velocity", [(1.5, -0.4, 0.3), (0.0, 0.0, 0.0)])
def test_a_uniform_stream_stays_uniform(velocity):
    stream, u = Reservoir(1.3, velocity, 0.8), np.array(velocity)
    start = Profiles([[1.3]], u, 0.8)
    plane = Plane(Gas.dimensionless(0.5), (1.0, 0.5), *[stream] * 4, start=start)
    grid = {"cells": (8, 4), "particles": 3000, "dt": 0.04, "room": 4500}
    found = replicas(48, plane, 600, burn_in=50, sample_every=4, **grid)
    assert_mean(found.profiles.density, 1.3, resolves=0.02)
    assert_mean(found.profiles.density.mean(axis=(1, 2)), 1.3, resolves=0.005)
    assert_mean(found.profiles.velocity, u, resolves=0.01)
    assert_mean(found.profiles.temperature, 0.8, resolves=0.01)
    assert_mean(found.profiles.heat_flux, 0, resolves=0.02)
    mass = 2 * 1.3 * np.array([0.5 * u[0], -0.5 * u[0], u[1], -u[1]])
    assert_mean(found.mass_flow, mass, resolves=0.01)
    frequency = 2 / ROOT_PI * 0.8**0.5 * 1.3 / 0.5
    assert_mean(found.counts.collisions / (1500 * 650 * 0.04), frequency, resolves=0.02)


@pytest.mark.slow
def test_gas_at_rest_stays_uniform_round_bodies():
    mesh, dt = dsmc.mesh(AWKWARD, 20), 0.04
    found = replicas(32, AWKWARD, 150, burn_in=10, sample_every=1, cells=20, particles=6000, dt=dt)
    part = mesh.areas * 400
    empty, judged, cut = part == 0, part > 0.04, (part > 0) & (part < 0.999)
    assert empty.sum() >= 4 and (cut & judged).sum() > 25 and part[judged].min() < 0.1
    assert not any(field[:, empty].any() for field in found.profiles)
    assert_mean(found.profiles.density[:, judged], 1, resolves=0.2)
    assert_mean(found.profiles.temperature[:, judged], 1, resolves=0.2)
    assert_mean(found.profiles.density[:, cut] @ part[cut] / part[cut].sum(), 1, resolves=0.01)
    for name in mesh.boundaries:
        length = mesh.segments.length[mesh.on(name)]
        assert_mean(found.surfaces.pressure[:, mesh.on(name)] @ length / length.sum(), 1, 0.02)
    assert_mean(found.forces, 0, resolves=0.03)
    # With the whole volume of each cut cell, the rate would be 2% lower.
    assert_mean(found.counts.collisions / (3000 * 160 * dt), 2 / ROOT_PI / 2, resolves=0.01)


def test_mass_momentum_and_energy_balance_over_the_boundaries():
    """What a box gains in one run is what its boundaries took, to rounding."""
    plane, steps, dt = EVERYTHING, 40, 0.05
    mesh, state = dsmc.mesh(plane, 9), dsmc.init(KEY, plane, cells=9, particles=5000, dt=dt)
    found = dsmc.run(KEY, plane, steps, snapshots=1, state=state)
    assert found.status == 0 and found.counts.collisions > 1000
    each = 2 * float(state.share) * mesh.areas.max()
    v = np.asarray(state.velocities, float)[np.asarray(state.present)]
    before = each * np.array([len(v), *v.sum(axis=0), (v**2).sum() / 2])

    end, fluxes = jax.tree.map(lambda x: np.asarray(x[0], float), found[:2])
    mass = 2 * end.density * mesh.areas
    # Temperatures have Bessel's correction.
    heat = 0.75 * np.maximum(mass - each, 0) * end.temperature
    energy = heat + mass * (end.velocity**2).sum(axis=2) / 2
    after = np.array([mass.sum(), *(mass[..., None] * end.velocity).sum((0, 1)), energy.sum()])

    segments, (along, z) = mesh.segments, fluxes.shear_stress.T
    push = along[:, None] * segments.tangent - fluxes.pressure[:, None] * segments.normal
    sliding = np.zeros((len(segments.length), 2))
    for name, velocity in {"left 1": (0.3, 0.2), "bottom 1": (-0.2, 0), "body 0": (0.3, 0)}.items():
        sliding[mesh.on(name)] = velocity
    power = fluxes.heat_flux + (fluxes.shear_stress * sliding).sum(axis=1)
    lost = [-found.mass_flow.sum(), *(segments.length @ np.column_stack([push, z, power]))]
    assert (abs(after - before) > 0.01).all()
    np.testing.assert_allclose(after - before, -np.array(lost) * steps * dt, atol=2e-5)
    on_body = mesh.on("body 0")
    np.testing.assert_allclose(
        found.forces[0, 0], segments.length[on_body] @ push[on_body], atol=1e-5
    )
    assert found.mass_flow[0, 0] > 0 > found.mass_flow[0, 1]


@pytest.mark.slow
def test_walls_vary_in_place_and_time():
    """Opposite a vacuum, a wall is struck only by what a reservoir sends, which it returns."""

    def speed(position, t):
        return position[1] * jnp.where(t < 5, 1.0, -2.0)

    wall = Wall(lambda position, t: 1 + position[1] + t / 10, speed)
    plane = Plane(
        Gas.dimensionless(math.inf), (0.01, 1.0), wall, Reservoir(), Periodic(), Periodic()
    )
    grid = {"cells": (1, 4), "particles": 200, "dt": 0.02, "room": 1000}
    left = jax.tree.map(
        lambda x: x[:, :, :4], replicas(24, plane, 500, snapshots=2, **grid).surfaces
    )
    y, t = (np.arange(4) + 0.5) / 4, np.array([[2.5], [7.5]])
    u = y * np.array([[1.0], [-2.0]])
    assert_mean(left.shear_stress[..., 0], -u / ROOT_PI, resolves=0.02)
    u_squared = u**2 + np.array([[1.0], [4.0]]) / (12 * 4**2)
    assert_mean(left.heat_flux, (u_squared / 2 - y - t / 10) / ROOT_PI, resolves=0.04)


@pytest.mark.long
def test_a_wall_that_cools_below_zero_fails():
    plane = Plane(Gas.dimensionless(1.0), top=Wall(lambda position, t: 1 - t))
    found = dsmc.run(KEY, plane, 40, burn_in=0, cells=5, particles=500, dt=0.05)
    assert found.status != 0 and np.isnan(found.profiles.density).all()


@pytest.mark.long
def test_a_start_and_a_force_vary_over_the_plane():
    density = np.array([[1.0, 2, 3], [4, 5, 0]])
    start = Profiles(density, temperature=1e-12)
    plane = Plane(
        Gas.dimensionless(math.inf),
        (1.0, 1.5),
        *[Periodic()] * 4,
        force=lambda position, t: jnp.array([0, 0, 1]) * jnp.floor(2 * position[1]),
        start=start,
    )
    found = replicas(24, plane, 2, snapshots=1, cells=(2, 3), particles=5000, dt=0.1).profiles
    assert_mean(found.density[:, 0, density > 0], density[density > 0], resolves=0.1)
    np.testing.assert_allclose(found.velocity[0, 0, 0, :, 2], [0, 0.2, 0.4], atol=1e-3)


@pytest.mark.long
def test_resampling_conserves_in_each_cell_and_leaves_empty_places_empty():
    plane = EVERYTHING
    state = dsmc.init(KEY, plane, cells=3, particles=1500, dt=0.05)
    new, counts = dsmc.resample(KEY, plane, state, 10)
    present = np.asarray(state.present)
    assert counts.failed_cells == 0 and not new.velocities[~present].any()
    assert (new.velocities != state.velocities)[present].mean() > 0.99
    before, after = dsmc.measure(plane, state), dsmc.measure(plane, new)
    assert after.density.shape == (3, 2)
    for name, tolerance in {
        "density": 0,
        "velocity": 1e-5,
        "temperature": 1e-5,
        "stress": 0.01,
    }.items():
        np.testing.assert_allclose(getattr(after, name), getattr(before, name), atol=tolerance)


def test_a_state_must_suit_its_flow():
    state = jax.eval_shape(lambda key: dsmc.init(key, AWKWARD, cells=10), KEY)
    state = jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), state)
    inside = state._replace(positions=state.positions + np.array([[0.705, 0.105]]))
    for flow, wrong, message in [
        (AWKWARD, inside, "outside its bodies"),
        (AWKWARD, state._replace(positions=state.positions[:, 0]), r"\(n, 2\) positions"),
        (dsmc.couette(1.0), state, "2 dimensions"),
        (EVERYTHING, state, "made for a closed flow"),
    ]:
        with pytest.raises(ValueError, match=message):
            dsmc.step(KEY, flow, wrong)
    with pytest.raises(ValueError, match="this one is closed"):
        dsmc.init(KEY, AWKWARD, room=10**6)


@pytest.mark.long
def test_resampling_in_a_run_keeps_a_cavity_flow():
    plane, options = dsmc.cavity(0.3, 0.5), {"cells": 10, "particles": 10_000, "burn_in": 100}

    def drag(key, every):
        run = dsmc.run(key, plane, 300, resample_every=every, **options)
        return run.surfaces.shear_stress[-10:, 0].mean()

    plain, resampled = (kj.estimate(drag, KEY, 24, args=(every,)) for every in (10**6, 100))
    error = np.hypot(plain.stderr, resampled.stderr)
    assert_agrees(resampled.mean, error, plain.mean, resolves=0.012)
