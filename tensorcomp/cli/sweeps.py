"""The end of a sweep: its rows become results.csv, results.tex and a report."""

import csv
import io
import json
import os
import sys
from pathlib import Path
from typing import Any

from tensorcomp.cli import display, folders, records
from tensorcomp.support.files import write_atomically

TABLE = "results.csv"
LATEX = "results.tex"
REPORT = "report.html"
FIGURE = "curves.pdf"


def finish_sweep(mailbox: Path, is_whole: bool) -> int:
    """Write the results of the runs that left their rows in the mailbox. Return how many were refused or failed.

    `is_whole` is False for a sweep that was cut short, whose later runs keep what they had.
    """
    rows = sorted((json.loads(path.read_text()) for path in mailbox.glob("*.json")), key=lambda row: row["run"])
    if not rows:
        return 0
    from tensorcomp.report.sweep_page import write_sweep
    from tensorcomp.report.sweep_table import Run, SweepTable

    folder = Path(os.path.commonpath([Path(row["folder"]).absolute().parent for row in rows]))
    if folder.is_relative_to(Path.cwd()):
        folder = folder.relative_to(Path.cwd())
    if is_whole and all(row["overwrites"] for row in rows):
        _remove_other_runs(folder, rows)
    _write_text(folder / TABLE, _format_csv(rows))
    runs = [Run(row["options"], row["status"], row.get("metrics", {}), row.get("reason", "")) for row in rows]
    display.show_sweep(rows)
    table = SweepTable.from_runs(runs, rows[0]["metric"])
    _write_text(folder / LATEX, table.format_latex())
    has_curves = write_sweep(table, runs, folder / REPORT, folder / FIGURE)
    if not has_curves:
        (folder / FIGURE).unlink(missing_ok=True)
    display.show_files([folder / name for name in (TABLE, LATEX, REPORT, FIGURE) if name != FIGURE or has_curves])
    failures = sum("reason" in row for row in rows)
    if failures:
        print(f"error: {failures} of {len(rows)} runs were refused or failed; {TABLE} has the reasons", file=sys.stderr)
    return failures


def _remove_other_runs(folder: Path, rows: list[dict[str, Any]]) -> None:
    """Remove the results that an earlier sweep with more runs left in the folder."""
    numbers = {str(row["run"]) for row in rows}
    for each in folder.iterdir():
        if each.name.isdecimal() and each.name not in numbers and "fingerprint" in records.read_record(each):
            folders.remove_run(each)


def _format_csv(rows: list[dict[str, Any]]) -> str:
    """Return a table with a row for each run: its options, its outcome, its errors, and what it took."""
    options = dict.fromkeys(name for row in rows for name in row["options"])
    errors = [name for row in rows for name in row.get("metrics", ()) if name.startswith(("test_", "valid_", "train_"))]
    errors.sort(key=lambda name: ("test", "valid", "train").index(name.partition("_")[0]))
    costs = "rank", "ranks", "parameters", "iterations", "seconds", "peak_memory_mb", "device", "folder"
    names = dict.fromkeys(["run", *options, "solver", "status", "reason", "test_error", *errors, *costs])
    stream = io.StringIO()
    writer = csv.DictWriter(stream, list(names), extrasaction="ignore", lineterminator="\n")
    writer.writeheader()
    for row in rows:
        cells = row.get("metrics", {}) | row["options"] | row
        if ranks := cells.get("ranks"):
            cells |= {"rank": max(ranks), "ranks": " x ".join(map(str, ranks))}
        writer.writerow(cells)
    return stream.getvalue()


def _write_text(path: Path, text: str) -> None:
    with write_atomically(path) as stream:
        stream.write(text.encode(errors="replace"))
