"""Completion as a layer of a network."""

from tensorcomp.nn.layer import Completion

__all__ = ["Completion"]
