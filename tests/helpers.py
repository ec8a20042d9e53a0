"""Statistical assertions, and a reader of compiled loops."""

import math
import re

import numpy as np
from scipy import stats

SIGMAS = 4.5
"""A correct mean falls outside this many standard errors with probability 7e-6."""
LEVEL = 1e-5
"""The false-alarm rate of each goodness-of-fit test."""


def assert_agrees(value, stderr, exact, resolves=None):
    """Within SIGMAS standard errors, which must be small enough to show an error of `resolves`."""
    value, stderr = np.asarray(value, float), np.asarray(stderr, float)
    assert np.all(abs(value - exact) <= SIGMAS * stderr), f"{value} +- {stderr}, not {exact}"
    if resolves is not None:
        assert np.all(SIGMAS * stderr < resolves), f"+- {stderr} is too weak a test"


def assert_mean(samples, exact, resolves=None):
    samples = np.asarray(samples, float)
    stderr = samples.std(axis=0, ddof=1) / math.sqrt(len(samples))
    assert_agrees(samples.mean(axis=0), stderr, exact, resolves)


def assert_law(samples, cdf):
    assert stats.kstest(np.asarray(samples, float), cdf).pvalue > LEVEL


def assert_same_law(first, second):
    assert stats.ks_2samp(np.asarray(first), np.asarray(second)).pvalue > LEVEL


def assert_counts(counts, probabilities):
    """Pearson's test. Impossible cells must be empty; those expecting under 10 are pooled."""
    counts, p = np.ravel(counts).astype(float), np.ravel(probabilities).astype(float)
    assert not counts[p == 0].any()
    expected = counts.sum() * p / p.sum()
    rare = expected < 10
    pooled = stats.poisson(expected[rare].sum())
    assert min(pooled.sf(counts[rare].sum() - 1), pooled.cdf(counts[rare].sum())) > LEVEL
    statistic = ((counts - expected)[~rare] ** 2 / expected[~rare]).sum()
    assert stats.chi2.sf(statistic, max((~rare).sum() - 1, 1)) > LEVEL


def whole_array_work(compiled, size, busiest=False):
    """The instructions that make an array of `size`, other than in place.

    They are looked for in the innermost loops, or in the loop with the most instructions.
    """
    blocks = re.findall(r"^(?:ENTRY )?(%[\w.-]+) [^\n]*\{\n(.*?)^\}", compiled, re.S | re.M)
    bodies = dict(blocks)
    found = []

    def called(name):
        names = re.findall(r"(?:to_apply=|_computations=\{|, )(%[\w.-]+)", bodies[name])
        return [name] + [n for other in names if other in bodies for n in called(other)]

    loops = set(re.findall(r"body=(%[\w.-]+)", compiled))
    if busiest:
        checked = [max((bodies[loop].splitlines() for loop in loops), key=len)]
    else:
        nests = ([line for n in called(loop) for line in bodies[n].splitlines()] for loop in loops)
        checked = [lines for lines in nests if not any(" while(" in line for line in lines)]
    for lines in checked:
        for line in lines:
            made = re.match(r"\s*(?:ROOT )?\S+ = \w+\[([\d,]+)\]\S* (copy|fusion|select)\(", line)
            if not made or math.prod(map(int, made[1].split(","))) < size:
                continue
            kernel = re.search(r"calls=(%[\w.-]+)", line)
            if not kernel or not re.search(
                r"ROOT .* (dynamic-update-slice|scatter)\(", bodies[kernel[1]]
            ):
                found.append(line.strip()[:120])
    return found
