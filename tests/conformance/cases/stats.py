"""Conformance cases of kacjax.stats."""

import kacjax as kj
from tests.conformance.inputs import normals

CASES = dict(
    histogram=lambda k, d: kj.stats.histogram(normals(k, d), [-1, 0, 1]),
    total_variation=lambda k, d: kj.stats.total_variation(
        kj.stats.histogram(normals(k, d), [-1, 0, 1]), kj.kac.krook_wu_cdf
    ),
    discrepancy=lambda k, d: kj.stats.discrepancy(normals(k, d), kj.kac.krook_wu_cdf),
    koksma_bound=lambda k, d: kj.stats.koksma_bound(normals(k, d), kj.kac.krook_wu_cdf, 2.0),
    bounded_lipschitz=lambda k, d: kj.stats.bounded_lipschitz(normals(k, d), kj.kac.krook_wu_cdf),
    kolmogorov=lambda k, d: kj.stats.kolmogorov(normals(k, d), kj.kac.krook_wu_cdf),
)
