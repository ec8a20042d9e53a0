import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate

from kacjax import diffusion
from kacjax.diffusion.abramowitz import TABLE_ERROR, abramowitz
from tests.diffusion.reference import DENSITY, FLUX, POSITIONS, WIDTHS


def by_quadrature(order, x):
    def integrand(s):
        return np.exp((order + 1) * s - np.exp(2 * s) - x * np.exp(-s))

    cuts = np.arange(-40, 4, 2)
    return sum(integrate.quad(integrand, a, a + 2, epsabs=1e-16)[0] for a in cuts)


@pytest.mark.parametrize("width", WIDTHS)
def test_the_solution_matches_the_reference_to_its_last_digit(width):
    exact = diffusion.solve(width, POSITIONS)
    np.testing.assert_allclose(exact.flux, FLUX[width], rtol=0, atol=5.1e-8)
    np.testing.assert_allclose(exact.density, DENSITY[width], rtol=0, atol=5.1e-8)


@given(st.floats(-8, 8), st.floats(0, 1))
def test_the_solution_is_symmetric_and_meets_its_walls(power, x):
    exact = diffusion.solve(10**power, [0, x, 1 - x, 1])
    assert exact.density[1] + exact.density[2] == pytest.approx(2, abs=1e-9)
    assert exact.forward[1] + exact.backward[2] == pytest.approx(1, abs=1e-9)
    assert exact.forward[0] == pytest.approx(1, abs=1e-9) and exact.backward[3] == 0
    assert 0 < exact.flux[0] < 1 and exact.density[0] > exact.density[3] > 0


def test_the_limits_are_free_flight_and_diffusion_with_slip():
    # One collision, of chance √π l, turns back half the molecules. 1.016191 is BGK's viscous slip.
    assert (1 - diffusion.solve(1e-6).flux) / 1e-6 == pytest.approx(np.sqrt(np.pi) / 2, rel=1e-4)
    assert np.sqrt(np.pi) / diffusion.solve(200).flux == pytest.approx(202.032382, abs=2e-6)


@pytest.mark.slow
def test_a_traced_solution_has_the_derivative_of_the_concrete_one(dtype):
    value, slope = jax.value_and_grad(lambda w: diffusion.solve(w, 0.9).density)(dtype.type(1))
    above, below = (diffusion.solve(1 + h, 0.9).density for h in (1e-4, -1e-4))
    assert value == pytest.approx(DENSITY[1.0][4], abs=1e-6)
    assert slope == pytest.approx((above - below) / 2e-4, abs=1e-5)
    assert np.isnan(jax.jit(diffusion.solve)(1.0, 1.5)).all()


def test_abramowitz_functions_match_quadrature(dtype):
    x, orders = np.geomspace(1e-12, 2000, 41).astype(dtype), (-1, 0, 1, 2)
    values = jax.jit(lambda x: [abramowitz(order, x) for order in orders])(x)
    exact = [[by_quadrature(order, float(point)) for point in x] for order in orders]
    tolerance = max(2 * np.finfo(dtype).eps, TABLE_ERROR)
    np.testing.assert_allclose(values, exact, rtol=tolerance, atol=tolerance)
