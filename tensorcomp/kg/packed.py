"""A link predictor's scorer as the parameters and buffers of a torch module."""

import json
import zlib
from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor, nn

from tensorcomp.kg import storage
from tensorcomp.kg.scorers import Completed, Embeddings
from tensorcomp.kg.storage import AnyScorer, KnownFacts


class PackedScorer(nn.Module):
    """What torch asks of a module, for `Model`: tensors, a call, and a state that no other model takes by mistake."""

    score: Callable[..., Tensor]

    def __init__(
        self,
        entities: tuple[str, ...],
        relations: tuple[str, ...],
        times: tuple[str, ...],
        scorer: AnyScorer,
        known: Tensor,
    ) -> None:
        super().__init__()
        self.entities, self.relations, self.times = entities, relations, times
        self._description, tensors = storage.describe_scorer(scorer)
        self._completion = scorer.model if isinstance(scorer, Completed) else None
        if isinstance(scorer, Completed):
            self._description, tensors = {}, storage.name_priors(scorer)
        self._fitted = nn.Module()
        for name, tensor in (tensors | {"known": known}).items():
            tensor = tensor.detach().to(scorer.device, copy=True)
            if tensor.is_floating_point():
                self._fitted.register_parameter(name, nn.Parameter(tensor, isinstance(scorer, Embeddings)))
            else:
                self._fitted.register_buffer(name, tensor)
        self._indices: KnownFacts | None = None

    def forward(self, triples: Any) -> Tensor:
        """Return `score(triples)`."""
        return self.score(triples)

    def get_extra_state(self) -> Tensor:
        """Return a checksum of the labels and of the kind of model, which `state_dict` keeps."""
        text = json.dumps([self.entities, self.relations, self.times, self._description])
        return torch.tensor(zlib.crc32(text.encode()), device="cpu")

    def set_extra_state(self, state: Tensor) -> None:
        """Raise unless a `state_dict` is of a model with these labels and of this kind. Nothing is loaded before."""
        if int(state) != int(self.get_extra_state()):
            raise ValueError("the state is of a model with other labels or of another kind. Use save and load_model.")
        self._indices = None

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        self._indices = None  # they are made anew on the new device
        return super()._apply(fn, recurse)

    @property
    def _known(self) -> Tensor:
        return self._fitted.get_buffer("known")

    @property
    def _scorer(self) -> AnyScorer:
        """The scorer of the parameters as they are now. Half precision is widened to float32."""
        tensors: dict[str, Tensor] = dict(self._fitted.named_buffers())
        for name, each in self._fitted.named_parameters():
            tensors[name] = each.to(torch.promote_types(each.dtype, torch.float32))
        if self._completion is not None:
            return Completed(self._completion, storage.get_priors(tensors))
        if self._indices is None:
            self._indices = KnownFacts(self._known, len(self.entities), len(self.relations))
        return storage.restore_scorer(self._description, tensors, self._indices)
