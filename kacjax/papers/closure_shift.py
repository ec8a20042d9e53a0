"""How far a moment closure shifts Couette flow, predicted without particles.

This is the BGK equation on a grid of velocities, with the viscosity of hard spheres. The closure
replaces each cell's distribution by that of greatest entropy with the same moments. No code is
shared with DSMC or with ``kacjax.closure``, so a fault in them does not move the prediction.
Units are those of ``dsmc.couette``.
"""

import itertools
import math
from collections.abc import Sequence
from functools import cache

import numpy as np
from numpy.polynomial.hermite import hermgauss
from numpy.polynomial.legendre import leggauss

VISCOSITY = 1.016 * 5 * math.sqrt(math.pi) / 16
"""Kinematic, of hard spheres, in c0 times the mean free path."""
_CELLS, _FASTEST = 50, 4.0
_DAMPED_STEPS, _NEWTON_STEPS = 15, 40


def _velocities() -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights. The walls make f jump at v_x = 0, and f is even in v_z."""
    (x, dx), (y, dy), (z, dz) = leggauss(20), hermgauss(12), hermgauss(8)
    x = (x + 1) * _FASTEST / 2
    nodes = np.r_[-x, x], y, z[z > 0]
    weights = np.r_[dx, dx], dy * np.exp(y**2), (dz * np.exp(z**2))[z > 0]
    return np.array([*itertools.product(*nodes)]).T, np.prod([*itertools.product(*weights)], axis=1)


(_VX, _VY, _VZ), _WEIGHTS = _velocities()
_SQUARED = _VX**2 + _VY**2 + _VZ**2


@cache
def predicted(
    knudsen: float, wall_speed: float, moments: int, dt: float, intervals: tuple[int, ...]
) -> dict[str, float]:
    """The change in the mean speed, temperature and stress at the end of a run from rest.

    ``intervals`` has the steps in each part of the run. A closure on 13 or 35 ``moments`` resamples
    the gas between each two parts.
    """
    one = np.ones(_CELLS)
    closed = free = _advance(_maxwellian(one, 0, 0, 1), knudsen, wall_speed, dt, intervals[0])
    for steps in intervals[1:]:
        free = _advance(free, knudsen, wall_speed, dt, steps)
        closed = _advance(_closure(closed, moments), knudsen, wall_speed, dt, steps)
    shifts = (_means(closed) - _means(free)).tolist()
    return dict(zip(("speed", "temperature", "stress"), shifts, strict=True))


def _fields(f: np.ndarray) -> Sequence[np.ndarray]:
    """Each cell's density, two components of velocity, and temperature."""
    n = f.sum(axis=1)
    ux, uy = f @ _VX / n, f @ _VY / n
    return n, ux, uy, (f @ _SQUARED / n - ux**2 - uy**2) * 2 / 3


def _means(f: np.ndarray) -> np.ndarray:
    n, ux, uy, temperature = _fields(f)
    side = np.sign(np.arange(_CELLS) + 0.5 - _CELLS / 2)
    return np.mean([uy * side, temperature, 2 * (f @ (_VX * _VY) - n * ux * uy)], axis=1)


def _maxwellian(*fields: np.ndarray | float) -> np.ndarray:
    n, ux, uy, temperature = (np.reshape(field, (-1, 1)) for field in fields)
    f = _WEIGHTS * np.exp(-((_VX - ux) ** 2 + (_VY - uy) ** 2 + _VZ**2) / temperature)
    return n * f / f.sum(axis=1, keepdims=True)


def _advance(f: np.ndarray, knudsen: float, wall_speed: float, dt: float, steps: int) -> np.ndarray:
    emitted = _maxwellian(1, 0, np.array([-wall_speed, wall_speed]), 1)
    flights = math.ceil(_FASTEST * dt * _CELLS)
    for _ in range(steps):
        for _ in range(flights):
            f = _fly(f, emitted, _VX * dt / flights * _CELLS)
        n, ux, uy, temperature = _fields(f)
        rate = n * np.sqrt(temperature) / (2 * VISCOSITY * knudsen)
        local = _maxwellian(n, ux, uy, temperature)
        f = local + (f - local) * np.exp(-rate * dt)[:, None]
    return f


def _fly(f: np.ndarray, emitted: np.ndarray, courant: np.ndarray) -> np.ndarray:
    """Fromm's second-order upwind step. Each wall sends back the mass that reaches it."""
    leaving = courant * (f + np.sign(courant) * (1 - abs(courant)) / 2 * np.gradient(f, axis=0))
    right = courant > 0
    flux = np.vstack([leaving[0], np.where(right, leaving[:-1], leaving[1:]), leaving[-1]])
    for wall, away in ((0, right), (-1, ~right)):
        law = (emitted[wall] * courant)[away]
        flux[wall, away] = -flux[wall, ~away].sum() * law / law.sum()
    return f - np.diff(flux, axis=0)


def _closure(f: np.ndarray, moments: int) -> np.ndarray:
    """Maximum entropy, by Newton's method from the local Maxwellian."""
    order = {13: 2, 35: 4}[moments]
    powers = itertools.product(range(5), range(5), (0, 2, 4))
    monomials = [_VX**i * _VY**j * _VZ**k for i, j, k in powers if i + j + k <= order]
    basis = np.array(monomials + ([_VX * _SQUARED, _VY * _SQUARED] if moments == 13 else []))
    closed = _maxwellian(*_fields(f))
    for step in range(_NEWTON_STEPS):
        deficit = (f - closed) @ basis.T
        if abs(deficit).max() < 1e-9:
            return closed
        change = np.linalg.solve((closed[:, None] * basis) @ basis.T, deficit[..., None])[..., 0]
        closed *= np.exp(np.minimum(change @ basis * (0.3 if step < _DAMPED_STEPS else 1), 1))
    raise ArithmeticError("the maximum-entropy closure of the BGK model did not converge")
