"""Direct simulation Monte Carlo of the Boltzmann equation, in one space dimension."""

from kacjax.dsmc.cases import couette, forced, fourier, poiseuille, relaxation, shock_tube
from kacjax.dsmc.flow import Flow, Profiles, Wall
from kacjax.dsmc.gas import Gas
from kacjax.dsmc.profiles import WallFluxes, measure
from kacjax.dsmc.runs import Run, run
from kacjax.dsmc.state import State, init
from kacjax.dsmc.stepping import Counts, resample, step

__all__ = [
    "Counts",
    "Flow",
    "Gas",
    "Profiles",
    "Run",
    "State",
    "Wall",
    "WallFluxes",
    "couette",
    "forced",
    "fourier",
    "init",
    "measure",
    "poiseuille",
    "relaxation",
    "resample",
    "run",
    "shock_tube",
    "step",
]
