"""The linearised Boltzmann equation for hard spheres, and the same quantities from a run."""

from kacjax import dsmc
from kacjax.studies.hard_spheres import TABLES
from tests.helpers import SIGMAS

CASES = [(case, *row) for case, table in TABLES.items() for row in table.items()]


def signal(key, case, knudsen, size, **options):
    """The tabulated quantity, with walls at +-size c0 or T0 (1 +- size), or acceleration size."""
    flow = getattr(dsmc, case)(knudsen, 2 * size if case == "fourier" else size)
    found = dsmc.run(key, flow, **options).profiles
    if case == "poiseuille":
        return found.velocity[:, 1].mean() / (2 * size)
    return -(found.stress[:, 0, 1] if case == "couette" else found.heat_flux[:, 0]).mean() / size


def assert_matches(value, stderr, published, within=0.01):
    """Within a fraction, plus a sampling error that is under 1% itself."""
    assert stderr < 0.01 * published
    assert abs(value - published) < within * published + SIGMAS * stderr, f"{value} +- {stderr}"
