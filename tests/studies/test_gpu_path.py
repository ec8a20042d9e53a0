"""Under ``vmap`` on a CPU, an event's work does not grow with the state."""

import jax
import pytest

from kacjax.studies import STUDIES
from tests.helpers import whole_array_work
from tests.studies.cases import EVENTS, KEY, label, replica_of

SIZE = 6000
pytestmark = pytest.mark.slow


@pytest.mark.parametrize("case", EVENTS, ids=label)
@pytest.mark.long(only=["kac-bird", "kac-nanbu", "kac-nanbu-babovsky"])
def test_an_event_touches_no_whole_array_under_vmap(case):
    """Large networks and the genealogy are checked with their models. A walk has no such state."""
    study = STUDIES[case[0]](**case[1], particles=SIZE)
    with jax.enable_x64(study.default_precision() == 64):
        batched = jax.jit(jax.vmap(replica_of(study.resolved())))
        compiled = batched.lower(jax.random.split(KEY)).compile().as_text()
    assert whole_array_work(compiled, SIZE) == []
