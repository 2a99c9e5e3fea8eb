"""Reading files, and starting up."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv

import tensorcomp as tc
from benchmarks.harness import Row, best_time, timed

ROWS = 10_000_000
IMPORT = "import torch, time; began = time.perf_counter(); import tensorcomp; print(time.perf_counter() - began)"


def reading(_: Path) -> Iterator[Row]:
    """Ten million rows of three keys and a value, beside pyarrow's reader and its sort by the keys."""
    rng, names = np.random.default_rng(0), ["i", "j", "k"]
    keys, values = (
        np.unravel_index(rng.choice(2000**3, ROWS, replace=False), (2000,) * 3),
        rng.normal(size=ROWS).round(4),
    )
    numbers = np.arange(2000)
    spellings = {
        "Numbers": [numbers] * 3,
        "Names, dates and numbers": [
            np.char.add("station-", numbers.astype(str)),
            numbers.astype("datetime64[D]"),
            numbers,
        ],
    }
    for kind, labels in spellings.items():
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "table.csv")
            columns = [pa.array(each).take(key) for each, key in zip(labels, keys, strict=True)]
            pyarrow.csv.write_csv(pa.table([*columns, values], [*names, "value"]), path)
            ours = best_time(lambda path=path: tc.read(path), 1)
            theirs = best_time(
                lambda path=path: pyarrow.csv.read_csv(path).sort_by([(name, "ascending") for name in names]), 1
            )
        yield {
            "Keys": kind,
            "tc.read, s": round(ours, 1),
            "pyarrow, s": round(theirs, 1),
            "Ratio": round(ours / theirs, 2),
        }


def starting(_: Path) -> Iterator[Row]:
    """Whole processes. The import and the warm run are the best of 3."""
    runs = (subprocess.run([sys.executable, "-c", IMPORT], check=True, capture_output=True) for _ in range(3))
    imported = min(float(run.stdout) for run in runs)
    with tempfile.TemporaryDirectory() as folder:
        options = {
            "cwd": folder,
            "env": os.environ | {"TENSORCOMP_CACHE_DIR": folder},
            "check": True,
            "capture_output": True,
        }
        cold, *warm = (timed(subprocess.run, [sys.executable, "-m", "tensorcomp"], **options)[1] for _ in range(4))
    yield {"What": "`import tensorcomp`, after torch", "Seconds": round(imported, 2)}
    yield {"What": "The command with no arguments", "Seconds": round(min(warm), 1)}
    yield {"What": "What compiling adds to its first run", "Seconds": round(cold - min(warm), 1)}
