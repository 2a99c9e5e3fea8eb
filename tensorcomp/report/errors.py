"""The units of a model's stated error, and what is shown beside it. The printout and the report share these."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from tensorcomp import kernels
from tensorcomp.metrics import auc, log_loss, root_mean_square
from tensorcomp.models import Model
from tensorcomp.models.model import get_parts
from tensorcomp.models.summary import Trial
from tensorcomp.observations import Observations, get_axes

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

    def __str__(self) -> str:
        words = f"Test {self.measure} on {self.entries:,} true values that the fit never saw: {self.error:.4g}"
        if self.in_deviations:
            words += " standard deviations"
        if self.auc is not None:
            words += f", with an AUC of {self.auc:.4f}"
        return f"{words}."


def score_test(model: Model, data: Observations, test: Observations) -> TestScore:
    """Score a model of the `data` on the `test` entries, in the units of its stated error."""
    predicted, test = model.predict(test.indices).cpu(), test.to("cpu")
    if get_parts(model).link.predicts_labels:
        area = auc(predicted, test.values) if len(test.values.unique()) == 2 else None
        return TestScore(test.count, "log loss", log_loss(predicted, test.values), auc=area)
    _, errors = Units.measure(model, data.to("cpu")).convert(test.indices, predicted.double() - test.values)
    return TestScore(len(errors), "RMSE", root_mean_square(errors), model.summary.in_deviations)


def average_groups(index: Tensor, values: Tensor, size: int) -> Tensor:
    """Return the mean of the values in each of `size` groups. A group with none gets the mean of all."""
    counts = torch.bincount(index, minlength=size)
    return torch.where(counts > 0, kernels.sum_groups(index, values, size) / counts, values.mean())


def format_ratio(error: float, reference: float) -> str:
    """Return an error as a multiple of another, such as "2.35 times", which cannot be taken for an error itself."""
    if error == reference:
        return "1.00 times"
    if error > 1000 * reference:
        return "over 1,000 times"
    ratio = error / reference
    return f"{ratio:.2f} times" if ratio < 10 else f"{ratio:,.0f} times"


def list_trials(trials: Sequence[Trial]) -> list[tuple[str, str, str]]:
    """Return each method of a race, its error as a multiple of the best one's, and what became of it.

    The race's own errors are on the scale that it fitted, so they would only rival the stated one.
    """
    best = min((trial.valid_error for trial in trials if trial.valid_error is not None), default=0.0)
    rows = []
    for trial in trials:
        ratio = "" if trial.valid_error is None else format_ratio(trial.valid_error, best)
        fate = f"{trial.share:.0%} of the blend" if trial.share else "not used"
        rows.append((trial.method, ratio, "dropped" if trial.dropped else fate))
    return rows
