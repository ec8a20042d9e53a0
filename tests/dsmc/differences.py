"""Flows with a parameter of every kind, and their derivatives by tangents and by differences."""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import kacjax as kj
from kacjax import dsmc


class Problem(NamedTuple):
    make_flow: Callable
    output: Callable
    steps: dict
    """For each parameter, the half-width of its central difference."""
    at: dict
    options: dict


def channel(knudsen, speed, temperature, accommodation, density, acceleration):
    walls = dsmc.Wall(1.0, -speed), dsmc.Wall(temperature, speed, accommodation)
    return dsmc.poiseuille(knudsen, acceleration)._replace(walls=walls, density=density)


def in_channel(run):
    gas, walls = run.profiles, run.walls
    return {
        "shear": walls.shear_stress[0, 0],
        "heat": walls.heat_flux[0],
        "stress": gas.stress[:, 0, 1].mean(),
        "velocity": gas.velocity[:, 1].mean(),
        "density": gas.density[-5:].mean(),
        "temperature": gas.temperature.mean(),
    }


def channel_at(knudsen, speed):
    at = dict(knudsen=knudsen, speed=speed, temperature=1.5, accommodation=0.7, density=1.0)
    steps = {name: 0.12 * value for name, value in at.items()} | {"acceleration": 0.03}
    lengths = dict(steps=1500, burn_in=400 if knudsen >= 1 else 1500, dt=min(0.04, 0.2 * knudsen))
    options = lengths | dict(cells=20, particles=4000)
    return Problem(channel, in_channel, steps, at | {"acceleration": 0.0}, options)


def forced_channel(knudsen, acceleration):
    problem = channel_at(knudsen, 0.5)
    at = problem.at | {"acceleration": acceleration}
    return problem._replace(at=at, steps={"acceleration": 0.02 + 0.08 * acceleration})


def vent(density, speed, temperature, normal, tangential):
    """A reservoir that faces a hot, sliding wall of Cercignani, Lampis and Lord."""
    inlet = dsmc.Reservoir(density, (0.0, speed), temperature)
    return dsmc.Flow(
        dsmc.Gas.dimensionless(0.5), (inlet, dsmc.CLLWall(1.5, -0.5, normal, tangential))
    )


def at_vent(run):
    gas, walls = run.profiles, run.walls
    return {
        "shear": walls.shear_stress[1, 0],
        "heat": walls.heat_flux[1],
        "density": gas.density.mean(),
        "temperature": gas.temperature.mean(),
    }


VENT = Problem(
    vent,
    at_vent,
    dict.fromkeys(("density", "speed", "temperature", "normal", "tangential"), 0.1),
    dict(density=1.0, speed=0.5, temperature=1.0, normal=0.6, tangential=0.7),
    dict(steps=1500, burn_in=400, dt=0.04, cells=10, particles=2000, room=4000),
)


def tube(knudsen, density, temperature, speed):
    """A shock tube, whose left half starts in this state."""
    start = dsmc.Profiles(
        jnp.array([density, 0.6]),
        jnp.array([[speed, 0, 0], [0, 0, 0]]),
        jnp.array([temperature, 1.0]),
    )
    return dsmc.shock_tube(knudsen)._replace(start=start)


def in_tube(run):
    gas = run.profiles
    return {
        "density": gas.density[-1, 10:].mean(),
        "velocity": gas.velocity[-1, :, 0].mean(),
        "temperature": gas.temperature[-1, 10:].mean(),
        "pressure": run.walls.pressure[-1, 1],
    }


TUBE = Problem(
    tube,
    in_tube,
    dict(knudsen=0.03, density=0.15, temperature=0.15, speed=0.1),
    dict(knudsen=0.2, density=1.4, temperature=1.3, speed=0.0),
    dict(steps=24, snapshots=2, dt=0.02, cells=20, particles=8000),
)


def lid(knudsen, speed, temperature):
    return dsmc.Plane(dsmc.Gas.dimensionless(knudsen), top=dsmc.Wall(temperature, speed))


def under_lid(run):
    gas = run.profiles
    return {
        "drag": run.surfaces.shear_stress[-6:, 0].mean(),
        "heat": run.surfaces.heat_flux[-6:].mean(),
        "velocity": gas.velocity[:, -1, 0].mean(),
        "temperature": gas.temperature.mean(),
    }


LID = Problem(
    lid,
    under_lid,
    dict(knudsen=0.08, speed=0.1, temperature=0.15),
    dict(knudsen=0.5, speed=1.0, temperature=1.5),
    dict(steps=800, burn_in=200, dt=0.05, cells=6, particles=7200),
)


def duct(density, temperature):
    """Two reservoirs, and between them a plate whose sides are ten cells long."""
    corners = [(0.25, 0.25), (2.75, 0.25), (2.75, 0.75), (0.25, 0.75)]
    ends, plate = (
        (dsmc.Reservoir(density), dsmc.Reservoir(0.75)),
        dsmc.Body(corners, dsmc.Wall(temperature)),
    )
    return dsmc.Plane(dsmc.Gas.dimensionless(1.0), (3.0, 1.0), *ends, bodies=[plate])


def in_duct(run):
    return {
        "mass flow": (run.mass_flow[0] - run.mass_flow[1]) / 2,
        "drag": run.forces[0, 0],
        "heat": run.surfaces.heat_flux[-4:].mean(),
    }


DUCT = Problem(
    duct,
    in_duct,
    dict(density=0.2, temperature=0.15),
    dict(density=1.25, temperature=1.2),
    dict(steps=600, burn_in=500, dt=0.05, cells=(12, 4), particles=7600, room=14_000),
)


@cache
def _replicas(make_flow, output, **fixed):
    """Made once for each shape, so that the cases share their compiled code."""

    def tangent(key, moved, at, lengths):
        options = {"wrt": sorted(moved), "output": output} | lengths | fixed
        return dsmc.sensitivity(key, make_flow, at | moved, **options)._replace(value=None)

    def difference(key, below, above, lengths):
        both = jax.tree.map(lambda *x: jnp.stack(x), below, above)
        runs = jax.lax.map(lambda at: dsmc.run(key, make_flow(**at), **lengths, **fixed), both)
        change = jax.tree.map(lambda x: x[1] - x[0], jax.vmap(output)(runs))
        return change | {"status": runs.status.max()}

    return tangent, difference


def _split(problem):
    fixed = dict(problem.options)
    lengths = {name: fixed.pop(name) for name in ("steps", "burn_in", "dt") if name in fixed}
    return _replicas(problem.make_flow, problem.output, **fixed), lengths


def by_tangents(problem, replicas, names=None):
    """For each parameter and output, the derivative and its standard error."""
    (tangent, _), lengths = _split(problem)
    moved = {name: problem.at[name] for name in names or problem.steps}
    args = moved, problem.at, lengths
    found = kj.estimate(tangent, jax.random.key(0), replicas, args=args, on_failure="raise")
    means, errors = found.mean.gradient, found.stderr.gradient
    return {
        name: {x: np.array([means[x][n], errors[x][n]]) for x in means}
        for n, name in enumerate(sorted(moved))
    }


def by_differences(problem, name, replicas):
    """For each output, a central difference of plain runs and its standard error."""
    (_, difference), lengths = _split(problem)
    step, at = problem.steps[name], problem.at
    ends = (at | {name: at[name] + sign * step} for sign in (-1, 1))
    found = kj.estimate(
        difference, jax.random.key(1), replicas, args=(*ends, lengths), on_failure="raise"
    )
    outputs = found.mean.keys() - {"status"}
    return {x: np.array([found.mean[x], found.stderr[x]]) / (2 * step) for x in outputs}
