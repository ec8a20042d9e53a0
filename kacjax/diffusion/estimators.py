"""The parts that an estimator is made of, and the paper's combinations of them."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from kacjax.core import checks
from kacjax.diffusion.importance import Importance
from kacjax.diffusion.ordinates import Profile

NAMES = ("analog", "next-event", "birth", "terms", "roulette")


class Roulette(NamedTuple):
    """Russian roulette. The defaults are the paper's.

    A walk whose weight is below ``threshold`` goes on with probability ``survival``, and its
    weight is then divided by that. ``threshold / survival`` may be at most 10.
    """

    threshold: ArrayLike = 1e-3
    survival: ArrayLike = 0.1


def as_roulette(roulette: object) -> tuple[Roulette, Array | bool]:
    """The parameters as real numbers, and whether they are valid."""
    if not isinstance(roulette, Roulette):
        raise ValueError(f"roulette must be a Roulette(threshold, survival), got {roulette!r}")
    threshold, survival = map(checks.as_real, Roulette._fields, roulette)
    valid = checks.require("threshold", threshold, "in (0, 1]", lambda x: (x > 0) & (x <= 1))
    # A float32 uniform resolves a smaller probability too coarsely to leave the mean unchanged.
    valid &= checks.require("survival", survival, "in [0.001, 1)", lambda x: (x >= 1e-3) & (x < 1))
    # Heavier survivors would carry most of the mean, and be too rare for an error bar to see.
    valid &= checks.require(
        "threshold / survival", threshold / survival, "at most 10", lambda x: x <= 10.0001
    )
    return Roulette(threshold, survival), valid


def roulette_factor(roulette: Roulette, worth: Array, u: Array) -> Array:
    """The factor on the weight of a walk of this worth: 1, 1 / survival, or 0 if it ends."""
    threshold, survival = (jnp.asarray(x, worth.dtype) for x in roulette)
    return jnp.where(worth < threshold, jnp.where(u < survival, 1 / survival, 0), 1)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class Estimator:
    """How :func:`walk` samples and scores. Any mix of parts is unbiased, and none gives analog.

    It is a pytree whose numbers are traced, so changing one does not compile again.

    Args:
        next_event: Score each flight's chance of crossing, instead of its crossings.
        birth_bias: Score the first flight's exact mean.
        survival_bias: Make this many flights end in the gap, and weight the walk by the chance
            that they would. It needs ``next_event``, and ``math.inf`` needs ``roulette``.
        velocity_bias: Score this many collisions by their mean over the new velocity.
        roulette: End walks of small weight at random.
        importance: The control variate that :func:`learn` fits. It averages every event, whatever
            ``birth_bias`` and ``velocity_bias`` are.

    >>> import kacjax as kj
    >>> kj.diffusion.Estimator.named("terms", terms=2).survival_bias
    2
    """

    next_event: bool = dataclasses.field(default=False, metadata={"static": True})
    birth_bias: bool = dataclasses.field(default=False, metadata={"static": True})
    survival_bias: ArrayLike | None = None
    velocity_bias: ArrayLike | None = None
    roulette: Roulette | None = None
    importance: Importance | None = None

    @classmethod
    def named(
        cls, name: str, *, terms: ArrayLike = 3, roulette: Roulette | None = None
    ) -> "Estimator":
        """A row of Table I: analog, next-event, birth, terms or roulette.

        ``terms`` is the number of biased terms of the fourth; ``roulette`` is for the last.
        """
        if name == "learned":
            raise ValueError("estimator 'learned' needs a pilot: pass the result of learn()")
        checks.one_of("estimator", name, NAMES)
        biased = {"terms": terms, "roulette": math.inf}.get(name)
        return cls(
            next_event=name != "analog",
            birth_bias=name not in ("analog", "next-event"),
            survival_bias=biased,
            velocity_bias=biased,
            roulette=(roulette or Roulette()) if name == "roulette" else None,
        )

    @property
    def finite_variance(self) -> bool:
        """Whether the density's variance is finite at every position. The fluxes' always is."""
        averaged = self.birth_bias and self.velocity_bias == math.inf
        return self.importance is not None or bool(averaged)

    @property
    def rounding(self) -> Profile:
        """By position, the bias that rounding in ``importance`` may leave; zero without one."""
        if self.importance is None:
            return Profile(0.0, 0.0, 0.0, 0.0)
        forward, backward, density = self.importance.rounding
        return Profile(forward + backward, forward, backward, density)


def as_estimator(estimator: Estimator | str) -> tuple[Estimator, Array | bool]:
    """An estimator with real numbers, from one or from a name, and whether it is valid."""
    if isinstance(estimator, str):
        estimator = Estimator.named(estimator)
    if not isinstance(estimator, Estimator):
        raise ValueError(f"estimator must be a name or an Estimator, got {estimator!r}")
    if estimator.survival_bias is not None and not estimator.next_event:
        raise ValueError("survival_bias needs next_event: a biased flight never crosses a wall")
    valid: Array | bool = True
    parts: dict[str, Any] = {}
    for name in ("survival_bias", "velocity_bias"):
        if getattr(estimator, name) is not None:
            count = parts[name] = checks.as_real(name, getattr(estimator, name))
            whole = "a whole number of terms, at least 0"
            valid &= checks.require(name, count, whole, lambda n: (n >= 0) & (n.round() == n))
    if estimator.roulette is not None:
        parts["roulette"], playable = as_roulette(estimator.roulette)
        valid &= playable
    elif "survival_bias" in parts:
        ends = "finite unless roulette ends the walk"
        valid &= checks.require("survival_bias", parts["survival_bias"], ends, lambda n: n < np.inf)
    return dataclasses.replace(estimator, **parts), valid
