"""A scikit-learn imputer."""

import warnings
from typing import Any, Self

import numpy as np
from numpy import ndarray

from tensorcomp import extras
from tensorcomp.completion import complete
from tensorcomp.errors import DataWarning
from tensorcomp.losses import Square
from tensorcomp.selection.auto import Auto

extras.require("sklearn")

from sklearn.base import BaseEstimator, OneToOneFeatureMixin, TransformerMixin  # noqa: E402
from sklearn.utils import check_random_state  # noqa: E402
from sklearn.utils.validation import check_is_fitted, validate_data  # noqa: E402


class Imputer(OneToOneFeatureMixin, TransformerMixin, BaseEstimator):
    """Fills each row's NaN from its other values, by a model of the standardised columns.

    Args:
        solver: as for `complete`. None is `Auto(effort)`.
        effort: rows are completed one by one, which gains little from a race, so the default fits one model.
    """

    def __init__(
        self, solver: Any = None, *, effort: float = 0.4, time_limit: float | None = None, random_state: Any = 0
    ) -> None:
        self.solver, self.effort, self.time_limit, self.random_state = solver, effort, time_limit, random_state

    def fit(self, X: Any, y: Any = None) -> Self:
        table = np.ma.masked_invalid(self._checked(X, reset=True).astype(np.float64))
        if table.count() == 0:
            raise ValueError("X has no observed value")
        self.means_, deviations = table.mean(0).filled(0), table.std(0).filled(0)
        self.scales_ = np.where(deviations > 1e-12 * abs(self.means_), deviations, 0)
        seed = int(check_random_state(self.random_state).randint(2**31))
        solver = self.solver or Auto(effort=self.effort, loss=Square(), root=False)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "mode 0 has no observation", DataWarning)  # empty rows are ordinary here
            self.model_ = complete(
                self._standardised(table.filled(np.nan)), solver, seed=seed, time_limit=self.time_limit
            )
        return self

    def transform(self, X: Any) -> ndarray:
        check_is_fitted(self)
        table = self._checked(X, reset=False)
        if (rows := np.isnan(table).any(1)).any():
            predicted = self.model_.fold_in(self._standardised(table[rows])).to_dense().cpu().numpy()
            table[rows] = np.where(np.isnan(table[rows]), predicted * self.scales_ + self.means_, table[rows])
        return table

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    def _checked(self, table: Any, reset: bool) -> ndarray:
        return validate_data(
            self, table, reset=reset, dtype=[np.float64, np.float32], ensure_all_finite="allow-nan", copy=True
        )

    def _standardised(self, table: ndarray) -> ndarray:
        return (table - self.means_) / np.where(self.scales_ > 0, self.scales_, np.inf)
