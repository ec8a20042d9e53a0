"""A density from its moments in one dimension, and the next moment that it predicts."""

import dataclasses
import math
import time
from typing import Annotated, Any, ClassVar, Literal, NamedTuple, get_args

import jax
import jax.numpy as jnp
import numpy as np
from cyclopts import Parameter
from jax import Array

from kacjax import closure
from kacjax.cache import programs
from kacjax.closure import floats
from kacjax.closure.given import as_moments, without_units
from kacjax.core import checks
from kacjax.core.status import Status
from kacjax.ensemble.runner import Seconds
from kacjax.results import Axis, Outcome, Result
from kacjax.studies.base import Study

Method = Literal["maxent", "wasserstein"]
_POINTS = 401
_ROUNDING = 1e-10
_SIGNED = Parameter(allow_leading_hyphen=True)
"""Lets a list such as -1,1 follow its flag."""


class _Frame(NamedTuple):
    """The solver sees x, where v - center = mean + 2^exponent x. Doubles convert its results."""

    mean: float
    exponent: int

    def with_units(self, values: Any, powers: Any) -> np.ndarray:
        """Numbers that go as these powers of a velocity, from the solver's unit to the user's."""
        with np.errstate(over="ignore"):
            return np.ldexp(np.asarray(values, float), self.exponent * powers)

    def shifted(self, x: Any) -> np.ndarray:
        """v - center, in the solver's unit."""
        return np.asarray(x, float) + math.ldexp(self.mean, -self.exponent)

    def binomials(self, sign: int, order: int) -> np.ndarray:
        """Row n has the coefficients of 1, x, x^2, ... in (x + sign x mean)^n, in that unit."""
        mean, powers = sign * self.shifted(0), range(order + 1)
        return np.array([[math.comb(n, k) * mean ** max(n - k, 0) for k in powers] for n in powers])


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
    smaller: ClassVar[str] = "fewer --samples"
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
        checks.finite("center", checks.as_real("center", self.center))
        samples = checks.as_count("samples", self.samples, 0, 10**7)
        if samples == 1:
            raise ValueError("samples must be 0, or at least 2")
        return dataclasses.replace(self, samples=samples)

    def parameters(self) -> dict[str, Any]:
        lists = {"moments": self.moments, "support": self.support}
        return super().parameters() | {k: _numbers(k, x) for k, x in lists.items() if x is not None}

    def run(self, key: Array, replicas: int, devices: int | None) -> Outcome:
        began = time.perf_counter()
        programs.check_once(self, self.check)
        # What is left of the study sets the compiled code, so new moments reuse it.
        form = dataclasses.replace(self, moments="", center=0.0, support=None)
        frame, *arguments = self._arguments()
        args = (key, *arguments)
        compiled = programs.compiled(_traced_solve, (form,), args)
        ready = time.perf_counter()
        found = jax.device_get(compiled(*args))
        seconds = Seconds(ready - began, time.perf_counter() - ready)
        status = Status(int(found["status"]))
        notes = (f"{status.name.lower()}: {status.message}",) if status else ()
        return Outcome(
            self._results(found, frame), seconds, status, int(status != Status.OK), notes
        )

    def heading(self) -> list[str]:
        name = "Maximum-entropy" if self.method == "maxent" else "Wasserstein"
        bounds = [] if self.support is None else _numbers("support", self.support)
        support = ["on [{:g}, {:g}]".format(*bounds)] if bounds else []
        return [f"{name} closure", f"{len(_numbers('moments', self.moments))} moments", *support]

    def table(self, results: dict[str, Result]) -> dict[str, Result]:
        """The predicted moment first, and then each given one beside that of the density."""
        given, found = _numbers("moments", self.moments), results["moments"].value
        v = f"(v {'-+'[self.center < 0]} {abs(self.center):g})" if self.center else "v"
        solved, sampled = "density" in results, results.get("sample_moments")
        table = {}
        for order in (len(given) + 1, *range(1, len(given) + 1)) if solved else ():
            is_given, extra = order <= len(given), {}
            value = found[order - 1]
            if is_given:
                extra["given"] = given[order - 1]
                # What is left of a zero by rounding is no news.
                noise = _ROUNDING * abs(found[1]) ** (order / 2)
                value = 0.0 if given[order - 1] == 0 and abs(value) < noise else value
            if sampled:
                extra["samples"] = sampled.value[order - 1]
            if sampled and sampled.stderr is not None:
                extra["samples_stderr"] = sampled.stderr[order - 1]
            label = f"mean of {v}^{order}".removesuffix("^1") + ("" if is_given else ", predicted")
            table[f"moments[{order}]"] = Result(value, label=label, extra=extra)
        return table if solved else {x: results[x] for x in ("residual", "iterations", "condition")}

    def check(self) -> None:
        jax.eval_shape(lambda key: self._solve(key, *self._arguments()[1:]), jax.random.key(0))

    def _arguments(self) -> tuple[_Frame, Any, np.ndarray | None]:
        """The frame, and the moments and the support in it."""
        moments, dtype = _numbers("moments", self.moments), checks.float_dtype()
        given, exponent = without_units(moments, dtype)
        support = np.array([-np.inf, np.inf])
        if self.support is not None:
            low, high = _numbers("support", self.support)
            checks.require("support's high", high, "above its low", lambda x: x > low)
            support = np.array([low, high]) - self.center - moments[0]
        if len(moments) == 1:
            # A mean alone has no width. An exponential's is the distance to the nearer bound.
            width = math.frexp(abs(support).min())[1]
            given, exponent = given._replace(exponent=np.int32(exponent - width)), width
        frame = _Frame(moments[0], exponent)
        support = floats.rounded(frame.with_units(support, -1), dtype)
        return frame, given, None if self.support is None else support

    def _solve(self, key: Array, given: Any, support: Any) -> dict[str, Array]:
        solve: Any = closure.maxent if self.method == "maxent" else closure.wasserstein
        solution, orders = solve(given, support=support), range(given.values.size + 2)
        moments = solution.expect(lambda x: jnp.stack([x**n for n in orders]))
        ends = 5 * jnp.sqrt(moments[2]) * jnp.array([-1, 1], moments.dtype)
        low, high = ends if support is None else jnp.clip(ends, support[0], support[1])
        x = jnp.linspace(low, high, _POINTS)
        found = {
            "moments": moments,
            "multipliers": solution.multipliers,
            "residual": solution.residual,
            "iterations": solution.iterations,
            "condition": solution.condition,
            "x": x,
            "density": solution.density(x),
            "status": solution.status,
        }
        if not (count := int(self.samples)):
            return found
        if not self._samples_are_exact(support):
            return found | {"samples": solution.sample(key, count)}
        drawn = closure.generate(key, given, count)
        found["status"] = jnp.where(solution.status, solution.status, drawn.status)
        return found | {"samples": drawn.velocities}

    def _samples_are_exact(self, support: Any) -> bool:
        return self.method == "wasserstein" and support is None

    def _results(self, found: dict[str, Any], frame: _Frame) -> dict[str, Result]:
        order = found["multipliers"].size
        orders = Axis("order", np.arange(1, order + 2))
        powers = Axis("power", orders.values[:-1])
        central = np.append(1.0, found["moments"][1:])
        moments = frame.with_units(frame.binomials(1, order + 1)[1:] @ central, orders.values)
        multipliers = found["multipliers"] @ frame.binomials(-1, order)[1:, 1:]
        multipliers = frame.with_units(multipliers, -powers.values)
        results = {
            "moments": Result(moments, label="raw moment", axis=orders),
            "multipliers": Result(multipliers, label="multiplier", axis=powers),
            "residual": Result(found["residual"], label="error in the standardised moments"),
            "iterations": Result(found["iterations"], label="Newton steps"),
            "condition": Result(found["condition"], label="condition number of the Hessian"),
        }
        if found["status"]:
            return results
        along = Axis("v", self.center + frame.with_units(frame.shifted(found["x"]), 1))
        density = frame.with_units(found["density"], -1)
        results["density"] = Result(density, label="density", axis=along, in_table=False)
        if "samples" in found:
            x = frame.shifted(found["samples"])
            each = [(y.mean(), y.std(ddof=1) / x.size**0.5) for y in (x**n for n in orders.values)]
            sampled, stderr = frame.with_units(np.transpose(each), orders.values)
            stderr = None if self._samples_are_exact(self.support) else stderr
            results["sample_moments"] = Result(
                sampled, stderr, label="moment of the samples", axis=orders
            )
            v, along = self.center + frame.with_units(x, 1), Axis("sample", np.arange(x.size))
            results["samples"] = Result(v, label="v", axis=along, in_table=False, in_figure=False)
        return results


_traced_solve = jax.jit(Closure._solve, static_argnums=0)


def _numbers(name: str, text: Any) -> list[float]:
    try:
        return [float(part) for part in (text.split(",") if isinstance(text, str) else text)]
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be numbers separated by commas, got {text!r}") from None
