"""Each closure by itself: its closing moments and its wave speeds."""

import numpy as np
import pytest
from numpy.polynomial.hermite_e import hermegauss
from scipy import integrate, special

import kacjax as kj
from benchmarks.gpu.replay import as_on_gpu
from kacjax import moments
from kacjax.moments.closure import Closing
from kacjax.moments.eigenvalues import eigenvalues
from kacjax.moments.system import System
from tests.moments.oracles import entropy_solution

pytestmark = pytest.mark.usefixtures("x64")
SHAPE = moments.Shape(0.2, 0.15, -0.8, 0.1, -0.05, 0.07)


def grads(shape):
    """The values of Grad (1949), and of his 14-moment expansion."""
    return Closing(
        xxx=6 / 5 * shape.heat_flux,
        xx_cc=5 + 7 * shape.stress + shape.kurtosis / 3,
        x_cccc=28 * shape.heat_flux,
        xxy=2 / 5 * shape.heat_flux_y,
        xy_cc=7 * shape.shear_stress,
    )


def test_a_polynomial_closure_has_grad_s_moments_plus_the_user_s():
    extra, system = Closing(0.1, 0.2, 0.3, 0.4, 0.5, 0.6), System(14, 3, True)
    closure = moments.custom(lambda parameters, _: parameters, extra, moments=14)
    found = closure.distribution(system, moments.Shape(*np.array(SHAPE)[:, None]), None)
    np.testing.assert_allclose(np.ravel(found.closing_moments(system)), np.add(grads(SHAPE), extra))


def test_half_range_integrals_are_exact():
    nodes, weights = hermegauss(9)
    limits = np.array([-2.0, 0.0, 0.7])
    parts = moments.grad().rightward(nodes, limits)
    for n in (0, 3, 8):
        exact = [
            integrate.quad(lambda c, n=n: c**n * np.exp(-(c**2) / 2), a, 20)[0] for a in limits
        ]
        np.testing.assert_allclose(weights * nodes**n @ parts, exact, rtol=1e-9)


@pytest.mark.slow(but=["grad"])
@pytest.mark.parametrize(
    ("closure", "components", "polynomial"),
    [
        pytest.param("euler", 3, [1, 0, -5 / 3, 0], id="euler"),
        pytest.param("grad", 3, [1, 0, -26 / 5, 0, 3, 0], id="grad"),
        pytest.param("maxent", 1, [1, 0, -10, 0, 15, 0], id="maxent"),
    ],
)
def test_the_speeds_at_equilibrium_are_the_known_roots(closure, components, polynomial):
    found = moments.waves(closure, moments.Shape(), components=components)
    np.testing.assert_allclose(found.speeds, np.sort(np.roots(polynomial)), atol=1e-6)
    assert found.hyperbolic


@pytest.mark.long
def test_shear_costs_grad_s_equations_their_hyperbolicity_but_not_maximum_entropy_s():
    shapes = moments.Shape(stress=[0, 0, 3], shear_stress=[0, 0.05, 0])
    grad, maxent = (moments.waves(name, shapes, sheared=True) for name in ("grad", "maxent"))
    assert grad.hyperbolic.tolist() == [True, False, False]
    assert maxent.hyperbolic.tolist() == [True, True, False]
    assert maxent.status.tolist() == [0, 0, kj.Status.UNREALIZABLE]
    assert np.isnan(maxent.speeds[2]).all()


@pytest.mark.slow
@pytest.mark.long(but=["wasserstein-sheared", "maxent-axial"])
@pytest.mark.parametrize("symmetry", ["sheared", "axial"])
@pytest.mark.parametrize("name", ["maxent", "wasserstein"])
def test_an_entropy_closure_agrees_with_scipy_on_a_cartesian_grid(name, symmetry):
    shape = SHAPE if symmetry == "sheared" else moments.Shape(*SHAPE[:3])
    shape = shape if name == "maxent" else shape._replace(kurtosis=0.0)
    x, y, z = np.reshape(np.meshgrid(*3 * [np.linspace(-6.5, 6.5, 27)]), (3, -1))
    cc = x**2 + y**2 + z**2
    functions = [x, y, cc, x**2, x * y, y**2 - z**2, x * cc, y * cc]
    target = [0, 0, 3, 1 + shape.stress, shape.shear_stress, shape.stress_yy_zz]
    target += [2 * shape.heat_flux, 2 * shape.heat_flux_y]
    if name == "maxent":
        closure, log_kernels, shares = moments.maxent(nodes=36), -cc[None] / 2, np.ones(1)
        functions, target = [*functions, cc**2], [*target, 15 + shape.kurtosis]
    else:
        rings, weights = [(-1.0, 0.8), (0.5, 1.5)], np.array([1.0, 2.0])
        closure = moments.wasserstein(1.5, (rings, weights))
        angles = (np.arange(8) + 0.5) * np.pi / 4
        points = [(a, r * np.cos(t), r * np.sin(t)) for a, r in rings for t in angles]
        squares = np.array([(x - a) ** 2 + (y - b) ** 2 + (z - c) ** 2 for a, b, c in points])
        log_kernels, shares = -1.5 * squares**2 / 60, np.repeat(weights, 8) / 24
    masses = entropy_solution(np.array(functions), target, log_kernels, shares)
    fluxes = x**3, x**2 * cc, x * cc**2, x**2 * y, x * (y**2 - z**2), x * y * cc
    expected = Closing(*(np.array(fluxes) @ masses - np.array(grads(shape))))
    expected = expected if name == "maxent" else expected._replace(x_cccc=0.0)
    found = moments.closing(closure, shape, sheared=symmetry == "sheared")
    assert abs(expected.xx_cc) > 0.02
    np.testing.assert_allclose(found, expected, atol=2e-3)


@pytest.mark.slow
def test_the_five_moment_wasserstein_closure_agrees_with_scipy():
    v, points = np.linspace(-8, 8, 801), np.array([-1.0, 0.0, 1.5])
    shares = special.softmax(-(points**2) / 2)
    powers = v ** np.arange(1, 5)[:, None]
    masses = entropy_solution(powers, [0, 1, 0.4, 3.5], -((v - points[:, None]) ** 6) / 120, shares)
    closure = moments.wasserstein(g=(points, shares), components=1)
    found = moments.closing(closure, moments.Shape(0.0, 0.2, 0.5), components=1)
    np.testing.assert_allclose(found.x_cccc + 20 * 0.2, masses @ v**5, rtol=1e-6)


@pytest.mark.slow
def test_a_function_that_reads_a_changed_value_is_compiled_again():
    closure = moments.custom(lambda _, shape: Closing(xxx=factor * shape.stress))
    factor = 1.0
    np.testing.assert_allclose(moments.closing(closure, moments.Shape(0.1)).xxx, 0.1)
    factor = 2.0
    np.testing.assert_allclose(moments.closing(closure, moments.Shape(0.1)).xxx, 0.2)


@pytest.mark.slow
def test_the_gpu_s_eigenvalues_are_numpy_s():
    matrices = np.random.default_rng(0).normal(size=(200, 6, 6))
    # Also a symmetric spectrum with a double root, as a gas at rest has.
    matrices[0] = np.diag([1.0, 1, 0, 1, 1], 1) + np.diag([1.0, 2, 0, 1, 3], -1)
    found, exact = np.asarray(as_on_gpu(eigenvalues)(matrices)), np.linalg.eigvals(matrices)
    gaps = abs(found[:, :, None] - exact[:, None])
    assert max(gaps.min(axis=1).max(), gaps.min(axis=2).max()) < 1e-9 and np.isfinite(gaps).all()
