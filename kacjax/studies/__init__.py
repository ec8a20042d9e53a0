"""Named, runnable jobs. The command line is generated from them. Internal to kacjax."""

from kacjax.studies.base import Study
from kacjax.studies.kac import Kac

STUDIES: dict[str, type[Study]] = {study.name: study for study in (Kac,)}
