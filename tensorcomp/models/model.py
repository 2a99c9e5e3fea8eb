"""What a fit returns."""

import itertools
import math
import os
from collections.abc import Sequence
from html import escape
from typing import Any

import torch
from torch import Tensor

from tensorcomp.models import answers, filling, folding, ranking, storage
from tensorcomp.models.forms import CP, Tucker
from tensorcomp.models.long_gaps import MaxGap
from tensorcomp.models.new_labels import append_labels, get_side
from tensorcomp.models.outliers import flag_outliers
from tensorcomp.models.packed import PackedParts
from tensorcomp.models.parts import FittedParts
from tensorcomp.models.structure import Slices
from tensorcomp.observations import Axis, Observations, as_observations, checks, mistakes
from tensorcomp.observations.axes import make_counting_axes
from tensorcomp.observations.foreign import is_sparse
from tensorcomp.observations.tables.long_frames import find_layout, place_rows
from tensorcomp.support.devices import compute_exactly, require_memory
from tensorcomp.support.errors import DataWarning, require_integer, require_number, warn


class Model(PackedParts):
    """A completed tensor, from `complete` or `load`. It answers in the units and the precision of the data.

    Attributes:
        summary: how it was fitted, as a `Summary`.

    Example:
        >>> x = torch.outer(torch.arange(1.0, 7.0), torch.arange(1.0, 6.0))
        >>> x[2, 3] = torch.nan
        >>> model = tc.complete(x)
        >>> model.shape, round(float(model.fill(x)[2, 3]))
        ((6, 5), 12)
    """

    def __init__(self, parts: FittedParts) -> None:
        super().__init__(parts)
        self._bases = folding.SliceBases()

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
        """Each mode's `name` and `labels`. Data that had no labels get their indices."""
        return self._axes or make_counting_axes(self.shape)

    @property
    def offset(self) -> float:
        """The constant that is added to the factors' tensor."""
        return self._unpack("link").offset

    @property
    def factors(self) -> tuple[Tensor, ...]:
        """One (size, rank) matrix a mode, for a CP or Tucker model. They give the data's values, less `offset`.

        CP components come largest first, with their size spread evenly over the modes. Tucker's size is in `core`.
        A blend gives the factors of its `VariationalCP` fit, which are of the values' roots if those were fitted.
        Any other model raises an AttributeError.
        """
        form, link = self._form.low_rank, self._unpack("link")
        if isinstance(form, Tucker):
            return tuple(factor.detach().to(link.dtype, copy=True) for factor in form.factors)
        if not isinstance(form, CP):
            raise AttributeError(f"a model from {self.summary.solver} has no factors; CoreNORT's and GCG's have")
        unit = form.normalise()
        unit = unit.select(unit.weights.argsort(descending=True, stable=True))
        lengths = (unit.weights.double() * link.scale) ** (1 / unit.order)
        return tuple((factor * lengths).to(link.dtype) for factor in unit.factors)

    @property
    def core(self) -> Tensor:
        """The core of a Tucker model, in the data's units. Any other model raises an AttributeError."""
        form, link = self._form.low_rank, self._unpack("link")
        if not isinstance(form, Tucker):
            raise AttributeError(f"a model from {self.summary.solver} has no core; CoreNORT's and GHOI's have")
        return form.core.to(link.dtype) * link.scale

    def locate(self, *labels: Sequence[Any]) -> Tensor:
        """Find the positions of cells by their labels.

        Args:
            labels: a list of labels for each mode, all of one length.

        Returns:
            Indices (order, count) for `predict` and `interval`.

        Raises:
            TypeError: if there is not one list for each mode.
            ValueError: if a label is not among the mode's.

        Example:
            >>> model.locate([0, 2], [1, 3]).tolist()
            [[0, 2], [1, 3]]
        """
        are_lists = all(hasattr(each, "__len__") and not isinstance(each, str) for each in labels)
        if len(labels) != len(self.axes) or not are_lists:
            raise TypeError(f"locate takes a list of labels for each of {', '.join(axis.name for axis in self.axes)}")
        places = [axis.require_labels(list(each)) for axis, each in zip(self.axes, labels, strict=True)]
        return checks.check_indices(places, self.shape).to(self._device)

    @compute_exactly
    def predict(self, indices: Any) -> Tensor:
        """Predict the values at some positions.

        Args:
            indices: integers (order, count), from 0. A single series may be indexed by its steps alone.

        Returns:
            The values (count,), on the model's device. For labels and booleans they are probabilities, and for a
            category the numbers of its likeliest levels.

        Raises:
            ValueError: if the indices have the wrong shape, or lie outside the model's.

        Example:
            >>> model.predict([[2], [3]]).round()
            tensor([12.])
        """
        indices = self._check_indices(indices)
        parts = get_parts(self)
        return answers.decode_scores(parts, parts.form.values(indices), indices)

    def forward(self, indices: Any) -> Tensor:
        """Predict as `predict` does, differentiably in the model's parameters.

        Returns:
            The values (count,), with a gradient.

        Raises:
            ValueError: if the indices have the wrong shape, or lie outside the model's.

        Example:
            >>> model([[2], [3]]).requires_grad
            True
        """
        indices = self._check_indices(indices)
        with torch.autocast(indices.device.type, enabled=False):
            scores = self._differentiable_form.differentiable_values(indices)
            return answers.decode_scores(get_parts(self), scores, indices)

    @compute_exactly
    def top_k(self, rows: Any, k: int = 10, exclude: Any = None) -> tuple[Tensor, Tensor]:
        """Find the columns with the highest predictions in some rows, such as each user's best films.

        The columns are the slices of the last mode. Rows are scored in batches, so memory does not grow with them.

        Args:
            rows: integers (count,) for a matrix. For a tensor (count, order - 1): an index in each of the other modes.
            k: how many columns to give for each row.
            exclude: the cells to pass over, such as the entries that were fitted. Any data that `complete` takes,
                of the model's shape.

        Returns:
            The predictions and their columns, each (count, k), the best first. A row with fewer than `k` cells left
            ends in -inf and the column -1.

        Raises:
            ValueError: if the rows or `exclude` do not fit the model's shape, or `k` exceeds the number of columns.

        Example:
            >>> scores, columns = model.top_k([2], k=2, exclude=x)
            >>> scores.round().tolist(), columns.tolist()
            ([[12.0, -inf]], [[3, -1]])
        """
        require_integer("k", k, at_least=1)
        parts = get_parts(self)
        shape, seen = parts.form.shape, None
        if k > shape[-1]:
            raise ValueError(f"k must be at most the number of columns, {shape[-1]}, got {k}")
        if exclude is not None:
            seen = filling.match_entries(self, exclude, "exclude")
        return ranking.find_top_columns(parts, ranking.check_rows(rows, shape).to(self._device), int(k), seen)

    @compute_exactly
    def interval(self, indices: Any, level: float = 0.9) -> tuple[Tensor, Tensor]:
        """Bound the values that would be measured at some positions.

        Args:
            indices: as for `predict`.
            level: the share of the values that the bounds should hold.

        Returns:
            The lower and the upper bounds, each (count,). Both are NaN for a category. Those of counts are counts, and
            those of an angle may pass the end of its turn, as in -10 to 25 degrees.

        Raises:
            ValueError: if the level is not between 0 and 1, or the model is of positive-only data.

        Example:
            >>> low, high = model.interval([[2], [3]], level=0.9)
            >>> bool(low <= model.predict([[2], [3]]) <= high)
            True
        """
        parts = self._require_values("intervals")
        require_number("level", level, above=0)
        if level >= 1:
            raise ValueError(f"level must be between 0 and 1, such as 0.9, got {level!r}")
        return answers.compute_interval(parts, self._check_indices(indices), level)

    @compute_exactly
    def fill(self, array: Any, mask: Any = None, *, max_gap: MaxGap | None = None) -> Any:
        """Fill the gaps of a dense array or a table.

        Args:
            array: of the model's shape, with gaps as for `Observations.from_dense`. A labelled object is matched by
                its labels, so it may be in another order, or a part. A long frame may have new keys too, where those
                are coordinates or had a row among the features.
            mask: True where an entry is observed.
            max_gap: for series, the longest gap to fill: a number of steps, or for dated ones a duration such as "6h".
                A longer gap stays empty as a whole. Steps that have no row count towards its length.

        Returns:
            A copy of the same type, with the observed entries untouched. A table keeps its dtypes, so its integers
            are rounded; those of an array come back as floats.

        Raises:
            TypeError: if the array is sparse.
            ValueError: if its shape or its labels are not the model's, or `max_gap` is given and the model has no time.

        Example:
            >>> model.fill(x)[2].round()
            tensor([ 3.,  6.,  9., 12., 15.])
        """
        from tensorcomp.models import variants  # which are models themselves

        checks.warn_of_lost_gradient(array)
        if max_gap is None:
            filled = filling.fill_array(self._extend_to_frame(array), array, mask)
        else:
            (filled,) = variants.fill_short_gaps([self], array, mask, max_gap)
        mistakes.warn_of_mistaken_gaps(array, mask)
        outside = self._unpack("structure").mark_outside_cells()
        if outside is not None:
            count = int(outside.sum())
            warn(
                f"{count:,} places are never observed, as land in a map of the sea; their fills mean little",
                DataWarning,
            )
        return filled

    @compute_exactly
    def draw(self, data: Any, count: int = 5, seed: int = 0, *, max_gap: MaxGap | None = None) -> list[Any]:
        """Draw multiple imputations, whose gaps differ as much as the noise and the uncertainty of the fit say.

        Gaps that are near each other err together.

        Args:
            data: as for `fill`.
            count: the number of imputations.
            seed: the same seed gives the same draws.
            max_gap: as for `fill`.

        Returns:
            So many copies of `data`, each as `fill` would return it.

        Raises:
            TypeError: if the data are sparse.
            ValueError: if they do not fit the model, or the model is of positive-only data.

        Example:
            >>> [draw.shape for draw in model.draw(x, count=2)]
            [torch.Size([6, 5]), torch.Size([6, 5])]
        """
        from tensorcomp.models import variants  # which are models themselves

        self._require_values("draws")
        require_integer("count", count, at_least=1)
        draws = variants.draw_models(self, filling.align_to_model(self, data), count, seed)
        if max_gap is None:
            return [filling.fill_array(each, data, None) for each in draws]
        return variants.fill_short_gaps(draws, data, None, max_gap)

    @compute_exactly
    def fold_in(self, data: Any, mode: int = 0, *, features: Any = None, coordinates: Any = None) -> "Model":
        """Complete new slices, such as new users or days, from their entries and with no refit of this model.

        New steps of series are filled from their neighbours in time too, by the model's own process, and go on from its
        last readings if their times follow those. New frames of a picture are filled from their own pixels too. For
        both, the expected error and the intervals are measured anew, on held-out entries among the new ones.

        The first call works out how the model's slices differ, so later ones are far quicker.

        Args:
            data: of any kind that `complete` takes, with this model's size in every other mode.
            mode: the mode along which the slices are new.
            features, coordinates: those of the new slices, with the columns that `complete` was given for this mode.
                A slice is then expected to be like those with such features, and may have no entry at all.

        Returns:
            A model of the new slices alone.

        Raises:
            ValueError: if the other modes do not have this model's sizes and labels, or the features or the coordinates
                are not like those of the fit.

        Example:
            >>> new_row = torch.tensor([[7.0, 14.0, torch.nan, 28.0, 35.0]])
            >>> model.fold_in(new_row).fill(new_row).round()
            tensor([[ 7., 14., 21., 28., 35.]])
        """
        require_integer("mode", mode, at_least=0)
        parts = get_parts(self)
        new = folding.read_new_slices(parts, data, mode)._replace(bases=self._bases)
        clues = folding.read_clues(parts, new, features, coordinates)
        if clues is None:
            folded = parts.structure.fold_in(parts._replace(overrides=None), new)
        else:
            folded = folding.fold_with_clues(parts._replace(overrides=None, structure=Slices()), new, clues)
        rules = parts.overrides.rules if parts.overrides else ()
        rules = tuple(rule for rule in rules if rule.applies(mode, folded.structure))
        return Model(answers.apply_rules(folded._replace(sides=None), rules, new.entries))

    @compute_exactly
    def outliers(self, data: Any, mask: Any = None) -> Any:
        """Mark the observed entries that lie further from the model than normal noise would put any of them.

        Those that the fit left out as gross outliers are always marked.

        Args:
            data: of any kind that `complete` takes, with the model's shape.
            mask: True where an entry of a dense array is observed.

        Returns:
            For dense data, a boolean tensor or array of their shape. For `Observations` or a sparse tensor, one flag
            for each entry, in the order of `Observations.indices`.

        Raises:
            ValueError: if the shape is not the model's, or the model is not of real values.

        Example:
            >>> spoiled = x.clone()
            >>> spoiled[0, 0] = 100
            >>> model.outliers(spoiled).nonzero().tolist()
            [[0, 0]]
        """
        parts = self._require_values("outliers")
        if parts.link.is_additive and (layout := find_layout(data, self._axes)) is not None:
            return filling.mark_long_outliers(parts, data, mask, layout)
        is_dense = not (isinstance(data, Observations) or is_sparse(data))
        entries = Observations.from_dense(data, mask) if is_dense else as_observations(data)
        if entries.shape != self.shape or not parts.link.is_additive:
            raise ValueError(f"outliers needs real values of the model's shape {self.shape}, got {entries.shape}")
        flags = flag_outliers(parts, self._check_indices(entries.indices), entries.values).to(entries.device)
        if not is_dense:
            return flags
        marks = flags.new_zeros(self.shape).index_put_(tuple(entries.indices), flags)
        return marks if isinstance(data, Tensor) else marks.cpu().numpy()

    @compute_exactly
    def to_dense(self) -> Tensor:
        """Predict every cell, the observed ones too.

        Returns:
            A tensor of the model's shape, on its device.

        Raises:
            ValueError: if that would not fit in memory.

        Example:
            >>> model.to_dense()[0].round()
            tensor([1., 2., 3., 4., 5.])
        """
        parts = get_parts(self)
        needed = 3 * math.prod(self.shape) * parts.link.dtype.itemsize
        require_memory(needed, self._device, f"A dense tensor of shape {self.shape}", "Use predict for some entries.")
        return answers.predict_every_cell(parts)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a safetensors file for `load`. It appears whole or not at all.

        The file of series, records or a picture holds every observed value, and most others hold some thousands of
        held-out entries for the report. See docs/architecture.md before you share one.

        Raises:
            OSError: if the file cannot be written.

        Example:
            >>> model.save("model.safetensors")
        """
        storage.write_model(path, get_parts(self))

    def _extend_to_frame(self, frame: Any) -> "Model":
        """Return the model with slices for those new keys of a long frame that have coordinates or features."""
        parts = known = get_parts(self)
        is_described = any(side.features or side.points for side in parts.sides or ())
        if not is_described or (layout := find_layout(frame, self._axes)) is None:
            return self
        for mode, key in enumerate(place_rows(frame, layout, self.axes).keys):
            places = self.axes[mode].find_labels(key.axis.labels)
            labels = [str(label) for label, place in zip(key.axis.labels, places, strict=True) if place < 0]
            marks = get_side(parts, mode).find_clues(labels).mark_known(self._device).tolist()
            if any(marks):
                parts = append_labels(parts, mode, list(itertools.compress(labels, marks)))
        return self if parts is known else Model(parts)

    def _require_values(self, wanted: str) -> FittedParts:
        """Return the model's parts, or raise if it only ranks cells and so has no intervals or draws."""
        parts = get_parts(self)
        if not parts.structure.predicts_values:
            raise ValueError(f"a model of {parts.structure.name} data gives scores to rank by, so it has no {wanted}")
        return parts

    def __repr__(self) -> str:
        return f"Model(shape={self.shape}, ranks={self.ranks}, solver={self.summary.solver})"

    def _repr_html_(self) -> str:
        rows = "".join(
            f"<tr><th>{escape(axis.name)}</th><td>{len(axis):,}</td><td>{rank}</td></tr>"
            for axis, rank in zip(self.axes, self.ranks, strict=True)
        )
        head = "<tr><th>Mode</th><th>Size</th><th>Rank</th></tr>"
        return f"<table>{head}{rows}</table><pre>{escape(str(self.summary))}</pre>"


def get_parts(model: Model) -> FittedParts:
    """Return the model's parts, for the other layers."""
    packed = {name: model._unpack(name) for name in storage.SAVED_NAMES}
    return FittedParts(form=model._form, summary=model.summary, axes=model._axes, **packed)


def load(path: str | os.PathLike[str]) -> Model:
    """Read a model that `Model.save` wrote, in this release or an earlier one.

    Returns:
        The model, on the CPU.

    Raises:
        ValueError: if the file is damaged, is no model, or names a form, a kind or a structure that is not defined.

    Example:
        >>> model.save("model.safetensors")
        >>> tc.load("model.safetensors").shape
        (6, 5)
    """
    return Model(storage.read_model(path))
