"""A scikit-learn imputer."""

import warnings
from typing import Any, Self

import numpy as np
from numpy import ndarray

from tensorcomp.completion import complete
from tensorcomp.engine.solver import Solver
from tensorcomp.losses import Square
from tensorcomp.observations import Axis, Observations, frames, with_axes
from tensorcomp.observations.kinds import Column, GivenKinds, infer_kinds
from tensorcomp.planning.auto import Auto
from tensorcomp.support import extras
from tensorcomp.support.errors import DataWarning

extras.import_extra("sklearn")

from sklearn.base import BaseEstimator, OneToOneFeatureMixin, TransformerMixin  # noqa: E402
from sklearn.utils import check_random_state  # noqa: E402
from sklearn.utils.validation import check_is_fitted, validate_data  # noqa: E402


class Imputer(OneToOneFeatureMixin, TransformerMixin, BaseEstimator):
    """A scikit-learn transformer that fills each row's gaps from its other values. New rows need no refit.

    An array, or a table of numbers, comes back as an array. A table with other columns comes back as its own type.

    Args:
        solver: as for `complete`. None is `Auto(effort)`.
        effort: as for `Auto`.
        random_state: a seed or a NumPy `RandomState`, as in scikit-learn.
        time_limit, bounds, kinds: as for `complete`.

    Example:
        >>> imputer = tc.integrations.Imputer().fit(x.numpy())
        >>> imputer.transform([[2.0, 4.0, np.nan, 8.0, 10.0]]).round().tolist()
        [[2.0, 4.0, 6.0, 8.0, 10.0]]
    """

    def __init__(
        self,
        solver: Any = None,
        *,
        effort: float = 0.4,
        time_limit: float | None = None,
        random_state: Any = 0,
        bounds: Any = None,
        kinds: GivenKinds | None = None,
    ) -> None:
        self.solver = solver
        self.effort = effort
        self.time_limit = time_limit
        self.random_state = random_state
        self.bounds = bounds
        self.kinds = kinds

    def fit(self, X: Any, y: Any = None) -> Self:
        """Fit a model to the table `X` (rows, columns), and return the imputer. `y` is ignored."""
        self.mixed_ = frames.is_frame(X) and (
            self.kinds is not None or any(column.holds != "numbers" for column in frames.read_columns(X))
        )
        table = self._validate_table(X, reset=True)
        columns = self._read_columns(table)
        if all(np.isnan(column.values).all() for column in columns):
            raise ValueError("X has no observed value")
        self.variables_ = infer_kinds(columns, self.kinds)
        matrix = np.ma.masked_invalid(frames.stack_columns(columns, self.variables_).astype(np.float64))
        self.means_ = matrix.mean(0).filled(0)
        deviations = matrix.std(0).filled(0)
        self.scales_ = np.where(deviations > 1e-12 * abs(self.means_), deviations, 0)

        # New rows come with no neighbours, so the fit must not lean on the order of these.
        random = check_random_state(self.random_state)
        seed = int(random.randint(2**31))
        order = random.permutation(len(matrix))
        solver = self.solver or Auto(effort=self.effort, loss=Square(), root=False)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "mode 0 has no observation", DataWarning)  # empty rows are ordinary here
            data = self._make_entries(matrix.filled(np.nan)[order], columns)
            self.model_ = complete(data, solver, seed=seed, time_limit=self.time_limit, bounds=self.bounds)
        return self

    def transform(self, X: Any) -> Any:
        """Return a copy of `X`, which has the fitted table's columns, with its gaps filled."""
        check_is_fitted(self)
        table = self._validate_table(X, reset=False)
        columns = self._read_columns(table)
        gaps = np.isnan(np.stack([column.values for column in columns], 1))
        fills = np.full(gaps.shape, np.nan)
        rows = gaps.any(1)
        if rows.any():
            known = frames.stack_columns(columns, self.variables_)[rows].astype(np.float64)
            predicted = self.model_.fold_in(self._standardise(known)).to_dense().cpu().numpy()
            fills[rows] = np.where(gaps[rows], self._restore_units(predicted), np.nan)
        if not self.mixed_:
            fills = np.where(np.isnan(fills), self.means_, fills)
            return np.where(gaps, fills, table).astype(table.dtype)
        changed = np.flatnonzero(~np.isnan(fills).all(0)).tolist()
        return frames.write_fills(table, {place: fills[:, place] for place in changed}, self.variables_)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    def _validate_table(self, table: Any, reset: bool) -> Any:
        if self.mixed_ and not frames.is_frame(table):
            raise TypeError(f"this imputer was fitted to a table with categories, got {type(table).__name__}")
        if self.mixed_:
            return validate_data(self, table, reset=reset, skip_check_array=True)
        return validate_data(self, table, reset=reset, dtype=[np.float64, np.float32], ensure_all_finite="allow-nan")

    def _read_columns(self, table: Any) -> list[Column]:
        if self.mixed_:
            return frames.read_columns(table)
        names = getattr(self, "feature_names_in_", range(table.shape[1]))
        return [Column(str(name), "numbers", values) for name, values in zip(names, table.T, strict=True)]

    def _make_entries(self, matrix: ndarray, columns: list[Column]) -> Observations:
        names = tuple(column.name for column in columns)
        variables = None if self._needs_scaling else self.variables_
        axes = Axis("row", range(len(matrix)), "number"), Axis("column", names, "variable", variables)
        return with_axes(Observations.from_dense(self._standardise(matrix)), axes)

    @property
    def _needs_scaling(self) -> bool:
        """Whether the columns are standardised here, since a named solver does not see to their units itself."""
        return isinstance(self.solver, Solver) and not self.mixed_ and self.bounds is None

    def _standardise(self, matrix: ndarray) -> ndarray:
        if not self._needs_scaling:
            return matrix
        return (matrix - self.means_) / np.where(self.scales_ > 0, self.scales_, np.inf)

    def _restore_units(self, predicted: ndarray) -> ndarray:
        """Undo `_standardise`; or where that did nothing, round the predictions of the discrete columns."""
        if self._needs_scaling:
            return predicted * self.scales_ + self.means_
        whole = [variable.is_discrete for variable in self.variables_]
        return np.where(whole, predicted.round(), predicted)
