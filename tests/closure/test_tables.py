"""Sums taken one axis at a time equal those taken point by point, with all their derivatives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from kacjax.closure import Basis, grid, symmetry, tensor_sums
from kacjax.closure.dual import Dual
from kacjax.closure.family import Family
from kacjax.closure.tabulated import Tabulated
from kacjax.closure.transport import Transport

pytestmark = pytest.mark.usefixtures("x64")
CASES = {
    "line": (Basis.polynomials(4), "from_the_origin", False),
    "line with g": (Basis.polynomials(3), "in_any_range", True),
    "plane": (Basis.polynomials(4, 2), "in_any_range", False),
    "14": (Basis.moment_set(14), "by_pairs", False),
    "13 with g": (Basis.moment_set(13), "by_pairs", True),
    "35": (Basis.moment_set(35), "from_the_origin", False),
    "rings with g": (Basis.moment_set(14, axisymmetric=True), "in_any_range", True),
}


@pytest.mark.long(but=["14", "line", "35", "rings with g"])
@pytest.mark.parametrize("name", CASES)
def test_a_table_gives_the_dual_and_its_derivatives(name):
    basis, method, has_g = CASES[name]
    rng, axes = np.random.default_rng(0), symmetry.axes_of(basis)
    rule = grid.Grid(rng.uniform(0.1, 2, (axes, 5)), rng.uniform(0.5, 1, (axes, 5)))
    target, points = rng.normal(size=basis.size), rng.normal(size=(basis.dim, 3))

    def value(tabulated, parameters):
        multipliers, strength = parameters[:-1], parameters[-1]
        transport = Transport(strength * points, np.array([0.2, 0.3, 0.5]), strength)
        transport = transport if has_g else None
        family = Family(basis, jnp.zeros(basis.dim), 1.0, target, 1.0, None, transport)
        nodes = jax.tree.map(jnp.asarray, rule)
        integral = family.on(nodes)[1]
        if tabulated:
            integral = Tabulated(basis, target, transport, nodes, getattr(tensor_sums, method))
        value, sums = Dual(integral, family.shares).value_and_sums(multipliers)
        return value, (value, sums.inverse_participation)

    def expansion(tabulated, parameters):
        def gradient(x):
            found = jax.grad(value, 1, has_aux=True)(tabulated, x)
            return found[0], found

        return jax.jacfwd(gradient, has_aux=True)(parameters)

    parameters = np.append(0.2 * rng.normal(size=basis.size), 0.1)
    both = jax.jit(lambda x: [jax.tree.leaves(expansion(way, x)) for way in (True, False)])
    for ours, plain in zip(*both(parameters), strict=True):
        np.testing.assert_allclose(ours, plain, rtol=1e-9, atol=1e-10)
