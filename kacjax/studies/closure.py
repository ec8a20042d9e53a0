"""A density from its moments in one dimension, and the next moment that it predicts."""

import dataclasses
import time
from typing import Annotated, Any, ClassVar, Literal, get_args

import jax
import jax.numpy as jnp
import numpy as np
from cyclopts import Parameter
from jax import Array

from kacjax import closure
from kacjax.closure.moments import as_moments
from kacjax.core import checks
from kacjax.core.status import Status
from kacjax.ensemble.runner import Seconds
from kacjax.studies.base import Axis, Outcome, Result, Study

Method = Literal["maxent", "wasserstein"]
_POINTS = 401
_SIGNED = Parameter(allow_leading_hyphen=True)
"""Lets a list such as -1,1 follow its flag."""


@dataclasses.dataclass(frozen=True, kw_only=True)
class Closure(Study):
    """Find a density with given moments, and the next moment that it predicts.

    Args:
        moments: The raw moments of orders 1 to M, separated by commas.
        method: The closure. wasserstein also solves what maxent cannot.
        support: The bounds low,high of the density; either may be infinite.
        center: The moments, given and printed, are those of v - center.
        samples: Also draw this many velocities, and print their moments. With wasserstein on the
            whole line they have the given moments exactly; otherwise they are independent.
    """

    name: ClassVar[str] = "closure"
    has_replicas: ClassVar[bool] = False
    moments: Annotated[str, _SIGNED] = "0,1,0.5,2.5"
    method: Method = "maxent"
    support: Annotated[str | None, _SIGNED] = None
    center: float = 0.0
    samples: float = 0

    def default_precision(self) -> int:
        return 64

    def resolved(self) -> "Closure":
        checks.one_of("method", self.method, get_args(Method))
        as_moments(_numbers("moments", self.moments), None)
        if self.support is not None and len(_numbers("support", self.support)) != 2:
            raise ValueError(f"support must be two numbers, low,high; got {self.support!r}")
        samples = checks.as_count("samples", self.samples, 0, 10**7)
        if samples == 1:
            raise ValueError("samples must be 0, or at least 2")
        return dataclasses.replace(self, samples=samples)

    def parameters(self) -> dict[str, Any]:
        lists = {"moments": self.moments, "support": self.support}
        return super().parameters() | {k: _numbers(k, x) for k, x in lists.items() if x is not None}

    def run(self, key: Array, replicas: int, devices: int | None) -> Outcome:
        began = time.perf_counter()
        self.check()
        # What is left of the study sets the compiled code, so new moments reuse it.
        form, args = dataclasses.replace(self, moments="", center=0.0), (key, *self._arguments())
        compiled = _traced_solve.lower(form, *args).compile()
        ready = time.perf_counter()
        found = jax.device_get(compiled(*args))
        seconds = Seconds(ready - began, time.perf_counter() - ready)
        status = Status(int(found["status"]))
        notes = (f"{status.name.lower()}: {status.message}",) if status else ()
        return Outcome(self._results(found), seconds, status, int(status != Status.OK), notes)

    def check(self) -> None:
        jax.eval_shape(lambda key: self._solve(key, *self._arguments()), jax.random.key(0))

    def _support(self) -> list[float] | None:
        return None if self.support is None else _numbers("support", self.support)

    def _arguments(self) -> tuple[np.ndarray, float]:
        return np.array(_numbers("moments", self.moments)), self.center

    def _solve(self, key: Array, moments: Any, center: Any) -> dict[str, Array]:
        support = self._support()
        solve: Any = closure.maxent if self.method == "maxent" else closure.wasserstein
        solution = solve(moments, support=support, center=center)

        def powers(v: Array) -> Array:
            return jnp.stack([(v - center) ** n for n in range(1, len(moments) + 2)])

        mean = solution.expect(lambda v: v)
        reach = 5 * jnp.sqrt(solution.expect(lambda v: (v - mean) ** 2))
        low, high = jnp.clip(jnp.stack([mean - reach, mean + reach]), *(support or (None, None)))
        v = jnp.linspace(low, high, _POINTS)
        found = {
            "moments": solution.expect(powers),
            "multipliers": solution.multipliers,
            "residual": solution.residual,
            "iterations": solution.iterations,
            "condition": solution.condition,
            "v": v,
            "density": solution.density(v),
            "status": solution.status,
        }
        if not (count := int(self.samples)):
            return found
        if self.method == "wasserstein" and support is None:
            drawn = closure.generate(key, moments, count, center=center)
            found["status"] = jnp.where(solution.status, solution.status, drawn.status)
            return found | {
                "samples": drawn.velocities,
                "sampled": powers(drawn.velocities).mean(1),
            }
        v = solution.sample(key, count)
        stderr = powers(v).std(axis=1, ddof=1) / count**0.5
        return found | {"samples": v, "sampled": powers(v).mean(axis=1), "stderr": stderr}

    def _results(self, found: dict[str, Any]) -> dict[str, Result]:
        orders = Axis("order", np.arange(1, found["moments"].size + 1))
        powers = Axis("power", orders.values[:-1])
        results = {
            "moments": Result(found["moments"], label="raw moment", axis=orders),
            "multipliers": Result(found["multipliers"], label="multiplier", axis=powers),
            "residual": Result(found["residual"], label="error in the standardised moments"),
            "iterations": Result(found["iterations"], label="Newton steps"),
            "condition": Result(found["condition"], label="condition number of the Hessian"),
        }
        if found["status"]:
            return results
        along = Axis("v", found["v"])
        results["density"] = Result(found["density"], label="density", axis=along, in_table=False)
        if "samples" in found:
            results["sample_moments"] = Result(
                found["sampled"], found.get("stderr"), label="moment of the samples", axis=orders
            )
            along = Axis("sample", np.arange(found["samples"].size))
            results["samples"] = Result(
                found["samples"], label="v", axis=along, in_table=False, in_figure=False
            )
        return results


_traced_solve = jax.jit(Closure._solve, static_argnums=0)


def _numbers(name: str, text: Any) -> list[float]:
    try:
        return [float(part) for part in (text.split(",") if isinstance(text, str) else text)]
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be numbers separated by commas, got {text!r}") from None
