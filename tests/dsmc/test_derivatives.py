"""The derivatives of a flow, against closed forms, tables and differences of plain runs."""

import math
from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import kacjax as kj
from kacjax import dsmc
from kacjax.studies.hard_spheres import TABLES
from tests.dsmc import differences
from tests.dsmc.differences import by_differences, by_tangents, channel_at
from tests.dsmc.reference import CASES, assert_matches
from tests.helpers import SIGMAS, assert_agrees

KEY = jax.random.key(0)


def _plates(knudsen, speed, temperature, accommodation, density):
    walls = dsmc.Wall(1.0, -speed), dsmc.Wall(temperature, speed, accommodation)
    return dsmc.Flow(dsmc.Gas.dimensionless(knudsen), walls, density=density)


_PLATES = ("speed", "temperature", "accommodation", "density")


def _on_first_plate(key, at, steps, burn_in, dt):
    def output(run):
        return jnp.stack([run.walls.shear_stress[0, 0], run.walls.heat_flux[0]])

    options = dict(burn_in=burn_in, dt=dt, cells=5, particles=1500, output=output)
    return dsmc.sensitivity(key, _plates, at, steps, wrt=_PLATES, **options)


def _free_molecular(speed, temperature, accommodation, density):
    """A share of one of the two streams has the second wall's state, and the rest the first's."""
    slowness = 2 - accommodation + accommodation / jnp.sqrt(temperature)
    from_second = accommodation * density / (math.sqrt(math.pi) * slowness)
    return from_second * jnp.stack([4 * speed, 2 * (temperature - 1) + 4 * speed**2])


def test_free_molecular_derivatives_are_exact():
    at = dict(zip(_PLATES, (0.5, 1.5, 0.7, 1.2), strict=True))
    found = kj.estimate(_on_first_plate, KEY, 24, args=(at | {"knudsen": 1e9}, 1000, 2000, 0.2))
    exact = np.transpose(jax.jacfwd(_free_molecular, range(4))(*at.values()))
    assert_agrees(found.mean.gradient, found.stderr.gradient, exact, resolves=0.03)


def test_the_derivative_at_rest_is_the_linear_coefficient():
    at = dict(zip(_PLATES, (0.0, 1.0, 1 - 1e-6, 1.0), strict=True)) | {"knudsen": 1.128}
    found = kj.estimate(_on_first_plate, KEY, 24, args=(at, 1000, 200, 0.05))
    mean, stderr = found.mean.gradient, found.stderr.gradient
    assert_matches(mean[0, 0], stderr[0, 0], TABLES["couette"][1.128])
    assert_matches(2 * mean[1, 1], 2 * stderr[1, 1], TABLES["fourier"][1.128])


_DRIVES = {
    "couette": ("wall_speed", lambda gas: -gas.stress[:, 0, 1].mean()),
    "fourier": ("wall_temperature_difference", lambda gas: -2 * gas.heat_flux[:, 0].mean()),
    "poiseuille": ("acceleration", lambda gas: gas.velocity[:, 1].mean() / 2),
}


@cache
def _at_rest(case, cells, particles):
    name, of_gas = _DRIVES[case]
    options = dict(wrt=name, output=lambda run: of_gas(run.profiles), dtype="float32")
    options |= dict(cells=cells, particles=particles * cells)
    return lambda key, knudsen: dsmc.sensitivity(
        key, getattr(dsmc, case), {"knudsen": knudsen, name: 0.0}, **options
    )


@pytest.mark.long(but=["poiseuille-0.9027-0.7533"])
@pytest.mark.parametrize(("case", "knudsen", "published"), CASES)
def test_the_hard_sphere_tables_in_float32(case, knudsen, published):
    one = _at_rest(case, 24 if knudsen > 0.2 else 40, 200)
    found = kj.estimate(one, KEY, 8, args=(knudsen,))
    assert_matches(found.mean.gradient[0], found.stderr.gradient[0], published)


@pytest.mark.long
def test_the_flow_by_heat_and_the_heat_by_flow_obey_onsagers_relation():
    """A short channel between reservoirs. The left one has this pressure and temperature."""

    def channel(pressure, temperature):
        ends = dsmc.Reservoir(pressure / temperature, temperature=temperature), dsmc.Reservoir()
        return dsmc.Plane(dsmc.Gas.dimensionless(0.5), (2.0, 1.0), *ends)

    def flows(run):
        """Of molecules, and of heat: the energy less the enthalpy. Both enter at the left."""
        molecules = run.mass_flow[0] / channel(1, 1).gas.mass
        return jnp.stack([molecules, -run.surfaces.heat_flux[:4].mean() - 2.5 * molecules])

    def one(key):
        at = {"pressure": 1.0, "temperature": 1.0}
        options = dict(cells=(8, 4), particles=6400, dt=0.05, burn_in=400, output=flows)
        return dsmc.sensitivity(key, channel, at, 4000, wrt=list(at), **options).gradient

    samples = np.array(kj.replicate(one, KEY, 16))
    by_heat, by_flow = samples[:, 0, 1], samples[:, 1, 0]
    stderr = (by_heat - by_flow).std(ddof=1) / 4
    assert by_heat.mean() < 0  # Gas creeps towards the heat.
    assert_agrees(by_heat.mean(), stderr, by_flow.mean(), resolves=-0.15 * by_heat.mean())


PROBLEMS = {
    "Kn=1,U=0.5": (channel_at(1.0, 0.5), 12, 48),
    "Kn=1,U=2": (channel_at(1.0, 2.0), 12, 48),
    "Kn=10,U=2": (channel_at(10.0, 2.0), 12, 48),
    "Kn=0.1,U=1": (channel_at(0.1, 1.0), 6, 16),
    "forced,Kn=1": (differences.forced_channel(1.0, 0.5), 12, 48),
    "forced,Kn=10": (differences.forced_channel(10.0, 0.05), 12, 48),
    "body": (differences.DUCT, 12, 24),
    "reservoir": (differences.VENT, 16, 48),
    "start": (differences.TUBE, 200, 1000),
    "cavity": (differences.LID, 16, 48),
}


@pytest.mark.long
@pytest.mark.parametrize("case", PROBLEMS)
def test_derivatives_are_within_two_percent_of_central_differences(case):
    problem, replicas, pairs = PROBLEMS[case]
    for name, ours in by_tangents(problem, replicas).items():
        theirs, resolved = by_differences(problem, name, pairs), []
        for output, (value, stderr) in ours.items():
            wanted, noise = theirs[output][0], SIGMAS * math.hypot(stderr, theirs[output][1])
            print(f"{case} {output} by {name}: {value:.4f} {stderr:.4f}", theirs[output].round(4))
            assert abs(value - wanted) <= 0.02 * abs(wanted) + noise, (name, output, value, wanted)
            resolved.append(noise < abs(wanted))
        assert any(resolved), f"a derivative of 0 in {name} would pass"


@pytest.mark.filterwarnings("ignore:A cell is")
@pytest.mark.long
@pytest.mark.parametrize("knudsen", [0.1, 1.0, 10.0])
def test_the_spread_stays_bounded_over_20000_steps(knudsen):
    at = dict(zip(_PLATES, (2.0, 1.5, 0.7, 1.0), strict=True)) | {"knudsen": knudsen}
    options = dict(wrt=list(at), burn_in=0, cells=20, particles=3000, dt=min(0.02, 0.1 * knudsen))
    one = jax.jit(partial(dsmc.sensitivity, KEY, _plates, at, **options))
    early, late = one(4000), one(20_000)
    assert late.status == 0 and (late.spread < 1.5 * early.spread).all()


def _stress(run):
    return {"stress": -run.profiles.stress[:, 0, 1].mean()}


@pytest.mark.filterwarnings("ignore:A cell is")
@pytest.mark.long
def test_the_bias_falls_as_particles_are_added():
    """With only two cells there are few particles in all, and their bias is large enough to see."""

    def derivative(per_cell, replicas):
        options = dict(steps=4000, burn_in=200, dt=0.1, cells=2, particles=2 * per_cell)
        at = {"knudsen": 0.3, "wall_speed": 0.0}
        problem = differences.Problem(dsmc.couette, _stress, {"wall_speed": None}, at, options)
        return by_tangents(problem, replicas)["wall_speed"]["stress"]

    few, more, most = derivative(100, 192), derivative(400, 96), derivative(3200, 12)
    print("bias", few, more, most)
    assert abs(few[0] - most[0]) > SIGMAS * math.hypot(few[1], most[1])
    assert abs(more[0] - most[0]) < abs(few[0] - most[0]) / 2


@pytest.mark.slow
def test_a_force_across_a_gap_has_a_derivative_only_at_equilibrium():
    def by_quarters(run):
        return run.profiles.density.reshape(4, -1).mean(axis=1)

    def falling(gravity, speed):
        return dsmc.couette(1.0, speed)._replace(force=lambda x, t: (-gravity, 0.0, 0.0))

    def one(key, speed):
        options = dict(wrt="gravity", output=by_quarters, cells=20, dt=0.04)
        at = {"gravity": 0.0, "speed": speed}
        return dsmc.sensitivity(key, falling, at, 600, burn_in=300, **options)

    found = kj.estimate(one, KEY, 16, args=(0.0,))
    barometric = -2 * ((np.arange(4) + 0.5) / 4 - 0.5)
    assert_agrees(found.mean.gradient[:, 0], found.stderr.gradient[:, 0], barometric, resolves=0.1)
    with pytest.raises(kj.ReplicaError, match="NO_DERIVATIVE"):
        kj.estimate(one, KEY, 16, args=(0.5,), on_failure="raise")


@pytest.mark.long
def test_tangents_diverge_without_smoothing_and_that_is_reported():
    at = {"knudsen": 0.1, "wall_speed": 0.5}
    found = dsmc.sensitivity(KEY, dsmc.couette, at, 500, wrt="wall_speed", smoothing=False)
    assert found.status == kj.Status.WEIGHTS_UNSTABLE
    assert np.isnan(found.gradient.profiles.density).all()
