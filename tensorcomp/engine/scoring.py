"""The figures of an iterate. They come from the device in one read, since the host waits for each."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from tensorcomp.engine.problem import Problem
from tensorcomp.losses import Loss
from tensorcomp.losses.links import Link
from tensorcomp.models.forms import Form
from tensorcomp.observations import Observations, sum_entries, weigh


class Scores(NamedTuple):
    """Of one form."""

    held_out: Tensor  # the predictions for the held-out entries
    error: float  # on those, in the solver's units; NaN if there are none
    noise: float  # see `Loop.noise`; NaN unless it was asked for
    train_error: float  # these two are in the user's units
    valid_error: float | None


@dataclass
class Scorer:
    """For one step. A solver that must read numbers of its own does so through it, and so pays for no second read."""

    problem: Problem
    valid: Observations | None
    link: Link
    with_noise: bool = False
    latest: Scores | None = None

    def read(self, form: Form, predicted: Tensor, own: Sequence[Tensor]) -> list[float]:
        """The solver's `own` numbers. The scores of `form`, with these values at the entries, become the latest."""
        loss, data, valid, link = self.problem.loss, self.problem.data, self.valid, self.link
        held_out, sample = data.values[:0], (predicted, data)
        sums = {"train": loss.total_error(*link.compare(predicted, data))}
        if valid is not None:
            held_out = self.problem.smoothing.extend(form).values(valid.indices)
            sums["held out"], sample = loss.total_error(held_out, valid), (held_out, valid)
        if valid is not None and link.changes_errors:
            sums["valid"] = loss.total_error(*link.compare(held_out, valid))
        if self.with_noise:
            sums["noise"] = squared_derivatives(loss, *sample)

        numbers = read_all([*own, *sums.values()])
        found = dict(zip(sums, numbers[len(own) :], strict=True))
        error, valid_error = math.nan, None
        if valid is not None:
            error = loss.report_error(found["held out"], valid)
            valid_error = link.unit * loss.report_error(found.get("valid", found["held out"]), valid)
        noise = math.sqrt(found.get("noise", math.nan) / sample[1].count)
        self.latest = Scores(held_out, error, noise, link.unit * loss.report_error(found["train"], data), valid_error)
        return numbers[: len(own)]


def squared_derivatives(loss: Loss, predicted: Tensor, data: Observations) -> Tensor:
    """Their weighted sum over the entries."""
    return sum_entries(weigh(loss.derivative(predicted, data.values).square(), data), data)


def read_all(numbers: Sequence[Tensor]) -> list[float]:
    """Tensors of one element, of any types."""
    return torch.stack(list(numbers)).tolist() if numbers else []
