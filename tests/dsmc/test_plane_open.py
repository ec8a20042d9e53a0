"""Reservoirs, room, and the new ends of a flow in one dimension."""

import math

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import kacjax as kj
from kacjax import dsmc
from kacjax.dsmc import CLLWall, Flow, Gas, Mirror, Periodic, Reservoir, Vacuum, Wall, inflow
from kacjax.dsmc.checked import as_flow
from kacjax.dsmc.region import Side
from tests.dsmc.planes import KEY, replicas
from tests.helpers import assert_agrees, assert_law, assert_mean

ROOT_PI = math.sqrt(math.pi)
FREE = Gas.dimensionless(math.inf)


def crossing(z, s):
    """The flux, over n c, of molecules whose normal speed is above z c."""
    return (np.exp(-((z - s) ** 2)) / ROOT_PI + s * special.erfc(z - s)) / 2


@pytest.mark.parametrize("s", [-1.2, 0.0, 0.7, 6.0])
def test_entrants_have_the_law_and_the_rate_of_a_drifting_maxwellian(s):
    size, reservoir = 200_000, Reservoir(1.5, np.array([-2 * s, 0.5, -1]), 4.0)
    sides = [Side(1, 0.25, 0.75)]
    inlets = inflow.inlets_of(FREE, [reservoir], sides, np.float32)
    seed, queue = (jnp.uint32(1), jnp.uint32(2)), inflow.Queue(jnp.array([size]))
    new = inflow.entrants(seed, inlets, sides, queue, jnp.arange(size))
    enters, rate = np.asarray(new.enters), float(inlets.candidate_rate[0])
    error = rate * max(enters.std(), 1e-3) / math.sqrt(size)
    assert_agrees(rate * enters.mean(), error, 1.5 * 2 * 0.5 * crossing(0, s))
    v = np.asarray(new.velocity)[enters]
    assert_law(v[:, 0] / 2, lambda z: 1 - crossing(z, s) / crossing(0, s))
    for column, mean in ((1, 0.5), (2, -1)):
        assert_law((v[:, column] - mean) / 2**0.5, special.ndtr)
    assert_law(np.asarray(new.place)[enters], lambda y: 2 * y - 0.5)


@pytest.mark.long
def test_free_effusion_into_a_vacuum():
    flow = Flow(FREE, (Reservoir(2.0, temperature=1.5), Vacuum()), 0.05)
    found = replicas(32, flow, 1000, burn_in=3000, cells=4, particles=2000, dt=0.02)
    assert isinstance(found, dsmc.OpenRun)
    flux = 2 * 2.0 * 1.5**0.5 * crossing(0, 0)
    assert_mean(found.mass_flow / flux, [1, -1], resolves=0.002)
    assert_mean(found.profiles.density, 1, resolves=0.02)
    assert_mean(found.walls.pressure, 1.5, resolves=0.005)
    assert_mean(found.walls.heat_flux / (1.5 * flux), [-1, 1], resolves=0.004)


@pytest.mark.long
def test_free_molecular_couette_flow_between_cll_walls():
    sigma, alpha = 0.6, 0.3
    walls = CLLWall(0.8, -0.5, alpha, sigma), CLLWall(0.8, 0.5, alpha, sigma)
    flow = Flow(FREE, walls, temperature=0.8)
    found = replicas(32, flow, 1000, burn_in=500, cells=4, particles=2000, dt=0.1)
    assert isinstance(found, dsmc.Run)
    stress = sigma / (2 - sigma) * 0.8**0.5 / ROOT_PI
    assert_mean(found.walls.shear_stress[..., 0], [stress, -stress], resolves=0.004)
    assert_mean(found.walls.pressure, 0.8, resolves=0.01)


@pytest.mark.long
def test_a_wall_that_oscillates_in_one_dimension():
    """Until its own molecules return, it is struck by gas at rest, and feels -u / sqrt(pi)."""
    flow = Flow(FREE, (Wall(velocity=lambda x, t: jnp.sin(math.pi * t)), Reservoir()))
    found = replicas(32, flow, 40, snapshots=4, cells=4, particles=20_000, dt=0.05)
    mean_speed = 2 / math.pi * np.array([1, 1, -1, -1])
    assert_mean(found.walls.shear_stress[:, :, 0, 0], -mean_speed / ROOT_PI, resolves=0.015)


@pytest.mark.slow
def test_running_out_of_room_is_a_status_with_its_remedy():
    """A stream fills a tube that is closed at the far end, to 3.6 times its first density."""
    flow = Flow(FREE, (Reservoir(velocity=(1.0, 0.0)), Wall()))
    grid = {"cells": 4, "particles": 1000, "dt": 0.1}
    roomy = dsmc.init(KEY, flow, **grid)
    found = dsmc.run(KEY, flow, 200, burn_in=400, state=roomy)
    returned = crossing(0, 1.0) / crossing(0, 0) / 2
    assert found.status == 0
    assert found.profiles.density.mean() == pytest.approx(special.ndtr(2**0.5) + returned, rel=0.05)
    cramped = roomy._replace(share=roomy.share / 3)
    found = dsmc.run(KEY, flow, 200, burn_in=400, state=cramped)
    assert found.status == kj.Status.OUT_OF_ROOM and np.isnan(found.mass_flow).all()
    assert "`room`" in kj.Status.OUT_OF_ROOM.message
    with pytest.raises(ValueError, match="room must be at least 1000"):
        dsmc.init(KEY, flow, room=999, **grid)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:A (cell|step) is")
@pytest.mark.parametrize("knudsen", [0.3, math.inf])
def test_the_default_room_holds_gas_that_piles_up(knudsen):
    gas, stream = Gas.dimensionless(knudsen), Reservoir(velocity=(4.0, 0.0))
    flows = [
        Flow(gas, (stream, Wall(0.3))),
        Flow(gas, (Reservoir(), Wall(0.2))),
        Flow(gas, (Reservoir(velocity=(2.0, 0.0)), Reservoir(velocity=(-2.0, 0.0)))),
        dsmc.Plane(gas, (4.0, 1.0), stream, Vacuum()),
        dsmc.Plane(gas, (4.0, 1.0), stream, stream),
        dsmc.cylinder(knudsen, 4.0, reach=1.0),
    ]
    for flow in flows:
        assert dsmc.run(KEY, flow, 600, burn_in=0, cells=20, particles=2000, dt=0.02).status == 0


def test_plain_ends_keep_the_faster_geometry_and_odd_ones_are_refused():
    gas = Gas.dimensionless(1.0)
    mirrored, _ = as_flow(Flow(gas, (Mirror(), Wall())))
    assert mirrored.boundaries is None and list(mirrored.walls.accommodation) == [0, 1]
    assert as_flow(Flow(gas, (Periodic(), Periodic())))[0].walls is None
    for walls, message in [
        ((Periodic(), Wall()), "face each other"),
        ((Wall(), "open"), "walls must be two"),
        ((Reservoir(-1.0), Wall()), "density of the left end"),
        ((Wall(), Wall(lambda x, t: -x)), "temperature must be finite and positive"),
    ]:
        with pytest.raises(ValueError, match=message):
            dsmc.init(KEY, Flow(gas, walls))
