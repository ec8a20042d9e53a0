"""Struckmeier's Tables I to IV, on the modified Chapman-Enskog density."""

from collections.abc import Iterator
from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from scipy.stats import kstwo

from kacjax import sampling, stats
from kacjax.ensemble.summary import Estimate
from kacjax.papers.findings import Cause, Experiment, Row, Section

CITATION = "J. Struckmeier, Generation of random variates using asymptotic expansions"
POINTS = ("exact points", "order 0", "order 1")
TABLE_I = {
    (10, 0.1): (2.8704e-2, 2.1546e-3),
    (10, 0.01): (2.8230e-3, 2.0662e-5),
    (10, 0.001): (2.8211e-4, 2.0581e-7),
    (10, 0.0001): (2.8209e-5, 2.0944e-9),
    (100, 0.1): (2.8770e-2, 2.1957e-3),
    (100, 0.01): (2.8241e-3, 2.0787e-5),
    (100, 0.001): (2.8211e-4, 2.0677e-7),
    (100, 0.0001): (2.8210e-5, 2.0980e-9),
    (1000, 0.1): (2.8770e-2, 2.1964e-3),
    (1000, 0.01): (2.8241e-3, 2.0790e-5),
    (1000, 0.001): (2.8211e-4, 2.0677e-7),
    (1000, 0.0001): (2.8210e-5, 2.0991e-9),
}
"""By N and eps, for orders 0 and 1. The other tables have a column for each of ``POINTS``."""
TABLE_II = {
    (10, 0.1): (2.55126e-1, 2.57716e-1, 2.54742e-1),
    (10, 0.01): (2.55126e-1, 2.55123e-1, 2.55122e-1),
    (10, 0.001): (2.55126e-1, 2.55124e-1, 2.55126e-1),
    (100, 0.1): (8.48946e-2, 9.34267e-2, 8.48618e-2),
    (100, 0.01): (8.48946e-2, 8.49941e-2, 8.48939e-2),
    (100, 0.001): (8.48946e-2, 8.48953e-2, 8.48946e-2),
    (1000, 0.1): (2.67922e-2, 4.56819e-2, 2.68315e-2),
    (1000, 0.01): (2.67922e-2, 2.70012e-2, 2.67914e-2),
    (1000, 0.001): (2.67922e-2, 2.67883e-2, 2.67922e-2),
}
TABLE_III = {
    (10, 0.1): (6.0721e-2, 1.3383e-2, 7.5954e-3),
    (10, 0.01): (6.0112e-2, 1.3508e-4, 7.7206e-5),
    (100, 0.1): (6.0979e-3, 1.4244e-2, 7.5492e-3),
    (100, 0.01): (6.3409e-3, 1.4487e-4, 7.7921e-5),
    (100, 0.001): (6.3451e-3, 1.4490e-6, 7.7947e-7),
    (1000, 0.1): (6.0226e-4, 1.4045e-2, 7.1951e-3),
    (1000, 0.01): (6.4869e-4, 1.4200e-4, 7.3504e-5),
    (1000, 0.001): (6.5006e-4, 1.4202e-6, 7.3519e-7),
    (10000, 0.1): (7.7054e-5, 1.3985e-2, 7.1137e-3),
    (10000, 0.01): (6.5300e-5, 1.4090e-4, 7.2185e-5),
    (10000, 0.001): (6.5581e-5, 1.4091e-6, 7.2193e-7),
}
TABLE_IV = {
    (10, 0.1): (1.8532e-1, 4.4908e-2, 7.7183e-3),
    (100, 0.1): (5.7927e-2, 1.9255e-2, 7.1100e-3),
    (100, 0.01): (5.4788e-2, 1.5441e-3, 7.2687e-5),
    (1000, 0.1): (1.8476e-2, 1.4041e-2, 7.1336e-3),
    (1000, 0.01): (1.7312e-2, 5.0428e-4, 7.1719e-5),
    (10000, 0.1): (5.5549e-3, 1.4049e-2, 7.1181e-3),
    (10000, 0.01): (5.3119e-3, 2.0086e-4, 7.1778e-5),
    (10000, 0.001): (5.3150e-3, 1.5753e-5, 7.1786e-7),
}
SETS = 500
"""The paper does not say how many point sets it averaged. Its discrepancies lie within 2% of
Kolmogorov's means, as those of 500 to 1000 sets would."""
_DIGITS = 1e-3
_SMALLEST_ENTRIES = Cause(
    "The first-order error goes as ε², and the paper's entries for ε = 0.0001 break that law. They "
    "are too large by 3e-11 to 4e-11, which may be the accuracy of its error function.",
    least=-4e-11,
    most=-3e-11,
)
_MOST_POINTS = Cause(
    "The paper's mean of x², which is about 0.5, is off by 3e-7 to 4e-7. Our points solve F(x) = u "
    "to rounding, as Table I shows; the paper does not say how closely its own do.",
    least=3e-7,
    most=4e-7,
)


@jax.jit
def errors(u: Array, eps: ArrayLike) -> tuple[Array, Array]:
    """For each of ``POINTS``: the discrepancy, and the error (140) to (142) in the mean of x²."""
    sets = jnp.stack([sampling.chapman_enskog_quantile(u, eps, order=k)[0] for k in (None, 0, 1)])
    cdf = partial(sampling.chapman_enskog_cdf, eps=eps)
    means = jnp.mean(sets**2, axis=1)
    others = means.at[0].set((32 + 105 * eps**2) / (64 + 30 * eps**2))
    return jax.vmap(lambda x: stats.discrepancy(x, cdf))(sets), abs(means[0] - others)


def _printed(label: str, value: float, published: float, why: Cause | None) -> Row:
    return Row(label, value, published=published, published_tolerance=_DIGITS * published, why=why)


def tables_1_and_3(experiment: Experiment) -> Iterator[Section]:
    rows = []
    for (n, eps), printed in TABLE_I.items():
        exact, *excess = np.asarray(errors(sampling.midpoints(n), eps)[0])
        label = f"N = {n}, ε = {eps:g}"
        if eps == 0.1:
            rows.append(Row(f"{label}, exact points: D", exact, exact=1 / (2 * n), tolerance=1e-13))
        for name, value, published in zip(POINTS[1:], excess, printed, strict=True):
            why = _SMALLEST_ENTRIES if (eps, name) == (0.0001, "order 1") else None
            rows.append(_printed(f"{label}, {name}", value - exact, published, why))
    text = (
        "How far each order's discrepancy D exceeds that of the exact points, 1 / 2N. Agreement is "
        "to 0.1%. Two misprints are corrected: the sign of the first-order term in (63), (92) and "
        "(130), and a missing 1/32 in (125)."
    )
    yield Section("Table I: discrepancy of evenly spaced points", text, rows)

    rows = []
    for (n, eps), columns in TABLE_III.items():
        ours = np.asarray(errors(sampling.midpoints(n), eps)[1])
        for name, value, published in zip(POINTS, ours, columns, strict=True):
            why = _MOST_POINTS if (n, name) == (10_000, "exact points") else None
            rows.append(_printed(f"N = {n}, ε = {eps:g}, {name}", value, published, why))
    text = (
        "The error of the exact points' mean of x², and each order's distance from that mean. "
        "Agreement is to 0.1%."
    )
    yield Section("Table III: integration error of evenly spaced points", text, rows)


def _random_set(n: int, key: Array, eps: Array) -> tuple[Array, Array]:
    return errors(sampling.random_points(key, n), eps)


def tables_2_and_4(experiment: Experiment) -> Iterator[Section]:
    functions = {n: partial(_random_set, n) for n, _ in TABLE_IV}
    kolmogorov_mean = cache(lambda n: float(kstwo(n).mean()))

    @cache
    def average(n: int, eps: float) -> Estimate:
        return experiment.estimate(
            functions[n], experiment.size(100_000, 500_000) // round(n**0.75), eps
        )

    def rows(table: dict[Any, Any], measure: int) -> Iterator[Row]:
        for (n, eps), printed in table.items():
            result = average(n, eps)
            for k, (name, published) in enumerate(zip(POINTS, printed, strict=True)):
                yield Row(
                    f"N = {n}, ε = {eps:g}, {name}",
                    result.mean[measure][k],
                    result.stderr[measure][k],
                    replicas=result.replicas,
                    exact=kolmogorov_mean(n) if measure == k == 0 else None,
                    published=published,
                    published_stderr=(result.variance[measure][k] / SETS) ** 0.5,
                )

    text = (
        "The paper does not say what it averaged. Ours are means over many point sets, and we "
        f"give its entries the error of a mean of {SETS}."
    )
    exact = " Exact values are the means of Kolmogorov's statistic."
    yield Section("Table II: discrepancy of random points", text + exact, [*rows(TABLE_II, 0)])
    yield Section("Table IV: integration error of random points", text, [*rows(TABLE_IV, 1)])


PARTS = (tables_1_and_3, tables_2_and_4)
