"""Conformance cases of kacjax.stats."""

import kacjax as kj
from tests.conformance.inputs import normals

CASES = dict(
    histogram=lambda k, d: kj.stats.histogram(normals(k, d), [-1, 0, 1]),
    total_variation=lambda k, d: kj.stats.total_variation(
        kj.stats.histogram(normals(k, d), [-1, 0, 1]), kj.kac.krook_wu_cdf
    ),
    kolmogorov=lambda k, d: kj.stats.kolmogorov(normals(k, d), kj.kac.krook_wu_cdf),
)
