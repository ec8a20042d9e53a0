"""Variance reduction in a plane, and with reservoirs."""

import math

import jax
import numpy as np
import pytest

from benchmarks.gpu.replay import as_on_gpu
from kacjax import dsmc
from kacjax.dsmc import CLLWall, Flow, Gas, Reservoir, Vacuum, Wall
from kacjax.dsmc.plane.measures import drag_coefficient, free_molecular_drag
from tests.dsmc.planes import KEY, replicas
from tests.helpers import assert_agrees, assert_mean

pytestmark = pytest.mark.usefixtures("x64")
ROOT_PI = math.sqrt(math.pi)


def lid_drag(count, speed, steps, **options):
    found = replicas(count, dsmc.cavity(1.0, speed), steps, burn_in=40, cells=6, dt=0.1, **options)
    drag = -found.surfaces.shear_stress[:, -6:, 0].mean(axis=1) / speed
    return drag.mean(), drag.std(ddof=1) / math.sqrt(count)


@pytest.mark.long
def test_cavity_drag_agrees_with_plain_dsmc_and_is_linear():
    plain, plain_error = lid_drag(24, 0.2, 600, particles=7200)
    slow, slower = (
        lid_drag(16, speed, 120, particles=3600, variance_reduction=True) for speed in (1e-3, 1e-6)
    )
    assert_agrees(slow[0], math.hypot(slow[1], plain_error), plain, resolves=0.035 * plain)
    assert_agrees(slower[0], math.hypot(slow[1], slower[1]), slow[0], resolves=0.035 * plain)


@pytest.mark.slow
def test_a_slow_free_stream_drags_a_cylinder():
    """It has reservoirs, cut cells and cells with no gas."""
    plane = dsmc.cylinder(math.inf, 1e-3, segments=24, reach=0.75)
    found = replicas(
        16, plane, 100, burn_in=40, cells=6, particles=2500, dt=0.1, variance_reduction=True
    )
    drag = np.array([drag_coefficient(plane, forces) for forces in found.forces])
    assert_mean(drag / free_molecular_drag(1e-3, 1.0), 1, resolves=0.03)
    assert_mean(found.mass_flow.sum(axis=1) / 1e-3, 0, resolves=0.1)
    assert not found.profiles.density[:, 2:4, 2:4].any() and not found.counts.failed_cells.any()


@pytest.mark.long
def test_a_cylinder_with_collisions_agrees_with_plain_dsmc():
    def drag(count, speed, steps, **options):
        plane = dsmc.cylinder(0.5, speed, segments=24, reach=1.0)
        found = replicas(count, plane, steps, burn_in=100, cells=10, dt=0.08, **options)
        force = found.forces[:, 0, 0] / speed
        return force.mean(), force.std(ddof=1) / math.sqrt(count)

    plain = drag(24, 0.15, 3000, particles=8000)
    reduced = drag(16, 1e-3, 200, particles=8100, variance_reduction=True)
    assert_agrees(reduced[0], math.hypot(plain[1], reduced[1]), plain[0], 0.025 * plain[0])


@pytest.mark.long
def test_a_small_difference_between_reservoirs_drives_its_exact_flow():
    """A uniform stream is a solution, whatever the collisions."""
    stream = Reservoir(1 + 1e-4, (2e-4, -1e-4), 1 - 3e-4)
    flow = Flow(Gas.dimensionless(1.0), (stream, stream))
    found = replicas(16, flow, 600, burn_in=300, cells=4, dt=0.1, variance_reduction=True)
    assert_mean(found.mass_flow / 4e-4, [1, -1], resolves=0.05)
    assert_mean((found.profiles.density - 1) / 1e-4, 1, resolves=0.1)
    assert_mean((found.profiles.temperature - 1) / 1e-4, -3, resolves=0.1)


@pytest.mark.long
def test_weights_pass_through_cll_walls():
    walls = CLLWall(None, -1e-3, 0.4, 0.6), CLLWall(None, 1e-3, 0.4, 0.6)
    flow = Flow(Gas.dimensionless(math.inf), walls)
    found = replicas(48, flow, 50, burn_in=50, cells=4, dt=0.25, variance_reduction=True)
    stress = found.walls.shear_stress[..., 0] @ np.array([0.5, -0.5]) / 1e-3
    assert_mean(stress, 2 / ROOT_PI * 0.6 / (2 - 0.6), resolves=0.04)


@pytest.mark.long
def test_a_gpu_agrees_to_rounding():
    plane = dsmc.cylinder(1.0, 0.01, segments=8, reach=0.75)
    state = dsmc.init(KEY, plane, cells=6, particles=2500, dt=0.1, variance_reduction=True)

    def one(key):
        return dsmc.run(key, plane, 10, burn_in=0, sample_every=2, state=state)

    cpu, gpu = jax.jit(one)(KEY), as_on_gpu(one)(KEY)
    assert cpu.status == 0
    for ours, theirs in zip(*map(jax.tree.leaves, (cpu, gpu)), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=0, atol=1e-9)


def test_flows_far_from_equilibrium_are_refused():
    gas = Gas.dimensionless(1.0)
    for flow, message in [
        (Flow(gas, (Reservoir(), Vacuum())), "Vacuum"),
        (Flow(gas, (Reservoir(), Reservoir(0.5))), "a reservoir is too far"),
        (dsmc.cylinder(1.0, 0.5, reach=1.0), "a reservoir is too far"),
        (dsmc.cavity(1.0, 0.5), "walls are too far"),
        (dsmc.Plane(gas, top=Wall(lambda position, t: 1 + position[0])), "walls are too far"),
    ]:
        with pytest.raises(ValueError, match=message):
            dsmc.init(KEY, flow, variance_reduction=True)
    with pytest.raises(ValueError, match="thinnest cell"):
        dsmc.init(KEY, dsmc.cavity(1.0, 0.1), cells=10, particles=5000, variance_reduction=True)
