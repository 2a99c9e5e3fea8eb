"""A model's errors on test entries, in the units of its stated error."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from tensorcomp import kernels
from tensorcomp.metrics import auc, log_loss, root_mean_square
from tensorcomp.models import Model
from tensorcomp.models.model import get_parts
from tensorcomp.observations import Observations, get_axes, select_entries
from tensorcomp.structures.implicit.method import draw_test_contests
from tensorcomp.transforms.empty_slices import pad_form

# A variable whose deviation is below this share of its mean is constant but for rounding.
CONSTANT = 1e-12


class Units(NamedTuple):
    """The user's values on the scale of the stated error: as they are, or in each variable's standard deviations."""

    mode: int | None  # that of the variables, if there is one
    deviations: Tensor | None  # of each variable, if errors are in those
    is_number: Tensor | None  # for each variable, whether it counts towards the error
    are_labels: bool

    @classmethod
    def measure(cls, model: Model, data: Observations) -> "Units":
        """Return the units of a model that was fitted to these entries, which are on the CPU."""
        parts, summary = get_parts(model), model.summary
        mode = next((mode for mode, axis in enumerate(get_axes(data)) if axis.kind == "variable"), None)
        is_number = None
        if parts.coding is not None:
            mode, is_number = parts.coding.mode, parts.coding.is_number.cpu()
        if not summary.in_deviations:
            return cls(mode, None, is_number, parts.link.predicts_labels)

        # A file of an older format names no mode, and its variables are in the last.
        mode = data.order - 1 if summary.variable_mode is None else summary.variable_mode
        index, values = data.indices[mode], data.values.double()
        means = average_groups(index, values, data.shape[mode])
        deviations = average_groups(index, (values - means[index]).square(), data.shape[mode]).sqrt()
        varies = deviations > CONSTANT * means.abs()
        if parts.coding is not None and parts.coding.mode == mode:
            varies &= parts.coding.is_number.cpu()
        return cls(mode, deviations, varies, parts.link.predicts_labels)

    def convert(self, indices: Tensor, *columns: Tensor) -> tuple[Tensor, ...]:
        """Return the indices that count towards the error, and each of the columns of values there, in these units."""
        columns = tuple(each.double() for each in columns)
        if self.mode is None or self.is_number is None:
            return indices, *columns
        if not self.is_number.all():
            counted = self.is_number[indices[self.mode]]
            indices, columns = indices[:, counted], tuple(each[counted] for each in columns)
        if self.deviations is None:
            return indices, *columns
        return indices, *(each / self.deviations[indices[self.mode]] for each in columns)


class TestScore(NamedTuple):
    """A model's error on entries whose true values are known, and that no stage of the fit has seen."""

    entries: int
    measure: str
    error: float
    in_deviations: bool = False
    auc: float | None = None
    mae: float | None = None
    relative_error: float | None = None  # the norm of the errors over that of the true values

    def __str__(self) -> str:
        words = f"Test {self.measure} on {self.entries:,} true values that the fit never saw: {self.error:.4g}"
        if self.in_deviations:
            words += " standard deviations"
        if self.auc is not None:
            words += f", with an AUC of {self.auc:.4f}"
        return f"{words}."


def score_test(model: Model, data: Observations, test: Observations) -> TestScore:
    """Score a model of the `data` on the `test` entries. Those may lie in new slices, beyond the model's shape."""
    parts = get_parts(model)
    if not parts.structure.predicts_values:
        return _score_ranking(model, data, test)
    predicted, test = predict_test(model, test), test.to("cpu")
    if parts.link.predicts_labels:
        area = auc(predicted, test.values) if len(test.values.unique()) == 2 else None
        return TestScore(test.count, "log loss", log_loss(predicted, test.values), auc=area)
    units = Units.measure(model, data.to("cpu"))
    errors = predicted.double() - test.values
    if (coding := parts.coding) is not None:
        errors = coding.subtract(predicted.double(), test.values, test.indices[coding.mode])
    _, errors, values = units.convert(test.indices, errors, test.values)
    if len(errors) == 0:  # a table of nothing but categories
        return TestScore(test.count, "share of wrong levels", float((predicted != test.values).double().mean()))
    error, size = root_mean_square(errors), root_mean_square(values)
    score = TestScore(len(errors), "RMSE", error, model.summary.in_deviations, mae=float(errors.abs().mean()))
    return score._replace(relative_error=error / size if size else math.nan)


def predict_test(model: Model, test: Observations) -> Tensor:
    """Return the predictions for the test entries, on the CPU. A slice that the model lacks is its mean one."""
    if test.shape == model.shape:
        return model.predict(test.indices).cpu()
    parts = get_parts(model)
    indices = test.indices.to(parts.form.like.device)
    values = parts.link.mean(pad_form(parts.form, test.shape).values(indices))
    if parts.coding is None:
        return values.cpu()
    is_known = mark_within(test, model.shape).to(indices.device)
    values = parts.coding.decode_within_limits(values, indices[parts.coding.mode])
    return values.masked_scatter(is_known, model.predict(indices[:, is_known])).cpu()


def mark_within(test: Observations, shape: tuple[int, ...]) -> Tensor:
    """Mark the test entries that lie within this shape."""
    return (test.indices < test.indices.new_tensor(shape)[:, None]).all(0)


def _score_ranking(model: Model, data: Observations, test: Observations) -> TestScore:
    """Each listed test cell meets random rivals from its row, which neither the data nor the test list."""
    form = pad_form(get_parts(model).form, test.shape)
    contests = draw_test_contests(select_entries(test, test.values > 0).to(form.like.device), data)
    area = 1 - float(contests.measure_shares_above(form).mean())
    return TestScore(len(contests.unlisted), "miss rate", contests.measure_miss_rate(form), auc=area)


def average_groups(index: Tensor, values: Tensor, size: int) -> Tensor:
    """Return the mean of the values in each of `size` groups. A group with none gets the mean of all."""
    counts = torch.bincount(index, minlength=size)
    return torch.where(counts > 0, kernels.sum_groups(index, values, size) / counts, values.mean())
