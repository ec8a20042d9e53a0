"""Moments by means that share nothing with the package."""

from fractions import Fraction

import numpy as np
from scipy import integrate, stats

BIMODAL = [(0.8, 0.3), (0.9, 0.2), (0.95, 0.15)]
NEAR_THE_LIMIT = [(0, 1.01), (0.7, 1.5), (2.1, 5.46)] + [
    (m3, (m3**2 + 1) * (1 + e)) for m3 in (-2.1, 0, 0.7, 1.4, 2.1) for e in (1e-2, 1e-3, 1e-4)
]
LINE = np.linspace(-30, 30, 120_001)


def standard(*pairs):
    return np.array([[0, 1, m3, m4] for m3, m4 in pairs], float)


def mixture_moments(parts, order):
    """Of (weight, mean, deviation) Gaussians."""
    return np.array(
        [sum(w * stats.norm(m, s).moment(n) for w, m, s in parts) for n in range(1, order + 1)]
    )


def bimodal(m, s1, order):
    return mixture_moments([(0.5, m, s1), (0.5, -m, (2 - s1**2 - 2 * m**2) ** 0.5)], order)


def assert_has_moments(density, moments, tolerance=1e-8, v=LINE):
    """Mass 1 and the moments, by Simpson's rule."""
    found = [integrate.simpson(np.asarray(density) * v**n, x=v) for n in range(len(moments) + 1)]
    np.testing.assert_allclose(found, [1, *moments], rtol=tolerance, atol=tolerance)


def from_multipliers(multipliers, v=LINE, log_prior=0):
    exponent = np.polynomial.polynomial.polyval(v, [0, *np.asarray(multipliers)]) + log_prior
    density = np.exp(exponent - exponent.max())
    return density / integrate.simpson(density, x=v)


def assert_multipliers_have_moments(multipliers, moments, tolerance=1e-8):
    """On the whole line, with a window at each far peak and the exponent in exact arithmetic."""
    exponent = np.polynomial.Polynomial([0, *np.asarray(multipliers)])
    assert exponent.coef[-1] < 0
    turns = exponent.deriv().roots()
    peaks = [v.real for v in turns if v.imag == 0 and exponent.deriv(2)(v.real) < 0]
    windows = [np.linspace(-10, 10, 4001)] + [
        v + np.linspace(-12, 12, 97) / np.sqrt(-exponent.deriv(2)(v)) for v in peaks if abs(v) > 10
    ]
    exact = np.array([Fraction(c) for c in exponent.coef])
    sums = np.zeros(len(moments) + 1)
    for v in windows:
        heights = np.polynomial.polynomial.polyval(np.array([Fraction(x) for x in v]), exact)
        sums += np.trapezoid(np.exp(heights.astype(float)) * np.vander(v, len(sums), True).T, v)
    np.testing.assert_allclose(sums[1:] / sums[0], moments, rtol=tolerance, atol=tolerance)
