"""A case of each study and method, and the function of a key that it runs."""

from pathlib import Path
from typing import get_args

import jax

from kacjax.moments import runs
from kacjax.studies import diffusion, flow

KEY = jax.random.key(0)
MODEL = Path(__file__).parents[2] / "examples" / "dosed_enzyme.xml"
SAMPLERS = ("tree", "reduced-rejection", "rejection")
CHANNEL = {"width": 2e-3, "height": 1e-3, "density": 2e21, "temperature": 300.0, "cells": 8}
CHANNEL |= {"gas": {"name": "argon"}, "left": {"kind": "reservoir"}, "right": {"kind": "vacuum"}}
CHANNEL |= {
    "body": {"rod.radius": 2e-4, "rod.shift_x": 1e-3, "rod.shift_y": 5e-4, "rod.kind": "cll"}
}
EVENTS = [
    *(("kac", {"method": method}) for method in ("bird", "poisson", "nanbu", "nanbu-babovsky")),
    *(("recombination", {"sampler": sampler}) for sampler in SAMPLERS),
    ("flow", {}),
    # The entropy step's innermost loop is Newton's, which is meant to see every particle.
    ("flow", {"variance_reduction": True, "no_entropy": True}),
]
CASES = [
    *EVENTS,
    *(("kac", {"method": method}) for method in ("genealogy", "perfect")),
    *(("react", {"model": MODEL, "sampler": sampler}) for sampler in ("direct", *SAMPLERS)),
    *(("flow", {"case": case}) for case in get_args(flow.Case)[2:6]),
    ("flow", {"case": "normal-shock", "cells": 10, "snapshots": 4}),
    ("flow", {"case": "cavity", "cells": 10}),
    ("plane", CHANNEL),
    ("flow", {"variance_reduction": True}),
    ("flow", {"resample_every": 10}),
    *(("diffusion", {"estimator": name}) for name in ("analog", "roulette", "learned")),
    *(("closure", {"method": m, "moments": "0,1,0.5,2.5"}) for m in ("maxent", "wasserstein")),
    ("moments", {"case": "riemann", "closure": "grad"}),
]


def label(case):
    if case[0] == "plane":
        return "plane"
    return "-".join(map(str, [case[0], *(getattr(x, "stem", x) for x in case[1].values())]))


def replica_of(study):
    """The function of a key that a study runs."""
    if study.name == "closure":
        return lambda key: study._solve(key, *study._arguments()[1:])
    if study.name == "moments":
        return lambda key: runs.solve(*study.arguments(study.closure))
    if study.name == "diffusion":
        gap = study.inverse_knudsen, study._fractions()
        estimator, _ = study._estimator(KEY, *gap)
        return lambda key: diffusion._replica(key, *gap, estimator, study.max_flights)
    fn, args, _ = study.work()
    return lambda key: fn(key, *args)
