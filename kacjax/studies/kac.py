"""The Kac model from the paper's initial density, beside the exact solution."""

import dataclasses
import math
from functools import cache, partial
from typing import Any, ClassVar, Literal, get_args

import jax
import numpy as np
from jax import Array

from kacjax import kac, stats
from kacjax.cache import programs
from kacjax.core import checks, random
from kacjax.ensemble.forecast import Workload
from kacjax.ensemble.summary import Estimate
from kacjax.kac.base import RATE
from kacjax.kac.bird import bird_collisions
from kacjax.kac.genealogy import as_particles, default_capacity
from kacjax.kac.moments import M2, fourth_moment_in_steps
from kacjax.results import Aside, Axis, Result, averaged
from kacjax.studies.base import Study, Work

Method = Literal["nanbu", "nanbu-babovsky", "bird", "poisson", "genealogy", "perfect"]
METHODS = get_args(Method)
_STEPPING = ("nanbu", "nanbu-babovsky")
_SET_UP = 4
"""Drawing the start takes about as long as this many collisions of every particle."""
_EDGES = np.linspace(-6, 6, 61)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Kac(Study):
    """Simulate the Kac model, and compare particle 1 with the exact solution.

    Args:
        method: The algorithm. perfect samples the limit of long times.
        particles: N, at least 2. genealogy also takes inf, the Kac equation itself.
        time: The end time.
        rate: Collisions per particle and unit time. The default is the paper's sqrt(pi) / 2.
        dt: The time step of nanbu and nanbu-babovsky.
        eps: The largest error of perfect (default 1e-6, or 1e-2 with precision 32).
    """

    name: ClassVar[str] = "kac"
    smaller: ClassVar[str] = "fewer --replicas or --particles, or a shorter --time"
    method: Method = "poisson"
    particles: float = 50
    time: float = 2.0
    rate: float = RATE
    dt: float = 0.01
    eps: float | None = None

    def default_precision(self) -> int:
        return 64 if self.method == "perfect" else 32

    def default_replicas(self) -> int:
        return 10_000 if self.method == "perfect" else 100_000

    def resolved(self) -> "Kac":
        checks.one_of("method", self.method, METHODS)
        as_particles(self.particles)
        if self.particles == math.inf and self.method != "genealogy":
            raise ValueError(
                f"particles must be finite for {self.method}; only genealogy takes inf"
            )
        eps = self.eps
        if eps is None:
            eps = 1e-6 if checks.float_dtype() == np.float64 else 1e-2
        # Every method accepts every flag, so that a script can loop over methods.
        checks.non_negative("time", self.time)
        checks.non_negative("rate", self.rate)
        checks.positive("dt", self.dt)
        checks.positive("eps", eps)
        particles = self.particles if self.particles == math.inf else int(self.particles)
        return dataclasses.replace(self, particles=particles, eps=eps)

    def parameters(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("method", "particles", *self._in_use())}

    def _in_use(self) -> tuple[str, ...]:
        if self.method == "perfect":
            return ("eps",)
        return ("time", "rate", "dt") if self.method in _STEPPING else ("time", "rate")

    def work(self) -> Work:
        size, args = self.particles, tuple(getattr(self, name) for name in self._in_use())
        if self.method == "genealogy":
            size = default_capacity(self.rate * self.time, self.particles)
            args += (float(self.particles),)
        return Work(_replica_function(self.method, size), args, {"v": _EDGES})

    def workload(self) -> Workload:
        if self.method in ("perfect", "genealogy"):
            return Workload(self.particles**2 if self.method == "perfect" else 1)
        turns = self.time / self.dt if self.method in _STEPPING else self.rate * self.time

        def shortened(share: float) -> tuple[Any, float]:
            return dataclasses.replace(self, time=share * self.time).work().args, share

        return Workload(self.particles * (1 + turns), shortened if turns > _SET_UP else None)

    def heading(self) -> list[str]:
        when = "in equilibrium" if self.method == "perfect" else f"t = {self.time:g}"
        return ["Kac model", f"N = {self.particles:g}", when, f"method {self.method}"]

    def table(self, results: dict[str, Result]) -> dict[str, Result]:
        table = super().table(results)
        distance = table["tv_distance"]
        source = (
            "Exact moments are those of this method at this N. The distance is the total variation "
            "from the solution for N = inf, and as many exact samples of that would give the floor."
        )
        return table | {"tv_distance": distance._replace(source=source)}

    def results(self, estimate: Estimate) -> dict[str, Result]:
        time, rate = (math.inf, RATE) if self.method == "perfect" else (self.time, self.rate)
        histogram = estimate.histogram["v"]
        counted = jax.tree.map(lambda x: 1.0 * x, histogram)
        distance, levels = programs.call(_compare, counted, time, rate)
        results = {
            "v2": averaged(estimate, "v2", exact=M2, label="mean of v^2"),
            "v4": averaged(estimate, "v4", exact=self._fourth_moment(), label="mean of v^4"),
            "tv_distance": Result(
                distance.value,
                label="distance from the Krook-Wu density",
                extra={"floor": distance.floor},
            ),
        }
        if self.method == "perfect":
            results["coupling_steps"] = averaged(estimate, "coupling_steps", label="coupling time")
        if estimate.replicas:
            results["density"] = Result(
                histogram.density,
                histogram.stderr,
                np.diff(levels) / np.diff(_EDGES),
                label="density of particle 1",
                axis=Axis("v", (_EDGES[1:] + _EDGES[:-1]) / 2),
                in_table=False,
            )
        return results

    def notes(self) -> list[str]:
        return [
            Aside(
                "Exact moments are this method's own, at this N. The distance is from the N = inf "
                "solution; exact samples of that would give its floor."
            )
        ]

    def _fourth_moment(self) -> float:
        n = self.particles
        if self.method == "perfect":
            return 3 * M2**2 * n / (n + 2)
        if self.method == "bird":
            steps = [(2 / n, int(bird_collisions(self.rate * self.time * n / 2)))]
        elif self.method in _STEPPING:
            whole, rest = divmod(self.time, self.dt)
            steps = [(self.rate * self.dt, int(whole)), (self.rate * rest, 1)]
        else:
            return float(kac.fourth_moment(self.time, n, rate=self.rate))
        return fourth_moment_in_steps(int(n), steps, paired=self.method != "nanbu")


@jax.jit
def _compare(histogram: stats.Histogram, time: float, rate: float) -> tuple[Any, Array]:
    """The distance from the Krook-Wu solution, and that solution's levels at the edges."""
    cdf = partial(kac.krook_wu_cdf, t=time, rate=rate)
    return stats.total_variation(histogram, cdf), cdf(histogram.edges)


@cache
def _replica_function(method: str, size: int) -> Any:
    """One function for each method and array size, so that each compiles once."""
    return partial(_replica, method, size)


def _replica(method: str, size: int, key: Array, *args: Any) -> dict[str, Array]:
    run: Any
    more = {}
    if method == "perfect":
        run = kac.perfect(key, size, *args)
        v, more = run.velocities[0], {"coupling_steps": run.coupling_steps}
    elif method == "genealogy":
        t, rate, n = args
        run = kac.genealogy(key, kac.krook_wu_sample, t, particles=n, rate=rate, capacity=size)
        v = run.velocity
    else:
        t, rate, *dt = args
        start, key = random.split(key)
        simulate: Any = {
            "nanbu": kac.nanbu,
            "nanbu-babovsky": kac.nanbu_babovsky,
            "bird": kac.bird,
            "poisson": kac.poisson_particle,
        }[method]
        run = simulate(key, kac.krook_wu_sample(start, size), t, *dt, rate=rate)
        v = run.velocity if method == "poisson" else run.velocities[0]
    return {"v": v, "v2": v**2, "v4": v**4, "status": run.status, **more}
