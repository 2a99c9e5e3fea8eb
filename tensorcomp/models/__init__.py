"""Fitted models: their forms, their summaries and their files."""

from tensorcomp.models.model import Model, load

__all__ = ["Model", "load"]
