"""How a computation that cannot raise inside ``jit`` reports that it failed."""

import enum

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike


class Status(enum.IntEnum):
    """The outcome of one replica. Results hold it as an integer array named ``status``.

    >>> Status(0).name
    'OK'
    """

    OK = 0
    NON_FINITE = 1
    INVALID_ARGUMENT = 2
    STEP_LIMIT = 3
    BUFFER_FULL = 4
    PRECISION_LIMIT = 5
    OTHER = 6
    INVALID_RATE = 7
    INVALID_COUNT = 8
    NOT_ENCLOSED = 9
    NOT_MONOTONE = 10
    UNREALIZABLE = 11
    NO_SOLUTION = 12
    UNRESOLVED = 13
    MOMENTS_ROUNDED = 14
    TOO_FEW_PARTICLES = 15
    WEIGHTS_UNSTABLE = 16
    STEP_TOO_LONG = 17
    CONSTRAINT_VIOLATED = 18
    REALIZABILITY_LOST = 19
    VELOCITY_GRID = 20
    NOT_STEADY = 21
    OUT_OF_ROOM = 22
    NO_DERIVATIVE = 23

    @property
    def message(self) -> str:
        """What happened, and what to do about it."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.OK: "no failure",
    Status.NON_FINITE: "an output was NaN or infinite; return the model's status to learn why",
    Status.INVALID_ARGUMENT: (
        "a traced argument was out of range; call the model outside jit to have it named"
    ),
    Status.STEP_LIMIT: "the run needed more steps than its limit; shorten it or raise the limit",
    Status.BUFFER_FULL: "a buffer filled up; raise `capacity` or shorten the run",
    Status.PRECISION_LIMIT: "rounding exceeds the tolerance; use float64 or a larger tolerance",
    Status.OTHER: "the replica function returned a nonzero status of its own",
    Status.INVALID_RATE: (
        "a rate or weight was negative or not finite; check its formula. In a reaction network, "
        "kj.jump.explain names it"
    ),
    Status.INVALID_COUNT: (
        "a count became negative, fractional or too large; check the laws and events, "
        "or use float64 for 64-bit counts. kj.jump.explain names the species"
    ),
    Status.NOT_ENCLOSED: "the density exceeded the proposal; raise q or use Reduced Rejection",
    Status.NOT_MONOTONE: "the expansion is not monotone here; lower eps or invert exactly",
    Status.UNREALIZABLE: (
        "the moments are unrealizable: no density on this support, or no positive weights on "
        "these particles, can have them; check that they are raw moments, from order 1"
    ),
    Status.NO_SOLUTION: (
        "no maximum-entropy density has these moments, as its mass escapes to infinity; "
        "use the Wasserstein closure, or a bounded support"
    ),
    Status.UNRESOLVED: (
        "no density was found that keeps the moments under a finer integration, as its mass is too "
        "narrow or too far out; use float64, more `nodes`, a support or the Wasserstein closure, "
        "and give a custom basis its `center` and `scale`"
    ),
    Status.MOMENTS_ROUNDED: (
        "rounding or underflow has erased the shape from the raw moments; give moments about a "
        "`center` near the mean, and as doubles or in units near the density's width"
    ),
    Status.TOO_FEW_PARTICLES: (
        "so few particles of equal weight could not be brought to the moments; use more particles, "
        "or raise `max_steps`"
    ),
    Status.WEIGHTS_UNSTABLE: (
        "the particles' weights spread too far to trust; keep smoothing on, and add particles. "
        "Far from equilibrium, use plain DSMC for a value, and differences of it for a derivative"
    ),
    Status.STEP_TOO_LONG: (
        "one time step held over 100 collision attempts or wall bounces for a particle, "
        "or a velocity was not finite; shorten `dt`, and check that a force is finite and that "
        "a wall's temperature stays positive"
    ),
    Status.CONSTRAINT_VIOLATED: "a constraint of the SBML model failed; kj.jump.explain names it",
    Status.REALIZABILITY_LOST: (
        "no distribution has the moments that a cell reached, as the closure does not hold so far "
        "from equilibrium; use maxent, wasserstein or kinetic"
    ),
    Status.VELOCITY_GRID: (
        "no distribution on the velocity nodes was found with a cell's moments; raise `nodes`, "
        "and the closure's `reach` for a strong shock"
    ),
    Status.NOT_STEADY: "the flow was still changing at the end; raise `time` or `tolerance`",
    Status.OUT_OF_ROOM: (
        "more particles were about to enter an open flow than its arrays can hold; raise `room`, "
        "to twice `particles` or more"
    ),
    Status.NO_DERIVATIVE: (
        "away from equilibrium, a flow has a derivative in its force only in one dimension, and "
        "along y or z; take it at equilibrium, or use the difference of two plain runs"
    ),
}


def first_failure(*cases: tuple[ArrayLike, Status]) -> Array:
    """The status of the first ``(failed, status)`` case that holds, else OK."""
    status = jnp.int32(Status.OK)
    for failed, code in reversed(cases):
        status = jnp.where(failed, jnp.int32(code), status)
    return status


def nan_unless_ok(status: Array, value: Array) -> Array:
    """Make a failed result and its derivatives NaN, so that it is noticed without its status.

    Integers have no NaN, and get their most negative value.
    """
    if jnp.issubdtype(value.dtype, jnp.integer):
        return jnp.where(status == Status.OK, value, jnp.iinfo(value.dtype).min)
    return value * jnp.where(status == Status.OK, 1, jnp.nan).astype(value.dtype)


def nan_where_failed(status: Array, value: Array) -> Array:
    """As :func:`nan_unless_ok`, but derivatives stay finite, so a batch's gradient survives."""
    return jnp.where(status == Status.OK, value, jnp.nan)
