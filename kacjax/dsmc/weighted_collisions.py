"""The collisions of particles that carry weights.

The real attempts are those of a plain run, with the same random numbers, so the particles move as
they would there. Virtual attempts follow each, on fresh pairs of the same cell.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from kacjax.core.groups import add_by_group
from kacjax.core.loops import take
from kacjax.core.pair_events import PairEvents, in_order
from kacjax.dsmc import weights
from kacjax.dsmc.collisions import BLOCK, Attempt, Attempts, Outcome, Tally, collide
from kacjax.dsmc.gas import speed_exponent
from kacjax.dsmc.moments import invariants
from kacjax.dsmc.weights import Arithmetic, Weight


class Molecule(NamedTuple):
    """What a collision sees of a particle."""

    velocity: Array
    weight: Weight


class Event(NamedTuple):
    """What is drawn for a real or a virtual attempt."""

    attempt: Attempt
    virtual_share: Array
    """0 for a real attempt. The virtual ones that follow it have shares that add up to 1."""
    majorant_squared: Array
    maxwellian: Array


class Balance(NamedTuple):
    """What collisions have done to F, with a column for each F. It is of one event, or one cell."""

    lost: Array
    """Of the five invariants."""
    extra_collisions: Array
    """The number of collisions in F, less that in f."""


class Rules(NamedTuple):
    """All that the weights' rules need."""

    arithmetic: Arithmetic
    c0: Array
    maxwellians: Array
    """Each cell's coefficients of the invariants in log(F / M), where M is its own Maxwellian.

    Collisions leave M as it is, so they may use the weights M / f, which are nearer 1 and less
    noisy. Since M1 M2 is the same before and after, only the partner's weight need be changed.
    """
    log_rate_ratio: Callable[[Array], Array | float]
    """Of the cross-sections of F and f, given the logarithm of g^2."""


def collide_with_weights(
    attempts: Attempts, rules: Rules, molecules: Molecule, balance: Balance, virtual_bits: Any
) -> tuple[Molecule, Tally, Balance]:
    """Make a step's attempts, and add what they do to each cell's ``balance``.

    Each real one is followed by 2^``virtual_bits`` - 1 virtual ones.
    """
    bits = jnp.asarray(virtual_bits, np.int32)
    virtual = (1 << bits) - 1

    def draw(number: Array) -> tuple[Array, Event]:
        n, is_virtual = number >> bits, (number & virtual) > 0
        pairs, attempt = attempts.draw(n, jnp.where(is_virtual, ~number, n))
        attempt = attempt._replace(threshold=jnp.where(is_virtual, np.inf, attempt.threshold))
        majorant, maxwellian = (
            take(x, attempt.cell) for x in (attempts.majorants, rules.maxwellians)
        )
        share = is_virtual / virtual.astype(majorant.dtype)
        return pairs, Event(attempt, share, majorant**2, maxwellian)

    def apply(first: Molecule, second: Molecule, event: Event) -> tuple[Molecule, Molecule, tuple]:
        return _event(attempts, rules, first, second, event)

    def count(total: tuple[Tally, Balance], events: Event, done: tuple) -> tuple[Tally, Balance]:
        (tally, balance), (outcomes, cut, change), cell = total, done, events.attempt.cell
        tally = attempts.tallied(tally, events.attempt, outcomes)
        tally = tally._replace(violations=tally.violations + cut.sum(dtype=np.int32))
        lost = add_by_group(balance.lost, cell, change.lost, jnp.ones(cell.shape, bool))
        return tally, Balance(lost, balance.extra_collisions + change.extra_collisions.sum(axis=0))

    events = PairEvents(draw, apply, jnp.int32(0), attempts.ends[-1] << bits, BLOCK, count)
    molecules, (tally, balance) = in_order(events, molecules, (attempts.blank_tally(), balance))
    return molecules, tally, balance


def _event(
    attempts: Attempts, rules: Rules, first: Molecule, second: Molecule, event: Event
) -> tuple[Molecule, Molecule, tuple[Outcome, Array, Balance]]:
    """One real or virtual attempt."""
    gas, arithmetic = attempts.gas, rules.arithmetic
    *velocities, outcome = collide(gas, first.velocity, second.velocity, event.attempt)
    log_g2, chance = _chance(speed_exponent(gas), outcome.speed_squared, event.majorant_squared)
    chance, log_rate_ratio = event.virtual_share * chance, rules.log_rate_ratio(log_g2)

    def updated(own: Molecule, other: Molecule, others_velocity: Array) -> tuple[Weight, Array]:
        terms = invariants(others_velocity / rules.c0)
        to_local = -sum(x * term for x, term in zip(event.maxwellian, terms, strict=True))
        partner = arithmetic.times(other.weight.smoothed, arithmetic.exp(log_rate_ratio + to_local))
        return weights.collision(arithmetic, own.weight, partner, outcome.accepted, chance)

    def held(molecule: Molecule) -> Array:
        terms = jnp.stack(invariants(molecule.velocity / rules.c0))
        return terms[:, None] * (molecule.weight.raw - arithmetic.one)[None]

    (one, cut), (other, also_cut) = (
        updated(first, second, velocities[1]),
        updated(second, first, velocities[0]),
    )
    after = Molecule(velocities[0], one), Molecule(velocities[1], other)
    lost = held(first) + held(second) - held(after[0]) - held(after[1])
    both = arithmetic.times(first.weight.smoothed, second.weight.smoothed)
    extra = arithmetic.times(both, arithmetic.exp(log_rate_ratio + 0 * both)) - arithmetic.one
    # A virtual pair says nothing of the majorant.
    seen = jnp.where(event.virtual_share > 0, 0, outcome.speed_squared)
    outcome = outcome._replace(speed_squared=seen)
    balance = Balance(lost, jnp.where(outcome.accepted, extra, 0))
    return *after, (outcome, cut | also_cut, balance)


def _chance(exponent: Array, speed_squared: Array, majorant_squared: Array) -> tuple[Array, Array]:
    """log g^2, and Bird's chance (g / g_max)^p. Float32 is the faster, and enough for both."""
    ratio = jnp.maximum(speed_squared / majorant_squared, 1e-30).astype(np.float32)
    log_ratio, dtype = jnp.log(ratio), speed_squared.dtype
    chance = jnp.exp(jnp.minimum(log_ratio, 0) * (exponent / 2).astype(np.float32))
    return log_ratio.astype(dtype) + jnp.log(majorant_squared), chance.astype(dtype)
