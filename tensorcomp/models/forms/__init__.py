"""The ways in which a fit holds a whole tensor."""

from tensorcomp.models.forms.base import Dense, Form, complete_ranks
from tensorcomp.models.forms.combined import Blend, Mirrored, Patched, WithOffsets
from tensorcomp.models.forms.cp import CP
from tensorcomp.models.forms.detailed import Detailed, Lookups
from tensorcomp.models.forms.fields import Field
from tensorcomp.models.forms.tucker import Tucker, UnfoldedSum

__all__ = [
    "CP",
    "Blend",
    "Dense",
    "Detailed",
    "Field",
    "Form",
    "Lookups",
    "Mirrored",
    "Patched",
    "Tucker",
    "UnfoldedSum",
    "WithOffsets",
    "complete_ranks",
]
