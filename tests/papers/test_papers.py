"""Verdicts, and the keys of a paper's parts."""

import math

import jax
import numpy as np
import pytest

from kacjax import papers
from kacjax.papers import closure_shift, sadr_resampling
from kacjax.papers.findings import Cause, Row, Section, Verdict
from tests.helpers import assert_agrees

HALVED = Cause("The paper's is halved.", 0.9, 1.1)
SHIFT = Cause("A known shift.", 0, 0.02)


@pytest.mark.parametrize(
    ("row", "verdict"),
    [
        (Row("", 1.044, 0.01, exact=1), Verdict.AGREES),
        (Row("", 1.046, 0.01, exact=1, published=1.046), Verdict.DIFFERS_FROM_EXACT),
        (Row("", 1.046, 0.01, exact=1, replicas=16), Verdict.AGREES),
        (Row("", 1.046, 0.01, exact=1, tolerance=0.002), Verdict.AGREES),
        (Row("", 1e-9, exact=0), Verdict.DIFFERS_FROM_EXACT),
        (Row("", 1, 0.003, published=1.022, published_stderr=0.004), Verdict.AGREES),
        (Row("", 1, published=1.01, published_tolerance=0.02), Verdict.AGREES),
        (Row("", 1, published=9, comparable=False), Verdict.NOT_COMPARED),
        (Row("", 1), Verdict.NOT_COMPARED),
        (Row("", math.nan), Verdict.FAILED),
        (Row("", 1, math.inf, exact=1), Verdict.FAILED),
        # A window of over a tenth cannot confirm a value, but can still refute it.
        (Row("", 1, 0.022, exact=1), Verdict.AGREES),
        (Row("", 1, 0.023, exact=1), Verdict.TOO_WIDE),
        (Row("", 1, exact=1, tolerance=0.11), Verdict.TOO_WIDE),
        (Row("", 2, 0.1, exact=1), Verdict.DIFFERS_FROM_EXACT),
        (Row("", 0.164, 0.001, replicas=4, exact=0.203, tolerance=0.004), Verdict.TOO_WIDE),
        (Row("", 0.164, 0.001, replicas=16, exact=0.203, tolerance=0.004), "differs from exact"),
        (Row("", 1, published=1, published_stderr=0.1), Verdict.TOO_WIDE),
        (Row("", 1, 0.01, exact=1, published=1, published_stderr=0.1), Verdict.AGREES),
        (Row("", 0, 0.01, exact=0), Verdict.TOO_WIDE),
        (Row("", 0, 0.01, exact=0, scale=-1), Verdict.AGREES),
        # A cause covers its own sign and size, and no other.
        (Row("", 1, 0.003, exact=1, published=1.023, published_stderr=0.004), "unexplained"),
        (Row("", 2.14, 0.01, published=1, why=HALVED), Verdict.DIFFERS_FROM_PAPER),
        (Row("", 2.15, 0.01, published=1, why=HALVED), Verdict.UNEXPLAINED),
        (Row("", 1.5, 0.01, published=1, why=HALVED), Verdict.UNEXPLAINED),
        (Row("", 1, 0.01, published=1, why=HALVED), Verdict.UNEXPLAINED),
        (Row("", 0, 0.01, published=1, why=HALVED), Verdict.UNEXPLAINED),
        (Row("", 2.15, published=1, why=HALVED._replace(stderr=0.02)), "differs from the paper"),
        (Row("", 2, 0.01, exact=1, published=1, why=HALVED), Verdict.DIFFERS_FROM_EXACT),
        (Row("", 1.024, 0.001, exact=1, bias=SHIFT), Verdict.AGREES),
        (Row("", 1.025, 0.001, exact=1, bias=SHIFT), Verdict.DIFFERS_FROM_EXACT),
        (Row("", 0.995, 0.001, exact=1, bias=SHIFT), Verdict.DIFFERS_FROM_EXACT),
    ],
)
def test_the_verdict_follows_from_the_numbers(row, verdict):
    assert row.verdict == verdict
    notes = {Verdict.DIFFERS_FROM_PAPER: HALVED.text, Verdict.UNEXPLAINED: "No cause is known."}
    assert row.explanation == notes.get(verdict, "")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("moments", "measured", "stderr"),
    [
        (13, [0.00575, -0.00466, 0.00677], [0.0009, 0.0013, 0.0017]),
        (35, [0.00521, -0.00366, 0.00634], [0.0010, 0.0014, 0.0016]),
    ],
)
def test_a_closure_without_particles_gives_the_shift_of_resampling(moments, measured, stderr):
    # Measured by `kacjax reproduce sadr`, with 80 resampled replicas and 600 undisturbed ones.
    settings = sadr_resampling.MACH_ONE, moments, sadr_resampling.DT, sadr_resampling.INTERVALS
    shifts = closure_shift.predicted(1.0, *settings)
    assert_agrees(np.array(measured), np.array(stderr), np.array([*shifts.values()]))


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
