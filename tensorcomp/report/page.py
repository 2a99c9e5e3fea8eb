"""The report: one self-contained HTML page. This module gathers what it shows, and `templates` lays that out."""

import base64
import io
import os
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from tensorcomp import kg
from tensorcomp.losses import Implicit
from tensorcomp.models import Model
from tensorcomp.models.model import get_parts
from tensorcomp.observations import Observations, convert_like, get_pattern
from tensorcomp.planning.outliers import select_fitted_entries
from tensorcomp.planning.scoring import TestScore, score_test
from tensorcomp.report import baselines, fills, plots
from tensorcomp.report.errors import format_ratio, list_trials
from tensorcomp.selection.race import NO_STRUCTURE
from tensorcomp.support.files import write_atomically

# A model is worth having if its error is lower than the best baseline's by this share.
LEAST_GAIN = 0.02
# An error that is measured on fewer entries is too noisy to trust.
FEWEST_HELD_OUT = 30
# A longer table of outliers would bury the rest of the page.
MOST_OUTLIERS = 50


@dataclass(frozen=True)
class Verdict:
    """A model's RMSE on held-out entries beside the best baseline's. The page shows only how the two compare."""

    error: float
    baseline: str
    baseline_error: float

    @property
    def gain(self) -> float:
        """The share of the baseline's error that the model saves."""
        if self.baseline_error == 0:
            return 0.0
        return 1 - self.error / self.baseline_error

    @property
    def is_better(self) -> bool:
        """Whether the model clearly beats the baseline."""
        return self.gain >= LEAST_GAIN

    @property
    def is_worse(self) -> bool:
        """Whether the baseline clearly beats the model."""
        return self.gain < -LEAST_GAIN


def write(
    model: Model,
    data: Any,
    path: str | os.PathLike[str],
    title: str = "Completed data",
    notes: Sequence[str] = (),
    test: Any = None,
) -> None:
    """Write an HTML page that tells whether to trust a model. It has no scripts and loads nothing.

    Args:
        model: from `complete` or `load`.
        data: what the model was fitted to.
        path: the file to write. It appears whole or not at all.
        title: the page's heading.
        notes: lines to show with what was read.
        test: true values that the fit never saw, in the data's shape. Their error is shown beside the expected one.

    Raises:
        ValueError: if the data do not have the model's shape.
        OSError: if the file cannot be written.

    Example:
        >>> tc.report.write(model, x, "report.html", title="Products")
        >>> from pathlib import Path
        >>> "Products" in Path("report.html").read_text()
        True
    """
    data = convert_like(data, model.axes).to("cpu")
    fills.check_shape(model, data)
    if model.summary.measure == Implicit.measure:
        template, results = "positives.html", {}
    else:
        data = select_fitted_entries(data, get_parts(model))
        template, results = "completion.html", _gather_results(model, data)
        results["test"] = test  # the command line has scored it already
        if not isinstance(test, TestScore | None):
            test = convert_like(test, model.axes)
            fills.check_shape(model, test)
            results["test"] = score_test(model, data, test)
    empty_slices = [int((get_pattern(data).count_slice_entries(mode) == 0).sum()) for mode in range(data.order)]
    write_page(path, template, title=title, model=model, data=data, empty_slices=empty_slices, notes=notes, **results)


def write_links(
    model: kg.Model, graph: kg.Graph, scores: Mapping[str, Mapping[str, float]], path: os.PathLike[str], title: str
) -> None:
    """Write the report on a link predictor. `scores` are what `kg.evaluate` gives for each split and each relation."""
    rows = [
        [name, *(f"{value:.4g}" for key, value in each.items() if key != "triples")] for name, each in scores.items()
    ]
    convergence = plots.convergence(model) if model.summary.history else None
    write_page(path, "links.html", title=title, graph=graph, summary=model.summary, convergence=convergence, rows=rows)


def _gather_results(model: Model, data: Observations) -> dict[str, Any]:
    """Score and plot a model that fills gaps. Return the variables of completion.html."""
    errors = baselines.score_baselines(model, data)
    is_table = len(model.shape) == 2 and model.shape[1] > 1 and model.axes[1].variables is not None
    has_one_unit = not model.summary.in_deviations

    figures: dict[str, Figure | None] = {
        "gaps": plots.gaps(data),
        "convergence": plots.convergence(model),
        "factors": plots.factors(model),
    }
    if has_one_unit or fills.find_time_modes(model) or not is_table:
        figures["before_after"] = fills.before_after(model, data)
    if is_table:
        figures["distributions"] = plots.plot_distributions(model, data)
    if errors and has_one_unit:
        figures["predictions"] = plots.predictions(model)
    return {
        "verdict": _judge_model(errors) if errors else None,
        "doubts": _list_doubts(model),
        "outliers": model.summary.outliers[:MOST_OUTLIERS],
        "columns": baselines.score_columns(model, data) if is_table else [],
        "ratios": {name: format_ratio(error, errors[baselines.MODEL]) for name, error in errors.items()},
        "trials": list_trials(model.summary.trials),
        "figures": figures,
    }


def _judge_model(errors: Mapping[str, float]) -> Verdict:
    """Compare the model with the best of the baselines, given the `errors` of all by name."""
    best = min((name for name in errors if name != baselines.MODEL), key=errors.__getitem__)
    return Verdict(errors[baselines.MODEL], best, errors[best])


def _list_doubts(model: Model) -> list[str]:
    """Return a sentence on each reason to distrust the stated error or the fit."""
    sample = get_parts(model).calibration.sample
    doubts = []
    if sample and len(sample[1]) < FEWEST_HELD_OUT:
        doubts.append(f"Only {len(sample[1])} entries were hidden, and so few say little.")
    if model.summary.status not in ("converged", "early_stop"):
        doubts.append(f"The fit did not converge ({model.summary.status.replace('_', ' ')}).")
    if not model.summary.found_structure:
        doubts.append(NO_STRUCTURE)
    return doubts


def write_page(path: str | os.PathLike[str], template: str, **variables: Any) -> None:
    """Fill a template, with every variable escaped, and write it."""
    import jinja2

    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("tensorcomp.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )
    environment.filters |= {"commas": "{:,}".format, "percent": "{:.0%}".format, "png": _encode_png}
    page = environment.get_template(template).render(variables)
    with write_atomically(path) as stream:
        stream.write(page.encode(errors="replace"))


def _encode_png(figure: Figure) -> str:
    """Draw a figure, and return its PNG file in base 64."""
    stream = io.BytesIO()
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # of letters that the font lacks
        FigureCanvasAgg(figure).print_png(stream, metadata={"Software": None})  # savefig would draw it twice
    return base64.b64encode(stream.getvalue()).decode()
