"""Inputs that differ from lane to lane."""

import jax


def normals(key, dtype, size=9):
    return jax.random.normal(jax.random.fold_in(key, 1), (size,), dtype)
