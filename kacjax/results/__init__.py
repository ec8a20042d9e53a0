"""The types that hold results, from which every file, figure and table is made. Internal."""

from kacjax.results.report import Outcome, Report, settings_text, versions
from kacjax.results.result import Axis, Result, averaged

__all__ = ["Axis", "Outcome", "Report", "Result", "averaged", "settings_text", "versions"]
