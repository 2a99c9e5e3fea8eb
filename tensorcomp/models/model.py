"""What a fit returns."""

import math
import os
from collections.abc import Sequence
from html import escape
from statistics import NormalDist
from typing import Any

import torch
from torch import Tensor, nn

from tensorcomp.errors import require_integer, require_number
from tensorcomp.linalg.multilinear import without
from tensorcomp.losses import Logistic, Square, robust_scale
from tensorcomp.memory import require_memory
from tensorcomp.models import filling, storage
from tensorcomp.models.calibration import Calibration
from tensorcomp.models.forms import CP, Form, Tucker
from tensorcomp.models.new_slices import fold_in
from tensorcomp.models.packing import pack, unpack
from tensorcomp.models.scaling import Scaling
from tensorcomp.models.summary import Summary
from tensorcomp.observations import Axis, Observations, as_observations, assemble, checks, pattern_of
from tensorcomp.observations.axes import counted
from tensorcomp.observations.entries import is_sparse

# The chance that normal noise alone gets any entry called an outlier.
FALSE_ALARM = 1e-3


class Model(nn.Module):
    """A completed tensor, from `complete` or `load`. It answers in the units and precision of the data."""

    def __init__(
        self,
        form: Form,
        scaling: Scaling,
        summary: Summary,
        calibration: Calibration,
        axes: tuple[Axis, ...] | None = None,
    ) -> None:
        super().__init__()
        self._layout, tensors = pack(form)
        self._scaling, self._axes = scaling, axes
        self.parts = nn.ParameterDict(
            {name: nn.Parameter(part.clone(), part.is_floating_point()) for name, part in tensors.items()}
        )
        self._calibration_layout, tensors = pack(calibration, "spread")
        for name, part in tensors.items():
            self.register_buffer(name, part.clone())
        self.summary = summary

    @property
    def shape(self) -> tuple[int, ...]:
        """The size of each mode."""
        return self._form.shape

    @property
    def ranks(self) -> tuple[int, ...]:
        """The rank that was found for each mode."""
        return self._form.ranks

    @property
    def axes(self) -> tuple[Axis, ...]:
        """Each mode's `name` and `labels`. Data that had none get their indices."""
        return self._axes or counted(self.shape)

    @property
    def offset(self) -> float:
        """The constant that is added to the factors' tensor."""
        return self._scaling.offset

    @property
    def factors(self) -> tuple[Tensor, ...]:
        """One (size, rank) matrix a mode, for a CP or Tucker model. Less `offset`, they give the data's units.

        CP components come largest first, with their size spread evenly over the modes. Tucker's goes to `core`.
        A blend gives the factors of its `VariationalCP` fit, which are of the values' roots if those were fitted.
        """
        form = self._form.low_rank
        if isinstance(form, Tucker):
            return tuple(factor.detach().to(self._scaling.dtype, copy=True) for factor in form.factors)
        if not isinstance(form, CP):
            raise AttributeError(f"a model from {self.summary.solver} has no factors; CoreNORT's and GCG's have")
        unit = form.normalised()
        unit = unit.select(unit.weights.argsort(descending=True, stable=True))
        lengths = (unit.weights.double() * self._scaling.scale) ** (1 / unit.order)
        return tuple((factor * lengths).to(self._scaling.dtype) for factor in unit.factors)

    @property
    def core(self) -> Tensor:
        """The core of a Tucker model, in the data's units."""
        if not isinstance(form := self._form.low_rank, Tucker):
            raise AttributeError(f"a model from {self.summary.solver} has no core; CoreNORT's and GHOI's have")
        return form.core.to(self._scaling.dtype) * self._scaling.scale

    def locate(self, *labels: Sequence[Any]) -> Tensor:
        """Indices for `predict` and `interval`, from a list of labels for each mode."""
        if len(labels) != len(self.axes) or any(
            isinstance(each, str) or not hasattr(each, "__len__") for each in labels
        ):
            raise TypeError(f"locate takes a list of labels for each of {', '.join(axis.name for axis in self.axes)}")
        places = [axis.require(list(each)) for axis, each in zip(self.axes, labels, strict=True)]
        return checks.check_indices(places, self.shape).to(self._device)

    def predict(self, indices: Any) -> Tensor:
        """The values at `indices` (order, count), on the model's device: (count,). For labels, probabilities."""
        return self._scaling.undo(self._form.values(self._checked(indices)))

    def interval(self, indices: Any, level: float = 0.9) -> tuple[Tensor, Tensor]:
        """Bounds (low, high) that hold about this share of the values that would be measured at `indices`."""
        require_number("level", level, above=0)
        if level >= 1:
            raise ValueError(f"level must be between 0 and 1, such as 0.9, got {level!r}")
        form, scaling, calibration = self._form, self._scaling, self._calibration
        indices = self._checked(indices)
        predicted, reach = form.values(indices), calibration.sizes(indices) * calibration.quantile(level)
        centre = scaling.undo(predicted)
        if scaling.labels:
            return (centre - reach).clamp(min=0).to(centre), (centre + reach).clamp(max=1).to(centre)
        low, high = (scaling.undo(end, unbiased=False) for end in (predicted - reach, predicted + reach))
        return low, high.maximum(centre)

    def fold_in(self, data: Any, mode: int = 0) -> "Model":
        """A model of new slices along `mode`, such as new users or days, from their entries and with no refit.

        `data` is of any kind that `complete` takes, and has this model's size in every other mode.
        """
        require_integer("mode", mode, at_least=0)
        blank = not (isinstance(data, Observations) or is_sparse(data))
        blank = blank and not checks.observed_cells(checks.as_tensor(data, "data"), None).any()
        entries = None if blank else as_observations(data).to(self._device)
        shape, form, scaling = tuple(data.shape if entries is None else entries.shape), self._form, self._scaling
        if mode >= len(shape) or without(shape, mode) != without(self.shape, mode) or len(shape) != len(self.shape):
            raise ValueError(f"new slices must have the model's shape {self.shape} in all but mode {mode}, got {shape}")
        axes = None if entries is None else entries.axes
        for other, (ours, theirs) in enumerate(zip(self._axes or (), axes or (), strict=False)):
            if other != mode and ours.labels != theirs.labels:
                raise ValueError(f"new slices must have the model's labels for {ours.name}, in the same order")
        if entries is not None:
            weights = None if entries.weights is None else (entries.weights / entries.weights.mean()).to(form.like)
            entries = assemble(pattern_of(entries), scaling.apply(entries.values, form.like.dtype), weights)
        loss = Logistic(scaling.offset) if scaling.labels else Square()
        form, calibration = fold_in(form, self._calibration, entries, shape[mode], mode, loss)
        return Model(form, scaling, self.summary, calibration, axes)

    def forward(self, indices: Any) -> Tensor:
        """As `predict`, and differentiable in the model's parameters."""
        form = unpack(self._layout, dict(self.parts.items()))
        return self._scaling.undo(form.differentiable_values(self._checked(indices)))

    def fill(self, array: Any, mask: Any = None) -> Any:
        """A copy of a dense array with its gaps filled. Gaps are as for `Observations.from_dense`.

        Observed entries are untouched. Integers with gaps come back as floats, so that nothing is rounded. A pandas
        or xarray object is matched by its labels, so it may be in another order, or a part of the whole.
        """
        return filling.filled(self, array, mask)

    def outliers(self, data: Any, mask: Any = None) -> Any:
        """Which observed entries lie further from the model than normal noise would put any of them.

        For a dense tensor or array, a boolean one of its shape. For `Observations`, one flag for each of its `indices`.
        """
        dense = not (isinstance(data, Observations) or is_sparse(data))
        entries = Observations.from_dense(data, mask) if dense else as_observations(data)
        if entries.shape != self.shape or self._scaling.labels:
            raise ValueError(f"outliers needs real values of the model's shape {self.shape}, got {entries.shape}")
        form = self._form
        if self._calibration.local is not None:  # methods that interpolate pass through the outliers
            form = form.smooth
        residuals = entries.values - self._scaling.undo(form.values(self._checked(entries.indices))).to(entries.values)
        rounding = 100 * torch.finfo(self._form.like.dtype).eps * self._scaling.unit
        # Fitted entries have smaller residuals than the noise, and held-out ones have not.
        held_out = 0.0
        if self.summary.measure != Square.measure:  # an RMSE would be swollen by the outliers themselves
            held_out = self.summary.valid_error or 0.0
        scale = max(robust_scale(residuals), held_out, rounding)
        flags = residuals.abs() > -scale * NormalDist().inv_cdf(FALSE_ALARM / (2 * entries.count))
        if not dense:
            return flags
        marks = flags.new_zeros(self.shape).index_put_(tuple(entries.indices), flags)
        return marks if isinstance(data, Tensor) else marks.numpy()

    def to_dense(self) -> Tensor:
        """The model's value in every cell, the observed ones too."""
        needed = 3 * math.prod(self.shape) * self._scaling.dtype.itemsize
        require_memory(needed, self._device, f"A dense tensor of shape {self.shape}", "Use predict for some entries.")
        return self._scaling.undo(self._form.dense())

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a safetensors file for `load`. It appears whole or not at all."""
        storage.write(path, contents_of(self))

    def _checked(self, indices: Any) -> Tensor:
        """A single series may be indexed by its steps alone."""
        indices = checks.as_tensor(indices, "indices")
        if self.shape[1:] == (1,) and (indices.ndim == 1 or len(indices) == 1):
            indices = torch.stack([indices.flatten(), torch.zeros_like(indices.flatten())])
        return checks.check_indices(indices, self.shape).to(self._device)

    def __getattr__(self, name: str) -> Any:
        if isinstance(own := getattr(type(self), name, None), property):
            return own.__get__(self)  # for its own AttributeError, which torch would hide
        return super().__getattr__(name)

    def __repr__(self) -> str:
        return f"Model(shape={self.shape}, ranks={self.ranks}, solver={self.summary.solver})"

    def _repr_html_(self) -> str:
        rows = "".join(
            f"<tr><th>{escape(axis.name)}</th><td>{len(axis):,}</td><td>{rank}</td></tr>"
            for axis, rank in zip(self.axes, self.ranks, strict=True)
        )
        head = "<tr><th>Mode</th><th>Size</th><th>Rank</th></tr>"
        return f"<table>{head}{rows}</table><pre>{escape(str(self.summary))}</pre>"

    @property
    def _form(self) -> Form:
        return unpack(self._layout, {name: part.detach() for name, part in self.parts.items()})

    @property
    def _calibration(self) -> Calibration:
        return unpack(self._calibration_layout, dict(self.named_buffers()))

    @property
    def _device(self) -> torch.device:
        return next(self.parameters()).device


def contents_of(model: Model) -> storage.Contents:
    """The model's parts, for the other layers."""
    return storage.Contents(model._form, model._scaling, model.summary, model._calibration, model._axes)


def load(path: str | os.PathLike[str]) -> Model:
    """The model that `Model.save` wrote, on the CPU."""
    return Model(*storage.read(path))
