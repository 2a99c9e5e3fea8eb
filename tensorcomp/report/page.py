"""One self-contained HTML page. It has no scripts and loads nothing, and all text in it is escaped."""

import base64
import io
import os
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from html import escape
from typing import Any

from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from tensorcomp import kg
from tensorcomp.losses import Implicit
from tensorcomp.models import Model
from tensorcomp.models.model import get_parts
from tensorcomp.observations import Observations, convert_like, get_pattern
from tensorcomp.planning.outliers import select_fitted_entries
from tensorcomp.report import baselines, columns, pictures, plots, series
from tensorcomp.selection.race import NO_STRUCTURE
from tensorcomp.support.files import write_atomically

STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #22262c; background: #fff; }
body { max-width: 58rem; margin: 2rem auto; padding: 0 1rem; }
h1 { font-size: 1.5rem; overflow-wrap: anywhere; } h2 { font-size: 1.15rem; margin: 2.2rem 0 .4rem; }
table { border-collapse: collapse; margin: .6rem 0; display: block; overflow-x: auto; }
th, td { text-align: left; padding: .25rem 1.4rem .25rem 0; border-bottom: 1px solid #e3e5e8; }
img { max-width: 100%; } li, p { overflow-wrap: anywhere; } .hint { color: #5c636d; margin: 0 0 .5rem; }
.verdict { border-left: 4px solid #2166ac; background: #f2f6fb; padding: .7rem 1rem; }
.doubt { border-color: #e07b1a; background: #fdf5ec; }
"""
HEAD = f"""<!DOCTYPE html><html lang="en"><meta charset="utf-8"><meta name="viewport" content="width=device-width">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<style>{STYLE}</style>"""
# A model is worth having if it is this much better than the best simple method, on at least so many entries.
LEAST_GAIN, FEWEST_HELD_OUT = 0.02, 30
MOST_OUTLIERS = 50


def write(
    model: Model, data: Any, path: str | os.PathLike[str], title: str = "Completed data", notes: Sequence[str] = ()
) -> None:
    """The report on `model`, which was fitted to `data`. `notes` are shown with what was read."""
    data = convert_like(data, model.axes).to("cpu")
    if data.shape != model.shape:
        raise ValueError(f"data must have the model's shape {model.shape}, got {data.shape}")
    if model.summary.measure == Implicit.measure:
        _save(path, title, _sections_for_positives(model, data, notes))
    else:
        _save(path, title, _sections(model, select_fitted_entries(data, get_parts(model)), notes))


def write_links(
    model: kg.Model, graph: kg.Graph, scores: Mapping[str, Mapping[str, float]], path: os.PathLike[str], title: str
) -> None:
    """`scores` are what `kg.evaluate` gives for each split, and then for each relation."""
    rows = [
        [name, *(f"{value:.4g}" for key, value in each.items() if key != "triples")] for name, each in scores.items()
    ]
    parts = [
        _heading("What was read", repr(graph)),
        _heading("What was chosen", str(model.summary)),
        _settings(model.summary.settings),
        *([_image(plots.convergence(model), "Validation MRR against time")] if model.summary.history else []),
        _heading("Ranks", "Filtered with all splits, over heads and tails. Tied candidates share their mean rank."),
        _table(["Triples", "MRR", "Hits@1", "Hits@3", "Hits@10", "Mean rank"], rows),
    ]
    _save(path, title, parts)


def _sections(model: Model, data: Observations, notes: Sequence[str]) -> Iterator[str]:
    summary, errors = model.summary, baselines.compare(model, data)
    yield _verdict(model, errors)
    yield _what_was_read(model, data, notes)
    if summary.outliers:
        yield _outliers(model)
    yield _heading("Where the gaps are", "Pale stripes are slices with few entries, whose filled values are less sure.")
    yield _image(plots.gaps(data), "The share of cells observed")
    one_unit = not model.summary.in_deviations
    if one_unit or series.time_modes(model) or not columns.has_columns(model):
        yield _heading("Before and after") + _image(pictures.before_after(model, data), "Observed and filled values")
    if columns.has_columns(model):
        yield from _columns(model, data)
    if errors:
        yield _heading("Held-out error", "These entries were hidden from each method, and then predicted.")
        yield _table(["Method", "RMSE"], [[name, f"{error:.4g}"] for name, error in errors.items()])
    if errors and one_unit:
        yield _image(plots.predictions(model), "Predicted against actual values")
    yield _heading("What was chosen", f"{str(summary).splitlines()[0]}. The ranks are {model.ranks}.")
    if summary.trials:
        yield _table(
            ["Method", f"Held-out {summary.measure}", "Share of the blend"],
            [
                [
                    each.method,
                    "" if each.valid_error is None else f"{each.valid_error:.4g}",
                    "dropped" if each.dropped else f"{each.share:.0%}",
                ]
                for each in summary.trials
            ],
        )
    yield _bullets(summary.notes) + _settings(summary.settings)
    yield _heading("Convergence") + _image(plots.convergence(model), "Error against time")
    yield _heading("What the model found", "Singular values that fall fast mean that a few patterns explain the data.")
    yield _image(plots.factors(model), "Singular values and vectors of each mode")


def _sections_for_positives(model: Model, data: Observations, notes: Sequence[str]) -> Iterator[str]:
    summary = model.summary
    if summary.valid_error is None:
        yield '<p class="verdict doubt">No entries were held out, so how well the scores rank is not known.</p>'
    else:
        yield f'<p class="verdict">On known entries that were hidden, the miss rate is {summary.valid_error:.3g}.</p>'
    yield _bullets(summary.notes) + _what_was_read(model, data, notes)
    yield _heading("What was chosen", f"{str(summary).splitlines()[0]}. The ranks are {model.ranks}.")
    yield _settings(summary.settings)


def _what_was_read(model: Model, data: Observations, notes: Sequence[str]) -> str:
    hint = f"{data.count:,} entries were fitted, which is {100 * data.density:.3g}% of the cells."
    empty = (int((get_pattern(data).count_slice_entries(mode) == 0).sum()) for mode in range(data.order))
    rows = [
        [axis.name, f"{len(axis):,}", axis.labels[0], axis.labels[-1], count]
        for axis, count in zip(model.axes, empty, strict=True)
    ]
    table = _table(["Mode", "Size", "First", "Last", "Slices with no entry"], rows)
    return _heading("What was read", hint) + table + _bullets(notes)


def _outliers(model: Model) -> str:
    furthest = model.summary.outliers[:MOST_OUTLIERS]
    hint = (
        f"They were left out of the fit and the plots, and stay as they are in the data. The furthest {len(furthest)}:"
    )
    rows = [[*each.labels(model.axes), f"{each.value:.6g}", f"{each.expected:.4g}"] for each in furthest]
    return _heading("Gross outliers", hint) + _table([*(axis.name for axis in model.axes), "Value", "Expected"], rows)


def _columns(model: Model, data: Observations) -> Iterator[str]:
    yield _heading("Columns", "On known cells that were hidden, beside filling with the mean or the commonest level.")
    yield _table(["Column", "Kind", "Gaps", "This model", "Simple fill", ""], columns.scores(model, data))
    if (figure := columns.distributions(model, data)) is not None:
        hint = "Fills are best guesses, so they spread less than the observed values. Draws have the full spread."
        yield _heading("Observed and filled values", hint) + _image(figure, "The distribution of each column")


def _verdict(model: Model, errors: Mapping[str, float]) -> str:
    if not errors:
        return '<p class="verdict doubt">No entries were held out, so the error of the filled values is not known.</p>'
    (rival, theirs), ours = min(list(errors.items())[1:], key=lambda pair: pair[1]), errors[baselines.MODEL]
    count, gain = len(get_parts(model).calibration.sample[1]), 1 - ours / theirs if theirs else 0.0
    comparison = f"{gain:.0%} lower than" if gain >= LEAST_GAIN else "worse than" if gain < -LEAST_GAIN else "about"
    text = (
        f"On {count:,} known entries that were hidden from it, the model's typical error (RMSE) is {ours:.3g}. That is "
        f"{comparison} that of the best simple method ({rival[0].lower()}{rival[1:]}, {theirs:.3g})."
    )
    doubts = ["So few entries say little."] * (count < FEWEST_HELD_OUT)
    if model.summary.status not in ("converged", "early_stop"):
        doubts.append(f"The fit did not converge ({model.summary.status.replace('_', ' ')}).")
    if not model.summary.found_structure:
        doubts.append(NO_STRUCTURE)
    if model.summary.in_deviations:
        text += " Each variable has units of its own, so errors are in its standard deviations."
    kind = "verdict doubt" if doubts or gain < LEAST_GAIN else "verdict"
    caution = "If values are missing because they were unusual, the filled ones will be further off."
    return f'<p class="{kind}">{escape(" ".join([text, *doubts, caution]))}</p>'


def _heading(text: str, hint: str = "") -> str:
    return f"<h2>{escape(text)}</h2>" + f'<p class="hint">{escape(hint)}</p>' * bool(hint)


def _table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [("th", header), *(("td", row) for row in rows)]
    cells = ("".join(f"<{tag}>{escape(str(cell))}</{tag}>" for cell in row) for tag, row in lines)
    return f"<table>{''.join(f'<tr>{each}</tr>' for each in cells)}</table>"


def _bullets(lines: Sequence[str]) -> str:
    return f"<ul>{''.join(f'<li>{escape(line)}</li>' for line in lines)}</ul>" if lines else ""


def _settings(settings: Mapping[str, Any]) -> str:
    return f"<details><summary>Settings</summary>{_table(['Option', 'Value'], list(settings.items()))}</details>"


def _image(figure: Figure, description: str) -> str:
    stream = io.BytesIO()
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # of letters that the font lacks
        FigureCanvasAgg(figure).print_png(stream, metadata={"Software": None})  # savefig would draw it twice
    return f'<img alt="{description}" src="data:image/png;base64,{base64.b64encode(stream.getvalue()).decode()}">'


def _save(path: str | os.PathLike[str], title: str, parts: Iterable[str]) -> None:
    page = "\n".join([HEAD, f"<title>{escape(title)}</title><h1>{escape(title)}</h1>", *parts, "</html>\n"])
    with write_atomically(path) as stream:
        stream.write(page.encode(errors="replace"))
