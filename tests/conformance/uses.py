"""What the functions' cases leave out: methods, derivatives, other algorithms and the driver.

Each is `case(k, d)` of a key and a dtype. That of a class gives each method's result by name.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import optax

import kacjax as kj
from kacjax import closure, diffusion, dsmc, kac, sampling
from kacjax.closure import Basis
from tests.conformance.inputs import normals


def _numbers(key, dtype, size=9):
    return jax.nn.sigmoid(normals(key, dtype, size))


def _basis(k, d):
    v = normals(k, d).reshape(3, 3)
    return dict(
        polynomials=Basis.polynomials(2, 3)(v),
        moment_set=Basis.moment_set(14)(v),
        custom=Basis.custom(jnp.sin, 3)(v),
        __call__=Basis.polynomials(4)(v),
    )


def _solution(k, d):
    solution = closure.maxent(_numbers(k, d, 13), Basis.moment_set(14))
    return dict(
        density=solution.density(normals(k, d, 3)),
        expect=solution.expect(jnp.sin),
        sample=solution.sample(k, 5),
        condition=solution.condition,
    )


def _estimator(k, d):
    named = diffusion.Estimator.named("terms")
    return dict(
        named=diffusion.walk(k, _numbers(k, d)[0], estimator=named),
        finite_variance=named.finite_variance,
        rounding=diffusion.learn(k, _numbers(k, d)[0]).rounding,
    )


def _gas(k, d):
    first, second = _numbers(k, d, 2)
    gas = dsmc.Gas.dimensionless(first)
    return dict(
        noble=dsmc.Gas.noble("argon").thermal_speed(first),
        dimensionless=gas,
        thermal_speed=gas.thermal_speed(second),
        mean_free_path=gas.mean_free_path(first, second),
    )


def _dynamic(sampler, k, d):
    state = sampler.build(_numbers(k, d))
    return dict(
        build=state,
        update=sampler.update(state, 1, _numbers(k, d)[0]),
        draw=sampler.draw(state, sampling.Stream.from_key(k))[0],
        total=sampler.total(state),
    )


def _wide_tree(k, d):
    tree, weights = sampling.WideTree(), _numbers(k, d)
    state = tree.update_many(tree.build(weights), (1, weights[0]), (2, weights[1]))
    indices, _ = tree.draw_many(state, sampling.Stream.from_key(k), 2)
    return _dynamic(tree, k, d) | dict(update_many=state, draw_many=indices)


def _stream(k, d):
    stream = sampling.Stream.from_key(k)
    return dict(from_key=stream, uniforms=stream.uniforms(2, d)[0])


def _histogram(k, d):
    found = kj.stats.histogram(normals(k, d), [-1, 0, 1])
    return dict(total=found.total, density=found.density, stderr=found.stderr)


def _driven(driver, k, x, **options):
    return driver(lambda key, x: x * normals(key, x.dtype), k, 70, args=(x,), devices=1, **options)


METHODS = {
    kj.Estimate: lambda k, d: dict(interval=_driven(kj.estimate, k, normals(k, d)).interval()),
    Basis: _basis,
    closure.Solution: _solution,
    diffusion.Estimator: _estimator,
    dsmc.Flow: lambda k, d: dict(knudsen=dsmc.couette(_numbers(k, d)[0]).knudsen),
    dsmc.Gas: _gas,
    dsmc.Plane: lambda k, d: dict(knudsen=dsmc.cavity(_numbers(k, d)[0]).knudsen),
    sampling.AliasTable: lambda k, d: dict(sample=sampling.alias_table(_numbers(k, d)).sample(k)),
    sampling.MarsagliaTable: lambda k, d: dict(
        sample=sampling.marsaglia_table(_numbers(k, d)).sample(k)
    ),
    sampling.ReducedRejection: partial(_dynamic, sampling.ReducedRejection()),
    sampling.Rejection: partial(_dynamic, sampling.Rejection()),
    sampling.SumTree: partial(_dynamic, sampling.SumTree()),
    sampling.WideTree: _wide_tree,
    sampling.QuantileTable: lambda k, d: dict(
        quantile=sampling.quantile_table(jax.nn.sigmoid, dtype=d).quantile(_numbers(k, d))
    ),
    sampling.Stream: _stream,
    kj.stats.Histogram: _histogram,
}


def _derivatives(function):
    """The case of both modes of `function(k, x)`, for nine numbers x. Forward is over reverse."""

    def case(k, d):
        def loss(x):
            leaves = jax.tree.leaves(function(k, x))
            return sum(jnp.sin(y).sum() for y in leaves if jnp.issubdtype(y.dtype, jnp.floating))

        return jax.jvp(jax.value_and_grad(loss), (_numbers(k, d),), (normals(k, d),))

    return case


def _predictions(solution):
    return solution.multipliers, solution.expect(jnp.sin), solution.density(0.5), solution.condition


def _chain(k, x):
    chain = diffusion.Chain(jax.nn.softmax(x[:3]), x.reshape(3, 3) / 4, x[3:6])
    biases = diffusion.zero_variance_bias(chain, 3), diffusion.minimum_variance_bias(chain, 3)
    return diffusion.chain_moments(chain, biases[0]), diffusion.chain_walk(k, chain, biases[1])


def _kac_laws(_, x):
    laws = kac.krook_wu_density(x, x[0]), kac.krook_wu_cdf(x, x[0]), kac.limit_density(x)
    return laws, kac.fourth_moment(x[0], 5)


def _sampling_laws(_, x):
    return (
        sampling.chapman_enskog_quantile(x, x[0] / 9),
        sampling.chapman_enskog_cdf(x, x[0] / 9),
        sampling.chapman_enskog_density(x, x[0] / 9),
        sampling.asymptotic_quantile(x, x[0] / 9, lambda u: u, sampling.quadratic_cdf, order=2),
        sampling.exact_quantile(x, lambda y: jax.nn.sigmoid(x[0] * y)),
    )


def _distances(_, x):
    cdf = jax.nn.sigmoid
    return kj.stats.kolmogorov(x, cdf), kj.stats.bounded_lipschitz(x, cdf)


DIFFERENTIABLE = dict(
    # Order 6 has too many multipliers for the unrolled solver, and another start.
    maxent=lambda k, x: _predictions(closure.maxent(x[:6])),
    maxent__prior=lambda k, x: _predictions(closure.maxent(x[:2], log_prior=lambda v: x[2] * v)),
    wasserstein=lambda k, x: _predictions(closure.wasserstein(x[:2], alpha=x[2], g=(x, x))),
    reweight=lambda k, x: closure.reweight(x.reshape(3, 3), x, Basis.moment_set(10), weights=x[:3]),
    solve=lambda k, x: diffusion.solve(x[0], x[1:3]),
    chains=_chain,
    walk=lambda k, x: kac.walk(k, x, 5),
    bird=lambda k, x: kac.bird(k, x, 1.0),
    poisson=lambda k, x: kac.poisson(k, x, 1.0),
    poisson_particle=lambda k, x: kac.poisson_particle(k, x, 1.0),
    nanbu=lambda k, x: kac.nanbu(k, x, 1.0, 0.3),
    nanbu_babovsky=lambda k, x: kac.nanbu_babovsky(k, x, 1.0, 0.3),
    genealogy=lambda k, x: kac.genealogy(k, lambda k, s: x[0] * jax.random.normal(k, s), 1.0),
    perfect=lambda k, x: kac.perfect(k, 5, 1e-3, energy=x[0]),
    kac_laws=_kac_laws,
    sampling_laws=_sampling_laws,
    distances=_distances,
    estimate=lambda k, x: _driven(kj.estimate, k, x).mean,
    replicate=partial(_driven, kj.replicate),
)


def _weighted_flow(k, d):
    d = np.dtype(np.float64)  # the only one that weights take
    flow = dsmc.couette(_numbers(k, d)[0])
    state = dsmc.init(k, flow, particles=400, cells=2, dtype=d, variance_reduction=True)
    return dsmc.run(k, flow, 4, sample_every=2, state=state)


def _schedule(schedule, k, d):
    options = dict(schedule=schedule, chunk=16)
    binned = _driven(kj.estimate, k, normals(k, d), bins=np.linspace(-1, 1, 5), **options)
    return jax.tree.leaves([binned, _driven(kj.replicate, k, normals(k, d), **options)])


OTHER_USES = {f"derivatives.{name}": _derivatives(f) for name, f in DIFFERENTIABLE.items()} | {
    "closure.lbfgs": lambda k, d: closure.reweight(normals(k, d), [0, 1], optimizer=optax.lbfgs()),
    "closure.generate": lambda k, d: closure.generate(k, normals(k, d), 20, Basis.moment_set(10)),
    "dsmc.variance_reduction": _weighted_flow,
    "driver.loop": partial(_schedule, "loop"),
    "driver.vmap": partial(_schedule, "vmap"),
}
