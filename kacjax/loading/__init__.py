""":func:`kacjax.load`, which opens any file of results.

It lies above the studies, because a study's checkpoint holds only sums, and the study itself is
needed to turn them into results.
"""
