"""The types that hold results, from which every file, figure and table is made. Internal."""

from kacjax.results.report import Aside, Outcome, Report, settings_text, title_of, versions
from kacjax.results.result import Axis, Result, averaged

__all__ = [
    "Aside",
    "Axis",
    "Outcome",
    "Report",
    "Result",
    "averaged",
    "settings_text",
    "title_of",
    "versions",
]
