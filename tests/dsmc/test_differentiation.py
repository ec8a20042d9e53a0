"""JAX's own derivatives of a run, and what they refuse."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import kacjax as kj
from kacjax import dsmc

KEY = jax.random.key(0)
SMALL = dict(burn_in=0, cells=3, particles=600, dt=0.05)


def heated(temperature, push):
    """Its force closes over a parameter."""
    walls = dsmc.Wall(), dsmc.Wall(temperature)
    return dsmc.Flow(dsmc.Gas.dimensionless(1.0), walls, force=lambda x, t: (0.0, push * x, 0.0))


def loss(run):
    return run.walls.heat_flux[0] + (run.profiles.velocity[:, 1] ** 2).sum()


def of_parameters(x, flow=heated):
    return loss(dsmc.run(KEY, flow(*x), 30, **SMALL))


@pytest.mark.slow
def test_grad_and_jvp_are_the_sensitivity_and_leave_the_value_alone():
    at = {"temperature": 1.5, "push": 0.3}
    wanted = dsmc.sensitivity(KEY, heated, at, 30, wrt=list(at), output=loss, **SMALL)
    x, along = jnp.array(list(at.values())), jnp.array([2.0, -1.0])
    value, gradient = jax.value_and_grad(of_parameters)(x)
    assert (wanted.gradient != 0).all()
    np.testing.assert_allclose(gradient, wanted.gradient, rtol=1e-3)
    change = jax.jvp(of_parameters, (x,), (along,))[1]
    np.testing.assert_allclose(change, (gradient * along).sum(), rtol=1e-4)
    np.testing.assert_allclose([value, wanted.value], of_parameters(x), rtol=1e-4)


@pytest.mark.long
@pytest.mark.parametrize(
    "transform",
    [
        lambda f: jax.jit(jax.jacfwd(f)),
        lambda f: jax.grad(jax.jit(f)),
        lambda f: lambda x: jax.vmap(jax.grad(f))(jnp.stack([x, 2 * x]))[0],
        lambda f: lambda x: jax.grad(lambda y: jax.vmap(f)(y).sum())(jnp.stack([x, 2 * x]))[0],
        lambda f: lambda x: jax.grad(lambda y: jax.lax.map(f, y).sum())(jnp.stack([x, 2 * x]))[0],
    ],
    ids=["jit of jacfwd", "grad of jit", "vmap of grad", "grad of vmap", "grad of map"],
)
def test_derivatives_compose_with_other_transforms(transform, x64):
    x = jnp.array([1.5, 0.3])
    np.testing.assert_allclose(transform(of_parameters)(x), jax.grad(of_parameters)(x), rtol=1e-6)


@pytest.mark.long
def test_float32_holds_derivatives_in_si_units():
    def argon(density, diameter, speed):
        walls = dsmc.Wall(velocity=-speed), dsmc.Wall(velocity=speed)
        return dsmc.Flow(dsmc.Gas(6.63e-26, diameter, 0.81), walls, 5e-5, density, 300.0)

    at = {"density": 5e22, "diameter": 4.11e-10, "speed": 300.0}
    options = dict(wrt=list(at), output=lambda run: run.walls.shear_stress[0, 0], dtype="float32")
    options |= dict(cells=10, dt=1e-8, burn_in=200)
    found = kj.estimate(lambda key: dsmc.sensitivity(key, argon, at, 1000, **options), KEY, 16)
    by_density, by_diameter, _ = found.mean.gradient * list(at.values()) / found.mean.value
    errors = found.stderr.gradient * list(at.values()) / found.mean.value
    # The stress is the density times a function of n d^2.
    assert abs(by_density - 1 - by_diameter / 2) < 4.5 * (errors[0] + errors[1] / 2) < 0.1
    assert by_diameter < -0.3


def _gas(**fields):
    return dsmc.couette(1.0)._replace(gas=dsmc.Gas.dimensionless(1.0)._replace(**fields))


def _wedge(height):
    body = dsmc.Body([(0.3, 0.3), (0.7, 0.3), (0.5, height)])
    return dsmc.Plane(dsmc.Gas.dimensionless(1.0), bodies=[body])


UNSUPPORTED = {
    "molecular mass": lambda x: _gas(mass=x),
    "alpha": lambda x: _gas(alpha=1 + x),
    "the length": lambda x: dsmc.couette(1.0)._replace(length=x),
    "vertex|shape": _wedge,
    "size|shape": lambda x: dsmc.Plane(dsmc.Gas.dimensionless(1.0), (x, 1.0)),
}


@pytest.mark.filterwarnings("ignore:A cell is")
@pytest.mark.parametrize("cause", UNSUPPORTED)
def test_what_has_no_derivative_is_refused_by_name(cause):
    make, options = UNSUPPORTED[cause], dict(cells=2, particles=800, dt=0.05, burn_in=0)

    def density(x):
        return dsmc.run(KEY, make(x), 4, **options).profiles.density.sum()

    with pytest.raises(ValueError, match=cause):
        jax.eval_shape(jax.grad(density), 0.6)
    with pytest.raises(ValueError, match=cause):
        dsmc.sensitivity(KEY, lambda x: make(x), {"x": 0.6}, 4, wrt="x", **options)


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ({"wrt": "speed"}, "each name in wrt"),
        ({"wrt": []}, "one or more distinct"),
        ({"wrt": "accommodation"}, "accommodation must be above 0 and below 1"),
        ({"particles": 200}, "at least 100 particles"),
        ({"variance_reduction": True}, "needs none"),
        ({"resample_every": 5}, "resampling"),
    ],
)
def test_bad_requests_are_refused(given, cause):
    def make(knudsen, accommodation):
        return dsmc.couette(knudsen)._replace(walls=(dsmc.Wall(accommodation=accommodation),) * 2)

    at = {"knudsen": 1.0, "accommodation": 1.0}
    with pytest.raises(ValueError, match=cause):
        dsmc.sensitivity(KEY, make, at, 4, **{"wrt": "knudsen", **SMALL, **given})


def test_a_derivative_in_the_time_step_is_refused():
    def one(dt):
        return loss(dsmc.run(KEY, dsmc.couette(1.0), 4, **SMALL | {"dt": dt}))

    with pytest.raises(ValueError, match="with respect to dt"):
        jax.eval_shape(jax.grad(one), 0.05)


@pytest.mark.slow
def test_a_second_derivative_is_refused():
    with pytest.raises(ValueError, match="but for the first derivatives"):
        jax.eval_shape(jax.hessian(of_parameters), jnp.array([1.5, 0.3]))


def _switched(time):
    return dsmc.couette(1.0)._replace(force=lambda x, t: (0.0, jnp.where(t < time, time, 0), 0.0))


@pytest.mark.parametrize(
    ("make", "at", "cause"),
    [(_switched, 0.1, "time of a jump"), (lambda x: _gas(diameter=x), 0.0, "the diameter must be")],
)
def test_a_derivative_that_would_be_a_false_zero_is_refused(make, at, cause):
    with pytest.raises(ValueError, match=cause):
        dsmc.sensitivity(KEY, lambda x: make(x), {"x": at}, 4, wrt="x", **SMALL)


def test_a_state_has_no_derivative_and_forgets_its_start():
    flow = dsmc.shock_tube(1.0)
    state = dsmc.init(KEY, flow, cells=4, particles=800)
    at = {"knudsen": 1.0, "density_difference": 0.5}
    with pytest.raises(ValueError, match="the start, once a state is given"):
        dsmc.sensitivity(KEY, dsmc.shock_tube, at, 4, wrt="density_difference", state=state)

    def pushed(x):
        return dsmc.step(KEY, flow._replace(force=lambda _, t: (x, 0.0, 0.0)), state)[0].velocities

    def hastened(x):
        return dsmc.step(KEY, flow, state._replace(velocities=x * state.velocities))[0].velocities

    for function, name in ((pushed, "a flow"), (hastened, "a state")):
        with pytest.raises(ValueError, match=f"with respect to {name}"):
            jax.eval_shape(jax.jacfwd(function), 1.0)


def test_a_derivative_in_a_strong_force_is_refused():
    at = {"knudsen": 10.0, "acceleration": 0.3}
    with pytest.raises(ValueError, match="for a derivative in the force, the speed"):
        dsmc.sensitivity(KEY, dsmc.poiseuille, at, wrt="acceleration")
