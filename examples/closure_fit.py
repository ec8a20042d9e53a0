"""Fit a closure with optax to the Kac model's fifth moment. Usage: closure_fit.py FIGURE.png

A skewed gas relaxes. The Wasserstein closure is given four moments at each time, and its alpha and
its marginal g are learned at every other time. The times in between are held out.
"""

import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
from matplotlib.figure import Figure

import kacjax as kj

TIMES = np.linspace(0.1, 2.3, 12)
TRAIN, HELD_OUT = slice(0, None, 2), slice(1, None, 2)
POINTS = np.linspace(-4.6, 4.6, 24)
Parameters = dict[str, jax.Array]


def simulate(key: jax.Array) -> jax.Array:
    """Moments 1 to 5 at each time, of 1000 particles that start in two unequal beams."""
    beam, spread, run = jax.random.split(key, 3)
    centres = jnp.where(jax.random.bernoulli(beam, 0.3, (1000,)), 1.4, -0.6)
    v = kj.kac.poisson(run, centres + 0.4 * jax.random.normal(spread, (1000,)), TIMES).velocities
    return jnp.stack([jnp.mean(v**n, axis=1) for n in range(1, 6)], axis=1)


def predict(parameters: Parameters, moments: jax.Array) -> jax.Array:
    """The fifth moment from the first four. With all parameters 0 it is the default closure."""
    width = jnp.sqrt(moments[1] - moments[0] ** 2) * jnp.exp(parameters["log_width"])
    g = (moments[0] + parameters["shift"] + width * POINTS, np.exp(-(POINTS**2) / 2))
    solution = kj.closure.wasserstein(moments[:4], alpha=jnp.exp(parameters["log_alpha"]), g=g)
    return solution.expect(lambda v: v**5)


predict_all = jax.jit(jax.vmap(predict, (None, 0)))


def fit(parameters: Parameters, data: jax.Array, steps: int = 150) -> Parameters:
    optimizer = optax.adam(optax.cosine_decay_schedule(0.1, steps))

    def loss(parameters: Parameters) -> jax.Array:
        return jnp.mean((predict_all(parameters, data) - data[:, 4]) ** 2)

    @jax.jit
    def step(parameters: Parameters, state: optax.OptState) -> tuple[Parameters, optax.OptState]:
        updates, state = optimizer.update(jax.grad(loss)(parameters), state)
        return optax.apply_updates(parameters, updates), state

    state = optimizer.init(parameters)
    for _ in range(steps):
        parameters, state = step(parameters, state)
    return parameters


def main(path: Path) -> None:
    jax.config.update("jax_enable_x64", True)
    # Separate runs, so that the held-out data share no noise with the training data.
    train, test = (kj.estimate(simulate, jax.random.key(seed), 4000) for seed in (0, 1))
    data, stderr = np.asarray(test.mean), np.asarray(test.stderr)[:, 4]
    default = {name: jnp.zeros(()) for name in ("log_alpha", "log_width", "shift")}
    fitted = fit(default, jnp.asarray(train.mean)[TRAIN])
    print("learned:", {name: round(float(value), 3) for name, value in fitted.items()})

    figure = Figure(figsize=(10, 3.8), layout="constrained")
    left, right = figure.subplots(1, 2)
    left.plot(TIMES[TRAIN], train.mean[TRAIN, 4], "ko", fillstyle="none", label="training data")
    left.plot(TIMES[HELD_OUT], data[HELD_OUT, 4], "ko", label="held-out data")
    errors = {}
    for name, parameters in {"unfitted": default, "fitted": fitted}.items():
        predicted = np.asarray(predict_all(parameters, data))
        error = (predicted - data[:, 4])[HELD_OUT]
        errors[name] = np.sqrt(np.mean(error**2))
        print(f"{name}: held-out rms error {errors[name]:.4f}")
        left.plot(TIMES, predicted, label=name)
        right.errorbar(TIMES[HELD_OUT], error, stderr[HELD_OUT], fmt="o-", label=name)
    print(f"standard error of the data: at most {stderr.max():.4f}")
    right.axhline(0, color="k", linewidth=0.5)
    left.set(xlabel="time", ylabel="fifth moment")
    right.set(xlabel="time", ylabel="error at held-out times")
    left.legend()
    figure.savefig(path, dpi=110)
    if not errors["fitted"] < errors["unfitted"]:
        sys.exit("the fit did not beat the unfitted closure")


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "closure-fit.png"))
