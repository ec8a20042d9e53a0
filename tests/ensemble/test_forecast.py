import types

import pytest

from kacjax.ensemble import forecast, progress
from kacjax.ensemble.forecast import Forecast, Workload, rehearsed_seconds


@pytest.fixture
def clock(monkeypatch):
    """A clock that moves only when a test sets its `now`."""
    own = types.SimpleNamespace(now=0.0, monotonic=lambda: own.now)
    monkeypatch.setattr(forecast, "time", own)
    monkeypatch.setattr(progress, "time", own)
    return own


LONG = Workload(1e12, lambda share: (share, share))


def test_a_rehearsal_leaves_out_the_time_to_set_up():
    assert rehearsed_seconds(LONG, lambda share: 0.2 + 86400 * share) == pytest.approx(86400.2)


def test_a_long_job_states_its_time_and_logs_to_a_pipe(clock, capsys):
    job = Forecast([LONG], 4, "Use fewer steps.", "4 replicas")
    job.rehearse(1, lambda share: 86400 * share)
    assert (
        capsys.readouterr().err == "kacjax: this job should take about 4 days. Use fewer steps.\n"
    )
    with job.burst(0, 1):
        clock.now = 72000
        job.report()
        job.report()
    logged = "kacjax: 20% of 4 replicas after 20 hours, about 3 days left\n"
    assert capsys.readouterr().err == logged


def test_a_short_job_is_silent(clock, capsys):
    job = Forecast([Workload(1e3)], 4, "Use fewer steps.", "4 replicas")
    with job.burst(0, 4):
        clock.now = 3
    job.report()
    assert capsys.readouterr().err == ""
