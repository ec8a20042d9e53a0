"""Settings for the tests and the docstring examples alike."""

import jax
import pytest
from hypothesis import settings

import kacjax

# Three devices, so that replica counts and device counts that do not divide are both easy to try.
kacjax.use_all_cores(3)
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture(params=["float32", "float64"])
def dtype(request):
    with jax.enable_x64(request.param == "float64"):
        yield jax.numpy.dtype(request.param)
