"""Verdicts, and the keys of a paper's parts."""

import math

import jax
import pytest

from kacjax.studies import papers
from kacjax.studies.papers.findings import Row, Section, Verdict


@pytest.mark.parametrize(
    ("row", "verdict"),
    [
        (Row("", 1.44, 0.1, exact=1), Verdict.AGREES),
        (Row("", 1.46, 0.1, exact=1, published=1.46), Verdict.DIFFERS_FROM_EXACT),
        (Row("", 1.46, 0.1, exact=1, replicas=8), Verdict.AGREES),
        (Row("", 1.46, 0.1, exact=1, tolerance=0.02), Verdict.AGREES),
        (Row("", 1e-9, exact=0), Verdict.DIFFERS_FROM_EXACT),
        (
            Row("", 1, 0.03, exact=1, published=1.23, published_stderr=0.04),
            "differs from the paper",
        ),
        (Row("", 1, 0.03, published=1.22, published_stderr=0.04), Verdict.AGREES),
        (Row("", 1, published=1.01, published_tolerance=0.02), Verdict.AGREES),
        (Row("", 1, published=9, comparable=False), Verdict.NOT_COMPARED),
        (Row("", 1), Verdict.NOT_COMPARED),
        (Row("", math.nan), Verdict.FAILED),
        (Row("", 1, math.inf, exact=1), Verdict.FAILED),
    ],
)
def test_the_verdict_follows_from_the_numbers(row, verdict):
    assert row.verdict == verdict
    assert bool(row.explanation) == (verdict == Verdict.DIFFERS_FROM_PAPER)


def test_a_parts_numbers_depend_on_the_seed_and_not_on_other_parts(monkeypatch):
    def draws(run):
        yield Section("", "", [Row("", float(jax.random.uniform(run.key()))) for _ in range(2)])

    def other(run):
        yield from draws(run)

    def last(seed, *parts):
        monkeypatch.setitem(papers.PAPERS, "sadr", papers.Paper("", parts))
        return [row.value for row in papers.reproduce("sadr", seed, True, None)[-1].rows]

    assert last(0, draws) == last(0, other, draws)
    assert len({*last(0, draws), *last(1, draws), *last(0, other)}) == 6
