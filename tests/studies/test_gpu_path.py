"""Every study's ``vmap`` path lowers for CUDA, and an event's work does not grow with the state."""

from pathlib import Path
from typing import get_args

import jax
import pytest

import kacjax as kj
from kacjax.studies import STUDIES, diffusion, flow
from tests.helpers import whole_array_work

KEY = jax.random.key(0)
MODEL = Path(__file__).parents[2] / "examples" / "dosed_enzyme.xml"
SAMPLERS = ("tree", "reduced-rejection", "rejection")
SIZE = 6000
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
    *(("flow", {"case": case}) for case in get_args(flow.Case)[2:]),
    ("flow", {"variance_reduction": True}),
    ("flow", {"resample_every": 10}),
    *(("diffusion", {"estimator": name}) for name in ("analog", "roulette", "learned")),
    *(("closure", {"method": m, "moments": "0,1,0.5,2.5"}) for m in ("maxent", "wasserstein")),
]
pytestmark = pytest.mark.slow


def label(case):
    return "-".join(map(str, [case[0], *(getattr(x, "stem", x) for x in case[1].values())]))


def replica_of(study):
    """The function of a key that a study runs."""
    if study.name == "closure":
        return lambda key: study._solve(key, *study._arguments())
    if study.name == "diffusion":
        gap = study.inverse_knudsen, study._fractions()
        estimator, _ = study._estimator(KEY, *gap)
        return lambda key: diffusion._replica(key, *gap, estimator, study.max_flights)
    fn, args, _ = study.work()
    return lambda key: fn(key, *args)


def test_every_study_has_a_case():
    assert {name for name, _ in CASES} == set(STUDIES)


@pytest.mark.parametrize("case", CASES, ids=label)
def test_the_driver_s_vmap_schedule_lowers_for_cuda(case):
    study = STUDIES[case[0]](**case[1])
    with jax.enable_x64(study.default_precision() == 64):
        one = replica_of(study.resolved())
        run = jax.jit(lambda key: kj.estimate(one, key, 8, schedule="vmap", devices=1).mean)
        lowered = jax.export.export(run, platforms=["cuda"])(KEY)
    assert lowered.platforms == ("cuda",) and "callback" not in lowered.mlir_module()


@pytest.mark.parametrize("case", EVENTS, ids=label)
def test_an_event_touches_no_whole_array_under_vmap(case):
    """Large networks and the genealogy are checked with their models. A walk has no such state."""
    study = STUDIES[case[0]](**case[1], particles=SIZE)
    with jax.enable_x64(study.default_precision() == 64):
        batched = jax.jit(jax.vmap(replica_of(study.resolved())))
        compiled = batched.lower(jax.random.split(KEY)).compile().as_text()
    assert whole_array_work(compiled, SIZE) == []
