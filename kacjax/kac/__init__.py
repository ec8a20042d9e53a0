"""The Kac model of a spatially homogeneous gas (Corcoran, Jennings and VaughanMiller, 2016)."""

from kacjax.kac.base import Ensemble, Particle
from kacjax.kac.bird import bird
from kacjax.kac.genealogy import genealogy
from kacjax.kac.krook_wu import krook_wu_cdf, krook_wu_density, krook_wu_sample, limit_density
from kacjax.kac.moments import fourth_moment
from kacjax.kac.nanbu import nanbu
from kacjax.kac.nanbu_babovsky import nanbu_babovsky
from kacjax.kac.perfect import PerfectSample, perfect
from kacjax.kac.poisson import poisson, poisson_particle
from kacjax.kac.walk import walk

__all__ = [
    "Ensemble",
    "Particle",
    "PerfectSample",
    "bird",
    "fourth_moment",
    "genealogy",
    "krook_wu_cdf",
    "krook_wu_density",
    "krook_wu_sample",
    "limit_density",
    "nanbu",
    "nanbu_babovsky",
    "perfect",
    "poisson",
    "poisson_particle",
    "walk",
]
