"""The ``kacjax`` command."""

from kacjax.cli.app import main

__all__ = ["main"]
