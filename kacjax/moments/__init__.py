"""The moment equations of a gas in one space dimension, under any closure, and differentiable."""

from kacjax.moments.cases import couette, riemann, shock
from kacjax.moments.closure import Closing
from kacjax.moments.entropy import maxent, wasserstein
from kacjax.moments.flow import Flow, Gas, Maxwellian, Wall
from kacjax.moments.inspection import Waves, closing, waves
from kacjax.moments.ordinates import kinetic
from kacjax.moments.polynomial import custom, euler, grad
from kacjax.moments.runs import Fluxes, Profiles, Run, run
from kacjax.moments.system import Shape

__all__ = [
    "Closing",
    "Flow",
    "Fluxes",
    "Gas",
    "Maxwellian",
    "Profiles",
    "Run",
    "Shape",
    "Wall",
    "Waves",
    "closing",
    "couette",
    "custom",
    "euler",
    "grad",
    "kinetic",
    "maxent",
    "riemann",
    "run",
    "shock",
    "wasserstein",
    "waves",
]
