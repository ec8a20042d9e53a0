"""Named, runnable jobs. The command line is generated from them. Internal to kacjax."""

from kacjax.studies.base import Study
from kacjax.studies.closure import Closure
from kacjax.studies.diffusion import Diffusion
from kacjax.studies.flow import Flow
from kacjax.studies.kac import Kac
from kacjax.studies.moments import Moments
from kacjax.studies.own_flow import OwnFlow
from kacjax.studies.react import React
from kacjax.studies.recombination import Recombination

STUDIES: dict[str, type[Study]] = {
    study.name: study
    for study in (Kac, Recombination, React, Diffusion, Closure, Flow, Moments, OwnFlow)
}
