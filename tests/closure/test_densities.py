import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, special, stats

from kacjax import Status
from kacjax.closure import Basis, maxent, wasserstein
from tests.closure.oracles import (
    BIMODAL,
    LINE,
    NEAR_THE_LIMIT,
    assert_has_moments,
    assert_multipliers_have_moments,
    bimodal,
    from_multipliers,
    mixture_moments,
    standard,
)
from tests.helpers import assert_law, assert_mean

pytestmark = pytest.mark.usefixtures("x64")
slow = pytest.mark.slow


@pytest.mark.short
def test_maxent_reaches_the_limit_of_realizability():
    for moments in standard((0.5, 2.5), (0.5, 5), (0.4, 4), (3, 30), *NEAR_THE_LIMIT):
        solution = maxent(moments)
        assert solution.status == Status.OK and solution.residual <= 1e-9
        assert_has_moments(solution.density(LINE), moments)
        assert_has_moments(from_multipliers(solution.multipliers), moments)


def test_wasserstein_also_solves_what_maxent_cannot():
    for moments in standard((0, 3.001), (0, 5), (0, 20), (0.02, 4), *NEAR_THE_LIMIT):
        assert_has_moments(wasserstein(moments).density(LINE), moments)


@given(st.floats(-2.1, 2.1), st.floats(-4, -0.2), st.floats(-3, 3), st.floats(-6, 6))
def test_units_do_not_matter(m3, log_gap, shift, log_scale):
    m4, scale = (m3**2 + 1) * (1 + 10**log_gap), 10**log_scale
    moments = [shift, shift**2 + 1, shift**3 + 3 * shift + m3]
    moments.append(shift**4 + 6 * shift**2 + 4 * shift * m3 + m4)
    solution = maxent(np.array(moments) * scale ** np.arange(1, 5))
    assert_has_moments(scale * solution.density(scale * (LINE + shift)), [0, 1, m3, m4])


@given(st.floats(-3, 3), st.floats(1e-6, 1))
def test_moments_past_the_limit_are_unrealizable(m3, gap):
    solution = maxent(standard((m3, (m3**2 + 1) * (1 - gap)))[0])
    assert solution.status == Status.UNREALIZABLE and np.isnan(solution.multipliers).all()


@slow
def test_a_gaussian_far_from_the_origin():
    solution = maxent([0, 1e-2, 0, 3e-4], center=1e4)
    np.testing.assert_allclose(solution.multipliers, [0, -50, 0, 0], atol=1e-7)
    np.testing.assert_allclose(solution.expect(lambda v: (v - 1e4) ** 6), 15e-6, rtol=1e-7)
    np.testing.assert_allclose(solution.condition, 1, rtol=1e-6)
    raw = mixture_moments([(1, 1e4, 0.1)], 4)
    assert maxent(raw).status == Status.MOMENTS_ROUNDED
    # Rounding 1e8 + 0.01 moves the variance by up to 1e-6 of itself.
    np.testing.assert_allclose(maxent([1e4, 1e8 + 1e-2]).multipliers, [1e6, -50], rtol=2e-6)


def test_rounded_raw_moments_keep_a_gaussian_and_show_in_the_residual():
    for mean in (3, 10, 30, 100):
        moments = mixture_moments([(1, mean, 0.1)], 4)
        solution = maxent(moments)
        np.testing.assert_allclose(solution.density(mean), stats.norm(0, 0.1).pdf(0), rtol=1e-8)
        # Half a unit in the last place of m4 alone moves the kurtosis by this, relative to 3.
        assert solution.residual >= np.spacing(moments[3]) / 2 / 0.1**4 / 3


def test_mass_that_escapes_is_not_convergence():
    for moments in standard((0, 3.001), (0, 3.5), (0, 20)):
        solution = maxent(moments)
        assert solution.status == Status.NO_SOLUTION and np.isnan(solution.density(LINE)).all()
    assert "Wasserstein" in Status.NO_SOLUTION.message
    assert maxent([0, -1, 0, 3]).status == Status.UNREALIZABLE


@slow
def test_samples_follow_the_density():
    solution = maxent([0, 1, 0.7, 1.6])
    cdf = integrate.cumulative_simpson(from_multipliers(solution.multipliers), x=LINE, initial=0)
    assert_law(solution.sample(jax.random.key(0), 200_000), lambda v: np.interp(v, LINE, cdf))


@slow
def test_a_prior_on_a_bounded_support():
    # Tilting v^2 by exp(-2 v) gives a Gamma law, whose mean is 3 / 2.
    solution = maxent([1.5], log_prior=lambda v: 2 * jnp.log(v), support=(0, np.inf))
    np.testing.assert_allclose(solution.multipliers, [-2], rtol=1e-8)
    v = np.array([-1, 0.3, 4])
    np.testing.assert_allclose(solution.density(v), stats.gamma(3, scale=0.5).pdf(v), rtol=1e-8)


@slow
def test_bounded_supports():
    v = np.linspace(-4, 4, 40_001)
    for moments in standard((0, 5), (0.7, 1.5), (2.1, 5.41 * 1.0001)):
        assert_has_moments(maxent(moments, support=(-4, 4)).density(v), moments, v=v)
    uniform = maxent(1 / np.arange(2.0, 6), support=(0, 1))
    np.testing.assert_allclose(uniform.density([-0.1, 0, 0.5, 1]), [0, 1, 1, 1], atol=1e-8)
    for support in ((-2, 2), (1, 5), (-0.5, np.inf)):
        assert maxent([0, 1, 0, 5], support=support).status == Status.UNREALIZABLE


@slow
@pytest.mark.parametrize("order", [3, 4, 5, 6])
@pytest.mark.long(only=["5", "6"])
def test_the_bimodal_cases(order):
    for moments in (bimodal(*case, order) for case in BIMODAL):
        assert_has_moments(wasserstein(moments).density(LINE), moments)
        if order % 2:
            assert maxent(moments).status == Status.NO_SOLUTION
        else:
            assert_has_moments(from_multipliers(maxent(moments).multipliers), moments)


@pytest.mark.long
def test_order_eight():
    rng = np.random.default_rng(0)
    for _ in range(20):
        exact = np.append(rng.normal(size=7) * 0.6 ** np.arange(7), -0.02)
        density = from_multipliers(exact)
        mean = integrate.simpson(density * LINE, x=LINE)
        moments = [integrate.simpson(density * (LINE - mean) ** n, x=LINE) for n in range(1, 9)]
        assert_has_moments(maxent(moments, center=mean).density(LINE), moments, v=LINE - mean)
    for moments in (bimodal(*case, 8) for case in BIMODAL):
        assert_multipliers_have_moments(maxent(moments).multipliers, moments)


def test_light_peaks_far_out_are_found():
    for moments in standard((0.1, 4), (0.02, 4), (-0.003, 4), (0.02, 30)):
        solution = maxent(moments)
        assert_multipliers_have_moments(solution.multipliers, moments)
        np.testing.assert_allclose(solution.expect(lambda v: v**4), moments[3], rtol=1e-8)
        np.testing.assert_allclose(solution.density(0.0), stats.norm.pdf(0), rtol=0.01)
    # Its peak would lie at 7e6, where one rounding of a multiplier changes its mass by 1%.
    assert maxent([0, 1, 1e-6, 4]).status == Status.UNRESOLVED


@slow
def test_a_pair_of_far_peaks():
    moments = [0, 1, 0, 3.1, 0, 1000]
    assert_multipliers_have_moments(maxent(moments).multipliers, moments)


@slow
@pytest.mark.parametrize("order", [7, 8])
@pytest.mark.long(only=["8"])
def test_a_steep_tail_that_turns_up_far_out_is_no_solution(order):
    v = np.linspace(-4, 4, 8001)

    def moments(top):
        masses = special.softmax(-(v**2) / 2 - 0.1 * v**6 + top * v**order)
        return [masses @ v**n for n in range(1, order + 1)]

    assert maxent(moments(1e-4)).status == Status.NO_SOLUTION
    expected = [0, -0.5, 0, 0, 0, -0.1, 0, 0][:order]
    np.testing.assert_allclose(maxent(moments(0)).multipliers, expected, atol=1e-6)


@pytest.mark.long(but=["basis0"])
@pytest.mark.parametrize(
    "basis", [Basis.polynomials(4, 2), *map(Basis.moment_set, (5, 10, 14, 35))]
)
def test_more_dimensions_recover_known_multipliers(basis):
    axis = np.linspace(-7, 7, 101)
    v = np.stack(np.meshgrid(*[axis] * basis.dim), axis=-1).reshape(-1, basis.dim)
    functions, speed = np.asarray(basis(v)), (v**2).sum(axis=1)
    exponent = 0.5 * v[:, 0] - speed
    if basis.size > 4:
        exponent += 0.4 * v[:, 0] * v[:, 1]
    if basis.order == 4:
        exponent += 1.2 * speed + 0.15 * v[:, 0] * speed - 0.1 * speed**2
    exact = np.linalg.lstsq(functions, exponent)[0]
    masses = np.exp(exponent) / np.exp(exponent).sum()
    moments = masses @ functions
    solution = maxent(moments, basis)
    np.testing.assert_allclose(solution.multipliers, exact, atol=1e-7)
    if basis.size == 13:
        np.testing.assert_allclose(
            solution.expect(lambda v: v * (v @ v) ** 2), masses * speed**2 @ v, atol=1e-7
        )
        assert_mean(basis(solution.sample(jax.random.key(0), 400_000))[:, :9], moments[:9], 0.03)
        assert maxent(moments * np.append(np.ones(12), 0.3), basis).status == Status.UNREALIZABLE


@pytest.mark.long
def test_thirteen_moments_need_the_wasserstein_closure():
    basis, moments = Basis.moment_set(13), [0, 0, 0, 1, 0.1, 0, 1, 0, 1, 0.5, 0, 0]
    assert maxent(moments, basis).status == Status.NO_SOLUTION
    axis = np.linspace(-9, 9, 55)
    v = np.stack(np.meshgrid(axis, axis, axis), axis=-1).reshape(-1, 3)
    masses = wasserstein(moments, basis).density(v) * (axis[1] - axis[0]) ** 3
    np.testing.assert_allclose(masses @ basis(v), moments, atol=1e-8)


@slow
def test_a_custom_basis_gives_the_von_mises_law():
    basis = Basis.custom(lambda v: jnp.stack([jnp.cos(v), jnp.sin(v)]))
    solution = maxent([special.i1(2) / special.i0(2), 0], basis, support=(-np.pi, np.pi))
    np.testing.assert_allclose(solution.multipliers, [2, 0], atol=1e-8)


@pytest.mark.long
def test_any_optax_optimiser_finds_the_same_density():
    moments = [0, 1, 0.5, 2.5]
    for optimizer in (optax.lbfgs(), optax.sgd(0.5, momentum=0.5)):
        assert_has_moments(
            from_multipliers(maxent(moments, optimizer=optimizer).multipliers), moments
        )
    assert maxent(moments, max_steps=1).status in (Status.STEP_LIMIT, Status.UNRESOLVED)


@slow
def test_float32():
    for moments in standard((0, 3), (0.5, 2.5), (0, 1.01), (0.7, 1.6), (2.1, 5.8)):
        for solve in (maxent, wasserstein):
            assert_has_moments(solve(moments.astype(np.float32)).density(LINE), moments, 2e-4)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: maxent([]), "moments must hold"),
        (lambda: maxent([0, np.nan]), "moments must be finite"),
        (lambda: maxent([[0, 1]]), "moments must be a vector"),
        (lambda: maxent(np.ones(14), Basis.moment_set(14)), "without the mass"),
        (lambda: maxent([0, 1], 14), "basis must be"),
        (lambda: maxent([0, 1], support=(1, -1)), "above its low"),
        (lambda: maxent([0, 1], support=(1, 2, 3)), "support must be"),
        (lambda: maxent([0, 1], optimizer="adam"), "optimizer"),
        (lambda: maxent([0, 1], tolerance=0), "tolerance"),
        (lambda: maxent([0, 1], log_prior=3), "log_prior"),
        (lambda: wasserstein([0, 1], alpha=-1), "alpha"),
        (lambda: wasserstein([0, 1], g=([0, 1], [1])), "one weight for each"),
        (lambda: Basis.moment_set(12), "5, 10, 13, 14 or 35"),
        (lambda: Basis.polynomials(4, 4), "dim"),
        (lambda: Basis.custom(jnp.sin), "must return a vector"),
    ],
)
def test_bad_input_is_named(call, cause):
    with pytest.raises(ValueError, match=cause):
        call()


@pytest.mark.slow
@pytest.mark.parametrize("beam", [(0.1, 11, 0.1), (0.01, 30, 1), (0.3, 1, 0.1), (0.3, 2, 0.002)])
def test_a_prior_s_second_peak_is_never_dropped(beam):
    def log_prior(share, at, width, v):
        peak = jnp.log(share / width) - ((v - at) / width) ** 2 / 2
        return jnp.logaddexp(jnp.log(1 - share) - v**2 / 2, peak)

    solution = maxent([0.0, 1.0], log_prior=jax.tree_util.Partial(log_prior, *map(float, beam)))
    if beam[2] < 0.01 and solution.status == Status.UNRESOLVED:
        return
    v = np.linspace(-50, 50, 400_001)
    density = np.exp(log_prior(*beam, v) + np.polyval([*solution.multipliers[::-1], 0], v))
    np.testing.assert_allclose([density @ v, density @ v**2] / density.sum(), [0, 1], atol=1e-8)


@pytest.mark.slow
def test_a_mean_alone_takes_its_scale_from_the_support():
    assert float(maxent([500.0], support=(0, 1000)).density(10.0)) == pytest.approx(1e-3)
    assert float(maxent([100.0], support=(0, np.inf)).multipliers[0]) == pytest.approx(-0.01)
    assert maxent([0, 1, 0, 4.0], support=(-300, 300)).status != Status.NO_SOLUTION
