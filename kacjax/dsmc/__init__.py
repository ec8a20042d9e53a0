"""Direct simulation Monte Carlo of the Boltzmann equation, in one and two space dimensions."""

from kacjax.dsmc.cases import couette, forced, fourier, poiseuille, relaxation, shock_tube
from kacjax.dsmc.flow import Flow, Profiles, Wall
from kacjax.dsmc.gas import Gas
from kacjax.dsmc.geometry import WallFluxes
from kacjax.dsmc.pieces import measure, resample, step
from kacjax.dsmc.plane.boundaries import CLLWall, Mirror, Periodic, Reservoir, Stretch, Vacuum
from kacjax.dsmc.plane.cases import cavity, cylinder, knudsen_pump, normal_shock
from kacjax.dsmc.plane.flow import Body, Plane
from kacjax.dsmc.plane.mesh import Mesh
from kacjax.dsmc.plane.resolution import mesh
from kacjax.dsmc.results import OpenRun, PlaneRun, Run
from kacjax.dsmc.runs import run
from kacjax.dsmc.sensitivities import Sensitivity, sensitivity
from kacjax.dsmc.simulation import Counts
from kacjax.dsmc.start import init
from kacjax.dsmc.state import OpenState, State

__all__ = [
    "Body",
    "CLLWall",
    "Counts",
    "Flow",
    "Gas",
    "Mesh",
    "Mirror",
    "OpenRun",
    "OpenState",
    "Periodic",
    "Plane",
    "PlaneRun",
    "Profiles",
    "Reservoir",
    "Run",
    "Sensitivity",
    "State",
    "Stretch",
    "Vacuum",
    "Wall",
    "WallFluxes",
    "cavity",
    "couette",
    "cylinder",
    "forced",
    "fourier",
    "init",
    "knudsen_pump",
    "measure",
    "mesh",
    "normal_shock",
    "poiseuille",
    "relaxation",
    "resample",
    "run",
    "sensitivity",
    "shock_tube",
    "step",
]
