"""The ways in which a fit holds a whole tensor."""

from tensorcomp.models.forms.base import Form, complete_ranks
from tensorcomp.models.forms.blend import Blend
from tensorcomp.models.forms.cp import CP
from tensorcomp.models.forms.dense import Dense
from tensorcomp.models.forms.offsets import WithOffsets
from tensorcomp.models.forms.patched import Patched
from tensorcomp.models.forms.tucker import Tucker
from tensorcomp.models.forms.unfolded_sum import UnfoldedSum

__all__ = ["CP", "Blend", "Dense", "Form", "Patched", "Tucker", "UnfoldedSum", "WithOffsets", "complete_ranks"]
