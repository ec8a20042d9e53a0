"""Compiled code that is kept between runs. docs/command-line.md describes the cache."""

from kacjax.cache.setup import use_compilation_cache

__all__ = ["use_compilation_cache"]
