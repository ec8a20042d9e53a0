import jax
import jax.numpy as jnp
import numpy as np
import pytest

from kacjax import Status
from kacjax.closure import generate, maxent, reweight, wasserstein
from kacjax.closure.dual import Dual
from kacjax.closure.minimum import minimise
from kacjax.closure.newton import NEWTON
from kacjax.closure.points import Points
from tests.closure.oracles import standard

pytestmark = pytest.mark.usefixtures("x64")
MOMENTS = np.array([0.3, 1.2, 1.1, 3.3])
V = np.linspace(-3, 3, 30)


def fifth(solution):
    return solution.expect(lambda v: v**5)


def differences(function, x, step=1e-4):
    """Central, so with an error of order step^2 + solver tolerance / step."""
    return np.array(
        [(function(x + d) - function(x - d)) / (2 * step) for d in step * np.eye(x.size)]
    )


def with_prior(x):
    return fifth(maxent(x[:4], log_prior=lambda v: x[4] * jnp.sin(v) - v**2 / 2))


def with_transport(x):
    return fifth(wasserstein(x[:4], alpha=x[4], c0=x[5] / 100))


def with_particles(x):
    return reweight(V * x[4], x[:4], weights=jnp.exp(-x[5] * V**2)).weights @ V**5 / 30


@pytest.mark.slow
def test_one_bad_problem_leaves_the_others_and_their_gradients_alone():
    batch = standard((0.5, 2.5), (0, 0.5), (0, 5), (np.nan, 3), (2.1, 5.46))

    def loss(shared, batch):
        values, status = jax.vmap(lambda m: (fifth(s := maxent(m + shared)), s.status))(batch)
        return jnp.where(status == 0, values, 0).sum(), status

    (shared, each), status = jax.jit(jax.grad(loss, (0, 1), has_aux=True))(0.0, batch)
    assert status.tolist() == [
        0,
        Status.UNREALIZABLE,
        Status.NO_SOLUTION,
        Status.INVALID_ARGUMENT,
        0,
    ]
    assert not each[1:4].any()
    expected = [differences(lambda m: fifth(maxent(m)), batch[n]) for n in (0, 4)]
    np.testing.assert_allclose(each[::4], expected, rtol=1e-4, atol=1e-4)
    np.testing.assert_allclose(shared, each.sum(), rtol=1e-10)


@pytest.mark.long(but=["with_prior"])
@pytest.mark.parametrize("function", [with_prior, with_transport, with_particles])
def test_both_modes_match_finite_differences_to_second_order(function):
    x = np.append(MOMENTS, [0.9, 0.6])
    both = jax.jit(jax.value_and_grad(function))
    gradient = both(x)[1]
    np.testing.assert_allclose(gradient, differences(lambda x: both(x)[0], x), rtol=1e-4, atol=1e-5)
    forward, hessian = jax.jit(lambda x: jax.jacfwd(jax.value_and_grad(function))(x))(x)
    np.testing.assert_allclose(forward, gradient, rtol=1e-8, atol=1e-10)
    np.testing.assert_allclose(hessian, differences(lambda x: both(x)[1], x), rtol=1e-3, atol=1e-4)


@pytest.mark.long
def test_reverse_over_reverse_gives_a_gaussian_its_closed_form():
    second = jax.jit(jax.grad(jax.grad(lambda m2: maxent(jnp.array([0, m2])).multipliers[1])))
    np.testing.assert_allclose(second(2.0), -1 / 8, rtol=1e-7)


@pytest.mark.long
def test_a_far_peak_is_found_and_differentiated_in_a_batch():
    batch = standard((0.5, 2.5), (0, 5), (0.05, 4))
    values, gradients = jax.vmap(jax.value_and_grad(lambda m: fifth(maxent(m))))(batch)
    assert np.isnan(values[1]) and not gradients[1].any()
    # m5 goes as 1 / m3, so a step of 1e-4 leaves a relative error of (1e-4 / 0.05)^2.
    expected = differences(lambda m: fifth(maxent(m)), batch[2])
    np.testing.assert_allclose(gradients[2], expected, rtol=1e-4)


def test_a_newton_step_makes_one_pass_of_exp():
    def solve(features):
        dual = Dual(Points(features, jnp.zeros((1, 77)), jnp.ones(1)), jnp.ones(1))
        return minimise(dual.value, jnp.zeros(4), NEWTON, lambda now: now.steps < 5).gradient

    text = jax.jit(jax.vmap(solve)).lower(np.ones((3, 4, 77))).compile().as_text()
    assert text.count(" exponential(") == 1


def test_a_gradient_stores_no_iterations():
    def text(limit):
        gradient = jax.grad(lambda m: fifth(maxent(m, max_steps=limit)))
        return str(jax.make_jaxpr(gradient)(MOMENTS))

    assert "[98765" not in text(98765) and "98765" in text(98765)


def test_derivatives_that_would_mislead_raise():
    with pytest.raises(ValueError, match="support"):
        jax.eval_shape(jax.grad(lambda b: fifth(maxent(MOMENTS, support=(-5, b)))), 5.0)
    with pytest.raises(ValueError, match="generate"):
        jax.grad(lambda m: generate(jax.random.key(0), m, 50).velocities[0])(MOMENTS)
