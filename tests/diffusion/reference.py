"""Published and independently computed values of the plate problem."""

import numpy as np

from kacjax.papers.perlmutter import TABLE_I

POSITIONS = np.array([0, 0.25, 0.5, 0.75, 0.9, 1])
# Discrete ordinates, with 40 and 60 agreeing to every digit: the flux, and the density at 0.75, 0.9
# and 1. The flux is also the stress of linearised BGK Couette flow.
_CONVERGED = {
    0.1: (0.9257968, 0.9329312, 0.8894642, 0.8541558),
    1.0: (0.6007292, 0.7741555, 0.6255327, 0.4962773),
    10.0: (0.1473125, 0.5811045, 0.3232632, 0.1175507),
    50.0: (0.03406444, 0.5195261, 0.2310813, 0.02717949),
}
WIDTHS = tuple(_CONVERGED)
FLUX = {width: row[0] for width, row in _CONVERGED.items()}
DENSITY = {w: np.array([2 - c, 2 - a, 1, a, b, c]) for w, (_, a, b, c) in _CONVERGED.items()}

# Perlmutter's Table I, of 10,000 walks a row: the roulette estimator's density at the absorbing
# wall, and its standard deviation. The last is printed as 0.163, which its algorithm does not give;
# 0.1275 is from 200,000 walks of a separate NumPy program.
TABLE_ROULETTE = {width: (row[0][-1], row[1][-1]) for width, row in TABLE_I.items()}
TABLE_ROULETTE[50.0] = (TABLE_ROULETTE[50.0][0], 0.1275)
