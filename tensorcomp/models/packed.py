"""How a model holds its fitted parts: as the parameters, the buffers and the extra state of a torch module."""

import json
from collections.abc import Callable
from dataclasses import asdict, replace
from typing import Any, Self

import safetensors.torch
import torch
from torch import Tensor, nn

from tensorcomp.models import storage
from tensorcomp.models.forms import Form
from tensorcomp.models.parts import FittedParts
from tensorcomp.models.summary import Summary
from tensorcomp.observations import checks
from tensorcomp.support.packing import pack, unpack

# torch's key in a state_dict for what `get_extra_state` returns.
EXTRA_STATE = "_extra_state"
# The precisions in which a model computes.
DTYPES = (torch.float32, torch.float64)


class PackedParts(nn.Module):
    """The base of `Model`. The form's tensors are its parameters, and those of the other parts its buffers.

    All that is no tensor, such as the data's scale and labels, is in the state_dict too, as one tensor of bytes.
    """

    def __init__(self, parts: FittedParts) -> None:
        super().__init__()
        layout, tensors = pack(parts.form)
        self._layout = layout
        self.parts = nn.ParameterDict(
            {name: nn.Parameter(_copy_tensor(part), part.is_floating_point()) for name, part in tensors.items()}
        )
        self._hold_beside_form(parts)

    def get_extra_state(self) -> Tensor:
        """Return what the parameters and buffers leave out. It has no timings, so equal fits have equal states."""
        description = {"layout": self._layout, **self._layouts, "summary": asdict(_drop_timings(self.summary))}
        text = torch.frombuffer(bytearray(json.dumps(description), "ascii"), dtype=torch.uint8)
        contents = safetensors.torch.save({"description": text, **storage.describe_axes(self._axes)})
        return torch.frombuffer(bytearray(contents), dtype=torch.uint8)

    def set_extra_state(self, state: Tensor) -> None:
        """Do nothing, since `_load_from_state_dict` has already taken the state together with the buffers."""

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *arguments: Any) -> None:
        """Take the whole of another model's state, or raise before anything has changed."""
        own = {key.removeprefix(prefix): value for key, value in state_dict.items() if key.startswith(prefix)}
        if EXTRA_STATE in own:
            self._adopt_state(own)
            state_dict.update({prefix + name: buffer for name, buffer in self.named_buffers(recurse=False)})
        super()._load_from_state_dict(state_dict, prefix, *arguments)

    def _adopt_state(self, state: dict[str, Tensor]) -> None:
        """Take all but the parameters, which torch then copies. The buffers may differ from these in their shapes."""
        try:
            parts = _restore_state(state)
        except (KeyError, ValueError, TypeError, AttributeError, safetensors.SafetensorError) as error:
            raise RuntimeError(f"the state_dict of the model is damaged or incomplete: {error!r}") from None
        layout, tensors = pack(parts.form)
        theirs = {name: tuple(part.shape) for name, part in tensors.items()}
        ours = {name: tuple(part.shape) for name, part in self.parts.items()}
        if theirs != ours:
            raise RuntimeError(
                f"size mismatch: the state_dict has the parameters {theirs}, and this model has {ours}. "
                "To replace a model by one of another form, use save and tensorcomp.load."
            )
        if json.dumps(asdict(_drop_timings(self.summary))) == json.dumps(asdict(parts.summary)):
            parts = parts._replace(summary=self.summary)  # with its history
        self._layout = layout
        self._hold_beside_form(parts)
        like = self._form.like
        self._convert_buffers(like.device, parts.form.like.dtype, like.dtype)

    def _hold_beside_form(self, parts: FittedParts) -> None:
        self.summary, self._axes = parts.summary, parts.axes
        self._buffers.clear()
        self._layouts = {}
        for name, prefix in storage.SAVED_NAMES.items():
            self._layouts[name], tensors = pack(getattr(parts, name), prefix)
            for key, part in tensors.items():
                self.register_buffer(key, _copy_tensor(part))
        # These are in float64 beside a form in float32, since they need it.
        is_single = parts.form.like.dtype != torch.float64
        self._exact = {name for name, each in self.named_buffers() if is_single and each.dtype == torch.float64}

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """Convert the model for `to`, `double` and their like. A new precision is that of its answers too.

        Half precision is only how the parameters are stored. They are used in float32, and the rest stays as it is.
        """
        single, double = (fn(torch.zeros(0, dtype=dtype, device=self._device)) for dtype in DTYPES)
        if single.dtype != double.dtype:  # only the device changes
            return super()._apply(fn, recurse)
        if single.dtype in DTYPES:
            self._layouts["link"] = pack(replace(self._unpack("link"), dtype=single.dtype), "link")[0]
        else:
            self._require_range(single.dtype)
        before = self._form.like.dtype
        self.parts._apply(fn)
        self._convert_buffers(single.device, before, self._form.like.dtype)
        return self

    def _require_range(self, dtype: torch.dtype) -> None:
        if not dtype.is_floating_point:
            raise TypeError(f"a model holds real numbers, so it cannot be converted to {dtype}")
        floats = [part for part in self.parts.values() if part.is_floating_point()]
        if any((part.to(dtype).isinf() & part.isfinite()).any() for part in floats):
            raise ValueError(f"this model has parameters that overflow in {dtype}. Keep it in torch.float32.")

    def _convert_buffers(self, device: torch.device, before: torch.dtype, after: torch.dtype) -> None:
        """Move the buffers to the device. Those that had the form's precision get its new one."""
        for name, buffer in list(self.named_buffers()):
            follows = buffer.dtype == before and name not in self._exact
            self._buffers[name] = buffer.to(device, after if follows else None)

    def _check_indices(self, indices: Any) -> Tensor:
        indices = checks.as_tensor(indices, "indices")
        shape = self._form.shape
        if shape[1:] == (1,) and (indices.ndim == 1 or len(indices) == 1):  # the steps of a single series
            indices = torch.stack([indices.flatten(), torch.zeros_like(indices.flatten())])
        return checks.check_indices(indices, shape).to(self._device)

    def _unpack(self, name: str) -> Any:
        """Rebuild one of the `FittedParts` from the buffers, which follow the model to its device."""
        return unpack(self._layouts[name], dict(self.named_buffers(recurse=False)))

    @property
    def _form(self) -> Form:
        return unpack(self._layout, {name: _widen_half(part.detach()) for name, part in self.parts.items()})

    @property
    def _differentiable_form(self) -> Form:
        return unpack(self._layout, {name: _widen_half(part) for name, part in self.parts.items()})

    @property
    def _device(self) -> torch.device:
        return next(iter(self.parts.values())).device

    def __getattr__(self, name: str) -> Any:
        if isinstance(own := getattr(type(self), name, None), property):
            return own.__get__(self)  # for its own AttributeError, which torch would hide
        return super().__getattr__(name)


def _restore_state(state: dict[str, Tensor]) -> FittedParts:
    """Return the model whose state_dict this is."""
    extra = safetensors.torch.load(state[EXTRA_STATE].cpu().numpy().tobytes())
    description = json.loads(extra["description"].numpy().tobytes())
    parameters = {name.removeprefix("parts."): _widen_half(each.detach()) for name, each in state.items()}
    return FittedParts(
        form=unpack(description["layout"], parameters),
        summary=storage.restore_summary(description["summary"]),
        axes=storage.restore_axes(extra),
        **{name: unpack(description.get(name), state) for name in storage.SAVED_NAMES},
    )


def _drop_timings(summary: Summary) -> Summary:
    trials = tuple(replace(trial, seconds=0.0) for trial in summary.trials)
    return replace(summary, seconds=0.0, history=(), trials=trials)


def _copy_tensor(tensor: Tensor) -> Tensor:
    return tensor.detach().clone(memory_format=torch.contiguous_format)


def _widen_half(tensor: Tensor) -> Tensor:
    if tensor.is_floating_point() and tensor.dtype not in DTYPES:
        return tensor.float()
    return tensor
