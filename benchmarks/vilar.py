"""The circadian oscillator of Vilar, Kueh, Barkai and Leibler (2002), in other simulators.

Run as a script in an environment that has the peer: it prints the seconds for one trajectory, and
the mean count of R, which shows that the work is the same.
"""

import os
import sys
import time
from collections.abc import Callable

import numpy as np

SPECIES = ["Da", "Dr", "Dpa", "Dpr", "Ma", "Mr", "A", "R", "C"]
INITIAL = {name: int(name in ("Da", "Dr")) for name in SPECIES}
REACTIONS = [
    ("Da + A -> Dpa", 1.0),
    ("Dr + A -> Dpr", 1.0),
    ("Dpa -> Da + A", 50.0),
    ("Dpr -> Dr + A", 100.0),
    ("Da -> Da + Ma", 50.0),
    ("Dr -> Dr + Mr", 0.01),
    ("Dpa -> Dpa + Ma", 500.0),
    ("Dpr -> Dpr + Mr", 50.0),
    ("Ma -> Ma + A", 50.0),
    ("Mr -> Mr + R", 5.0),
    ("A + R -> C", 2.0),
    ("C -> R", 1.0),
    ("Ma -> 0", 10.0),
    ("Mr -> 0", 0.5),
    ("A -> 0", 1.0),
    ("R -> 0", 0.2),
]
SIDES = [
    [[name for name in side.split() if name in SPECIES] for side in equation.split("->")]
    for equation, _ in REACTIONS
]
RATES = [rate for _, rate in REACTIONS]
TIMES = np.linspace(0, 200, 201)
Runs = tuple[Callable[[], np.ndarray], int]


def rebop() -> Runs:
    import rebop

    model = rebop.Gillespie()
    for (used, made), rate in zip(SIDES, RATES, strict=True):
        model.add_reaction(rate, used, made)
    return lambda: np.array([model.run(INITIAL, 200, 200, rng=n)["R"] for n in range(4)]), 4


def gillespy2() -> Runs:
    import gillespy2 as g

    os.environ["PATH"] += os.pathsep + os.path.dirname(sys.executable)
    model = g.Model()
    model.add_species([g.Species(name, count, mode="discrete") for name, count in INITIAL.items()])
    for n, ((used, made), rate) in enumerate(zip(SIDES, RATES, strict=True)):
        model.add_parameter(g.Parameter(f"k{n}", rate))
        sides = {"reactants": dict.fromkeys(used, 1), "products": dict.fromkeys(made, 1)}
        model.add_reaction(g.Reaction(f"r{n}", rate=f"k{n}", **sides))
    model.timespan(TIMES)
    solver = g.SSACSolver(model=model)
    return lambda: np.array([r["R"] for r in solver.run(number_of_trajectories=4, seed=1)]), 4


def jsmfsb() -> Runs:
    import jax
    import jax.numpy as jnp
    import jsmfsb

    def hazards(x: jax.Array, _: float) -> jax.Array:
        factors = ([x[SPECIES.index(name)] for name in used] for used, _ in SIDES)
        return jnp.array(
            [rate * jnp.prod(jnp.array(f)) for rate, f in zip(RATES, factors, strict=True)]
        )

    pre, post = ([[side[n].count(name) for name in SPECIES] for side in SIDES] for n in (0, 1))
    names = [equation for equation, _ in REACTIONS]
    model = jsmfsb.Spn(SPECIES, names, pre, post, hazards, list(INITIAL.values()))
    step = model.step_gillespie()
    run = jax.jit(lambda key: jsmfsb.sim_time_series(key, model.m, 0, 200, 1, step))
    return lambda: np.asarray(run(jax.random.key(0))[:, SPECIES.index("R")]), 1


def stochastix() -> Runs:
    import jax
    import jax.numpy as jnp
    import stochastix as s

    net = s.ReactionNetwork([s.Reaction(e, s.kinetics.MassAction(k)) for e, k in REACTIONS])
    start = jnp.array([float(INITIAL[name]) for name in net.species])

    def advance(x: jax.Array, key: jax.Array) -> tuple[jax.Array, jax.Array]:
        run = s.faststochsimsolve(
            key, net, x, T=1.0, max_steps=100_000, solver=s.DirectMethod(), save_propensities=False
        )
        x = run.x[-1]
        return x, x[list(net.species).index("R")]

    run = jax.jit(lambda key: jax.lax.scan(advance, start, jax.random.split(key, 200))[1])
    return lambda: np.asarray(run(jax.random.key(0))), 1


PEERS = {peer.__name__: peer for peer in (rebop, gillespy2, jsmfsb, stochastix)}

if __name__ == "__main__":
    os.environ["JAX_ENABLE_X64"] = "1"
    job, count = PEERS[sys.argv[1]]()
    mean, turns = job().mean(), []
    while len(turns) < 5 and sum(turns) < 3:
        began = time.perf_counter()
        job()
        turns.append(time.perf_counter() - began)
    print(min(turns) / count, mean)
