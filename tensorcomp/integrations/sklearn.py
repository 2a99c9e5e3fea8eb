"""A scikit-learn imputer."""

import warnings
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from numpy import ndarray

from tensorcomp.completion import complete
from tensorcomp.engine.solver import Solver
from tensorcomp.losses import Square
from tensorcomp.models import Model
from tensorcomp.models.folding import convert_placed_rows
from tensorcomp.models.model import get_parts
from tensorcomp.observations import Axis, Observations, as_observations, frames, get_axes, with_axes
from tensorcomp.observations.kind_inference import infer_kinds
from tensorcomp.observations.kinds import Column, GivenKinds, Kind
from tensorcomp.observations.tables import long_frames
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
    A long frame is read by its keys, as `complete` reads it. A row with one new label is then folded in, and a row
    with several gets its column's mean or commonest level.

    Args:
        solver: as for `complete`. None is `Auto(effort)`.
        effort: as for `Auto`.
        random_state: a seed or a NumPy `RandomState`, as in scikit-learn.
        time_limit, bounds, kinds, key_columns, device: as for `complete`.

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
        key_columns: Sequence[str | int] | None = None,
        device: str | None = None,
    ) -> None:
        self.solver = solver
        self.effort = effort
        self.time_limit = time_limit
        self.random_state = random_state
        self.bounds = bounds
        self.kinds = kinds
        self.key_columns = key_columns
        self.device = device

    def fit(self, X: Any, y: Any = None) -> Self:
        """Fit a model to the table `X` (rows, columns), and return the imputer. `y` is ignored."""
        self.mixed_ = frames.is_frame(X) and (
            self.kinds is not None or any(column.holds != "numbers" for column in frames.read_columns(X))
        )
        table = self._validate_table(X, reset=True)
        columns = self._read_columns(table)
        if all(np.isnan(column.values).all() for column in columns):
            raise ValueError("X has no observed value")
        random = check_random_state(self.random_state)
        seed = int(random.randint(2**31))
        solver = self.solver or Auto(effort=self.effort, loss=Square(), root=False)
        self.variables_ = infer_kinds(columns, self.kinds)
        matrix = np.ma.masked_invalid(frames.stack_columns(columns, self.variables_).astype(np.float64))
        self.means_ = matrix.mean(0).filled(0)
        deviations = matrix.std(0).filled(0)
        self.scales_ = np.where(deviations > 1e-12 * abs(self.means_), deviations, 0)

        options: dict[str, Any] = {
            "seed": seed,
            "device": self.device,
            "time_limit": self.time_limit,
            "bounds": self.bounds,
        }
        listed = self._read_list(X)
        self.listed_ = listed is not None
        if listed is not None:
            self.model_ = complete(listed, solver, **options)
            self.typical_ = _find_typical_values(listed)
            return self

        # New rows come with no neighbours, so the fit must not lean on the order of these.
        order = random.permutation(len(matrix))
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "mode 0 has no observation", DataWarning)  # empty rows are ordinary here
            data = self._make_entries(matrix.filled(np.nan)[order], columns)
            self.model_ = complete(data, solver, **options)
        return self

    def transform(self, X: Any) -> Any:
        """Return a copy of `X`, which has the fitted table's columns, with its gaps filled."""
        check_is_fitted(self)
        table = self._validate_table(X, reset=False)
        columns = self._read_columns(table)
        gaps = np.isnan(np.stack([column.values for column in columns], 1))
        fills = np.full(gaps.shape, np.nan)
        rows = gaps.any(1)
        variables = list(self.variables_)
        if self.listed_:
            for place, (variable, predicted) in self._predict_list(X, columns).items():
                fills[:, place], variables[place] = np.where(gaps[:, place], predicted, np.nan), variable
        elif rows.any():
            known = frames.stack_columns(columns, self.variables_)[rows].astype(np.float64)
            predicted = self.model_.fold_in(self._standardise(known)).to_dense().cpu().numpy()
            fills[rows] = np.where(gaps[rows], self._restore_units(predicted), np.nan)
        if not self.mixed_:
            fills = np.where(np.isnan(fills), self.means_, fills)
            return np.where(gaps, fills, table).astype(table.dtype)
        changed = np.flatnonzero(~np.isnan(fills).all(0)).tolist()
        return frames.write_fills(table, {place: fills[:, place] for place in changed}, variables)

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

    def _read_list(self, table: Any) -> Observations | None:
        """Return the entries of a long frame with values, or None if each row of the table is a slice."""
        if not frames.is_frame(table) and not self.key_columns:
            return None
        data = as_observations(table, self.kinds, self.key_columns)
        layout = get_axes(data)[0].long_frame
        return data if layout is not None and layout.values else None

    def _predict_list(self, table: Any, columns: list[Column]) -> dict[int, tuple[Kind, ndarray]]:
        """Return the kind of each value of a long frame by its place, and a prediction for it in every row."""
        axes = self.model_.axes
        layout = axes[0].long_frame
        assert layout is not None
        if frames.is_frame(table):
            columns = long_frames.read_all_columns(table)
        rows = long_frames.match_rows(columns, long_frames.read_keys(table, columns, layout), layout, axes)
        predicted = np.tile(self.typical_, (len(rows.matrix), 1))
        is_new = rows.indices < 0
        groups = [(self.model_, rows, rows.is_known)]
        for mode in range(len(layout.keys)):
            if (alone := is_new[mode] & (is_new.sum(0) == 1) & np.isnan(rows.matrix).any(1)).any():
                folded = long_frames.match_new_slices(columns, rows.keys, layout, axes, mode)
                groups.append((_fold_in_rows(self.model_, folded, mode), folded, alone))
        for model, placed, chosen in groups:
            for slot in rows.places if chosen.any() else ():
                predicted[chosen, slot] = model.predict(placed.locate_cells(chosen, slot)).cpu().numpy()
        whole = [variable.is_discrete for variable in layout.variables]
        predicted = np.where(whole, predicted.round(), predicted)
        return {place: (layout.variables[slot], predicted[:, slot]) for slot, place in rows.places.items()}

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


def _find_typical_values(data: Observations) -> ndarray:
    """Return the mean, or else the commonest level, of each value of a long frame."""
    layout = get_axes(data)[0].long_frame
    assert layout is not None
    typical = np.full(len(layout.values), np.nan)
    for slot, variable in enumerate(layout.variables):
        values = data.values[data.indices[-1] == slot] if len(typical) > 1 else data.values
        if len(values):
            typical[slot] = values.mode().values if variable.levels else values.mean()
    return typical


def _fold_in_rows(model: Model, rows: long_frames.PlacedRows, mode: int) -> Model:
    """Return a model of the slices along `mode`, from those of the rows whose other labels are known."""
    parts = get_parts(model)
    return Model(parts.structure.fold_in(parts, convert_placed_rows(parts, rows, mode)))
