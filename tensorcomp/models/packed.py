"""How a model holds its fitted parts: as the parameters and buffers of a torch module."""

from typing import Any

import torch
from torch import Tensor, nn

from tensorcomp.models import storage
from tensorcomp.models.forms import Form
from tensorcomp.models.parts import FittedParts
from tensorcomp.observations import checks
from tensorcomp.support.packing import pack, unpack


class PackedParts(nn.Module):
    """The base of `Model`. The form's tensors are its parameters, and those of the other parts its buffers."""

    def __init__(self, parts: FittedParts) -> None:
        super().__init__()
        self.summary, self._axes = parts.summary, parts.axes
        self._layout, tensors = pack(parts.form)
        self.parts = nn.ParameterDict(
            {
                name: nn.Parameter(part.clone(memory_format=torch.contiguous_format), part.is_floating_point())
                for name, part in tensors.items()
            }
        )
        self._layouts = {}
        for name, prefix in storage.SAVED_NAMES.items():
            self._layouts[name], tensors = pack(getattr(parts, name), prefix)
            for key, part in tensors.items():
                self.register_buffer(key, part.clone(memory_format=torch.contiguous_format))

    def _check_indices(self, indices: Any) -> Tensor:
        indices = checks.as_tensor(indices, "indices")
        shape = self._form.shape
        if shape[1:] == (1,) and (indices.ndim == 1 or len(indices) == 1):  # the steps of a single series
            indices = torch.stack([indices.flatten(), torch.zeros_like(indices.flatten())])
        return checks.check_indices(indices, shape).to(self._device)

    def _decode(self, scores: Tensor, indices: Tensor) -> Tensor:
        """Map the form's scores at `indices` to the user's values."""
        values, coding = self._unpack("link").mean(scores), self._unpack("coding")
        if coding is None:
            return values
        return coding.decode(values, indices)

    def _unpack(self, name: str) -> Any:
        """Rebuild one of the `FittedParts` from the buffers, which follow the model to its device."""
        return unpack(self._layouts[name], dict(self.named_buffers(recurse=False)))

    @property
    def _form(self) -> Form:
        return unpack(self._layout, {name: part.detach() for name, part in self.parts.items()})

    @property
    def _device(self) -> torch.device:
        return next(self.parameters()).device

    def __getattr__(self, name: str) -> Any:
        if isinstance(own := getattr(type(self), name, None), property):
            return own.__get__(self)  # for its own AttributeError, which torch would hide
        return super().__getattr__(name)
