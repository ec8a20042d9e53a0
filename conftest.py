"""Settings for the tests and the docstring examples alike."""

import os

import jax
import pytest
from hypothesis import settings

import kacjax

# The tests must not fill the developer's own cache, or pass because of what is in it.
os.environ["KACJAX_CACHE"] = "off"
# Three devices, so that replica counts and device counts that do not divide are both easy to try.
kacjax.use_all_cores(3)
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


def set_of(item):
    """0 for `make test`, 1 for `make test-slow` and 2 for `make test-long`.

    A mark with `only` applies to those cases alone. One with `but` leaves those cases in the set
    before it, so that `long(but=...)` makes them slow unless a `slow` mark spares them too.
    """
    case = item.name.partition("[")[2].removesuffix("]")
    for name, level in (("long", 2), ("slow", 1)):
        marks = [x.kwargs for x in item.iter_markers(name) if case in x.kwargs.get("only", [case])]
        if any(case not in mark.get("but", ()) for mark in marks):
            return level
    if item.get_closest_marker("slow"):
        return 0
    spared = any("but" in mark.kwargs for mark in item.iter_markers("long"))
    return int(spared or isinstance(item, pytest.DoctestItem))


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Put each test in one set."""
    for item in items:
        item.add_marker(("in_test", "in_test_slow", "in_test_long")[set_of(item)])


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture(params=["float32", "float64"])
def dtype(request):
    with jax.enable_x64(request.param == "float64"):
        yield jax.numpy.dtype(request.param)
