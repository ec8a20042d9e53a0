"""What a reaction, and an event of the pair process, ask of an A100."""

from pathlib import Path

import jax
import numpy as np
import pytest

import kacjax as kj
from benchmarks import vilar
from benchmarks.gpu.counter import Counter
from kacjax import jump, sampling
from tests.gpu.ways import KEY, driver, plain_vmap, slow_if

LANES = 64
EXAMPLES = Path(__file__).parents[2] / "examples"


def extra_cost(way, one, short, long):
    """The launches and waits that the long run adds, and the largest copy in a busy loop."""
    counter = Counter(way(one, LANES), KEY, short)
    before, after = counter(KEY, short), counter(KEY, long)
    copied = max(loop.largest_copy for loop in after.loops if loop.turns > 2)
    return after.launches - before.launches, after.waits - before.waits, copied


def network(name):
    if name == "vilar":
        return jump.network(vilar.REACTIONS, vilar.INITIAL)
    return kj.read_sbml(EXAMPLES / f"{name}.xml")


@pytest.mark.parametrize(
    ("name", "until", "way", "x64"),
    [
        slow_if(True, "birth_death", 50, driver, True),
        slow_if(True, "epidemic", 50, plain_vmap, False),
        ("dosed_enzyme", 50, driver, True),
        slow_if(True, "vilar", 1, plain_vmap, False),
    ],
)
def test_a_reaction_on_the_commands_grid_of_times(name, until, way, x64, report):
    """The short run stops after one reaction, so the outputs count too, as do idle lanes."""
    with jax.enable_x64(x64):
        net, times = network(name), np.linspace(0, until, 51)

        def one(key, most):
            return jump.react(key, net, times, max_reactions=most).reactions

        reactions = float(jax.jit(plain_vmap(one, LANES))(KEY, 10**6).mean())
        launches, waits, copied = extra_cost(way, one, 1, 10**6)
    report(f"a reaction of {name}, {way.__name__}", launches / reactions, waits / reactions)
    assert launches <= 1.5 * reactions and waits <= reactions / 16
    assert copied < LANES * times.size


@pytest.mark.slow
def test_a_reaction_that_changes_every_propensity_of_a_large_network():
    size = 1000
    reactions = [(f"E -> E + X{n}", 1.0) for n in range(size)] + [("0 -> E", 1e6)]
    net = jump.network(reactions, {"E": 1} | {f"X{n}": 0 for n in range(size)})

    def one(key, most):
        return jump.react(key, net, 1.0, max_reactions=most)

    launches, waits, copied = extra_cost(plain_vmap, one, 96, 288)
    assert launches <= 40 * 192 and waits <= 192 / 16
    assert copied < size


def pair_run(size, sampler):
    def one(key, events):
        start, key = jax.random.split(key)
        x = sampling.random_points(start, size)
        return jump.recombination(key, x, events, sampler=sampler)._replace(states=None)

    return one


@pytest.mark.parametrize(("way", "x64"), [slow_if(True, plain_vmap, False), (driver, True)])
def test_an_event_of_the_pair_process(way, x64, report):
    with jax.enable_x64(x64):
        launches, waits, copied = extra_cost(way, pair_run(10_000, "tree"), 320, 1920)
    report(f"an event of the pair process, {way.__name__}", launches / 1600, waits / 1600)
    assert launches <= 20 * 1600 and waits <= 1600 / 16
    assert copied < 10_000
