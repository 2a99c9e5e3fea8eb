"""What a fit returns."""

import math
import os
from collections.abc import Callable, Iterator, Sequence
from html import escape
from statistics import NormalDist
from typing import Any

import torch
from torch import Tensor, nn

from tensorcomp.losses import Implicit, Square, estimate_robust_scale
from tensorcomp.models import draws, filling, folding, storage
from tensorcomp.models.calibration import Calibration
from tensorcomp.models.coding import Coding
from tensorcomp.models.forms import CP, Form, Tucker
from tensorcomp.models.rows import RowModel
from tensorcomp.models.scaling import Scaling
from tensorcomp.models.summary import Summary
from tensorcomp.observations import Axis, Observations, as_observations, checks
from tensorcomp.observations.axes import make_counting_axes
from tensorcomp.observations.entries import is_sparse
from tensorcomp.observations.sorting import mark_known_positions
from tensorcomp.support.devices import disable_tf32
from tensorcomp.support.errors import DataWarning, require_integer, require_number, warn
from tensorcomp.support.memory import require_memory
from tensorcomp.support.packing import pack, unpack

# The chance that normal noise alone gets any entry called an outlier.
FALSE_ALARM = 1e-3


class Model(nn.Module):
    """A completed tensor, from `complete` or `load`. It answers in the units and precision of the data.

    Attributes:
        summary: how it was fitted, as a `Summary`.
    """

    def __init__(
        self,
        form: Form,
        scaling: Scaling,
        summary: Summary,
        calibration: Calibration,
        axes: tuple[Axis, ...] | None = None,
        coding: Coding | None = None,
        rows: RowModel | None = None,
        unobserved: Tensor | None = None,
        left_out: Tensor | None = None,
    ) -> None:
        super().__init__()
        self._layout, tensors = pack(form)
        self._scaling, self._axes = scaling, axes
        self.parts = nn.ParameterDict(
            {name: nn.Parameter(part.clone(), part.is_floating_point()) for name, part in tensors.items()}
        )
        self._layouts = {}
        optional = dict(zip(storage.OPTIONAL, (coding, rows, unobserved, left_out), strict=True))
        for prefix, whole in ({"spread": calibration} | optional).items():
            self._layouts[prefix], tensors = pack(whole, prefix)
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
        return self._axes or make_counting_axes(self.shape)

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
        unit = form.normalise()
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
        places = [axis.require_labels(list(each)) for axis, each in zip(self.axes, labels, strict=True)]
        return checks.check_indices(places, self.shape).to(self._device)

    @disable_tf32
    def predict(self, indices: Any) -> Tensor:
        """The values at `indices` (order, count), on the model's device: (count,).

        For labels and booleans they are probabilities, and for a category the numbers of its likeliest levels.
        """
        indices = self._checked(indices)
        return self._decoded(self._scaling.undo(self._form.values(indices)), indices)

    @disable_tf32
    def interval(self, indices: Any, level: float = 0.9) -> tuple[Tensor, Tensor]:
        """Bounds (low, high) that hold about this share of the values that would be measured at `indices`."""
        self._require_values("intervals")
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
        high, coding = high.maximum(centre), self._coding
        if coding is None:
            return low, high
        variables = indices[coding.mode]
        categories = torch.isin(variables, variables.new_tensor(coding.categories))
        return (
            coding.numbers(low, variables).masked_fill(categories, torch.nan),
            coding.numbers(high, variables).masked_fill(categories, torch.nan),
        )

    @disable_tf32
    def fold_in(self, data: Any, mode: int = 0) -> "Model":
        """A model of new slices along `mode`, such as new users or days, from their entries and with no refit.

        `data` is of any kind that `complete` takes, and has this model's size in every other mode.
        """
        require_integer("mode", mode, at_least=0)
        return Model(*folding.folded_in(get_parts(self), data, mode))

    def forward(self, indices: Any) -> Tensor:
        """As `predict`, and differentiable in the model's parameters."""
        form = unpack(self._layout, dict(self.parts.items()))
        indices = self._checked(indices)
        return self._decoded(self._scaling.undo(form.differentiable_values(indices)), indices)

    def fill(self, array: Any, mask: Any = None) -> Any:
        """A copy of a dense array with its gaps filled. Gaps are as for `Observations.from_dense`.

        Observed entries are untouched. A table keeps its dtypes, so its integers are rounded; those of an array come
        back as floats. A labelled object is matched by its labels, so it may be in another order, or a part.
        """
        filled = filling.fill_array(self, array, mask)
        if (unobserved := self._unpacked("unobserved")) is not None:
            count = int(unobserved.sum())
            warn(
                f"{count:,} places are never observed, as land in a map of the sea; their fills mean little",
                DataWarning,
            )
        return filled

    def draw(self, data: Any, count: int = 5, seed: int = 0) -> list[Any]:
        """Multiple imputations: copies of `data`, as `fill` gives, whose gaps differ as the uncertainty says.

        They hold the noise and the uncertainty of the fit, and gaps that are near each other err together.
        """
        self._require_values("draws")
        require_integer("count", count, at_least=1)
        entries = filling.align_to_model(self, data)
        return [filling.fill_array(each, data, None) for each in draw_models(self, entries, count, seed)]

    def outliers(self, data: Any, mask: Any = None) -> Any:
        """Which observed entries lie further from the model than normal noise would put any of them.

        Those that the fit left out as gross outliers are always among them.
        For a dense tensor or array, a boolean one of its shape. For `Observations`, one flag for each of its `indices`.
        """
        self._require_values("outliers")
        dense = not (isinstance(data, Observations) or is_sparse(data))
        entries = Observations.from_dense(data, mask) if dense else as_observations(data)
        if entries.shape != self.shape or self._scaling.labels:
            raise ValueError(f"outliers needs real values of the model's shape {self.shape}, got {entries.shape}")
        form = self._form
        if self._calibration.local is not None:  # methods that interpolate pass through the outliers
            form = form.smooth
        indices = self._checked(entries.indices)
        values, coding = entries.values, self._coding
        residuals = values - self._scaling.undo(form.values(indices)).to(values)
        if coding is not None:
            variables = indices[coding.mode].to(values.device)
            residuals = (residuals - values + coding.logged(values, variables)) * coding.is_number[variables]
        rounding = 100 * torch.finfo(self._form.like.dtype).eps * self._scaling.unit
        # Fitted entries have smaller residuals than the noise, and held-out ones have not.
        held_out = 0.0
        if self.summary.measure != Square.measure:  # an RMSE would be swollen by the outliers themselves
            held_out = self.summary.valid_error or 0.0
        scale = max(estimate_robust_scale(residuals), held_out, rounding)
        flags = residuals.abs() > -scale * NormalDist().inv_cdf(FALSE_ALARM / (2 * entries.count))
        if (left_out := self._unpacked("left_out")) is not None:
            flags |= mark_known_positions(indices, left_out, self.shape).to(flags.device)
        if not dense:
            return flags
        marks = flags.new_zeros(self.shape).index_put_(tuple(entries.indices), flags)
        return marks if isinstance(data, Tensor) else marks.numpy()

    @disable_tf32
    def to_dense(self) -> Tensor:
        """The model's value in every cell, the observed ones too."""
        needed = 3 * math.prod(self.shape) * self._scaling.dtype.itemsize
        require_memory(needed, self._device, f"A dense tensor of shape {self.shape}", "Use predict for some entries.")
        dense, coding = self._scaling.undo(self._form.dense()), self._coding
        if coding is None:
            return dense
        dense = coding.numbers(dense, torch.arange(self.shape[-1], device=dense.device))
        for variable in coding.categories:
            dense[:, variable] = coding.chosen(variable, torch.arange(len(dense), device=dense.device)).to(dense)
        return dense

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a safetensors file for `load`. It appears whole or not at all."""
        storage.write(path, get_parts(self))

    def _require_values(self, wanted: str) -> None:
        if self.summary.measure == Implicit.measure:
            raise ValueError(f"a model of positive-only data gives scores to rank by, so it has no {wanted}")

    def _checked(self, indices: Any) -> Tensor:
        """A single series may be indexed by its steps alone."""
        indices = checks.as_tensor(indices, "indices")
        if self.shape[1:] == (1,) and (indices.ndim == 1 or len(indices) == 1):
            indices = torch.stack([indices.flatten(), torch.zeros_like(indices.flatten())])
        return checks.check_indices(indices, self.shape).to(self._device)

    def _unpacked(self, prefix: str) -> Any:
        return unpack(self._layouts[prefix], dict(self.named_buffers()))

    def _decoded(self, values: Tensor, indices: Tensor) -> Tensor:
        coding = self._coding
        return values if coding is None else coding.decoded(values, indices)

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
        return self._unpacked("spread")

    @property
    def _coding(self) -> Coding | None:
        return self._unpacked("coding")

    @property
    def _device(self) -> torch.device:
        return next(self.parameters()).device


class Draw(Model):
    """A model that predicts one imputation."""

    def __init__(self, contents: storage.FittedParts, values: Callable[[Tensor], Tensor]) -> None:
        super().__init__(*contents)
        self._values = values

    def predict(self, indices: Any) -> Tensor:
        return self._values(self._checked(indices))

    def to_dense(self) -> Tensor:
        cells = torch.ones(self.shape, dtype=torch.bool, device=self._device).nonzero().T
        return self.predict(cells).view(self.shape)


def draw_models(model: Model, entries: Observations | None, count: int, seed: int) -> Iterator[Model]:
    """So many imputations of the `entries`, which have the model's shape. None stands for no entry at all."""
    require_integer("seed", seed, at_least=0)
    contents, generator = get_parts(model), torch.Generator("cpu").manual_seed(int(seed))
    for _ in range(count):
        yield Draw(contents, draws.imputation(contents, entries and entries.to(model._device), generator))


def get_parts(model: Model) -> storage.FittedParts:
    """The model's parts, for the other layers."""
    fitted = model._form, model._scaling, model.summary, model._calibration
    return storage.FittedParts(*fitted, model._axes, *map(model._unpacked, storage.OPTIONAL))


def load(path: str | os.PathLike[str]) -> Model:
    """The model that `Model.save` wrote, on the CPU."""
    return Model(*storage.read(path))
