"""A method for real values as one for labels, such as interpolation for a pump that is on or off."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

from tensorcomp.losses import Square
from tensorcomp.losses.links import IdentityLink
from tensorcomp.methods.base import Context, Fit, Method
from tensorcomp.models.forms import Dense, Form
from tensorcomp.observations import Observations

# Each probability goes this share of the way to the overall rate. Least squares can be certain, and no label is.
DOUBT = 0.02


@dataclass(frozen=True)
class LogOdds(Method):
    """Fits the labels -1 and 1 by least squares, and turns the fit, which is the expected label, into log-odds."""

    method: Method

    averages_folds = False

    @property
    def name(self) -> str:
        return self.method.name

    @property
    def builds_on(self) -> Sequence[Method]:
        return self.method.builds_on

    def applies(self, data: Observations) -> bool:
        return self.method.applies(data)

    def cost(self, data: Observations) -> float:
        return self.method.cost(data)

    def is_promising(self, data: Observations, context: Context) -> bool:
        return self.method.is_promising(data, _SquareContext.wrap(context))

    def fit(self, data: Observations, context: Context) -> Fit:
        return self._run(self.method.fit, data, context)

    def _run(self, fit: Callable[[Observations, Context], Fit], data: Observations, context: Context) -> Fit:
        fitted = fit(data, _SquareContext.wrap(context))
        refit = partial(self._run, fitted.refit or self.method.fit)
        return Fit(_convert_to_log_odds(fitted.form, context), fitted.status, refit)


@dataclass(frozen=True, kw_only=True)
class _SquareContext(Context):
    """The context of a fit by least squares, whose iterations are still recorded by the labels' own measure."""

    outer: Context

    @classmethod
    def wrap(cls, outer: Context) -> Context:
        inner = replace(outer, loss=Square(), link=IdentityLink(), best_error=math.inf)
        return cls(**vars(inner), outer=outer)

    def record(self, data: Observations, form: Form) -> None:
        self.outer.record(data, _convert_to_log_odds(form, self.outer))


def _convert_to_log_odds(form: Form, context: Context) -> Dense:
    """Return the scores, under the context's link, of a form that holds expected labels."""
    rate = 1 / (1 + math.exp(-context.link.offset))
    probabilities = (form.dense().clamp(-1, 1) + 1) / 2
    probabilities = (1 - DOUBT) * probabilities + DOUBT * rate
    return Dense(probabilities.logit(1e-6) - context.link.offset, form.ranks)
