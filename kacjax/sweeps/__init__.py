"""Runs over a grid of parameters, with checkpoints. :func:`kacjax.sweep` is the public part."""
