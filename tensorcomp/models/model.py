"""What a fit returns."""

import math
import os
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from tensorcomp.memory import require_memory
from tensorcomp.models import storage
from tensorcomp.models.forms import Form
from tensorcomp.models.packing import pack, unpack
from tensorcomp.models.scaling import Scaling
from tensorcomp.models.summary import Summary
from tensorcomp.observations import checks


class Model(nn.Module):
    """A completed tensor, from `complete` or `load`. It answers in the units and precision of the data."""

    def __init__(self, form: Form, scaling: Scaling, summary: Summary) -> None:
        super().__init__()
        self._layout, tensors = pack(form)
        self._scaling = scaling
        self.parts = nn.ParameterDict({name: nn.Parameter(part, requires_grad=False) for name, part in tensors.items()})
        self.summary = summary

    @property
    def shape(self) -> tuple[int, ...]:
        return self._form.shape

    @property
    def ranks(self) -> tuple[int, ...]:
        """The rank that was found for each mode."""
        return self._form.ranks

    def predict(self, indices: Any) -> Tensor:
        """The values at `indices` (order, count), on the model's device: (count,)."""
        form = self._form
        return self._scaling.undo(form.values(checks.check_indices(indices, form.shape).to(self._device)))

    def forward(self, indices: Any) -> Tensor:
        return self.predict(indices)

    def fill(self, array: Any, mask: Any = None) -> Any:
        """A copy of a dense tensor or array with its gaps filled. Gaps are as for `Observations.from_dense`.

        Observed entries are untouched. Integers with gaps come back as floats, so that nothing is rounded.
        """
        if isinstance(array, Tensor) and array.layout != torch.strided:
            raise TypeError("fill takes a dense array; for sparse data, use predict at the positions that you need")
        values = checks.as_tensor(array, "array")
        if values.shape != self.shape:
            raise ValueError(f"array must have the model's shape {self.shape}, got {tuple(values.shape)}")
        gaps = ~checks.observed_cells(values, mask)
        filled = (values if values.is_floating_point() or not gaps.any() else checks.as_floats(values)).clone()
        # A list of the gaps takes more memory than the whole tensor, unless they are few.
        few = int(gaps.count_nonzero()) * len(self.shape) * 4 < gaps.numel()
        if few:
            filled[gaps] = self.predict(gaps.nonzero().T).to(filled)
        else:
            torch.where(gaps, self.to_dense().to(filled), filled, out=filled)
        if isinstance(array, Tensor):
            return filled
        return np.ma.array(filled.numpy(), mask=False) if np.ma.isMaskedArray(array) else filled.numpy()

    def to_dense(self) -> Tensor:
        """The model's value in every cell, the observed ones too."""
        needed = 3 * math.prod(self.shape) * self._scaling.dtype.itemsize
        require_memory(needed, self._device, f"A dense tensor of shape {self.shape}", "Use predict for some entries.")
        return self._scaling.undo(self._form.dense())

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a safetensors file for `load`. It appears whole or not at all."""
        storage.write(path, self._form, self._scaling, self.summary)

    def __repr__(self) -> str:
        return f"Model(shape={self.shape}, ranks={self.ranks}, solver={self.summary.solver})"

    @property
    def _form(self) -> Form:
        return unpack(self._layout, dict(self.parts.items()))

    @property
    def _device(self) -> torch.device:
        return next(self.parameters()).device


def load(path: str | os.PathLike[str]) -> Model:
    """The model that `Model.save` wrote, on the CPU."""
    return Model(*storage.read(path))
