"""Flights among bodies, against shapely; and the order of the particles in memory."""

import jax
import numpy as np
import pytest
import shapely

from benchmarks.gpu.replay import as_on_gpu
from kacjax import dsmc
from kacjax.dsmc import sorting
from kacjax.dsmc.plane import rays
from kacjax.dsmc.plane.checked import as_plane
from kacjax.dsmc.plane.outline import outline_of
from tests.dsmc.planes import AWKWARD, EVERYTHING, KEY, SQUARE, solid, star


def outline(plane, dtype="float32"):
    return outline_of(as_plane(plane)[0].layout, (4, 4), np.dtype(dtype))


def test_a_ray_stops_where_it_first_meets_a_body(dtype):
    """Half of the rays are aimed at a vertex, where a leak is likeliest."""
    rng, bodies, found = np.random.default_rng(0), solid(AWKWARD), outline(AWKWARD, dtype)
    start = rng.random((6000, 2)).astype(dtype)
    start = start[~shapely.dwithin(bodies, shapely.points(start), 3 * found.skin)]
    corners = [np.asarray(body.vertices)[:18] for body in AWKWARD.bodies]
    aims = rng.choice(np.concatenate(corners), len(start))
    aims[::2] = rng.random(aims[::2].shape)
    step = (1.2 * (aims - start)).astype(dtype)
    step[:300:2, 0], step[1:300:2, 1] = 0, 0
    ray, whole = rays.Ray(*start.T, *step.T), np.ones(len(start), dtype)
    hit, near = jax.jit(
        lambda ray: (rays.first_hit(found, ray, whole, whole > 0), rays.may_meet(found, ray, whole))
    )(ray)
    met = np.asarray(hit.segment) >= 0
    end = start + np.asarray(hit.time, float)[:, None] * step
    assert 0.3 < met.mean() < 0.95 and np.asarray(near)[met].all()
    assert not shapely.intersects(bodies, shapely.linestrings(np.stack([start, end], 1))).any()
    assert (shapely.distance(bodies, shapely.points(end[met])) < 2 * found.skin).all()
    assert (np.asarray(hit.time)[~met] == 1).all()


@pytest.mark.slow
def test_no_particle_leaks_in_float32():
    bodies, state = solid(AWKWARD), dsmc.init(KEY, AWKWARD, cells=10, particles=20_000, dt=0.2)
    shapely.prepare(bodies)
    for _ in range(150):
        state, _ = dsmc.step(KEY, AWKWARD, state)
        x = np.asarray(state.positions, float)
        assert state.status == 0 and x.min() >= 0 and x.max() <= 1
        assert not shapely.intersects_xy(bodies, *x.T).any()


@pytest.mark.long
def test_particles_that_glide_along_a_wall_do_not_sink_into_it():
    """Each step adds the same rounding to a position, so the errors need not cancel."""
    corners = np.array([[0.05, 0.3], [0.95, 0.3], [0.95, 0.7]])
    plane = dsmc.Plane(dsmc.Gas.dimensionless(np.inf), bodies=(dsmc.Body(corners, dsmc.Mirror()),))
    state = dsmc.init(KEY, plane, cells=4, particles=500, dt=1e-4)
    along = (corners[2] - corners[0]) / np.hypot(0.9, 0.4)
    x = corners[0] + 0.1 * along + 2 * outline(plane).skin * np.array([-along[1], along[0]])
    v = np.linspace(0.5, 1, 500)[:, None] * np.array([[*along, 0]])
    state = state._replace(positions=np.tile(x, (500, 1)), velocities=v)
    state, _ = dsmc.step(KEY, plane, state, 5000)
    assert state.status == 0
    assert not shapely.intersects_xy(solid(plane), *np.asarray(state.positions, float).T).any()
    np.testing.assert_allclose(state.positions, x + 0.5 * v[:, :2], atol=1e-3)


@pytest.mark.long
def test_the_work_of_a_leg_does_not_grow_with_the_segments():
    for points in (50, 500, 2000):
        plane = AWKWARD._replace(bodies=(dsmc.Body(star(points, 0.2, 0.2, (0.5, 0.5))),))
        assert outline(plane).nearby.segments.shape[1] == 4


def test_a_gap_too_narrow_for_the_precision_is_refused():
    near = dsmc.Body(0.2 * SQUARE + np.array([[1e-7, 0.4]]), name="block")
    with pytest.raises(ValueError, match=r"beside 'block'.*use float64"):
        outline(AWKWARD._replace(bodies=(near,)))


@pytest.mark.slow
def test_sorting_puts_each_particle_back_in_its_place(monkeypatch):
    """Mirrors keep each particle's velocity along z, and change the others only in sign."""
    monkeypatch.setattr(sorting, "LEAST_SORTED", 1000)
    plane = dsmc.Plane(dsmc.Gas.dimensionless(np.inf), (1.0, 1.0), *[dsmc.Mirror()] * 4)
    start = dsmc.init(KEY, plane, cells=7, particles=1001, dt=0.05)
    end, _ = dsmc.step(KEY, plane, start, 60)
    np.testing.assert_array_equal(abs(end.velocities), abs(start.velocities))
    unfolded = np.asarray(start.positions + 3 * start.velocities[:, :2])
    np.testing.assert_allclose(end.positions, 1 - abs(unfolded % 2 - 1), atol=1e-4)


@pytest.mark.slow
def test_a_gpu_takes_the_same_steps(monkeypatch, x64):
    """With every kind of boundary, sorting, and lanes that stop at different steps."""
    monkeypatch.setattr(sorting, "LEAST_SORTED", 1000)
    keys = jax.random.split(KEY, 2)
    state = dsmc.init(KEY, EVERYTHING, cells=9, particles=1003, dt=0.05)

    def one(key, steps):
        return dsmc.run(key, EVERYTHING, steps, burn_in=2, sample_every=3, state=state)

    cpu, gpu = (device(jax.vmap(one))(keys, np.array([33, 7])) for device in (jax.jit, as_on_gpu))
    assert not cpu.status.any() and (cpu.counts.collisions > 100).all()
    for ours, theirs in zip(*map(jax.tree.leaves, (cpu, gpu)), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=0, atol=1e-9)
