"""Figures of results. Internal to kacjax, and the only package that loads matplotlib."""
