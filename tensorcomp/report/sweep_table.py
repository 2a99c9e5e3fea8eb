"""A sweep's table for a paper: a row for each method, a column for each setting of the data, and means over seeds."""

import math
import statistics
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

# Runs that differ only in these are repeats of one experiment.
SEEDS = ("seed", "split.seed", "dataset.seed")
# The groups of options that make the columns.
DATA_GROUPS = ("dataset", "split")
# A metric is better when it is higher if its name has one of these.
GAINS = ("auc", "psnr", "mrr", "hits")
# Without the user's choice, the table has the first of these that any run has.
USUAL_METRICS = ("test_mrr", "test_error", "valid_mrr", "valid_error", "seconds")
TITLES = {"mrr": "MRR", "auc": "AUC", "psnr": "PSNR", "rmse": "RMSE", "mae": "MAE"}
CONVERGED = ("converged", "early_stop", "done")
LATEX_ESCAPES = str.maketrans(
    {sign: f"\\{sign}" for sign in "&%$#_{}"} | {"\\": r"\textbackslash{}", "~": r"\~{}", "^": r"\^{}"}
)

# The values of some options.
Setting = tuple[str, ...]


class Run(NamedTuple):
    """What a sweep knows of one run."""

    options: dict[str, str]  # those that the command gave
    status: str
    metrics: dict[str, Any]
    reason: str  # why it was refused or failed

    def get_setting(self, names: Sequence[str]) -> Setting:
        """Return the values of these options."""
        return tuple(self.options.get(name, "") for name in names)


class Cell(NamedTuple):
    """The repeats of one method on one setting of the data, as text."""

    mean: str = ""  # empty if no run has a figure
    deviation: str = ""  # empty for a single run
    is_best: bool = False
    is_partial: bool = False  # whether some of the runs have no figure
    is_cut_short: bool = False  # whether some did not converge


@dataclass(frozen=True)
class SweepTable:
    """The mean and the deviation of one metric. Options that are the same in every run are in `shared`."""

    title: str
    row_names: list[str]
    column_names: list[str]
    rows: list[Setting]
    columns: list[Setting]
    cells: dict[tuple[Setting, Setting], Cell]
    shared: dict[str, str]
    repeats: int  # the most runs in a cell

    @classmethod
    def from_runs(cls, runs: Sequence[Run], metric: str | None) -> Self:
        """Group the runs by the options that vary. Raise a ValueError if runs have figures, but none this `metric`."""
        metric = _choose_metric(runs, metric)
        names = list(dict.fromkeys(name for run in runs for name in run.options))
        varying = [name for name in names if len({run.options.get(name) for run in runs}) > 1]
        column_names = [name for name in varying if name.partition(".")[0] in DATA_GROUPS and name not in SEEDS]
        row_names = [name for name in varying if name not in (*column_names, *SEEDS)]
        rows, columns = (list(dict.fromkeys(run.get_setting(own) for run in runs)) for own in (row_names, column_names))
        groups: dict[tuple[Setting, Setting], list[Run]] = {(row, column): [] for row in rows for column in columns}
        for run in runs:
            groups[run.get_setting(row_names), run.get_setting(column_names)].append(run)

        cells: dict[tuple[Setting, Setting], Cell] = {}
        for column in columns:
            own = _summarise_column([groups[row, column] for row in rows], metric)
            cells |= {(row, column): cell for row, cell in zip(rows, own, strict=True)}
        shared = {name: runs[0].options[name] for name in names if name not in varying}
        repeats = max(map(len, groups.values()))
        return cls(_name_metric(runs, metric), row_names, column_names, rows, columns, cells, shared, repeats)

    @property
    def header(self) -> list[str]:
        """The title of each column, those of the methods' options first."""
        return [*self.row_names, *(describe_setting(self.column_names, each) or self.title for each in self.columns)]

    @property
    def caption(self) -> str:
        """What the figures are."""
        words = self.title
        if self.repeats > 1:
            words += f": the mean and the standard deviation of {self.repeats} runs"
        if len(self.rows) > 1:
            words += ". The best of each column is in bold"
        return f"{words}."

    @property
    def footnotes(self) -> dict[str, str]:
        """The meaning of each mark that a cell has, by the name of its field."""
        meanings = {"is_partial": "Some of the runs failed.", "is_cut_short": "Some of the runs did not converge."}
        return {
            name: text for name, text in meanings.items() if any(getattr(each, name) for each in self.cells.values())
        }

    def format_latex(self) -> str:
        """Return a LaTeX table that needs the package booktabs."""
        marks = {"is_partial": r"$^\dagger$", "is_cut_short": r"$^*$"}
        lines = [
            r"% Needs \usepackage{booktabs}.",
            f"% {describe_setting(list(self.shared), tuple(self.shared.values()))}",
        ]
        caption = [
            self.caption.translate(LATEX_ESCAPES),
            *(marks[name] + text for name, text in self.footnotes.items()),
        ]
        lines += [r"\begin{table}", r"\centering", rf"\caption{{{' '.join(caption)}}}"]
        lines += [rf"\begin{{tabular}}{{{'l' * len(self.row_names)}{'r' * len(self.columns)}}}", r"\toprule"]
        lines += [" & ".join(name.translate(LATEX_ESCAPES) for name in self.header) + r" \\", r"\midrule"]
        for row in self.rows:
            texts = [
                f"{{{value.translate(LATEX_ESCAPES)}}}" if "[" in value else value.translate(LATEX_ESCAPES)
                for value in row
            ]
            for cell in (self.cells[row, column] for column in self.columns):
                texts.append(_format_latex_cell(cell) + "".join(marks[name] for name in marks if getattr(cell, name)))
            lines.append(" & ".join(texts) + r" \\")
        return "\n".join([*lines, r"\bottomrule", r"\end{tabular}", r"\end{table}", ""])


def describe_setting(names: Sequence[str], setting: Setting) -> str:
    """Return such as "hide=0.3, pattern=blocks". A group's choice, such as a solver, stands alone."""
    words = []
    for name, value in zip(names, setting, strict=True):
        words.append(
            value if name in ("dataset", "solver", "regularizer", "loss") else f"{name.rpartition('.')[2]}={value}"
        )
    return ", ".join(words)


def _choose_metric(runs: Sequence[Run], metric: str | None) -> str:
    known = [name for run in runs for name, value in run.metrics.items() if isinstance(value, int | float)]
    if metric is None:
        return next((name for name in USUAL_METRICS if name in known), "test_error")
    if known and metric not in known:
        raise ValueError(f"metric must be one of {', '.join(dict.fromkeys(known))}, got {metric}")
    return metric


def _name_metric(runs: Sequence[Run], metric: str) -> str:
    """Return such as "Test RMSE". The plain error is named by its measure, if all the runs have the same."""
    words = [TITLES.get(word, word) for word in metric.split("_")]
    measures = {run.metrics[f"{words[0]}_measure"] for run in runs if f"{words[0]}_measure" in run.metrics}
    if words[1:] == ["error"] and len(measures) == 1:
        words[1] = measures.pop()
    return " ".join([words[0].capitalize(), *words[1:]])


def _summarise_column(groups: Sequence[Sequence[Run]], metric: str) -> list[Cell]:
    """Return a cell for each group of runs, all with the decimals that give the least mean four digits."""
    figures = [[run.metrics[metric] for run in group if _is_finite(run.metrics.get(metric))] for group in groups]
    means = [statistics.fmean(each) for each in figures if each]
    if not means:
        return [Cell() for _ in groups]
    best = max(means) if any(word in metric for word in GAINS) else min(means)
    least = min((abs(mean) for mean in means if mean), default=1.0)
    decimals = max(3 - math.floor(math.log10(least)), 0)
    style = f".{decimals}f" if decimals <= 7 else ".2e"

    cells = []
    for group, own in zip(groups, figures, strict=True):
        if not own:
            cells.append(Cell())
            continue
        mean = format(statistics.fmean(own), style)
        deviation = format(statistics.stdev(own), style) if len(own) > 1 else ""
        is_cut_short = any(run.status not in CONVERGED and not run.reason for run in group)
        is_best = len(groups) > 1 and mean == format(best, style)
        cells.append(Cell(mean, deviation, is_best, len(own) < len(group), is_cut_short))
    return cells


def _is_finite(value: object) -> bool:
    return isinstance(value, int | float) and math.isfinite(value)


def _format_latex_cell(cell: Cell) -> str:
    if not cell.mean:
        return "--"
    mean = rf"\textbf{{{cell.mean}}}" if cell.is_best else cell.mean
    return rf"{mean} $\pm$ {cell.deviation}" if cell.deviation else mean
