"""What a run keeps so that it can be repeated, recognised as finished, and put in a sweep's table."""

import hashlib
import json
import platform
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib import metadata
from pathlib import Path
from typing import Any

import psutil
import torch
from omegaconf import OmegaConf

from tensorcomp.cli.config import Options
from tensorcomp.io.folders import list_parquet_parts
from tensorcomp.support.files import write_atomically

RECORD = "run.json"
CONFIG = "resolved-config.yaml"
LIBRARIES = ("tensorcomp", "torch", "numpy", "scipy", "llvmlite", "hydra-core")
# These options change no result.
INCIDENTAL = ("output", "overwrite", "logger", "metric")
# The seconds between two looks at the process's memory.
MEMORY_INTERVAL = 0.02
# With this, a saved config runs as the packaged one does: with no log files and no change of folder.
CONFIG_OPENING = """# To repeat it: tensorcomp --config-path FOLDER --config-name resolved-config output=ANOTHER
defaults: [_self_, override hydra/job_logging: none]
hydra: {job: {chdir: false}, output_subdir: null, run: {dir: .}, sweep: {dir: "${output}"}}
"""


def compute_fingerprint(options: Options, inputs: Sequence[Path]) -> str:
    """Return a hash of all that decides a run's results: its options, and the size and age of its input files."""
    files = [each for path in inputs for each in (_list_folder(path) if path.is_dir() else [path]) if each.is_file()]
    stamps = [(each.name, each.stat().st_size, each.stat().st_mtime_ns) for each in files]
    decisive = {name: value for name, value in options.items() if name not in INCIDENTAL}
    return hashlib.sha256(json.dumps([decisive, stamps], default=str).encode()).hexdigest()[:16]


def _list_folder(folder: Path) -> list[Path]:
    """Return what an input folder holds, with what is in the partitions of a Parquet table."""
    return sorted({*folder.iterdir(), *list_parquet_parts(folder)})


def read_record(folder: Path) -> dict[str, Any]:
    """Return the record of the run that last used the folder. It is empty if there is none that can be read."""
    try:
        record = json.loads((folder / RECORD).read_text())
    except (OSError, ValueError):
        return {}
    return record if isinstance(record, dict) else {}


def write_record(path: Path, record: dict[str, Any]) -> None:
    """Write a run's record, whole or not at all."""
    with write_atomically(path) as stream:
        stream.write(json.dumps(record).encode() + b"\n")


def write_config(folder: Path, options: Options) -> None:
    """Write the options with nothing left to resolve, below the versions of the libraries."""
    versions = ", ".join(f"{name} {version}" for name, version in list_versions().items())
    body = OmegaConf.to_yaml(OmegaConf.create(_escape_interpolations(options | {"overwrite": False})))
    with write_atomically(folder / CONFIG) as stream:
        stream.write(f"# Versions: {versions}\n{CONFIG_OPENING}{body}".encode())


def list_versions() -> dict[str, str]:
    """Return the version of Python, and of each library that results depend on."""
    versions = {"python": platform.python_version()}
    for name in LIBRARIES:
        try:
            versions[name] = metadata.version(name)
        except metadata.PackageNotFoundError:
            versions[name] = "not installed"
    return versions


@contextmanager
def watch_memory(device: torch.device) -> Iterator[list[int]]:
    """Yield a list that ends up with the block's peak in bytes: the whole process's, or that of a GPU's tensors."""
    if device.type == "cuda":
        torch.cuda.reset_peak_memory_stats(device)
        peak: list[int] = []
        yield peak
        peak.append(torch.cuda.max_memory_allocated(device))
        return
    process, done = psutil.Process(), threading.Event()
    peak = [process.memory_info().rss]

    def sample() -> None:
        while not done.wait(MEMORY_INTERVAL):
            peak[0] = max(peak[0], process.memory_info().rss)

    thread = threading.Thread(target=sample, daemon=True)
    thread.start()
    try:
        yield peak
    finally:
        done.set()
        thread.join()


def _escape_interpolations(value: Any) -> Any:
    """Return the options with any "${" in a file's name made plain text."""
    if isinstance(value, dict):
        return {name: _escape_interpolations(each) for name, each in value.items()}
    if isinstance(value, list):
        return [_escape_interpolations(each) for each in value]
    return value.replace("${", r"\${") if isinstance(value, str) else value
