"""Every study compiles for an A100 as the driver runs it, and is sound there."""

from functools import partial

import jax
import numpy as np
import pytest

from benchmarks.gpu.counter import Counter
from kacjax.ensemble.failures import without_status
from kacjax.ensemble.job import make_job, size_of
from kacjax.ensemble.plan import ARRAYS_ALIVE, Plan
from kacjax.ensemble.rounds import Span, first_carry, run_rounds
from kacjax.ensemble.tally import Tally
from kacjax.studies import STUDIES
from tests.gpu.ways import slow_if
from tests.studies.cases import CASES, KEY, label, replica_of

LANES, PARTICLES = 64, 6000
KNOWN_COPIES = {
    # Once a time step, whose particles all scatter off the velocities from before it.
    "kac-nanbu": ["stepping.py"],
    # Once for each sample, and not for each step.
    "flow-10": ["runs.py"],
}
VARIANTS = {
    *("flow-forced", "flow-shock-tube", "flow-relaxation", "flow-poiseuille", "flow-True-True"),
    *("flow-cavity-10", "flow-normal-shock-10-4"),
    *("kac-poisson", "diffusion-analog"),
    *("flow-10", "diffusion-roulette", "closure-wasserstein-0,1,0.5,2.5"),
    *(f"react-dosed_enzyme-{name}" for name in ("tree", "reduced-rejection", "rejection")),
    *("recombination-reduced-rejection", "recombination-rejection"),
}
"""Slow: further options of a study that has other cases."""


def test_every_study_has_a_case():
    assert {name for name, _ in CASES} == set(STUDIES)
    assert {case[0] for case in CASES if label(case) not in VARIANTS} == set(STUDIES)


@pytest.mark.parametrize("case", [slow_if(label(x) in VARIANTS, x) for x in CASES], ids=label)
def test_it_keeps_to_the_plan_s_memory_and_copies_no_state(case):
    name, options = case
    has_particles = name in ("flow", "plane", "recombination") or (
        name == "kac" and options["method"] not in ("genealogy", "perfect")
    )
    study = STUDIES[name](**options, **({"particles": PARTICLES} if has_particles else {}))
    with jax.enable_x64(study.default_precision() == 64):
        job, seen = make_job(replica_of(study.resolved()), KEY, ())
        plan = Plan("vmap", LANES, tuple(jax.devices()[:1]))
        sink = Tally((None,) * len(jax.tree.leaves(without_status(seen.outputs))))
        span = Span(*np.uint32([0, LANES, LANES]), np.int32(1))
        carry = first_carry(plan, sink, seen.outputs)
        counter = Counter(partial(run_rounds, plan, sink), carry, job, span)

    assert "callback" not in counter.text
    allowed = ARRAYS_ALIVE * max(seen.largest_array("gpu"), size_of(seen.outputs))
    assert counter.memory <= LANES * allowed
    if has_particles:
        # A step of a flow works on whole arrays anyway, and may copy a column, but not the state.
        state = 3 * PARTICLES if name in ("flow", "plane") else PARTICLES
        copying = [x.place for x in counter.loops() if x.largest_copy >= LANES * state]
        assert [place.partition(":")[0] for place in copying] == KNOWN_COPIES.get(label(case), [])
    assert not counter.adds_floats_atomically()
